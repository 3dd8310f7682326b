"""No claim about a random expression may be refuted by dense sampling."""

import numpy as np
import pytest
import torch

from tests.support.expressions import expression, random_box, read
from torchgne._analysis.groups import Groups
from torchgne._analysis.search import Budget, Question, search


def case(seed):
    rng = np.random.default_rng(seed)
    size = rng.integers(1, 4)
    function, box = expression(rng, size, rng.integers(1, 4)), random_box(rng, size)
    shares = rng.random((3000, size))
    # Corners, faces, and the round numbers at which thresholds lie.
    shares = np.where(rng.random(shares.shape) < 0.2, np.round(shares * 4) / 4, shares)
    if rng.random() < 0.5:
        shares[0] = rng.integers(5, size=size) / 4
    points = torch.tensor(box.lo + shares * (box.hi - box.lo))
    return rng, function, box, points


def claims_concavity(function, box, point):
    reading = read(function, point, box)
    with np.errstate(all="ignore"):
        return not reading.unread[0][0] and bool(reading.concave[0] or reading.concave_by_hessians()[0])


def check_concavity(seed):
    """Tells whether anything was claimed."""
    _, function, box, points = case(seed)
    claims = 0
    for sign in (1, -1):
        if claims_concavity(lambda x, sign=sign: sign * function(x), box, points[0]):
            claims += 1
            ends = points, points.roll(1, 0)
            first, second, middle = (sign * function(x) for x in (*ends, (ends[0] + ends[1]) / 2))
            defined = (first + second + middle).isfinite()
            slack = 1e-11 * (1 + first.abs() + second.abs())
            assert (middle >= (first + second) / 2 - slack)[defined].all(), seed
            # The bounds rest on autograd's tangent, also on a kink or a face.
            x = points.clone().requires_grad_()
            (slopes,) = torch.autograd.grad((sign * function(x)).sum(), x)
            rise = (slopes * (ends[1] - points)).sum(-1)
            assert (second <= first + rise + slack * (1 + rise.abs()))[defined & rise.isfinite()].all(), seed
    return claims > 0


def check_bound(seed):
    """Tells whether the bound came within 1% of the best gain that was found."""
    rng, function, box, points = case(seed)
    values = function(points)
    normal, origin = torch.tensor(rng.normal(size=points.shape[1])), points[0]
    limit = normal @ origin + rng.choice([0, 0.3, 100])
    reading = read(lambda x: torch.stack([function(x), limit - normal @ x]), origin, box)
    if reading.unread[0].any() or not values[0].isfinite() or not reading.outputs.node[0]:
        return False
    with np.errstate(all="ignore"):
        terms, labels = reading.expansion.terms(reading.outputs[:1]), 0 * reading.graph.variables
        groups = Groups.of(reading.graph, labels, terms, reading.outputs[1:], np.zeros(1, bool))
        own = groups.members
        question = Question(origin.numpy()[own], box.lo[own], box.hi[own], 1.0 + 0 * own, *np.full((2, 1), 1e-10))
        answer = search(groups, question, Budget(1500), 1e-3)
    gains = (values - values[0])[(points @ normal <= limit) & values.isfinite()]
    assert (gains <= answer.upper[0] + 1e-11 * (1 + values[0].abs() + gains.abs())).all(), seed
    return answer.upper[0] / 1.01 <= answer.lower[0] + 1e-8


@pytest.mark.parametrize("first", range(0, 1200, 300))
def test_no_claim_of_concavity_is_refuted(first):
    assert sum(map(check_concavity, range(first, first + 300))) > 100


@pytest.mark.parametrize("first", range(0, 400, 100))
def test_no_bound_is_refuted(first):
    assert sum(map(check_bound, range(first, first + 100))) > 50


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -x.logsumexp(-1) - x.exp().sum().log() - (x * x).sum().sqrt() - x.norm(p=3),
        lambda x: (x ** (1 / 50)).prod() + (x**0.3).sum() ** (1 / 0.3) + (x**-2).sum() ** -0.5,
        lambda x: x.sum() * (10 - x.mean()) - (x[1:] * x[:-1]).sum() - x.square().sum() + x.log().sum(),
        lambda x: (x * (5000 / (x + 7)) ** (1 / 1.1) + x / (1 + x) - x * (x + 1e-9).log()).sum(),
        lambda x: x.min() - (x.diff().abs() - 1).relu().square().sum() - x.var(),
    ],
    ids=["norms", "Cobb-Douglas and CES", "quadratic", "revenues", "kinks"],
)
def test_concave_functions_of_many_variables_are_proved(function):
    box = random_box(np.random.default_rng(0), 40)
    box.lo, box.hi = np.zeros(40), np.full(40, np.inf)
    point = torch.ones(40, dtype=torch.float64)
    assert claims_concavity(function, box, point)
    assert not claims_concavity(lambda x: function(x) + 1e-3 * x[17].sin(), box, point)
