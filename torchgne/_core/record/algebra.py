"""Arithmetic on arrays of forms. It adds a node to the graph only for what a scale and an offset cannot express."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays import Array
from .elementary import LOG, POWER, X_LOG_X, Function
from .graph import Form, Graph, Kind, Layer

# The most recent layers of its kind and size with which a new one is compared.
_REMEMBERED = 8


class TooLarge(Exception):
    """Not a `RuntimeError`, which the user's code might catch."""


class Algebra:
    """`room` is the number of entries that may still be read or made.

    If `symbolic`, the data is among the variables, and no value of the recorded call may enter the graph.
    """

    def __init__(self, graph: Graph, room: float, *, symbolic: bool = False) -> None:
        self.graph = graph
        self.symbolic = symbolic
        self.room = room
        self._alike: dict[tuple[Any, ...], list[Layer]] = {}

    def spend(self, entries: int) -> None:
        self.room -= entries
        if self.room < 0:
            raise TooLarge

    def _nodes(self, kind: Kind, args: tuple[Form, ...], parameter: Array, **details: Any) -> Array:
        """Code often computes one thing twice. With the same nodes for both, later steps see that they are equal."""
        alike = self._alike.setdefault((kind, len(parameter), *details.values()), [])
        for layer in alike[-_REMEMBERED:]:
            if all(map(Form.equals, args, layer.args)) and np.array_equal(parameter, layer.parameter):
                return np.arange(layer.first, layer.nodes.stop)
        nodes = self.graph.append(kind, args, parameter, **details)
        alike.append(self.graph.layers[-1])
        return nodes

    def _with(self, plain: Form, mask: Array, make: Callable[..., Form], *args: Form) -> Form:
        """`plain`, with `make` of the masked entries of `args` in their place."""
        if not mask.any():
            return plain
        shape = np.broadcast(mask, *(part for form in (plain, *args) for part in form.parts())).shape
        if mask.all():
            made = make(*(argument.expand(shape).map(np.ravel) for argument in args))
            return made.expand((math.prod(shape),)).map(lambda part: part.reshape(shape))
        mask = np.broadcast_to(mask, shape)
        result = plain.expand(shape).map(np.array)
        result[mask] = make(*(argument.expand(shape)[mask] for argument in args))
        return result

    def _defining(self, nodes: Array, *functions: Function) -> Layer | None:
        """The layer of one of the `functions` that holds all these nodes, if there is one."""
        least, most = nodes.min(), nodes.max()
        for layer in reversed(self.graph.layers):
            if layer.first <= least:
                return layer if most < layer.nodes.stop and layer.function in functions else None
        return None

    def unknown(self, name: str, read: Form) -> Form:
        """What an operation that has no rule makes of `read`, entry by entry. The constants stay as they are."""

        def make(read: Form) -> Form:
            return Form.of(self.graph.append(Kind.UNKNOWN, (read,), np.zeros(len(read.node)), name=name))

        return self._with(read, read.node != 0, make, read)

    def add(self, x: Form, y: Form) -> Form:
        if y.is_constant:
            return x.shifted(y.offset)
        if x.is_constant:
            return y.shifted(x.offset)

        def total(x: Form, y: Form) -> Form:
            nodes, scales = np.stack([x.node, y.node], 1).ravel(), np.stack([x.scale, y.scale], 1).ravel()
            terms = Form(nodes, scales, np.broadcast_to(0.0, nodes.shape))
            return Form.of(self._nodes(Kind.SUM, (terms,), np.full(len(x.node), 2))).shifted(x.offset + y.offset)

        scale = x.scale + y.scale
        plain = Form(np.where(scale == 0, 0, np.maximum(x.node, y.node)), scale, x.offset + y.offset)
        return self._with(plain, (x.node != y.node) & (x.node != 0) & (y.node != 0), total, x, y)

    def subtract(self, x: Form, y: Form) -> Form:
        return self.add(x, -y)

    def accumulate(self, places: Array, nodes: Array, scales: Array, offset: Array) -> Form:
        """`offset`, plus each term `scale * node` at its place in the flattened result."""
        kept = (scales != 0) & (nodes != 0)
        if not kept.all():
            places, nodes, scales = places[kept], nodes[kept], scales[kept]
        if (places[1:] < places[:-1]).any():
            order = np.argsort(places, kind="stable")
            places, nodes, scales = places[order], nodes[order], scales[order]
        counts = np.bincount(places, minlength=offset.size)
        node, scale = np.zeros(offset.size, np.int64), np.zeros(offset.size)
        alone = counts[places] == 1
        node[places[alone]] = nodes[alone]
        scale[places[alone]] = scales[alone]
        several = counts > 1
        if several.any():
            nodes, scales = nodes[~alone], scales[~alone]
            terms = Form(nodes, scales, np.broadcast_to(0.0, nodes.shape))
            node[several] = self._nodes(Kind.SUM, (terms,), counts[several])
            scale[several] = 1
        return Form(node.reshape(offset.shape), scale.reshape(offset.shape), offset)

    def total(self, x: Form) -> Form:
        """The sum over the last axis."""
        x = x.expand(x.shape)
        nodes = x.node.ravel()
        (live,) = nodes.nonzero()
        places = live // max(1, x.node.shape[-1])
        return self.accumulate(places, nodes[live], x.scale.ravel()[live], np.asarray(x.offset.sum(-1)))

    def multiply(self, x: Form, y: Form) -> Form:
        if y.is_constant:
            return x.scaled(y.offset)
        if x.is_constant:
            return y.scaled(x.offset)
        both = (x.node != 0) & (y.node != 0)
        plain = Form.constant(0) if both.all() else x.scaled(y.offset).where(y.node == 0, y.scaled(x.offset))
        return self._with(plain, both, self._product, x, y)

    def _product(self, x: Form, y: Form) -> Form:
        if _proportional(x, y):
            return self.power(x, 2).scaled(y.scale / x.scale)
        for factor, other in ((x, y), (y, x)):
            # As a product, x log x would have no bound near 0.
            if (layer := self._defining(other.node, LOG)) is not None:
                inner = layer.args[0][other.node - layer.first]
                if _proportional(inner, factor):
                    entropy = self.apply(X_LOG_X, inner).scaled(other.scale * factor.scale / inner.scale)
                    return self.add(entropy, factor.scaled(other.offset))
        return Form.of(self._nodes(Kind.PRODUCT, (x, y), np.zeros(len(x.node))))

    def divide(self, x: Form, y: Form) -> Form:
        return self.multiply(x, self.power(y, -1))

    def apply(self, function: Function, x: Form, parameter: Array | float = 0.0) -> Form:
        def make(x: Form, parameter: Form) -> Form:
            return Form.of(self._nodes(Kind.UNARY, (x,), parameter.offset, function=function))

        live = x.node != 0
        given = Form.constant(parameter)
        plain = Form.constant(0 if live.all() else function.value(x.offset, given.offset))
        return self._with(plain, live, make, x, given)

    def power(self, x: Form, exponent: Array | float) -> Form:
        exponent = np.asarray(exponent, float)
        live = (x.node != 0) & (exponent != 0) & (exponent != 1)
        plain = Form.constant(0) if live.all() else x.where(exponent == 1, Form.constant(x.offset**exponent))
        return self._with(plain, live, self._power, x, Form.constant(exponent))

    def _power(self, x: Form, exponent: Form) -> Form:
        outer = exponent.offset
        layer = self._defining(x.node, POWER)
        if layer is not None and (x.scale > 0).all() and not x.offset.any():
            index = x.node - layer.first
            inner = layer.parameter[index]
            # (c / t)^p is a power of t, and has that power's domain. So has a power of a root, if it is a root too.
            if ((inner == -1) | ((inner % 1 != 0) & (inner * outer % 1 != 0))).all():
                return self.apply(POWER, layer.args[0][index], inner * outer).scaled(x.scale**outer)
        return self.apply(POWER, x, outer)

    def raised(self, x: Form, exponent: Form) -> Form:
        def make(x: Form, exponent: Form) -> Form:
            return Form.of(self._nodes(Kind.RAISED, (x, exponent), np.zeros(len(x.node))))

        return self._with(Form.constant(0), np.array(True), make, x, exponent)

    def switch(self, kind: Kind, x: Form, level: Array, *, at_kink: bool = False) -> Form:
        """`level` is the value that it took in the real call, which on a threshold may differ from the graph's."""

        def make(x: Form, level: Form) -> Form:
            return Form.of(self._nodes(kind, (x,), level.offset, at_kink=at_kink))

        taken = Form.constant(level)
        # A comparison with an infinite number, as in `isfinite`, has no threshold.
        return self._with(taken, (x.node != 0) & ~np.isinf(x.offset), make, x, taken)

    def choose(self, condition: Form, x: Form, y: Form) -> Form:
        plain = x.where(condition.offset != 0, y)
        if condition.is_constant:
            return plain

        def make(condition: Form, x: Form, y: Form) -> Form:
            return Form.of(self._nodes(Kind.CHOICE, (condition, x, y), np.zeros(len(x.node))))

        def bonus(condition: Form, x: Form, y: Form) -> Form:
            return self.add(y, condition.scaled(x.offset - y.offset))

        # Branches that differ by a constant leave their common part a term of its own.
        parallel = (x.node == y.node) & (x.scale == y.scale) & np.isfinite(x.offset - y.offset)
        plain = self._with(plain, (condition.node != 0) & parallel, bonus, condition, x, y)
        return self._with(plain, (condition.node != 0) & ~parallel, make, condition, x, y)

    def maximum(self, x: Form, y: Form, least: float = -math.inf, *, favours_x: bool = False) -> Form:
        """`least` is a bound that the result is known to keep. If autograd `favours_x`, a tie has the slope of x."""

        def make(x: Form, y: Form) -> Form:
            larger = self.switch(Kind.STEP, self.subtract(x, y), np.array(favours_x), at_kink=True)
            args = larger.expand(x.node.shape), x, y
            return Form.of(self._nodes(Kind.MAXIMUM, args, np.full(len(x.node), least)))

        parallel = (x.node == y.node) & (x.scale == y.scale)
        settled = parallel | np.isinf(x.offset) | np.isinf(y.offset)
        return self._with(x.where(x.offset >= y.offset, y), ~settled, make, x, y)

    def minimum(self, x: Form, y: Form) -> Form:
        return -self.maximum(-x, -y)

    def absolute(self, x: Form) -> Form:
        return self.maximum(x, -x, 0.0)

    def fold(self, operation: Callable[[Form, Form], Form], x: Form) -> Form:
        """An associative `operation` over the last axis, by halves."""
        x = x.expand(x.shape)
        while (count := x.node.shape[-1]) > 1:
            half = count // 2
            paired = operation(x[..., :half], x[..., half : 2 * half]).expand((*x.node.shape[:-1], half))
            x = concatenate([paired, x[..., 2 * half :]])
        return x[..., 0]


def concatenate(forms: list[Form], axis: int = -1) -> Form:
    return Form(*(np.concatenate(parts, axis) for parts in zip(*(form.parts() for form in forms))))


def _proportional(x: Form, y: Form) -> bool:
    return np.array_equal(x.node, y.node) and np.array_equal(x.offset * y.scale, y.offset * x.scale)
