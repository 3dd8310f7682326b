"""Several kinds of rows as one."""

import itertools
from collections.abc import Sequence

import torch
from torch import Tensor

from ..caching import cached_property
from ..sparse import Placed, Sparse, assemble
from ..tensors import broadcast, join
from .base import Rows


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

    def finite(self) -> "StackedRows":
        return StackedRows([part.finite() for part in self.parts], self._like)

    def squared(self) -> "StackedRows":
        return StackedRows([part.squared() for part in self.parts], self._like)

    def absolute(self) -> "StackedRows":
        return StackedRows([part.absolute() for part in self.parts], self._like)

    def support(self) -> "StackedRows":
        return StackedRows([part.support() for part in self.parts], self._like)

    def sparse(self) -> Sparse:
        if not self.parts:
            return Sparse.from_dense(self.matrix)
        firsts = itertools.accumulate(self.counts, initial=0)
        parts = [Placed(part.sparse(), first) for part, first in zip(self.parts, firsts)]
        return assemble(parts, (sum(self.counts), self._like.shape[-1]))

    @cached_property
    def matrix(self) -> Tensor:
        matrices = [part.matrix() for part in self.parts]
        if len(matrices) < 2:
            return matrices[0] if matrices else self._like.new_zeros(0, self._like.shape[-1])
        batch = broadcast(*(matrix.shape[:-2] for matrix in matrices))
        return torch.cat([matrix.expand(*batch, -1, -1) for matrix in matrices], -2)
