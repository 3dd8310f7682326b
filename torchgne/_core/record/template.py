"""The one function that a trace applies to every *lane*: every instance of a batch, or stage of a dynamic game.

The trace is recorded with its data as further variables. The graph of the first lane is then laid over those of all
others, node by node. That proves that the lanes are independent and alike, and shows which data each of them reads.
"""

import hashlib
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..caching import cached_property
from .algebra import Algebra
from .elementary import POWER, power_domain
from .graph import SWITCHES, Form, Graph, Kind, Layer, layer_degrees
from .recording import Lost, Recorder
from .trace import Trace

UNALIKE = "a term that mixes instances or stages, or an index that differs between them"


@dataclass(eq=False)
class Template:
    """The variables of `graph` are a lane's `width` inputs, and then so many `parameters`."""

    graph: Graph
    outputs: Form
    width: int
    parameters: int

    @cached_property
    def fingerprint(self) -> bytes:
        """It is the same for the same function, whatever the number of lanes."""
        digest = hashlib.sha256(repr((self.width, self.parameters)).encode())
        arrays = [self.graph.variables, *self.outputs.parts()]
        for layer in self.graph.layers:
            digest.update(repr((layer.kind, layer.count, id(layer.function))).encode())
            arrays += [part for argument in layer.args for part in argument.parts()]
            arrays += [] if layer.kind in SWITCHES else [layer.parameter]
        for array in arrays:
            digest.update(np.ascontiguousarray(array).tobytes())
        return digest.digest()

    @cached_property
    def degrees(self) -> Array:
        """Each node's degree as a polynomial in the inputs, for any data; infinite if it is none."""
        return self._degrees(np.zeros(self.parameters, bool))

    def degree_with(self, parameters: Array) -> float:
        """That of the outputs, in the inputs and the masked parameters together."""
        return float(self._degrees(parameters)[self.outputs.node].max(initial=0))

    def _degrees(self, parameters: Array) -> Array:
        degree = np.zeros(self.graph.size)
        degree[self.graph.inputs] = np.r_[np.ones(self.width), parameters][self.graph.variables]
        for layer in self.graph.layers:
            most = layer.combine(np.maximum, degree)
            with np.errstate(invalid="ignore"):
                found = layer_degrees(layer, degree)
            if layer.kind is Kind.CHOICE:
                found = np.where(degree[layer.args[0].node] == 0, most, found)
            degree[layer.nodes] = np.where(most == 0, 0, found)
        return degree

    @cached_property
    def degree(self) -> float:
        return float(self.degrees[self.outputs.node].max(initial=0))

    @cached_property
    def has_switches(self) -> bool:
        """Whether it compares or rounds anything that depends on the inputs, as a kink or a jump does."""
        return any(self.degrees[layer.nodes].any() for layer in self.graph.of_kind(*SWITCHES))

    @cached_property
    def is_smooth(self) -> bool:
        """Nor has it a kink where a root's argument touches 0, as a norm does."""
        for layer in self.graph.layers:
            if layer.kind is Kind.RAISED or layer.function is POWER:
                fractional = layer.kind is Kind.RAISED or power_domain(layer.parameter) == 0
                if (fractional & (self.degrees[layer.args[0].node] > 1)).any():
                    return False
        return not self.has_switches

    def applied(self, algebra: Algebra, variables: Form) -> Form:
        """The outputs `(m, k)` for the forms `(m, width + parameters)`. Constants among them are folded in."""
        shape = len(variables.node), self.graph.size
        nodes = Form(np.zeros(shape, np.int64), np.zeros(shape), np.zeros(shape))
        nodes[:, self.graph.inputs] = variables[:, self.graph.variables]

        def read(form: Form) -> Form:
            return nodes[:, form.node].scaled(form.scale).shifted(form.offset)

        for layer in self.graph.layers:
            nodes[:, layer.nodes] = _applied(algebra, layer, *map(read, layer.args))
        return read(self.outputs)


def template_of(trace: Trace, room: float) -> tuple[Template, Array]:
    """With the places `(lanes, parameters)` of its parameters in the trace's data. Raises `Lost`.

    The inputs and the result have the same leading axes, those of the lanes.
    """
    lanes = trace.result.shape[:-1].numel()
    sizes = [x.numel() for x in trace.inputs]
    count = sum(sizes)
    point = torch.cat(
        [*(torch.ones(x.numel(), dtype=torch.float64) for x in trace.inputs), torch.from_numpy(trace.values())]
    )

    def replayed(z: Tensor) -> Tensor:
        parts = z.split(sizes + [len(entries) for entries in trace.data])
        inputs = [part.view(x.shape).clone() for part, x in zip(parts, trace.inputs)]
        return trace.replay(inputs, parts[len(sizes) :])

    recorder = Recorder(point, room, symbolic=True)
    try:
        outputs = recorder.record(replayed).map(lambda part: part.reshape(lanes, -1))
    except RuntimeError as error:
        raise Lost(str(error).splitlines()[0].rstrip(".")) from error
    whole = recorder.graph
    graph, number = whole.pruned(outputs.node[0])
    for layer in graph.of_kind(Kind.UNKNOWN):
        raise Lost(layer.name)
    twins = _twins(whole, graph, outputs, number[outputs.node[0]])[:, graph.inputs] - 1

    firsts = np.cumsum([0, *sizes])
    own = np.hstack([first + np.arange(size).reshape(lanes, -1) for first, size in zip(firsts, sizes)])
    is_input = graph.variables < count
    slots = np.searchsorted(own[0], graph.variables[is_input]).clip(max=own.shape[1] - 1)
    if (twins[:, is_input] != own[:, slots]).any() or (twins[:, ~is_input] < count).any():
        raise Lost(UNALIKE)
    graph.variables = np.r_[slots, own.shape[1] + np.arange((~is_input).sum())]
    first = replace(outputs[0].map(np.array), node=number[outputs.node[0]])
    return Template(graph, first, own.shape[1], int((~is_input).sum())), twins[:, ~is_input] - count


def _applied(algebra: Algebra, layer: Layer, x: Form, *others: Form) -> Form:
    """The switches of a function whose inputs reach none. Their levels follow from their arguments."""
    if layer.kind is Kind.SUM:
        places = np.repeat(np.arange(len(x.node) * layer.count), np.tile(layer.parameter, len(x.node)))
        return algebra.accumulate(places, x.node.ravel(), x.scale.ravel(), np.add.reduceat(x.offset, layer.starts, 1))
    if layer.kind is Kind.PRODUCT:
        return algebra.multiply(x, *others)
    if layer.kind is Kind.RAISED:
        (exponent,) = others
        return algebra.power(x, exponent.offset) if exponent.is_constant else algebra.raised(x, exponent)
    if layer.kind is Kind.UNARY:
        assert layer.function is not None
        return algebra.power(x, layer.parameter) if layer.function is POWER else algebra.apply(layer.function, x)
    if layer.kind in SWITCHES:
        return algebra.switch(layer.kind, x, np.floor(x.offset) if layer.kind is Kind.FLOOR else x.offset >= 0)
    return algebra.choose(x, *others)


def _twins(whole: Graph, first: Graph, outputs: Form, first_outputs: Array) -> Array:
    """`(lanes, first.size)`: each lane's node of `whole` that stands for a node of the `first` lane's graph."""
    twins = np.zeros((len(outputs.node), first.size), np.int64)
    met = np.zeros(first.size, bool)
    met[0] = True

    def match(nodes: Array, found: Form) -> None:
        twins[:, nodes[~met[nodes]]] = found.node[:, ~met[nodes]]
        met[nodes] = True
        _require_alike(found.scale, found.offset)
        if (twins[:, nodes] != found.node).any():
            raise Lost(UNALIKE)

    match(first_outputs, outputs)
    starts = [layer.first for layer in whole.layers]
    for layer in reversed(first.layers):
        source = whole.layers[np.searchsorted(starts, twins[0, layer.first], "right") - 1]
        index = twins[:, layer.nodes] - source.first
        if (index < 0).any() or (index >= source.count).any():
            raise Lost(UNALIKE)
        if layer.kind not in SWITCHES:
            _require_alike(source.parameter[index])
        if layer.kind is Kind.SUM:
            within = np.arange(layer.parameter.sum()) - layer.per_entry(layer.starts)
            index = np.repeat(source.starts[index], layer.parameter, 1) + within
        for own, argument in zip(layer.args, source.args):
            match(own.node, argument[index])
    return twins


def _require_alike(*tables: Array) -> None:
    if not all(((table == table[0]) | np.isnan(table) & np.isnan(table[0])).all() for table in tables):
        raise Lost(UNALIKE)
