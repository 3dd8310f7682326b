"""Power flows with free voltage angles, which no utility feels. HiGHS judges them."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchgne as tg
from tests.support.methods import only
from torchgne import constraints as C

BUSES = 6


def dispatch(seed, hours, unit, slack):
    """Costs, and linear rows over outputs and then angles. Lines form a ring, and all but one have a `slack` limit."""
    rng, count = np.random.default_rng(seed), BUSES * hours
    incidence = np.eye(BUSES) - np.roll(np.eye(BUSES), 1, 1)
    flows = np.kron(np.eye(hours), rng.choice([100, 200, 500], (BUSES, 1)) * incidence)
    balance = np.hstack([np.eye(count), -np.kron(np.eye(hours), incidence.T) @ flows])
    lines = np.hstack([np.zeros((2 * count, count)), np.vstack([flows, -flows])])
    limits = np.tile([30] + [slack] * (BUSES - 1), 2 * hours) * unit
    q = np.r_[rng.choice([20, 20, 35, 50], count), np.zeros(count)] / unit
    curvature = np.r_[rng.choice([0, 0.1], count), np.zeros(count)] / unit**2
    bounds = np.repeat([[0, 80 * unit], [-np.inf, np.inf]], count, 0)
    return q, curvature, lines, limits, balance, rng.integers(10, 60, count) * unit, bounds


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("slack", [1e5, 1e9])
@pytest.mark.parametrize(("hours", "unit"), [(1, 1.0), (12, 1.0), (4, 1e-3), (4, 1e3)])
@only("first run")
def test_dispatch_with_free_angles_and_slack_lines(hours, unit, slack, dtype):
    q, curvature, lines, limits, balance, demand, bounds = dispatch(hours, hours, unit, slack)
    rows = [C.Box(*bounds.T), C.LinearEquality(balance, demand), C.LinearInequality(lines, limits)]
    game = tg.games.LinearQuadratic([BUSES * hours] * 2, np.diag(curvature), q, rows, dtype=dtype)
    x = tg.solve(game, strict=True).profile.double().numpy()
    slopes = (curvature * x + q) * unit
    least = scipy.optimize.linprog(slopes, lines, limits / unit, balance, demand / unit, bounds / unit).fun
    assert slopes @ x / unit == pytest.approx(least, rel=1e-9 if dtype == torch.float64 else 1e-5)
