"""Linear maps from a profile to constraint rows. The structured ones store no matrix."""

from collections.abc import Callable, Sequence
from functools import cached_property

import torch
from torch import Tensor

from .layout import Layout
from .tensors import broadcast, join, matvec


class DenseRows:
    """`coefficients` is a `(..., k, D)` matrix."""

    def __init__(self, coefficients: Tensor) -> None:
        self.coefficients = coefficients
        self.count = coefficients.shape[-2]

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.coefficients, x)

    def transpose(self, y: Tensor) -> Tensor:
        return matvec(self.coefficients.mT, y)

    def matrix(self) -> Tensor:
        return self.coefficients

    def map(self, function: Callable[[Tensor], Tensor]) -> "DenseRows":
        return DenseRows(function(self.coefficients))


class PlayerRows:
    """Row i is `coefficients[..., i]` times the sum of player i's variables."""

    def __init__(self, coefficients: Tensor, layout: Layout) -> None:
        self.coefficients, self.layout = coefficients, layout
        self.count = layout.players

    def apply(self, x: Tensor) -> Tensor:
        return self.coefficients * self.layout.total(x)

    def transpose(self, y: Tensor) -> Tensor:
        return self.layout.spread(self.coefficients * y)

    def matrix(self) -> Tensor:
        return self.layout.spread(torch.diag_embed(self.coefficients))

    def map(self, function: Callable[[Tensor], Tensor]) -> "PlayerRows":
        return PlayerRows(function(self.coefficients), self.layout)


class AggregateRows:
    """Row t sums variable t of each player i, times `coefficients[..., i]`."""

    def __init__(self, coefficients: Tensor, layout: Layout) -> None:
        self.coefficients, self.layout = coefficients, layout
        self.count = layout.width

    def apply(self, x: Tensor) -> Tensor:
        # `sum` adds pairwise, so its rounding error stays small over very many players.
        return (self.coefficients.unsqueeze(-1) * self.layout.pad(x)).sum(-2)

    def transpose(self, y: Tensor) -> Tensor:
        return self.layout.unpad(self.coefficients.unsqueeze(-1) * y.unsqueeze(-2))

    def matrix(self) -> Tensor:
        slots = torch.arange(self.count, device=self.coefficients.device)
        return self.layout.spread(self.coefficients).unsqueeze(-2) * (self.layout.slot == slots[:, None])

    def map(self, function: Callable[[Tensor], Tensor]) -> "AggregateRows":
        return AggregateRows(function(self.coefficients), self.layout)


Rows = DenseRows | PlayerRows | AggregateRows


class StackedRows:
    """Several blocks of rows, one below the other. `like` gives the width, dtype and device."""

    def __init__(self, parts: Sequence[Rows], like: Tensor) -> None:
        self.parts, self._like = list(parts), like
        self.counts = [part.count for part in parts]

    def split(self, y: Tensor) -> Sequence[Tensor]:
        return [y] if len(self.parts) == 1 else y.split(self.counts, -1) if self.parts else []

    def apply(self, x: Tensor) -> Tensor:
        return join([part.apply(x) for part in self.parts], x)

    def transpose(self, y: Tensor) -> Tensor:
        terms = [part.transpose(piece) for part, piece in zip(self.parts, self.split(y))]
        return sum(terms[1:], terms[0]) if terms else y.new_zeros(*y.shape[:-1], self._like.shape[-1])

    def map(self, function: Callable[[Tensor], Tensor]) -> "StackedRows":
        return StackedRows([part.map(function) for part in self.parts], self._like)

    @cached_property
    def matrix(self) -> Tensor:
        matrices = [part.matrix() for part in self.parts]
        if len(matrices) < 2:
            return matrices[0] if matrices else self._like.new_zeros(0, self._like.shape[-1])
        batch = broadcast(*(matrix.shape[:-2] for matrix in matrices))
        return torch.cat([matrix.expand(*batch, -1, -1) for matrix in matrices], -2)
