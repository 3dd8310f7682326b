"""Batched dense LU, in O(D^3)."""

import torch
from torch import Tensor

from ..subset import Subset
from ..tensors import matvec
from ..tolerances import ROUNDING_RESIDUAL
from .system import DUAL_SHIFT, ELIMINATED_SHIFT, PRIMAL_SHIFT, RIGID, Solve, System

# Above this order, torch's batched LU on several CPU threads can hang inside MKL.
_BATCHED_LU_ORDER = 128
# Up to this order, eliminating the multipliers saves nothing.
_WHOLE_ORDER = 24


class LU:
    """A batched LU factorisation. A singular instance gives non-finite solutions and raises nothing."""

    def __init__(self, matrix: Tensor) -> None:
        order = matrix.shape[-1]
        if order > _BATCHED_LU_ORDER and matrix.ndim > 2 and matrix.device.type == "cpu":
            each = [torch.linalg.lu_factor_ex(one) for one in matrix.reshape(-1, order, order)]
            self.factors = torch.stack([one[0].mT for one in each]).reshape(matrix.shape).mT
            self.pivots = torch.stack([one[1] for one in each]).reshape(matrix.shape[:-1])
        else:
            self.factors, self.pivots, _ = torch.linalg.lu_factor_ex(matrix)

    def solve(self, vector: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.factors, self.pivots, vector.unsqueeze(-1)).squeeze(-1)

    def solve_matrix(self, matrix: Tensor) -> Tensor:
        return torch.linalg.lu_solve(self.factors, self.pivots, matrix)

    def inverse(self) -> Tensor:
        identity = torch.eye(self.factors.shape[-1]).to(self.factors)
        return self.solve_matrix(identity.expand_as(self.factors))


def factor(system: System) -> Solve:
    scales, p = system.scales, system.p + PRIMAL_SHIFT * system.scales.curvature
    size, count = p.shape[-1], system.q.shape[-1]
    if (count > size or (system.soft and count)) and count + size > _WHOLE_ORDER:
        return _eliminated(system, p, system.q + ELIMINATED_SHIFT * scales.row_scale)
    q, used = system.q + DUAL_SHIFT * scales.row_scale, _unsettled(system)
    left, right = scales.sides(torch.cat([p + scales.curvature, q + scales.row_scale], -1).rsqrt())
    diagonal = torch.cat([p, used.of(q)], -1)
    if used.index is not None:
        left, right = (torch.cat([side[..., :size], used.of(side[..., size:])], -1) for side in (left, right))
    matrix = p.new_zeros(*diagonal.shape, diagonal.shape[-1])
    matrix[..., :size, :size] = system.jacobian.full()
    matrix[..., :size, size:] = -used.of(system.price_rows.matrix, -2).mT
    matrix[..., size:, :size] = used.of(system.rows.matrix, -2)
    matrix.diagonal(dim1=-2, dim2=-1).add_(diagonal)
    factors = LU(matrix.mul_(left.unsqueeze(-1)).mul_(right.unsqueeze(-2)))

    def solve(rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        given = ry
        if used.index is not None:
            given, ry = ry / q, used.of(ry)
            given = used.into(given, torch.zeros_like(ry))
            rx = rx + matvec(system.price_rows.matrix.mT, given)
        step = right * factors.solve(left * torch.cat([rx, ry], -1))
        return step[..., :size], used.into(given, step[..., size:])

    return solve


def _unsettled(system: System) -> Subset:
    """The rows whose `dy` depends on `dx`. A rigid q settles it for the others."""
    return Subset(~(system.q >= RIGID * system.scales.row_scale))


def _eliminated(system: System, p: Tensor, q: Tensor) -> Solve:
    rows, price_rows = system.rows.matrix, system.price_rows.matrix
    used = _unsettled(system)
    matrix = system.jacobian.full() + used.of(price_rows, -2).mT @ (used.of(rows, -2) / used.of(q).unsqueeze(-1))
    diagonal = matrix.diagonal(dim1=-2, dim2=-1).add_(p)
    # Rows may leave a direction free, as they do a common shift of all voltage angles. Rounding must not pick its step.
    diagonal.add_(diagonal.abs(), alpha=ROUNDING_RESIDUAL)
    unit = diagonal.abs().maximum(p).rsqrt()
    factors = LU(matrix.mul_(unit.unsqueeze(-1)).mul_(unit.unsqueeze(-2)))

    def solve(rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        dx = unit * factors.solve(unit * (rx + matvec(price_rows.mT, ry / q)))
        return dx, (ry - matvec(rows, dx)) / q

    return solve
