"""Games on which it would be easy to claim too much, or too little."""

import math

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import close, functional, tensor, unconverged
from tests.support.planted import plant
from torchgne import constraints as C

pytestmark = unconverged


def near(target):
    return lambda a: -((a - target) ** 2)


@pytest.mark.parametrize("solver", [None, "eda", "ada", "extragradient"])
def test_each_failure_gets_its_status_and_spares_the_rest(solver):
    bend, slope = tensor([1, 1, 0, 1, math.inf, 1])[:, None], tensor([2, 2, 2, math.nan, 2, 4])[:, None]
    floor = C.LinearInequality([[-1, 1], [1, -1]], tensor([[1, 1], [1, -2], [1, 1], [1, 1], [1, 1], [1, 1]]))
    solution = tg.solve(functional([1, 1], lambda a: slope * a - bend * a * a, C.Box(0), floor), solver=solver)
    assert solution.status.tolist() == [
        "converged",
        "infeasible",
        "unbounded",
        "non-finite",
        "non-finite",
        "converged",
    ]
    assert solution.converged.tolist() == [True, False, False, False, False, True] and solution.steps.max() <= 1100
    close(solution.profile[[0, 5]], [[1, 1], [2, 2]], 1e-5)
    for advice in ("2 of 6 converged", "infeasible (1, at 1)", "Add bounds", "Check the data"):
        assert advice in str(solution)


@pytest.mark.parametrize(
    "constraints",
    [
        [C.Box(0, 1), C.Box(2, 3)],
        [C.Box(0, 1), C.LinearInequality([1, 1], -1e-3)],
        [C.LinearEquality([[1, 1], [1, 1]], [1, 1.001])],
        [C.Ball(1), C.Ball(1, [3, 0])],
        [C.Simplex(), C.Box(0, 0.5)],
        [C.Inequality(lambda a: -1 - a.square().sum(-1))],
        [C.LinearInequality([0, 0], -1)],
    ],
)
def test_empty_sets(constraints):
    assert tg.solve(functional([1, 1], near(0), *constraints)).status == "infeasible"


@pytest.mark.parametrize("seed", range(20))
def test_random_sets_that_are_just_empty(seed):
    planted, rng = plant(seed), np.random.default_rng(seed)
    row = rng.normal(size=(1, len(planted.point)))
    beyond = row @ planted.point + np.linalg.norm(row) + 10 ** rng.uniform(-3, 0)
    planted.parts += [("ball", 1.0, planted.point), ("rows", -row, -beyond)]
    assert tg.solve(planted.game()).status == "infeasible"


@pytest.mark.parametrize("utility", [lambda a: a, lambda a: 1e-12 * a, torch.log, torch.sqrt, torch.square, torch.exp])
def test_unbounded_utilities(utility):
    assert tg.solve(functional([1, 1], utility, C.Box(0))).status == "unbounded"


def test_games_with_no_equilibrium():
    drifting = tg.games.LinearQuadratic([1, 1], [[1, 1], [1, 1]], [1, -1])
    chase = functional([1, 1], lambda a: (a[..., :1] - a[..., 1:]) ** 2 * tensor([1, -1]), C.Box(0, 1))
    assert tg.solve(drifting).status == tg.solve(chase).status == "stalled"


@pytest.mark.parametrize(
    ("utility", "x0", "best"),
    [
        (lambda a: a * a + 0.1 * a, -0.05, 2),
        (lambda a: -((a * a - 1) ** 2) + 0.1 * a, -1, 1.0122731),
        (lambda a: -a * a + 9 * (-((a - 1.5) ** 2) / 0.004).exp(), 0, 1.4993336),
        (lambda a: a**3, 0, 2),
    ],
)
def test_a_beaten_kkt_point_is_left_for_the_better_response(utility, x0, best, best_status):
    game = functional([1, 1], utility, C.Box(-2, 2))
    solution = tg.solve(game, x0)
    assert solution.status == best_status and (solution.exploitability == math.inf) == (best_status == "local")
    close(solution.profile, best, 1e-6)
    assert not tg.solve(game, x0, solver="newton").converged


def test_keeping_a_distance_is_local_only_where_it_binds(best_status):
    goals = tensor([[0.1, 0, -0.1, 0], [3, 0, -3, 0]])
    apart = C.Inequality(lambda a: (a[..., :2] - a[..., 2:]).square().sum(-1) - 1)
    game = functional([2, 2], lambda a: near(goals)(a).unflatten(-1, (2, 2)).sum(-1), apart, batch_shape=(2,))
    solution = tg.solve(game)
    assert solution.status.tolist() == [best_status, "converged"]
    close(solution.profile, [[0.5, 0, -0.5, 0], [3, 0, -3, 0]], 1e-6)


def test_a_pole_outside_the_set_leaves_a_proved_gne():
    queue = functional(
        [1, 1], lambda a: 5 * a - a / (2 - a.sum(-1, keepdim=True)), C.Box(0), C.LinearInequality([1, 1], 1.9)
    )
    solution = tg.solve(queue)
    assert solution.converged and not solution.variational
    close(solution.profile, 0.75)


@pytest.mark.parametrize(
    ("utility", "constraints", "expected"),
    [
        (lambda a: a / a.sum(-1, keepdim=True) - a, [C.Box(0)], [0.25, 0.25]),
        (
            lambda a: a.log() + (1 - a.sum(-1, keepdim=True)).log(),
            [C.Box(0), C.LinearInequality([1, 1], 1)],
            [1 / 3] * 2,
        ),
        (lambda a: a.sqrt() * tensor([0.01, 1]), [C.Box(0), C.LinearEquality([1, 1], 1.0001)], [1e-4, 1]),
        (lambda a: a * tensor([-1, 1.8]) - a**1.8, [C.Box(0)], [0, 1]),
        (near(2), [C.Box([1, -9], [1, 9])], [1, 2]),
        (near(2), [C.LinearInequality([[1, 1], [-1, -1], [2, 2]], [1, -1, 2])], [0.5, 0.5]),
        (near(2), [C.Ball(0, [1, 3])], [1, 3]),
        (near(2), [C.Box(-1e20, 1e20)], [2, 2]),
        (near(3e7), [C.Box(0)], [3e7, 3e7]),
        (near(0), [C.LinearInequality([-1, -1], -1e7)], [5e6, 5e6]),
    ],
)
def test_awkward_convex_games_are_solved(utility, constraints, expected):
    solution = tg.solve(functional([1, 1], utility, *constraints), strict=True)
    close(solution.profile, expected, 1e-7)


def test_sets_that_only_touch_have_no_multipliers_yet_the_point_is_found():
    solution = tg.solve(functional([1, 1], near(2), C.Ball(1), C.Ball(1, [2, 0])), solver="newton")
    assert solution.status in ("stalled", "converged")
    # A violation at rounding level leaves the square root of it along the tangent.
    close(solution.profile, [1, 0], 1e-5)


def test_a_continuum_of_equilibria():
    solution = tg.solve(functional([1, 1], lambda a: near(1)(a.sum(-1, keepdim=True)).expand_as(a)), strict=True)
    close(solution.profile.sum(), 1)


@pytest.mark.parametrize("factor", [1e-12, 1, 1e12])
def test_a_start_that_is_no_equilibrium_is_never_accepted(factor):
    game = functional([1, 1], lambda a: factor * near(1)(a) + 1e6, C.Box(-5, 5))
    assert tg.solve(game, [1.01, 1], max_steps=0).status == "out of steps"
    assert tg.solve(game, [1, 1], max_steps=0).converged
