"""The points at which concavity is probed: rays from the profile, and the test along them."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import autodiff
from ..._core.host import any_of_each, might_any
from ..._core.tensors import finite_or_zero, fixed_uniform, left_axis
from ..._core.tolerances import UNKNOWN_ROUNDINGS

Box = tuple[Tensor, Tensor]
# Games of up to this many variables get the finest probes, and those beyond the second number the coarsest.
_SMALL, _LARGE = 64, 4096
# Long rays run from 10^-9 to 10^9 lengths, and are finest from 1 to 10^4.
_DECADES, _FINE_DECADES = 9, 4
# For small, middling and large games: the stops on a ray to a corner, the random rays, and the stops on each.
_CORNER_STOPS, _RANDOM_RAYS, _RANDOM_STOPS = (32, 12, 2), (12, 6, 1), (4, 4, 3)
# Likewise, a long ray's stops in a fine and in a coarse decade, and those on a ray to a distant bound.
_FINE_DENSITY, _COARSE_DENSITY, _DISTANT_STOPS = (20, 3, 0.5), (3, 1, 0.25), (8, 8, 2)
_AXIS_STOPS = 4
_FAR_RAYS, _FAR_DECADES = 2, 30
# So short a last step that the curvature of larger variables cannot hide a jump on the bound.
_LAST_STEP = 1e-7
# The extra stops: two at these shares of the first, and one at this share of the ray.
_EARLY_STOPS, _LATE_STOP = (1 / 64, 1 / 8), 0.999
# With these early stops instead, a parabola hides no kink that lifts it above its tangent.
_HALVED_STOPS = tuple(2.0**power for power in range(-10, 0))


@dataclass
class Rays:
    """The points `origin + stops[r, t] * (ends[r] - origin)`. Those outside `box`, if given, are left out."""

    origin: Tensor
    ends: Tensor
    stops: Tensor
    box: Box | None = None

    def points(self, ray: Tensor, stops: Tensor) -> Tensor:
        return self.origin.lerp(self.ends[ray], stops)

    def map(self, function: Callable[[Tensor], Tensor], overhead: int) -> Tensor:
        """`function` at every point, with the axes of `stops` first."""
        ray = torch.arange(len(self.ends), device=self.ends.device).repeat_interleave(self.stops.shape[1])
        stops = left_axis(self.stops.reshape(-1, 1), self.origin.ndim - 1)
        parts = autodiff.chunks(len(ray), self.origin.numel() * overhead, ray)
        return torch.cat([function(self.points(ray[part], stops[part])) for part in parts]).unflatten(
            0, self.stops.shape
        )

    def parabolic(self, values: Tensor, slack: Tensor) -> Tensor:
        """Where `values`, which count from the origin, lie on the parabola through an early stop and the last."""
        stops = self.stops.reshape(*self.stops.shape, *(1,) * (values.ndim - 2))
        chords, middle = values / stops, stops.shape[1] // 2
        (near, far), (first, last) = (each[:, [middle - 1, -1]].split(1, 1) for each in (stops, chords))
        fitted = stops * (first + (last - first) * (stops - near) / (far - near))
        return ((values - fitted).abs() <= slack).all(1).all(0)

    def bent(
        self, values: Tensor, terms: Callable[[], Tensor], slope: Tensor, slack: Callable[[Tensor], Tensor], eps: float
    ) -> Tensor:
        """Where slopes between stops rise. `values` count from the origin, at which rays have `slope`.

        `terms()` is the size of what was rounded in the value there, and `slack(stops)` the bend that passes.
        """
        stops = self.stops.reshape(*self.stops.shape, *(1,) * (values.ndim - 2))
        widths = stops.diff(dim=1, prepend=torch.zeros_like(stops[:, :1]))
        slopes = values.diff(dim=1, prepend=torch.zeros_like(values[:, :1])).div_(widths)
        narrower = widths.minimum(torch.cat([widths[:, :1], widths[:, :-1]], 1))
        rise = slopes.diff(dim=1, prepend=slope.unsqueeze(1)).mul_(narrower)
        # A value above the tangent shows a bend that is too gentle, or too near a NaN, to show between stops.
        excess = rise.fmax(values - slope.unsqueeze(1) * stops) - slack(stops)
        if not might_any(excess > 0):
            return excess.new_zeros(excess.shape[2:], dtype=torch.bool)
        size = finite_or_zero(values).abs().cummax(1).values + terms()
        return (excess > UNKNOWN_ROUNDINGS * eps * size).any(1).any(0)


def tier(size: int) -> int:
    return (size > _SMALL) + (size > _LARGE)


def _stops(rays: int, count: int, like: Tensor, early: tuple[float, ...] = _EARLY_STOPS) -> Tensor:
    """`count` nearly even stops up to the end itself, with some more near the start and the end."""
    even = (torch.arange(count).to(like) + 0.5 + 0.49 * fixed_uniform((rays, count), like, seed=6)) / count
    even[:, -1] = 1 - _LAST_STEP
    end = torch.ones_like(even[:, :1])
    if count <= 3:
        return torch.cat([even, end], 1)
    return torch.cat([even[:, :1] * even.new_tensor(early), even[:, :-1], _LATE_STOP * end, even[:, -1:], end], 1)


def rays_in_box(origin: Tensor, box: Box, size: int, width: int, *, smooth: bool) -> list[Rays]:
    """Two rays to opposite corners, finely divided, and with a `width` above 1 some to random points."""
    fine, random = _CORNER_STOPS[tier(size)], _RANDOM_RAYS[tier(size)]
    lower, upper = (side.expand_as(origin) for side in box)
    early = _EARLY_STOPS if smooth else _HALVED_STOPS
    rays = [Rays(origin, torch.stack([lower, upper]), _stops(2, fine, origin, early))]
    if width > 1:
        draws = left_axis(fixed_uniform((random, origin.shape[-1]), origin, seed=7), origin.ndim - 1)
        rays.append(Rays(origin, lower.lerp(upper, draws), _stops(random, _RANDOM_STOPS[tier(size)], origin)[:, :-1]))
    return rays


def long_rays(
    origin: Tensor, enclosure: Box, box: Box, steps: Tensor, wanted: tuple[Tensor, Tensor], size: int
) -> list[Rays]:
    """Rays whose stops grow geometrically, in the variables `wanted` on each side; and rays to distant bounds."""
    fine, coarse = _FINE_DENSITY[tier(size)], _COARSE_DENSITY[tier(size)]
    pieces = [(-_DECADES, 0, coarse), (0, _FINE_DECADES, fine), (_FINE_DECADES, _DECADES, coarse)]
    powers = [torch.linspace(low, high, math.ceil((high - low) * density) + 1)[1:] for low, high, density in pieces]
    stops = 10 ** torch.cat(powers).to(origin)
    rays = []
    for end, edge, chosen, some in zip(enclosure, box, wanted, any_of_each(*wanted)):
        if not some:
            continue
        slack = (end - origin).abs()
        move = torch.where(chosen, (end - origin).sign() * steps.minimum(slack), 0)
        within = stops[stops <= torch.where(chosen, slack / move.abs(), 1).max()]
        rays.append(Rays(origin, (origin + move).unsqueeze(0), within.unsqueeze(0), enclosure))
        distant = chosen & end.isfinite() & (end != edge)
        if distant.any():
            ends = torch.where(distant, end, origin).unsqueeze(0)
            rays.append(Rays(origin, ends, _stops(1, _DISTANT_STOPS[tier(size)], origin)))
    return rays


def far_rays(origin: Tensor, enclosure: Box) -> Rays:
    """Rays in random directions, with a stop in each decade, as far as the enclosure goes."""
    draws = left_axis(2 * fixed_uniform((_FAR_RAYS, origin.shape[-1]), origin, seed=45) - 1, origin.ndim - 1)
    stops = torch.logspace(-_FAR_DECADES, 0, _FAR_DECADES + 1).to(origin)
    ends = (origin + 10.0**_FAR_DECADES * torch.cat([draws, -draws]) * origin.abs().clamp_min(1)).clamp(*enclosure)
    return Rays(origin, ends, stops.expand(len(ends), -1))


def axis_ends(origin: Tensor, box: Box, slots: Tensor, width: int) -> Tensor:
    """`(2 width, ...)`: for each side and each slot, the origin with its variables in that slot at that side."""
    chosen = left_axis(slots == torch.arange(width, device=slots.device)[:, None], origin.ndim - 1)
    return torch.cat([torch.where(chosen, side, origin) for side in box])


def axis_rays(origin: Tensor, ends: Tensor, stops: int = _AXIS_STOPS) -> Rays:
    return Rays(origin, ends, _stops(len(ends), stops, origin))
