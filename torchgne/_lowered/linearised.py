"""A game's conditions of first order at some points, with their derivatives."""

from dataclasses import dataclass

from .._core.arrays import Array


@dataclass(slots=True)
class Linearised:
    """The first axis holds the points. That of `A` may have length 1.

    Attributes:
        slopes: each player's own gradient of their cost, less the rows' forces: what the bounds must balance.
        values: those of the rows, which must be at least 0.
        M, A: the Jacobians of the slopes and of the values.
        felt: `(rows, D)`, the variables on which each row's price acts, unless that is all of them.
        hidden: the size of each row's terms that `A` does not show, and that rounding acts on all the same.
    """

    slopes: Array
    values: Array
    M: Array
    A: Array
    felt: Array | None
    hidden: Array | None = None

    @property
    def P(self) -> Array:
        """The force of a unit of each multiplier."""
        return self.A if self.felt is None else self.A * self.felt

    def only(self) -> "Linearised":
        """That of the one point, without the first axis."""
        return Linearised(self.slopes[0], self.values[0], self.M[0], self.A[0], self.felt)
