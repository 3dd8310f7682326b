"""Rules of composition, as in CVXPY (Grant, Boyd and Ye 2006), with signs and ranges from intervals.

They hold on a box, for any number of variables. A function that is undefined in a part of the box is concave if it
is so on a convex set that holds its domain.
"""

from dataclasses import dataclass, fields, replace

import numpy as np

from .._core.arrays import Array
from .._core.record.elementary import EXP, LOG, POWER, domain, power_domain
from .._core.record.graph import SWITCHES, Form, Graph, Kind, Layer
from .._core.record.intervals import ANYTHING, Interval

# A product is multiplied out over sums of this many terms, which are nested this deep.
_LONGEST_SUM, _DEEPEST_SUM = 8, 6


@dataclass
class Shapes:
    """What is known of each node or form.

    Attributes:
        flat: it is constant.
        p: it is g^p for a convex g >= 0, with p >= 1; infinite if its logarithm is convex, and 0 if neither is known.
            This shows norms and logsumexp to be convex, also where they are written out.
        q: it is g^q for a concave g >= 0, or NaN. This shows Cobb-Douglas and CES functions to be concave.
    """

    range: Interval
    convex: Array
    concave: Array
    flat: Array
    p: Array
    q: Array

    @staticmethod
    def unknown(count: int) -> "Shapes":
        anything = Interval(np.full(count, -np.inf), np.full(count, np.inf))
        convex, concave, flat = np.zeros((3, count), bool)
        return Shapes(anything, convex, concave, flat, np.zeros(count), np.full(count, np.nan))

    def __setitem__(self, index: slice, other: "Shapes") -> None:
        for field in fields(self):
            getattr(self, field.name)[index] = getattr(other, field.name)

    @property
    def affine(self) -> Array:
        return self.convex & self.concave

    def of(self, form: Form) -> "Shapes":
        node = form.node
        rising, falling = form.scale >= 0, form.scale <= 0
        convex, concave, q = self.convex[node], self.concave[node], self.q[node]
        kept = rising & (form.offset >= 0)
        return Shapes(
            self.range[node].scaled(form.scale).shifted(form.offset),
            (rising & convex) | (falling & concave),
            (rising & concave) | (falling & convex),
            self.flat[node],
            np.where(kept, self.p[node], 0),
            np.where(kept & ((q <= 1) | (form.offset == 0)), q, np.nan),
        ).completed()

    def completed(self) -> "Shapes":
        """With what each fact implies of the others."""
        positive = self.range.lo >= 0
        p = np.where(self.q < 0, np.inf, self.p)
        convex = self.convex | self.flat | (p >= 1)
        concave = self.concave | self.flat | ((self.q > 0) & (self.q <= 1))
        q = np.where(concave & positive, np.fmin(self.q, 1), self.q)
        return Shapes(self.range, convex, concave, self.flat, np.maximum(p, convex & positive), q)

    def where(self, mask: Array, other: "Shapes") -> "Shapes":
        rest = (np.where(mask, getattr(self, f.name), getattr(other, f.name)) for f in fields(self)[1:])
        return Shapes(self.range.where(mask, other.range), *rest)


@dataclass
class _Lines:
    """Each node is `slope * base + rest`, where the rest is flat. Unless it is such a sum, it is its own base.

    They are `used` only where some variables are fixed. Otherwise all that is flat has become an offset.
    """

    base: Array
    slope: Array
    rest: Interval
    used: bool

    @staticmethod
    def plain(count: int, used: bool) -> "_Lines":
        return _Lines(np.arange(count), np.ones(count), Interval(np.zeros(count), np.zeros(count)), used)

    def of(self, form: Form) -> tuple[Form, Interval]:
        node = form.node
        return Form(self.base[node], form.scale * self.slope[node], form.offset), self.rest[node].scaled(form.scale)

    def add(self, layer: Layer, shapes: Shapes) -> None:
        """Notes the sums of which one term alone is not flat."""
        terms = layer.args[0]
        flat = shapes.flat[terms.node]
        single = np.add.reduceat(~flat, layer.starts, dtype=np.int64) == 1
        if single.any():
            line, rest = self.of(terms)
            rests = shapes.range[terms.node].scaled(terms.scale).where(flat, rest)
            nodes, moving = layer.first + np.flatnonzero(single), ~flat & layer.per_entry(single)
            self.base[nodes] = line.node[moving]
            self.slope[nodes] = line.scale[moving]
            self.rest[nodes] = rests.segment_sums(layer.starts, layer.parameter, 0)[single]


def shapes_on(graph: Graph, box: Interval, fixed: Array | None = None) -> Shapes:
    """`box` has one entry for each of the graph's variables. Those that are `fixed` are constants of unknown value."""
    shapes = Shapes.unknown(graph.size)
    lines = _Lines.plain(graph.size, fixed is not None)
    first = slice(graph.inputs.stop)
    shapes.range[0] = Interval(np.zeros(()), np.zeros(()))
    shapes.range[graph.inputs] = box
    shapes.convex[first] = shapes.concave[first] = True
    shapes.flat[first] = shapes.range.lo[first] == shapes.range.hi[first]
    if fixed is not None:
        shapes.flat[graph.inputs] |= fixed
    for layer in graph.layers:
        if layer.kind is Kind.SUM and fixed is not None:
            lines.add(layer, shapes)
        elif layer.kind is Kind.SUM and layer.args[0].node.max() < first.stop:
            shapes[layer.nodes] = _linear(layer, shapes).completed()
            continue
        args = [shapes.of(argument) for argument in layer.args]
        if layer.kind is Kind.SUM:
            shapes[layer.nodes] = _sum(layer, *args).completed()
        elif layer.kind is Kind.UNARY:
            shapes[layer.nodes] = _unary(layer, *args).completed()
        elif layer.kind is Kind.PRODUCT:
            shapes[layer.nodes] = _product(graph, shapes, lines, layer, *args).completed()
        elif layer.kind in SWITCHES:
            shapes[layer.nodes] = _switch(layer, *args).completed()
        elif layer.kind is Kind.RAISED:
            shapes[layer.nodes] = replace(Shapes.unknown(layer.count), flat=args[0].flat & args[1].flat).completed()
        elif layer.kind is not Kind.UNKNOWN:
            shapes[layer.nodes] = _choice(layer, *args).completed()
    return shapes


def _linear(layer: Layer, shapes: Shapes) -> Shapes:
    """A sum of variables. Products with matrices make these the largest layers, and they need only their ranges."""
    terms = layer.args[0]
    found = Shapes.unknown(layer.count)
    found.range = shapes.range[terms.node].scaled(terms.scale).segment_sums(layer.starts, layer.parameter, 0)
    found.convex = found.concave = np.logical_and.reduceat(np.isfinite(terms.scale), layer.starts)
    return found


def _sum(layer: Layer, terms: Shapes) -> Shapes:
    starts = layer.starts
    # Minkowski's inequality, and its reverse for exponents below 1.
    least, most = np.minimum.reduceat(terms.q, starts), np.maximum.reduceat(terms.q, starts)
    return Shapes(
        terms.range.segment_sums(starts, layer.parameter, 0),
        np.logical_and.reduceat(terms.convex, starts),
        np.logical_and.reduceat(terms.concave, starts),
        np.logical_and.reduceat(terms.flat, starts),
        np.minimum.reduceat(terms.p, starts),
        np.where(most < 0, least, np.where((least > 0) & (most <= 1), most, np.nan)),
    )


def _composed(inner: Shapes, slope: Interval, curvature: Interval) -> tuple[Array, Array]:
    """Whether f(inner) is convex and concave, for an f with these derivatives."""
    rising, falling = slope.lo >= 0, slope.hi <= 0
    convex = inner.affine | (rising & inner.convex) | (falling & inner.concave)
    concave = inner.affine | (rising & inner.concave) | (falling & inner.convex)
    return convex & (curvature.lo >= 0), concave & (curvature.hi <= 0)


def _unary(layer: Layer, x: Shapes) -> Shapes:
    assert layer.function is not None
    value, slope, curvature = layer.function.enclose(x.range, layer.parameter, 2)
    found = Shapes.unknown(layer.count)
    found.range = value
    found.flat = x.flat
    found.convex, found.concave = _composed(x, slope, curvature)
    if layer.function is EXP:
        found.p = np.where(x.convex, np.inf, 0)
    elif layer.function is LOG:
        found.convex |= x.p == np.inf
        found.concave |= x.q > 0
    elif layer.function is POWER:
        exponent = layer.parameter
        fractional = power_domain(exponent) == 0
        p = np.maximum(x.p, x.affine & (exponent % 2 == 0)) * exponent
        found.p = np.where(p >= 1, p, 0)
        found.q = np.where(x.concave & fractional, np.fmin(x.q, 1), x.q) * exponent
    return found


def _product(graph: Graph, shapes: Shapes, lines: _Lines, layer: Layer, x: Shapes, y: Shapes) -> Shapes:
    found = Shapes.unknown(layer.count)
    found.range = x.range * y.range
    found.flat = x.flat & y.flat
    found.p = np.where((x.p == np.inf) & (y.p == np.inf), np.inf, 0)
    # A weighted geometric mean of concave functions is concave.
    found.q = np.where(x.q * y.q > 0, x.q + y.q, np.nan)
    left, right = layer.args

    def admit(applies: Array, convex: Array, concave: Array) -> None:
        found.convex |= applies & convex
        found.concave |= applies & concave

    nothing = Interval(np.zeros(()), np.zeros(()))
    for factor, other in ((x, y), (y, x)):
        if factor.flat.any():
            admit(factor.flat, *_composed(other, factor.range, nothing))
    first, second = lines.of(left)[0], lines.of(right)[0]
    parabola = first.node == second.node
    if parabola.any():
        slope = x.range.scaled(second.scale) + y.range.scaled(first.scale)
        curvature = np.sign(first.scale) * np.sign(second.scale)
        admit(parabola, *_composed(shapes.of(Form.of(first.node)), slope, Interval(curvature, curvature)))
    for line, curve in ((left, right), (right, left)) if not parabola.all() else ():
        applies = shapes.convex[line.node] & shapes.concave[line.node]
        applies &= ~(shapes.convex[curve.node] & shapes.concave[curve.node]) | lines.used
        if applies.any():
            sign = _curvature_with_line(graph, shapes, lines, line, curve, _DEEPEST_SUM)
            admit(applies, sign.lo >= 0, sign.hi <= 0)
    return found


def _curvature_with_line(graph: Graph, shapes: Shapes, lines: _Lines, line: Form, curve: Form, depth: int) -> Interval:
    """The signs that the second derivative of `line * curve` can have, as a function of the line's base.

    They are known if the curve is a sum of powers and logarithms of that base, as a price less an average cost is.
    """
    first, second = lines.of(line)[0], lines.of(curve)[0]
    flat = shapes.flat[curve.node]
    parabola = np.sign(first.scale) * np.sign(second.scale) * ~flat
    found = Interval(parabola, parabola).where(flat | (first.node == second.node), ANYTHING)
    open = ~flat & (first.node != second.node)
    least, most = curve.node.min(), curve.node.max()
    nested = (Kind.SUM, Kind.PRODUCT) if lines.used else (Kind.SUM,)
    for layer in graph.layers:
        if layer.first > most:
            break
        if layer.nodes.stop <= least or not (layer.function in (POWER, LOG) or (layer.kind in nested and depth)):
            continue
        (own,) = (open & (layer.first <= curve.node) & (curve.node < layer.nodes.stop)).nonzero()
        index = curve.node[own] - layer.first
        if not len(own):
            continue
        if layer.kind is Kind.UNARY:
            found[own] = _curvature_with_power(shapes, lines, line[own], layer, index).scaled(curve.scale[own])
        elif layer.kind is Kind.PRODUCT:
            left, right = (argument[index] for argument in layer.args)
            on_left = shapes.flat[left.node]
            factor = shapes.of(left.where(on_left, right))
            signs = _curvature_with_line(graph, shapes, lines, line[own], right.where(on_left, left), depth - 1)
            found[own] = (signs * factor.range).scaled(curve.scale[own]).where(factor.flat, ANYTHING)
        elif layer.parameter[index].max() <= _LONGEST_SUM:
            counts = layer.parameter[index]
            starts = np.cumsum(counts) - counts
            entries = np.repeat(layer.starts[index] - starts, counts) + np.arange(counts.sum())
            terms = layer.args[0][entries].scaled(np.repeat(curve.scale[own], counts))
            signs = _curvature_with_line(graph, shapes, lines, line[np.repeat(own, counts)], terms, depth - 1)
            found[own] = Interval(np.minimum.reduceat(signs.lo, starts), np.maximum.reduceat(signs.hi, starts))
    return found


def _curvature_with_power(shapes: Shapes, lines: _Lines, line: Form, layer: Layer, index: Array) -> Interval:
    """The sign of f'' for f(t) = (a t + b) t^e is that of a e (e + 1) t + b e (e - 1). With log t, that of a t - b.

    Intervals alone would lose that both t are the same.
    """
    argument, e = layer.args[0][index], layer.parameter[index]
    line, line_rest = lines.of(line)
    t, rest = lines.of(argument)
    a = line.scale / t.scale
    b = line.offset - a * t.offset
    values = shapes.range[argument.node].scaled(argument.scale).shifted(argument.offset)
    defined = (values.lo >= 0) | (domain(layer.function or POWER, e) == 0)
    values.lo = np.maximum(values.lo, 0)
    of_t, of_b = (a, -np.ones_like(a)) if layer.function is LOG else (a * e * (e + 1), e * (e - 1))
    signs = values.scaled(of_t).shifted(b * of_b)
    if lines.used:
        signs = signs + (line_rest + rest.scaled(-a)).scaled(of_b)
    return signs.where((t.node == line.node) & defined, ANYTHING)


def levels_of(layer: Layer, x: Interval) -> Interval:
    """Those that a switch takes on this range of its argument."""
    if layer.kind is Kind.FLOOR:
        return Interval(np.floor(x.lo), np.floor(x.hi))
    return Interval(1.0 * (x.lo >= 0), 1.0 * (x.hi >= 0))


def _switch(layer: Layer, x: Shapes) -> Shapes:
    found = Shapes.unknown(layer.count)
    found.range = levels_of(layer, x.range)
    if layer.at_kink:
        # The bounds use autograd's slopes. That of |x| at 0 is 0, and so it must not pass for x on [0, 1].
        found.range.lo = 1.0 * np.where(layer.parameter == 1, x.range.lo >= 0, x.range.lo > 0)
    found.flat = (found.range.lo == found.range.hi) | x.flat
    return found


def _choice(layer: Layer, condition: Shapes, x: Shapes, y: Shapes) -> Shapes:
    either = Shapes.unknown(layer.count)
    if layer.kind is Kind.MAXIMUM:
        least = np.maximum(np.maximum(x.range.lo, y.range.lo), layer.parameter)
        either.range = Interval(least, np.maximum(x.range.hi, y.range.hi))
        either.convex = x.convex & y.convex
        either.p = np.minimum(x.p, y.p)
    else:
        either.range = x.range.hull(y.range)
    either.flat = condition.flat & x.flat & y.flat
    return x.where(condition.range.lo > 0.5, y.where(condition.range.hi < 0.5, either))
