"""What a game's code shows whatever its data, kept from call to call by the signature of its operations."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._analysis.reading import Reading
from .._core.layout import Layout
from .._core.memory import Memory
from .._core.record.algebra import TooLarge
from .._core.record.graph import Form, Graph
from .._core.record.intervals import Interval
from .._core.record.recording import Lost, Recorder, room_for
from .._core.sparse import on_host

Regrets = Callable[[Tensor, Tensor], Tensor]


@dataclass(frozen=True)
class Structure:
    """Each player's regret depends only on their own instance, and on no deviation but their own.

    Attributes:
        degree: that of the regrets, as polynomials in the deviations; infinite if they are none.
        concave: they are concave in the deviations.
    """

    degree: float
    concave: bool


# By signature. Each takes a few kilobytes, and as much as its masks and indices.
STRUCTURES: Memory[Structure | None] = Memory(32)


def read_structure(regrets: Regrets, layout: Layout, a: Tensor, b: Tensor) -> Structure | None:
    """`None` if the code cannot be followed, or may mix what it must not."""
    instances = np.arange(a.numel()) // layout.size
    owners = instances * layout.players + np.tile(on_host(layout.owner), a.numel() // layout.size)
    try:
        graph, outputs = _recorded(lambda both: regrets(*both.unbind()), torch.stack([a, b]))
        if not _keeps_apart(graph, outputs, np.tile(instances, 2), np.arange(len(outputs.node)) // layout.players):
            return None
        graph, outputs = _recorded(lambda own: regrets(a, own), b)
        if not _keeps_apart(graph, outputs, owners, np.arange(len(outputs.node))):
            return None
        with np.errstate(all="ignore"):
            anywhere = Interval(np.full(a.numel(), -math.inf), np.full(a.numel(), math.inf))
            reading = Reading.of(graph, outputs, anywhere, room_for(a))
            degree = float(reading.degrees[reading.outputs.node].max())
            return Structure(degree, degree <= 1 or (degree == 2 and _is_concave_quadratic(reading)))
    except (Lost, TooLarge):
        return None


def _recorded(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Graph, Form]:
    recorder = Recorder(x, room_for(x), any_data=True)
    return recorder.graph, recorder.record(function).map(np.ravel)


def _keeps_apart(graph: Graph, outputs: Form, labels: np.ndarray, own: np.ndarray) -> bool:
    return bool(((outputs.node == 0) | (graph.common_label(labels[graph.variables])[outputs.node] == own)).all())


def _is_concave_quadratic(reading: Reading) -> bool:
    """Data counts as NaN, so a Hessian that depends on it fails."""
    terms = reading.curved_terms
    return not len(terms.node) or bool(reading.expansion.are_concave_quadratics(terms, len(reading.outputs.node)).all())
