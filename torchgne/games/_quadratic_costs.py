"""The matrix M of a linear-quadratic game, dense or sparse. `M_ii` are its diagonal blocks, one for each player."""

import numpy as np
import torch
from torch import Tensor

from .._core import lazy_scipy
from .._core.backends.ordering import is_positive_definite
from .._core.jacobians import DenseJacobian, Jacobian, SparseJacobian
from .._core.layout import Layout
from .._core.sparse import Pattern, Placed, Sparse, assemble, on_host, scattered
from .._core.tensors import WIDE, matvec, sparse_entries
from .._core.tolerances import ROUNDINGS


class DenseCosts:
    def __init__(self, M: Tensor, layout: Layout) -> None:
        self.M, self.layout = M, layout

    def blocks(self) -> Tensor:
        """`(..., n, width, width)`."""
        return self.layout.diagonal_blocks(self.M)

    def _times(self, blocks: Tensor, a: Tensor) -> Tensor:
        return self.layout.unpad(torch.einsum("...ij,...j->...i", blocks, self.layout.pad(a)))

    def unit_costs(self, a: Tensor, b: Tensor) -> Tensor:
        """`M_ii b_i / 2 + sum_{j != i} M_ij a_j`, for every i."""
        return matvec(self.M, a) + self._times(self.blocks(), b / 2 - a)

    def slopes(self, a: Tensor) -> Tensor:
        """`M a`, with each block made symmetric."""
        blocks = self.blocks()
        return matvec(self.M, a) + self._times(blocks.mT - blocks, a) / 2

    def jacobian(self) -> Jacobian:
        owner, matrix = self.layout.owner, self.M.detach().to(WIDE)
        return DenseJacobian(torch.where(owner[:, None] == owner, matrix.lerp(matrix.mT, 0.5), matrix))

    def asymmetry(self) -> tuple[Tensor, Tensor]:
        """For each player, the largest entry of `|M_ii - M_ii'|`, and of `|M_ii|`."""
        blocks = self.blocks()
        return (blocks - blocks.mT).abs().amax((-2, -1)), blocks.abs().amax((-2, -1))


class SparseCosts:
    """The methods of `DenseCosts`, in time and memory in proportion to the entries. Only `blocks` is dense."""

    def __init__(self, M: Tensor, layout: Layout) -> None:
        self.layout = layout
        self.rows, self.columns, self.values = sparse_entries(M)
        self.own = layout.owner[self.rows] == layout.owner[self.columns]

    def full(self) -> Tensor:
        size = self.layout.size
        return scattered(self.values, self.rows * size + self.columns, size * size).view(size, size)

    def blocks(self) -> Tensor:
        layout, width = self.layout, self.layout.width
        place = (layout.owner[self.rows] * width + layout.slot[self.rows]) * width + layout.slot[self.columns]
        return scattered(self.values * self.own, place, layout.players * width * width).view(-1, width, width)

    def unit_costs(self, a: Tensor, b: Tensor) -> Tensor:
        met = torch.where(self.own, b.index_select(-1, self.columns) / 2, a.index_select(-1, self.columns))
        return scattered(self.values * met, self.rows, self.layout.size)

    def slopes(self, a: Tensor) -> Tensor:
        mirrored = self.values * self.own / 2 * a.index_select(-1, self.rows)
        return self.unit_costs(a, a) + scattered(mirrored, self.columns, self.layout.size)

    def _part(self, kept: Tensor) -> Sparse:
        pattern = Pattern(on_host(self.rows[kept]), on_host(self.columns[kept]), (self.layout.size,) * 2)
        return Sparse(pattern, self.values.detach().to(WIDE)[kept])

    def _with_mirror(self, sign: int) -> Sparse:
        """The block-diagonal matrix of `(M_ii + sign M_ii') / 2`."""
        half = self._part(self.own).map(lambda values: values / 2)
        mirror = half.map(lambda values: sign * values)
        return assemble([Placed(half), Placed(mirror, transposed=True)], half.pattern.shape)

    def jacobian(self) -> Jacobian:
        across = self._part(~self.own)
        whole = assemble([Placed(across), Placed(self._with_mirror(1))], across.pattern.shape)
        return SparseJacobian(whole, self.layout)

    def asymmetry(self) -> tuple[Tensor, Tensor]:
        def largest(matrix: Sparse) -> Tensor:
            return self.layout.pad(matrix.largest(matrix.values.abs(), 0)).amax(-1)

        return 2 * largest(self._with_mirror(-1)), largest(self._part(self.own))

    def is_convex(self, eps: float) -> bool:
        """Whether every block is proved positive semidefinite, up to the rounding `eps` of its entries."""
        hessian = self._with_mirror(1)
        matrix = hessian.pattern.csr(on_host(hessian.values))
        diagonal, sizes = matrix.diagonal(), abs(matrix) @ np.ones(self.layout.size)
        # A variable that enters linearly has no entries, and a 1 in their place changes nothing.
        shift = ROUNDINGS * eps * diagonal + (sizes == 0)
        # By Gershgorin's theorem, a dominant diagonal spares the factorisation.
        return bool((2 * diagonal + shift >= sizes).all()) or is_positive_definite(matrix + lazy_scipy.diags(shift))
