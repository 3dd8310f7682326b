"""A sample of the games that `scripts/sweep.py` plays, and proof that its referee can object."""

import numpy as np
import pytest

import torchgne as tg
from tests.support import hard
from tests.support.power import power_market
from tests.support.referee import Model, fault


@pytest.mark.parametrize("first", range(0, 100, 25))
def test_hard_games_get_no_false_verdict_and_concave_ones_are_solved(first):
    for outcome in map(hard.play, range(first, first + 25)):
        assert outcome.fault is None and (outcome.status == "converged" or not outcome.due), outcome


def test_the_sample_holds_every_family():
    families = {family.__name__ for family in hard.FAMILIES} | {"coinciding", "degenerate", "sequential"}
    assert {hard.draw(seed).family for seed in range(100)} == families


@pytest.mark.parametrize("dtype", ["float32", "float64"])
def test_the_referee_objects_to_each_kind_of_false_verdict(dtype):
    duopoly = Model([1, 1], lambda z, xp: z * (3 - hard.total(z)) * [1e7, 1], 0, np.inf)
    planner = Model([2], lambda z, xp: -hard.total((z - 1) ** 2), 0, 3, rows=np.ones((1, 2)), limits=np.ones(1))
    assert fault(duopoly, "converged", np.ones(2), dtype) is None
    assert fault(planner, "converged", np.array([0.5, 0.5]), dtype) is None
    assert "player 1 gains" in fault(duopoly, "converged", np.array([0.99, 1.02]), dtype)
    assert "player 0 gains" in fault(planner, "converged", np.array([0.45, 0.55]), dtype)
    assert "constraint fails" in fault(planner, "converged", np.array([0.501, 0.501]), dtype)
    assert fault(planner, "infeasible", np.zeros(2), dtype) and fault(duopoly, "unbounded", np.zeros(2), dtype)


def test_a_cap_of_zero_pins_variables_through_every_retry():
    market = power_market(96, 0.0)
    solution = tg.solve(market.game, strict=True, time_limit=300)
    assert market.emissions(solution.profile) < 1e-6 and market.prices(solution.profile).min() > 0
