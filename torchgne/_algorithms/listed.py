"""What an enumeration returns."""

from dataclasses import dataclass

from .._core.arrays import Array


@dataclass
class Listed:
    """The candidates `(count, D)` of an enumeration.

    Attributes:
        isolated: there is no continuum between or beyond them.
        complete: no case was left undecided.
        y: the rows' multipliers, one for each player in a general game.
    """

    profiles: Array
    isolated: bool
    complete: bool = True
    y: Array | None = None
