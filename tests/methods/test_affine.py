"""DAQP's answers, their short proof, and what happens where either fails."""

from unittest import mock

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.affine import draw
from tests.support.games import F64, RIVER, close, rand, tensor, unconverged
from tests.support.methods import without_optimizers
from torchgne import constraints as C
from torchgne._algorithms import monotone
from torchgne.games import LinearQuadratic


@pytest.mark.parametrize("dtype, atol", [(torch.float64, 1e-10), (torch.float32, 1e-4)])
def test_answers_meet_the_kkt_conditions_and_the_full_certificate(dtype, atol):
    for seed in range(40):
        affine = draw(seed)
        game = affine.game(dtype=dtype)
        with without_optimizers():
            solution = tg.solve(game, strict=True)
        assert affine.error(solution.profile.double().numpy(), near=10 * atol) < atol, seed
        assert solution.profile.dtype == solution.multipliers.dtype == solution.tol.dtype == dtype
        assert solution.lower_bound <= solution.exploitability <= solution.tol
        assert tg.certify(game, solution.profile, "ve").lower <= solution.tol, seed


def test_profiles_and_multipliers_are_those_of_newtons_method():
    for seed in range(20):
        game = draw(seed).game()
        direct, newton = tg.solve(game), tg.solve(game, solver="newton", strict=True)
        close(direct.profile, newton.profile, 1e-9)
        close(direct.multipliers, newton.multipliers, 1e-8)


def test_multipliers_of_overlapping_bounds_and_of_some_players_budgets():
    bounds = [C.Box(0, [[5, None, 1, 9], [5, 4, 1, None]]), C.Box(upper=[1, 0.5], players=[1])]
    rows = [C.Budget(3, players=[0]), C.Budget(1.2, players=[1], exact=True)]
    game = LinearQuadratic([2, 2], torch.eye(4, dtype=F64) + 0.1, [[-4, 1, -3, -9], [-1, -6, -9, 0]], bounds + rows)
    with without_optimizers():
        direct = tg.solve(game, strict=True)
    close(direct.multipliers, tg.solve(game, solver="newton").multipliers)
    assert (direct.multipliers > 0).sum() >= 6


@pytest.mark.parametrize("unit, factor", [(1e-9, 1), (1e9, 1), (1, 1e-12), (1, 1e12), ("mixed", 1e5)])
def test_units_do_not_matter(unit, factor):
    for seed in range(15):
        affine = draw(seed)
        units = 10.0 ** np.random.default_rng(seed).integers(-6, 7, len(affine.q)) if unit == "mixed" else unit
        with without_optimizers():
            profile = tg.solve(affine.game(units, factor), strict=True).profile.numpy()
        assert affine.error(profile / units) < 1e-9, seed


@pytest.mark.parametrize("spoil", ["point", "multipliers", "ignored rows", "failure"])
def test_a_wrong_answer_from_daqp_costs_only_time(spoil):
    real = monotone.daqp.solve

    def wrong(H, f, A, high, *others, **options):
        high = np.r_[high[: len(f)], np.full(len(A), 1e9)] if spoil == "ignored rows" else high
        x, value, flag, info = real(H, f, A, high, *others, **options)
        info["lam"] = info["lam"] * (1 + 1e-7 * (spoil == "multipliers"))
        return x * (1 - 1e-9 * (spoil == "point")), value, -1 if spoil == "failure" else flag, info

    exact = tg.solve(tg.games.RiverBasin())
    with mock.patch.object(monotone, "daqp", mock.Mock(solve=wrong)):
        solution = tg.solve(tg.games.RiverBasin(), strict=True)
    close(solution.profile, RIVER, 1e-6)
    close(solution.profile, exact.profile, 1e-11)
    close(solution.multipliers, exact.multipliers, 1e-11)


@unconverged
def test_each_instance_of_a_batch_keeps_its_own_status():
    good, saddle, leapfrog = [[2, 1], [1, 2]], [[-1, 0], [0, 1]], [[1, -1], [-1, 1]]
    M, q = tensor([good, good, saddle, leapfrog, good]), tensor([[-3, -3]] * 5)
    game = LinearQuadratic(
        [1, 1], M, q, [C.Box(0), C.LinearInequality([[0, -1], [0, 0]], [[0, 1], [0, -1], *[[0, 1]] * 3])]
    )
    game.q[4, 0] = torch.nan
    solution = tg.solve(game)
    assert list(solution.status) == list(tg.solve(game, max_steps=10**5).status)
    assert list(solution.converged) == [True, False, False, False, False] and solution.status[1] == "infeasible"
    close(solution.profile[0], [1, 1])


@unconverged
def test_rounding_far_out_does_not_excuse_rows_that_contradict_each_other():
    rows = C.LinearInequality([[1, -1], [-1, 1]], [-1, -1])
    assert not tg.solve(LinearQuadratic([1, 1], np.eye(2), [-1e17, -1e17], [rows])).converged


def test_data_can_be_changed_in_place_or_replaced():
    game = LinearQuadratic([1, 1], [[2, 1], [1, 2]], [-3, -3], [C.LinearInequality([1, 1], 10)])
    first = tg.solve(game)
    with without_optimizers():
        game.q = tensor([-6, -6])
        close(tg.solve(game, first).profile, [2, 2])
        game.constraint_modules[0].b.fill_(3)
        close(tg.solve(game).profile, [1.5, 1.5])
        game.M.numpy()[:] *= 2
        close(tg.solve(game).profile, [1, 1])
    close(first.profile, [1, 1])


def test_a_batch_of_several_axes_and_pieces_equals_its_instances():
    q, b = -4 * rand(40, 30, 12), rand(30, 1)
    game = LinearQuadratic([6, 6], torch.eye(12, dtype=F64), q, [C.LinearEquality(torch.ones(1, 12), b)])
    with without_optimizers():
        solution = tg.solve(game, strict=True)
    close(solution.profile, -q + (b + q.sum(-1, keepdim=True)) / 12, 1e-13)


@pytest.mark.parametrize("name", ["q", "b", "upper", "constant"])
def test_any_trainable_data_gives_gradients(name):
    def profile(value):
        data = {"q": tensor([-3, -9]), "b": tensor([2.5]), "upper": tensor([9, 2]), "constant": None, name: value}
        rows = [C.Box(upper=data["upper"]), C.LinearInequality([[1, 1]], data["b"])]
        return tg.solve(LinearQuadratic([1, 1], np.eye(2), data["q"], rows, constant=data["constant"])).profile

    value = tensor({"q": [-3, -4], "b": [2.5], "upper": [9, 2], "constant": [0, 0]}[name]).requires_grad_()
    with without_optimizers():
        assert profile(value).requires_grad
        assert torch.autograd.gradcheck(profile, value)


def test_a_subclass_with_other_utilities_is_not_solved_by_the_matrices():
    class Taxed(LinearQuadratic):
        def utilities(self, a):
            return super().utilities(a) - a

    close(tg.solve(Taxed([1, 1], np.eye(2), [-3, -4])).profile, [2, 3])
    patched = tg.games.RiverBasin()
    patched.utilities = lambda a: -((a - 1) ** 2)
    close(tg.solve(patched).profile, [1, 1, 1])


@unconverged
def test_a_tolerance_below_rounding_is_not_claimed():
    solution = tg.solve(draw(3).game(), tol=1e-40)
    assert solution.converged == (solution.exploitability <= 1e-40) and solution.tol == 1e-40


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize(
    "rows",
    [
        [C.LinearInequality([[1, 1], [2, 2]], [1, 2])],
        [C.LinearEquality([[1, 1], [3, 3]], [1, 3])],
        [C.Box(0, 0.5), C.LinearInequality([1, 1], 1)],
    ],
)
def test_redundant_rows_keep_the_multipliers_and_gradients_of_newtons_method(rows, dtype):
    results = []
    for solver in (None, "newton"):
        q = torch.tensor([-2.0, -2.1], dtype=dtype, requires_grad=True)
        solution = tg.solve(LinearQuadratic([1, 1], np.eye(2), q, rows, dtype=dtype), solver=solver, strict=True)
        with pytest.warns(tg.ConvergenceWarning, match="no unique multipliers"):
            results.append(
                [solution.multipliers, *torch.autograd.grad(solution.multipliers.sum() + solution.profile[0], q)]
            )
    for direct, newton in zip(*results):
        close(direct, newton, 0)


@pytest.mark.parametrize("place", ["monotone.points", "josephy.iterate"])
def test_ctrl_c_in_a_direct_method_leaves_a_solution(place):
    game = tg.games.RiverBasin() if place == "monotone.points" else tg.games.Cournot()
    with (
        mock.patch(f"torchgne._algorithms.{place}", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt) as raised,
    ):
        tg.solve(game)
    assert raised.value.solution.status == "interrupted"


@pytest.mark.parametrize("shape", [(3,), (4, 2)])
def test_data_that_is_assigned_in_another_shape_is_named(shape):
    game = LinearQuadratic([1, 1], np.eye(2), [1, 1])
    game.q = torch.ones(shape, dtype=F64)
    with pytest.raises(ValueError, match=r"q must keep a shape that fits \(2,\)"):
        tg.solve(game)


def test_a_solution_in_the_place_of_a_profile_is_named():
    game = LinearQuadratic([1, 1], np.eye(2), [1, 1])
    with pytest.raises(TypeError, match=r"got a Solution; pass its \.profile"):
        tg.certify(game, tg.solve(game))
