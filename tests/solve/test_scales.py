"""Verdicts that must not depend on units, offsets or how far the iterates have run."""

import math

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch

import torchgne as tg
from tests.support.games import close, functional, tensor, unconverged
from torchgne import constraints as C

pytestmark = unconverged
DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def total(a):
    return a.sum(-1, keepdim=True)


def duel(utilities, *constraints, dtype=torch.float64):
    return tg.FunctionalGame([1, 1], utilities, constraints, dtype=dtype)


def assert_solves(game, expected, status="converged"):
    solution = tg.solve(game)
    assert solution.status == status
    np.testing.assert_allclose(solution.profile, expected, rtol=1e-6, atol=1e-7)


RUNAWAYS = {
    "leapfrog": lambda a: -((a - a.flip(-1) - 1) ** 2),
    "logarithm": lambda a: [-((a[..., 0] - 1) ** 2), a[..., 1].log1p()],
    "complements": lambda a: (a - 1) * (10 - a + 2 * a.flip(-1)),
    "logarithm with a gap": lambda a: a.log1p() - (a - a.flip(-1) - a.new_tensor([5, -5])) ** 2,
    "leapfrog with a gap": lambda a: -((a - a.flip(-1) - a.new_tensor([1e5, -99_999])) ** 2),
    "saturation": lambda a: a / (1 + a),
}


@DTYPES
@pytest.mark.parametrize("name", RUNAWAYS)
def test_running_away_never_passes(name, dtype):
    game = duel(RUNAWAYS[name], C.Box(0), dtype=dtype)
    assert tg.solve(game, restarts=4).status in ("stalled", "unbounded")
    far = tensor([[1e6, 1e6], [1e13, 1e13], [1, 1e13], [1e18, 1e18]])
    assert set(tg.solve(game, far, restarts=0).status) <= {"stalled", "unbounded", "non-finite"}


@pytest.mark.parametrize("length", [500, 2000, 5000])
def test_a_faint_pull_is_not_taken_for_the_rounding_of_the_profile(length):
    gaps = torch.tensor([1.5, -0.75, -0.75])
    game = tg.FunctionalGame([1] * 3, lambda a: a.log1p() - (a - a.roll(1, -1) - gaps) ** 2, [C.Box(0)])
    start = length + torch.tensor([1.5, 0.75, 0])
    assert not tg.solve(game, start, solver="extragradient", max_steps=100).converged


@DTYPES
def test_one_players_two_variables_cannot_run_away_together(dtype):
    def utility(a):
        return a[..., :1].log1p() - (a[..., :1] - a[..., 1:] - 5) ** 2

    assert tg.solve(tg.FunctionalGame([2], utility, [C.Box(0)], dtype=dtype)).status in ("stalled", "unbounded")


@pytest.mark.parametrize("box", [C.Box(), C.Box(0), C.Box(0, 3e9)], ids=["free", "positive", "wide"])
@pytest.mark.parametrize(("origin", "demand"), [(1e5, 12), (1e8, 12), (2.4e9, 1200)])
def test_an_offset_in_the_variables_excuses_no_error(origin, demand, box):
    game = duel(lambda a: (a - origin) * (demand - total(a - origin)), box)
    close(tg.solve(game, strict=True).profile - origin, demand / 3, 1e-4 * demand)
    assert not tg.solve(game, origin + 0.33 * demand, max_steps=0).converged


def test_an_offset_excuses_no_error_on_a_flat_peak():
    game = duel(lambda a: -((a - 1e8 - 4) ** 4), C.Box(0))
    assert not tg.solve(game, 1e8 + 3.75, max_steps=0).converged
    assert tg.solve(game, 1e8 + 4, max_steps=0).lower_bound == 0
    close(tg.solve(game).profile - 1e8, 4, 0.01)


@DTYPES
@pytest.mark.parametrize(("width", "ratio"), [(8, 1e4), (24, 1), (24, 2e3)])
def test_larger_products_hide_no_fixed_cost(width, ratio, dtype, best_status):
    def utility(a):
        return total(a.new_tensor([ratio] * (width - 1) + [1]) * a * (8 - a)) - 20 * (a[..., -1:] > 0)

    assert_solves(
        tg.FunctionalGame([width], utility, [C.Box(0, 10)], dtype=dtype), [4] * (width - 1) + [0], best_status
    )


def test_a_slope_that_rounding_has_swallowed_proves_nothing():
    game = duel(RUNAWAYS["leapfrog"], C.Box(0))
    assert tg.certify(duel(RUNAWAYS["complements"], C.Box(0)), [1e18, 1e18]).upper == math.inf
    assert not tg.solve(game, [1e18, 1e18], tol=0.1, restarts=0).converged


@DTYPES
def test_a_large_player_hides_no_small_one(dtype):
    assert_solves(duel(lambda a: a * (12 - total(a)) * a.new_tensor([1e7, 1]), C.Box(0, 10), dtype=dtype), [4, 4])

    def far_apart(a):
        x, y = a.unbind(-1)
        return [(x - 1) * (5 - x), 2 * y.sqrt() - y / 100]

    assert_solves(duel(far_apart, C.Box(0), dtype=dtype), [3, 10_000])
    A = torch.tensor([[3, 0], [5, 1]], dtype=dtype)
    for payoffs in ((1e6 * A, A.T), (A + 1e6, A.T + 1e6)):
        assert_solves(tg.games.NormalForm(torch.stack(payoffs)), [0, 1, 0, 1])


@DTYPES
@pytest.mark.parametrize(("factor", "offset"), [(1e-9, 0), (1e12, 0), (1, 1e9), (1e-3, -1e6)])
def test_one_players_factor_and_offset_change_nothing(factor, offset, dtype):
    def utilities(a):
        return a * (12 - total(a) - a.new_tensor([0, 3])) * a.new_tensor([1, factor]) + a.new_tensor([0, offset])

    game = duel(utilities, C.Box(0), dtype=dtype)
    assert_solves(game, [5, 2])
    # The first player is content here, and the second is not.
    assert not tg.solve(game, [4.995, 2.01], max_steps=0).converged


@DTYPES
@pytest.mark.parametrize("cost", [0, 1], ids=["follower", "idle"])
def test_a_variable_in_a_tiny_unit_widens_no_tolerance(cost, dtype):
    def utilities(a):
        x, y = 1e7 * a[..., 0], a[..., 1]
        return [-((x - y / 2) ** 2) - 9 * cost * x, -((y - 3 + x) ** 2)]

    game, (x, y) = duel(utilities, C.Box(0), dtype=dtype), (0, 3) if cost else (1, 2)
    close(tg.solve(game, strict=True).profile * tensor([1e7, 1]), [x, y], 1e-5)
    for start in ([1e-7 * x, y + 0.02], [1e-7 * (x + 0.02), y - 0.02]):
        assert not tg.solve(game, start, max_steps=0).converged


def test_where_float32_cannot_tell_it_says_so():
    def game(dtype):
        """The peak lies between two float32 numbers, a long way from each on the utility's scale."""
        return duel(lambda a: -((a - 2**24 - 0.5) ** 2), C.Box(2**24 - 4, 2**24 + 4), dtype=dtype)

    with pytest.warns(tg.ConvergenceWarning, match="float32 cannot resolve.*Use float64"):
        assert not tg.solve(game(torch.float32)).converged
    close(tg.solve(game(torch.float64), strict=True).profile, 2**24 + 0.5)


NOT_CONCAVE = {
    "fixed cost": (lambda a: torch.where(a > 0, a * (12 - total(a)) - 40, 0 * a), [0, 0]),
    "steep fixed cost": (lambda a: a * (12 - total(a)) - 40 * torch.tanh(1e4 * a), [0, 0]),
    "bonus at the bound": (lambda a: a * (12 - total(a)) + 200 * (a >= 10), [10, 10]),
}


@DTYPES
@pytest.mark.parametrize("name", NOT_CONCAVE)
def test_jumps_at_the_bounds_are_seen(name, dtype, best_status):
    utilities, expected = NOT_CONCAVE[name]
    game = duel(utilities, C.Box(0, 10), dtype=dtype)
    assert_solves(game, expected, best_status)
    certificate = tg.certify(game, [4, 4])
    upper = math.inf if best_status == "local" else certificate.lower.item()
    assert certificate.upper.item() == pytest.approx(upper) and certificate.lower >= 47.9


@DTYPES
def test_a_far_bump_is_found_through_underflow(dtype, best_status):
    assert_solves(duel(lambda a: torch.exp(-((a - 30) ** 2)), C.Box(0), dtype=dtype), [30, 30], best_status)
    # No probe meets this one, so there must be no claim.
    solution = tg.solve(duel(lambda a: torch.exp(-((a - 31_234.5) ** 2)), C.Box(0), dtype=dtype), restarts=0)
    assert solution.status == "stalled" or (solution.profile - 31_234.5).abs().max() < 0.01


@DTYPES
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_rows_that_contradict_each_other_do_so_far_out_too(size, dtype):
    rows = C.LinearInequality([[1, -1], [-size, size]], [0, -size / 128])
    assert tg.solve(duel(lambda a: -((a - 2**20) ** 2), C.Box(0), rows, dtype=dtype)).status == "infeasible"


@DTYPES
@pytest.mark.parametrize("gap", [1 / 128, -1 / 128])
def test_an_excused_violation_needs_a_set_that_is_not_empty(gap, dtype):
    unit = tensor([2**19, 2**-9])
    rows = C.LinearInequality(tensor([[1, -1], [-1, 1]]) / unit, [2 / 256, -2 / 256 - gap])
    solution = tg.solve(duel(lambda a: -((a / unit.to(a) - 2**20) ** 2), C.Box(0), rows, dtype=dtype))
    assert solution.converged == (gap < 0)


@DTYPES
def test_distant_equilibria_are_no_failures(dtype):
    assert_solves(duel(lambda a: a, C.Box(0, 1e15), dtype=dtype), [1e15, 1e15])
    thin = C.LinearInequality([1, -1e-9], 0)
    assert_solves(duel(lambda a: -((a - 1) ** 2), C.Box([1, 0]), thin, dtype=dtype), [1, 1e9])


@DTYPES
@pytest.mark.parametrize("unit", [1e-4, 1e-5, 1e-6])
def test_an_exponential_in_a_tiny_unit(unit, dtype):
    def utilities(a):
        z = a / unit
        return z * (3 + math.e - total(z)) - z.exp()

    solution = tg.solve(duel(utilities, C.Box(0), dtype=dtype), strict=True)
    close(solution.profile / unit, 1, 1e-5)


@DTYPES
def test_logit_pricing(dtype, best_status):
    def profits(a):
        share = torch.exp(2 - a)
        return (a - 1) * share / (1 + total(share))

    price = scipy.optimize.brentq(lambda p: (p - 1) * (1 - 1 / (2 + math.exp(p - 2))) - 1, 1, 5)
    assert round(price, 3) == 2.401
    assert_solves(duel(profits, C.Box(0, 100), dtype=dtype), [price, price], best_status)


@DTYPES
@pytest.mark.parametrize("closed", [C.Box(0, [1, 0]), C.Budget([1, 0])], ids=["bound", "budget"])
def test_a_closed_plant_spoils_no_other(closed, dtype):
    assert_solves(duel(lambda a: a.sqrt() - a, C.Box(0), closed, dtype=dtype), [0.25, 0])


@pytest.mark.parametrize("seed", range(3))
def test_an_entropic_matching_converges_to_sinkhorns_answer(seed):
    gains, ones = np.random.default_rng(seed).random((4, 4)), np.ones((1, 4))
    sums = C.LinearEquality(np.r_[np.kron(np.eye(4), ones), np.kron(ones, np.eye(4))], np.ones(8))
    game = functional([16], lambda a: total(a * (tensor(gains).flatten() - 0.02 * a.log())), C.Box(0), sums)
    solution = tg.solve(game)

    def dual(prices):
        plan = scipy.special.softmax(gains / 0.02 - prices, 1)
        return scipy.special.logsumexp(gains / 0.02 - prices, 1).sum() + prices.sum(), 1 - plan.sum(0)

    prices = scipy.optimize.minimize(dual, np.zeros(4), jac=True, options={"gtol": 1e-10}).x
    assert solution.status == "converged"
    close(solution.profile, scipy.special.softmax(gains / 0.02 - prices, 1).flatten(), 1e-6)


PROVED_STARTS = {
    "in a continuum": (lambda a: -((total(a) - 1) ** 2).expand_as(a), [0.9, 0.1]),
    "unstable": (lambda a: -((a - 3 * a.flip(-1) + 1) ** 2), [0.5, 0.5]),
    "flat": (lambda a: -((a - 0.5).abs() - 0.25).relu().square(), [0.3, 0.7]),
}


@pytest.mark.parametrize("options", [{}, {"tol": 1e-6}, {"solver": "extragradient"}, {"callbacks": [lambda *_: None]}])
@pytest.mark.parametrize("name", PROVED_STARTS)
def test_a_start_that_is_proved_is_returned(name, options):
    utilities, start = PROVED_STARTS[name]
    game = duel(utilities, C.Box(0, 1))
    assert tg.certify(game, start).upper <= 1e-12
    solution = tg.solve(game, start, **options)
    assert solution.status == "converged"
    close(solution.profile, start, 1e-12)


def test_a_failure_prints_no_vast_lower_bound():
    solution = tg.solve(duel(lambda a: -a * a, C.Box(0, 1), C.Inequality(lambda a: total(a * a) - 5)), restarts=0)
    assert solution.lower_bound == -math.inf and "e+308" not in repr(solution)
