"""Constraints. Each is a module whose data may be batched, and holds where its values are `>= 0`."""

from ._base import Constraint
from ._box import Box
from ._linear import LinearEquality, LinearInequality
from ._nonlinear import Ball, Equality, Inequality
from ._structured import AggregateCap, Budget, Simplex

__all__ = [
    "AggregateCap",
    "Ball",
    "Box",
    "Budget",
    "Constraint",
    "Equality",
    "Inequality",
    "LinearEquality",
    "LinearInequality",
    "Simplex",
]
