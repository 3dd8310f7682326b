"""Rows given by any differentiable function."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from .. import autodiff, graphs
from ..layout import Layout
from ..rows import DenseRows, Rows, SparseRows
from ..selection import Selection
from ..sparse import Placed, Sparse, assemble
from ..sparsity import Guesses, Product
from ..tensors import WIDE, finite_or_zero, fixed_uniform
from .base import Block, OwnSet, Players

# A pattern is sought only for more rows than this, and more entries than the second number.
_FEW_ROWS, _FEW_ENTRIES = 8, 2**13
# A column of the Jacobian costs about as much as this many of its rows.
_COLUMN_COST = 4


@dataclass
class SmoothBlock(Block):
    """`function` maps `(..., D)` to `(..., count)`. Unless `precise`, it computes in float32."""

    function: Callable[[Tensor], Tensor]
    count: int
    players: Players = None
    layout: Layout | None = None
    precise: bool = True
    guesses: Guesses = field(default_factory=Guesses)
    equality: bool = False
    is_smooth = True

    def values(self, x: Tensor) -> Tensor:
        return self.function(x)

    def rows(self, x: Tensor) -> Rows:
        sparse = self._sparse_rows(x)
        if sparse:
            return SparseRows(sparse, self.layout)
        if self.count <= _FEW_ROWS + _COLUMN_COST * x.shape[-1] or not self._has_columns(x):
            return DenseRows(autodiff.jacobian(self.function, x, self.count))
        product = autodiff.jacobian_product(self.function, x)
        return DenseRows(torch.stack([product(unit) for unit in torch.eye(x.shape[-1]).to(x)], -1))

    def _has_columns(self, x: Tensor) -> bool:
        """Columns come from differentiating a backward pass, which a custom function may not allow."""
        return not graphs.custom_functions(self.function, x)

    def stored(self, x: Tensor) -> tuple[int, bool]:
        sparse = self._sparse_rows(x)
        return (len(sparse.pattern), True) if sparse else (self.count * x.shape[-1], False)

    def _sparse_rows(self, x: Tensor) -> Sparse | None:
        """By colouring the rows; or the columns, which also serves where all rows depend on a few prices."""
        size = x.shape[-1]
        by_rows, by_columns = self.guesses.patterns["rows"], self.guesses.patterns["columns"]
        small = self.count <= _FEW_ROWS or self.count * size <= _FEW_ENTRIES
        if small or not self.precise or x.dtype != WIDE or by_columns.is_dense:
            return None
        if not by_rows.is_dense:
            product = autodiff.transposed_jacobian_product(self.function, x)
            if by_rows.pattern is None:
                by_rows.learn(product, x.new_ones(self.count), self.count * size)
            if found := by_rows.matrix(product, self.count * size):
                return found
        if not self._has_columns(x):
            return None
        product = autodiff.jacobian_product(self.function, x)
        if by_columns.pattern is None:
            by_columns.learn(product, x.new_ones(size), self.count * size)
        found = by_columns.matrix(product, self.count * size)
        return found and assemble([Placed(found, transposed=True)], (self.count, size))

    def sparse_curvature(self, x: Tensor, y: Tensor) -> Sparse | None:
        sparsity, size = self.guesses.patterns["curvature"], x.shape[-1]
        if sparsity.is_dense or not self.precise:
            return None

        def product(weights: Tensor) -> Product:
            return autodiff.hessian_product(lambda z: -weights * self.function(z), x)

        if sparsity.pattern is None:
            # Generic multipliers show every row's part, also that of the rows which have none yet.
            sparsity.learn(product(1 + fixed_uniform((self.count,), x, seed=24)), x.new_ones(size), size * size)
        return sparsity.matrix(product(y), size * size)

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        pulled = autodiff.gradient(lambda z: y * self.function(z), x)
        # A row with no multiplier exerts no force, even where its slope is infinite.
        return torch.where((y == 0).all(-1, keepdim=True), finite_or_zero(pulled), pulled)

    def shifted(self, amount: Tensor) -> "SmoothBlock":
        return replace(self, function=lambda x: self.function(x) + amount)

    def select(self, selection: Selection) -> "SmoothBlock":
        return replace(self, function=selection.restrict(self.function))

    def own_set(self, layout: Layout, a: Tensor, shift: Tensor) -> OwnSet:
        bound = self.binds(layout)

        def values(x: Tensor) -> Tensor:
            deviated = self.function(layout.deviations(a, layout.unpad(x))) + shift
            return torch.where(bound, deviated.movedim(0, -2), int(not self.equality))

        own = SmoothBlock(values, self.count, precise=self.precise, equality=self.equality)
        return OwnSet(own, self._bound_numbers(layout))
