"""Seeded random expressions in torch, and the graphs that are read from such functions."""

import numpy as np
import torch
import torch.nn.functional as F

from torchgne._analysis.jets import Inputs, Jets
from torchgne._analysis.reading import Reading
from torchgne._core.record.intervals import Interval
from torchgne._core.record.recording import Lost, Recorder
from torchgne._core.record.trace import Trace
from torchgne._lowered.program import Known, Program

SMOOTH = [
    torch.exp, torch.log, torch.sqrt, torch.square, torch.sigmoid, torch.tanh, torch.sin, torch.atan, torch.erf,
    torch.neg, torch.neg, torch.reciprocal, F.softplus, F.logsigmoid, torch.special.entr, torch.log1p,
    lambda x: x**3, lambda x: x**1.5, lambda x: x**0.3, lambda x: x**-0.7, lambda x: x**-2, lambda x: x**4,
    lambda x: x / (1 + x), lambda x: x * (2 + x) ** -0.6, lambda x: x * torch.log(1 + x), lambda x: x * (3 - x),
    lambda x: x * ((4 + x) ** -0.5 - x**1.5 - 1), lambda x: (x - 1) * (x.log() + x - x**-2),
]  # fmt: skip
KINKED = [torch.abs, torch.relu, lambda x: x.clamp(0.5, 2), lambda x: x.clamp_max(1)]
JUMPING = [torch.floor, torch.ceil, torch.sign, lambda x: x + (x >= 1), lambda x: torch.where(x > 0.5, x * x, -x)]
OF_TWO = [
    torch.add, torch.add, torch.add, torch.sub, torch.mul, torch.mul, torch.div, torch.maximum, torch.minimum,
    torch.logaddexp, torch.hypot, lambda x, y: x**0.4 * y**0.5, lambda x, y: (x**-1 + y**-2) ** -0.5,
    lambda x, y: (x**0.5 + y**0.5) ** 2, lambda x, y: x + 0.5 * (x + y >= 1.5),
]  # fmt: skip


def expression(rng, size, depth):
    """A function `(..., size) -> (...)`."""
    if depth == 0 or rng.random() < 0.1:
        weights = np.eye(size)[rng.integers(size)] if rng.random() < 0.6 else rng.integers(-2, 3, size) / 2
        weights, offset = torch.tensor(weights), rng.choice([0, 0, 0.5, 2, -1])
        return lambda x: x @ weights.to(x) + offset
    first = expression(rng, size, depth - 1)
    if rng.random() < 0.45:
        operation, second = OF_TWO[rng.integers(len(OF_TWO))], expression(rng, size, rng.integers(depth))
        return lambda x: operation(first(x), second(x))
    choices = [SMOOTH, KINKED, JUMPING][rng.choice(3, p=[0.8, 0.13, 0.07])]
    operation, factor = choices[rng.integers(len(choices))], rng.choice([1, 1, 2, -1, -0.5])
    return lambda x: factor * operation(first(x))


def random_box(rng, size):
    lower = rng.choice([0, 0, 0.25, 1, -1, -3], size)
    return Interval(lower, lower + rng.choice([0.25, 1, 4], size))


def read(function, x, box=None):
    """`x` is the point of the recorded call, and `box` is flat."""
    recorder = Recorder(x, 2**24)
    everywhere = Interval(np.full(x.numel(), -np.inf), np.full(x.numel(), np.inf))
    return Reading.of(recorder.graph, recorder.record(function), everywhere if box is None else box, 2**24)


def enclosed(reading, box, order=2):
    """`(channels, outputs, lanes)`, on the boxes `(entries of x, lanes)`."""
    variables, outputs = reading.graph.variables, reading.outputs
    with np.errstate(all="ignore"):
        jets = Jets(reading.graph, Inputs(box[variables], variables, len(box.lo)), order)
        found = jets.data[:, outputs.node].scaled(outputs.scale[:, None])
        found[0] = found[0].shifted(outputs.offset[:, None])
    return found


def market_like(rng):
    """The product of an affine function of x[0] and a sum of powers or logarithms of others, as a revenue is."""
    weights = torch.tensor(rng.choice([0, 0, 1, 1, 2, -1], (3, 3)) * [0, 1, 1] + [1.0, 0, 0])
    powers, signs = rng.choice([-2, -1, -0.6, 0, 0.5, 1, 1.5], 2), rng.choice([1, -1], 3)

    def function(x):
        line, *bases = (x @ weights.T * torch.tensor([signs[0], 1, 1])).unbind(-1)
        terms = [base**power if power else base.log() for base, power in zip(bases, powers)]
        return (line if weights[0, 1] else x[..., 0]) * (signs[1] * terms[0] + signs[2] * x[..., 2] * terms[1])

    return function


def uniform_claims(seed):
    """Whether a random utility is proved concave for ranges of a rival and of data; and whether chords refute that."""
    rng = np.random.default_rng([seed, 5])
    utility = market_like(rng) if seed % 2 else expression(rng, 3, rng.integers(1, 4))
    sign = rng.choice([1, 1, -1])
    data = sign * torch.tensor([[0.5], [2.0]], dtype=torch.float64)

    def utilities(a, data=data):
        return torch.stack([utility(torch.cat([a, data.expand(*a.shape[:-1], 1)], -1)), a[..., 1]], -1)

    try:
        trace = Trace.of(utilities, [(1, 2, 2)])
        program = Program.of(Known(trace, 1e7, np.arange(2)), trace)
    except Lost:
        return False, False
    box = random_box(rng, 2)
    if not program.is_concave(box.lo[None], box.hi[None]):
        return False, False
    ends = torch.tensor(rng.uniform(box.lo, box.hi, (2, 2000, 2)))
    ends[1, :, 1] = ends[0, :, 1]
    others = sign * torch.tensor(10 ** rng.uniform(-2, 2, (2000, 1)))
    if program.known.concavity._proved.hi.max() < np.inf and program.known.concavity._proved.lo.min() > -np.inf:
        others = others.clamp(data.min(), data.max())
    values, middle = utilities(ends, others)[..., 0], utilities(ends.mean(0), others)[..., 0]
    excess = values.mean(0) - middle - 1e-7 * (1 + values.abs().sum(0))
    return True, bool((excess[values.isfinite().all(0)] > 0).any())
