from unittest import mock

import cvxpy as cp
import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import F64, close, functional, rand, tensor, unconverged
from torchgne import constraints as C
from torchgne._core import prices


class Congestion(tg.AggregativeGame):
    """A user's own game. `mix` couples the resources, so that no Jacobian is diagonal."""

    def __init__(self, value, mix, constraints, **options):
        super().__init__(*value.shape[-2:], constraints, batch_shape=value.shape[:-2], dtype=F64, **options)
        self.register_buffer("value", value)
        self.mix = mix

    def player_utilities(self, x, aggregate):
        crowding = aggregate + self.mix * aggregate.sum(-1, keepdim=True)
        return (self.value * x.log1p() - crowding * x).sum(-1) - self.mix * x.sum(-1) ** 2


def test_charging_matches_its_potential():
    game, cars = tg.games.Charging.random(40), 40
    box, budget, _ = game.constraint_modules
    x = cp.Variable((cars, 24))
    load = cp.sum(x, 0) / cars
    potential = cars * (game.base_price.numpy() @ load + cp.sum_squares(load) / 2) + (
        0.1 + 1 / cars
    ) / 2 * cp.sum_squares(x)
    cap = load <= 0.55
    own = [x >= 0, x <= box.upper.numpy()[:, None], cp.sum(x, 1) == budget.total.numpy()]
    cp.Problem(cp.Minimize(potential), [cap, *own]).solve(cp.CLARABEL, tol_gap_abs=1e-12, tol_gap_rel=1e-12)
    solution = tg.solve(game)
    close(solution.profile, x.value.ravel(), 1e-6)
    close(game.split_multipliers(solution.multipliers)[2], cap.dual_value, 1e-5)


@pytest.mark.parametrize("mix", [0, 0.3])
@pytest.mark.parametrize("exact", [True, False])
def test_the_structured_path_agrees_with_the_dense_one(mix, exact):
    players, weights, total = 30, rand(30) / 15, 0.5 + rand(30)
    row = C.LinearInequality(rand(120), 12.0)
    game = Congestion(
        1 + rand(2, players, 4),
        mix,
        [C.Box(0, 1), C.Budget(total, exact=exact), C.AggregateCap(0.3), row],
        aggregate=weights,
    )
    cap = C.LinearInequality(torch.kron(weights[None], torch.eye(4)), 0.3)
    budgets = (C.LinearEquality if exact else C.LinearInequality)(
        torch.kron(torch.eye(players), torch.ones(1, 4)), total
    )
    dense = functional(game.dims, game.utilities, C.Box(0, 1), budgets, cap, row, batch_shape=(2,))
    close(tg.solve(game).profile, tg.solve(dense).profile)
    a = game.init_profile().detach()
    close(game.project(2 * a), dense.project(2 * a))
    for kind in ("ve", "gne"):
        close(tg.exploitability(game, a, kind), tg.exploitability(dense, a, kind))


def test_many_players_fit_where_a_matrix_would_not():
    # One deviation per player would be 5 GB here, and a dense Jacobian 20 GB.
    game = Congestion(1 + rand(12_500, 4), 0.1, [C.Box(0, 1), C.Budget(1), C.AggregateCap(0.2)])
    solution = tg.solve(game, memory_budget=2**28)
    assert solution.converged
    assert tg.certify(game, solution.profile).upper < 1e-8


def test_gradients_pass_through_the_structured_path():
    base = tg.games.Charging.random(6)
    box, budget, _ = base.constraint_modules

    def load(wear, capacity):
        game = tg.games.Charging(budget.total, box.upper, base.base_price, capacity, wear)
        return game.aggregate(tg.solve(game).profile)

    assert torch.autograd.gradcheck(load, (tensor(0.1).requires_grad_(), tensor(0.5).requires_grad_()), atol=1e-5)


@unconverged
def test_too_little_capacity_is_infeasible_in_that_instance_only():
    game = tg.games.Charging(np.full(50, 8), 2, np.linspace(1, 2, 24), [[0.5], [0.3]], 0.1)
    assert tg.solve(game).status.tolist() == ["converged", "infeasible"]


def test_a_utility_that_looks_at_other_players_is_refused():
    class Peeking(Congestion):
        def player_utilities(self, x, aggregate):
            return -(x * x.sum(-2, keepdim=True)).sum(-1)

    with pytest.raises(ValueError, match="only on their own action and the aggregate"):
        tg.solve(Peeking(rand(5, 2), 0, [C.Box(0, 1)]))


@pytest.mark.parametrize("misleading", [False, True])
def test_the_sample_of_players_that_starts_a_large_game_changes_no_answer(misleading):
    energy, rate, price = 4 + 8 * rand(2, 4000), 1 + rand(4000), 1 + 0.5 * torch.cos(torch.pi * torch.arange(24) / 12)
    if misleading:
        # Alone, the cars that are sampled could not keep the cap.
        energy[:, ::8] = 20.0
    game = tg.games.Charging(energy, rate, price.double(), 0.55, 0.1)
    with mock.patch.object(prices, "sample_players", side_effect=prices.sample_players) as spy:
        found = tg.solve(game, strict=True).profile
    with mock.patch.object(prices, "sample_players", return_value=None):
        close(found, tg.solve(game, strict=True).profile, 1e-10)
    assert spy.called


def test_a_cost_that_links_neighbouring_hours_gives_the_closed_form_and_its_derivatives():
    players, hours = 260, 6
    wish = torch.rand(players, hours, dtype=torch.float64, generator=torch.Generator().manual_seed(0))

    class Smooth(tg.AggregativeGame):
        def __init__(self, weight):
            super().__init__(players, hours, [C.Budget(1.0, exact=True)], dtype=torch.float64)
            self.weight = weight

        def player_utilities(self, x, aggregate):
            return (x * (wish - aggregate - x / 2)).sum(-1) - self.weight / 2 * x.diff().square().sum(-1)

    def solved(weight):
        return tg.solve(Smooth(weight), strict=True).profile[:hours]

    def closed_form(weight):
        eye = torch.eye(hours, dtype=torch.float64)
        own = (1 + 1 / players) * eye + weight * eye.diff() @ eye.diff().T

        def response(matrix, gain):
            free, priced = torch.linalg.solve(matrix, gain), torch.linalg.solve(matrix, eye.sum(0))
            return free + priced * (1 - free.sum()) / priced.sum()

        return response(own, wish[0] - response(own + eye, wish.mean(0)))

    weight = torch.tensor(0.7, dtype=torch.float64)
    for transform in (
        lambda f: f(weight),
        lambda f: torch.func.jacrev(f)(weight),
        lambda f: torch.func.jvp(f, (weight,), (torch.ones_like(weight),))[1],
        lambda f: torch.autograd.functional.hessian(lambda w: f(w).square().sum(), weight),
    ):
        close(transform(solved), transform(closed_form), 1e-8)


class Crowd(tg.AggregativeGame):
    def __init__(self, players, dim, constraints, terms, dtype=F64, batch_shape=()):
        super().__init__(players, dim, constraints, batch_shape=batch_shape, dtype=dtype)
        self.terms = terms

    def player_utilities(self, x, aggregate):
        return self.terms(x, aggregate).sum(-1)


def test_one_players_bonus_that_others_could_make_way_for_withdraws_the_joint_bound():
    bonus = 30 * (torch.arange(20) == 7).unsqueeze(-1)
    game = Crowd(
        20, 1, [C.Box(0, 3), C.AggregateCap(0.5)], lambda x, S: x * (1.5 - S - x / 2) + bonus * (x - 2.5).relu() ** 2
    )
    a, b = torch.full((20,), 0.5, dtype=F64), torch.full((20,), 0.35, dtype=F64).index_fill(0, torch.tensor(7), 3)
    assert game.constraints(b).min() >= 0
    assert tg.certify(game, a, "ve").upper >= game.cumulative_regret(a, b) > 1


def test_a_logarithm_that_a_cap_holds_is_no_runaway():
    weights = 1 + rand(50, 1)
    game = Crowd(50, 1, [C.Box(0), C.AggregateCap(0.5)], lambda x, S: weights * x.log() - x * S**2)
    x = tg.solve(game, strict=True).profile
    price = weights[:, 0] / x - 0.25 - x / 50
    close(x.mean(), 0.5, 1e-12)
    close(price, price.mean(), 1e-10)


@pytest.mark.parametrize("players", [4100, 5000, 6000])
def test_the_rounding_of_an_aggregate_counts_for_each_of_many_players(players):
    value = 1 + rand(players, 2)
    game = Crowd(players, 2, [C.Box(1e-9)], lambda x, S: value * x / S - x - 0.1 * x * x)
    x = tg.solve(game, solver="newton", strict=True).profile.reshape(players, 2)
    slope = value / x.mean(0) - value * x / x.mean(0) ** 2 / players - 1 - 0.2 * x
    close(x, (x + slope).clamp_min(1e-9), 1e-12)


@pytest.mark.parametrize(
    ("dtype", "unit", "curvature"), [(torch.float32, 1e-6, 1), (torch.float32, 1e3, 1), (F64, 1, 1e-5)]
)
def test_the_slack_that_rounding_leaves_in_a_cap_does_not_stall_small_players(dtype, unit, curvature):
    players, caps = 3000, 0.2 + 0.4 * rand(6, 2)
    wish, bend = 1 + 2 * rand(players, 2), curvature * (1 + rand(players, 2))
    wish_in_unit, stored_bend = (unit * wish).to(dtype), bend.to(dtype)
    limits = [C.Box(0, 2 * unit), C.AggregateCap((unit * caps).to(dtype))]
    game = Crowd(players, 2, limits, lambda x, S: x * (wish_in_unit - S - stored_bend * x / 2), dtype, [6])
    solution = tg.solve(game, restarts=0, strict=True)
    x = solution.profile.double().reshape(6, players, 2) / unit
    prices = game.split_multipliers(solution.multipliers)[1].double().unsqueeze(1) / unit / players
    slope, accuracy = (
        wish - x.mean(1, keepdim=True) - (bend + 1 / players) * x - prices,
        1e-10 if dtype == F64 else 1e-5,
    )
    close(x, (x + slope).clamp(0, 2), accuracy)
    close(x.mean(1), caps, accuracy)
