"""The inverse of each player's own matrix: formed whole, or kept as factors where the matrices are banded."""

from dataclasses import dataclass
from typing import Protocol

import torch
from torch import Tensor

from ..caching import cached_property
from ..jacobians import PlayerMatrices
from .dense import LU

# Eliminating a band takes a Python step for each entry, which pays for at least this many matrices,
# if their order is at least the second number times the band's width on one side.
_MANY_MATRICES, _NARROW = 256, 6
# Elimination may change a diagonal entry by this many times itself. In a positive definite matrix, 1 is enough.
_GROWTH = 2

# A matrix's entries by row and column, each for all players.
_Entries = dict[tuple[int, int], Tensor]


class Inverse(Protocol):
    @property
    def whole(self) -> PlayerMatrices: ...

    def apply(self, x: Tensor) -> Tensor:
        """`(..., n, d)`."""

    def apply_to_rows(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        """`apply`, or its transpose, on each of a player's `rows`, `(..., n, k, d)` or `(k, d)`."""


def invert(own: PlayerMatrices, shift: Tensor) -> Inverse:
    """That of `own` with `shift`, `(..., n, d)`, added to its diagonals."""
    order = shift.shape[-1]
    if not own.diagonal and shift.numel() >= _MANY_MATRICES * order and _NARROW * own.bandwidth <= order:
        factors = _banded_lu(own, shift)
        if factors is not None:
            return _Banded(factors, order, own.bandwidth)
    return _Whole(own.plus_diagonal(shift).map(torch.reciprocal if own.diagonal else lambda full: LU(full).inverse()))


@dataclass
class _Whole:
    whole: PlayerMatrices

    def apply(self, x: Tensor) -> Tensor:
        return self.whole.apply(x)

    def apply_to_rows(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        entries = self.whole.entries
        if self.whole.diagonal:
            return rows * entries.unsqueeze(-2)
        return rows @ (entries if transposed else entries.mT)


def _banded_lu(own: PlayerMatrices, shift: Tensor) -> _Entries | None:
    """LU without pivoting, which stays within the band; `None` if some matrix needs pivoting."""
    order, width = shift.shape[-1], own.bandwidth
    entries: _Entries = {}
    diagonal = _by_slot(own.entries.diagonal(0, -2, -1) + shift)
    for offset in range(-width, width + 1):
        band = _by_slot(own.entries.diagonal(offset, -2, -1)) if offset else diagonal
        entries |= {(at - min(offset, 0), at + max(offset, 0)): values for at, values in enumerate(band)}
    changes = torch.zeros_like(diagonal)
    for pivot in range(order):
        later = range(pivot + 1, min(pivot + width + 1, order))
        for row in later:
            entries[row, pivot] = entries[row, pivot] / entries[pivot, pivot]
            for column in later:
                term = entries[row, pivot] * entries[pivot, column]
                entries[row, column] = entries[row, column] - term
                if row == column:
                    changes[row] += term.abs()
    pivots = torch.stack([entries[slot, slot] for slot in range(order)])
    return entries if ((pivots > 0) & (changes <= _GROWTH * diagonal)).all() else None


class _Banded:
    def __init__(self, factors: _Entries, order: int, width: int) -> None:
        self._factors, self._order, self._width, self._like = factors, order, width, factors[0, 0]

    def _solve(self, rhs: Tensor, transposed: bool = False) -> Tensor:
        """On `(d, ..., n)`. The factors are L below the diagonal, with ones on it, and U."""
        x, order, width = list(rhs), self._order, self._width
        for forward in (True, False):
            for row in range(order) if forward else reversed(range(order)):
                known = range(max(0, row - width), row) if forward else range(row + 1, min(row + width + 1, order))
                for column in known:
                    entry = self._factors[(column, row) if transposed else (row, column)]
                    x[row] = torch.addcmul(x[row], entry, x[column], value=-1)
                if forward == transposed:
                    x[row] = x[row] / self._factors[row, row]
        return torch.stack(x)

    def apply(self, x: Tensor) -> Tensor:
        return self._solve(_by_slot(x)).movedim(0, -1).contiguous()

    def apply_to_rows(self, rows: Tensor, *, transposed: bool = False) -> Tensor:
        stacked = rows.expand(*self._like.shape, -1, -1).movedim(-2, 0)
        return self._solve(_by_slot(stacked), transposed).movedim((1, 0), (-2, -1)).contiguous()

    @cached_property
    def whole(self) -> PlayerMatrices:
        identity = torch.eye(self._order).to(self._like)
        columns = self._solve(identity.reshape(*identity.shape, *(1,) * self._like.ndim))
        return PlayerMatrices(columns.movedim((0, 1), (-2, -1)), False)


def _by_slot(x: Tensor) -> Tensor:
    """With the last axis first, so that one slot of all players lies together."""
    return x.movedim(-1, 0).contiguous()
