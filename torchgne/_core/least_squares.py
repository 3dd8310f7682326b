"""A Levenberg-Marquardt step on the Fischer-Burmeister form of the KKT system.

It follows no central path, so it also serves where there is none: in games that are not monotone, and
where players who share a row must pay different prices.
"""

import torch
from torch import Tensor

from .interior import BACKTRACK
from .jacobians import Jacobian
from .problem import Point, Problem
from .scales import Scales
from .tensors import TINY, finite_or_zero, matvec, nan_to_inf
from .tolerances import ARMIJO

_BACKTRACKS = 8
# The damping is this share of the merit (Fan and Yuan 2005), and at least the second, which Cholesky needs.
_DAMPING, _LEAST_DAMPING = 1e-3, 1e-13


def _soft_minimum(a: Tensor, b: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Fischer and Burmeister's function, zero exactly where `min(a, b)` is, and its two slopes."""
    absent = a.isinf()
    a = torch.where(absent, 0, a)
    radius = torch.hypot(a, b).clamp_min(TINY)
    # The first form cancels when one argument is far larger than the other.
    value = torch.where(a + b > 0, 2 * a * b / (a + b + radius), a + b - radius)
    return (
        torch.where(absent, b, value),
        torch.where(absent, 0, 1 - a / radius),
        torch.where(absent, 1, 1 - b / radius),
    )


def _residual(problem: Problem, point: Point, y: Tensor, scales: Scales) -> tuple[Tensor, Tensor, Tensor]:
    """The scaled residual, and its slopes in the scaled unknowns and in the scaled functions."""
    slope_unit, value_unit = scales.slope_squares.sqrt(), scales.value_squares.sqrt()
    unit, row_unit = scales.curvature / slope_unit, scales.row_scale / value_unit
    region, equality = problem.region, problem.equality
    top, top_slack, top_push = _soft_minimum(unit * (region.upper - point.x), -point.stationarity(y) / slope_unit)
    box, box_slack, box_push = _soft_minimum(unit * (point.x - region.lower), -top)
    rows, row_value, row_price = _soft_minimum(point.values / value_unit, y * row_unit)
    return (
        torch.cat([box, torch.where(equality, point.values / value_unit, rows)], -1),
        torch.cat([box_slack + box_push * top_slack, torch.where(equality, 0, row_price)], -1),
        torch.cat([box_push * top_push, torch.where(equality, 1, row_value)], -1),
    )


def step(
    problem: Problem,
    point: Point,
    jacobian: Jacobian,
    y: Tensor,
    scales: Scales,
    gain_unit: Tensor,
    ceiling: Tensor,
    length: Tensor,
) -> tuple[Point, Tensor, Tensor]:
    """The next point, its multipliers and its merit. `length` is the share of the step to try first."""
    region, size = problem.region, point.x.shape[-1]
    residual, unknown_slope, function_slope = _residual(problem, point, y, scales)
    left, unit = scales.sides(torch.cat([scales.curvature, scales.row_scale], -1).rsqrt())
    system = y.new_zeros(*unit.shape, unit.shape[-1])
    system[..., :size, :size] = jacobian.full()
    system[..., :size, size:] = -point.price_rows.matrix.mT
    system[..., size:, :size] = point.rows.matrix
    system = system * (function_slope * left).unsqueeze(-1) * unit.unsqueeze(-2) + torch.diag_embed(unknown_slope)

    scale = (gain_unit * size).sqrt()
    merit = residual.square().sum(-1).sqrt() / scale
    descent = -matvec(system.mT, residual)
    pushed = descent[..., :size]
    blocked = ((point.x <= region.lower) & (pushed < 0)) | ((point.x >= region.upper) & (pushed > 0))
    movable = torch.cat([~blocked, torch.ones_like(y, dtype=torch.bool)], -1)
    system = system * movable.unsqueeze(-2)
    damping = (_DAMPING * merit.clamp_max(1) + _LEAST_DAMPING).unsqueeze(-1).expand_as(unit)
    factors, _ = torch.linalg.cholesky_ex(finite_or_zero(system.mT @ system) + torch.diag_embed(damping))
    direction = torch.cholesky_solve((descent * movable).unsqueeze(-1), factors).squeeze(-1)
    direction = finite_or_zero(unit * direction)

    ceiling = ceiling.maximum(merit)
    for attempt in range(_BACKTRACKS + 1):
        move = length.unsqueeze(-1) * direction
        trial, trial_y = problem.at(region.clamp(point.x + move[..., :size])), y + move[..., size:]
        reached = nan_to_inf(_residual(problem, trial, trial_y, scales)[0].square().sum(-1).sqrt() / scale)
        good = (reached <= ceiling - ARMIJO * length * merit) | (length == 0)
        if good.all():
            break
        length = torch.where(good, length, length * (BACKTRACK if attempt < _BACKTRACKS - 1 else 0))
    return trial, trial_y, reached
