"""The Euclidean projection on any region, by the KKT solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .active_set import refine, seed_multipliers
from .blocks import has_rows
from .dense import DenseJacobian, Scales
from .kkt import solve_kkt
from .problem import Jacobian, Problem
from .region import Region
from .rows import DenseRows
from .separable import PlayerMatrices, SeparableJacobian
from .tensors import TINY, finite_or_zero, select

# Up to this many variables, dense algebra is the faster for linear rows and balls.
DENSE_SIZE = 96
# Up to this many, the curvature of smooth rows is taken whole.
_SMOOTH_DENSE_SIZE = 2000


@dataclass
class Projected:
    x: Tensor
    y: Tensor
    solved: Tensor


def prefers_dense(region: Region, size: int) -> bool:
    dense_rows = sum(b.count for b in region.blocks if has_rows(b, DenseRows))
    return size <= (_SMOOTH_DENSE_SIZE if region.smooth else max(DENSE_SIZE, dense_rows))


def projection_problem(region: Region, target: Tensor, eps: float) -> Problem:
    size = target.shape[-1]
    identity: Jacobian
    if prefers_dense(region, size):
        identity = DenseJacobian(torch.eye(size).to(target))
    else:
        identity = SeparableJacobian(PlayerMatrices(target.new_ones(size), True))
    return Problem(region, lambda x: x - target, lambda x: identity, eps)


def project(
    region: Region, target: Tensor, eps: float, near: Tensor | None = None, active: Tensor | None = None
) -> Projected:
    """Tries the active set of `near`, an earlier projection; the interior-point method does the rest.

    Instances that are not `active` are only clamped.
    """
    problem = projection_problem(region, target, eps if region.smooth else torch.finfo(target.dtype).eps)
    clamped = region.clamp(target)
    values = region.values(clamped)
    inside = (region.shortfall(values) == 0).all(-1)
    inside = inside if active is None else inside | ~active
    y = torch.zeros_like(values)
    if inside.all():
        return Projected(clamped, y, inside)

    point = problem.at(clamped if near is None else select(inside, clamped, near))
    compliance = finite_or_zero(point.rows.map(torch.square).apply(torch.ones_like(target)))
    scales = Scales(torch.ones_like(target), torch.where(compliance > TINY, compliance, 1))
    if near is not None:
        y = select(inside, y, seed_multipliers(problem, point, scales))
    found = refine(problem, point, y, scales, torch.zeros_like(target[..., 0]), ~inside)
    result = Projected(found.x, found.y, found.solved | inside)
    # The second pass has units taken near the answer, and least squares in reserve.
    for again in (False, True):
        pending = ~result.solved & target.isfinite().all(-1)
        if pending.any():
            start = result.x if again else region.center(target.shape[:-1])
            solver = solve_kkt(problem, start, active=pending, reserve=again)
            # Large multipliers keep the error a little above rounding level.
            solved = solver.solved | (solver.state["relative"] <= problem.eps**0.65)
            taken = pending & solved if again else pending
            result = Projected(
                select(taken, solver.state["x"], result.x),
                select(taken, solver.state["y"], result.y),
                torch.where(pending, solved, result.solved),
            )
    result.x = select(target.isnan().any(-1), clamped, result.x)
    result.y = region.signed(result.y)
    return result


def least_violation(region: Region, start: Tensor, eps: float, active: Tensor) -> tuple[Tensor, Tensor]:
    """A point of the box with the least squared violations, each in its row's units, and their multipliers."""
    flat = projection_problem(region, start, eps).jacobian(start).scaled(start.new_zeros(start.shape[-1]))
    problem = Problem(region, torch.zeros_like, lambda x: flat, eps if region.smooth else torch.finfo(start.dtype).eps)
    problem.softness = problem.scales(problem.at(start), flat).compliance
    state = solve_kkt(problem, start, active=active).state
    return state["x"], region.signed(state["y"])
