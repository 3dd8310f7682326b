"""One predictor-corrector step of a primal-dual interior-point method (after Mehrotra).

Bounds and inequality rows form pairs of a slack and a dual, stacked as [lower bounds, upper bounds, rows].
Entries that are no pair (an infinite bound, a fixed variable, an equality) keep a slack of 1.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .backends import RIGID, Solve, System, factor
from .caching import cached_property
from .host import surely_all
from .jacobians import Jacobian
from .problem import Point, Problem
from .scales import Scales
from .tensors import TINY, finite_or_zero, join, largest, nan_to_inf
from .tolerances import ARMIJO, CENTRALITY_FLOOR

# The line search: its trials, and the factor between them.
_BACKTRACKS, BACKTRACK = 12, 0.4
# The least share of the mean complementarity that a curved row keeps.
_CENTRALITY = 0.3
# The share of the start's own size that counts as a promised gain, so that a start with no slope has a unit too.
_IDLE_GAIN = 1e-6
# A row starts with its true slack if that is at least this share of its unit.
_CLEAR_SLACK = 0.01
# The largest share of its violation that a step leaves to a row on purpose.
_KEPT_VIOLATION = 0.3
# Mehrotra's centring is the cube of the predicted fall, but of no less than this. A careful step takes the second.
_LEAST_PREDICTED, _CAREFUL_CENTRING = 1e-2, 0.5
# A step of less than this share is short: its second-order term says little.
SHORT_STEP = 0.1
# The least and largest share of the way to the boundary that a step goes.
_TO_BOUNDARY = 0.99, 0.9999
# A box that is relatively narrower than this has no inside in floating point.
_NARROWEST = 1e-13


@dataclass
class Iterate:
    x: Tensor
    slack: Tensor
    dual: Tensor

    @cached_property
    def y(self) -> Tensor:
        return self.dual[..., 2 * self.x.shape[-1] :]


@dataclass
class Trial:
    """A point of the line search, with its merit and the share of the step. It ends the search if all are `good`."""

    at: Iterate
    point: Point
    merit: Tensor
    length: Tensor
    good: Tensor


def move_inside(problem: Problem, x: Tensor, share: Tensor | float) -> Tensor:
    """`x`, kept off its bounds by a share of the typical box."""
    region = problem.region
    lower, upper = region.typical_box()
    length = largest(x.abs()).unsqueeze(-1)
    spare = (region.upper - region.lower).minimum(torch.where(length > 0, length, 1))
    margin = share * torch.where(region.telling_widths(x) > 0, upper - lower, spare)
    return x.clamp(region.lower + margin, region.upper - margin)


class InteriorPoint:
    """`gain_unit` is the unit of complementarity: the gain that a first step promises.

    A pair's complementarity is that times its stake, so each player follows a central path of their own scale.
    """

    def __init__(self, problem: Problem, like: Tensor) -> None:
        region = problem.region
        self.problem, self.size = problem, like.shape[-1]
        self.free = (region.upper - region.lower > _NARROWEST * finite_or_zero(region.lower).abs()).to(like.dtype)
        self.any_fixed = not surely_all(self.free)
        self.inequality = (~problem.equality).to(like.dtype)
        self._like = like.new_zeros(()).expand_as(like)

    @cached_property
    def paired(self) -> Tensor:
        region = self.problem.region
        sides = [self.free * region.lower.isfinite(), self.free * region.upper.isfinite()]
        return join([*sides, self.inequality], self._like)

    @cached_property
    def pairs(self) -> Tensor:
        return self.paired.sum(-1).clamp_min(1)

    def _stakes(self, scales: Scales) -> Tensor:
        """The unit of each pair's complementarity; 0 where there is no pair."""
        if scales.stakes is None or scales.row_stakes is None:
            return self.paired
        return self.paired * torch.cat([scales.stakes, scales.stakes, scales.row_stakes], -1)

    def _mean(self, products: Tensor, scales: Scales) -> Tensor:
        """The mean over the pairs of `products`, each in its own unit. It overwrites them."""
        weights = self.paired if scales.stakes is None else self.paired / self._stakes(scales).clamp_min(TINY)
        return products.mul_(weights).sum(-1) / self.pairs

    def _split(self, stacked: Tensor) -> tuple[Tensor, ...]:
        return stacked.split([self.size, self.size, self.problem.count], -1)

    def gain_unit(self, point: Point, scales: Scales) -> Tensor:
        violated = torch.where(self.problem.equality, point.values, point.values.clamp_max(0))
        slopes = (self.free * point.field.square() / scales.slope_squares).mean(-1)
        rows = (violated.square() / scales.value_squares).sum(-1) / self.size
        spread = scales.per_stake(self.free * scales.curvature * point.x.square()).mean(-1)
        gain_unit = finite_or_zero(slopes + rows + _IDLE_GAIN * spread)
        return torch.where(gain_unit > TINY, gain_unit, _IDLE_GAIN * scales.per_stake(scales.curvature).mean(-1))

    def start(self, point: Point, scales: Scales, gain_unit: Tensor, barrier: Tensor) -> Iterate:
        """A perfectly centred start, with complementarity `barrier * gain_unit`."""
        region, values = self.problem.region, point.values
        unit = (gain_unit.unsqueeze(-1) * scales.value_squares).sqrt()
        # A row that holds keeps its true slack, so that the iterates of a linear row never leave it.
        rows = torch.where(values > _CLEAR_SLACK * unit, values, values.abs().maximum(unit * barrier.sqrt()[..., None]))
        slack = torch.cat([point.x - region.lower, region.upper - point.x, rows], -1)
        slack = torch.where(self.paired > 0, slack, 1)
        return Iterate(point.x, slack, self._stakes(scales) * (barrier * gain_unit).unsqueeze(-1) / slack)

    def recentred(self, at: Iterate, scales: Scales, mask: Tensor) -> Iterate:
        """Raises the multipliers of curved rows that fell far below the mean complementarity.

        Such a row shows its curvature only through its multiplier. Without it, steps run far past the row.
        """
        if self.problem.region.linear:
            return at
        low, high, y = self._split(at.dual)
        gap = self._mean(at.slack * at.dual, scales).unsqueeze(-1)
        least = _CENTRALITY * gap * self._split(self._stakes(scales) / at.slack)[2]
        y = torch.where(mask.unsqueeze(-1) & self.problem.curved, y.fmax(least), y)
        return Iterate(at.x, at.slack, torch.cat([low, high, y], -1))

    def measure(self, point: Point, at: Iterate, scales: Scales, gain_unit: Tensor) -> tuple[Tensor, Tensor]:
        """The residual and the mean complementarity, both relative. Their sum is the merit."""
        low, high, y = self._split(at.dual)
        dual = (point.stationarity(y) - low).add_(high)
        if self.any_fixed:
            dual = dual * self.free
        primal = point.slack(y) - self.inequality * self._split(at.slack)[2]
        squares = dual.square_().div_(scales.slope_squares).sum(-1) + (primal.square() / scales.value_squares).sum(-1)
        return (squares / (self.size * gain_unit)).sqrt(), self._mean(at.slack * at.dual, scales) / gain_unit

    def _direction(
        self,
        solve: Solve,
        point: Point,
        at: Iterate,
        ratio: Tensor,
        target: Tensor | None = None,
        share: Tensor | None = None,
    ) -> Iterate:
        """Newton's direction towards `slack * dual = target`, the `share` of today's. It is 0 if not given."""
        y, row_slack = at.y, self._split(at.slack)[2]
        safe_y = torch.where(self.problem.equality, 1, y)
        rx, ry, pulled = -point.stationarity(y), -point.slack(y), -at.dual
        row_target: Tensor | float = 0.0
        if target is not None and share is not None:
            # Rows mended faster than complementarity falls send the multipliers of a set with no interior
            # to infinity (Hinder and Ye 2018), so they keep the same share of their violation.
            ry = ry + share.clamp(0, _KEPT_VIOLATION).unsqueeze(-1) * (point.slack(y) - self.inequality * row_slack)
            pull = target / at.slack
            low, high, _ = self._split(pull)
            row_target = self._split(target)[2]
            rx, ry, pulled = rx.add_(low).sub_(high), ry + row_target / safe_y, pulled.add_(pull)
        dx, dy = solve(rx, ry)
        if self.any_fixed:
            dx = dx * self.free
        slack = torch.cat([dx, -dx, (row_target - row_slack * (y + dy)) / safe_y], -1).mul_(self.paired)
        dual = pulled.addcmul_(ratio, slack, value=-1)
        dual[..., 2 * self.size :] = dy
        return Iterate(dx, slack, dual)

    def _longest(self, at: Iterate, step: Iterate, inverse_dual: Tensor) -> Tensor:
        """The step length at which the first slack or dual reaches 0."""
        shrink = (step.slack / at.slack).amin(-1).minimum((step.dual * inverse_dual).amin(-1))
        return (-shrink).clamp_min(TINY).reciprocal()

    def trials(
        self,
        point: Point,
        jacobian: Jacobian,
        at: Iterate,
        scales: Scales,
        gain_unit: Tensor,
        ceiling: Tensor,
        careful: Tensor,
        longest: Tensor,
    ) -> Iterator[Trial]:
        """Ever shorter steps, for a merit below `ceiling`. The last is good for all.

        `longest` caps the share of the step; 0 holds an instance still. `careful` instances skip the corrector,
        whose direction need not lower the merit.
        """
        problem = self.problem
        ratio = at.dual / at.slack
        low, high, rows = self._split(ratio)
        p = low + high
        if self.any_fixed:
            p = p + RIGID * (1 - self.free) * scales.curvature
        q = torch.where(problem.equality, 0, rows.reciprocal())
        solve = factor(System(jacobian, point.rows, point.price_rows, p, point.softened(q), scales))
        inverse_dual = self.paired / at.dual.clamp_min(TINY)

        residual, gap = self.measure(point, at, scales, gain_unit)
        affine = self._direction(solve, point, at, ratio)
        reach = self._longest(at, affine, inverse_dual).clamp_max(1)
        second_order = affine.slack.mul_(affine.dual)
        today, mean_second_order = (gap * gain_unit).clamp_min(TINY), self._mean(second_order.clone(), scales)
        predicted = (1 - reach) + reach.square() * mean_second_order / today
        centering = torch.where(careful, _CAREFUL_CENTRING, predicted.clamp(_LEAST_PREDICTED, 1) ** 3)
        # Complementarity that falls far ahead of the residual jams the iterates against the boundary.
        wanted = (centering * gap).maximum((CENTRALITY_FLOOR * residual).minimum(0.5 * gap)) * gain_unit
        trust = torch.where(careful, 0, torch.where(reach > SHORT_STEP, 1, reach))
        target = second_order.mul_(-trust.unsqueeze(-1)).addcmul_(self._stakes(scales), wanted.unsqueeze(-1))
        step = self._direction(solve, point, at, ratio, target, (wanted - trust * mean_second_order) / today)

        keep = (1 - gap).clamp(*_TO_BOUNDARY)
        length = (keep * self._longest(at, step, inverse_dual)).minimum(longest)
        return self._search(at, step, length, scales, gain_unit, residual + gap, ceiling)

    def _search(
        self,
        at: Iterate,
        step: Iterate,
        length: Tensor,
        scales: Scales,
        gain_unit: Tensor,
        merit: Tensor,
        ceiling: Tensor,
    ) -> Iterator[Trial]:
        usable = (length + step.x.sum(-1) + step.dual.sum(-1)).isfinite()
        if not surely_all(usable):
            step = Iterate(*(finite_or_zero(part) for part in (step.x, step.slack, step.dual)))
        length = torch.where(usable, length, 0)
        ceiling = ceiling.maximum(merit)
        for attempt in range(_BACKTRACKS + 1):
            share = length.unsqueeze(-1)
            trial = Iterate(
                self.problem.region.clamp(torch.addcmul(at.x, share, step.x)),
                torch.addcmul(at.slack, share, step.slack),
                torch.addcmul(at.dual, share, step.dual),
            )
            point = self.problem.at(trial.x)
            reached = nan_to_inf(torch.add(*self.measure(point, trial, scales, gain_unit)))
            good = reached.isfinite() if self.problem.descend else reached <= ceiling - ARMIJO * length * merit
            good = good | (length == 0)
            yield Trial(trial, point, reached, length, good)
            length = torch.where(good, length, length * (BACKTRACK if attempt < _BACKTRACKS - 1 else 0))
