"""Batches of sparse matrices with one pattern. Patterns live on the host, and values wherever the game does."""

import functools
import hashlib
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from . import autodiff, lazy_scipy, transforms
from .caching import cached_property
from .tensors import join, sparse_entries

# What is derived from a pattern is kept for this many patterns: one solve poses a few problems in turn.
KEPT = 8


class Pattern:
    """Positions, sorted by row and then column, none twice. Equal patterns share what was derived from them."""

    def __init__(self, rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> None:
        self.rows, self.columns, self.shape = rows, columns, shape
        self._tensors: dict[torch.device, tuple[Tensor, Tensor]] = {}

    @staticmethod
    def of(rows: np.ndarray, columns: np.ndarray, shape: tuple[int, int]) -> tuple["Pattern", np.ndarray]:
        """The pattern of positions in any order, and where each lies in it."""
        keys = rows.astype(np.int64).ravel() * shape[1] + columns.ravel()
        # Positions mostly come in a few sorted runs, which a stable sort merges in linear time.
        order = np.argsort(keys, kind="stable")
        keys, place = keys[order], np.empty_like(order)
        new = np.diff(keys, prepend=-1) != 0
        place[order] = new.cumsum() - 1
        return Pattern(keys[new] // shape[1], keys[new] % shape[1], shape), place

    def __len__(self) -> int:
        return len(self.rows)

    @cached_property
    def _digest(self) -> bytes:
        keys = self.rows * self.shape[1] + self.columns
        return hashlib.sha256(keys.data).digest()

    def __hash__(self) -> int:
        return hash(self._digest)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Pattern) and (self.shape, self._digest) == (other.shape, other._digest)

    def on(self, device: torch.device) -> tuple[Tensor, Tensor]:
        if device not in self._tensors:
            self._tensors[device] = indices(self.rows, device), indices(self.columns, device)
        return self._tensors[device]

    @cached_property
    def _compressed(self) -> tuple[np.ndarray, np.ndarray]:
        kind = np.int32 if max(len(self), *self.shape) < 2**31 else np.int64
        starts = np.bincount(self.rows + 1, minlength=self.shape[0] + 1).cumsum()
        return self.columns.astype(kind), starts.astype(kind)

    def csr(self, values: np.ndarray) -> Any:
        return lazy_scipy.csr_array((values, *self._compressed), shape=self.shape)


def indices(array: np.ndarray, device: torch.device) -> Tensor:
    """As a tensor that may be cached, and so must serve autograd in any mode."""
    with transforms.suspended():
        return torch.as_tensor(array, device=device)


def inverse_order(place: np.ndarray) -> np.ndarray:
    """The inverse of a permutation."""
    order = np.empty_like(place)
    order[place] = np.arange(len(place))
    return order


def on_host(tensor: Tensor) -> np.ndarray:
    with transforms.suspended():
        return tensor.detach().cpu().numpy()


@dataclass
class Sparse:
    """`values` is `(..., entries)`."""

    pattern: Pattern
    values: Tensor

    @staticmethod
    def from_torch(matrix: Tensor) -> "Sparse":
        """From a two-dimensional torch matrix in any sparse layout. It keeps the graph of the values."""
        rows, columns, values = sparse_entries(matrix)
        return Sparse(Pattern(on_host(rows), on_host(columns), (matrix.shape[0], matrix.shape[1])), values)

    @staticmethod
    def from_dense(matrix: Tensor) -> "Sparse":
        """The entries of `(..., m, n)` that are not 0 in some instance."""
        shape = matrix.shape[-2], matrix.shape[-1]
        rows, columns = (matrix != 0).reshape(matrix.shape[:-2].numel(), *shape).any(0).nonzero().unbind(-1)
        return Sparse(Pattern(on_host(rows), on_host(columns), shape), matrix[..., rows, columns])

    @staticmethod
    def from_diagonal(diagonal: Tensor) -> "Sparse":
        return Sparse(_diagonal(diagonal.shape[-1]), diagonal)

    @property
    def positions(self) -> tuple[Tensor, Tensor]:
        return self.pattern.on(self.values.device)

    def map(self, function: Callable[[Tensor], Tensor]) -> "Sparse":
        return Sparse(self.pattern, function(self.values))

    def apply(self, x: Tensor) -> Tensor:
        rows, columns = self.positions
        if self._suits_scipy(x):
            return scipy_product(self._csr, x)
        return scattered(self.values * x.index_select(-1, columns), rows, self.pattern.shape[0])

    def transpose(self, y: Tensor) -> Tensor:
        rows, columns = self.positions
        if self._suits_scipy(y):
            return scipy_product(self._csr.T, y)
        return scattered(self.values * y.index_select(-1, rows), columns, self.pattern.shape[1])

    def _suits_scipy(self, x: Tensor) -> bool:
        """SciPy's product is several times as fast, but knows no batch of matrices, no device and no graph."""
        plain = (
            self.values.ndim == 1
            and x.is_cpu
            and x.dtype == self.values.dtype
            and not torch.compiler.is_dynamo_compiling()
        )
        return plain and not autodiff.carries_derivatives(self.values, x)

    @cached_property
    def _csr(self) -> Any:
        return self.pattern.csr(self.values.numpy())

    def full(self) -> Tensor:
        (rows, columns), shape = self.positions, self.pattern.shape
        return scattered(self.values, rows * shape[1] + columns, shape[0] * shape[1]).unflatten(-1, shape)

    def largest(self, entries: Tensor, axis: int) -> Tensor:
        """The largest of non-negative `entries` in each row (`axis` 0) or column (1); 0 where there is none."""
        zeros = entries.new_zeros(*entries.shape[:-1], self.pattern.shape[axis])
        return zeros.scatter_reduce(-1, self.positions[axis].expand_as(entries), entries, "amax")


class Placed(NamedTuple):
    """A matrix whose corner lies at `row, column` of a larger one."""

    matrix: Sparse
    row: int = 0
    column: int = 0
    transposed: bool = False


def assemble(parts: Sequence[Placed], shape: tuple[int, int]) -> Sparse:
    """The sum of the parts."""
    pattern, place = _union(tuple((part.matrix.pattern, *part[1:]) for part in parts), shape)
    like = max(torch.broadcast_tensors(*(part.matrix.values[..., :0] for part in parts)), key=lambda t: t.ndim)
    values = join([part.matrix.values for part in parts], like)
    return Sparse(pattern, scattered(values, indices(place, values.device), len(pattern)))


def scattered(values: Tensor, place: Tensor, size: int) -> Tensor:
    """Adds `values` up at their `place` on a last axis of this `size`."""
    return values.new_zeros(*values.shape[:-1], size).index_add(-1, place, values)


@functools.lru_cache(maxsize=2 * KEPT)
def _union(parts: tuple[tuple[Pattern, int, int, bool], ...], shape: tuple[int, int]) -> tuple[Pattern, np.ndarray]:
    rows = [(part.columns if transposed else part.rows) + row for part, row, _, transposed in parts]
    columns = [(part.rows if transposed else part.columns) + column for part, _, column, transposed in parts]
    return Pattern.of(np.concatenate(rows), np.concatenate(columns), shape)


@functools.lru_cache(maxsize=KEPT)
def _diagonal(size: int) -> Pattern:
    return Pattern(np.arange(size), np.arange(size), (size, size))


def scipy_product(matrix: Any, x: Tensor) -> Tensor:
    product = matrix @ (x if x.ndim == 1 else x.reshape(-1, x.shape[-1]).mT).numpy()
    return torch.from_numpy(np.ascontiguousarray(product.T)).reshape(*x.shape[:-1], matrix.shape[0])
