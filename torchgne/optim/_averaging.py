"""The running average of a method's iterates."""

from typing import Literal

import torch
from torch import Tensor

from ._base import State
from ._first_order import FirstOrder


class Averaging(FirstOrder):
    """A first-order method that also offers the average of its iterates."""

    def initialize_state(self, profile: Tensor, state: State) -> None:
        super().initialize_state(profile, state)
        state["average"] = profile
        state["weight"] = torch.zeros_like(profile[..., 0])

    @property
    def average(self) -> Tensor:
        """The mean iterate, `(*batch, D)`. An extragradient method averages its half iterates, since any restart."""
        profile, mean = self.profile, self._own_state.get("average")
        return profile if mean is None else mean[..., : profile.shape[-1]].to(profile, copy=True)

    def candidate_profiles(self) -> list[Tensor]:
        return [self.profile, self.average]

    def _include(self, state: State, point: Tensor, weight: Tensor | Literal[1] = 1) -> None:
        total, mean = state["weight"] + weight, state["average"]
        share = (weight / total).nan_to_num(0.0) if isinstance(weight, Tensor) else total.reciprocal()
        # Released checkpoints average more than the profile.
        mean = mean if mean.shape == point.shape else mean[..., : point.shape[-1]]
        state.update(weight=total, average=mean.lerp(point, share.unsqueeze(-1)))
