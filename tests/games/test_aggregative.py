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
