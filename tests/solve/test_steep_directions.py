"""A steep direction, a large constant or many variables must not hide what is wrong with a point."""

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.crossing import CrossingByHand
from tests.support.driving import Crossing, crossing_starts
from tests.support.games import tensor
from torchgne.constraints import Box, Equality, Inequality

WIDE = torch.float64
pytestmark = pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")


class Regulator(tg.DynamicGame):
    def __init__(self, growth, horizon, dtype=WIDE):
        super().__init__([1], horizon, [1.0], dtype=dtype)
        self.growth = growth

    def dynamics(self, x, u, t):
        return self.growth * x + u

    def stage_utilities(self, x, u, t):
        return -(x**2) - u**2

    def terminal_utilities(self, x):
        return -(x**2)

    def excess_cost(self, inputs):
        """Over that of Riccati's recursion."""
        least, x, cost = 1.0, 1.0, 0.0
        for u in inputs.tolist():
            least, x, cost = 1 + self.growth**2 * least / (1 + least), self.growth * x + u, cost + x**2 + u**2
        return cost + x**2 - least


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("dtype", [WIDE, torch.float32])
@pytest.mark.parametrize(("growth", "horizon"), [(1.5, 20), (2.0, 14), (1.5, 40), (2.0, 30), (3.0, 30)])
def test_an_unstable_plant_is_solved_or_said_not_to_be(growth, horizon, dtype, local):
    game = Regulator(growth, horizon, dtype)
    solution = tg.solve(game, local=local, solver="newton")
    assert solution.solved or (growth**horizon > 1e5 and solution.status == "stalled")
    assert not solution.solved or game.excess_cost(solution.profile) < (1e-9 if dtype == WIDE else 1e-4)


def test_a_plant_that_is_too_unstable_gets_advice():
    with pytest.raises(tg.ConvergenceError, match="stabilising feedback"):
        tg.solve(Regulator(1.5, 40), strict=True)


def test_a_start_that_only_keeps_an_unstable_plant_small_is_improved():
    game = Regulator(1.5, 20, torch.float32)
    solution = tg.solve(game, [-1.5] + [0.0] * 19, local=True)
    assert solution.solved and game.excess_cost(solution.profile) < 1e-4


@pytest.mark.parametrize("local", [False, True])
@pytest.mark.parametrize("stiffness", [1e7, 1e8, 1e10])
def test_a_saddle_beside_a_steep_direction_is_not_accepted(stiffness, local):
    def utilities(a):
        return a.sum(-1, keepdim=True) ** 2 - stiffness * a.diff() ** 2

    game = tg.FunctionalGame([2], utilities, [Box(-1, 1)], dtype=WIDE)
    solution = tg.solve(game, [0.0, 0.0], local=local, restarts=0, max_steps=20)
    accepted = solution.status in ("local", "converged")
    assert not accepted or utilities(solution.profile) == pytest.approx(4)
    assert accepted or stiffness > 1e8


@pytest.mark.parametrize(("size", "odd"), [(3, 0), (60, 1), (150, 77)])
def test_one_bent_variable_among_many_withdraws_the_certificate(size, odd):
    def utilities(a):
        own = a.unflatten(-1, (2, size))
        return -(200 / size) * own.square().sum(-1) - own.sum(-1) ** 2 / 100 + (60 / size + 1) * own[..., odd] ** 4

    game = tg.FunctionalGame([size, size], utilities, [Box(-2, 2)], dtype=WIDE)
    start, better = torch.zeros(2, 2 * size, dtype=WIDE)
    better[odd] = 2
    assert utilities(better)[0] > utilities(start)[0]
    assert not tg.solve(game, start, solver="newton", restarts=0).converged


@pytest.mark.parametrize("radius", [1.0, 1e3, 1e6, 1e12])
@pytest.mark.parametrize("kind", [Equality, Inequality])
def test_a_large_circle_is_not_called_empty(kind, radius):
    circle = kind(lambda a: a.square().sum(-1) - radius**2)
    game = tg.FunctionalGame([2], lambda a: -(a / radius - 0.1).square().sum(-1, keepdim=True), [circle], dtype=WIDE)
    solution = tg.solve(game, [0.6 * radius, 0.8 * radius], local=True)
    assert solution.solved and torch.allclose(solution.profile / radius, tensor([0.5**0.5] * 2))
    assert tg.solve(game, [0.0, 0.0], local=True, max_steps=0, restarts=0).status != "infeasible"


@pytest.mark.parametrize("radius", [1.0, 1e4])
def test_a_variable_that_only_a_curved_row_feels_is_settled(radius):
    circle = Equality(lambda a: a.square().sum(-1) - radius**2)
    game = tg.FunctionalGame([2], lambda a: a[..., :1], [circle], dtype=WIDE)
    solution = tg.solve(game, [0.6 * radius, 0.7 * radius], local=True)
    assert solution.solved and torch.allclose(solution.profile / radius, tensor([1.0, 0.0]))


@pytest.mark.parametrize("offset", [1e4, 5e6])
def test_cars_on_a_map_plan_as_they_do_at_the_origin(offset):
    starts, goals = crossing_starts(2, 1)
    solution = tg.solve(Crossing(starts[0] + np.tile([offset, offset, 0, 0], 2), goals + offset), local=True)
    assert solution.solved
    assert np.abs(solution.profile.numpy() - CrossingByHand(starts[0], goals).slsqp(accuracy=1e-14).x).max() < 1e-5


class NarrowCrossing(Crossing):
    def dynamics(self, x, u, t):
        if x.dtype != torch.float32:
            raise TypeError("this plant runs in float32 only")
        return super().dynamics(x, u, t)


def test_stages_that_insist_on_float32_get_near_the_answer():
    starts, goals = crossing_starts(2, 1)
    solution = tg.solve(NarrowCrossing(starts[0], goals, dtype=torch.float32), local=True, solver="newton")
    assert np.abs(solution.profile.numpy() - CrossingByHand(starts[0], goals).slsqp().x).max() < 1e-3


class Hurried(Crossing):
    """Only the last place counts, so the inputs' curvatures are far apart."""

    def stage_utilities(self, x, u, t):
        return -0.2 * u.unflatten(-1, (-1, 2)).square().sum(-1)

    def terminal_utilities(self, x):
        return 50 * super().terminal_utilities(x)


def test_newton_alone_parts_most_cars_that_start_by_colliding():
    solution = tg.solve(Hurried(*crossing_starts(2, 20)), local=True, solver="newton", max_steps=40)
    assert solution.solved.sum() >= 19


def test_a_few_saddles_in_a_batch_are_left():
    class Wells(tg.PseudoGame):
        def __init__(self, bends):
            super().__init__([1, 1], [Box(-2, 2)], batch_shape=bends.shape, dtype=WIDE)
            self.register_buffer("bends", bends.unsqueeze(-1))

        def utilities(self, a):
            return self.bends * a**2 - a**4 / 2

    bends = tensor([[-1.0, -1, 1], [-2, 0.25, -1]])
    solution = tg.solve(Wells(bends), [0.0, 0.0], local=True)
    assert solution.solved.all()
    assert torch.allclose(solution.profile**2, bends.clamp_min(0).unsqueeze(-1).expand(2, 3, 2))
