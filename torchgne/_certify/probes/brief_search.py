"""Searches for better responses whose cost stays in proportion to that of the solve."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from ..._core import autodiff, duality, projection
from ..._core.jacobians import DenseJacobian
from ..._core.kkt_run import solve_kkt
from ..._core.region import Region
from ..._core.tensors import select
from ..deviation import Deviation
from ..profile import NEWTON_WIDTH, Profile
from ..response import maximise
from . import concavity

# Up to this many variables, the full search costs little more than its calls into torch.
SEARCHED_IN_FULL = 16
# The hilltops that are starts, beside the centre of the box.
_HILLTOPS = 2
# An ascent may take as many steps as the solve did, within these limits.
_STEPS = 10, 40


def search(
    probe: concavity.UtilityProbe, radius: Tensor, active: Tensor, spent: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `concavity.search`, from a few starts that need not be feasible."""
    deviation = probe.deviation
    region, (lower, upper) = deviation.within(radius), deviation.region.typical_box()
    starts = torch.cat([probe.hilltops(_HILLTOPS), ((lower + upper) / 2).expand(1, *deviation.origin.shape)])
    return concavity.best_of(deviation, *_ascents(deviation, starts, region, active, spent), starts)


def from_best(
    deviation: Deviation, starts: Tensor, radius: Tensor, active: Tensor, spent: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """As `concavity.search`, from those few of the feasible `starts` that gain most."""
    gains = autodiff.or_nan(lambda x: deviation.gain(x).unsqueeze(-1), starts, 1)
    best = starts.take_along_dim(gains.nan_to_num(-math.inf).topk(min(_HILLTOPS + 1, len(starts)), 0).indices, 0)
    region = deviation.within(radius.maximum(2 * (best - deviation.origin).abs()))
    return concavity.best_of(deviation, *_ascents(deviation, best, region, active, spent), best)


def _ascents(
    deviation: Deviation, starts: Tensor, region: Region, active: Tensor, spent: Tensor
) -> tuple[Tensor, Tensor]:
    chosen = deviation.from_instances(active).expand(starts.shape[:-1])
    steps = deviation.from_instances(spent.clamp(*_STEPS))
    if deviation.layout.width > NEWTON_WIDTH:
        x, y = maximise(deviation, region, starts, chosen, _STEPS[0], descend=True)
    else:
        # The utilities' Hessians would be most of the cost, and an ascent needs no exact ones.
        problem = deviation.problem(region)
        known = problem.jacobian_at(deviation.origin).full()
        problem = replace(problem, jacobian=lambda x: DenseJacobian(known.expand(*x.shape, -1)), avoids_saddles=True)
        state = solve_kkt(problem, starts, active=chosen, max_steps=steps, bent=True).state
        x, y = state.x, region.signed(state.y)
        # An ascent that was cut short is not yet feasible.
        promising = chosen & (deviation.gain(x) > 0) & ~deviation.allows(x)
        if promising.any():
            x = select(promising, projection.project(region, x, deviation.eps, x, promising).x, x)
    return x, y


def climbed(profile: Profile, responses: Tensor) -> Tensor:
    """Where each player gets by going uphill from their part of `responses`, if that differs from the profile."""
    deviation = Deviation(profile, "gne")
    start = deviation.from_profile(responses)
    moved = (start != deviation.origin).any(-1)
    if not moved.any():
        return responses
    region = deviation.within(duality.RADIUS * duality.lengths(start))
    x, _, _ = concavity.search(deviation, start.unsqueeze(0), region, moved)
    return deviation.to_profile(select(moved, x, start))
