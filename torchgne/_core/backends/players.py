"""One small system per player, `H dx - A' dy = rx` and `A dx + q dy = ry`, all factored at once."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..caching import cached_property
from ..jacobians import PlayerMatrices
from ..tensors import matvec
from .dense import LU
from .inverses import Inverse, invert
from .system import DUAL_SHIFT, ELIMINATED_SHIFT


class PlayerSystems(ABC):
    @abstractmethod
    def solve(self, rx: Tensor, ry: Tensor | float) -> tuple[Tensor, Tensor]:
        """`(..., n, d)` and `(..., n, k)`."""

    @abstractmethod
    def response(self, weights: Tensor, push: PlayerMatrices) -> Tensor:
        """The `(..., d, d)` matrix from `v` to `sum_i weights_i dx_i`, when player i is pushed by `push_i v`."""


def eliminate(
    own: PlayerMatrices, shift: Tensor, rows: Tensor | None, q: Tensor | float, row_scale: Tensor | float
) -> PlayerSystems:
    """H is `own` plus the diagonal `shift`. The smaller of two Schur complements is factored.

    `rows` is `(..., n, k, d)`, or `(k, d)` for all alike.
    """
    if rows is not None and rows.shape[-2] > max(1, rows.shape[-1] // 2):
        return _RowsFirst(own.plus_diagonal(shift), rows, torch.as_tensor(q + ELIMINATED_SHIFT * row_scale))
    return _VariablesFirst(invert(own, shift), rows, q + DUAL_SHIFT * row_scale)


def _weighted_sum(weights: Tensor, matrices: PlayerMatrices, push: PlayerMatrices) -> Tensor:
    """`sum_i weights_i matrices_i push_i`."""
    scaled = push.scaled(weights.unsqueeze(-1)).entries
    if matrices.diagonal:
        terms = matrices.entries if push.diagonal else matrices.entries.unsqueeze(-1)
        return torch.diag_embed((terms * scaled).sum(-2)) if push.diagonal else (terms * scaled).sum(-3)
    if push.diagonal:
        # One product per column, which needs no temporary as large as the matrices.
        return (scaled.mT.unsqueeze(-2) @ matrices.entries.movedim(-1, -3)).squeeze(-2).mT
    return matrices.entries.mT.flatten(-3, -2).mT @ scaled.flatten(-3, -2)


class _VariablesFirst(PlayerSystems):
    """Factors `A H^-1 A' + q`."""

    def __init__(self, inverse: Inverse, rows: Tensor | None, q: Tensor | float) -> None:
        self.inverse, self.rows = inverse, rows
        if rows is not None:
            # Row r of `moves` is the dx that a unit of multiplier r brings.
            self.moves = inverse.apply_to_rows(rows)
            self.single = rows.shape[-2] == 1
            if self.single:
                self.pivots = (rows * self.moves).sum(-1) + q
            else:
                self.factors = LU(rows @ self.moves.mT + torch.diag_embed(torch.as_tensor(q)))

    def solve(self, rx: Tensor, ry: Tensor | float) -> tuple[Tensor, Tensor]:
        dx, rows = self.inverse.apply(rx), self.rows
        if rows is None:
            return dx, dx[..., :0]
        if self.single:
            dy = (ry - (rows[..., 0, :] * dx).sum(-1, keepdim=True)) / self.pivots
            return torch.addcmul(dx, self.moves[..., 0, :], dy), dy
        dy = self.factors.solve(ry - matvec(rows, dx))
        return dx + matvec(self.moves.mT, dy), dy

    @cached_property
    def _prices(self) -> Tensor:
        """`(..., n, k, d)`: minus the dy that a unit of each entry of rx brings."""
        assert self.rows is not None
        strained = self.moves if self.inverse.whole.diagonal else self.inverse.apply_to_rows(self.rows, transposed=True)
        return strained / self.pivots.unsqueeze(-1) if self.single else self.factors.solve_matrix(strained)

    def response(self, weights: Tensor, push: PlayerMatrices) -> Tensor:
        free = _weighted_sum(weights, self.inverse.whole, push)
        if self.rows is None:
            return free
        scaled = push.scaled(weights.unsqueeze(-1)).entries
        prices = self._prices * scaled.unsqueeze(-2) if push.diagonal else self._prices @ scaled
        return free - self.moves.flatten(-3, -2).mT @ prices.flatten(-3, -2)


class _RowsFirst(PlayerSystems):
    """Factors `H + A' A / q`."""

    def __init__(self, own: PlayerMatrices, rows: Tensor, q: Tensor) -> None:
        self.rows, self.q = rows, q
        matrix = rows.mT @ (rows / q.unsqueeze(-1))
        (matrix.diagonal(dim1=-2, dim2=-1) if own.diagonal else matrix).add_(own.entries)
        self.factors = LU(matrix)

    def solve(self, rx: Tensor, ry: Tensor | float) -> tuple[Tensor, Tensor]:
        # The right-hand side is huge along active rows, so an explicit inverse would lose every digit.
        dx = self.factors.solve(rx + matvec(self.rows.mT, ry / self.q))
        return dx, (ry - matvec(self.rows, dx)) / self.q

    @cached_property
    def _inverse(self) -> PlayerMatrices:
        return PlayerMatrices(self.factors.inverse(), False)

    def response(self, weights: Tensor, push: PlayerMatrices) -> Tensor:
        return _weighted_sum(weights, self._inverse, push)
