"""The seeded points on which a game's code is tried."""

import torch
from torch import Tensor

from .._core.region import Region
from .._core.tensors import fixed_uniform, left_axis

# How far each probe lies from the centre, as a share of the way to a random point of the box. The first two stay
# near, where utilities are the most likely to be defined. Later ones find where a dependence begins.
_PROBE_REACH = (0.3, 0.3, 1, 1, 10, 10, 100, 100, 1e4, 1e4)
# A variable that the rows leave less than the first share of its size is probed over the second.
_PINNED, _PINNED_REACH = 1e-6, 1e-2
MOST = len(_PROBE_REACH)


def inside(region: Region, batch: torch.Size, count: int) -> Tensor:
    """`(count, *batch, D)`, within the bounds."""
    lower, upper = region.typical_box()
    # Where the rows leave a variable no room, the bounds may still: probes must differ to show anything.
    slack = _PINNED_REACH * lower.abs().clamp_min(1) * (upper - lower <= _PINNED * lower.abs().clamp_min(1))
    lower, upper = region.clamp(lower - slack), region.clamp(upper + slack)
    draws = left_axis(fixed_uniform((count, lower.shape[-1]), lower, seed=4), len(batch))
    reach = torch.tensor(_PROBE_REACH, device="cpu")[:count].to(lower)
    reach = left_axis(reach[:, None], len(batch))
    # Without rows, instances that share their bounds share their probes.
    center = region.center(batch if region.count else lower.shape[:-1])
    probes = region.clamp(center.lerp(lower.lerp(upper, draws), reach)).detach()
    return probes.expand(count, *batch, -1).contiguous()
