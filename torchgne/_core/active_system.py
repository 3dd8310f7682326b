"""The KKT conditions, linearised at a solution on its active set: `K (dx, dy) = (rx, ry)`, where K may be singular.

The back ends give `S = (K + e D)^-1` for a small e. So `I - S K` keeps K's null space and all but removes the rest,
and `K S` does the opposite. Neither needs the value of e.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .active_set import ActiveSet
from .cost_jacobians import LARGEST_DENSE
from .jacobians import Jacobian
from .problem import Point, Problem
from .scales import Scales
from .tensors import fixed_uniform, largest, left_axis, select
from .uniqueness import SAMPLES, STILL, Directions, Freedom

# A scaled response above this comes from the regularisation: the system is too ill-conditioned.
_SINGULAR = 3e7
# The share of its terms by which an active row may miss a change that is asked of it, and a move be off.
_ERROR = 1e-5
# How often `I - S K` is applied to find the null space, and `K S` to take it out of a right-hand side.
_PROJECTIONS, _DEFLATIONS = 4, 2
# A price or a slack below this share of the solution's size counts as 0. The profile may be stored in float32.
_WEAK = 1e-6
# Up to this many such constraints, each mixture of kept and freed ones is factored.
_ENUMERATED = 6


class ActiveSystem:
    """Factors K. `freedom` holds generic directions of its null space."""

    def __init__(self, point: Point, jacobian: Jacobian, active: ActiveSet, scales: Scales) -> None:
        self.point = point
        self.jacobian = jacobian
        self.active = active
        self.scales = scales = active.rescaled(point, scales)
        self.free = ~(active.at_lower | active.at_upper)
        self._regularised = active.factor(point, jacobian, scales, exact=True)
        self._slope_unit = scales.slope_squares.sqrt()
        self._row_unit = scales.value_squares.sqrt()
        self._x_unit = self._slope_unit / scales.curvature
        self._y_unit = self._row_unit / scales.row_scale

        self.freedom = self._null_space()
        self._singular = ~(self.freedom.x.still.all(-1) & self.freedom.y.still.all(-1))
        self._deflations = _DEFLATIONS if self._singular.any() else 0
        # The instances whose response is so large that e shows in it, and takes a round of refinement to remove.
        self._refined: Tensor | None = None

    def _apply(self, dx: Tensor, dy: Tensor) -> tuple[Tensor, Tensor]:
        rx = torch.where(self.free, self._slopes(dx, dy), dx)
        return rx, torch.where(self.active.rows, self.point.rows.apply(dx), dy)

    def _slopes(self, dx: Tensor, dy: Tensor) -> Tensor:
        return self.jacobian.apply(dx) - self.point.price_rows.transpose(dy)

    def solve(self, rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        """The least move that meets what can be met of the right-hand side. S alone would magnify the rest by 1/e."""
        dx, dy = self._deflated(rx, ry)
        if self._refined is None:
            return dx, dy
        met_x, met_y = self._apply(dx, dy)
        more_x, more_y = self._deflated(rx - met_x, ry - met_y)
        return select(self._refined, dx + more_x, dx), select(self._refined, dy + more_y, dy)

    def _deflated(self, rx: Tensor, ry: Tensor) -> tuple[Tensor, Tensor]:
        for _ in range(self._deflations):
            met_x, met_y = self._apply(*self._regularised(rx, ry))
            rx = select(self._singular, met_x, rx)
            ry = select(self._singular, met_y, ry)
        return self._regularised(rx, ry)

    def _drawn(self, units: Tensor, seed: int) -> Tensor:
        draws = 2 * fixed_uniform((SAMPLES, units.shape[-1]), units, seed=seed) - 1
        return left_axis(draws, self.point.x.ndim - 1) * units

    def _directions(self, dx: Tensor, dy: Tensor, slopes: Tensor) -> Freedom:
        units = self._x_unit, self._y_unit, self._slope_unit
        return Freedom(*(Directions(move, unit.expand(move.shape[1:])) for move, unit in zip((dx, dy, slopes), units)))

    def response(self, pushed: Tensor) -> Freedom:
        """To a generic push on some free variables, and then some inactive rows."""
        variables, rows = pushed.split([self.free.shape[-1], self.active.rows.shape[-1]], -1)
        dx, dy = self._regularised(self._drawn(self._slope_unit, 66) * variables, self._drawn(self._y_unit, 67) * rows)
        return self._directions(dx, dy, torch.where(self.free & ~variables, 0, self._slopes(dx, dy)))

    def _null_space(self) -> Freedom:
        dx = self._drawn(self._x_unit, 61) * self.free
        dy = self._drawn(self._y_unit, 62) * self.active.rows
        for _ in range(_PROJECTIONS):
            back_x, back_y = self._regularised(*self._apply(dx, dy))
            dx = (dx - back_x) * self.free
            dy = (dy - back_y) * self.active.rows
            if not ((dx.abs() > STILL**1.5 * self._x_unit).any() | (dy.abs() > STILL**1.5 * self._y_unit).any()):
                break
        return self._directions(dx, dy, torch.where(self.free, 0, self._slopes(dx, dy)))

    def conditioning(self) -> tuple[Tensor, Tensor]:
        """The instances whose variables respond in proportion to a push, and those whose multipliers do as well."""
        x, rows = self.point.x, self.active.rows
        push = (1 + fixed_uniform(x.shape[-1:], x, seed=2)) * self._slope_unit * self.free
        pull = (1 + fixed_uniform(rows.shape[-1:], x, seed=3)) * self._row_unit * rows
        moves, units = self.solve(push, pull), (self._x_unit, self._y_unit)
        sizes = [largest((move / unit).abs()) for move, unit in zip(moves, units)]
        regular, priced = (size < _SINGULAR for size in sizes)
        if not (regular & priced).all():
            # Along a chain, such as a store's levels, the pushes add up. Such a response is found again from its image.
            self._refined = ~(regular & priced)
            moves = self.solve(push, pull)
            again = self.solve(*self._apply(*moves))
            errors = [largest(((move - other) / unit).abs()) for move, other, unit in zip(moves, again, units)]
            most = _SINGULAR * self.free.sum(-1)
            regular = regular | ((sizes[0] < most) & (errors[0] <= _ERROR * sizes[0]))
            priced = priced | ((sizes[1] < most) & (errors[1] <= _ERROR * sizes[1]))
        if rows.any():
            regular = regular & self._rows_hold(push / self.scales.curvature)
        return regular, regular & priced

    def _rows_hold(self, move: Tensor) -> Tensor:
        """Whether the active rows follow a change that `move` could meet. Too much regularisation lets them give."""
        rows, active = self.point.rows, self.active.rows
        wanted = rows.apply(move) * active
        found = self._regularised(torch.zeros_like(move), wanted)[0]
        terms = rows.absolute().apply(move.abs() + found.abs() * (move != 0))
        return (((rows.apply(found) - wanted).abs() <= _ERROR * terms) | ~active | (terms == 0)).all(-1)


@dataclass
class Linearisation:
    """The system that gives a solution its derivatives, and where it can: see `ActiveSystem.conditioning`."""

    system: ActiveSystem
    regular: Tensor
    priced: Tensor


def linearised(problem: Problem, x: Tensor, y: Tensor, held: Tensor | None, *, degenerate: bool) -> Linearisation:
    """The variables `held` stay on their bounds. So do all that lie on one, if `x` is known to be `degenerate`."""
    point, jacobian = problem.at(x), problem.jacobian_at(x)
    scales = problem.scales(point, jacobian)
    active = ActiveSet.guess(problem, point, y, scales)
    active.rows = active.rows & (point.rows.absolute().apply(torch.ones_like(x)) > 0)
    # Among equally good moves, rounding would free some variables that cannot pass their bound.
    on_bounds = (x <= problem.region.lower) | (x >= problem.region.upper)
    if degenerate or held is not None:
        active = _holding(active, problem, x, on_bounds if degenerate or held is None else held)
    whole = problem.with_curvature(jacobian, x, y, exact=True)
    if not whole.exact:
        raise MemoryError(
            f"these derivatives need a dense matrix, as the curvature of the utilities or of an active Inequality is "
            f"not sparse, and so at most {LARGEST_DENSE:,} variables, got {x.shape[-1]:,}. "
            "Call it under torch.no_grad()."
        )
    system = ActiveSystem(point, whole, active, scales)
    loose = on_bounds & system.free & ~system.freedom.x.still.all(-1, keepdim=True)
    if loose.any():
        active = _holding(active, problem, x, loose)
        system = ActiveSystem(point, whole, active, scales)
    regular, priced = system.conditioning()
    doubtful = ~regular | (~system.freedom.x.still.all(-1) & (largest(x.abs()) < 1))
    if doubtful.any():
        # A solution near 0 says nothing of how the players' scales compare.
        other = problem.scales(replace(point, x=x.abs().clamp_min(1)), jacobian)
        system = ActiveSystem(point, whole, active, other.where(doubtful, scales))
        regular, priced = system.conditioning()
    return Linearisation(system, regular, priced)


def _holding(active: ActiveSet, problem: Problem, x: Tensor, held: Tensor) -> ActiveSet:
    low = x - problem.region.lower <= problem.region.upper - x
    return ActiveSet(torch.where(held, low, active.at_lower), torch.where(held, ~low, active.at_upper), active.rows)


class Weak:
    """The bounds and rows that are tight at a price of 0. A continuum may leave any of them, or put a price on it."""

    def __init__(self, problem: Problem, y: Tensor, system: ActiveSystem, held: Tensor | None) -> None:
        self._problem = problem
        self._system = system
        point, scales, region = system.point, system.scales, problem.region
        x, size = point.x, _WEAK * problem.size(point, scales).unsqueeze(-1)
        gaps = (x - region.lower).minimum(region.upper - x) * scales.curvature
        bounds = gaps.maximum(point.stationarity(y).abs()) <= size * scales.slope_squares.sqrt()
        bounds = bounds & (region.lower < region.upper) & (held is None or ~held)
        rows = point.values.maximum(y * scales.row_scale) <= size * scales.value_squares.sqrt()
        rows = rows & ~problem.equality & (point.rows.absolute().apply(torch.ones_like(x)) > 0)
        self._mask = torch.cat([bounds, rows], -1)

    def _keeping(self, kept: Tensor) -> ActiveSystem:
        """The system with these weak constraints active, and the other weak ones not."""
        system, active, x = self._system, self._system.active, self._system.point.x
        sizes = [x.shape[-1], active.rows.shape[-1]]
        (bounds, rows), (held, tight) = self._mask.split(sizes, -1), (self._mask & kept).split(sizes, -1)
        loose = ActiveSet(active.at_lower & ~bounds, active.at_upper & ~bounds, (active.rows & ~rows) | tight)
        other = _holding(loose, self._problem, x, held)
        if all(map(torch.equal, vars(other).values(), vars(active).values())):
            return system
        return ActiveSystem(system.point, system.jacobian, other, system.scales)

    def freedom(self, *, thorough: bool) -> Freedom:
        """That of the system, and of those with all let go, or all kept. If `thorough`, no direction is missed."""
        freedom, mask = self._system.freedom, self._mask
        if not mask.any():
            return freedom
        mixtures, counts = [~mask, mask], mask.sum(-1)
        if thorough:
            ranks = (mask.cumsum(-1) - 1).clamp(0, _ENUMERATED)
            most = int(counts.masked_fill(counts > _ENUMERATED, 0).max())
            mixtures += [(number >> ranks) % 2 == 1 for number in range(1, 2**most - 1)]
        for kept in mixtures:
            if (other := self._keeping(kept)) is not self._system:
                freedom = freedom.extended(other.freedom)
        if thorough and (counts > _ENUMERATED).any():
            # Too many to try each mixture. All of them keep to the other conditions, so those alone bound the moves.
            freedom = freedom.extended(self._keeping(~mask).response(mask).only(counts > _ENUMERATED))
        return freedom
