"""Each player's own rows on their own variables."""

import math

import torch
from torch import Tensor

from .. import autodiff, player_patterns
from ..layout import Layout
from ..sparse import Sparse
from ..tensors import matvec
from .base import Disjoint, Map, Rows, narrowed
from .dense import DenseRows


class PlayerRows(Rows):
    """`coefficients` is `(..., n, k, width)`, or `(k, width)` for all alike. Rows are in order of players."""

    event = 3
    layout: Layout
    is_private = has_player_blocks = True

    def __init__(self, coefficients: Tensor, layout: Layout) -> None:
        self.coefficients, self.layout, self._each = coefficients, layout, coefficients.shape[-2]
        self.count = layout.players * self._each

    @property
    def stored(self) -> int:
        return self.count * self.layout.width

    def _blocks(self) -> Tensor:
        return self.coefficients.expand(*self.batch_shape, self.layout.players, -1, -1)

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.coefficients, self.layout.pad(x)).flatten(-2)

    def transpose(self, y: Tensor) -> Tensor:
        return self.layout.unpad(matvec(self.coefficients.mT, y.unflatten(-1, (-1, self._each))))

    def matrix(self) -> Tensor:
        return self.sparse().full()

    def sparse(self) -> Sparse:
        return player_patterns.from_blocks(self._blocks(), self.layout, "own")

    def map(self, function: Map) -> "PlayerRows":
        return PlayerRows(function(self.coefficients), self.layout)

    def only(self, kept: Tensor) -> "PlayerRows":
        return PlayerRows(self.coefficients * kept.unflatten(-1, (-1, self._each, 1)), self.layout)

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        numbers = torch.arange(self.count, device=self.coefficients.device)
        return DenseRows(self.coefficients), numbers.unflatten(0, (-1, self._each))

    def narrow(self, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        slack, blocks = self.largest_values(offset, lower, upper).unflatten(-1, (-1, self._each, 1)), self._blocks()
        parts = autodiff.chunks(self.layout.players, slack.numel() // self.layout.players * self.layout.width, slack)
        rates = (
            (blocks[..., part, :, :] / slack[..., part, :, :]).nan_to_num_(0.0, math.inf, -math.inf) for part in parts
        )
        extremes = [(part.amax(-2), -part.amin(-2)) for part in rates]
        rising, falling = (self.layout.unpad(torch.cat(side, -2)).clamp_min(0).abs() for side in zip(*extremes))
        return narrowed(rising, falling, lower, upper)

    def disjoint(self) -> Disjoint | None:
        return Disjoint(self._blocks()[..., 0, :], self.layout.pad, self.layout.unpad) if self._each == 1 else None
