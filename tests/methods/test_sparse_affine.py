"""Interior points on one large quadratic game, and guesses and gradients for many small ones."""

import daqp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchgne as tg
from scripts import peers
from tests.support.games import close, functional, rand, tensor, unconverged
from tests.support.methods import only
from tests.support.power import peer_data, power_market
from torchgne import constraints as C
from torchgne._certify.profile import Profile
from torchgne.games._lowering import lower_checked


@pytest.mark.parametrize(("hours", "cap", "tax"), [(24, 0, 0), (24, 1e9, 55), (72, 500, 0), (360, 1250, 20)])
@only("sparse affine")
def test_a_power_market_has_the_prices_of_its_potential(hours, cap, tax):
    market = power_market(hours, cap * hours, tax)
    solution = tg.solve(market.game, strict=True)
    assert solution.proved
    close(
        market.prices(solution.profile),
        peers.power_potential(hours, min(cap, 1e4) * hours, tax, peer_data(hours))(),
        0.02,
    )


@pytest.mark.parametrize(
    ("unit", "worth", "dtype"), [(1, 1, torch.float32), (1e-5, 1e6, torch.float64), (1e4, 1e-3, torch.float64)]
)
@only("sparse affine")
def test_a_game_with_no_potential_in_any_units(unit, worth, dtype):
    rng, size = np.random.default_rng(0), 120
    wanted, rows = rng.normal(size=2 * size), sp.hstack([sp.eye(size), sp.eye(size, k=1)]).tocsr()

    def utilities(a):
        x, y = (a / unit).split(size, -1)
        misses = (a / unit - torch.tensor(wanted).to(a)).square().unflatten(-1, (2, size)).sum(-1) / 2
        return worth * (torch.stack([3 * (x * y).sum(-1), -3 * (x * y).sum(-1)], -1) - misses)

    game = tg.FunctionalGame(
        [size] * 2, utilities, [C.Box(-unit, unit), C.LinearInequality(rows, 0.2 * unit)], dtype=dtype
    )
    M = np.kron([[1.0, -3], [3, 1]], np.eye(size))
    limits = np.r_[np.ones(2 * size), np.full(size, 0.2)], np.r_[-np.ones(2 * size), np.full(size, -1e30)]
    exact = daqp.solve(M, -wanted, rows.toarray(), *limits, is_avi=True, primal_tol=1e-12)[0]
    close(tg.solve(game, strict=True).profile / unit, exact, 1e-8 if dtype is torch.float64 else 1e-5)


@unconverged
@only("sparse affine")
def test_one_variable_that_curves_up_is_not_passed_over():
    signs = torch.ones(300, dtype=torch.float64).index_fill(0, torch.tensor([7]), -1e-3)
    assert not tg.solve(functional([300], lambda a: -(signs * a.square()).sum(-1), C.Box(-1, 1))).converged


def market(cost, slope, upper, weights, cap):
    def utilities(a):
        return a * (10 - slope * a.sum(-1, keepdim=True) - cost - a)

    return functional(
        [1] * 3, utilities, C.Box(0, upper), C.LinearInequality(weights, cap), batch_shape=cost.shape[:-1]
    )


@only("active set")
def test_a_batch_with_shared_matrices_agrees_with_daqp():
    cost, M = 12 * rand(200, 3), np.ones((3, 3)) + 3 * np.eye(3)
    solution = tg.solve(market(cost, 1.0, 1.5, [1, 2, 1], 2.8), strict=True)
    limits = np.array([1.5, 1.5, 1.5, 2.8]), np.array([0, 0, 0, -1e30])
    exact = [daqp.solve(M, own - 10, np.array([[1.0, 2, 1]]), *limits, is_avi=True)[0] for own in cost.numpy()]
    close(solution.profile, np.array(exact))


@pytest.mark.parametrize("trained", [(0,), (0, 2, 4), (1,), (0, 1, 2, 3, 4)])
def test_both_derivatives_of_a_quadratic_game_need_no_probes(trained, monkeypatch):
    monkeypatch.setattr("torchgne._core.implicit.attach", lambda *_, **__: pytest.fail("the general route was taken"))
    data = [tensor([[0.0, 3, 12], [6, 7, 8]]), tensor(1.0), tensor([1.5, 2, 2]), tensor([1.0, 2, 1]), tensor(3.0)]

    def solved(*given):
        solution = tg.solve(market(*(dict(zip(trained, given)).get(k, own) for k, own in enumerate(data))))
        return torch.cat([solution.profile, solution.multipliers], -1).square()

    given = [data[k].clone().requires_grad_() for k in trained]
    assert torch.autograd.gradcheck(solved, given, fast_mode=True)
    assert torch.autograd.gradgradcheck(solved, given, fast_mode=True)


def test_a_layer_starts_warm_only_on_games_like_the_last(monkeypatch):
    starts, solve = [], tg._solve._layer.solve_as_told
    monkeypatch.setattr(
        "torchgne._solve._layer.solve_as_told", lambda game, x0, *rest: starts.append(x0) or solve(game, x0, *rest)
    )
    layer, cost = tg.EquilibriumLayer(lambda cost: market(cost, 1.0, 1.5, [1, 2, 1], 3)), 8 * rand(40, 3)
    for batch in (cost, cost + 1 + 0.1 * rand(40, 3), 8 * rand(40, 3), cost[0], cost[1]):
        layer(batch)
    assert [start is not None for start in starts] == [False, True, False, False, True]


@pytest.mark.parametrize("count", [3, 40])
def test_a_batchs_gradients_are_those_of_its_closed_form(count):
    """With the cap binding, each firm makes (10 - cost - price - 2) / 3, and so price = mean(8 - cost) - 2."""
    cost = rand(count, 3)

    def outcome(profile, price):
        return profile.pow(3).sum() + price.square().sum()

    own = cost.clone().requires_grad_()
    price = (6 - own).mean(-1, keepdim=True)
    exact = torch.autograd.grad(outcome((8 - own - price) / 3, price), own)[0]
    for _ in range(2):
        own = cost.clone().requires_grad_()
        solution = tg.solve(market(own, 1.0, 5.0, [1, 1, 1], 2.0), strict=True)
        outcome(solution.profile, solution.multipliers[:, -1]).backward()
        close(own.grad, exact)
    with torch.no_grad():
        assert not tg.solve(market(own, 1.0, 5.0, [1, 1, 1], 2.0)).profile.requires_grad


def test_the_recorded_matrix_gives_the_sizes_that_autograd_gives():
    game = power_market(24, 500 * 24, 20).game
    a = tg.solve(game, strict=True).profile
    read, unread = lower_checked(game), lower_checked(game)
    assert read.quadratic is not None and unread.known_quadratic is None
    with torch.no_grad():
        found, expected = Profile(read, a).scale, Profile(unread, a).scale
    for name in ("lengths", "slopes", "terms"):
        torch.testing.assert_close(getattr(found, name), getattr(expected, name), rtol=1e-5, atol=1e-7)


@only("active set")
def test_a_row_with_slack_may_have_a_constant_of_next_to_nothing():
    """A closed loop that rests on a limit has such rows."""
    game = functional([1, 1], lambda a: -(a - 1).square(), C.LinearInequality([-1.0, 0.0], -1e-17))
    close(tg.solve(game, strict=True).profile, [1, 1])
