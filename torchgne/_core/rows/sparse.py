"""Rows stored as a sparse matrix."""

import math

import torch
from torch import Tensor

from .. import player_patterns
from ..layout import Layout
from ..sparse import Sparse, indices, scattered
from .base import Map, Rows, most_slack, narrowed
from .dense import DenseRows

# A player's part is stored whole if that takes at most this many entries, or this many times its own.
_SMALL_PART, _MOST_PADDING = 4096, 4


class SparseRows(Rows):
    event = 1
    is_sparse = True

    def __init__(self, entries: Sparse, layout: Layout | None = None) -> None:
        self.entries, self.layout = entries, layout
        self.coefficients, self.count = entries.values, entries.pattern.shape[0]

    @property
    def is_private(self) -> bool:
        return self.layout is not None and player_patterns.is_private(self.entries.pattern, self.layout)

    @property
    def has_player_blocks(self) -> bool:
        return self.is_private and self.layout is not None and self._parts_are_small(self.layout)

    def _parts_are_small(self, layout: Layout) -> bool:
        local = player_patterns.shares(self.entries.pattern, layout).local
        each = math.prod(local.shape)
        return each <= max(_SMALL_PART, _MOST_PADDING * len(local))

    def apply(self, x: Tensor) -> Tensor:
        return self.entries.apply(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.entries.transpose(y)

    def matrix(self) -> Tensor:
        return self.entries.full()

    def sparse(self) -> Sparse:
        return self.entries

    def map(self, function: Map) -> "SparseRows":
        return SparseRows(self.entries.map(function), self.layout)

    def only(self, kept: Tensor) -> "SparseRows":
        return self.map(lambda values: values * kept[..., self.entries.positions[0]])

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        shares = player_patterns.shares(self.entries.pattern, layout)
        parts, numbers = shares.take(self.coefficients), indices(shares.numbers, self.coefficients.device)
        return DenseRows(parts.full()) if self._parts_are_small(layout) else SparseRows(parts), numbers

    def largest_values(self, offset: Tensor, lower: Tensor, upper: Tensor) -> Tensor:
        (rows, columns), weights = self.entries.positions, self.coefficients
        best = torch.where(weights > 0, upper.index_select(-1, columns), lower.index_select(-1, columns))
        terms = torch.where(weights == 0, 0, weights * best)
        return most_slack(scattered(terms, rows, self.count), scattered(terms.abs(), rows, self.count), offset)

    def narrow(self, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        slack = self.largest_values(offset, lower, upper)
        rates = (self.coefficients / slack[..., self.entries.positions[0]]).nan_to_num(0.0, math.inf, -math.inf)
        rising, falling = (self.entries.largest(part.clamp_min(0), 1) for part in (rates, -rates))
        return narrowed(rising, falling, lower, upper)
