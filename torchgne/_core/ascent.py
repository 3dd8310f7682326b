"""Spectral projected gradient ascent: the matrix-free inner maximiser."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from . import deadline
from .tensors import norm, select
from .tolerances import ARMIJO, FEW_ROUNDINGS

# Maps a point to its value, the rounding error of that value, and its gradient.
Objective = Callable[[Tensor], tuple[Tensor, Tensor, Tensor]]
# Step sizes stay within this factor of 1, so that their products hold in float32.
STEP_RANGE = 1e30
# The share of the point's length that a first step moves, and the most lengths that any should.
_FIRST_MOVE, FARTHEST_MOVE = 0.01, 1e3
# A step grows by this factor where no curvature shows, and shrinks by it on failure. It never grows beyond the second.
STEP_FACTOR, _MOST_GROWTH = 4, 1e3
# The share of a new value that enters the reference.
_REFERENCE_SHARE = 0.3


@dataclass
class Ascended:
    x: Tensor
    value: Tensor
    step: Tensor
    evaluations: Tensor


def first_step(x: Tensor, slope: Tensor, share: float = _FIRST_MOVE) -> Tensor:
    """A step size that moves `x` by this share of its length, or of 1."""
    return (share * norm(x).clamp_min(1) / norm(slope)).nan_to_num(1.0, 1.0).clamp_min(1 / STEP_RANGE)


def spectral_step(move: Tensor, change: Tensor, step: Tensor) -> Tensor:
    """Barzilai and Borwein's step for a cost whose gradient changed by `change` over `move`."""
    bend = (move * change).sum(-1)
    proposed = torch.where(bend > 0, move.square().sum(-1) / bend, STEP_FACTOR * step).minimum(_MOST_GROWTH * step)
    return torch.where(move.any(-1), proposed.clamp(1 / STEP_RANGE, STEP_RANGE), step)


def ascend(
    objective: Objective,
    project: Callable[[Tensor, Tensor], Tensor],
    x: Tensor,
    anchor: Tensor,
    *,
    accuracy: float,
    max_steps: int,
    step: Tensor | None = None,
    active: Tensor | None = None,
    first_move: float = _FIRST_MOVE,
) -> Ascended:
    """Ascends from a feasible `x` until a step is below `accuracy` times the distance from `anchor`.

    `project(point, near)` projects, given a projected point nearby.
    """
    value, _, slope = objective(x)
    step = first_step(x, slope, first_move) if step is None else step
    running = value.isfinite() if active is None else active & value.isfinite()
    reference, evaluations = value, running.long()
    longest = step
    for _ in range(max_steps):
        trial = project(select(running, x + step.unsqueeze(-1) * slope, x), x)
        move = trial - x
        # The residual is taken at the longest step so far: a short one would make any point look final.
        residual = norm(move) * (longest / step).clamp(1, _MOST_GROWTH)
        resolution = FEW_ROUNDINGS * torch.finfo(x.dtype).eps * norm(x)
        running = running & (residual > accuracy * norm(x - anchor)) & (norm(move) > resolution)
        if not running.any() or deadline.expired():
            break
        reached, rounding, trial_slope = objective(trial)
        evaluations = evaluations + running
        enough = reached + rounding >= reference + ARMIJO * (slope * move).sum(-1)
        good = running & enough & (reached + trial_slope.sum(-1)).isfinite()
        longest = torch.where(good, longest.maximum(step), longest)
        step = torch.where(
            good, spectral_step(move, slope - trial_slope, step), torch.where(running, step / STEP_FACTOR, step)
        )
        x, slope = select(good, trial, x), select(good, trial_slope, slope)
        value = torch.where(good, reached, value)
        reference = torch.where(good, reference.lerp(value, _REFERENCE_SHARE), reference)
    return Ascended(x, value, step, evaluations)
