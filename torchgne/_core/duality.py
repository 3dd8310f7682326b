"""Bounds by weak duality. They hold for any point and multipliers, however unfinished a solve was."""

import torch
from torch import Tensor

from .region import Region
from .tensors import finite_or_zero, largest, nan_to_inf
from .tolerances import CHAINED_ROUNDINGS

# Where the box is open, bounds cover this multiple of each variable's length.
RADIUS = 10.0
# A force that is this small a share of the forces that cancel in it is taken for rounding.
_CANCELLED = 1e-11


def lengths(x: Tensor) -> Tensor:
    """Each variable's size, and at least 1."""
    return finite_or_zero(x).abs().clamp_min(1)


def length(x: Tensor) -> Tensor:
    return largest(lengths(x))


def horizon(eps: float) -> float:
    """A bound further than this many lengths away counts as absent: rounding would swamp its term."""
    return eps ** (-1 / 3)


def covered_box(region: Region, x: Tensor, radius: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """The region's enclosure, cut at each variable's `radius` from `x` on the sides where it is open."""
    lower, upper = region.enclosure
    far = radius.maximum(horizon(eps) * lengths(x))
    nearest = x.clamp(lower, upper)
    return (
        torch.where(nearest - lower > far, nearest - radius, lower),
        torch.where(upper - nearest > far, nearest + radius, upper),
    )


def work(slope: Tensor, move: Tensor) -> Tensor:
    """`slope * move`. A variable that stays gains nothing, even at an infinite slope."""
    return torch.where(move == 0, 0, slope * move)


def linear_gains(slope: Tensor, x: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """What each variable gains at a constant slope by moving to the better side of the box."""
    move = torch.where(slope > 0, box[1], box[0]) - x
    # A NaN slope has no better side.
    return torch.where(slope.isnan() & (box[0] < box[1]), slope, work(slope, move))


def remaining_gain(region: Region, x: Tensor, slope: Tensor, y: Tensor, box: tuple[Tensor, Tensor]) -> Tensor:
    """An upper bound on `f(z) - f(x)` over the region within `box`, for a concave f with gradient `slope` at x."""
    y = region.signed(finite_or_zero(y))
    # Violated rows would lower the bound. Leaving them out keeps large multipliers from hiding a gain.
    paid = (y * region.values(x)).clamp_min(0).sum(-1)
    return nan_to_inf(paid + linear_gains(slope + region.force(x, y), x, box).sum(-1))


def proves_empty(region: Region, x: Tensor, y: Tensor, eps: float) -> Tensor:
    """Whether `y . values` is negative all over the enclosure, which no feasible point allows (Farkas)."""
    y = region.signed(finite_or_zero(y))
    terms = y * region.values(x)
    # Rows that take no part would leave a force that nothing cancels.
    y = torch.where(terms < _CANCELLED * terms.clamp_max(0).sum(-1, keepdim=True), y, 0)
    sizes, force = region.rows(x).absolute(), region.force(x, y)
    box = covered_box(region, x, horizon(eps) * lengths(x), eps)
    best = (y * region.values(x)).sum(-1) + linear_gains(force, x, box).sum(-1)
    rounding = CHAINED_ROUNDINGS * eps * (y.abs() * sizes.apply(x.abs())).sum(-1)
    # Feasible points may lie beyond the box, unless the sum has stopped rising at its open sides.
    edge, end = (torch.where(force > 0, upper, lower) for lower, upper in (box, region.enclosure))
    leaving = (edge != end) & (force.abs() > _CANCELLED * sizes.transpose(y.abs()))
    move = torch.where(leaving, edge - x, 0)
    return (best < -rounding) & (work(region.force(x + move, y), move).sum(-1) <= 0)
