"""One row per player, on the sum of their variables."""

import torch
from torch import Tensor

from .. import player_patterns
from ..layout import Layout
from ..sparse import Sparse
from .base import Disjoint, Map, Rows, implied_bounds
from .dense import DenseRows


class SumRows(Rows):
    """Row i is `coefficients[..., i]` times the sum of player i's variables."""

    event = 1
    layout: Layout
    is_private = has_player_blocks = True

    def __init__(self, coefficients: Tensor, layout: Layout) -> None:
        self.coefficients, self.layout, self.count = coefficients, layout, layout.players

    def apply(self, x: Tensor) -> Tensor:
        return self.coefficients * self.layout.total(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.layout.spread(self.coefficients * y)

    def matrix(self) -> Tensor:
        return self.layout.spread(torch.diag_embed(self.coefficients))

    def sparse(self) -> Sparse:
        return player_patterns.from_blocks(self._padded().unsqueeze(-2), self.layout, "own")

    def map(self, function: Map) -> "SumRows":
        return SumRows(function(self.coefficients), self.layout)

    def only(self, kept: Tensor) -> "SumRows":
        return SumRows(self.coefficients * kept, self.layout)

    def _padded(self) -> Tensor:
        layout = self.layout
        if layout.uniform:
            return self.coefficients.unsqueeze(-1).expand(*self.coefficients.shape, layout.width)
        return layout.pad(layout.spread(self.coefficients))

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        return DenseRows(self._padded().unsqueeze(-2)), torch.arange(self.count, device=layout.owner.device)[:, None]

    def narrow(self, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        pad, unpad = self.layout.pad, self.layout.unpad
        low, high = implied_bounds(self.coefficients.unsqueeze(-1), offset, pad(lower), pad(upper))
        return lower.maximum(unpad(low)), upper.minimum(unpad(high))

    def disjoint(self) -> Disjoint:
        return Disjoint(self._padded(), self.layout.pad, self.layout.unpad)
