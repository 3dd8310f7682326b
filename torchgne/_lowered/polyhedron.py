"""A game's bounds and linear rows as dense arrays, and what is remembered of each such set."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from .._core import duality
from .._core.arrays import Array, flat
from .._core.caching import cached_property
from .._core.memory import Memory
from .._core.region import Region
from .._core.rows import Rows


@dataclass
class Surroundings:
    """The enclosure and the centre of a polyhedron. They take longer to find than a small game's equilibrium."""

    lower: Array
    upper: Array
    center: Array

    @cached_property
    def bounded(self) -> Array:
        return np.isfinite(self.upper - self.lower).all(-1)

    def reach(self, x: Array, dtype: torch.dtype, index: Array | None = None) -> Array:
        """The widths of the box of deviations that a bound covers, as in `duality.covered_box`."""
        lengths = np.maximum(np.abs(x), 1)
        sides = np.array([x - of(self.lower, index), of(self.upper, index) - x])
        closed = sides <= duality.horizon(torch.finfo(dtype).eps) * lengths
        return np.where(closed, np.maximum(sides, 0), duality.RADIUS * lengths).sum(0)


_SURROUNDINGS: Memory[Surroundings] = Memory(16)
# Larger polyhedra are not remembered.
_REMEMBERED_ENTRIES = 2**16


class Polyhedron:
    """`lower <= x <= upper`, and the rows `A x + b >= 0`. The first axis holds the instances, or has length 1."""

    def __init__(self, region: Region, batch: torch.Size, index: Array | None = None) -> None:
        """Of the instances `index` of the flattened batch, or of all."""
        self._region = region
        self._batch = batch
        self._index = index
        self.lower = flat(region.lower, 1, batch, index)
        self.upper = flat(region.upper, 1, batch, index)
        rows = [(flat(A.matrix(), 2, batch, index), flat(b, 1, batch, index)) for A, b in linear_rows(region)]
        none = np.zeros((1, 0, self.lower.shape[-1])), np.zeros((1, 0))
        self.A, self.b = map(_stacked, zip(*rows or [none]))

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array]:
        return self.lower, self.upper, self.A, self.b

    @cached_property
    def surroundings(self) -> Surroundings:
        if sum(array.size for array in self.arrays) > _REMEMBERED_ENTRIES:
            return self._surroundings()
        kinds = tuple((block.count, block.equality) for block in self._region.blocks if block.is_linear)
        key = kinds, *((array.shape, array.tobytes()) for array in self.arrays)
        return _SURROUNDINGS.recall(key, self._surroundings)

    def _surroundings(self) -> Surroundings:
        whole, batch = self._region, self._batch
        region = Region(whole.lower, whole.upper, [block for block in whole.blocks if block.is_linear])
        shared = all(len(array) == 1 for array in self.arrays)
        center = flat(region.center(batch), 1, batch, self._index)
        lower, upper = (flat(side, 1, batch, self._index).copy() for side in region.enclosure)
        return Surroundings(lower, upper, center[:1].copy() if shared else center.copy())


def linear_rows(region: Region) -> list[tuple[Rows, Tensor]]:
    return [rows for block in region.blocks if (rows := block.affine())]


def _stacked(parts: Sequence[Array]) -> Array:
    longest = max(map(len, parts))
    return parts[0] if len(parts) == 1 else np.concatenate([part.repeat(longest // len(part), 0) for part in parts], 1)


def of(data: Array, index: Array | None) -> Array:
    """Those instances' data, unless all share it."""
    return data if index is None or len(data) == 1 else data[index]
