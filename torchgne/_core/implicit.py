"""Derivatives of a KKT point by the implicit function theorem. Memory does not depend on the steps taken.

On the active set, the solution z solves R(z, data) = 0. A Newton step `-J^-1 R` from z, with the Jacobian J held
fixed, moves nothing, but it has the right first derivatives in the data. Each further step makes one more order
right, so autograd needs no rule of its own, and all of its modes work.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import autodiff, transforms
from .active_set import ActiveSet
from .backends import Solve
from .cost_jacobians import LARGEST_DENSE
from .jacobians import Jacobian
from .problem import Point, Problem
from .region import Region
from .scales import Scales
from .surrogates import borrow_derivatives, isolated, limit_order
from .tensors import AGREEMENT_POWER, finite_or_zero, fixed_uniform, join, largest, left_axis, select

# A scaled response above this comes from the regularisation: the system is singular.
_SINGULAR = 3e7
# The share of its terms by which an active row may miss a change that is asked of it.
_ROW_ERROR = 1e-5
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


@dataclass
class Attached:
    """`regular` marks the instances whose x has derivatives, `priced` those whose y has them.

    `inside` is `x` moved just off its bounds, where functions of it have finite derivatives.
    `rounding` is how far two evaluations of each variable's residual may differ.
    """

    x: Tensor
    y: Tensor
    inside: Tensor
    regular: Tensor
    priced: Tensor
    rounding: Tensor


def provided_order() -> int:
    """How many derivatives a solution is given."""
    return max(_ORDER, transforms.depth())


def attach(
    problem: Problem, x: Tensor, y: Tensor, region: Region, stationarity: Callable[[Tensor, Tensor], Tensor],
    keep: Tensor, held: Tensor | None = None, outcome_slopes: Tensor | None = None, *, smooth: bool = False,
) -> Attached:  # fmt: skip
    """Gives a solution its derivatives, in the instances `keep`. The variables `held` stay on their bounds.

    `region` and the residual `stationarity(x, y)` carry the data's graph. `problem` carries none.
    `outcome_slopes` are those of a generic sum of the values that must be unique. By default, all of `x` must.
    Unless the problem is known to be `smooth`, an instance on a kink gets no derivatives.
    """
    with autodiff.no_graph():
        system = _linearised(problem, x, y, held, outcome_slopes)
        regular = keep & system.regular & (smooth or ~_on_kink(problem, x, y, system))
        priced = regular & system.priced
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
    return Attached(x + dx, y + select(priced, dy, zero), inside + dx, regular, priced, rounding[..., : x.shape[-1]])


def adjoint(problem: Problem, x: Tensor, y: Tensor) -> Tensor:
    """How a generic sum of the solution's variables responds to a push on each. Every gradient is such a product."""
    with autodiff.no_graph():
        system = _linearised(problem, x, y, None, None)
        free = ~(system.active.at_lower | system.active.at_upper)
        lengths = system.scales.slope_squares.sqrt() / system.scales.curvature
        with autodiff.variable(torch.zeros_like(x)) as push:
            moved = system.solve(push * free, torch.zeros_like(y))[0]
            weights = (1 + fixed_uniform(x.shape[-1:], x, seed=45)) / lengths
            return finite_or_zero(autodiff.pull_back(moved, (push,), weights)[0])


@dataclass
class _System:
    point: Point
    scales: Scales
    active: ActiveSet
    solve: Solve
    regular: Tensor
    priced: Tensor


def _linearised(problem: Problem, x: Tensor, y: Tensor, held: Tensor | None, outcome_slopes: Tensor | None) -> _System:
    point, jacobian = problem.at(x), problem.jacobian_at(x)
    scales = problem.scales(point, jacobian)
    active = ActiveSet.guess(problem, point, y, scales)
    active.rows = active.rows & (point.rows.absolute().apply(torch.ones_like(x)) > 0)
    if outcome_slopes is not None:
        # Among equally good moves, rounding would free some variables that cannot pass their bound.
        held = (x <= problem.region.lower) | (x >= problem.region.upper)
    if held is not None:
        active.at_lower = torch.where(held, x <= problem.region.lower, active.at_lower)
        active.at_upper = torch.where(held, x > problem.region.lower, active.at_upper)
    whole = problem.with_curvature(jacobian, x, y, exact=True)
    if not whole.exact:
        raise MemoryError(
            f"these derivatives need a dense matrix, as the curvature of the utilities or of an active Inequality is "
            f"not sparse, and so at most {LARGEST_DENSE:,} variables, got {x.shape[-1]:,}. "
            "Call it under torch.no_grad()."
        )
    system = _factored(point, whole, active, scales, outcome_slopes)
    if system.regular.all():
        return system
    # A solution near 0 says nothing of how the players' scales compare.
    other = problem.scales(replace(point, x=x.abs().clamp_min(1)), jacobian)
    return _factored(point, whole, active, scales.where(system.regular, other), outcome_slopes)


def _factored(
    point: Point, jacobian: Jacobian, active: ActiveSet, scales: Scales, outcome_slopes: Tensor | None
) -> _System:
    """Factors the system, and tries it on a push of one unit for each player and row."""
    scales, x = active.rescaled(point, scales), point.x
    solve = active.factor(point, jacobian, scales, exact=True)
    slope_unit, row_unit = scales.slope_squares.sqrt(), scales.value_squares.sqrt()
    push = (1 + fixed_uniform(x.shape[-1:], x, seed=2)) * slope_unit * ~(active.at_lower | active.at_upper)
    pull = (1 + fixed_uniform(row_unit.shape[-1:], x, seed=3)) * row_unit * active.rows
    if outcome_slopes is None:
        moved, repriced = solve(push, pull)
        regular = largest((moved * scales.curvature / slope_unit).abs()) < _SINGULAR
    else:
        # Such a push has no part along the equilibria, so unless an outcome is not unique, regularisation bears none.
        left = along = outcome_slopes * (push != 0)
        for _ in range(_ORDER):
            moved, prices = solve(left, 0 * pull)
            left = (left - jacobian.apply(moved) + point.price_rows.transpose(prices)) * (push != 0)
        regular = largest(left.abs()) <= _ROW_ERROR * largest(along.abs())
        repriced = solve(0 * push, pull)[1]
    if active.rows.any():
        regular = regular & _rows_hold(point, active, solve, push / scales.curvature)
    priced = regular & (largest((repriced * scales.row_scale / row_unit).abs()) < _SINGULAR)
    return _System(point, scales, active, solve, regular, priced)


def _rows_hold(point: Point, active: ActiveSet, solve: Solve, move: Tensor) -> Tensor:
    """Whether the active rows follow a change that `move` could meet. Too much regularisation lets them give."""
    wanted = point.rows.apply(move) * active.rows
    found = solve(torch.zeros_like(move), wanted)[0]
    terms = point.rows.absolute().apply(move.abs() + found.abs() * (move != 0))
    return (((point.rows.apply(found) - wanted).abs() <= _ROW_ERROR * terms) | ~active.rows | (terms == 0)).all(-1)


def _on_kink(problem: Problem, x: Tensor, y: Tensor, system: _System) -> Tensor:
    """Whether a slope jumps at `x`, as that of |x| does at 0: a far longer step then changes it no more."""
    point, scales, free = system.point, system.scales, ~(system.active.at_lower | system.active.at_upper)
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


def _off_bounds(problem: Problem, x: Tensor, system: _System) -> Tensor:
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
