"""Leaders, against closed forms and dense grids."""

import importlib

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.board import Board
from tests.support.games import ROOT, close, functional, tensor
from tests.support.leaders import Leader
from torchgne import constraints as C

ON_A_KINK = Leader(0.2, np.array([2.0, 3]), np.array([99.0, 99]))


@pytest.mark.parametrize(("dtype", "error"), [(torch.float64, 1e-8), (torch.float32, 1e-3)])
@torch.no_grad()
def test_the_best_output_is_where_a_follower_leaves(dtype, error, tmp_path):
    found = tg.stackelberg(
        ON_A_KINK.followers, ON_A_KINK.utility, 0, torch.tensor([11.7], dtype=dtype), log_dir=tmp_path
    )
    assert found.status == "local" and found.solution.proved and not found.skipped and found.decision.dtype == dtype
    close(torch.cat([found.decision, found.value[None], found.solution.profile]), [8, 22.4, 1, 0], error)
    values = Board(tmp_path).curve("leader/value")
    assert len(values) == found.solves and values[0].value < values[-1].value == pytest.approx(22.4)


@pytest.mark.parametrize(("decisions", "count", "points"), [(1, 50, 4001), (2, 6, 100)])
def test_random_leaders_match_a_dense_grid(decisions, count, points):
    solves = []
    for leader in (Leader.random(seed, decisions) for seed in range(count)):
        found = leader.solve()
        close(found.value, leader.value(found.decision))
        assert found.value >= leader.best_on_grid(points) - 1e-8
        solves.append(found.solves)
    assert np.median(solves) < 20


def copying(x, *constraints):
    """The follower copies the decisions, as far as the constraints allow."""
    return functional([x.shape[-1]], lambda a: -(a - x).square().sum(-1), *constraints, batch_shape=x.shape[:-1])


def test_a_curved_ridge_in_other_units():
    units = tensor([1e-3, 1e5])

    def utility(x, a):
        first, second = (a / units).unbind(-1)
        return 1e6 * (-8 * (first**2 - second).abs() - (1 - first) ** 2)

    found = tg.stackelberg(copying, utility, -2 * units, 3 * units)
    close(found.decision / units, [1, 1], 1e-5)


@pytest.mark.parametrize(
    ("constraint", "best"),
    [
        (C.LinearInequality([1, 1], 1), [0.75, 0.25]),
        (C.LinearEquality([1, -1], 0), [1.25, 1.25]),
        (C.Ball(1), np.array([1.5, 1]) / 3.25**0.5),
    ],
)
def test_the_leaders_constraints(constraint, best):
    def utility(x, a):
        return -(a - tensor([1.5, 1])).square().sum(-1)

    close(tg.stackelberg(copying, utility, -2, [2, 2], constraints=[constraint]).decision, best, 1e-6)


@pytest.mark.parametrize("slope", [1e2, 1e8])
@torch.inference_mode()
def test_a_steep_penalty_hides_no_gain(slope):
    def utility(x, a):
        return -(a - torch.arange(1.0, 5).double()).square().sum(-1) - slope * (a.sum(-1) - 6).relu()

    close(tg.stackelberg(copying, utility, -1, [5] * 4).decision, [0, 1, 2, 3], 1e-5)


def test_decisions_at_which_the_followers_fail_are_skipped():
    def followers(x):
        return copying(x, C.Box(0), C.LinearInequality([1], 0.7 - x))

    found = tg.stackelberg(followers, lambda x, a: x[..., 0], 0, 1, samples=8)
    assert found.status == "local" and 0 < found.skipped < found.tried and found.solution.converged
    close(found.decision, 0.7, 1e-7)
    with pytest.warns(tg.ConvergenceWarning, match="all 8 decisions were skipped"):
        assert tg.stackelberg(followers, lambda x, a: x[..., 0], 1, 2, samples=8).value.isnan()


def test_no_peak_is_claimed_beside_decisions_that_are_unknown():
    with pytest.raises(tg.ConvergenceError, match="not shown to be a peak"):
        tg.stackelberg(copying, lambda x, a: a[..., 0] + 0 * (0.6 - x[..., 0]).sqrt(), 0, 1, strict=True)


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_solves": 1}, "out of steps"), ({"time_limit": 1e-9}, "out of time")]
)
def test_limits(limit, status):
    with pytest.warns(tg.ConvergenceWarning):
        assert ON_A_KINK.solve(**limit).status == status


def test_a_value_that_depends_on_the_followers_choice_is_warned_of():
    def followers(x):
        return functional([2], lambda a: -((a.sum(-1) - x[..., 0]) ** 2), C.Box(0, 5), batch_shape=x.shape[:-1])

    close(tg.stackelberg(followers, lambda x, a: -((a.sum(-1) - 1.3) ** 2), 1, 2).decision, 1.3, 1e-6)
    with pytest.warns(tg.ConvergenceWarning, match="continuum of equilibria"):
        tg.stackelberg(followers, lambda x, a: a[..., 0], 1, 2)


@pytest.mark.parametrize(
    ("arguments", "text"),
    [
        ({"followers": lambda x: copying(x[0])}, "Give it batch_shape"),
        ({"followers": lambda x: x}, "must return a PseudoGame or a Model"),
        ({"utility": lambda x, a: a.sum()}, "one value for each decision"),
        ({"upper": np.inf}, "upper contains an infinite value"),
        ({"upper": -1}, "lower must not be above upper"),
        ({"upper": np.ones(51)}, "1 to 50 bounds"),
        ({"constraints": [C.LinearInequality([1], -1)]}, "no decision was found"),
        ({"starts": 3}, "takes no starts"),
    ],
)
def test_bad_input(arguments, text):
    with pytest.raises((ValueError, TypeError), match=text):
        tg.stackelberg(**{"followers": copying, "utility": lambda x, a: a[..., 0], "lower": 0, "upper": 1} | arguments)


def test_the_carbon_tax_of_a_model(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts/examples")
    best, on_grid = importlib.import_module("carbon_tax").main(str(tmp_path / "tax.png"), 3, 21)
    assert best.status == "local" and on_grid <= best.value < 1.001 * on_grid
