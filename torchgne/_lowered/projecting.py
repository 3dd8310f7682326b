"""Projecting on a game's feasible set by the cheapest exact method."""

from collections.abc import Callable

import torch
from torch import Tensor

from .._core import autodiff, graphs, implicit, kinks, projection
from .._core.custom_functions import Lagrangian
from .._core.region import Region
from .._core.tensors import WIDE, norm
from .._errors import warn
from .constraints import ConstraintSet

# Compiles a game's constraints in a dtype.
Constraints = Callable[[torch.dtype], ConstraintSet]
# Projects its first argument. The second, if given, is an earlier projection that serves as a warm start.
Projector = Callable[[Tensor, Tensor | None], Tensor]
# The share of the way to the middle by which a random start leaves the boundary.
_INWARD = 0.1


def projector(constraints: Constraints, dtype: torch.dtype, active: Tensor | None = None) -> Projector:
    """The projection for solvers: silent on an empty set, and with no graph. It may skip the inactive."""
    listed = constraints(dtype)
    if not listed.parts:
        return lambda x, near: x
    if (simplices := listed.simplices) is not None:
        return lambda x, near: simplices.project(x)
    return region_projector(lambda wanted: (listed if wanted == dtype else constraints(wanted)).region, dtype, active)


def region_projector(
    region_in: Callable[[torch.dtype], Region], dtype: torch.dtype, active: Tensor | None = None, eps: float = 0.0
) -> Projector:
    """`eps` is the precision of the smooth rows, by default that of `dtype`."""
    region = region_in(dtype)
    if region.has_closed_form():
        return lambda x, near: region.project_in_closed_form(x)
    wide, eps = region if dtype == WIDE else region_in(WIDE), eps or torch.finfo(dtype).eps
    return lambda x, near: projection.project(
        wide, x.to(WIDE), eps, None if near is None else near.to(WIDE), active
    ).x.to(x)


def gradient_mapping(x: Tensor, slope: Tensor, project: Projector, step: Tensor | float | None = None) -> Tensor:
    """G = (x - P[x - step g]) / step, for the `slope` g of a cost. By default the trial step is as long as x.

    A projection undoes the part of g that points out of the set only if the move is one multiple of g in all the
    variables that a row ties together. A move along G may have any metric D. For x = P[x - D G] means that -D G is
    normal to the set, while -step G leads into it. So G . D G <= 0, and G = 0: x is a stationary point.
    """
    if step is None:
        length = norm(x)
        step = (torch.where(length > 0, length, 1) / norm(slope)).nan_to_num(1.0, 1.0).unsqueeze(-1)
    trial = x - step * slope
    landed = project(trial, x)
    # In this form, a slope that the projection leaves alone keeps all its digits.
    return slope + torch.where(trial == landed, 0, (trial - landed) / step)


def project(constraints: Constraints, a: Tensor) -> Tensor:
    region = constraints(a.dtype).region
    if region.has_closed_form():
        return region.project_in_closed_form(a)
    eps = torch.finfo(a.dtype).eps
    with autodiff.no_graph():
        target = a.to(WIDE, copy=True)
        detached = constraints(WIDE).region
        found = projection.project(detached, target, eps)
        failed = ~found.solved & target.isfinite().all(-1)
        problem = projection.projection_problem(detached, target, eps)
    if failed.any():
        warn(
            f"the projection did not converge in {int(failed.sum())} of {failed.numel()} instances: their "
            "feasible set may be empty or not convex. torchgne.check(game) tells which."
        )
    region = constraints(WIDE).region
    if not autodiff.tracking() or not (a.requires_grad or region.requires_grad(found.x)):
        return found.x.to(a)

    def stationarity(x: Tensor, y: Tensor) -> Tensor:
        return x - a.to(WIDE) - region.attached_force(x, y)

    functions = projection.projection_functions(detached, target), projection.projection_functions(region, a.to(WIDE))
    culprits = graphs.custom_functions(detached.values, found.x) if region.smooth else []
    lagrangian = Lagrangian(functions[1].gain, region, found.x, found.y, found.solved, eps)
    limiter = lagrangian.limiter(culprits, problem, found.y) if culprits else None
    if limiter and not limiter.order:
        return limiter(found.x.to(a))
    on_kinks = kinks.attach(problem, *functions, found.x, found.y, found.solved, eps)
    attached = on_kinks or implicit.attach(problem, found.x, found.y, region, stationarity, found.solved)
    return limiter(attached.x.to(a)) if limiter else attached.x.to(a)


def feasible_start(constraints: Constraints, batch: torch.Size, draws: Tensor) -> Tensor:
    """Turns U(0, 1) draws into feasible profiles, off the bounds where the set allows."""
    lower, upper = constraints(draws.dtype).region.typical_box()
    project = projector(constraints, draws.dtype)
    middle = project(((lower + upper) / 2).expand(*batch, -1), None)
    drawn = project(lower.lerp(upper, draws), None)
    # The last projection matters only where the set is not convex.
    return project(drawn.lerp(middle, _INWARD), drawn)
