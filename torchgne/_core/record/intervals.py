"""Interval arithmetic on arrays (Moore 1966). Results are rounded outwards, and their ends may be infinite.

An end that comes out as NaN is unknown, and becomes infinite. Callers silence NumPy's warnings of that.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..arrays import Array

EPS = float(np.finfo(float).eps)
TINY = float(np.finfo(float).tiny)
_LARGEST = float(np.finfo(float).max)


@dataclass(slots=True)
class Interval:
    """`lo` is never +inf and `hi` never -inf, so that no sum of ends is inf - inf."""

    lo: Array
    hi: Array

    def __getitem__(self, index: Any) -> "Interval":
        return Interval(self.lo[index], self.hi[index])

    def __setitem__(self, index: Any, other: "Interval") -> None:
        self.lo[index] = other.lo
        self.hi[index] = other.hi

    def __neg__(self) -> "Interval":
        return Interval(-self.hi, -self.lo)

    def __add__(self, other: "Interval") -> "Interval":
        return outward(self.lo + other.lo, self.hi + other.hi)

    def __mul__(self, other: "Interval") -> "Interval":
        """0 times an infinite end is 0, as the end itself is never reached."""
        first, second = self.lo * other.lo, self.lo * other.hi
        third, fourth = self.hi * other.lo, self.hi * other.hi
        lo = np.fmin(np.fmin(first, second), np.fmin(third, fourth))
        hi = np.fmax(np.fmax(first, second), np.fmax(third, fourth))
        # All four are NaN only for [0, 0] times the whole line.
        zero = np.isnan(lo)
        lo[zero] = hi[zero] = 0
        return outward(lo, hi)

    def scaled(self, factor: Array) -> "Interval":
        first, second = self.lo * factor, self.hi * factor
        lo, hi = np.minimum(first, second), np.maximum(first, second)
        if not factor.all():
            lo, hi = np.where(factor == 0, 0, lo), np.where(factor == 0, 0, hi)
        # A change of sign is exact, which keeps 1 - x at 0 or above for x <= 1.
        return outward(lo, hi, np.abs(factor) != 1)

    def shifted(self, offset: Array) -> "Interval":
        return outward(self.lo + offset, self.hi + offset, offset != 0)

    def square(self) -> "Interval":
        least = np.maximum(np.maximum(self.lo, -self.hi), 0)
        return outward(np.square(least), np.square(self.magnitude))

    def segment_sums(self, starts: Array, lengths: Array, axis: int) -> "Interval":
        """Sums of consecutive entries. A sum of n terms errs by less than n roundings of their sizes."""

        def total(terms: Array, side: float) -> Array:
            error = np.add.reduceat(np.abs(terms), starts, axis) * (side * EPS * (lengths - 1))
            return np.add.reduceat(terms, starts, axis) + error

        return outward(total(self.lo, -1), total(self.hi, 1), 0)

    def hull(self, other: "Interval") -> "Interval":
        return Interval(np.minimum(self.lo, other.lo), np.maximum(self.hi, other.hi))

    def where(self, mask: Array, other: "Interval") -> "Interval":
        return Interval(np.where(mask, self.lo, other.lo), np.where(mask, self.hi, other.hi))

    @property
    def magnitude(self) -> Array:
        return np.maximum(-self.lo, self.hi)

    @property
    def middle(self) -> Array:
        """0 where an end is infinite."""
        middle = self.lo / 2 + self.hi / 2
        return np.where(np.isfinite(middle), middle, 0)


ANYTHING = Interval(np.array(-np.inf), np.array(np.inf))


def outward(lo: Array, hi: Array, roundings: Array | float = 1) -> Interval:
    """The interval that holds results which were rounded so many times."""
    lo = np.minimum(lo, _LARGEST)
    hi = np.maximum(hi, -_LARGEST)
    error = EPS * roundings
    return Interval(np.fmax(lo - np.abs(lo) * error, -np.inf), np.fmin(hi + np.abs(hi) * error, np.inf))
