"""Games whose equilibria or multipliers are not unique. A bound that holds is accepted."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
import torch

import torchgne as tg
from tests.support.degenerate import Stopping, poker, sequence_form, stop_or_go, stopping_problem
from tests.support.games import close, functional, rand, unconverged
from tests.support.investment import FIRMS, risky_investment
from tests.support.methods import only
from tests.support.power import power_market
from torchgne import constraints as C


def by_potential(game):
    """The market's field is affine and symmetric, so its VE solves a quadratic program."""
    zero = torch.zeros(sum(game.dims), dtype=torch.float64)

    def slopes(a):
        return torch.cat([part[i] for i, part in enumerate(torch.func.jacrev(game)(a).split(game.dims, -1))])

    q, M = slopes(zero).numpy(), -torch.func.jacrev(slopes)(zero).numpy()
    rows = torch.autograd.functional.jacobian(game.constraints, zero).numpy()
    x = cp.Variable(len(q))
    potential = q @ x - cp.quad_form(x, cp.psd_wrap(M)) / 2
    cp.Problem(cp.Maximize(potential), [rows @ x + game.constraints(zero).numpy() >= 0]).solve(cp.CLARABEL)
    return torch.tensor(x.value)


@pytest.mark.parametrize(("cap", "tax"), [(1e5, 55), (1e5, 70), (12e3, 100), (5e3, 0), (0, 0), (1e6, 0), (1e9, 0)])
@only("first run")
def test_a_power_market_needs_one_run(cap, tax):
    market = power_market(24, cap, tax)
    solution = tg.solve(market.game, strict=True)
    # A cap of 1e9 would spoil the reference's scaling, and binds no more than one of 1e6.
    reference = by_potential(power_market(24, min(cap, 1e6), tax).game)
    close(market.prices(solution.profile), market.prices(reference), 1e-2)
    assert solution.steps < 40


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_rounding_left_in_an_idle_store_is_cleared(dtype):
    def utility(a):
        return -((a[..., 0] - 1e5) ** 2) - a[..., 1:].sum(-1)

    balances = C.LinearEquality([[0, 1, -1, 0], [0, 0, 1, -0.9]], [0, 0])
    game = tg.FunctionalGame([4], utility, [C.Box(0), balances], dtype=dtype)
    solution = tg.solve(game, [1e5, 1e-12, 0, 0], max_steps=0, strict=True)
    assert solution.profile.tolist() == [1e5, 0, 0, 0]


@only("first run")
def test_a_week_of_hours_keeps_to_its_cap():
    market = power_market(168, 84000.0)
    close(market.emissions(tg.solve(market.game, strict=True).profile), 84000, 1e-6)


@only("first run")
def test_a_permit_player_finds_the_price_of_the_cap():
    market = power_market(72, 43200.0, permit_player=True)
    close(tg.solve(market.game, strict=True, time_limit=300).profile[-1], 67.582, 1e-3)
    close(tg.solve(power_market(72, 43200.0).game, strict=True).multipliers[-1], 67.582, 1e-3)


def guarantee(payoffs, rows):
    """The least that a plan for `rows` can make of these payoffs."""
    return scipy.optimize.linprog(payoffs, A_eq=rows, b_eq=np.eye(1, len(rows))[0]).fun


@pytest.mark.parametrize(
    ("tree", "value"), [(stop_or_go, 0), (lambda: poker(3, 1, (1,), 1), -1 / 18), (poker, -0.0856064)]
)
@only("first run")
def test_sequence_forms(tree, value):
    A, first, second = tree()
    game = sequence_form(A, first, second)
    x, y = (plan.numpy() for plan in game.split(tg.solve(game, strict=True).profile))
    close([guarantee(x @ A, second), -guarantee(-A @ y, first)], [value, value], 1e-7)


@pytest.mark.parametrize("points", [6000, 7000, 10_000])
def test_optimal_stopping(points):
    B, q = stopping_problem(points)
    z = tg.solve(Stopping(points), strict=True).profile.numpy()
    assert np.abs(np.minimum(z, B @ z + q)).max() < 1e-9


@pytest.mark.parametrize("scenarios", [50, 200])
@only("first run")
def test_cvar_with_kinks_agrees_with_its_smooth_form(scenarios):
    games = (risky_investment(scenarios, kinked=kinked) for kinked in (True, False))
    kinked, smooth = (tg.solve(game, strict=True, time_limit=300) for game in games)
    capacity, reference = (solution.profile.reshape(FIRMS, -1)[:, 0] for solution in (kinked, smooth))
    close(capacity, reference, 1e-6)


@only("first run")
def test_a_worst_case_over_scenarios():
    returns = 1 + np.random.default_rng(0).normal(size=(3, 40, 10)) / 2

    def utilities(a):
        x = a.unflatten(-1, (3, 10))
        return (torch.tensor(returns) * x.unsqueeze(-2)).sum(-1).amin(-1) - (x * x.sum(-2, keepdim=True)).sum(-1) / 2

    found = tg.solve(functional([10] * 3, utilities, C.Simplex()), strict=True).profile
    x = cp.Variable((3, 10), nonneg=True)
    worst = sum(cp.min(returns[i] @ x[i]) for i in range(3))
    potential = worst - (cp.sum_squares(x) + cp.sum_squares(cp.sum(x, 0))) / 4
    cp.Problem(cp.Maximize(potential), [cp.sum(x, 1) == 1]).solve(cp.CLARABEL)
    close(found, x.value.ravel(), 1e-4)


@unconverged
@pytest.mark.parametrize(("upper", "accepted"), [(10, True), (None, False)])
def test_a_faint_slope_matters_only_in_an_open_direction(upper, accepted):
    game = functional([2], lambda a: 1e-14 * a[..., 1] - (a[..., 0] - 1) ** 2, C.Box(0, upper))
    assert bool(tg.solve(game, [1, 1], max_steps=0).converged) == accepted


@unconverged
def test_a_helper_variable_hides_no_open_direction():
    below_helper = C.LinearInequality([[0, 1, -1]], [0])
    game = functional([3], lambda a: 1e-14 * a[..., 1] - (a[..., 0] - 1) ** 2, C.Box(0), below_helper)
    assert not tg.solve(game, [1, 1, 1], max_steps=0).converged
    assert not tg.solve(game).converged


def test_a_penalty_that_is_not_paid_excuses_no_gain():
    def cost(a):
        return 1e6 * (100 - a.sum(-1)).relu() + 20 * a[..., 0] + 25 * a[..., 1]

    game = tg.FunctionalGame([2], lambda a: -cost(a), [C.Box(0, 100)], dtype=torch.float32)
    close(tg.solve(game, [0, 100], strict=True).profile, [100, 0], 1e-4)


@unconverged
@pytest.mark.parametrize("power", [1, 2])
def test_a_steep_variable_excuses_no_gain_in_another(power):
    def utility(a):
        return -1e6 * (a[..., 0] - 1).abs() ** power - (a[..., 1] - 1) ** 2

    game = tg.FunctionalGame([2], utility, [C.Box(0, 10)], dtype=torch.float32)
    assert not tg.solve(game, [1, 2], max_steps=0).converged
    assert tg.solve(game, [1, 1], max_steps=0).converged


@unconverged
@pytest.mark.parametrize("error", [0.1, 0.2, 0.5, 1, 2])
def test_an_offset_in_a_wide_box_excuses_no_gain(error):
    origin = 2.4e9
    game = functional([1, 1], lambda a: (a - origin) * (12 - (a - origin).sum(-1, keepdim=True)), C.Box(0, 2 * origin))
    assert not tg.solve(game, np.array([4 + error, 4]) + origin, max_steps=0).converged


@unconverged
@pytest.mark.parametrize(("dtype", "error"), [(torch.float32, 5e-4), (torch.float64, 1e-6)])
@pytest.mark.parametrize(("upper", "accepted"), [(2, True), (None, False)])
def test_a_slope_vetoes_a_bound_only_in_an_open_direction(dtype, error, upper, accepted):
    game = tg.FunctionalGame([1], lambda a: -((a - 1) ** 2), [C.Box(0, upper)], dtype=dtype)
    judged = tg.solve(game, [1 - error], max_steps=0)
    assert judged.exploitability <= judged.tol and bool(judged.converged) == accepted


@only("first run", "other kinks")
def test_a_large_batch_lifts_its_kinks_once_they_are_in_the_way():
    peak = 1 + rand(3000, 2)
    game = functional([1, 1], lambda a: -2 * (a - peak).abs() - a * a.flip(-1) / 4, C.Box(0, 5), batch_shape=(3000,))
    close(tg.solve(game, strict=True).profile, peak, 1e-9)
