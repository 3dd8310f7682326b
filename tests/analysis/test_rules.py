"""Each rule against torch's own values and derivatives."""

from fractions import Fraction

import numpy as np
import pytest
import torch
import torch.nn.functional as F

from tests.support.expressions import enclosed, read
from torchgne._analysis.jets import pairs
from torchgne._core.record import operations
from torchgne._core.record.intervals import Interval
from torchgne._core.record.recording import Lost

MATRIX = torch.tensor([[1.0, -2, 0], [0.5, 0, 3], [0, 0, -1]], dtype=torch.float64)
ORDER = torch.tensor([2, 0, 0])


def written_in_place(x):
    y = torch.zeros(2, 3, dtype=x.dtype)
    y[:, 1:] = x[:2]
    row = y[1]
    row.mul_(x).add_(1)
    y.T[0] += x[2].exp()
    y[0, 1] = 5
    y[0, 2:].zero_()
    y[1, :1].fill_(x[1])
    return y + row.unsqueeze(0).clone().squeeze_(0)


def masked_in_place(x):
    y = x * x
    y[x > 1] = 0.5
    return y


def accumulated(x):
    y = x.new_ones(3)
    y.index_put_((ORDER,), x * x, accumulate=True)
    y[ORDER[:2]] *= x[:2]
    return y


def m(x):
    return MATRIX.to(x)


def r(x):
    return x.roll(1, -1)


UNARY = (
    "neg abs relu reciprocal sqrt rsqrt exp exp2 expm1 log log1p log2 log10 sin cos tan atan sinh cosh tanh sigmoid "
    "erf erfc square floor ceil round sign sgn sum mean prod var std max min amax amin"
)
BINARY = "add sub rsub mul div maximum minimum hypot logaddexp ge gt le lt eq ne dot outer clamp_min clamp_max"
FUNCTIONS = {
    **{name: getattr(torch, name) for name in UNARY.split()},
    **{name: lambda x, name=name: getattr(torch, name)(x, r(x)) for name in BINARY.split()},
    **{name: getattr(F, name) for name in ("softplus", "logsigmoid", "silu", "gelu", "leaky_relu", "hardtanh")},
    **{f"power {p}": lambda x, p=p: x**p for p in (-3, -2, -0.5, 0, 0.3, 1, 1.5, 2, 2.5, 3, 4)},
    **{f"norm {p}": lambda x, p=p: torch.linalg.vector_norm(x, p) for p in (1, 2, 3, np.inf)},
    "entropy": lambda x: torch.special.entr(x) + 2 * x * x.log() + torch.xlogy(x, x) + torch.xlogy(x.new_ones(3), x),
    "powers": lambda x: x ** m(x)[1] + 2**x + (3 / (x + 1)) ** 0.7 + (1 / x) ** 2,
    "scaled": lambda x: torch.add(x, r(x), alpha=2) - torch.sub(x, r(x) ** 2, alpha=3) + F.softplus(x, beta=0.25),
    "fused": lambda x: torch.addcmul(x, x, r(x), value=2) + torch.addcdiv(x, x, r(x)) + torch.lerp(x, r(x), x),
    "clamp": lambda x: x.clamp(-1, 2) + x.clamp(max=np.inf) + x.clamp(r(x)) + torch.max(x, -r(x)),
    "where": lambda x: torch.where(x > r(x), x * x, r(x).sin()) + torch.where(x <= 1, x + 2, x),
    "logic": lambda x: ((x > 0) & (r(x) < 1) | ~(x <= 2)) * x + ((x > 1) + (x < -1)) + torch.logical_not(x > 0) * 2,
    "logical": lambda x: torch.logical_and(x > 0, x < 1) + 2.0 * torch.logical_or(x > 2, r(x) > 2),
    "any and all": lambda x: (x > 1).any() + 2.0 * (x > -1).all(-1) + (x > 0).sum(),
    "masked": lambda x: x.masked_fill(x < 0, 3.0) + masked_in_place(x),
    "division": lambda x: x.detach() // 2 + x % 1.5 + torch.div(x, 0.5, rounding_mode="floor"),
    "buckets": lambda x: (
        torch.bucketize(x, m(x)[1].sort().values) + torch.searchsorted(m(x)[0].sort().values, x, right=True)
    ),
    "table": lambda x: m(x)[1][torch.bucketize(x, m(x)[0].sort().values[1:])] * x,
    "softmax": lambda x: (m(x) * x).softmax(0) + (m(x) + x).log_softmax(-1) + (m(x) * x).logsumexp(0),
    "axes": lambda x: (
        (m(x) * x).sum(0) * (m(x) + x).mean(1, keepdim=True) + (m(x) * x).max(1).values + (m(x) + x).amin((0, 1))
    ),
    "cumsum": lambda x: (m(x) * x).cumsum(0) + (x * x).cumsum(-1),
    "products": lambda x: m(x) @ x + x @ m(x) + (m(x) * x) @ m(x) + m(x) @ (m(x) + x) + (m(x) * x) @ x.diag(),
    "sparse": lambda x: m(x).to_sparse() @ (m(x) + x) + torch.sparse.mm(m(x).T.to_sparse(), x[:, None]),
    "mostly zero": lambda x: x @ torch.block_diag(m(x), m(x))[1:4],
    "layers": lambda x: F.linear(m(x) * x, m(x), x) + torch.addmv(x, m(x), x, beta=2, alpha=3),
    "batched": lambda x: (
        torch.einsum("bi,bij->bj", m(x) * x, m(x) + x[:, None, None]) + torch.baddbmm(x, x[None, None], m(x)[None])[0]
    ),
    "moves": lambda x: torch.cat(
        [x.flip(0), x[ORDER], x.gather(0, ORDER), x.index_select(0, ORDER), x.repeat(2), x[1:]]
    ),
    "fills": lambda x: torch.stack(
        [F.pad(x, (1, 1), value=2)[1:4], x.diag_embed().tril()[1], x.index_fill(0, ORDER, 7), x[m(x)[0] > -5]]
    ),
    "writes": lambda x: (
        x.scatter(0, ORDER[:2], x[1:] ** 2) + x.index_copy(0, ORDER[:2], x[:2].exp()) + x.scatter(0, ORDER, 2.0)
    ),
    "adds": lambda x: x.index_add(0, ORDER, x * x, alpha=2) + x.scatter_add(0, ORDER, x.sin()) + accumulated(x),
    "casts": lambda x: (x > 0).to(x) * x + (x > 1).long() + x.double().to(x),
    "integers": lambda x: x.long() * x + (x / 2).trunc() + x.bool() + m(x)[0][(x.clamp(0, 5) / 2).long()],
    "in place": written_in_place,
    "vmap": lambda x: torch.vmap(lambda row: row.exp().sum() * row[0])(m(x) * x),
}


def boxes(rng, count):
    """Boxes `(3, count)` with ends at 0, at 1 and at infinity, and points in them."""
    ends = np.r_[-np.inf, np.inf, 0, 0, 1, -1, rng.normal(size=6) * 3, rng.random(4), 12]
    lo, hi = np.sort(rng.choice(ends, (2, 3, count)), 0).astype(np.float32).astype(float)
    lo, hi = np.minimum(lo, 12), np.maximum(hi, -12)
    near = np.clip(-12, lo, hi), np.clip(12, lo, hi)
    points = (near[0] + rng.random((3, count)) * (near[1] - near[0])).astype(np.float32).astype(float).clip(lo, hi)
    # Half are a point, where an enclosure that is merely wide would show.
    thin = np.arange(count) % 2 == 0
    return Interval(np.where(thin, points, lo), np.where(thin, points, hi)), points, thin


def derivatives(function, points, dtype):
    """`(channels, outputs, lanes)`, by torch."""
    found = []
    for point in torch.tensor(points.T, dtype=dtype):
        x = point.clone().requires_grad_()
        values = function(x).flatten() + 0 * x.sum() * x.sum()
        slopes = torch.stack([torch.autograd.grad(value, x, create_graph=True)[0] for value in values])
        bends = torch.stack([torch.autograd.grad(slope, x, retain_graph=True)[0] for slope in slopes.flatten()])
        parts = values[None], slopes.T, bends.reshape(-1, 3, 3)[:, pairs(3)[0], pairs(3)[1]].T
        found.append(torch.cat([part.detach().double() for part in parts]).numpy())
    return np.stack(found, -1)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)
@pytest.mark.parametrize("name", FUNCTIONS)
def test_enclosures_hold_torchs_values_and_derivatives(name, dtype):
    function = FUNCTIONS[name]
    box, points, thin = boxes(np.random.default_rng(list(FUNCTIONS).index(name)), 24)
    reading = read(function, torch.tensor([0.7, 1.3, 2.1], dtype=dtype))
    assert reading.unread[1] == ""
    found = enclosed(reading, box)
    truth = derivatives(function, points, torch.float64)
    # At a kink or a pole, torch's slope is a convention.
    plain = (points != np.round(2 * points) / 2).all(0) & (points != np.roll(points, 1, 0)).all(0)
    counted = np.isfinite(truth) & np.isfinite(truth[0]) & ((np.arange(len(truth)) == 0)[:, None, None] | plain)
    # The record holds its constants as the dtype rounded them.
    slack = 1e3 * torch.finfo(dtype).eps * (1 + np.abs(np.nan_to_num(truth, posinf=0, neginf=0)).max(0))
    assert ((found.lo - slack <= truth) & (truth <= found.hi + slack))[counted].all()
    with np.errstate(invalid="ignore"):
        assert (found.hi - found.lo <= 10 * slack)[counted & thin & plain].all()
    assert counted[0].any()


def test_every_rule_is_exercised(monkeypatch):
    seen, follow = set(), operations.follow
    monkeypatch.setattr(operations, "follow", lambda call: seen.add(call.name) or follow(call))
    for function in FUNCTIONS.values():
        read(function, torch.tensor([0.7, 1.3, 2.1], dtype=torch.float64))
    rules = {*operations._OF_ONE, *operations._OF_TWO, *operations._RULES} - set(operations.movement.MOVES)
    assert rules - seen == set()


def test_sums_and_products_round_outwards():
    rng = np.random.default_rng(0)
    x, y = rng.normal(size=(2, 200)) * 10.0 ** rng.integers(-8, 8, (2, 200))
    first, second = Interval(x, x), Interval(y, y)
    exact = [(Fraction(a), Fraction(b)) for a, b in zip(x, y)]
    cases = [
        (first + second, [a + b for a, b in exact]),
        (first * second, [a * b for a, b in exact]),
        (first.scaled(y).shifted(x), [a * b + a for a, b in exact]),
        (first.square(), [a * a for a, _ in exact]),
        (first.segment_sums(np.array([0]), np.array([200]), 0), [sum(a for a, _ in exact)]),
    ]
    for found, truths in cases:
        assert all(Fraction(lo) <= truth <= Fraction(hi) for lo, truth, hi in zip(found.lo, truths, found.hi))


class Reversed(torch.autograd.Function):
    @staticmethod
    def forward(ctx, x):
        return 2 * x

    @staticmethod
    def backward(ctx, gradient):
        return -gradient


@pytest.mark.parametrize(
    "function, name",
    [
        (lambda x: x * 2 if x.sum() > 1 else x, "item"),
        (lambda x: x * x[0].item(), "item"),
        (lambda x: x * x.tolist()[0], "tolist"),
        (lambda x: x * float(x.detach().numpy()[0]), "numpy"),
        (lambda x: x[x > 1].sum(), "index"),
        (lambda x: x + torch.tensor([[x[0], x[1], 2.0]]), "tensor of a list"),
        (lambda x: x * len(torch.nonzero(x > 1)), "nonzero"),
        (lambda x: x + torch.rand(3), "rand"),
        (lambda x: x.detach(), "detach"),
    ],
)
def test_a_value_that_reaches_python_loses_the_record(function, name):
    with pytest.raises(Lost, match=name):
        read(function, torch.tensor([0.7, 1.3, 2.1]))


@pytest.mark.parametrize(
    "function, name",
    [
        (torch.lgamma, "lgamma"),
        (lambda x: x.sort().values, "sort"),
        (lambda x: x[x.argmax(-1, keepdim=True)], "argmax"),
        (lambda x: x * x.detach(), "detach"),
        (Reversed.apply, "no_grad"),
    ],
)
def test_an_unknown_operation_spoils_only_what_depends_on_it(function, name):
    reading = read(lambda x: torch.stack([function(x).sum(), x.exp().sum()]), torch.tensor([0.7, 1.3, 2.1]))
    assert reading.unread[0].tolist() == [True, False] and reading.unread[1] == name
