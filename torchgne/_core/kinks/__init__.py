"""Functions with kinks, as they are written.

Each kink is a maximum: `max(p, q) = q + max s (p - q)` over s in [0, 1], and `|z| = max s . z` over the unit ball. The
s is its *choice*. With the choices as further variables a problem is smooth, and at its solution they pick the
subgradients that prove it.
"""

from .derivatives import attach
from .lifted import LiftedProblem, lift
from .plan import Functions, Kinks, occur
from .rows import rows_of
from .tangents import Tangent, tangent

__all__ = ["Functions", "Kinks", "LiftedProblem", "Tangent", "attach", "lift", "occur", "rows_of", "tangent"]
