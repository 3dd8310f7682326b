"""What each player has at stake stage by stage, before the dynamics amplify a change of the inputs."""

import torch
from torch import Tensor

from ..host import surely_all
from ..tensors import finite_or_zero, fixed_uniform
from .jacobian import StageJacobian
from .model import Trajectory
from .recurrence import earlier


def state_lengths(path: Trajectory, lengths: Tensor) -> Tensor:
    """`(..., 1, nx)`: each state's range, plus the first effect on it of inputs that move by their `lengths`."""
    signed = lengths * (2 * fixed_uniform(lengths.shape[-1:], lengths, seed=44) - 1)
    effect = path.drives @ path.stages.by_stage(signed).unsqueeze(-1)
    for _ in range(min(path.size, path.stages.horizon) - 1):
        if surely_all(effect != 0):
            break
        effect = torch.where(effect == 0, path.steps[..., : path.size] @ earlier(effect), effect)
    return (effect.abs().amax(-3).squeeze(-1) + path.x.amax(0) - path.x.amin(0)).unsqueeze(-2)


def stage_stakes(jacobian: StageJacobian, lengths: Tensor, enough: Tensor) -> Tensor:
    """`(..., n)`: the change of each stage's costs over those lengths, in all. Beyond `enough` it may be too low."""
    path = jacobian.trajectory
    inputs = path.stages.by_stage(lengths)
    states = state_lengths(path, lengths).expand(*inputs.shape[:-1], -1)
    both = torch.cat([states, inputs], -1)

    def total(sizes: Tensor, slopes: Tensor) -> Tensor:
        return (sizes.unsqueeze(-1) * finite_or_zero(slopes).abs()).sum((-3, -2))

    linear = total(both, path.cost_slopes) + total(states[..., -1:, :], path.costates[..., -1:, :, :])
    linear = linear if jacobian.weights is None else linear * jacobian.weights
    if surely_all(linear >= enough):
        return linear
    parts = zip((both.unsqueeze(-3), states.unsqueeze(-3)), jacobian.hessians)
    return linear + sum((sizes.unsqueeze(-2) @ part.abs() @ sizes.unsqueeze(-1)).sum((-3, -2, -1)) for sizes, part in parts)
