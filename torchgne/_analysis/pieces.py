"""What one evaluation says of boxes: which are empty, how much each can gain, and where to look for that gain."""

from dataclasses import dataclass

import numpy as np

from .._core.arrays import Array
from .._core.record.algebra import concatenate
from .._core.record.graph import Form
from .._core.record.intervals import EPS, Interval
from .._core.tolerances import CHAINED_ROUNDINGS, FEW_ROUNDINGS
from . import taylor
from .boxes import THRESHOLD_ROUNDING, Boxes
from .groups import Enclosures, Groups

# Sweeps over the variables towards the top of a quadratic model, and rounds of moving back onto the rows.
_SWEEPS, _PROJECTIONS = 3, 3
# Further rounds on rows that are not linear, each with their slopes anew.
_CURVED_PROJECTIONS = 4
# Every side keeps this share of the weight of the worst, so that none is left unsplit for ever.
_LEAST_WEIGHT = 0.1


@dataclass
class Conditions:
    """What the points of each box must keep at 0 or above, `(m, count)`: the rows, and the sides of thresholds.

    A `strict` one must stay above. A threshold on one variable is not among them, as it has narrowed the box.
    """

    forms: Form
    equality: Array
    strict: Array
    rounding: Array

    @staticmethod
    def of(groups: Groups, boxes: Boxes) -> "Conditions":
        switches, group = groups.switches, boxes.group
        rows = groups.rows[group]
        parts, strict = [rows], [np.zeros(rows.node.shape, bool)]
        (slanted,) = ((switches.slot < 0) & (switches.node != 0)).any(0).nonzero()
        if len(slanted):
            table = np.ix_(group, slanted)
            argument = switches.argument[table].shifted(switches.shift[table])
            sides = argument.shifted(-boxes.least[:, slanted]), (-argument).shifted(boxes.most[:, slanted] + 1)
            for side, is_open in zip(sides, (False, True)):
                applies = np.isfinite(side.offset) & (switches.slot[table] < 0)
                parts.append(side.where(applies, Form.constant(1)))
                strict.append(applies & is_open)
        forms = concatenate(parts)
        equality = np.zeros(forms.node.shape, bool)
        equality[:, : rows.node.shape[1]] = groups.equality[group]
        return Conditions(forms, equality, np.concatenate(strict, 1), THRESHOLD_ROUNDING * np.abs(forms.offset))

    def __getitem__(self, index: Array | tuple[Array, Array]) -> "Conditions":
        return Conditions(self.forms[index], self.equality[index], self.strict[index], self.rounding[index])

    def fail(self, values: Interval) -> Array:
        """Whether no point with these `values` meets them all."""
        below = np.where(self.strict, values.hi <= self.rounding, values.hi < -self.rounding)
        return (below | (self.equality & (values.lo > self.rounding))).any(1)

    def hold(self, values: Interval) -> Array:
        """Whether a point meets them up to rounding. On a threshold, it stands for those next to it."""
        rounding = CHAINED_ROUNDINGS * EPS * np.abs(self.forms.offset)
        return ~((values.hi < -rounding) | (self.equality & (values.lo > rounding))).any(1)


class Pieces:
    """Evaluates `boxes` and their `centres`. `base` is each box's objective at the point in question.

    Attributes:
        empty: the box has no feasible point at which the objective is defined.
        levels: those of its switches.
        bound: on its gain.
        floor: the part of the bound that no splitting removes, as it is the rounding at the centre.
        found: a gain that its centre attains, or -inf.
        tie: the rounding of a centre that may be just as good as the point in question, or 0.
        bent: the objective curves up at the centre, which is feasible.
    """

    def __init__(self, groups: Groups, boxes: Boxes, centres: Array, base: Interval) -> None:
        self._groups, self._boxes, self._centres = groups, boxes, centres
        count, width = centres.shape
        both = Boxes.joined(boxes, boxes)
        both.lo[count:] = both.hi[count:] = centres
        enclosures = groups.evaluate(both.group, both.box, both.levels, 2)
        objective = groups.objective[both.group][:, None]
        values = enclosures.values(objective)[:, 0]
        derivatives = enclosures.derivatives(objective)[:, :, 0]
        undefined = enclosures.is_undefined(objective)
        self._on_box, self._at_centre = derivatives[:, :count], derivatives[:, count:]
        self._below, self._above = centres - boxes.lo, boxes.hi - centres
        self._active: tuple[Array, Array, Array] | None = None
        self.levels = enclosures[:count].levels(groups.switches.node[boxes.group])
        self.empty = undefined[:count]

        centre = values[count:]
        # The same operations on the same numbers gain nothing, however they round.
        same = (centre.lo == base.lo) & (centre.hi == base.hi)
        height = np.where(undefined[count:], np.inf, np.where(same, 0, centre.hi - base.lo))
        bound = height + taylor.rise(self._on_box, self._at_centre, self._below, self._above)
        feasible = ~undefined[count:]
        conditions = Conditions.of(groups, boxes)
        if conditions.equality.size:
            on_box, at_centre = enclosures[:count], enclosures[count:]
            ranges = on_box.values(conditions.forms)
            self.empty = self.empty | conditions.fail(ranges) | on_box.is_undefined(conditions.forms)
            feasible &= conditions.hold(at_centre.values(conditions.forms)) & ~at_centre.is_undefined(conditions.forms)
            bound = np.fmin(bound, height + self._priced_rise(conditions, ranges, on_box, at_centre))
        self.bound = np.fmin(np.fmin(bound, values.hi[:count] - base.lo), boxes.bound)
        self.floor = np.where(feasible, np.minimum(height, self.bound), -np.inf)
        self.found = np.where(feasible, centre.lo - base.hi, -np.inf)
        # A second maximum of the same height can be told from a higher one only up to its rounding.
        self.tie = np.where((self.found <= 0) & (self.floor > 0), self.floor - self.found, 0)
        curving = self._at_centre.lo[width : 2 * width].T > 0
        self.bent = feasible & (curving & (boxes.hi > boxes.lo)).any(1)

    def _priced_rise(
        self, conditions: Conditions, ranges: Interval, on_box: Enclosures, at_centre: Enclosures
    ) -> Array:
        """By the rows that pass nearest to the centre, of which no more can matter than there are variables."""
        width = self._centres.shape[1]
        crossing = (ranges.lo <= 0) & (ranges.lo < ranges.hi) & (conditions.forms.node != 0)
        if not crossing.any():
            return np.full(len(crossing), np.inf)
        distance = np.abs(at_centre.values(conditions.forms).middle) / (ranges.hi - ranges.lo)
        order = np.argsort(np.where(crossing, np.where(conditions.equality, -1, distance), np.inf), 1)[:, :width]
        table = np.arange(len(order))[:, None], order
        nearest, usable = conditions[table], crossing[table]
        values = at_centre.values(nearest.forms)
        rows_on_box, rows_at_centre = on_box.derivatives(nearest.forms), at_centre.derivatives(nearest.forms)
        normals = rows_at_centre[:width].middle.transpose(1, 2, 0)
        slope = self._at_centre[:width].middle.T
        y = taylor.multipliers(slope, normals, usable, nearest.equality, self._below, self._above)
        self._active = normals, values.middle, (y != 0) | (usable & (nearest.equality | (values.hi < 0)))
        self._nearest = nearest.forms

        on_box_priced, at_centre_priced = self._on_box, self._at_centre
        for row in range(y.shape[1]):
            on_box_priced = on_box_priced + rows_on_box[:, :, row].scaled(y[:, row])
            at_centre_priced = at_centre_priced + rows_at_centre[:, :, row].scaled(y[:, row])
        self._at_centre_priced = at_centre_priced
        paid = values.scaled(y).hi.sum(1)
        return paid + taylor.rise(on_box_priced, at_centre_priced, self._below, self._above)

    def stake(self, origin: Array) -> Array:
        """The size of the objective's terms of first and second order over the way from `origin` to each centre."""
        width, way = self._centres.shape[1], np.abs(self._centres - origin).T
        sizes = self._at_centre.magnitude
        return np.nan_to_num((sizes[:width] * way + sizes[width : 2 * width] * way * way).sum(0), posinf=0)

    @property
    def weight(self) -> Array:
        """By how much the slope varies along each side."""
        width = self._centres.shape[1]
        spread = (self._on_box.hi[:width] - self._on_box.lo[:width]).T * (self._below + self._above)
        return _LEAST_WEIGHT + np.nan_to_num(spread / spread.max(1, keepdims=True), nan=1.0)

    def trials(self, index: Array) -> Array:
        """For these boxes, a point near the top of the quadratic model at the centre, on the rows that hold it back."""
        width = self._centres.shape[1]
        derivatives = (self._at_centre if self._active is None else self._at_centre_priced)[:, index].middle
        slope, hessian = derivatives[:width].T, taylor.square(derivatives[width:], width)
        below, above = self._below[index], self._above[index]
        step = np.zeros_like(slope)
        for _ in range(_SWEEPS if width > 1 else 1):
            for j in range(width):
                left = slope[:, j] + (hessian[:, j] * step).sum(1)
                move = np.nan_to_num(left / np.maximum(-hessian[:, j, j], 0))
                step[:, j] = np.clip(step[:, j] + move, -below[:, j], above[:, j])
        if self._active is not None:
            normals, values, active = (part[index] for part in self._active)
            widths = below + above
            for projection in range(_PROJECTIONS + _CURVED_PROJECTIONS * self._groups.has_curved_conditions):
                misses = (values + (normals * step[:, None, :]).sum(2)) * active
                if projection >= _PROJECTIONS and active.any():
                    normals, misses = self._rows_at(index, self._centres[index] + step)
                    misses = misses * active
                matrix = normals * active[:, :, None] * widths[:, None, :]
                wanted = step - widths * taylor.least_squares(matrix, misses)
                step = np.clip(wanted, -below, above)
                widths = widths * (step == wanted)
        lo, hi = self._boxes.lo[index], self._boxes.hi[index]
        inside = np.clip(self._centres[index] + step, lo, hi)
        return np.where(step <= -below, lo, np.where(step >= above, hi, inside))

    def _rows_at(self, index: Array, points: Array) -> tuple[Array, Array]:
        """The normals and the values of the nearest rows. Newton's method then lands on a curved one exactly."""
        boxes, rows = self._boxes[index], self._nearest[index]
        found = self._groups.evaluate(boxes.group, Interval(points, points), boxes.levels, 1)
        return found.derivatives(rows).middle.transpose(1, 2, 0), found.values(rows).middle


def gains_at(groups: Groups, boxes: Boxes, points: Array, base: Interval) -> Array:
    """What one point in each box surely gains; -inf if it is not feasible."""
    # No number may lie exactly on a row.
    rounding = FEW_ROUNDINGS * EPS * np.abs(points) * groups.has_curved_conditions
    enclosures = groups.evaluate(boxes.group, Interval(points - rounding, points + rounding), boxes.levels, 0)
    objective, conditions = groups.objective[boxes.group][:, None], Conditions.of(groups, boxes)
    feasible = conditions.hold(enclosures.values(conditions.forms))
    feasible &= ~(enclosures.is_undefined(objective) | enclosures.is_undefined(conditions.forms))
    return np.where(feasible, enclosures.values(objective).lo[:, 0] - base.hi, -np.inf)
