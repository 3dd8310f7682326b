"""The KKT solver's first point, and the state in which it begins there."""

import math

import torch
from torch import Tensor

from .interior import move_inside
from .jacobians import Jacobian
from .kkt_state import INTERIOR, STUCK, KKTState
from .problem import Point, Problem
from .scales import Scales
from .tensors import select

# The relative error at which the active set is first tried: as a rule, and after steps that keep one already.
FIRST_REFINEMENT, AUGMENTED_REFINEMENT = 1e-3, 1e-2
# Least squares takes dense algebra, for which a sparse system is stored whole up to this order.
_RESERVE_ORDER = 1500
# The share of the typical box by which a start is moved off its bounds.
MARGIN = 0.01
# The shares of the way from the anchor to the centre at which a start is tried, while the field is undefined.
_BACKING_OFF = (1.0, 0.1, 1e-3, 1e-6, 1e-12)
# The margin of a start that has backed off, at most.
_BACKED_OFF_MARGIN = 1e-4


def finite_start(problem: Problem, x: Tensor, margin: Tensor | float) -> tuple[Point, bool]:
    """Backs off to the centre, and on to the corner nearest 0, where the field is undefined. True if that helps."""
    point = problem.at(move_inside(problem, x, margin))
    if point.finite().all():
        return point, True
    center = problem.region.center(x.shape[:-1])
    corner = problem.region.anchor.expand_as(x)
    spares = [((x + center) / 2, 1.0), *((corner.lerp(center, share), share) for share in _BACKING_OFF)]
    for spare, share in spares:
        point = problem.at(
            select(point.finite(), point.x, move_inside(problem, spare, min(_BACKED_OFF_MARGIN, 0.1 * share)))
        )
        if point.finite().all():
            return point, True
    return point, False


def allows_least_squares(problem: Problem, point: Point, jacobian: Jacobian) -> bool:
    small = point.x.shape[-1] + problem.count <= _RESERVE_ORDER
    return jacobian.is_dense or (small and jacobian.separable() is None)


def first_state(point: Point, y: Tensor, scales: Scales, gain_unit: Tensor, reserve: bool) -> KKTState:
    """Its slacks and duals are left for the interior-point method to set."""
    x = point.x
    zero = torch.zeros_like(x[..., 0])
    counter, far, no = torch.zeros_like(zero, dtype=torch.long), zero + math.inf, zero > 0
    unset = x.new_zeros(()).expand(*zero.shape, 2 * x.shape[-1] + y.shape[-1])
    return KKTState(
        x=x, y=y, error=far, origin=x, iterate=x, slack=unset, dual=unset,
        curvature=scales.curvature, row_scale=scales.row_scale, first_curvature=scales.curvature,
        first_row_scale=scales.row_scale, gain_unit=gain_unit, ceiling=zero, record=far, idle=counter, age=counter,
        careful=no, relative=far, refine_below=zero + FIRST_REFINEMENT, waiting=no, reserve=no | reserve,
        phase=torch.where(point.finite(), INTERIOR, STUCK), iterations=counter, stakes=scales.stakes,
        row_stakes=scales.row_stakes, penalty=zero, violation=zero,
    )  # fmt: skip
