"""Best responses, with the multipliers that bound how much better any response could be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import autodiff, deadline, duality, kinks, projection
from .._core.ascent import ascend
from .._core.backends.choice import DENSE_SIZE
from .._core.kkt_run import solve_kkt
from .._core.region import Region
from .._core.tensors import finite_or_zero, nan_to_inf, select
from .._core.tolerances import ATTAINABLE
from .deviation import Deviation
from .profile import NEWTON_WIDTH

# The factors by which the radius widens: small at first, since a box far too wide costs the response digits.
_RADIUS_GROWTH = (1e2, 1e2, 1e4, 1e8, 1e8)
# The most steps of Newton's method for a concave gain and for a local search, and of the first-order method.
_NEWTON_STEPS, _SEARCH_STEPS, _ASCENT_STEPS = 100, 40, 500
# A local search keeps near its start by a barrier this small.
_SEARCH_BARRIER = 1e-3
# Bounds that differ by more than this share of the gain are worth a second solve.
LOOSE = 1e-8


@dataclass
class Response:
    """One entry per maximisation. `gap` is what a better solve could take off `upper - lower`.

    `cramped` marks gains that still grew at the radius, which is per variable. `choices` are those at the kinks.
    """

    x: Tensor
    y: Tensor
    lower: Tensor
    upper: Tensor
    gap: Tensor
    radius: Tensor
    cramped: Tensor
    choices: Tensor

    def where(self, mask: Tensor, other: "Response") -> "Response":
        return Response(
            *(select(mask, mine, theirs) for mine, theirs in zip(vars(self).values(), vars(other).values()))
        )


def maximise(
    deviation: Deviation,
    region: Region,
    start: Tensor,
    active: Tensor,
    max_steps: int | None,
    *,
    descend: bool = False,
) -> tuple[Tensor, Tensor]:
    """A maximiser over `region` and its multipliers. `descend` seeks a local one of a non-concave gain."""
    if deviation.layout.width <= NEWTON_WIDTH or (not descend and deviation.profile.sparse_hessians):
        steps = (_SEARCH_STEPS if descend else _NEWTON_STEPS) if max_steps is None else max_steps
        problem = deviation.problem(region, descend=descend)
        state = solve_kkt(
            problem,
            start,
            active=active,
            max_steps=steps,
            barrier=_SEARCH_BARRIER if descend else 1.0,
            warm=max_steps is None and not descend,
        ).state
        return state.x, region.signed(state.y)

    def objective(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, slope = autodiff.value_and_gradient(deviation.gain, x)
        return gain, deviation.rounding(gain), slope

    def project(x: Tensor, near: Tensor | None) -> projection.Projected:
        return projection.project(region, x, deviation.eps, near)

    found = ascend(
        objective, lambda x, near: project(x, near).x, project(start, None).x, deviation.origin,
        accuracy=ATTAINABLE, max_steps=_ASCENT_STEPS if max_steps is None else max_steps, active=active,
    )  # fmt: skip
    step = found.step.unsqueeze(-1)
    return found.x, project(found.x + step * deviation.slope(found.x), found.x).y / step


def attained(deviation: Deviation, x: Tensor, gain: Tensor, y: Tensor | None = None) -> Tensor:
    """A gain that some feasible deviation surely reaches: that of `x` less its errors, or minus infinity."""
    sure = gain - deviation.rounding(gain)
    if y is not None:
        sure = sure - (y.abs() * deviation.region.shortfall(deviation.region.values(x))).sum(-1)
    return torch.where(deviation.allows(x) & ~sure.isnan(), sure, -math.inf)


def respond(
    deviation: Deviation,
    radius: Tensor,
    active: Tensor,
    max_steps: int | None,
    *,
    grow: bool,
    start: Tensor | None = None,
) -> Response:
    """The best response within `radius`, from `start` or the profile. With `grow`, the radius widens at need."""
    found = _best_within(deviation, radius, deviation.origin if start is None else start, active, max_steps, grow)
    for factor in _RADIUS_GROWTH:
        widen = found.cramped
        if not widen.any() or deadline.expired():
            break
        radius = select(widen, factor * radius, radius)
        found = _best_within(deviation, radius, found.x, widen, max_steps, True).where(widen, found)

    loose = active & _is_loose(deviation, found)
    if max_steps is None and loose.any() and not deadline.expired():
        # Starting again renews the solver's units, which a distant start may have spoiled.
        found = _tighter(_best_within(deviation, radius, found.x, loose, None, grow), found, loose)
    return found


def _is_loose(deviation: Deviation, found: Response) -> Tensor:
    worthwhile = deviation.from_players(deviation.profile.tolerance.gains)
    # Staying put gains 0, so a small upper bound leaves nothing to find.
    gap = torch.where(deviation.from_instances(deviation.profile.feasible), found.gap.fmin(found.upper), found.gap)
    return ~found.cramped & ~(gap <= worthwhile + LOOSE * finite_or_zero(found.lower).abs())


def _tighter(new: Response, old: Response, where: Tensor) -> Response:
    return new.where(where & (new.cramped | (new.gap < nan_to_inf(old.gap))), old)


def _best_within(
    deviation: Deviation, radius: Tensor, start: Tensor, active: Tensor, max_steps: int | None, grow: bool
) -> Response:
    """A small problem with kinks is lifted at once. A large one only if its kinks turn out to be in the way."""
    region, found = deviation.within(radius), None

    def plain(active: Tensor) -> Response:
        return _bounded(deviation, *maximise(deviation, region, start, active, max_steps), radius, active & grow)

    def lifted(active: Tensor) -> Response | None:
        problem = kinks.lift(deviation.problem(region), deviation.functions, start, deviation.kinks)
        if problem is None:
            return None
        eps = deviation.profile.stored_eps if max_steps is None else None
        state = problem.solve(
            start, active, None, eps, max_steps=_NEWTON_STEPS if max_steps is None else max_steps
        ).state
        x, choices = problem.split(state.x)
        return _bounded(deviation, x, region.signed(problem.inner(state.y)), radius, active & grow, choices)

    if deviation.kinks is None:
        return plain(active)
    for method in (lifted, plain) if deviation.layout.size <= DENSE_SIZE else (plain, lifted):
        if found is None:
            found = method(active)
        elif (loose := active & _is_loose(deviation, found)).any() and (other := method(loose)):
            found = _tighter(other, found, loose)
    assert found is not None
    return found


def _bounded(
    deviation: Deviation, x: Tensor, y: Tensor, radius: Tensor, growing: Tensor, choices: Tensor | None = None
) -> Response:
    profile, region, above = deviation.profile, deviation.region, torch.zeros_like(x[..., 0])
    # The gain and slope are those of the point as the game's code holds it.
    x = x.to(profile.game.precise_dtype).to(x.dtype)
    gain, slope = autodiff.value_and_gradient(deviation.gain, x)
    if choices is None:
        choices = x[..., :0] if deviation.kinks is None else torch.full_like(deviation.kinks.weights, math.nan)
    else:
        plane = deviation.tangent(x, y, choices)
        slope, above = slope + plane.tilt, plane.gap
    push = slope + region.force(x, y)
    pressed = deviation.at_edge(x, push, radius) & growing.unsqueeze(-1)
    if pressed.any():
        noise, stake = map(
            deviation.from_profile, (profile.tolerance.noise, profile.scale.slopes * profile.scale.lengths)
        )
        pressed = pressed & ((push.abs() - noise) * radius > profile.levels.gain * stake)
    cramped = pressed.any(-1)
    # A concave gain lies below its tangent. That takes no difference of utilities, so no constant can blur it.
    tangent = duality.work(deviation.from_profile(-profile.field), x - deviation.origin).sum(-1)
    reached = (gain + deviation.rounding(gain)).fmin(tangent.masked_fill(~tangent.isfinite(), math.nan))
    remaining = duality.remaining_gain(region, x, slope, y, deviation.box(radius)) + above
    upper = torch.where(gain.isfinite() & ~cramped, nan_to_inf(reached + remaining), math.inf)
    lower = attained(deviation, x, gain, y)
    return Response(x, y, lower, upper, upper - lower - 2 * deviation.rounding(gain), radius, cramped, choices)
