"""Derivatives of a function that treats each stage of each instance alone, for all of them in one pass.

Each row of a matrix takes one copy of the points. Where those are many, rows that share no column share a copy.
One more copy checks the result, so a pattern that was learnt incompletely costs only time.
"""

from collections.abc import Callable, Sequence

import numpy as np
import torch
from torch import Tensor

from .. import autodiff, detection, sparsity
from ..sparse import Pattern
from ..tensors import WIDE, finite_or_zero, fixed_uniform, left_axis

# Called with points `(..., T, *batch, size)` and then the times.
Function = Callable[..., Tensor]
# From seeds `(c, rows)` to each seed times the matrix, `(c, ..., columns)`.
Product = Callable[[Tensor], Tensor]

# Up to this many entries in all copies, a pass costs about the same whatever their number.
_FEW_ENTRIES = 2**14
# The share of their size by which points are moved to show a pattern, which a 0 would hide.
_JITTER = 1e-3


class Compression:
    """Recovers matrices with one pattern from few products."""

    def __init__(self) -> None:
        self._mask: Tensor | None = None

    def matrix(self, product: Product, sample: Callable[[], Product], rows: int, entries: int, like: Tensor) -> Tensor:
        """`(..., rows, columns)`. One copy has `entries`, and `sample()` is the product at a few generic points."""
        if rows * entries <= _FEW_ENTRIES or like.dtype != WIDE or not like.is_cpu:
            return _chunked(product, torch.eye(rows).to(like), entries).movedim(0, -2)
        if self._mask is None:
            self._learn(_chunked(sample(), torch.eye(rows).to(like), entries).movedim(0, -2))
        assert self._mask is not None
        if len(self._seeds) < rows:
            found = _chunked(product, self._seeds, entries).movedim(0, -2)
            matrix, probe = torch.where(self._mask, found[..., self._colours, :], 0), self._seeds[-1]
            if not sparsity.differ(found[..., -1, :], probe @ matrix, probe @ matrix.abs()).any():
                return matrix
        matrix = _chunked(product, torch.eye(rows).to(like), entries).movedim(0, -2)
        if len(self._seeds) < rows:
            self._learn(matrix)
        return matrix

    def _learn(self, matrix: Tensor) -> None:
        seen = (finite_or_zero(matrix) != 0).reshape(-1, *matrix.shape[-2:]).any(0)
        self._mask = seen if self._mask is None else seen | self._mask
        rows, columns = np.nonzero(self._mask.numpy())
        colours = detection.colour(Pattern(rows, columns, (len(seen), seen.shape[1])), len(seen))
        self._colours = torch.from_numpy(np.arange(len(seen)) if colours is None else colours.clip(0))
        groups = torch.nn.functional.one_hot(self._colours).T.to(matrix)
        self._seeds = torch.cat([groups, 1 + fixed_uniform((1, len(seen)), matrix, seed=40)])


def _chunked(product: Product, seeds: Tensor, entries: int) -> Tensor:
    parts = [product(seeds[part]) for part in autodiff.chunks(len(seeds), entries, seeds)]
    return parts[0] if len(parts) == 1 else torch.cat(parts)


def _copies(points: Sequence[Tensor], *counts: int) -> tuple[Tensor, ...]:
    return tuple(autodiff.leaf(point.expand(*counts, *point.shape).contiguous()) for point in points)


def _generic(values: Tensor) -> Tensor:
    """The last stage, with each entry moved by a little."""
    last = values[-1:]
    return last + _JITTER * (1 + last.abs()) * (0.5 + fixed_uniform(last.shape[-1:], last, seed=41))


def jacobian(function: Function, points: Sequence[Tensor], t: Tensor, count: int, compression: Compression) -> Tensor:
    """`(*batch, T, count, size)`, with the points' entries side by side."""

    def product_at(points: Sequence[Tensor], t: Tensor) -> Product:
        def product(seeds: Tensor) -> Tensor:
            with torch.enable_grad():
                copies = _copies(points, len(seeds))
                values = autodiff.traced(function, *copies, t)
                return torch.cat(autodiff.pull_back(values, copies, left_axis(seeds, t.ndim)), -1)

        return product

    def sample() -> Product:
        return product_at([_generic(point) for point in points], t[-1:])

    entries = sum(point.numel() for point in points)
    return compression.matrix(product_at(points, t), sample, count, entries, points[0]).movedim(0, -3)


def hessians(
    function: Function, points: Sequence[Tensor], t: Tensor, weights: Tensor, compression: Compression
) -> Tensor:
    """Those of `weights . function`, for n `weights` of shape `(*batch, n, T, count)`: `(*batch, n, T, size, size)`.

    Entries that are not finite, as x^1.8 gives at 0, become zero: they belong to variables held at a bound.
    """
    weights = weights.movedim((-3, -2), (1, 0))

    def product_at(points: Sequence[Tensor], t: Tensor, weights: Tensor) -> Product:
        def product(seeds: Tensor) -> Tensor:
            with torch.enable_grad():
                copies = _copies(points, len(seeds), weights.shape[1])
                values = autodiff.traced(function, *copies, t)
                slopes = torch.cat(autodiff.pull_back(values, copies, weights.transpose(0, 1), graph=True), -1)
                return torch.cat(autodiff.pull_back(slopes, copies, left_axis(seeds, t.ndim + 1)), -1)

        return product

    def sample() -> Product:
        return product_at([_generic(point) for point in points], t[-1:], _generic(weights))

    size, entries = sum(point.shape[-1] for point in points), weights.shape[1] * sum(point.numel() for point in points)
    found = compression.matrix(product_at(points, t, weights), sample, size, entries, points[0])
    return finite_or_zero(found).movedim((0, 1), (-4, -3))
