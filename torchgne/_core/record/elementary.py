"""Functions of one variable: enclosures of their values and of their first two derivatives.

Where a function is not defined it has no value to enclose, and its derivatives there count as unknown.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch

from ..arrays import Array
from ..tolerances import ROUNDINGS
from .intervals import ANYTHING, EPS, TINY, Interval, outward

Formula = Callable[[Array], Array]


class Function:
    """`parameter` has one entry per argument. Only a power uses it."""

    def value(self, x: Array, parameter: Array) -> Array:
        raise NotImplementedError

    def enclose(self, x: Interval, parameter: Array, order: int) -> list[Interval]:
        """Those of the derivatives 0, ..., `order`."""
        raise NotImplementedError


@dataclass(frozen=True, eq=False)
class _Piecewise(Function):
    """Each of the `formulas`, for f, f' and f'', is monotone between its `turns`. The domain begins at `least`."""

    formulas: tuple[Formula, Formula, Formula]
    turns: tuple[tuple[float, ...], ...] = ((), (), ())
    least: float = -math.inf

    def value(self, x: Array, parameter: Array) -> Array:
        return self.formulas[0](x)

    def enclose(self, x: Interval, parameter: Array, order: int) -> list[Interval]:
        lo, hi = np.maximum(x.lo, self.least), np.maximum(x.hi, self.least)
        found = []
        for formula, turns in zip(self.formulas[: order + 1], self.turns):
            points = [lo, hi, *(np.minimum(np.maximum(lo, turn), hi) for turn in turns)]
            values = formula(np.array(points))
            found.append(outward(values.min(0), values.max(0), ROUNDINGS))
        return found


class _Exponential(Function):
    def value(self, x: Array, parameter: Array) -> Array:
        return np.exp(x)

    def enclose(self, x: Interval, parameter: Array, order: int) -> list[Interval]:
        # It is positive even where it underflows.
        return [outward(np.exp(x.lo), np.exp(x.hi) + TINY, ROUNDINGS)] * (order + 1)


@dataclass(frozen=True, eq=False)
class _Wave(Function):
    """The sine of x plus so many right angles."""

    quarters: int

    def value(self, x: Array, parameter: Array) -> Array:
        return _wave(x, self.quarters)

    def enclose(self, x: Interval, parameter: Array, order: int) -> list[Interval]:
        return [self._range(x, self.quarters + derivative) for derivative in range(order + 1)]

    @staticmethod
    def _range(x: Interval, quarters: int) -> Interval:
        periods = outward(x.lo / math.tau, x.hi / math.tau, ROUNDINGS)

        def passes(phase: float) -> Array:
            return np.floor(periods.hi - phase + EPS) >= np.ceil(periods.lo - phase - EPS)

        ends = _wave(np.array([x.lo, x.hi]), quarters)
        between = outward(ends.min(0), ends.max(0), ROUNDINGS)
        crest = (1 - quarters) / 4
        return Interval(np.where(passes(crest + 0.5), -1, between.lo), np.where(passes(crest), 1, between.hi))


def _wave(x: Array, quarters: int) -> Array:
    value = np.cos(x) if quarters % 2 else np.sin(x)
    return -value if quarters % 4 >= 2 else value


class _Power(Function):
    """x to the `parameter`. Unless that is whole, the domain begins at 0."""

    def value(self, x: Array, parameter: Array) -> Array:
        return x**parameter

    def enclose(self, x: Interval, parameter: Array, order: int) -> list[Interval]:
        least = power_domain(parameter)
        lo, hi = np.maximum(x.lo, least), np.maximum(x.hi, least)
        # Each end takes the sign of the interval's inside, so that 1 / 0 is the limit from there.
        lo = lo + 0.0
        hi = np.where((hi == 0) & (lo < 0), -0.0, hi + 0.0)
        crosses = (lo < 0) & (hi > 0)
        pole = (crosses | ((lo == 0) & (hi == 0) & (least < 0))) & (parameter < 0)
        points = np.array([lo, hi, np.where(crosses, 0, lo)])
        # The exponents p - 1 and p - 2 are rounded, and log x magnifies that.
        roundings = ROUNDINGS + np.where(least < 0, 0, np.abs(parameter) - math.log(TINY))
        factor = np.ones_like(parameter)
        found = []
        for derivative in range(order + 1):
            values = np.where(factor == 0, 0, factor * points ** (parameter - derivative))
            enclosure = outward(values.min(0), values.max(0), roundings if derivative else ROUNDINGS)
            found.append(ANYTHING.where(pole, enclosure) if pole.any() else enclosure)
            factor = factor * (parameter - derivative)
        return found


def power_domain(exponent: Array) -> Array:
    return np.where(exponent == np.round(exponent), -np.inf, 0)


def domain(function: Function, parameter: Array) -> Array | float:
    """The least argument."""
    return power_domain(parameter) if function is POWER else getattr(function, "least", -math.inf)


def _sigmoid(x: Array) -> Array:
    return 1 / (1 + np.exp(-x))


def _sigmoid_slope(x: Array) -> Array:
    return _sigmoid(x) * _sigmoid(-x)


def _bell(x: Array) -> Array:
    return 2 / math.sqrt(math.pi) * np.exp(-np.square(x))


def _finite(x: Array) -> Array:
    """Far enough for every limit, and near enough to square."""
    return np.clip(x, -1e100, 1e100)


def _by_torch(function: Callable[[torch.Tensor], torch.Tensor]) -> Formula:
    return lambda x: function(torch.from_numpy(np.array(x))).numpy()


def _both(x: float) -> tuple[float, float]:
    return -x, x


_LOGISTIC_BEND = math.log(2 + math.sqrt(3))

POWER = _Power()
EXP = _Exponential()
SIN = _Wave(0)
COS = _Wave(1)
LOG = _Piecewise((np.log, lambda x: 1 / np.abs(x), lambda x: -1 / np.square(x)), least=0)
X_LOG_X = _Piecewise(
    (lambda x: np.where(x == 0, 0, x * np.log(x)), lambda x: np.log(math.e * x), lambda x: 1 / np.abs(x)),
    ((1 / math.e,), (), ()),
    least=0,
)
SIGMOID = _Piecewise(
    (_sigmoid, _sigmoid_slope, lambda x: -_sigmoid_slope(x) * np.tanh(x / 2)), ((), (0,), _both(_LOGISTIC_BEND))
)
TANH = _Piecewise(
    (np.tanh, lambda x: 4 * _sigmoid_slope(2 * x), lambda x: -8 * _sigmoid_slope(2 * x) * np.tanh(x)),
    ((), (0,), _both(_LOGISTIC_BEND / 2)),
)
SOFTPLUS = _Piecewise((lambda x: np.logaddexp(0, x), _sigmoid, _sigmoid_slope), ((), (), (0,)))
ATAN = _Piecewise(
    (np.arctan, lambda x: 1 / (1 + np.square(x)), lambda x: -2 * _finite(x) / np.square(1 + np.square(x))),
    ((), (0,), _both(math.sqrt(1 / 3))),
)
# 1 + erf x. A normal distribution's tail is then enclosed to all its digits.
ERF_PLUS_ONE = _Piecewise(
    (_by_torch(lambda x: torch.erfc(-x)), _bell, lambda x: -2 * _finite(x) * _bell(x)),
    ((), (0,), _both(math.sqrt(1 / 2))),
)
