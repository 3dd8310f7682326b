"""Exploitability on a box or on simplices, where the duality gap has a closed form and needs no multipliers.

A concave gain lies below its tangent at any response b. So the most that can be gained is at most

    gain(b) + max over feasible z of slope(b) . (z - b),

and a response is accepted once that last term is negligible.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import duality
from .._core.caching import cached_property
from .._core.jacobians import PlayerMatrices
from .._core.simplices import Simplices
from .._core.tensors import finite_or_zero
from .._core.tolerances import ATTAINABLE_POWER, FEW_ROUNDINGS, ROUNDINGS
from .code import Code
from .deviation import Deviation
from .profile import NEWTON_WIDTH, Profile
from .response import LOOSE
from .rule import WIDE_EPS, allowed_shortfall
from .structure import Structure

# Newton's steps for players whose variables do not interact. Bisection alone would need about twice as many.
_MOST_STEPS = 30


@dataclass
class Evaluation:
    """Each player's gain `(*batch, n)` from a response.

    Attributes:
        size: that of the utilities whose differences the gain is.
        slope, in_profile: their sum's gradients in the response, and in the profile if no others may be wanted.
        gap: what the tangent at the response could still gain within the radius.
        leaving: the variables whose slope points to an open side. Only curvature shows that they gain no more there.
    """

    response: Tensor
    gain: Tensor
    size: Tensor
    slope: Tensor
    in_profile: Tensor | None
    gap: Tensor
    leaving: Tensor

    @cached_property
    def is_tight(self) -> Tensor:
        """For each player, whether the gap is negligible."""
        negligible = LOOSE * self.gain.abs() + ROUNDINGS * WIDE_EPS * self.size
        return (self.gap <= negligible) & (negligible < math.inf)

    @property
    def is_final(self) -> bool:
        return bool(self.is_tight.all() and not self.leaving.any())


@dataclass
class Tight:
    """An upper bound on exploitability that the response attains, and `Evaluation.in_profile`."""

    upper: Tensor
    response: Tensor
    in_profile: Tensor | None = None


class SimpleSet:
    """The deviations that a bound covers. As elsewhere, a sum that misses its total by rounding stands for it."""

    def __init__(self, profile: Profile) -> None:
        self.profile, self.simplices = profile, profile.game.constraints(profile.x.dtype).simplices
        if self.simplices is not None:
            sums, total = profile.layout.total(profile.x), self.simplices.total
            allowed = allowed_shortfall(sums.abs(), ROUNDINGS * profile.stored_eps * sums.abs(), profile.game.dtype)
            self.simplices = Simplices(profile.layout, torch.where((sums - total).abs() <= allowed, sums, total))

    @cached_property
    def _is_closed(self) -> bool:
        """Whether the box is too narrow for any side to count as open."""
        region = self.profile.region
        return bool((region.upper - region.lower <= duality.horizon(self.profile.stored_eps)).all())

    @cached_property
    def box(self) -> tuple[Tensor, Tensor]:
        profile = self.profile
        if self._is_closed:
            return profile.region.lower, profile.region.upper
        radius = duality.RADIUS * duality.lengths(profile.x)
        return duality.covered_box(profile.region, profile.x, radius, profile.stored_eps)

    def nearest(self, x: Tensor) -> Tensor:
        return self.profile.region.clamp(x) if self.simplices is None else self.simplices.project(x)

    def gap(self, x: Tensor, slope: Tensor) -> Tensor:
        """Each player's, up to the radius. A slope that is not finite gives NaN."""
        total = self.profile.layout.total
        if self.simplices is not None:
            return total(slope * (self.simplices.vertex(slope) - x)).clamp_min(0)
        lower, upper = self.box
        return total((slope * (lower - x)).maximum(slope * (upper - x)).clamp_min(0))

    def leaving(self, slope: Tensor) -> Tensor:
        if self.simplices is not None or self._is_closed:
            return slope.new_zeros((), dtype=torch.bool)
        (lower, upper), region = self.box, self.profile.region
        return ((slope > 0) & (upper < region.upper)) | ((slope < 0) & (lower > region.lower))

    def at_least_staying(self, upper: Tensor) -> Tensor:
        return upper if (upper >= 0).all() else torch.where(self.profile.feasible, upper.clamp_min(0), upper)


def at_vertices(deviations: SimpleSet, slope: Tensor) -> Tight | None:
    """For utilities that are linear in each player's own shares."""
    assert deviations.simplices is not None
    vertex = deviations.simplices.vertex(slope)
    upper = (slope * (vertex - deviations.profile.x)).sum(-1)
    return Tight(deviations.at_least_staying(upper), vertex) if upper.isfinite().all() else None


class Separable:
    """Proves the gains concave, and then accepts a response or improves on it."""

    def __init__(self, deviations: SimpleSet, structure: Structure, evaluate: Callable[[Tensor], Evaluation]) -> None:
        self._set, self._structure, self._evaluate = deviations, structure, evaluate
        self._profile = deviations.profile

    def bound(self, first: Evaluation) -> Tight | None:
        """`None` unless it is proved and tight in all instances."""
        on_simplices = self._set.simplices is not None
        if self._structure.degree <= 1 and on_simplices:
            return at_vertices(self._set, first.slope) if first.gain.isfinite().all() else None
        tight = first.is_final
        if (on_simplices and not tight) or not self._is_concave():
            return None
        found = first if tight else self._by_newton(first)
        if found is None:
            return None
        rounding = FEW_ROUNDINGS * WIDE_EPS * found.size
        reached = found.gain + rounding
        if (rounding.sum(-1) > LOOSE * found.gain.sum(-1).abs()).any():
            # The tangent at the profile takes no difference of utilities, so no constant can blur it.
            tangent = self._profile.layout.total(duality.work(-self._profile.field, found.response - self._profile.x))
            reached = reached.fmin(tangent.masked_fill(~tangent.isfinite(), math.nan))
        return Tight(self._set.at_least_staying((reached + found.gap).sum(-1)), found.response, found.in_profile)

    @cached_property
    def _constant_hessians(self) -> PlayerMatrices:
        return self._profile.own_hessians(self._profile.x)

    def _is_concave(self) -> bool:
        if self._structure.concave:
            return True
        if self._structure.degree == 2 and self._profile.layout.width == 1:
            return bool((self._constant_hessians.entries >= 0).all())
        return bool(Code(Deviation(self._profile, "gne")).concave.all())

    def _by_newton(self, found: Evaluation) -> Evaluation | None:
        """In each variable alone. A step that leaves the bracket on the slope's root gives way to bisection."""
        profile, layout, (lower, upper) = self._profile, self._profile.layout, self._set.box
        below, above = torch.full_like(profile.x, -math.inf), torch.full_like(profile.x, math.inf)
        for _ in range(_MOST_STEPS if layout.width <= NEWTON_WIDTH else 0):
            x, slope = found.response, found.slope
            hessians = self._constant_hessians if self._structure.degree <= 2 else profile.own_hessians(x)
            if not hessians.diagonal or slope.isnan().any():
                return None
            step = torch.where(slope == 0, 0, slope / layout.unpad(hessians.entries).abs())
            move, size = (self._set.nearest(x + step) - x).abs(), x.abs().maximum(profile.x.abs())
            still = move <= ROUNDINGS * WIDE_EPS * size
            ended = layout.pad(~still).any(-1).logical_not() & (found.gain + found.gap).isfinite()
            open_ended = layout.pad(found.leaving & ~(move <= WIDE_EPS**ATTAINABLE_POWER * size)).any(-1)
            done = (found.is_tight & ~open_ended) | ended
            if done.all():
                return found
            below, above = torch.where(slope > 0, x, below), torch.where(slope < 0, x, above)
            trial = (x + step).clamp(lower, upper)
            inside = still | ((trial > below) & (trial < above))
            trial = torch.where(inside, trial, (below.maximum(lower) + above.minimum(upper)) / 2)
            trial = torch.where(layout.spread(done), x, trial)
            if torch.equal(trial, x):
                # It has met the radius.
                return None
            found = self._evaluate(finite_or_zero(trial))
            if found.is_final:
                return found
        return None
