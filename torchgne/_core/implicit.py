"""Derivatives of a KKT point by the implicit function theorem. Memory does not depend on the steps taken.

On the active set, the solution z solves R(z, data) = 0. A Newton step `-J^-1 R` from z, with the Jacobian J held
fixed, moves nothing, but it has the right first derivatives in the data. Each further step makes one more order
right, so autograd needs no rule of its own, and all of its modes work. Where J is singular, each step is the least
move, which gives the right derivatives to every output that is the same in all solutions nearby.
"""

import enum
import functools
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import autodiff, transforms
from .active_system import ActiveSystem, Weak, linearised
from .problem import Problem
from .region import Region
from .surrogates import borrow_derivatives, isolated, limit_order
from .tensors import AGREEMENT_POWER, finite_or_zero, fixed_uniform, join, left_axis, select
from .uniqueness import Freedom

# Autograd does not tell how many derivatives it will take, so this many are provided for.
_ORDER = 2
BEYOND_ORDER = (
    "this derivative of a solution is of too high an order: autograd gives the first and second. For higher "
    "ones, nest torch.func.grad or jacrev around the whole call."
)

# Powers of eps: the relative step at which a kink is looked for, and the change that a move off a bound may bring.
_KINK_POWER, _SAME_POWER = 0.7, 0.4
# The longer of the two steps is this many times the shorter, and stays within a quarter of the way to a bound.
_LONGER = 64


class Search(enum.Enum):
    """For the continua that only end at the solution. There is none where it is known not to be unique."""

    NONE = enum.auto()
    QUICK = enum.auto()
    ALL = enum.auto()


@dataclass
class Attached:
    """`regular` marks the instances whose x has derivatives, `priced` those whose y has them.

    `inside` is `x` moved just off its bounds, where functions of it have finite derivatives.
    `rounding` is how far two evaluations of each variable's residual may differ.
    `freedom` tells which functions of them have derivatives: all, if it is `None`.
    """

    x: Tensor
    y: Tensor
    inside: Tensor
    regular: Tensor
    priced: Tensor
    rounding: Tensor
    freedom: Freedom | None


def provided_order() -> int:
    """How many derivatives a solution is given."""
    return max(_ORDER, transforms.depth())


def attach(
    problem: Problem, x: Tensor, y: Tensor, region: Region, stationarity: Callable[[Tensor, Tensor], Tensor],
    keep: Tensor, held: Tensor | None = None, *, search: Search = Search.QUICK, smooth: bool = False,
) -> Attached:  # fmt: skip
    """Gives a solution its derivatives, in the instances `keep`. The variables `held` stay on their bounds.

    `region` and the residual `stationarity(x, y)` carry the data's graph. `problem` carries none.
    Unless the problem is known to be `smooth`, an instance on a kink gets no derivatives.
    """
    with autodiff.no_graph():
        found = linearised(problem, x, y, held, degenerate=search is Search.NONE)
        system = found.system
        regular = keep & found.regular & (smooth or ~_on_kink(problem, x, y, system))
        priced = regular & found.priced
        freedom = system.freedom
        if search is not Search.NONE:
            freedom = Weak(problem, y, system, held).freedom(thorough=search is Search.ALL)
        freedom = freedom.only(regular)
        inside = _off_bounds(problem, x, system)
        units = join([system.scales.slope_squares, system.scales.value_squares], x).sqrt()
        rounding = problem.eps**AGREEMENT_POWER * problem.size(system.point, system.scales).unsqueeze(-1) * units
    active, values, zero = system.active, functools.partial(problem.values, region=region), x.new_zeros(())
    order = provided_order()
    # Both are 0 throughout: only their derivatives change.
    dx, dy = torch.zeros_like(x), torch.zeros_like(y)

    def residual() -> Tensor:
        return torch.cat([stationarity(inside + dx, y + dy), values(inside + dx)], -1)

    for _ in range(order):
        rx, ry = isolated(residual, regular, lambda: rounding).split([x.shape[-1], y.shape[-1]], -1)
        rx, ry = active.pin(region, -rx, x + dx), torch.where(active.rows, -ry, 0)
        step_x, step_y = system.solve(select(regular, rx, zero), select(regular, ry, zero))
        dx = borrow_derivatives(zero, active.pin(region, dx + step_x), regular)
        dy = borrow_derivatives(zero, torch.where(active.rows, dy + step_y, 0), regular)
    dx, dy = limit_order(dx, order, BEYOND_ORDER), limit_order(dy, order, BEYOND_ORDER)
    rounding = rounding[..., : x.shape[-1]]
    return Attached(x + dx, y + select(priced, dy, zero), inside + dx, regular, priced, rounding, freedom)


def adjoint(problem: Problem, x: Tensor, y: Tensor) -> Tensor:
    """How a generic sum of the solution's variables responds to a push on each. Every gradient is such a product."""
    with autodiff.no_graph():
        system = linearised(problem, x, y, None, degenerate=False).system
        lengths = system.scales.slope_squares.sqrt() / system.scales.curvature
        with autodiff.variable(torch.zeros_like(x)) as push:
            moved = system.solve(push * system.free, torch.zeros_like(y))[0]
            weights = (1 + fixed_uniform(x.shape[-1:], x, seed=45)) / lengths
            return finite_or_zero(autodiff.pull_back(moved, (push,), weights)[0])


def _on_kink(problem: Problem, x: Tensor, y: Tensor, system: ActiveSystem) -> Tensor:
    """Whether a slope jumps at `x`, as that of |x| does at 0: a far longer step then changes it no more."""
    point, scales, free = system.point, system.scales, system.free
    slopes = problem.size(point, scales).unsqueeze(-1) * scales.slope_squares.sqrt()
    slack = (x - problem.region.lower).minimum(problem.region.upper - x)
    step = (problem.eps**_KINK_POWER * (slopes / scales.curvature).maximum(x.abs())).clamp_min(problem.eps**4)
    step = free * (1 + fixed_uniform(x.shape[-1:], x, seed=15)) * step.minimum(slack / (4 * _LONGER))
    moved = x + left_axis(x.new_tensor([[1], [-1], [_LONGER], [-_LONGER]]), x.ndim - 1) * step
    changes = finite_or_zero(problem.field(moved) - point.field).abs()
    if problem.region.smooth:
        prices = problem.ownership.table(y, problem.region.count).sum(-2) if problem.ownership else y
        changes = changes + finite_or_zero(problem.region.force(moved, prices) - problem.region.force(x, prices)).abs()
    changes = changes * free
    return ((changes[:2] > problem.eps**0.5 * slopes) & (changes[:2] > changes[2:] / 2)).any(0).any(-1)


def _off_bounds(problem: Problem, x: Tensor, system: ActiveSystem) -> Tensor:
    """`x`, moved inside by next to nothing, unless that crosses a jump.

    The slope of `(t a)^1.5` has no derivative at a = 0, and its NaN would survive a factor of 0.
    """
    inward = problem.region.inward(x, problem.eps)
    if not inward.any():
        return x
    moved = x + inward
    point, field = system.point, problem.field(moved)
    size = problem.size(point, system.scales).unsqueeze(-1) * system.scales.slope_squares.sqrt()
    same = (inward != 0) | (
        (field - point.field).abs() <= problem.eps**_SAME_POWER * (size + finite_or_zero(field).abs())
    )
    return select((same & field.isfinite()).all(-1) & problem.values(moved).isfinite().all(-1), moved, x)
