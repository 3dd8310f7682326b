"""The Jacobian of players who interact through an aggregate, or not at all."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .. import player_patterns
from ..caching import cached_property
from ..layout import Layout
from ..rows import AggregateRows
from ..sparse import Sparse
from ..tensors import matvec
from .base import Jacobian, SparseForm
from .dense import positive_part

# Players with up to this many variables may have sparse blocks stored whole.
BLOCK_WIDTH = 64


@dataclass
class PlayerMatrices:
    """One matrix per player: `(..., n, d, d)`, or `(..., n, d)` when `diagonal`."""

    entries: Tensor
    diagonal: bool

    def map(self, function: Callable[[Tensor], Tensor]) -> "PlayerMatrices":
        return PlayerMatrices(function(self.entries), self.diagonal)

    def apply(self, x: Tensor) -> Tensor:
        return self.entries * x if self.diagonal else matvec(self.entries, x)

    def transpose(self, x: Tensor) -> Tensor:
        return self.entries * x if self.diagonal else matvec(self.entries.mT, x)

    def full(self) -> Tensor:
        return torch.diag_embed(self.entries) if self.diagonal else self.entries

    @cached_property
    def bandwidth(self) -> int:
        """How far from the diagonal any player has an entry."""
        if self.diagonal:
            return 0
        stacked = self.entries.reshape(-1, *self.entries.shape[-2:])
        rows, columns = ((stacked.amax(0) != 0) | (stacked.amin(0) != 0)).nonzero(as_tuple=True)
        return int((rows - columns).abs().max()) if len(rows) else 0

    def peak(self) -> Tensor:
        return self.entries.abs() if self.diagonal else self.entries.abs().amax(-1)

    def plus_diagonal(self, diagonal: Tensor) -> "PlayerMatrices":
        if self.diagonal:
            return PlayerMatrices(self.entries + diagonal, True)
        entries = torch.broadcast_tensors(self.entries, diagonal.unsqueeze(-1))[0].clone()
        entries.diagonal(dim1=-2, dim2=-1).add_(diagonal)
        return PlayerMatrices(entries, False)

    def scaled(self, weights: Tensor) -> "PlayerMatrices":
        return self.map(lambda entries: entries * (weights if self.diagonal else weights.unsqueeze(-1)))


@dataclass
class SeparableJacobian(Jacobian):
    """Player i's rows are `own_i dx_i + coupling_i aggregate(dx)`.

    Without a layout, `own` is one block that holds every variable.
    """

    own: PlayerMatrices
    layout: Layout | None = None
    coupling: PlayerMatrices | None = None
    aggregate: AggregateRows | None = None
    exact: bool = True

    @property
    def is_diagonal(self) -> bool:
        return self.own.diagonal and self.coupling is None

    def separable(self) -> "SeparableJacobian":
        return self

    def over(self, layout: Layout) -> "SeparableJacobian":
        """With a layout. If it has none yet, it must be a diagonal, or `layout` that of a single player."""
        if self.layout:
            return self
        own = self.own.map(layout.pad if self.own.diagonal else lambda entries: entries.unsqueeze(-3))
        return replace(self, own=own, layout=layout)

    def sparse(self) -> SparseForm:
        if self.own.diagonal:
            matrix = Sparse.from_diagonal(self.diagonal())
        elif self.layout:
            matrix = player_patterns.from_blocks(self.own.entries, self.layout, "variables")
        else:
            matrix = Sparse.from_dense(self.own.entries)
        if not (self.coupling and self.aggregate and self.layout):
            return SparseForm(matrix)
        if self.coupling.diagonal:
            left = player_patterns.from_slots(self.unpad(self.coupling.entries), self.layout)
        else:
            left = player_patterns.from_blocks(self.coupling.entries.mT, self.layout, "shared")
        return SparseForm(matrix, left, self.aggregate.sparse())

    def pad(self, flat: Tensor) -> Tensor:
        return self.layout.pad(flat) if self.layout else flat

    def unpad(self, padded: Tensor) -> Tensor:
        return self.layout.unpad(padded) if self.layout else padded

    def apply(self, x: Tensor) -> Tensor:
        product = self.own.apply(self.pad(x))
        if self.coupling and self.aggregate:
            product = product + self.coupling.apply(self.aggregate.apply(x).unsqueeze(-2))
        return self.unpad(product)

    def transpose(self, x: Tensor) -> Tensor:
        product = self.unpad(self.own.transpose(self.pad(x)))
        if self.coupling and self.aggregate:
            product = product + self.aggregate.transpose(self.coupling.transpose(self.pad(x)).sum(-2))
        return product

    def full(self) -> Tensor:
        matrix = self.layout.block_diagonal(self.own.full()) if self.layout else self.own.full()
        if self.coupling and self.aggregate:
            matrix = matrix + self.unpad(self.coupling.full().movedim(-1, 0)).movedim(0, -1) @ self.aggregate.matrix()
        return matrix

    def diagonal(self) -> Tensor:
        return self.unpad(self.own.entries if self.own.diagonal else self.own.entries.diagonal(dim1=-2, dim2=-1))

    def magnitude(self) -> Tensor:
        peak = self.own.peak()
        if self.coupling and self.aggregate:
            peak = peak + self.coupling.peak() * self.aggregate.coefficients.abs().unsqueeze(-1)
        return self.unpad(peak)

    def absolute(self) -> "SeparableJacobian":
        return replace(self.pick(torch.abs), aggregate=self.aggregate and self.aggregate.map(torch.abs))

    def plus_diagonal(self, diagonal: Tensor) -> "SeparableJacobian":
        return replace(self, own=self.own.plus_diagonal(self.pad(diagonal)))

    def scaled(self, row_weights: Tensor) -> "SeparableJacobian":
        weights = self.pad(row_weights)
        return replace(self, own=self.own.scaled(weights), coupling=self.coupling and self.coupling.scaled(weights))

    def convexified(self) -> "SeparableJacobian":
        return replace(self, own=self.own.map(torch.abs if self.own.diagonal else positive_part))

    def pick(self, function: Callable[[Tensor], Tensor]) -> "SeparableJacobian":
        return replace(self, own=self.own.map(function), coupling=self.coupling and self.coupling.map(function))
