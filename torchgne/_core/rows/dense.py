"""Rows stored as a matrix."""

import torch
from torch import Tensor

from ..layout import Layout
from ..sparse import Sparse
from ..tensors import matvec
from .base import Disjoint, Map, Rows, implied_bounds


class DenseRows(Rows):
    """`coefficients` is a `(..., k, D)` matrix."""

    event = 2
    is_dense = True

    def __init__(self, coefficients: Tensor) -> None:
        self.coefficients, self.count = coefficients, coefficients.shape[-2]

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.coefficients, x)

    def transpose(self, y: Tensor) -> Tensor:
        return matvec(self.coefficients.mT, y)

    def matrix(self) -> Tensor:
        return self.coefficients

    def sparse(self) -> Sparse:
        return Sparse.from_dense(self.coefficients)

    def map(self, function: Map) -> "DenseRows":
        return DenseRows(function(self.coefficients))

    def only(self, kept: Tensor) -> "DenseRows":
        return DenseRows(self.coefficients * kept.unsqueeze(-1))

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        numbers = torch.arange(self.count, device=self.coefficients.device).expand(layout.players, -1)
        return DenseRows(layout.pad(self.coefficients).movedim(-2, -3)), numbers

    def narrow(self, offset: Tensor, lower: Tensor, upper: Tensor) -> tuple[Tensor, Tensor]:
        low, high = implied_bounds(self.coefficients, offset, lower.unsqueeze(-2), upper.unsqueeze(-2))
        return lower.maximum(low.amax(-2)), upper.minimum(high.amin(-2))

    def disjoint(self) -> Disjoint | None:
        if self.count > 1:
            return None
        return Disjoint(self.coefficients, lambda flat: flat.unsqueeze(-2), lambda grouped: grouped.squeeze(-2))
