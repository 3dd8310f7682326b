"""How a method with given rates turns slopes into moves."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.layout import Layout
from .._core.tensors import norm
from .._lowered.projecting import Projector, gradient_mapping
from ._space import Space
from ._torch_moves import TorchMoves

Rate = float | Tensor

# As in `torch.nn.utils.clip_grad_norm_`.
_CLIP_GUARD = 1e-6
# Across a row, the gradient mapping has the slope 1 / step. Optimistic moves need the rate times that below 2 / 3.
_TRIAL_RATES = 2


@dataclass
class Moves:
    """The moves of one step.

    Attributes:
        rate: a number, or `(*batch, 1)`. With `bases`, the largest of the groups' rates.
        bases: the torch optimizers that move the profile: one, or one for each point on the first axis.
        mapping: the projection, if moves must follow the gradient mapping and not the slope itself.
        limits: each player's largest gradient norm.
    """

    space: Space
    rate: Rate
    multiplier_rate: Rate
    bases: Sequence[TorchMoves] = ()
    mapping: Projector | None = None
    limits: Sequence[float] | None = None

    def __call__(self, z: Tensor, direction: Tensor, near: Tensor) -> Tensor:
        return self.space.land(z, self.target(z, direction), near)

    def target(self, z: Tensor, direction: Tensor, player: int | None = None, tensors: range | None = None) -> Tensor:
        """Where a move against `direction` leads before any projection. One `player` may move alone, by `tensors`."""
        space = self.space
        x, slope = space.profile(z), space.profile(direction)
        if space.entropy is not None:
            slope = space.entropy.centred(x, slope)
        if self.mapping is not None:
            # A base such as Adam has no rate in the slope's units.
            plain = all(base.is_plain for base in self.bases) and (isinstance(self.rate, Tensor) or self.rate > 0)
            slope = gradient_mapping(x, slope, self.mapping, _TRIAL_RATES * self.rate if plain else None)
        if player is not None and not self.bases:
            slope = torch.where(space.layout.owner == player, slope, 0)
        if self.limits is not None:
            slope = _clipped(slope, space.layout, self.limits)
        moved = self._by_bases(x, slope, tensors) if self.bases else _against(x, slope, self.rate)
        if space.coupling is None:
            return moved
        return space.joined(moved, _against(space.multipliers(z), space.multipliers(direction), self.multiplier_rate))

    def _by_bases(self, x: Tensor, slope: Tensor, tensors: range | None) -> Tensor:
        if len(self.bases) > 1:
            return torch.stack([base.moved(own, g, tensors) for base, own, g in zip(self.bases, x, slope)])
        return self.bases[0].moved(x, slope, tensors)


def _against(x: Tensor, slope: Tensor, rate: Rate) -> Tensor:
    return x - rate * slope if isinstance(rate, Tensor) else torch.add(x, slope, alpha=-rate)


def _clipped(slope: Tensor, layout: Layout, limits: Sequence[float]) -> Tensor:
    def shortened(own: Tensor, limit: Tensor | float) -> Tensor:
        return own * (limit / (norm(own) + _CLIP_GUARD)).clamp_max(1).unsqueeze(-1)

    if layout.uniform:
        return layout.unpad(shortened(layout.pad(slope), slope.new_tensor(limits)))
    parts = zip(slope.split_with_sizes(list(layout.dims), -1), limits)
    return torch.cat([own if limit == math.inf else shortened(own, limit) for own, limit in parts], -1)
