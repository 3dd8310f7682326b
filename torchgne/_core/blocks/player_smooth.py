"""Each player's own rows, given by one differentiable function."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .. import autodiff, deviations
from ..layout import Layout
from .base import OwnSet
from .smooth import SmoothBlock


@dataclass
class PlayerSmoothBlock(SmoothBlock):
    """Equally many rows for each player, in order. They bind that player alone, and may depend on anyone."""

    def _by_player(self, layout: Layout) -> deviations.PlayerFunction:
        return lambda x: self.function(x).unflatten(-1, (layout.players, -1))

    def _numbers(self, layout: Layout) -> Tensor:
        return torch.arange(self.count, device=layout.owner.device).unflatten(0, (layout.players, -1))

    def _deviated(self, layout: Layout, a: Tensor) -> deviations.PlayerFunction:
        function = self._by_player(layout)
        with autodiff.no_graph():
            deviations.settle_groups(function, layout, self.guesses, lambda: a)
        return lambda b: deviations.deviated(function, layout, self.guesses, a, b)

    def binds(self, layout: Layout) -> Tensor:
        players = torch.arange(layout.players, device=layout.owner.device)
        return players[:, None] == players.repeat_interleave(self.count // layout.players)

    def may_involve_outsiders(self, layout: Layout) -> bool:
        return layout.players > 1

    def prices_outsiders(self, layout: Layout, x: Tensor, y: Tensor) -> Tensor:
        return deviations.slopes_cross(self._by_player(layout), layout, x, y.unflatten(-1, (layout.players, -1)))

    def own_force(self, layout: Layout, x: Tensor, y: Tensor) -> Tensor:
        deviated = self._deviated(layout, x)
        return autodiff.gradient(lambda b: y * deviated(b).flatten(-2), x)

    def pairs(self, layout: Layout, probes: Tensor) -> tuple[Tensor, Tensor]:
        row = self._numbers(layout).flatten()
        return row, row // (self.count // layout.players)

    def own_set(self, layout: Layout, a: Tensor, shift: Tensor) -> OwnSet:
        deviated, numbers = self._deviated(layout, a), self._numbers(layout)

        def values(x: Tensor) -> Tensor:
            return deviated(layout.unpad(x)) + shift[..., numbers]

        return OwnSet(SmoothBlock(values, numbers.shape[-1], precise=self.precise, equality=self.equality), numbers)
