"""Plain utility functions, whose structure has to be found."""

from unittest import mock

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp
import torch

import torchgne as tg
from tests.support.backends import Largest
from tests.support.games import close, functional, rand, tensor, unconverged
from tests.support.methods import only
from torchgne import constraints as C
from torchgne._core import cost_jacobians
from torchgne.games._lowering import lower_checked


def counted(function):
    def wrapped(a):
        wrapped.profiles += a[..., 0].numel()
        return function(a)

    wrapped.profiles = 0
    return wrapped


def ring(wish, extra=lambda a: 0):
    return lambda a: a * (wish - a - 0.3 * a.roll(1, -1) + 0.2 * a.roll(-2, -1)) + extra(a)


def ring_equilibrium(wish):
    column = np.zeros(len(wish))
    column[[0, 1, -2]] = 2, 0.3, -0.2
    return scipy.linalg.solve_circulant(column, wish.numpy())


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_many_players_on_a_ring_cost_no_evaluation_each(dtype):
    counts = []
    for players in (2000, 20_000):
        wish = 1 + rand(players)
        utilities = counted(ring(wish.to(dtype)))
        solution = tg.solve(tg.FunctionalGame([1] * players, utilities, [C.Box(0, 5)], dtype=dtype), strict=True)
        close(solution.profile, ring_equilibrium(wish), 1e-12 if dtype == torch.float64 else 1e-6)
        counts.append(utilities.profiles)
    assert counts[1] < min(1.5 * counts[0], 20_000)


def markets(price, power=2):
    def profits(a):
        x = a.unflatten(-1, (3, -1))
        return (x * (price - x.sum(-2, keepdim=True)) - x**power / power).sum(-1)

    return profits


def test_wide_players_with_sparse_rows_need_no_dense_matrix():
    price = (5 + 5 * rand(1000)).requires_grad_()
    caps = C.LinearInequality(sp.hstack([sp.eye(1000)] * 3), 4.5)
    game = tg.FunctionalGame([1000] * 3, markets(price), [C.Box(0), caps])
    with Largest() as largest:
        profile = tg.solve(game, strict=True).profile
        profile.sum().backward()
        away = tg.certify(game, torch.ones(3000))
    assert largest.entries < 3000 * 1000 / 4
    close(profile, (price / 5).clamp_max(1.5).repeat(3), 1e-12)
    close(price.grad, 0.6 * (price < 7.5).double(), 1e-9)
    best = ((price - 2) / 3).clamp_max(2.5)
    gain = 3 * (best * (price - 2 - 1.5 * best) - (price - 3.5)).sum()
    close(torch.stack([away.lower, away.upper]), gain.expand(2), 1e-7)


@pytest.mark.parametrize("power", [2, 4])
@only("first run")
def test_a_constant_jacobian_is_computed_once(power):
    game = tg.FunctionalGame([100] * 3, markets(5 * rand(100), power), [C.Box(0, 0.7)])
    with mock.patch.object(cost_jacobians, "from_utilities", side_effect=cost_jacobians.from_utilities) as spy:
        steps = tg.solve(game, strict=True).steps
    # One more call finds the pattern.
    assert steps > 2 and (spy.call_count == 2 if power == 2 else spy.call_count > steps)


def test_a_coupling_that_begins_only_near_the_solution_changes_no_answer_or_gradient():
    players, wish = 1000, torch.full((1000,), 1.0).double()
    wish[600] = 1000.0

    def utilities(strength):
        # Player 600 ends near 500, which no probe comes near. Only then do they affect the players before 20.
        return ring(
            wish, lambda a: strength * a * (torch.arange(players) < 20) * (50 - (a[..., 600:601] - 500).abs()).relu()
        )

    strength = tensor(0.1).requires_grad_()
    profile = tg.solve(tg.FunctionalGame([1] * players, utilities(strength)), strict=True).profile
    push = (torch.arange(players) < 20) * (50 - abs(ring_equilibrium(wish)[600] - 500))
    assert push.max() > 1
    close(profile, ring_equilibrium(wish + 0.1 * push), 1e-6)
    close(torch.autograd.grad(profile[5], strength)[0], ring_equilibrium(push.double())[5], 1e-6)


@unconverged
def test_players_wrongly_grouped_cannot_hide_a_gain():
    players, wish = 1000, torch.ones(1000).double()

    def bonus(a):
        # Paid to whoever is alone at the upper bound, and so lost if a whole group deviates at once.
        top = (a >= 5).to(a)
        return 100 * top * (top.sum(-1, keepdim=True) < 1.5)

    game = tg.FunctionalGame([1] * players, ring(wish, bonus), [C.Box(0, 5)])
    assert tg.certify(game, ring_equilibrium(wish)).lower > 50


def test_a_gain_that_needs_two_neighbours_to_stay_is_found():
    def utilities(a):
        calm = torch.exp(-10 * (a.roll(1, -1) - 1) ** 2 - 10 * (a.roll(2, -1) - 1) ** 2)
        return -((a - 1) ** 2) + 10 * (torch.arange(200) == 77) * (a - 5).relu() ** 3 * calm

    game = tg.FunctionalGame([1] * 200, utilities, [C.Box(0, 10)], dtype=torch.float64)
    close(tg.certify(game, torch.ones(200)).lower, 1250 - 81, 1e-6)


def test_each_instance_may_have_its_own_pattern():
    size, links = 120, (rand(3, 120, 120) < 0.02) * 0.1 * (1 - torch.eye(120)).double()
    wish = rand(3, size) * tensor([[1e-6], [1], [1e6]])

    def utilities(a):
        return (a * (wish - a / 2 - (links @ a.unsqueeze(-1))[..., 0])).unflatten(-1, (size, 1)).sum(-1)

    profile = tg.solve(tg.FunctionalGame([1] * size, utilities, batch_shape=[3]), strict=True).profile
    expected = torch.linalg.solve(torch.eye(size) + links, wish)
    close((profile - expected) / wish.amax(-1, keepdim=True), 0, 1e-12)


@pytest.mark.parametrize("unit", [1e-6, 1, 100])
@pytest.mark.parametrize("players", [3, 200])
@pytest.mark.parametrize("per_player", [False, True])
def test_curved_rows_in_any_unit_solve_and_differentiate(unit, players, per_player):
    limit = tensor(1.2).requires_grad_()
    rows = C.Inequality(lambda a: limit - (a / unit) ** 2 - 0.2 * (a.roll(1, -1) / unit) ** 2, per_player=per_player)
    game = tg.FunctionalGame([1] * players, lambda a: -((a / unit - 3) ** 2), [C.Box(0), rows], dtype=torch.float64)
    profile = tg.solve(game, strict=True).profile / unit
    close(profile, 1, 1e-9)
    close(torch.autograd.grad(profile.mean(), limit)[0], 1 / 2.4, 1e-8)


@pytest.mark.parametrize("batch", [(), (3,)])
def test_a_variable_that_all_depend_on_leaves_the_jacobian_sparse(batch):
    size, weights = 600, 1 + rand(*batch, 600)

    def utilities(a):
        x, price = a[..., :-1], a[..., -1:]
        buyer = (weights * x - price * x.exp() - x**2).sum(-1) - x.diff().square().sum(-1)
        return torch.stack([buyer, (price * (x.mean(-1, keepdim=True) - 0.2) - price**2)[..., 0]], -1)

    game, a = functional([size, 1], utilities, C.Box(0, 5), batch_shape=batch), rand(*batch, size + 1)
    with torch.no_grad():
        jacobian = lower_checked(game).jacobian(a)
    x, price = a[..., :-1], a[..., -1:]
    assert not jacobian.is_dense
    full = jacobian.full()
    close(full[..., :-1, -1], x.exp(), 1e-12)
    close(full[..., -1, :-1], -1 / size, 1e-12)
    close(full.diagonal(0, -2, -1)[..., 1:-2], (price * x.exp() + 6)[..., 1:-1], 1e-12)
