"""Seeded random expressions in torch, and the graphs that are read from such functions."""

import numpy as np
import torch
import torch.nn.functional as F

from torchgne._analysis.jets import Inputs, Jets
from torchgne._analysis.reading import Reading
from torchgne._core.record.intervals import Interval
from torchgne._core.record.recording import Recorder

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
