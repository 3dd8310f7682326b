"""Utilities and constraints with kinks, as users write them, against closed forms, cvxpy and finite differences."""

import cvxpy as cp
import numpy as np
import pytest
import torch
from torch.func import grad, jacfwd
from torch.nn import functional as F

import torchgne as tg
from tests.support import kinked
from tests.support.games import close, functional, rand, tensor, unconverged
from tests.support.planted import optimum
from torchgne import constraints as C
from torchgne._core.kinks.choosing import chosen


def total(a):
    return a.sum(-1, keepdim=True)


def shrunk(z, by):
    return z.sign() * (z.abs() - by).relu()


def solved(dims, utilities, *constraints, **options):
    return tg.solve(functional(dims, utilities, *constraints, **options), strict=True)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_a_player_rests_on_a_kink(dtype, unit):
    def utilities(a):
        a = a / unit
        return -((a - a.new_tensor([0.2, 3]) + 0.25 * a.flip(-1)) ** 2) - 2 * a.abs()

    solution = tg.solve(tg.FunctionalGame([1, 1], utilities, [C.Box(-5 * unit, 5 * unit)], dtype=dtype), strict=True)
    close(solution.profile / unit, [0, 2], 1e-12 if dtype == torch.float64 else 1e-6)
    assert solution.steps < 10 and solution.tol < (1e-10 if dtype == torch.float64 else 1e-3)
    close(solution.multipliers * unit, 0, 1e-6)


SPELLINGS = {
    "abs": abs,
    "relu": lambda z: F.relu(z) + torch.nn.ReLU(inplace=True)(-z),
    "clamp": lambda z: z.clamp(min=0) - torch.clip(z, max=0),
    "clamp_min": lambda z: 2 * z.clone().clamp_min_(0) - z,
    "maximum": lambda z: torch.maximum(z, -z),
    "minimum": lambda z: -torch.min(z, -z),
    "amax": lambda z: torch.stack([z, -z, z / 2]).amax(0),
    "min": lambda z: -torch.stack([z, -z], -1).min(dim=-1).values,
    "leaky_relu": lambda z: F.leaky_relu(z, -1.0),
    "norm": lambda z: torch.linalg.norm(torch.stack([0.6 * z, 0.8 * z], -1), dim=-1),
    "1-norm": lambda z: torch.stack([z / 2, -z / 2]).norm(p=1, dim=0),
    "fmax": lambda z: (torch.fmax(z, -z) - torch.fmin(z, -z)) / 2,
    "pairwise_distance": lambda z: F.pairwise_distance(z[..., None], -z[..., None], eps=0) / 2,
    "l1_loss": lambda z: F.l1_loss(z, torch.zeros_like(z), reduction="none"),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_every_spelling_of_a_magnitude_gives_soft_thresholding(name):
    z = 4 * rand(7, 2) - 2
    close(chosen(SPELLINGS[name], z, lambda *_: None)[0], z.abs(), 1e-15)
    target = z.clone().requires_grad_()
    profile = solved([1, 1], lambda a: -((a - target) ** 2) / 2 - SPELLINGS[name](a - 0.3), batch_shape=(7,)).profile
    close(profile, 0.3 + shrunk(z - 0.3, 1), 1e-12)
    close(torch.autograd.grad(profile.sum(), target)[0], (z - 0.3).abs() > 1, 1e-9)


@pytest.mark.parametrize("unit", [1e-6, 1e7])
@pytest.mark.parametrize("box", [(-3, 3), (-3, np.inf)])
def test_a_limit_with_kinks_takes_few_steps_in_any_unit(unit, box):
    target, limit = tensor([2, -1.5, 0.2, 0.4]), C.Inequality(lambda a: 1 - (a / unit - 0.1).abs().amax(-1))
    solution = solved([1] * 4, lambda a: -((a / unit - target) ** 2), C.Box(box[0] * unit, box[1] * unit), limit)
    close(solution.profile / unit, [1.1, -0.9, 0.2, 0.4])
    assert solution.steps < 20


def test_a_player_stays_out_while_rivals_rest_on_a_shared_kink():
    values, caps = tensor([0.3, 3, 3, 3]) + tensor([0, 3, 3, 3]) * rand(12, 4), 1 + rand(12, 1)
    profile = solved(
        [1] * 4, lambda a: values * a - a**2 - 7.3 * (total(a) - caps).relu(), C.Box(0, 5), batch_shape=(12,)
    ).profile
    close(total(profile), caps, 1e-12)
    # Nobody gains by selling less, nor by paying the fine.
    slopes = values - 2 * profile
    assert (slopes > -1e-9).all() and (slopes < 7.3).all() and (profile[:, 0] == 0).any()


@pytest.mark.parametrize("first", range(0, 24, 4))
def test_generated_games_are_solved_and_cvxpy_agrees(first):
    for outcome in map(kinked.play, range(first, first + 4)):
        assert outcome.status == "converged" and outcome.fault is None, outcome


@pytest.mark.parametrize("seed", [3, 4, 5, 16, 19])
def test_bounds_enclose_the_true_exploitability(seed):
    case = kinked.generate(seed)
    case.dtype = torch.float64
    game = case.game()
    # Many kinks pass through 0.
    for profile in (torch.zeros(sum(case.dims), dtype=torch.float64), game.init_profile().detach()):
        certificate, true = tg.certify(game, profile), case.exploitability(profile)[0]
        close(tensor([certificate.lower, certificate.upper]) / case.factor, true, 1e-6)


@pytest.mark.parametrize(
    "utilities, best",
    [
        (lambda a: a.relu() - (-a).relu(), 1),
        (lambda a: a.abs(), 1),
        (lambda a: a.relu() - 3 * a.relu() + 2.5 * a, 1),
        (lambda a: a.clamp(min=0) + a.clamp(max=0) - 2 * a, -1),
        (lambda a: torch.minimum(a / 10, 5 * a) - 0.01 * a.abs(), 1),
    ],
)
@unconverged
def test_a_misleading_subgradient_proves_nothing(utilities, best):
    game = functional([1], utilities, C.Box(-1, 1))
    assert tg.certify(game, [0.0]).upper >= utilities(tensor(best)) - 1e-12
    solution = tg.solve(game, [0.0])
    assert solution.status in ("converged", "local")
    close(utilities(solution.profile), utilities(tensor(best)))


@unconverged
@pytest.mark.parametrize("high", [10, 100, 1e4])
@pytest.mark.parametrize("subsidy", [torch.relu, lambda z: torch.where(z > 0, z, 0)])
def test_a_subsidy_just_beyond_a_peak_is_found(subsidy, high, best_status):
    game = functional([1, 1], lambda a: a * (12 - total(a)) + 2 * subsidy(a - 4.4), C.Box(0, high))
    certificate = tg.certify(game, [4.0, 4.0])
    close(certificate.regrets, 0.2, 1e-9)
    assert certificate.upper == pytest.approx(torch.inf if best_status == "local" else 0.4)
    solution = tg.solve(game)
    assert solution.status == best_status
    close(solution.profile.sort().values, [10 / 3, 16 / 3])


@pytest.mark.parametrize("simplex", [False, True])
@pytest.mark.parametrize("distance", [0, 1e-4, 1e-2])
def test_the_curvature_of_other_variables_hides_no_rising_kink(distance, simplex):
    way = (rand(20, 1, 6) > 0.7) * (rand(20, 1, 6) - 0.5)
    way = way + 0.1 * torch.eye(6)[0]
    free = way - way.mean(-1, keepdim=True) * simplex
    steepness, rate = 1e3, 2 + 8e3 * distance / free.square().sum(-1)

    def utilities(a):
        move = a.unflatten(-1, (2, 6)) - 1 / 6
        return rate * ((move * way).sum(-1) - distance).relu() - steepness * move.square().sum(-1)

    sets = [C.Box(-50, 50), *[C.LinearEquality(torch.eye(2).repeat_interleave(6, 1), 1)] * simplex]
    certificate = tg.certify(functional([6, 6], utilities, *sets, batch_shape=(20,)), tensor([1 / 6] * 12))
    best = rate**2 * free.square().sum(-1) / (4 * steepness) - rate * distance
    assert not certificate.concave.any()
    close(certificate.regrets / best, 1, 1e-4)


@unconverged
@pytest.mark.parametrize("gap", [lambda d: d.abs(), lambda d: d.relu() + (-d).relu() + d**2])
def test_a_chase_along_a_kink_is_no_equilibrium(gap):
    game = functional([1, 1], lambda a: -gap(a - a.flip(-1) - 1), C.Box(0))
    assert tg.solve(game, restarts=2).status not in ("converged", "local")


def test_the_papers_unsquared_norm_game():
    game = tg.games.NormMinimization.random(3, 4, (4,), squared=False)
    solution = tg.solve(game, strict=True)
    assert (solution.exploitability < 1e-9).all()
    close(tg.exploitability(game, solution.profile), 0)


def test_a_shared_limit_on_the_sum_of_magnitudes():
    def share(target, limit):
        return solved([2, 2], lambda a: -((a - target) ** 2).unflatten(-1, (2, 2)).sum(-1) / 2, limited(limit))

    def limited(limit):
        return C.Inequality(lambda a: limit - a.abs().sum(-1))

    target, limit = tensor([3, -2, 0.5, -0.1]).requires_grad_(), tensor(3).requires_grad_()
    solution = share(target, limit)
    close(solution.profile, [2, -1, 0, 0])
    close(solution.multipliers, [1])
    projected = functional([4], total, limited(limit)).project(target)
    close(projected, [2, -1, 0, 0])
    for point in (solution.profile, projected):
        by_target, by_limit = torch.autograd.grad(point[0] + 7 * point[2], (target, limit))
        close(by_target, [0.5, 0.5, 0, 0])
        close(by_limit, 0.5)


def test_a_general_game_with_a_kink_in_a_players_own_limit():
    # The second player must stay within 1 of the first in the 1-norm, and the first takes no notice.
    near = C.Inequality(lambda a: 1 - (a[..., 2:] - a[..., :2]).abs().sum(-1), players=[1])
    target = tensor([1, 1, 4, 1.5])
    solution = solved([2, 2], lambda a: -((a - target) ** 2).unflatten(-1, (2, 2)).sum(-1), near)
    close(solution.profile, [1, 1, 2, 1])


def test_derivatives_of_a_point_that_moves_with_its_kink():
    def product(t):
        """x stays on its kink at t^2, and y = 3 - x / 2. So this is 3 t^2 - t^4 / 2."""

        def utilities(a):
            x, y = a.unbind(-1)
            return torch.stack([-5 * (x - t**2).abs() - (x - y) ** 2 / 2, -((y - 3 + x / 2) ** 2)], -1)

        return solved([1, 1], utilities, C.Box(-9, 9)).profile.prod()

    t = tensor(1.0)
    close(torch.stack([grad(product)(t), jacfwd(product)(t), torch.autograd.functional.jacobian(product, t)]), 4)
    close(torch.autograd.functional.hessian(product, tensor(0.9)), 6 - 6 * 0.81, 1e-7)


def test_exploitability_follows_a_best_response_on_a_kink():
    # The best response is t, so the gain from 0 is 2 t - t^2 / 2.
    t = tensor(0.5).requires_grad_()
    gain = tg.exploitability(functional([1], lambda a: -2 * (a - t).abs() - a**2 / 2, C.Box(-3, 3)), [0.0])
    close(gain, 0.875)
    close(torch.autograd.grad(gain, t)[0], 1.5)


def test_buyers_who_write_leontief_utilities_with_amin():
    needs, budgets = 0.2 + rand(3, 4), 1 + rand(3)
    supply = C.LinearInequality(torch.eye(4).repeat(1, 3), 1)

    def utilities(a):
        return budgets * (a.unflatten(-1, (3, 4)) / needs).amin(-1).log()

    found = utilities(solved([4] * 3, utilities, C.Box(0), supply).profile).sum()
    u = cp.Variable(3)
    close(found, optimum(cp.Problem(cp.Maximize(budgets.numpy() @ cp.log(u)), [needs.numpy().T @ u <= 1])), 1e-7)


def test_trading_costs_with_a_power_of_the_magnitude():
    gains = tensor([0.5, -0.9, 2.5, -4])
    profile = solved([1] * 4, lambda a: gains * a - (size := a.abs()) - size**1.5).profile
    close(profile, [0, 0, 1, -4])


def test_a_large_batch_is_lifted_only_where_it_fails():
    target = 6 * rand(400, 2) - 3
    profile = solved([1, 1], lambda a: -((a - target) ** 2) / 2 - a.abs(), batch_shape=(400,)).profile
    close(profile, shrunk(target, 1))


class Fleet(tg.AggregativeGame):
    def __init__(self, wanted):
        super().__init__(*wanted.shape, [C.Box(-2, 2)], dtype=wanted.dtype)
        self.register_buffer("wanted", wanted)

    def player_utilities(self, x, aggregate):
        return -((x - self.wanted) ** 2 / 2 + 0.3 * x.abs() + x * aggregate).sum(-1)


@pytest.mark.parametrize("players", [10, 300])
def test_an_aggregative_game_with_kinks(players):
    wanted = 2 * rand(players, 6) - 0.7
    x = tg.solve(Fleet(wanted), strict=True).profile.reshape(players, 6)
    slopes = wanted - x.mean(0) - x / players
    close(x, shrunk(slopes, 0.3))


def test_a_chain_of_two_thousand_players_with_kinks():
    wanted = 4 * rand(2000) - 2
    x = solved([1] * 2000, lambda a: -((a - wanted + 0.3 * a.roll(1, -1)) ** 2) / 2 - a.abs()).profile
    close(x, shrunk(wanted - 0.3 * x.roll(1), 1))
    assert 500 < np.count_nonzero(x.abs() < 1e-12) < 1500
