"""Probes that can refute the concavity on which the certificate rests. None can prove it."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import autodiff, projection
from .._core.region import Region
from .._core.tensors import TINY, finite_or_zero, fixed_uniform, largest, left_axis, norm, select
from ._deviation import Deviation
from ._response import NEWTON_WIDTH, attained, maximise

Box = tuple[Tensor, Tensor]
_KRYLOV_SIZE = 24
_NOISE = 256


@dataclass
class Rays:
    """The points `origin + stops[r, t] * (ends[r] - origin)`."""

    origin: Tensor
    ends: Tensor
    stops: Tensor

    def map(self, function: Callable[[Tensor], Tensor], overhead: int) -> Tensor:
        """`function` at every point, with the axes of `stops` first."""
        ray = torch.arange(len(self.ends), device=self.ends.device).repeat_interleave(self.stops.shape[1])
        stops = left_axis(self.stops.reshape(-1, 1), self.origin.ndim - 1)
        parts = autodiff.chunks(len(ray), self.origin.numel() * overhead)
        values = [function(self.origin.lerp(self.ends[ray[part]], stops[part])) for part in parts]
        return torch.cat(values).unflatten(0, self.stops.shape)

    def bent(self, values: Tensor, start: Tensor, slope: Tensor, slack: Tensor, eps: float) -> Tensor:
        """Where slopes between stops rise. `values` count from a `start` value, at which rays have `slope`."""
        stops = self.stops.reshape(*self.stops.shape, *(1,) * (values.ndim - 2))
        widths = stops.diff(dim=1, prepend=torch.zeros_like(stops[:, :1]))
        slopes = values.diff(dim=1, prepend=torch.zeros_like(values[:, :1])) / widths
        rise = slopes.diff(dim=1, prepend=slope.unsqueeze(1))
        narrower = widths.minimum(torch.cat([widths[:, :1], widths[:, :-1]], 1))
        size = finite_or_zero(values).abs().cummax(1).values + start.abs()
        return (rise * narrower > slack + _NOISE * eps * size).any(1).any(0)


def _rays(origin: Tensor, box: Box, size: int) -> list[Rays]:
    """Two rays to opposite corners, finely divided, and where there is more room some to random points."""
    fine, random = (32, 12) if size <= 64 else (12, 6) if size <= 4096 else (3, 1)
    lower, upper = (side.expand_as(origin) for side in box)

    def stops(rays: int, count: int) -> Tensor:
        even = (torch.arange(count).to(origin) + 0.5 + 0.49 * fixed_uniform((rays, count), origin, seed=6)) / count
        even[:, -1] = 0.999
        return torch.cat([even[:, :1] / 64, even[:, :1] / 8, even], 1) if count > 3 else even

    rays = [Rays(origin, torch.stack([lower, upper]), stops(2, fine))]
    if origin.shape[-1] > 1:
        draws = left_axis(fixed_uniform((random, origin.shape[-1]), origin, seed=7), origin.ndim - 1)
        rays.append(Rays(origin, lower.lerp(upper, draws), stops(random, 4 if size <= 4096 else 3)))
    return rays


def _indefinite(matrix: Tensor, slack: Tensor, eps: float) -> Tensor:
    """Whether a symmetric matrix has an eigenvalue below `-slack`, beyond rounding."""
    matrix = finite_or_zero(matrix + matrix.mT) / 2
    shift = slack + _NOISE * eps * matrix.abs().amax((-2, -1)) + TINY
    matrix.diagonal(dim1=-2, dim2=-1).add_(shift.unsqueeze(-1))
    return torch.linalg.cholesky_ex(matrix).info > 0


def _curves_up(function: Callable[[Tensor], Tensor], x: Tensor, widths: Tensor, slack: Tensor, eps: float) -> Tensor:
    """Lanczos's test for positive curvature at `x`; exact in up to `_KRYLOV_SIZE` variables."""
    product, size = autodiff.hessian_product(function, x), x.shape[-1]
    if size <= _KRYLOV_SIZE:
        basis = list(left_axis(torch.eye(size).to(x), x.ndim - 1).expand(size, *x.shape))
        images = [widths * product(widths * vector) for vector in basis]
    else:
        basis, images = [], []
        vector = (fixed_uniform((size,), x, seed=8) - 0.5).expand_as(x)
        for _ in range(_KRYLOV_SIZE):
            for earlier in 2 * basis:
                vector = vector - (earlier * vector).sum(-1, keepdim=True) * earlier
            basis.append(finite_or_zero(vector / norm(vector).unsqueeze(-1)))
            images.append(vector := widths * product(widths * basis[-1]))
    return _indefinite(-torch.stack(basis, -2) @ torch.stack(images, -1), slack, eps)


def rows_are_bent(region: Region, x: Tensor, y: Tensor, box: Box, slack: Tensor, eps: float) -> Tensor:
    """Whether `y . values` is not concave. A row with no multiplier plays no part in a bound."""
    if not region.smooth:
        return torch.zeros_like(x[..., 0], dtype=torch.bool)
    y = finite_or_zero(y).clamp_min(0)

    def priced(z: Tensor) -> Tensor:
        return region.smooth_sum(z, y)

    start, slope = autodiff.value_and_gradient(priced, x)
    bent = _curves_up(priced, x, box[1] - box[0], slack, eps)
    for rays in _rays(x, box, x.shape[-1]):
        along = (slope * (rays.ends - x)).sum(-1)
        bent = bent | rays.bent(rays.map(priced, 1) - start, start, along, slack, eps)
    return bent


class UtilityProbe:
    """Probes each player's utility in their own action. Results have shape `(*batch, n)`."""

    def __init__(self, deviation: Deviation, box: Box) -> None:
        self.deviation, self.box, self.profile = deviation, box, deviation.profile
        self.slack = self.profile.tolerance.gap.unsqueeze(-1)
        self.rays = _rays(deviation.origin, box, deviation.layout.size)

    def curves_up(self) -> Tensor:
        """Whether the Hessian at the profile has a positive eigenvalue."""
        profile, layout = self.profile, self.profile.layout
        widths = layout.pad(self.deviation.to_profile((self.box[1] - self.box[0]).expand_as(self.deviation.origin)))
        if layout.width > NEWTON_WIDTH and not profile.game._affine:
            own = layout.pad(profile.x)
            return _curves_up(lambda x: profile.regrets(layout.unpad(x)), own, widths, self.slack, profile.eps)
        hessians = profile.game._own_hessians(profile.a, profile.a)
        if hessians.diagonal:
            bend = hessians.entries * widths.square()
            return -bend.amin(-1) > self.slack + _NOISE * profile.eps * largest(bend.abs())
        return _indefinite(hessians.entries * widths.unsqueeze(-1) * widths.unsqueeze(-2), self.slack, profile.eps)

    def _regrets(self, rays: Rays, feasible_only: bool) -> Tensor:
        deviation = self.deviation

        def regrets(x: Tensor) -> Tensor:
            values = self.profile.regrets(deviation.to_profile(x))
            return select(deviation.allows(x), values, values.new_tensor(math.nan)) if feasible_only else values

        return rays.map(regrets, self.profile.game._deviation_overhead())

    def _bent(self, rays: Rays, regrets: Tensor) -> Tensor:
        profile = self.profile
        move = self.deviation.to_profile(rays.ends) - profile.x
        along = profile.layout.total(torch.where(move == 0, 0, -profile.field * move))
        return rays.bent(regrets, profile.utilities, along, self.slack, profile.eps)

    def bent_in_box(self) -> Tensor:
        """Probes the whole box, feasible or not. It is cheap, but a cost may have a pole outside the set."""
        return torch.stack([self._bent(rays, self._regrets(rays, False)) for rays in self.rays]).any(0)

    def bent_in_set(self) -> tuple[Tensor, Tensor]:
        """Probes feasible deviations only. Also returns the best point of each ray, as starts for a search."""
        deviation, bent, starts = self.deviation, [], []
        for outer in self.rays:
            ends = projection.project(deviation.region, outer.ends, deviation.eps).x
            for rays in (outer, Rays(outer.origin, finite_or_zero(ends), outer.stops)):
                regrets = self._regrets(rays, True)
                bent.append(self._bent(rays, regrets))
                gains = deviation.from_players(regrets).nan_to_num(-math.inf, math.inf, -math.inf)
                stops = rays.stops.gather(1, gains.argmax(1).reshape(len(gains), -1)).reshape(gains[:, 0].shape)
                best = rays.origin.lerp(rays.ends, stops.unsqueeze(-1))
                starts += [best, rays.ends[:4]] if rays is not outer else [best[:2]]
        return torch.stack(bent).any(0), torch.cat(starts)


def search(deviation: Deviation, starts: Tensor, radius: Tensor, active: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """The best of local ascents from `starts`: its point, multipliers and attained gain."""
    active = active.expand(starts.shape[:-1])
    x, y = maximise(deviation, deviation.within(radius), starts, active, None, descend=True)
    x, y = torch.cat([x, starts]), torch.cat([y, torch.zeros_like(y)])
    gain, best = attained(deviation, x, deviation.gain(x), y).max(0)
    index = best[None, ..., None]
    return x.take_along_dim(index, 0)[0], y.take_along_dim(index, 0)[0], gain
