"""Best responses, with the multipliers that bound how much better any response could be."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import autodiff, duality, projection
from .._core.ascent import ascend
from .._core.kkt import solve_kkt
from .._core.region import Region
from .._core.tensors import largest, left_axis, nan_to_inf, select
from ._deviation import Deviation

# A player with more variables than this gets a first-order best response, which forms no Hessian.
NEWTON_WIDTH = 256
_RADIUS_GROWTH = 100.0


@dataclass
class Response:
    """One entry per maximisation. `unbounded` marks gains that still grew at the largest radius."""

    x: Tensor
    y: Tensor
    lower: Tensor
    upper: Tensor
    radius: Tensor
    unbounded: Tensor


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
    if deviation.layout.width <= NEWTON_WIDTH:
        steps = (40 if descend else 100) if max_steps is None else max_steps
        problem = deviation.problem(region, descend=descend)
        state = solve_kkt(
            problem,
            start,
            active=active,
            max_steps=steps,
            barrier=1e-3 if descend else 1.0,
            warm=max_steps is None and not descend,
        ).state
        return state["x"], region.signed(state["y"])

    def objective(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        gain, slope = autodiff.value_and_gradient(deviation.gain, x)
        return gain, deviation.rounding(gain), slope

    def project(x: Tensor, near: Tensor | None) -> projection.Projected:
        return projection.project(region, x, deviation.eps, near)

    found = ascend(
        objective, lambda x, near: project(x, near).x, project(start, None).x, deviation.origin,
        accuracy=1e-12, max_steps=500 if max_steps is None else max_steps, active=active,
    )  # fmt: skip
    step = found.step.unsqueeze(-1)
    return found.x, project(found.x + step * deviation.slope(found.x), found.x).y / step


def attained(deviation: Deviation, x: Tensor, gain: Tensor, y: Tensor | None = None) -> Tensor:
    """A gain that some feasible deviation surely reaches: that of `x` less its errors, or minus infinity."""
    sure = gain - deviation.rounding(gain)
    if y is not None:
        sure = sure - (y.abs() * deviation.region.shortfall(deviation.region.values(x))).sum(-1)
    return torch.where(deviation.allows(x) & ~sure.isnan(), sure, -math.inf)


def respond(deviation: Deviation, radius: Tensor, active: Tensor, max_steps: int | None, *, grow: bool) -> Response:
    """The best response within `radius`. With `grow`, the radius widens while the response runs into it."""
    worthwhile = deviation.from_instances(deviation.profile.tolerance.gap)
    largest_radius = duality.horizon(deviation.eps) * radius
    x, y = maximise(deviation, deviation.within(radius), deviation.origin, active, max_steps)
    while True:
        gain = deviation.gain(x)
        cramped = active & deviation.at_edge(x, radius) & (gain > worthwhile) & grow
        widen = cramped & (radius < largest_radius)
        if not widen.any():
            break
        radius = torch.where(widen, _RADIUS_GROWTH * radius, radius)
        wider = maximise(deviation, deviation.within(radius), deviation.origin, widen, max_steps)
        x, y = select(widen, wider[0], x), select(widen, wider[1], y)

    found = _bounded(deviation, x, y, radius, cramped)
    loose = active & ~cramped & (found.upper - found.lower > 100 * worthwhile + 1e-8 * gain.abs())
    if max_steps is None and loose.any():
        # Starting again renews the solver's units, which a distant start may have spoiled.
        x, y = maximise(deviation, deviation.within(radius), x, loose, None)
        again = _bounded(deviation, x, y, radius, cramped)
        tighter = loose & (again.upper - again.lower < found.upper - found.lower)
        found = Response(*(select(tighter, new, old) for new, old in zip(vars(again).values(), vars(found).values())))
    return found


def _bounded(deviation: Deviation, x: Tensor, y: Tensor, radius: Tensor, cramped: Tensor) -> Response:
    # The gain and slope are those of the point as the game's dtype holds it.
    x = x.to(deviation.profile.a.dtype).to(x.dtype)
    gain = deviation.gain(x)
    remaining = duality.remaining_gain(deviation.region, x, deviation.slope(x), y, deviation.box(radius))
    upper = torch.where(gain.isfinite() & ~cramped, nan_to_inf(gain + deviation.rounding(gain) + remaining), math.inf)
    return Response(x, y, attained(deviation, x, gain, y), upper, radius, cramped)


def grows_without_bound(deviation: Deviation, response: Tensor) -> Tensor:
    """Whether the gain keeps rising, by no less each decade, along the feasible ray through `response`."""
    move = deviation.from_profile(response).to(deviation.origin) - deviation.origin
    longest = largest(move.abs()).unsqueeze(-1)
    direction = torch.where(move.abs() > 0.1 * longest, move / longest, 0) * duality.length(deviation.origin)[..., None]
    decades = left_axis(torch.tensor([[1e3], [1e6], [1e9], [1e12]]).to(move), move.ndim - 1)
    points = deviation.region.clamp(deviation.origin + decades * direction)
    gains = deviation.gain(points)
    rises = gains.diff(dim=0)
    # Overflow counts as growth.
    steady = ((rises[0] > 0) & (rises[1:] >= 0.9 * rises[:-1]).all(0)) | (gains == math.inf).any(0)
    return deviation.any(steady & deviation.allows(points).all(0))
