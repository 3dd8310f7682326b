"""Bounds by weak duality. They hold for any point and multipliers, however unfinished a solve was."""

import torch
from torch import Tensor

from .region import Region
from .tensors import finite_or_zero, largest, nan_to_inf

# Where the box is open, bounds cover this multiple of the point's length, which is at least 1.
RADIUS = 10.0


def length(x: Tensor) -> Tensor:
    return largest(finite_or_zero(x).abs()).clamp_min(1)


def horizon(eps: float) -> float:
    """A bound further than this many lengths away counts as absent: rounding would swamp its term."""
    return eps ** (-1 / 3)


def covered_box(region: Region, x: Tensor, radius: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The region's enclosure, cut at `radius` from `x` on the sides where it is open."""
    lower, upper = region.enclosure
    radius = radius.unsqueeze(-1)
    far = radius.maximum(horizon(eps) * length(x).unsqueeze(-1))
    nearest = x.clamp(lower, upper)
    return (
        torch.where(nearest - lower > far, nearest - radius, lower),
        torch.where(upper - nearest > far, nearest + radius, upper),
    )


def _linear_gain(slope: Tensor, x: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    move = torch.where(slope > 0, box[1], box[0]) - x
    # An infinite slope into a bound gains nothing. A NaN slope must stay NaN.
    return torch.where((move == 0) & ~slope.isnan(), 0, slope * move).sum(-1)


def remaining_gain(region: Region, x: Tensor, slope: Tensor, y: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """An upper bound on `f(z) - f(x)` over the region within `box`, for a concave f with gradient `slope` at x."""
    y = region.signed(finite_or_zero(y))
    # Violated rows would lower the bound. Leaving them out keeps large multipliers from hiding a gain.
    paid = (y * region.values(x)).clamp_min(0).sum(-1)
    return nan_to_inf(paid + _linear_gain(slope + region.force(x, y), x, box))


def proves_empty(region: Region, x: Tensor, y: Tensor, eps: float) -> Tensor:
    """Whether `y . values` is negative all over the box, which no feasible point allows (Farkas)."""
    y = region.signed(finite_or_zero(y))
    box = covered_box(region, x, horizon(eps) * length(x), eps)
    terms = y * region.values(x)
    best = terms.sum(-1) + _linear_gain(region.force(x, y), x, box)
    rounding = 64 * eps * (y.abs() * region.rows(x).map(torch.abs).apply(x.abs())).sum(-1)
    return best < -rounding
