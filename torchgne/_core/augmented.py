"""A projected Newton step on the augmented Lagrangian (Rockafellar 1974), for players whose cost curves down.

An interior-point step needs linearised rows that can all hold. Those of two cars that pass through each other cannot,
and its multipliers then run away. Here a row is a penalty, which may be violated on the way. Each player's step
descends, so that it leads away from saddles.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from . import inertia
from .active_set import ActiveSet
from .jacobians import Jacobian
from .layout import layout_of
from .problem import Point, Problem
from .scales import Scales
from .tensors import TINY, finite_or_zero, nan_to_inf, norm, select
from .tolerances import ARMIJO

# The two first penalties, in units of a row's scale; and the factor by which one grows.
_SOFT, _FIRM, _GROWTH = 0.1, 10.0, 10.0
# A start counts as feasible if its violation is below this share of its size.
_NEARLY_FEASIBLE = 1e-3
# Multipliers move once the slopes are within this factor of the violation. The penalty grows unless that violation
# has fallen to the second number's share of the last.
_SETTLED, _FAST = 2.0, 0.2
# A variable is held if this share of a gradient step would take it to a bound (Bertsekas 1982).
_NEAR_BOUND = 0.05
# A step is at most this many times the size of the point and its slopes.
_LONGEST = 10.0
# A corrected step must fall by this share of its curvature, where an exact one falls by all. A flatter one jams.
_STEEP = 0.25
# The line search's trials, the range of the factor between them, and the fall of the residual that also ends it.
_TRIALS, _SHRINKING, _RESIDUAL_FALL = 8, (0.1, 0.5), 0.5


@dataclass
class Multipliers:
    """The estimates `y`, the weight of the penalty, and the violation at which `y` last moved."""

    y: Tensor
    penalty: Tensor
    violation: Tensor


@dataclass
class Step:
    """`y` are the forces of the rows at `point`. `descended` marks a step that was not guided by the residual."""

    point: Point
    y: Tensor
    multipliers: Multipliers
    length: Tensor
    residual: Tensor
    descended: Tensor


class _Lagrangian:
    def __init__(self, problem: Problem, scales: Scales, multipliers: Multipliers) -> None:
        self.problem, self.scales, self.y = problem, scales, multipliers.y
        self.softness = scales.row_scale / multipliers.penalty.clamp_min(_SOFT).unsqueeze(-1)

    def forces(self, values: Tensor) -> Tensor:
        return self.problem.signed(self.y - values / self.softness)

    def residual(self, point: Point, y: Tensor) -> Tensor:
        region, scales = self.problem.region, self.scales
        moved = (point.stationarity(y) / scales.curvature).clamp(point.x - region.upper, point.x - region.lower)
        return nan_to_inf(scales.per_stake(moved.square() * scales.curvature).sum(-1).sqrt())

    def violation(self, y: Tensor) -> Tensor:
        return norm((y - self.y) * self.softness / self.scales.value_squares.sqrt())

    def change(self, old: Point, old_y: Tensor, new: Point, new_y: Tensor) -> Tensor:
        """The work of the costs along a step, by the trapezoid rule. With a potential, it is the change of that."""
        move = new.x - old.x
        if self.problem.ownership:
            return ((old.stationarity(old_y) + new.stationarity(new_y)) * move).sum(-1) / 2
        penalty = (self.softness * (new_y - old_y) * (new_y + old_y)).sum(-1)
        return (((old.field + new.field) * move).sum(-1) + penalty) / 2


def first_penalty(problem: Problem, point: Point, y: Tensor, scales: Scales) -> Tensor:
    """A firm one keeps a feasible or warm start on its side of each row. From any other, steps would crawl along it."""
    shortfall = problem.signed(-point.values)
    outside = norm(shortfall / scales.value_squares.sqrt()) > _NEARLY_FEASIBLE * problem.size(point, scales)
    return torch.full_like(point.x[..., 0], _FIRM).masked_fill(outside & (y == 0).all(-1), _SOFT)


def step(problem: Problem, point: Point, last: Multipliers, scales: Scales, careful: Tensor, longest: Tensor) -> Step:
    """`longest` caps the share of the step; 0 holds an instance still. `careful` ones leave out the rows' curvature."""
    lagrangian = _Lagrangian(problem, scales, last)
    estimate = lagrangian.forces(point.values)
    violation = lagrangian.violation(estimate)
    settled = (lagrangian.residual(point, estimate) < _SETTLED * violation) & (longest > 0)
    penalty = torch.where(settled & (violation > _FAST * last.violation), _GROWTH * last.penalty, last.penalty)
    multipliers = Multipliers(
        select(settled, estimate, last.y), penalty.clamp_max(inertia.STIFF), violation.where(settled, last.violation)
    )
    lagrangian = _Lagrangian(problem, scales, multipliers)
    y, region = lagrangian.forces(point.values), problem.region
    target = point.x - _NEAR_BOUND * point.stationarity(y) / scales.curvature
    active = ActiveSet(target <= region.lower, target >= region.upper, problem.equality | (y > 0))
    jacobian, shifted = _descending(lagrangian, point, estimate, active, careful & (longest > 0), longest > 0)
    move = _direction(lagrangian, point, y, jacobian, active)
    size = norm(move * scales.per_stake(scales.curvature).sqrt())
    reach = _LONGEST * problem.size(point, scales).maximum(violation) * move.shape[-1] ** 0.5
    length = torch.where(size.isfinite(), longest.minimum(reach / size.clamp_min(TINY)), 0)
    before = y
    point, y, length = _search(lagrangian, point, y, finite_or_zero(move), length)
    # A cost that curves down can outgrow a soft penalty. A curved row is also left by a good step along it.
    was, now = (lagrangian.violation(torch.where(problem.curved, multipliers.y, each)) for each in (before, y))
    escapes = shifted & (now > was) & (longest > 0)
    multipliers.penalty = torch.where(escapes, _GROWTH * penalty, penalty).clamp_max(inertia.STIFF)
    return Step(point, y, multipliers, length, lagrangian.residual(point, y) + lagrangian.violation(y), shifted)


def _descending(
    lagrangian: _Lagrangian, point: Point, y: Tensor, active: ActiveSet, careful: Tensor, moving: Tensor
) -> tuple[Jacobian, Tensor]:
    """The exact Jacobian where its step descends. Elsewhere Gauss and Newton's, shifted as far as each player needs."""
    problem, unit, layout = lagrangian.problem, lagrangian.scales.curvature, lagrangian.problem.layout
    weights = (active.rows / lagrangian.softness).unsqueeze(-2)
    held = inertia.STIFF * unit * (active.at_lower | active.at_upper)
    exact = ~careful
    if (exact & moving).any():
        jacobian = problem.linearize(point.x, y)
        exact = exact & inertia.own_test(jacobian, point.price_rows, weights, None)(held).all(-1)
        if (exact | ~moving).all():
            return jacobian, ~exact
    jacobian = problem.linearize(point.x, y * (problem.equality | exact.unsqueeze(-1)))
    layout = layout or layout_of((unit.shape[-1],), unit.device)
    shifts = inertia.shifts(inertia.own_test(jacobian, point.price_rows, weights, layout), held, unit, layout)
    return jacobian.plus_diagonal(layout.spread(shifts) * unit), (shifts > 0).any(-1)


def _direction(lagrangian: _Lagrangian, point: Point, y: Tensor, jacobian: Jacobian, active: ActiveSet) -> Tensor:
    """Newton's step, corrected for the rows and bounds that it would cross, if that still descends well."""
    problem, region, x = lagrangian.problem, lagrangian.problem.region, point.x
    soft = replace(point, values=point.values - lagrangian.softness * lagrangian.y, softness=lagrangian.softness)
    first = active.step(problem, soft, y, jacobian, lagrangian.scales, exact=False)[0]

    def pressed(move: Tensor) -> Tensor:
        return active.rows | (lagrangian.forces(point.values + point.rows.apply(move)) > 0)

    def corrected(guess: ActiveSet) -> Tensor:
        return region.clamp(x + guess.step(problem, soft, y, jacobian, lagrangian.scales, exact=False)[0]) - x

    below, above = x + first < region.lower, x + first > region.upper
    more = ActiveSet(active.at_lower | below, active.at_upper | above, pressed(first))
    if all(torch.equal(*pair) for pair in zip(vars(active).values(), vars(more).values())):
        return first
    second = corrected(more)
    # A row that was added in vain pulls the step towards itself.
    needed = more.rows & pressed(second)
    if not torch.equal(needed, more.rows):
        second = corrected(ActiveSet(more.at_lower, more.at_upper, needed))
    stretch = active.rows * point.rows.apply(second).square() / lagrangian.softness
    curvature = (second * jacobian.apply(second)).sum(-1) + stretch.sum(-1)
    return select(-(point.stationarity(y) * second).sum(-1) > _STEEP * curvature.clamp_min(0), second, first)


def _search(
    lagrangian: _Lagrangian, point: Point, y: Tensor, move: Tensor, length: Tensor
) -> tuple[Point, Tensor, Tensor]:
    """Backtracks until the costs fall; or the residual, as nothing else need in a game without a potential."""
    problem, slopes, residual = lagrangian.problem, point.stationarity(y), lagrangian.residual(point, y)
    for attempt in range(_TRIALS + 1):
        trial = problem.at(problem.region.clamp(torch.addcmul(point.x, length.unsqueeze(-1), move)))
        forces = lagrangian.forces(trial.values)
        promised, change = (slopes * (trial.x - point.x)).sum(-1), lagrangian.change(point, y, trial, forces)
        falls = lagrangian.residual(trial, forces) < (1 - _RESIDUAL_FALL * length) * residual
        good = (length == 0) | (trial.finite() & (falls | ((promised < 0) & (change <= ARMIJO * promised))))
        if good.all():
            break
        shrink = (promised / (2 * (promised - change))).nan_to_num(0.0).clamp(*_SHRINKING)
        length = torch.where(good, length, length * shrink * (attempt < _TRIALS - 1))
    return trial, forces, length
