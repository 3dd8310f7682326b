"""Rows on a weighted sum of the players' actions."""

import torch
from torch import Tensor

from .. import player_patterns
from ..layout import Layout
from ..sparse import Sparse
from .base import Disjoint, Map, Rows
from .sparse import SparseRows


class AggregateRows(Rows):
    """Row t sums variable t of each player i, times `coefficients[..., i]`."""

    event = 1
    layout: Layout

    def __init__(self, coefficients: Tensor, layout: Layout) -> None:
        self.coefficients, self.layout, self.count = coefficients, layout, layout.width

    def apply(self, x: Tensor) -> Tensor:
        # `sum` adds pairwise, so its rounding error stays small over very many players.
        return (self.coefficients.unsqueeze(-1) * self.layout.pad(x)).sum(-2)

    def transpose(self, y: Tensor) -> Tensor:
        return self.layout.unpad(self.coefficients.unsqueeze(-1) * y.unsqueeze(-2))

    def matrix(self) -> Tensor:
        slots = torch.arange(self.count, device=self.coefficients.device)
        return self.layout.spread(self.coefficients).unsqueeze(-2) * (self.layout.slot == slots[:, None])

    def sparse(self) -> Sparse:
        return player_patterns.from_slots(self.layout.spread(self.coefficients), self.layout)

    def map(self, function: Map) -> "AggregateRows":
        return AggregateRows(function(self.coefficients), self.layout)

    def only(self, kept: Tensor) -> Rows:
        return SparseRows(self.sparse(), self.layout).only(kept)

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        return SparseRows(self.sparse()).by_player(layout)

    def disjoint(self) -> Disjoint:
        def group(flat: Tensor) -> Tensor:
            return self.layout.pad(flat).mT

        return Disjoint(group(self.layout.spread(self.coefficients)), group, lambda rows: self.layout.unpad(rows.mT))

    def slot_weights(self) -> Tensor:
        return self.coefficients
