"""The linear system of a Newton step, and the interface of its solvers."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..jacobians import Jacobian
from ..rows import StackedRows
from ..scales import Scales

# Maps `rx, ry` to `dx, dy`. They may have extra axes on the left, and the map is differentiable in them.
Solve = Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]

# Regularisation, relative to the scales. It makes redundant rows and continua of solutions solvable.
PRIMAL_SHIFT = 1e-12
DUAL_SHIFT = 1e-11
# Eliminating an unknown without pivoting divides by its shift, so a smaller one would drown the rest in rounding.
ELIMINATED_SHIFT = 1e-9
# A diagonal this much larger than its scale holds an unknown still.
RIGID = 1e30


@dataclass
class System:
    """With J the `jacobian`, A the `rows` and B the `price_rows` through which multipliers act::

        (J + diag(p)) dx - B' dy = rx
        A dx + diag(q) dy        = ry

    An interior-point step bears a small error. The last steps and derivatives ask for an `exact` solve.
    If `soft`, every row is a penalty, so that no entry of q is near 0.
    """

    jacobian: Jacobian
    rows: StackedRows
    price_rows: StackedRows
    p: Tensor
    q: Tensor
    scales: Scales
    exact: bool = False
    soft: bool = False

    def apply(self, dx: Tensor, dy: Tensor, *, transposed: bool = False) -> tuple[Tensor, Tensor]:
        """The left-hand sides, with the least regularisation."""
        scales = self.scales
        rx, ry = (self.p + PRIMAL_SHIFT * scales.curvature) * dx, (self.q + DUAL_SHIFT * scales.row_scale) * dy
        if transposed:
            return rx + self.jacobian.transpose(dx) + self.rows.transpose(dy), ry - self.price_rows.apply(dx)
        return rx + self.jacobian.apply(dx) - self.price_rows.transpose(dy), ry + self.rows.apply(dx)

    def units(self) -> tuple[Tensor, Tensor]:
        """Scalings of the equations and the unknowns, under which a residual is about the step that removes it."""
        scale = torch.cat([self.scales.curvature, self.scales.row_scale], -1)
        left, right = self.scales.sides(scale.rsqrt())
        return left * scale / (scale + torch.cat([self.p, self.q], -1)), right

    def refined(self, solve: Solve, rounds: int) -> Solve:
        """`solve` with iterative refinement. It looks at no value, and so stays a linear map."""

        def improved(rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
            dx, dy = solve(rx, ry)
            for _ in range(rounds):
                reached = self.apply(dx, dy)
                more_x, more_y = solve(rx - reached[0], ry - reached[1])
                dx, dy = dx + more_x, dy + more_y
            return dx, dy

        return improved


# A back end is a module with such a function, `factor`. A singular instance raises nothing and spoils no other.
Factor = Callable[[System], Solve]
