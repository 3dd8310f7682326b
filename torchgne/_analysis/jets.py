"""Encloses each node's value, gradient and Hessian on many boxes at once, by forward differentiation of intervals."""

import functools
from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.record.elementary import domain
from .._core.record.graph import SWITCHES, Form, Graph, Kind, Layer
from .._core.record.intervals import ANYTHING, Interval
from .composition import levels_of


@functools.cache
def pairs(width: int) -> tuple[Array, Array]:
    """The Hessian's entries that are stored: its diagonal, and then those above it."""
    rows, columns = np.triu_indices(width, 1)
    return np.r_[:width, rows], np.r_[:width, columns]


def channels(width: int, order: int) -> int:
    return 1 + (order > 0) * width + (order > 1) * len(pairs(width)[0])


@dataclass
class Inputs:
    """Each variable's range in each lane, `(variables, lanes)`.

    Attributes:
        slots: which of the `width` derivatives is each variable's own. Variables that never meet share one.
        levels, places: each switch is held within row `places[node]` of `levels`, `(rows, lanes)`.
    """

    box: Interval
    slots: Array | None = None
    width: int = 0
    levels: Interval | None = None
    places: Array | None = None


class Jets:
    """`data` has shape `(channels, nodes, lanes)`: the value, then the gradient, then the Hessian's `pairs`.

    `nowhere` marks the nodes that are undefined on all of a lane's box.
    """

    def __init__(self, graph: Graph, inputs: Inputs, order: int) -> None:
        self._inputs = inputs
        self._order = order
        shape = (channels(inputs.width, order), graph.size, inputs.box.lo.shape[1])
        self.data = Interval(np.zeros(shape), np.zeros(shape))
        self.nowhere = np.zeros(shape[1:], bool)
        self._some_nowhere = False
        self.data[0, graph.inputs] = inputs.box
        if order:
            assert inputs.slots is not None
            self.data[1 + inputs.slots, np.arange(1, graph.inputs.stop)] = Interval(np.ones(()), np.ones(()))
        for layer in graph.layers:
            self._apply(layer)

    def _of(self, form: Form) -> Interval:
        found = self.data[:, form.node]
        if (form.scale != 1).any():
            found = found.scaled(form.scale[:, None])
        if form.offset.any():
            found[0] = found[0].shifted(form.offset[:, None])
        return found

    def _apply(self, layer: Layer) -> None:
        args = [self._of(argument) for argument in layer.args]
        target = self.data[:, layer.nodes]
        if self._some_nowhere and layer.kind in (Kind.SUM, Kind.UNARY, Kind.PRODUCT, Kind.MAXIMUM):
            self.nowhere[layer.nodes] = layer.combine(np.logical_or, self.nowhere)
        if layer.kind is Kind.SUM:
            target[:] = args[0].segment_sums(layer.starts, layer.parameter[:, None], 1)
        elif layer.kind is Kind.UNARY:
            self._unary(target, layer, *args)
        elif layer.kind is Kind.PRODUCT:
            self._product(target, *args)
        elif layer.kind in SWITCHES:
            self._switch(target, layer, *args)
        elif layer.kind is Kind.UNKNOWN:
            target[:] = ANYTHING
        else:
            self._choice(target, layer, *args)

    def _unary(self, target: Interval, layer: Layer, x: Interval) -> None:
        assert layer.function is not None
        width, parameter = self._inputs.width, layer.parameter[:, None]
        value, *derivatives = layer.function.enclose(x[0], parameter, self._order)
        target[0] = value
        if self._order:
            target[1:] = derivatives[0] * x[1:]
        if self._order > 1:
            diagonal, rest = slice(1 + width, 1 + 2 * width), slice(1 + 2 * width, None)
            target[diagonal] = target[diagonal] + derivatives[1] * x[1 : 1 + width].square()
            if width > 1:
                rows, columns = (1 + index[width:] for index in pairs(width))
                target[rest] = target[rest] + derivatives[1] * (x[rows] * x[columns])
        least = domain(layer.function, parameter)
        outside = x.lo[0] < least
        if outside.any():
            target[1:, outside] = ANYTHING
            self.nowhere[layer.nodes] |= x.hi[0] < least
            self._some_nowhere = True

    def _product(self, target: Interval, x: Interval, y: Interval) -> None:
        target[:] = x[0] * y
        if self._order:
            target[1:] = target[1:] + y[0] * x[1:]
        if self._order > 1:
            width = self._inputs.width
            rows, columns = (1 + index for index in pairs(width))
            target[1 + width :] = target[1 + width :] + (x[rows] * y[columns] + x[columns] * y[rows])

    def _switch(self, target: Interval, layer: Layer, x: Interval) -> None:
        found = levels_of(layer, x[0])
        if self._inputs.levels is not None and self._inputs.places is not None:
            held = self._inputs.levels[self._inputs.places[layer.nodes]]
            found = Interval(*(np.minimum(np.maximum(end, held.lo), held.hi) for end in (found.lo, found.hi)))
        target[0] = found
        target[1:, found.lo < found.hi] = ANYTHING

    def _choice(self, target: Interval, layer: Layer, condition: Interval, x: Interval, y: Interval) -> None:
        first, second = condition.lo[0] > 0.5, condition.hi[0] < 0.5
        either = x.hull(y)
        if layer.kind is Kind.MAXIMUM:
            # It is continuous, so its slopes still bound its changes.
            either.lo[0] = np.maximum(np.maximum(x.lo[0], y.lo[0]), layer.parameter[:, None])
            either[1 + self._inputs.width :] = ANYTHING
        else:
            either[1:] = ANYTHING
            left, right = (self.nowhere[argument.node] for argument in layer.args[1:])
            self.nowhere[layer.nodes] = (left | second) & (right | first)
        target[:] = x.where(first, y.where(second, either))
