"""Pivoting and linear programs for finite games of two players."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchgne as tg
from tests.support.games import close, rand, tensor, unconverged
from tests.support.methods import without_optimizers
from torchgne import constraints as C
from torchgne._algorithms import lemke_howson
from torchgne._certify.finite_bound import finite_bound
from torchgne.games import NormalForm


def gains(A, B, profile):
    """What each player's best pure strategy gains."""
    x, y = np.split(np.asarray(profile, float), [A.shape[-2]], -1)
    assert min(x.min(), y.min()) >= 0 and np.abs(x.sum(-1) - 1).max() < 1e-6 and np.abs(y.sum(-1) - 1).max() < 1e-6
    rows, columns = np.einsum("...ij,...j->...i", A, y), np.einsum("...ij,...i->...j", B, x)
    return np.stack(
        [(x * (rows.max(-1, keepdims=True) - rows)).sum(-1), (y * (columns.max(-1, keepdims=True) - columns)).sum(-1)]
    )


@pytest.mark.parametrize("shape", [(300, 1, 4), (300, 2, 2), (300, 3, 7), (100, 12, 12), (10, 60, 60), (5, 2, 500)])
@pytest.mark.parametrize("kind", ["generic", "ties", "nearly opposed ties"])
def test_random_games(shape, kind):
    rng = np.random.default_rng(0)
    A, B = rng.random((2, *shape)) if kind == "generic" else rng.integers(0, 3, (2, *shape)).astype(float)
    B = (B == 0) - A if kind == "nearly opposed ties" and min(shape[1:]) < 60 else B
    with without_optimizers():
        solution = tg.solve(NormalForm.bimatrix(A, B), strict=True)
    found = gains(A, B, solution.profile).sum(0)
    assert found.max() < 1e-12 and (found <= solution.exploitability.numpy() + 1e-15).all()
    assert (solution.exploitability <= solution.tol).all()


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_the_travellers_dilemma(dtype):
    own, other = np.meshgrid(*[np.arange(2, 51)] * 2, indexing="ij")
    A = np.minimum(own, other) + 2 * np.sign(other - own)
    with without_optimizers():
        x, y = tg.solve(NormalForm.bimatrix(A, A.T, dtype=dtype), strict=True).profile.chunk(2)
    assert x[0] == y[0] == 1


def test_a_cyclic_game_with_ties_everywhere():
    A = np.roll(np.eye(9), 1, 1)
    with without_optimizers():
        solution = tg.solve(NormalForm.bimatrix(A, np.eye(9)), strict=True)
    close(solution.profile, np.full(18, 1 / 9), 1e-14)


@pytest.mark.parametrize("form", ["zero-sum", "scaled and shifted", "ties"])
def test_large_zero_sum_games_take_a_linear_program(form, monkeypatch):
    rng = np.random.default_rng(1)
    A = rng.integers(-1, 2, (40, 55)) * 1.0 if form == "ties" else rng.normal(size=(40, 55))
    shifted = 1e-6 * A + 1e-5 * rng.random(55), 50 - 7 * A + rng.random((40, 1))
    monkeypatch.setattr(lemke_howson, "solve", None)
    with without_optimizers():
        game = NormalForm.bimatrix(*(shifted if form == "scaled and shifted" else (A, -A)))
        x, y = game.split(tg.solve(game, strict=True).profile)
    value = 1 / scipy.optimize.linprog(np.ones(40), -(A + 9).T, -np.ones(55), method="highs-ds").fun - 9
    close([(x.numpy() @ A).min(), (A @ y.numpy()).max()], [value, value], 1e-10)


@pytest.mark.parametrize("factor, offset", [(1e-12, 0), (1e12, 0), (1, 1e6), (1e-3, -1e3)])
def test_a_players_unit_and_offset_do_not_matter(factor, offset):
    A, B = np.random.default_rng(2).random((2, 50, 5, 5))
    with without_optimizers():
        profile = tg.solve(NormalForm.bimatrix(factor * A + offset, B), strict=True).profile
    close(profile, tg.solve(NormalForm.bimatrix(A, B)).profile, 1e-6)


def test_a_huge_penalty_hides_no_gain():
    A = np.random.default_rng(3).random((30, 4, 4))
    B = -A.copy()
    A[:, 0], B[..., 0] = -1e9, -1e9
    assert gains(A, B, tg.solve(NormalForm.bimatrix(A, B), strict=True).profile).max() < 1e-9


@pytest.mark.parametrize("error", [1e-10, 1e-3, 1])
def test_the_proof_refuses_a_point_beside_the_equilibrium(error):
    A = np.array([[[1.0, -1], [-1, 1]]]) + 1e3
    exact, off = np.full((1, 2), 0.5), np.array([[1 + error, 1 - error]]) / 2
    assert finite_bound(A, -A, np.hstack([exact, exact]), np.zeros(1), torch.float64).passes
    assert not finite_bound(A, -A, np.hstack([exact, off]), np.zeros(1), torch.float64).passes
    assert not finite_bound(A, -A, np.hstack([exact * (1 + error), exact]), np.zeros(1), torch.float64).passes


def test_an_instance_gets_the_same_equilibrium_alone():
    payoffs = rand(12, 2, 20, 20)
    for table, profile in zip(payoffs, tg.solve(NormalForm(payoffs, n_players=2)).profile):
        close(tg.solve(NormalForm(table)).profile, profile, 1e-12)


def test_multipliers_and_gradients_of_a_mixed_equilibrium():
    A = tensor([[2, -1, 5], [-1, 1, 5]])
    direct, newton = (tg.solve(NormalForm.zero_sum(A), solver=solver) for solver in (None, "newton"))
    close(direct.multipliers, newton.multipliers)
    assert torch.autograd.gradcheck(lambda A: tg.solve(NormalForm.zero_sum(A)).profile, A.requires_grad_())


def test_a_start_shared_rows_and_other_totals_are_respected():
    A, B = [[3, 0], [0, 2]], [[2, 0], [0, 3]]
    close(tg.solve(NormalForm.bimatrix(A, B), [0.59, 0.41, 0.4, 0.6]).profile, [0.6, 0.4, 0.4, 0.6])
    limited = tg.solve(NormalForm.bimatrix(A, B, [C.LinearInequality([1, 0, 1, 0], 0.5)]), strict=True).profile
    assert limited[0] + limited[2] <= 0.5 + 1e-9
    game = NormalForm.bimatrix(A, B)
    game.constraint_modules[0].total.fill_(2)
    close(tg.solve(game, strict=True).profile.sum(), 4)


def test_a_watched_run_gives_the_same_equilibrium():
    game, seen = NormalForm(rand(2, 25, 25)), []
    watched = tg.solve(game, callbacks=[lambda trainer, metrics: seen.append(metrics)], strict=True)
    close(watched.profile, tg.solve(game).profile, 1e-10)
    assert seen


@unconverged
def test_no_time_and_no_numbers():
    game = NormalForm.zero_sum(rand(2, 30, 30))
    assert list(tg.solve(game, time_limit=0).status) == ["out of time"] * 2
    game.payoffs[0, 0, 0, 0] = torch.nan
    assert list(tg.solve(game).status) == ["non-finite", "converged"]


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("penalty", [1e13, 1e30])
@pytest.mark.parametrize("players", [2, 3])
def test_a_penalty_in_a_cell_that_is_not_played_excuses_no_gain(players, penalty, dtype):
    payoffs = tensor([[[2, -penalty], [-2, 2]], [[-1, 0], [0, -penalty]]])
    if players == 3:
        payoffs = torch.cat([payoffs, torch.zeros(1, 2, 2)]).unsqueeze(-1)
    game, beaten = NormalForm(payoffs.to(dtype), n_players=players), [0, 1, 1, 0, 1][: players + 2]
    assert float(game.nash_conv(beaten)) == 4
    judged = tg.solve(game, beaten, max_steps=0)
    assert judged.profile.tolist() == beaten and judged.lower_bound > 3.9 and not judged.converged


@pytest.mark.parametrize("penalty", [1e9, 1e30])
def test_a_strategy_that_is_ruled_out_by_a_penalty_changes_nothing(penalty):
    A, B = np.random.default_rng(7).normal(size=(2, 10, 20, 20))
    B, A[:, 0] = B - A, -penalty
    with without_optimizers():
        found = tg.solve(NormalForm.bimatrix(A, B), strict=True).profile
    assert not found[:, 0].any()
    assert NormalForm.bimatrix(A[:, 1:], B[:, 1:]).nash_conv(found[:, 1:]).max() < 1e-12
