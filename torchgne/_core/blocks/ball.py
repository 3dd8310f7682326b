"""A Euclidean ball."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import closed_form
from ..layout import Layout
from ..rows import DenseRows, Rows
from ..selection import Selection
from .base import Block, OwnSet, Players


@dataclass
class BallBlock(Block):
    """`radius_squared - |inside * (x - center)|^2`, where `inside` is 1 on the ball's variables."""

    center: Tensor
    inside: Tensor
    radius_squared: Tensor
    players: Players = None
    count = 1

    def values(self, x: Tensor) -> Tensor:
        return self.radius_squared - (self.inside * (x - self.center).square()).sum(-1, keepdim=True)

    def rows(self, x: Tensor) -> Rows:
        return DenseRows((2 * self.inside * (self.center - x)).unsqueeze(-2))

    def shifted(self, amount: Tensor) -> "BallBlock":
        return replace(self, radius_squared=self.radius_squared + amount)

    def select(self, selection: Selection) -> "BallBlock":
        center, radius_squared = selection.take(self.center, 1), selection.take(self.radius_squared, 1)
        return replace(self, center=center, inside=selection.take(self.inside, 1), radius_squared=radius_squared)

    def batch_shapes(self) -> list[torch.Size]:
        return [self.center.shape[:-1], self.radius_squared.shape[:-1]]

    def diagonal_curvature(self, y: Tensor) -> Tensor:
        return 2 * y * self.inside

    def narrow(self, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        radius = torch.where(self.inside > 0, self.radius_squared.clamp_min(0).sqrt(), math.inf)
        return lower.maximum(self.center - radius), upper.minimum(self.center + radius)

    @property
    def has_closed_form(self) -> bool:
        return True

    def project(self, x: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        return closed_form.shrink_to_ball(x, self.center, self.inside, self.values, lower, upper)

    @property
    def is_confined(self) -> bool:
        return True

    def is_private(self, layout: Layout) -> bool:
        return len(self.players or layout.dims) == 1

    def pairs(self, layout: Layout, probes: Tensor) -> tuple[Tensor, Tensor]:
        player = layout.members(self.players).nonzero()[:, 0]
        return torch.zeros_like(player), player

    def own_set(self, layout: Layout, a: Tensor, shift: Tensor) -> OwnSet:
        center, inside = layout.pad(self.center), layout.pad(self.inside)
        used = (inside * (layout.pad(a) - center).square()).sum(-1, keepdim=True)
        left = torch.where(self.binds(layout), (self.values(a) + shift).unsqueeze(-2) + used, 1)
        return OwnSet(BallBlock(center, inside, left), self._bound_numbers(layout))
