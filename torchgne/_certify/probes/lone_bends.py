"""Rays along single variables, for a bend that the curvature of a player's other variables hides on all other rays."""

import math

import torch

from ..._core.tensors import left_axis
from ..deviation import Deviation
from ..scale import stacked
from .rays import Box, Rays, axis_rays, tier

# For small, middling and large games: the stops on each side, and how many of a player's variables get a ray.
_STOPS, _CHOSEN = (8, 8, 3), (2, 2, 1)


def lone_rays(deviation: Deviation, box: Box) -> list[Rays]:
    """For the variables whose own slope rises most, or falls least, on the way to the box's corners."""
    profile, layout, origin = deviation.profile, deviation.profile.layout, deviation.origin
    stops, x = _STOPS[tier(layout.size)], profile.x
    sides = torch.stack([side.expand_as(origin) for side in box])
    ways = deviation.to_profile(sides) - x
    shares = left_axis((torch.arange(stops).to(x).unsqueeze(-1) + 0.5) / stops, x.ndim)
    points = x + shares * ways
    slopes = stacked(profile.own_slopes, profile.game.payoffs.deviation_cost)(points.flatten(0, 1)).view_as(points)
    rises = (slopes.diff(dim=0) * ways).masked_fill_(ways == 0, -math.inf)
    rises = layout.pad(rises.nan_to_num(-math.inf, -math.inf, -math.inf).amax((0, 1)))
    rises = rises.masked_fill(layout.pad(torch.ones_like(x)) == 0, -math.inf)
    slots = rises.topk(_CHOSEN[tier(layout.size)]).indices.movedim(-1, 0)
    chosen = deviation.from_profile(layout.spread(slots) == layout.slot)
    return [axis_rays(origin, torch.where(chosen, sides.unsqueeze(1), origin).flatten(0, 1), stops)]
