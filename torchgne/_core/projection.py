"""The Euclidean projection on any region, by the KKT solver."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import deadline, kinks
from .active_set import refine, seed_multipliers
from .jacobians import PlayerMatrices, SeparableJacobian
from .kkt_run import solve_kkt
from .problem import Problem
from .region import Region
from .scales import Scales
from .tensors import TINY, finite_or_zero, select

# Large multipliers keep the error a little above rounding level, so eps to this power counts as solved.
_SOLVED_POWER = 0.65


@dataclass
class Projected:
    x: Tensor
    y: Tensor
    solved: Tensor


def projection_problem(region: Region, target: Tensor, eps: float) -> Problem:
    identity = SeparableJacobian(PlayerMatrices(target.new_ones(target.shape[-1]), True))
    return Problem(region, lambda x: x - target, lambda x: identity, eps)


def projection_functions(region: Region, target: Tensor) -> kinks.Functions:
    return kinks.Functions(lambda a, b: -(b - target).square() / 2, region, smooth=True)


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
    row_scale = finite_or_zero(point.rows.squared().apply(torch.ones_like(target)))
    scales = Scales(torch.ones_like(target), torch.where(row_scale > TINY, row_scale, 1))
    if near is not None:
        y = select(inside, y, seed_multipliers(problem, point, scales))
    found = refine(problem, point, y, scales, torch.zeros_like(target[..., 0]), ~inside)
    result = Projected(found.x, found.y, found.solved | inside)
    if region.smooth and not result.solved.all():
        result = _over_kinks(problem, target, result)
    # The second pass has units taken near the answer, and least squares in reserve.
    for again in (False, True):
        pending = ~result.solved & target.isfinite().all(-1)
        if pending.any() and not deadline.expired():
            start = result.x if again else region.center(target.shape[:-1])
            solver = solve_kkt(problem, start, active=pending, reserve=again)
            solved = solver.solved | (solver.state.relative <= problem.eps**_SOLVED_POWER)
            taken = pending & solved if again else pending
            result = Projected(
                select(taken, solver.state.x, result.x),
                select(taken, solver.state.y, result.y),
                torch.where(pending, solved, result.solved),
            )
    result.x = select(target.isnan().any(-1), clamped, result.x)
    result.y = region.signed(result.y)
    return result


def _over_kinks(problem: Problem, target: Tensor, result: Projected) -> Projected:
    """Solves what is left, if the rows have kinks."""
    start = problem.region.clamp(finite_or_zero(target))
    lifted = kinks.lift(problem, projection_functions(problem.region, target), start)
    if lifted is None:
        return result
    pending = ~result.solved & target.isfinite().all(-1)
    solver = lifted.solve(start, pending)
    solved = pending & (solver.solved | (solver.state.relative <= problem.eps**_SOLVED_POWER))
    x, y = lifted.split(solver.state.x)[0], lifted.inner(solver.state.y)
    return Projected(select(solved, x, result.x), select(solved, y, result.y), result.solved | solved)


def least_violation(region: Region, start: Tensor, eps: float, active: Tensor) -> tuple[Tensor, Tensor]:
    """A point of the box with the least squared violations, each in its row's units, and their multipliers."""
    flat = projection_problem(region, start, eps).jacobian(start).scaled(start.new_zeros(start.shape[-1]))
    problem = Problem(region, torch.zeros_like, lambda x: flat, eps if region.smooth else torch.finfo(start.dtype).eps)
    problem.softness = problem.scales(problem.at(start), flat).row_scale
    state = solve_kkt(problem, start, active=active).state
    return state.x, region.signed(state.y)
