"""The facts of some recorded functions on a box."""

from dataclasses import dataclass, replace

import numpy as np

from .._core.arrays import Array
from .._core.caching import cached_property
from .._core.record.algebra import Algebra, TooLarge
from .._core.record.elementary import domain
from .._core.record.graph import SWITCHES, Form, Graph, Kind
from .._core.record.intervals import Interval
from .boxes import Boxes
from .composition import Shapes, shapes_on
from .groups import Groups, are_small, components
from .jets import channels
from .taylor import diagonal_bounds
from .terms import Expansion, Terms

# The halvings of a group's box in the test of its interval Hessian, and the most entries that this may take.
_HALVINGS, _HESSIAN_ENTRIES = 4, 2**23


@dataclass
class Reading:
    """`outputs` are flat forms on `graph`. `box` is over the function's flattened input, and may be infinite."""

    graph: Graph
    outputs: Form
    box: Interval
    room: float

    @staticmethod
    def of(graph: Graph, outputs: Form, box: Interval, room: float) -> "Reading":
        """With no more of the graph than the outputs need."""
        outputs = outputs.map(np.ravel)
        graph, number = graph.pruned(outputs.node)
        return Reading(graph, replace(outputs, node=number[outputs.node]), box, room)

    @cached_property
    def shapes(self) -> Shapes:
        with np.errstate(all="ignore"):
            return shapes_on(self.graph, self.box[self.graph.variables])

    @cached_property
    def expansion(self) -> Expansion:
        return Expansion(self.graph, self.room)

    @cached_property
    def unread(self) -> tuple[Array, str]:
        """The outputs that depend on an operation that could not be read, and the first such operation."""
        nodes, name = self._unread_nodes
        return nodes[self.outputs.node], name

    @cached_property
    def _unread_nodes(self) -> tuple[Array, str]:
        unknown, name = np.zeros(self.graph.size, bool), ""
        for layer in self.graph.of_kind(Kind.UNKNOWN):
            unknown[layer.nodes] = True
            name = name or layer.name
        with np.errstate(all="ignore"):
            compared = self._comparisons_with_nan()
        if len(compared):
            unknown[compared] = True
            name = name or "a comparison with a value that may be NaN"
        return (self.graph.spread(np.logical_or, unknown) if name else unknown), name

    def readable_part(self, owners: Array, asked: Array) -> "Reading":
        """Of the `asked` outputs, the curved terms that were read and whose variables have that output as owner."""
        terms, graph = self.curved_terms, Graph(self.graph.variables, list(self.graph.layers))
        own = graph.common_label(owners[graph.variables])[terms.node] == terms.output
        terms = terms[own & asked[terms.output] & ~self._unread_nodes[0][terms.node]]
        sums = Algebra(graph, self.room).accumulate(terms.output, terms.node, terms.weight, np.zeros(len(asked)))
        return Reading.of(graph, sums, self.box, self.room)

    def _comparisons_with_nan(self) -> Array:
        """These are false, whichever way they are written, and so hide that their argument is undefined."""
        graph = self.graph
        layers = [layer for layer in graph.of_kind(Kind.STEP) if not layer.at_kink]
        undefined = np.zeros(graph.size, bool)
        for layer in graph.of_kind(Kind.UNARY) if layers else ():
            assert layer.function is not None
            undefined[layer.nodes] = self.shapes.of(layer.args[0]).range.lo < domain(layer.function, layer.parameter)
        if not undefined.any():
            return np.zeros(0, np.int64)
        graph.spread(np.logical_or, undefined)
        return np.concatenate([layer.first + np.flatnonzero(undefined[layer.nodes]) for layer in layers])

    @cached_property
    def degrees(self) -> Array:
        return self.graph.degrees()

    @cached_property
    def curved_terms(self) -> Terms:
        """Those that are not affine."""
        return self.expansion.terms(self.outputs, self.degrees > 1)

    @cached_property
    def doubtful_terms(self) -> Terms:
        """Those that the rules of composition do not show to be concave."""
        return self.curved_terms[~self.curved_terms.are_concave(self.shapes)]

    @cached_property
    def concave(self) -> Array:
        """By the rules of composition, and by the constant Hessian of what is quadratic."""
        found = self.shapes.of(self.outputs).concave
        if found.all() or not (self.degrees == 2).any():
            return found
        try:
            doubtful, count = self.doubtful_terms, len(found)
            quadratic = ~found & (np.bincount(doubtful.output, self.degrees[doubtful.node] > 2, count) == 0)
            terms = self.curved_terms
            terms = terms[quadratic[terms.output] & (self.degrees[terms.node] == 2)]
            if not len(terms.node):
                return found | quadratic
            return found | (quadratic & self.expansion.are_concave_quadratics(terms, count))
        except TooLarge:
            return found

    @cached_property
    def undecided_switches(self) -> Array:
        """The nodes that can make a function jump on the box."""
        found = np.zeros(self.graph.size, bool)
        for layer in self.graph.of_kind(*SWITCHES):
            found[layer.nodes] = ~self.shapes.flat[layer.nodes] & (not layer.at_kink)
        return np.flatnonzero(found)

    @cached_property
    def kinked(self) -> Array:
        """The outputs that have any switch below them."""
        found = np.zeros(self.graph.size, bool)
        for layer in self.graph.of_kind(*SWITCHES):
            found[layer.nodes] = True
        return self.graph.spread(np.logical_or, found)[self.outputs.node]

    def concave_by_hessians(self) -> Array:
        """By interval Hessians on small groups of doubtful terms, with the concave terms that lie within those.

        Outputs must not share variables.
        """
        graph, doubtful, count = self.graph, self.doubtful_terms, len(self.outputs.node)
        labels = components(graph, doubtful.node)
        box = self.box[graph.variables]
        unfit = ~are_small(labels) | ~np.isfinite(box.hi - box.lo)
        labels = np.where(
            graph.below(doubtful.node)[graph.inputs] & (np.bincount(labels, unfit)[labels] == 0), labels, -1
        )
        if (labels < 0).all():
            return np.zeros(count, bool)
        groups = Groups.of(graph, labels, self.curved_terms, self.outputs[:0], np.zeros(0, bool))
        if groups.graph.size * channels(groups.width, 2) * 2**_HALVINGS > _HESSIAN_ENTRIES:
            return np.zeros(count, bool)
        cleared = np.zeros(len(self.box.lo), bool)
        members = groups.members[_have_concave_hessians(groups, self.box)]
        cleared[members[members >= 0]] = True
        doubted = np.zeros(graph.size, bool)
        doubted[graph.inputs] = ~cleared[graph.variables]
        return np.bincount(doubtful.output, graph.spread(np.logical_or, doubted)[doubtful.node], count) == 0


def _have_concave_hessians(groups: Groups, box: Interval) -> Array:
    real = groups.members >= 0
    lo, hi = box.lo[groups.members] * real, box.hi[groups.members] * real
    free = np.full(groups.switches.node.shape, np.inf)
    boxes = Boxes(np.arange(len(groups)), lo, hi, -free, free, np.zeros(len(groups)), np.ones_like(lo))
    for _ in range(_HALVINGS):
        boxes = boxes.halved(lo, np.where(hi > lo, hi - lo, 1))
    # The boxes are closed, so a kink between two of them would be seen in neither.
    smooth = ~(groups.switches.node != 0).any(1)
    enclosures = groups.evaluate(boxes.group, boxes.box, boxes.levels, 2)
    derivatives = enclosures.derivatives(groups.objective[boxes.group][:, None])[:, :, 0]
    # So would a pole, which gives both an infinite slope.
    smooth &= np.bincount(boxes.group, np.isinf(derivatives[: groups.width].magnitude).any(0)) <= 1
    widths = boxes.hi - boxes.lo
    bounds = diagonal_bounds(derivatives[groups.width :], widths)
    concave = np.any([((h <= 0) | (widths == 0)).all(1) for h in bounds], 0)
    return smooth & (np.bincount(boxes.group, ~concave) == 0)
