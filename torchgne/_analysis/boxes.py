"""The open boxes of a search, and how they are split."""

from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from .._core.arrays import Array
from .._core.record.graph import Form
from .._core.record.intervals import EPS, Interval
from .._core.tolerances import FEW_ROUNDINGS
from .groups import Groups

# A threshold is placed to within this share of its terms. An open side that is any thinner holds no point.
THRESHOLD_ROUNDING = 2 * FEW_ROUNDINGS * EPS
# A side that is this many times longer than its distance from the point in question is halved on a logarithmic scale.
_LONG = 8
# Beyond this, a length cannot be told from 0.
_LEAST_END = 1e-300


@dataclass
class Boxes:
    """One a row. A box holds only the points at which each switch has a level from `least` to `most`.

    Attributes:
        bound: on the gain in it, which it inherits until it is evaluated.
        weight: how much each side is thought to add to the overestimate.
    """

    group: Array
    lo: Array
    hi: Array
    least: Array
    most: Array
    bound: Array
    weight: Array

    def __len__(self) -> int:
        return len(self.group)

    def __getitem__(self, index: Any) -> "Boxes":
        return Boxes(*(getattr(self, field.name)[index] for field in fields(self)))

    @property
    def box(self) -> Interval:
        return Interval(self.lo, self.hi)

    @property
    def levels(self) -> Interval:
        return Interval(self.least, self.most)

    @staticmethod
    def joined(*parts: "Boxes") -> "Boxes":
        return Boxes(*(np.concatenate([getattr(part, field.name) for part in parts]) for field in fields(Boxes)))

    def middle(self, origin: Array, lengths: Array) -> Array:
        """Far from `origin` it is taken in log log x, so that a few halvings cover all the decades of an open side."""
        middle = self.lo / 2 + self.hi / 2
        distance = np.maximum(np.maximum(self.lo - origin, origin - self.hi), 0)
        long = self.hi - self.lo > _LONG * (lengths + distance)
        if not long.any():
            return middle
        warped = _warped(self.lo, origin, lengths) / 2 + _warped(self.hi, origin, lengths) / 2
        return np.where(long, origin + lengths * np.sinh(np.sinh(warped)), middle)

    def halved(self, origin: Array, lengths: Array) -> "Boxes":
        """Each in two, across its widest side. `origin` and `lengths` have one row for each group."""
        origin, lengths = origin[self.group], lengths[self.group]
        middle = self.middle(origin, lengths)
        widths = np.arcsinh((self.hi - self.lo) / (lengths + np.abs(middle - origin)))
        scores = widths * self.weight * ((self.lo < middle) & (middle < self.hi))
        cut = np.arange(scores.shape[1]) == scores.argmax(1)[:, None]
        return Boxes.joined(
            replace(self, hi=np.where(cut, middle, self.hi)), replace(self, lo=np.where(cut, middle, self.lo))
        )

    def branched(self, groups: Groups, levels: Interval) -> "Boxes":
        """Each in two, at a threshold of a switch whose `levels` on the box are several. Empty ones are left out."""
        switches, rows = groups.switches, np.arange(len(self))
        undecided = levels.lo < levels.hi
        # The middle one of those on a single variable halves a staircase. The others may depend on earlier ones.
        simple = undecided & (switches.slot[self.group] >= 0)
        middle = (2 * simple.cumsum(1) > simple.sum(1, keepdims=True)).argmax(1)
        chosen = np.where(simple.any(1), middle, undecided.argmax(1))
        own = levels[rows, chosen]
        level = np.clip(np.floor(own.middle) + 1, own.lo + 1, own.hi)
        below, above = self[rows], self[rows]
        below.most[rows, chosen] = level - 1
        above.least[rows, chosen] = level

        (rows,) = simple.any(1).nonzero()
        table = self.group[rows], chosen[rows]
        argument = switches.argument[table].shifted(switches.shift[table] - level[rows])
        empty = np.zeros((2, len(self)), bool)
        places = rows, switches.slot[table]
        empty[0, rows] = below._keep_where_positive(places, -argument, strictly=True)
        empty[1, rows] = above._keep_where_positive(places, argument, strictly=False)
        return Boxes.joined(below[~empty[0]], above[~empty[1]])

    def _keep_where_positive(self, places: tuple[Array, Array], form: Form, *, strictly: bool) -> Array:
        """Narrows these sides to where an affine `form` of their variable is positive. Tells where nothing is left."""
        lo, hi, rising = self.lo[places], self.hi[places], form.scale > 0
        threshold = 0.0 - form.offset / form.scale
        margin = np.sign(form.scale) * THRESHOLD_ROUNDING * np.abs(threshold)
        if strictly:
            threshold = limit = threshold + margin + np.sign(form.scale) * _LEAST_END
        else:
            limit = threshold - margin
        end = np.minimum(np.maximum(threshold, lo), hi)
        self.lo[places] = np.where(rising, end, lo)
        self.hi[places] = np.where(rising, hi, end)
        return np.where(rising, limit > hi, limit < lo)


def _warped(x: Array, origin: Array, lengths: Array) -> Array:
    return np.arcsinh(np.arcsinh((x - origin) / lengths))
