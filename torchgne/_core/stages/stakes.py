"""The sizes that a dynamic game's inputs do not show: the stakes of each stage, and the rounding of the states."""

import torch
from torch import Tensor

from ..host import surely_all
from ..tensors import finite_or_zero, fixed_uniform
from .jacobian import StageJacobian
from .model import Trajectory
from .recurrence import earlier

# Rounding beyond that of this offset is not excused.
_LARGEST_OFFSET = 1e8


def state_lengths(path: Trajectory, lengths: Tensor) -> Tensor:
    """`(..., 1, nx)`: each state's range, plus the first effect on it of inputs that move by their `lengths`."""
    signed = lengths * (2 * fixed_uniform(lengths.shape[-1:], lengths, seed=44) - 1)
    effect = path.drives @ path.stages.by_stage(signed).unsqueeze(-1)
    for _ in range(min(path.size, path.stages.horizon) - 1):
        if surely_all(effect != 0):
            break
        effect = torch.where(effect == 0, path.steps[..., : path.size] @ earlier(effect), effect)
    return (effect.abs().amax(-3).squeeze(-1) + path.x.amax(0) - path.x.amin(0)).unsqueeze(-2)


def state_offset(path: Trajectory, states: Tensor) -> Tensor:
    """`(..., 1)`: how many times its length in `states` a state is at most, as on a map. Rounding grows with it."""
    ratios = path.x.abs().amax(0) / states.squeeze(-2)
    return finite_or_zero(ratios).amax(-1, keepdim=True).clamp(1, _LARGEST_OFFSET)


def stage_stakes(jacobian: StageJacobian, lengths: Tensor, states: Tensor, enough: Tensor) -> Tensor:
    """`(..., n)`: the change of the stages' costs over the lengths of inputs and `states`; exact below `enough`."""
    path = jacobian.trajectory
    inputs = path.stages.by_stage(lengths)
    states = states.expand(*inputs.shape[:-1], -1)
    both = torch.cat([states, inputs], -1)

    def total(sizes: Tensor, slopes: Tensor) -> Tensor:
        return (sizes.unsqueeze(-1) * finite_or_zero(slopes).abs()).sum((-3, -2))

    linear = total(both, path.cost_slopes) + total(states[..., -1:, :], path.costates[..., -1:, :, :])
    linear = linear if jacobian.weights is None else linear * jacobian.weights
    if surely_all(linear >= enough):
        return linear
    parts = zip((both.unsqueeze(-3), states.unsqueeze(-3)), jacobian.hessians)
    return linear + sum(
        (sizes.unsqueeze(-2) @ part.abs() @ sizes.unsqueeze(-1)).sum((-3, -2, -1)) for sizes, part in parts
    )
