"""What a bound in closed form says of some candidates."""

from dataclasses import dataclass

from .._core.arrays import Array


@dataclass
class ClosedForm:
    """One row per instance, in float64. Where a candidate does not pass, the numbers may be NaN.

    Attributes:
        profile: already rounded to the game's dtype.
        y, residual: the rows' multipliers, and the slopes that these leave to the bounds.
        upper, tol: the bound on exploitability, and the sum of the players' default tolerances.
        passes: the point meets the default rule.
        accurate: its slopes are balanced, so that no further step is worth taking.
        steps: the candidate's.
        local: `passes` tells of a local equilibrium, and `upper` bounds only the gains of first order.
    """

    profile: Array
    y: Array
    residual: Array
    upper: Array
    tol: Array
    violation: Array
    passes: Array
    accurate: Array
    steps: Array
    local: bool = False
