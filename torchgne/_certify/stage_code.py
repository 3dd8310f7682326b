"""Proves a dynamic game concave from one call of each function for all stages, where a rollout would take T calls.

With affine dynamics the states are affine in the inputs. So it is enough that each stage's utility is concave in the
state and the player's own input together, and each path constraint in the state, whatever the states are.
"""

from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from .._analysis.reading import Reading
from .._core.record.intervals import Interval
from .._core.record.recording import Lost, Recorder, room_for
from .._core.sparse import on_host
from .._core.stages import StageBlock
from .._core.tensors import left_axis
from .._lowered.stages import StagePayoffs
from .profile import Profile


def concave_by_stages(profile: Profile) -> bool:
    """Whether that holds in all instances, and the game has no other nonlinear rows."""
    payoffs, region = profile.game.unweighted, profile.region
    if not isinstance(payoffs, StagePayoffs) or profile.game.source.custom_functions():
        return False
    if not all(isinstance(block, StageBlock) for block in region.smooth):
        return False
    stages = payoffs.stages
    functions, path, size = stages.functions, stages.at(profile.x), stages.x0.shape[-1]
    x, u, t = path.x, path.u, path.t
    points = torch.cat([x[:-1], u], -1)
    if not _holds(lambda z: functions.dynamics(z[..., :size], z[..., size:], t[:-1]), points, affine=True):
        return False
    final, rows = functions.final, functions.path
    if final and not _holds(lambda z: final(z, t[-1:]), x[-1:]):
        return False
    if rows and not _holds(lambda z: rows(z, t[1:]), x[1:]):
        return False

    # One copy of the stages for each player, on an axis after that of time.
    players = torch.arange(len(stages.dims), device=x.device)
    own = left_axis(stages.inputs.owner == players[:, None], u.ndim - 2)

    def gains(z: Tensor) -> Tensor:
        inputs = torch.where(own, z[..., size:], u.unsqueeze(1))
        return functions.gains(z[..., :size], inputs, t[:-1].unsqueeze(1)).diagonal(dim1=1, dim2=-1)

    sides = [stages.by_stage(side.expand_as(profile.x)).movedim(-2, 0) for side in region.enclosure]
    ends = [torch.full_like(x[:-1], sign * torch.inf) for sign in (-1, 1)]
    copies = [
        part.unsqueeze(1).expand(-1, len(players), *part.shape[1:])
        for part in (points, *(torch.cat(pair, -1) for pair in zip(ends, sides)))
    ]
    return _holds(gains, copies[0], Interval(on_host(copies[1]).ravel(), on_host(copies[2]).ravel()))


def _holds(
    function: Callable[[Tensor], Tensor], points: Tensor, box: Interval | None = None, *, affine: bool = False
) -> bool:
    """Whether all outputs are concave, or `affine`, and each depends on one point alone."""
    room = room_for(points.flatten())
    recorder = Recorder(points, room)
    try:
        outputs = recorder.record(function)
    except Lost:
        return False
    everywhere = np.full(points.numel(), np.inf)
    reading = Reading.of(recorder.graph, outputs, box or Interval(-everywhere, everywhere), room)
    graph, nodes = reading.graph, reading.outputs.node
    if ((nodes != 0) & (graph.common_label(graph.variables // points.shape[-1])[nodes] < 0)).any():
        return False
    degree = reading.degrees[nodes].max(initial=0)
    with np.errstate(all="ignore"):
        return bool(degree <= 1 or (not affine and reading.concave.all() and not reading.unread[0].any()))
