"""Games in which players meet only their neighbours in a graph."""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._core import player_patterns
from .._core.jacobians import Jacobian, SparseJacobian
from .._core.sparse import KEPT, Pattern, Placed, Sparse, assemble, indices, inverse_order
from .._core.tensors import WIDE, as_matrix, check_count, converted, register, sparse_entries
from ..constraints import Constraint
from . import _local
from ._base import PseudoGame


class NetworkGame(PseudoGame):
    """A game in which each utility depends on the player's own action and on `neighbours = adjacency @ x`.

    Subclass it and write `player_utilities`. Its regret, certificate and `solve` take time and memory in
    proportion to the edges.

    Args:
        adjacency: `(n, n)`, a SciPy or torch sparse matrix, which stays sparse, or a dense one. Row i holds the
            weights with which player i sees the others. It need not be symmetric, and may have a diagonal.
        dim: the number of variables of each player, d.
    """

    adjacency: Tensor
    event_ndims = {"adjacency": 2}
    _structured = True
    _casts = ("adjacency",)

    def __init__(
        self,
        adjacency: Any,
        dim: int,
        constraints: Iterable[Constraint] = (),
        *,
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        matrix = as_matrix(adjacency, "adjacency")
        if matrix.ndim != 2 or matrix.shape[0] != matrix.shape[1] or not matrix.shape[0]:
            raise ValueError(f"adjacency must have shape (n, n), got {tuple(matrix.shape)}")
        dims = (check_count(dim, "dim"),) * matrix.shape[0]
        device = device or (None if matrix.is_cpu else matrix.device)
        super().__init__(dims, constraints, batch_shape=batch_shape, dtype=dtype, device=device)
        register(self, "adjacency", converted(matrix, self.device))

    def player_utilities(self, x: Tensor, neighbours: Tensor) -> Tensor:
        """Every player's utility `(..., n)`, from their action and their neighbours' weighted sum, both `(..., n, d)`.

        Entry i may use only `x[..., i, :]` and `neighbours[..., i, :]`.

        Args:
            x: the players' actions, `(..., n, dim)`.
            neighbours: `(..., n, dim)`, the weighted sum of actions that each player sees.
        """
        raise NotImplementedError(f"{type(self).__name__} must define player_utilities(self, x, neighbours)")

    def _neighbours(self, a: Tensor) -> Tensor:
        """What each player sees of a profile, `(..., n, d)`."""
        x = self._player_layout.pad(self._as_profile(a))
        if self.adjacency.layout == torch.strided:
            return self.adjacency.to(x.dtype) @ x
        rows, columns, weights = self._edges(x.dtype)
        # With the players first, each edge moves one contiguous row.
        first = x.movedim(-2, 0)
        flat = first.reshape(len(first), -1).contiguous().squeeze(-1)
        terms = flat.index_select(0, columns) * weights.reshape(-1, *(1,) * (flat.ndim - 1))
        return flat.new_zeros(flat.shape).index_add(0, rows, terms).reshape(first.shape).movedim(0, -2)

    def utilities(self, a: Tensor) -> Tensor:
        x = self._player_layout.pad(self._as_profile(a))
        return _one_each(self.player_utilities(x, self._neighbours(a)), x)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        pad = self._player_layout.pad
        own, moved = torch.broadcast_tensors(pad(self._as_profile(a)), pad(self._as_profile(b, "b")))
        return self.player_utilities(moved, self._neighbours(a) + self._loops(own.dtype).unsqueeze(-1) * (moved - own))

    def _edges(self, dtype: torch.dtype) -> tuple[Tensor, Tensor, Tensor]:
        rows, columns, weights = sparse_entries(self.adjacency)
        return rows, columns, weights.to(dtype)

    def _loops(self, dtype: torch.dtype) -> Tensor:
        """The weight with which each player sees themselves."""
        if self.adjacency.layout == torch.strided:
            return self.adjacency.diagonal().to(dtype)
        rows, columns, weights = self._edges(dtype)
        return weights.new_zeros(len(self.dims)).index_add(0, rows, weights * (rows == columns))

    def _edge_count(self) -> int:
        return self.adjacency.numel() if self.adjacency.layout == torch.strided else len(self._edges(self.dtype)[0])

    def _evaluation_overhead(self) -> int:
        return 1 + self._edge_count() // (2 * len(self.dims)) if self.adjacency.layout != torch.strided else 1

    def _local_slopes(self, a: Tensor) -> _local.Slopes:
        seen, loops = self._neighbours(a), self._loops(self.dtype)
        return _local.Slopes(self.player_utilities, self._player_layout.pad(a), seen, loops)

    def _jacobian_size(self) -> tuple[int, bool]:
        dim = self.dims[0]
        own, coupling = _local.block_entries(
            self, (self._edge_count() + len(self.dims)) * dim * dim, self._local_slopes
        )
        return self._edge_count() * coupling + len(self.dims) * own, True

    def _cost_jacobian(self, a: Tensor) -> Jacobian:
        layout, adjacency = self._player_layout, self.adjacency.detach()
        own, coupling = self._local_slopes(a).jacobians()
        edges = Sparse.from_dense(adjacency) if adjacency.layout == torch.strided else Sparse.from_torch(adjacency)
        pattern, order = _widened(edges.pattern, layout.width, coupling.diagonal)
        blocks = coupling.entries if coupling.diagonal else coupling.entries.flatten(-2)
        values = (blocks.index_select(-2, edges.positions[0]) * edges.values.to(WIDE).unsqueeze(-1)).flatten(-2)
        across = Sparse(pattern, values.index_select(-1, indices(order, a.device)))
        if own.diagonal:
            within = Sparse.from_diagonal(layout.unpad(own.entries))
        else:
            within = player_patterns.from_blocks(own.entries, layout, "variables")
        return SparseJacobian(assemble([Placed(within), Placed(across)], pattern.shape), layout)


@functools.lru_cache(maxsize=KEPT)
def _widened(edges: Pattern, dim: int, diagonal: bool) -> tuple[Pattern, np.ndarray]:
    """The pattern with a diagonal or a full block for each edge, and the order of the blocks' entries in it."""
    rows, columns = (np.arange(dim),) * 2 if diagonal else np.indices((dim, dim)).reshape(2, -1)
    size = edges.shape[0] * dim
    pattern, place = Pattern.of(edges.rows[:, None] * dim + rows, edges.columns[:, None] * dim + columns, (size, size))
    return pattern, inverse_order(place)


def _one_each(utilities: Tensor, x: Tensor) -> Tensor:
    """Refuses the commonest slip, which would otherwise be taken for a fault in the batch axes."""
    if isinstance(utilities, Tensor) and utilities.shape == x.shape and x.shape[-2] > 1:
        raise TypeError(
            f"player_utilities must return one value per player, (..., n), but got shape {tuple(x.shape)}, that of x. "
            "Sum over the last axis."
        )
    return utilities
