"""Concavity that is proved once for whole ranges of the rivals' actions and of the data, and then only looked up.

Data that has kept its value enters as a constant. Data that has varied, between calls or instances, enters as any
number of its sign.
"""

import numpy as np

from .._core.arrays import Array
from .._core.record.algebra import Algebra, TooLarge
from .._core.record.graph import Form, Graph
from .._core.record.intervals import Interval
from .._core.record.template import Template
from .composition import shapes_on

# The entries that one proof may read and make.
_ROOM = 2**21


class UniformConcavity:
    """For a template with no switches whose outputs are the utilities. `owners` has the player of each input."""

    def __init__(self, template: Template, owners: Array) -> None:
        self._template = template
        self._owners = owners
        self._proved: Interval | None = None
        self._failed: Interval | None = None

    def holds(self, lower: Array, upper: Array, parameters: Array) -> bool:
        """Whether each utility is concave in its player's action, within these bounds. Instances are the rows."""
        now = Interval(
            np.concatenate([lower.min(0), parameters.min(0)]), np.concatenate([upper.max(0), parameters.max(0)])
        )
        proved, failed = self._proved, self._failed
        if proved is not None and (proved.lo <= now.lo).all() and (now.hi <= proved.hi).all():
            return True
        if np.isnan(now.lo).any() or (failed is not None and _equal(failed, now)):
            return False
        wide = self._widened(now, now if proved is None else proved)
        for box in [wide] if _equal(wide, now) else [wide, now]:
            if self._prove(box):
                self._proved = box
                return True
        self._failed = now
        return False

    def _widened(self, now: Interval, before: Interval) -> Interval:
        both = now.hull(before)
        varies = both.lo < both.hi
        width = self._template.width
        varies[:width] = ((now.lo < before.lo) | (now.hi > before.hi))[:width]
        by_sign = Interval(np.where(both.lo >= 0, 0, -np.inf), np.where(both.hi <= 0, 0, np.inf))
        return by_sign.where(varies, both)

    def _prove(self, box: Interval) -> bool:
        """The variables are the deviations, the profile, and the data that varies. Only the first are free."""
        template, width = self._template, self._template.width
        players = len(template.outputs.node)
        if players * template.graph.size > _ROOM:
            return False
        graph = Graph(np.r_[np.arange(width), np.arange(len(box.lo))])
        given = Form.of(1 + width + np.arange(len(box.lo))).where(box.lo < box.hi, Form.constant(box.lo))
        own = np.zeros((players, len(box.lo)), bool)
        own[self._owners, np.arange(width)] = True
        with np.errstate(all="ignore"):
            try:
                utilities = template.applied(
                    Algebra(graph, _ROOM), Form.of(1 + np.arange(len(box.lo))).where(own, given)
                )
            except TooLarge:
                return False
            utilities = utilities.map(np.diagonal)
            free = np.arange(len(graph.variables)) < width
            used = graph.below(utilities.node)[graph.inputs]
            graph, number = graph.pruned(utilities.node)
            shapes = shapes_on(graph, box[graph.variables], ~free[used])
            return bool(shapes.of(Form(number[utilities.node], utilities.scale, utilities.offset)).concave.all())


def _equal(first: Interval, second: Interval) -> bool:
    return np.array_equal(first.lo, second.lo) and np.array_equal(first.hi, second.hi)
