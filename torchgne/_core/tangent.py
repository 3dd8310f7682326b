"""Removes from slopes the part that equalities absorb, which no feasible move can gain from."""

from collections.abc import Callable

import torch
from torch import Tensor

from .backends import System, factor
from .jacobians import PlayerMatrices, SeparableJacobian
from .region import Region
from .rows import StackedRows
from .scales import Scales
from .tensors import TINY, finite_or_zero, matvec, norm

# Of a row of length 1 that repeats the others, less than this is left.
_REDUNDANT = 1e-10


def tangent_part(region: Region, lengths: Tensor) -> Callable[[Tensor], Tensor]:
    """The map `v -> v - A'y`, for the equalities A and the y that leaves the least in units of `lengths`."""
    operators = [block.rows(lengths) for block in region.blocks if block.is_linear and block.equality]
    budgets = [rows for rows in operators if rows.is_private and rows.disjoint()]
    others = [rows for rows in operators if rows not in budgets]
    weights = lengths.square()

    def without_budgets(slopes: Tensor) -> Tensor:
        for rows in budgets:
            prices = rows.apply(weights * slopes) / rows.squared().apply(weights)
            slopes = slopes - rows.transpose(finite_or_zero(prices))
        return slopes

    if not others:
        return without_budgets
    if not all(rows.is_dense for rows in others):
        return _by_factoring(StackedRows(operators, lengths), weights)
    matrix = StackedRows(others, lengths).matrix.expand(*lengths.shape[:-1], -1, -1)
    matrix = finite_or_zero(matrix / norm(matrix * lengths.unsqueeze(-2)).unsqueeze(-1))
    matrix = without_budgets(matrix.movedim(-2, 0)).movedim(0, -2)
    inverse = torch.linalg.pinv(finite_or_zero(matrix * lengths.unsqueeze(-2)).mT, atol=_REDUNDANT)

    def without_all(slopes: Tensor) -> Tensor:
        slopes = without_budgets(slopes)
        return slopes - matvec(matrix.mT, matvec(inverse, lengths * slopes))

    return without_all


def _by_factoring(rows: StackedRows, weights: Tensor) -> Callable[[Tensor], Tensor]:
    """The same least-squares problem, as a Newton system that keeps the rows' structure."""
    curvature, row_scale = weights.clamp_min(TINY**0.5).reciprocal(), rows.squared().apply(weights)
    scales = Scales(curvature, torch.where(row_scale > TINY, row_scale, 1))
    jacobian, idle = SeparableJacobian(PlayerMatrices(curvature, True)), torch.zeros_like(curvature)
    solve = factor(System(jacobian, rows, rows, idle, torch.zeros_like(row_scale), scales, exact=True))

    def without_all(slopes: Tensor) -> Tensor:
        prices = solve(slopes, slopes.new_zeros(*slopes.shape[:-1], row_scale.shape[-1]))[1]
        return slopes + rows.transpose(finite_or_zero(prices))

    return without_all
