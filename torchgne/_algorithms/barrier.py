"""What the interior-point methods in NumPy share: the finite bounds as slacks, and the step to the boundary."""

import numpy as np

from .._core.arrays import Array


class Sides:
    """The finite bounds of the variables that are not `fixed`: the lower ones, and then the upper ones."""

    def __init__(self, lower: Array, upper: Array) -> None:
        self.fixed = lower >= upper
        low, high = (np.flatnonzero(np.isfinite(side) & ~self.fixed) for side in (lower, upper))
        self.variables = np.concatenate([low, high])
        self.signs = np.repeat([1.0, -1.0], [len(low), len(high)])
        self.count = len(self.variables)
        self._limits = np.concatenate([lower[low], upper[high]])

    def slacks(self, x: Array) -> Array:
        return self.signs * (x[self.variables] - self._limits)

    def widening(self, move: Array) -> Array:
        """The change that `move` makes to the slacks."""
        return self.signs * move[self.variables]

    def on_variables(self, per_side: Array) -> Array:
        return np.bincount(self.variables, per_side, len(self.fixed))


def longest_step(values: Array, changes: Array, share: float) -> float:
    """At most 1, and at most this share of the way to where one of the positive `values` is 0."""
    return share / max(share, (-changes / values).max(initial=0))
