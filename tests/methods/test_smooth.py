"""Undamped Newton steps on small smooth games, and the closed forms of the Cournot game."""

import warnings
from unittest import mock

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.affine import draw
from tests.support.games import close, functional, rand, tensor, unconverged
from tests.support.methods import only, without_optimizers
from torchgne import constraints as C
from torchgne._algorithms import josephy
from torchgne.games import Cournot


def test_quartic_games_with_rows_meet_the_kkt_conditions():
    for seed in range(20):
        affine = draw(seed)
        base = affine.game()
        game = functional(
            affine.dims,
            lambda a, base=base: base(a) - torch.stack([p.pow(4).sum(-1) for p in base.split(a)], -1) / 40,
            *base.constraint_modules,
        )
        with without_optimizers():
            x = tg.solve(game, strict=True).profile.numpy()
        affine.q = affine.q + x**3 / 10
        assert affine.error(x) < 1e-11, seed


def test_a_step_onto_the_pole_of_a_logarithm_is_taken_back():
    weights = tensor([0.3, 1.0])
    with without_optimizers():
        close(tg.solve(functional([1, 1], lambda a: weights * a.log() - a, C.Box(0, 10))).profile, weights, 1e-14)


def test_code_that_refuses_a_step_is_left_to_the_interior_method():
    def utilities(a):
        if (a < 1e-3).any():
            raise ValueError("out of range")
        return a.log() - 2 * a

    close(tg.solve(functional([1, 1], utilities, C.Box(0, 10)), strict=True).profile, [0.5, 0.5])


def test_instances_that_are_not_monotone_get_the_answer_that_they_get_alone():
    def game(pull):
        return functional(
            [1, 1], lambda a: -((a - pull * a.flip(-1).tanh() - 0.1) ** 2), C.Box(-9, 9), batch_shape=pull.shape[:-1]
        )

    pulls = tensor([[0.5], [3.0], [0.2], [5.0]])
    together = tg.solve(game(pulls), strict=True)
    for pull, profile, steps in zip(pulls, together.profile, together.steps):
        alone = tg.solve(game(pull))
        close(alone.profile, profile, 1e-12)
        assert alone.steps == steps


@unconverged
def test_a_point_that_is_beaten_far_away_is_not_accepted(best_status):
    game = functional([1], lambda a: -(a**2) + 200 * torch.exp(-((a - 8) ** 2)), C.Box(-10, 10))
    solution = tg.solve(game)
    assert solution.status == best_status and abs(solution.profile.item() - 8) < 0.1


@pytest.mark.parametrize("elasticity", [0.8, 1.1, 3])
def test_cournot_declares_concavity_where_revenue_is_concave(elasticity):
    game = Cournot(10 * rand(4, 5), scale=1 + rand(5), elasticity=elasticity + 0.01 * rand(4))
    assert game._is_concave() == (elasticity >= 1)


@pytest.mark.parametrize("firm", [0, 4])
def test_a_cournot_firm_that_leaves_the_market(firm):
    cost = np.array([10.0, 8, 6, 4, 2])
    cost[firm] = 500
    solution = tg.solve(Cournot(cost), strict=True)
    assert solution.profile[firm] < 1e-12
    close(solution.profile, tg.solve(Cournot(cost), solver="newton").profile, 1e-9)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_cournots_short_proof_agrees_with_the_full_certificate(dtype):
    game = Cournot(1 + 9 * rand(50, 5), capacity=10 ** (4 * rand(50)), elasticity=1.05 + rand(50), dtype=dtype)
    with only("linearisation"), warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        assert tg.solve(game).converged.sum() >= 40
    solution = tg.solve(game, strict=True)
    newton = tg.solve(game, solver="newton", strict=True)
    close(solution.profile / newton.profile.sum(-1, True), newton.profile / newton.profile.sum(-1, True), 1e-6)
    close(solution.multipliers, newton.multipliers, 1e-3 if dtype == torch.float32 else 1e-8)
    assert (tg.certify(game, solution.profile, "ve").lower <= solution.tol).all()
    assert (solution.tol < 10 * newton.tol).all()


@unconverged
def test_cournots_short_proof_refuses_a_point_beside_the_equilibrium():
    real = josephy.iterate

    def beside(*arguments):
        x, *others = real(*arguments)
        return x + [1e-3, -1e-3, 0, 0, 0], *others

    with only("linearisation"):
        assert tg.solve(Cournot()).converged
        with mock.patch.object(josephy, "iterate", beside):
            assert not tg.solve(Cournot()).converged


def test_a_remembered_set_does_not_outlive_its_data():
    weights, cap = tensor([1.0, 3.0]), C.LinearInequality([1.0, 1.0], 1.0)
    game = functional([1, 1], lambda a: weights * a.log(), C.Box(0), cap)
    for total in (1.0, 1e3, 1e-3, 1.0):
        cap.b.fill_(total)
        with only("linearisation"):
            close(tg.solve(game, strict=True).profile / total, weights / 4)
