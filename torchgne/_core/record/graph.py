"""A function as a graph of scalar nodes, stored in layers so that each pass is vectorised.

Node 0 is the constant 0, and the variables follow. Each layer applies one operation to many earlier nodes.
"""

import enum
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..arrays import Array
from .elementary import POWER, Function

_NONE = np.zeros((), np.int64)
_ZERO = np.zeros(())


@dataclass(slots=True)
class Form:
    """Entries `scale * node + offset`. The arrays broadcast against each other, and a constant has node and scale 0."""

    node: Array
    scale: Array
    offset: Array

    @staticmethod
    def constant(value: Any) -> "Form":
        return Form(_NONE, _ZERO, np.asarray(value, float))

    @staticmethod
    def of(nodes: Array) -> "Form":
        return Form(nodes, np.ones(nodes.shape), np.zeros(nodes.shape))

    @property
    def is_constant(self) -> bool:
        return self.node is _NONE or not np.count_nonzero(self.node)

    @property
    def shape(self) -> tuple[int, ...]:
        return np.broadcast(self.node, self.scale, self.offset).shape

    def parts(self) -> tuple[Array, Array, Array]:
        return self.node, self.scale, self.offset

    def map(self, function: Callable[[Array], Array]) -> "Form":
        return Form(function(self.node), function(self.scale), function(self.offset))

    def expand(self, shape: tuple[int, ...]) -> "Form":
        if self.node.shape == self.scale.shape == self.offset.shape == shape:
            return self
        return self.map(lambda part: part if part.shape == shape else np.broadcast_to(part, shape))

    def __getitem__(self, index: Any) -> "Form":
        return Form(self.node[index], self.scale[index], self.offset[index])

    def __setitem__(self, index: Any, other: "Form") -> None:
        self.node[index] = other.node
        self.scale[index] = other.scale
        self.offset[index] = other.offset

    def __neg__(self) -> "Form":
        return Form(self.node, -self.scale, -self.offset)

    def shifted(self, amount: Array | float) -> "Form":
        return Form(self.node, self.scale, self.offset + amount)

    def scaled(self, factor: Array | float) -> "Form":
        scale = self.scale * factor
        if np.isfinite(factor).all() and np.all(factor):
            return Form(self.node, scale, self.offset * factor)
        live = (self.node != 0) & (factor != 0)
        return Form(np.where(live, self.node, 0), np.where(live, scale, 0), self.offset * factor)

    def where(self, mask: Array, other: "Form") -> "Form":
        return Form(*(np.where(mask, mine, theirs) for mine, theirs in zip(self.parts(), other.parts())))

    def equals(self, other: "Form") -> bool:
        return all(np.array_equal(mine, theirs) for mine, theirs in zip(self.parts(), other.parts()))


class Kind(enum.Enum):
    # Of consecutive entries of its one argument, whose offsets are 0.
    SUM = enum.auto()
    PRODUCT = enum.auto()
    # Its first argument to the power of its second. Only a template's graph has these.
    RAISED = enum.auto()
    # An elementary function.
    UNARY = enum.auto()
    # A whole number, the level: `floor(x)`; or for a comparison 1 where `x >= 0`, and else 0.
    FLOOR = enum.auto()
    STEP = enum.auto()
    # The second argument where the first is 1, and the third where it is 0.
    CHOICE = enum.auto()
    # A choice whose first argument tells which of the others is the larger.
    MAXIMUM = enum.auto()
    # What an operation gave that could not be read.
    UNKNOWN = enum.auto()


SWITCHES = (Kind.FLOOR, Kind.STEP)


@dataclass
class Layer:
    """The nodes `first, ..., first + count - 1`.

    Attributes:
        parameter: one for each node: a sum's number of terms, a power's exponent, the least value of a maximum, or
            the level that a switch took in the recorded call. At a kink, it is 1 if a tie has the first slope.
        name: that of the operation that could not be read.
        at_kink: the switch serves a maximum, and so causes no jump.
    """

    kind: Kind
    first: int
    count: int
    args: tuple[Form, ...]
    parameter: Array
    function: Function | None = None
    name: str = ""
    at_kink: bool = False

    @property
    def nodes(self) -> slice:
        return slice(self.first, self.first + self.count)

    @property
    def is_polynomial(self) -> bool:
        if self.function is POWER:
            return bool((self.parameter > 0).all() and (self.parameter % 1 == 0).all())
        return self.kind in (Kind.SUM, Kind.PRODUCT)

    @property
    def starts(self) -> Array:
        """Where each sum's terms begin."""
        return np.cumsum(self.parameter) - self.parameter

    def per_entry(self, values: Array) -> Array:
        """Repeats one value for each node over the entries of its arguments."""
        return np.repeat(values, self.parameter) if self.kind is Kind.SUM else values

    def combine(self, operation: np.ufunc, values: Array) -> Array:
        """For each node, `operation` over the `values` of the nodes that it reads."""
        found = values[self.args[0].node]
        for argument in self.args[1:]:
            found = operation(found, values[argument.node])
        return operation.reduceat(found, self.starts) if self.kind is Kind.SUM else found


@dataclass
class Graph:
    """`variables` holds the place of nodes 1, 2, ... in the function's flattened input."""

    variables: Array
    layers: list[Layer] = field(default_factory=list)

    @property
    def size(self) -> int:
        return self.layers[-1].nodes.stop if self.layers else self.inputs.stop

    @property
    def inputs(self) -> slice:
        return slice(1, 1 + len(self.variables))

    def append(self, kind: Kind, args: tuple[Form, ...], parameter: Array, **details: Any) -> Array:
        """Adds a layer, and returns its nodes."""
        first = self.size
        self.layers.append(Layer(kind, first, len(parameter), args, parameter, **details))
        return np.arange(first, first + len(parameter))

    def of_kind(self, *kinds: Kind) -> Iterator[Layer]:
        return (layer for layer in self.layers if layer.kind in kinds)

    def below(self, nodes: Array) -> Array:
        """A mask of `nodes`, and of all that they depend on."""
        used = np.zeros(self.size, bool)
        used[nodes] = True
        for layer in reversed(self.layers):
            wanted = layer.per_entry(used[layer.nodes])
            for argument in layer.args:
                used[argument.node[wanted]] = True
        return used

    def spread(self, operation: np.ufunc, values: Array) -> Array:
        """Passes `values`, one for each node, on to all that depend on them, in place."""
        for layer in self.layers:
            if layer.args:
                values[layer.nodes] = operation(values[layer.nodes], layer.combine(operation, values))
        return values

    def common_label(self, labels: Array) -> Array:
        """For each node, the label that all its variables share; or -1."""
        least = np.full(self.size, np.iinfo(np.int64).max)
        most = np.full(self.size, -1)
        least[self.inputs] = most[self.inputs] = labels
        return np.where(self.spread(np.minimum, least) == self.spread(np.maximum, most), most, -1)

    def pruned(self, nodes: Array) -> tuple["Graph", Array]:
        """The graph of what `nodes` depend on, and each old node's number in it."""
        used = self.below(nodes)
        used[0] = True
        number = np.cumsum(used) - 1
        graph = Graph(self.variables[used[self.inputs]])
        for layer in self.layers:
            kept = used[layer.nodes]
            if kept.any():
                entries = slice(None) if kept.all() else layer.per_entry(kept)
                args = [argument[entries] for argument in layer.args]
                renumbered = tuple(Form(number[arg.node], arg.scale, arg.offset) for arg in args)
                parameter = layer.parameter[kept]
                graph.layers.append(
                    replace(layer, first=graph.size, count=len(parameter), args=renumbered, parameter=parameter)
                )
        return graph, number

    def links(self, among: Array) -> tuple[Array, Array]:
        """The pairs of a masked node and a node that it reads, other than the constant."""
        readers, read = [np.zeros(0, np.int64)], [np.zeros(0, np.int64)]
        for layer in self.layers:
            own = layer.per_entry(np.arange(layer.first, layer.nodes.stop))
            for argument in layer.args:
                kept = among[own] & (argument.node != 0)
                readers.append(own[kept])
                read.append(argument.node[kept])
        return np.concatenate(readers), np.concatenate(read)

    def degrees(self) -> Array:
        """Each node's degree as a polynomial; infinite if it is none."""
        degree = np.full(self.size, np.inf)
        degree[0] = 0
        degree[self.inputs] = 1
        for layer in self.layers:
            degree[layer.nodes] = layer_degrees(layer, degree)
        return degree


def layer_degrees(layer: Layer, degree: Array) -> Array | float:
    if layer.kind is Kind.SUM:
        return layer.combine(np.maximum, degree)
    if layer.kind is Kind.PRODUCT:
        return layer.combine(np.add, degree)
    if layer.function is POWER:
        whole = (layer.parameter > 0) & (layer.parameter == np.round(layer.parameter))
        return np.where(whole, layer.parameter * degree[layer.args[0].node], np.inf)
    return np.inf
