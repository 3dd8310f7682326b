"""Newton's method on a guessed active set. Near a solution it lands on it to machine precision."""

from dataclasses import dataclass

import torch
from torch import Tensor

from . import deadline, inertia
from .backends import RIGID, Solve, System, factor
from .host import might_any
from .jacobians import Jacobian
from .problem import Point, Problem
from .region import Region
from .scales import Scales
from .tensors import select
from .tolerances import FEW_ROUNDINGS

# A row gets a unit of its own where the held variables leave it less than this share of its scale.
_STIFFER = 1e-3
# Powers of eps: the relative size of a multiplier that only marks its row, and of an error that counts as solved.
_SEED_POWER, _SOLVED_POWER = 0.6, 0.8
# The steps that may fail to halve the error before the guess is given up.
_MISSES = 3
# Beyond this many variables, the rounding of a row grows with the root of their number.
_FEW_TERMS = 100
# The share of the typical box within which a start is next to a bound.
_NEXT_TO = 1e-5


@dataclass
class ActiveSet:
    at_lower: Tensor
    at_upper: Tensor
    rows: Tensor

    @classmethod
    def guess(cls, problem: Problem, point: Point, y: Tensor, scales: Scales) -> "ActiveSet":
        """A constraint is active where its multiplier outweighs its slack."""
        region = problem.region
        target = point.x - point.stationarity(y) / scales.curvature
        rows = problem.equality | (y * scales.row_scale > point.slack(y))
        return cls(target <= region.lower, target >= region.upper, rows)

    def factor(self, point: Point, jacobian: Jacobian, scales: Scales, *, exact: bool = False) -> Solve:
        """Solves for a step, given `rx` (a move where held at a bound) and `ry` (a dy where inactive)."""
        held = self.at_lower | self.at_upper
        p = torch.where(held, RIGID * scales.curvature, 0)
        q = torch.where(self.rows, 0, RIGID * scales.row_scale)
        soft = point.softness is not None and not exact
        solve = factor(System(jacobian, point.rows, point.price_rows, p, point.softened(q), scales, exact, soft))
        return lambda rx, ry: solve(torch.where(held, p * rx, rx), torch.where(self.rows, ry, q * ry))

    def step(
        self, problem: Problem, point: Point, y: Tensor, jacobian: Jacobian, scales: Scales, *, exact: bool = True
    ) -> tuple[Tensor, Tensor]:
        """Newton's step in x and y."""
        return self.factor(point, jacobian, scales, exact=exact)(
            self.pin(problem.region, -point.stationarity(y), point.x), torch.where(self.rows, -point.slack(y), -y)
        )

    def is_saddle(self, problem: Problem, point: Point, jacobian: Jacobian, scales: Scales) -> Tensor:
        """Whether some player's cost curves down in a direction that this set leaves them."""
        held = inertia.STIFF * scales.curvature * (self.at_lower | self.at_upper)
        weights = inertia.STIFF * self.rows / scales.row_scale
        return inertia.curves_down(jacobian, point.price_rows, weights, held, scales.curvature, problem.layout)

    def rescaled(self, point: Point, scales: Scales) -> Scales:
        """The scales, without the held variables in the rows of which they make up nearly all.

        Otherwise a soft variable on its bound would make a row look far softer than the free ones leave it.
        """
        held = self.at_lower | self.at_upper
        if not self.rows.shape[-1]:
            return scales
        squares, free = point.rows.squared(), ~held / scales.curvature
        row_scale = squares.apply(free)
        stiff = (row_scale > 0) & (row_scale < _STIFFER * scales.row_scale) & self.rows
        if not might_any(stiff):
            return scales
        stakes = scales.row_stakes
        if scales.stakes is not None and stakes is not None:
            stakes = torch.where(stiff, squares.apply(free * scales.stakes) / row_scale, stakes)
        return Scales(scales.curvature, torch.where(stiff, row_scale, scales.row_scale), scales.stakes, stakes)

    def pin(self, region: Region, free: Tensor, origin: Tensor | float = 0.0) -> Tensor:
        """`free`, except for `bound - origin` on the variables held at a bound."""
        return torch.where(
            self.at_lower, region.lower - origin, torch.where(self.at_upper, region.upper - origin, free)
        )


def seed_multipliers(problem: Problem, point: Point, scales: Scales) -> Tensor:
    """Multipliers that are next to nothing, yet mark the rows on which the point lies as active."""
    seed = (
        problem.eps**_SEED_POWER
        * problem.size(point, scales).unsqueeze(-1)
        * scales.value_squares.sqrt()
        / scales.row_scale
    )
    return torch.where(point.values < seed * scales.row_scale, seed, 0)


def along_face(problem: Problem, point: Point, scales: Scales) -> tuple[Tensor, Tensor]:
    """The point and multipliers after one step that keeps to the bounds and rows which `point` is next to.

    A guess by the slopes would leave that face at once, and so never see the solutions on it.
    """
    region, x, y = problem.region, point.x, torch.zeros_like(point.values)
    lower, upper = region.typical_box()
    near = _NEXT_TO * (upper - lower).expand_as(x)
    rows = problem.equality | (point.values <= point.rows.absolute().apply(near))
    face = ActiveSet(x - region.lower <= near, region.upper - x <= near, rows)
    held = face.at_lower | face.at_upper
    dx, dy = face.factor(point, problem.linearize(x, y), scales)(
        point.field.neg().masked_fill(held, 0), torch.where(rows, -point.values, 0)
    )
    usable = (dx.sum(-1) + dy.sum(-1)).isfinite()
    return select(usable, region.clamp(x + dx.masked_fill(held, 0)), x), select(usable, dy * rows, y)


@dataclass
class Refined:
    """The best point met, its KKT error, whether that is at rounding level, and the iterations spent."""

    x: Tensor
    y: Tensor
    error: Tensor
    solved: Tensor
    iterations: Tensor


def refine(
    problem: Problem, point: Point, y: Tensor, scales: Scales, floor: Tensor, active: Tensor, limit: int = 8
) -> Refined:
    """Iterates while the error falls. `floor` stands in for the size of a solution at the origin."""
    guess = ActiveSet.guess(problem, point, y, scales)
    scales = guess.rescaled(point, scales)
    error = problem.error(point, y, scales)
    size = problem.size(point, scales).maximum(floor)
    best = Refined(point.x, y, error, active, torch.zeros_like(error, dtype=torch.long))
    running = active & (error > FEW_ROUNDINGS * problem.eps * size) & error.isfinite()
    misses = torch.zeros_like(best.iterations)
    acceptable = problem.eps**_SOLVED_POWER * max(1.0, (point.x.shape[-1] / _FEW_TERMS) ** 0.5)
    for number in range(limit):
        if not (running.any() if number else might_any(running)) or deadline.expired():
            break
        guess = ActiveSet.guess(problem, point, y, scales) if number else guess
        jacobian = problem.linearize(point.x, y)
        if problem.avoids_saddles and not number:
            running = running & ~guess.is_saddle(problem, point, jacobian, scales)
        dx, dy = guess.step(problem, point, y, jacobian, scales)
        running = running & (dx.sum(-1) + dy.sum(-1)).isfinite()
        x = select(running, problem.region.clamp(guess.pin(problem.region, point.x + dx)), point.x)
        point, y = problem.at(x), select(running, torch.where(guess.rows, y + dy, 0), y)
        error = problem.error(point, y, scales)
        better, stuck = running & (error < best.error), error > 0.5 * best.error
        best.x, best.y = select(better, x, best.x), select(better, y, best.y)
        best.error = torch.where(better, error, best.error)
        best.iterations = best.iterations + running
        size = torch.where(better, problem.size(point, scales).maximum(floor), size)
        misses = misses + stuck
        settled = (best.error <= FEW_ROUNDINGS * problem.eps * size) | (stuck & (best.error <= acceptable * size))
        running = running & ~settled & (misses < _MISSES) & error.isfinite()
    best.solved = active & (best.error <= acceptable * size)
    return best
