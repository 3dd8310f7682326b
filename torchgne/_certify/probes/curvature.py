"""Tests for a direction in which a function curves up at one point."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from ..._core import autodiff
from ..._core.sparse import Sparse
from ..._core.tensors import TINY, finite_or_zero, fixed_uniform, left_axis, norm
from ..._core.tolerances import UNKNOWN_ROUNDINGS
from ..profile import NEWTON_WIDTH
from .rays import Box

Map = Callable[[Tensor], Tensor]
_KRYLOV_SIZE = 24


def indefinite(matrix: Tensor, slack: Tensor, eps: float) -> Tensor:
    """Whether a symmetric matrix has an eigenvalue below `-slack`, beyond rounding."""
    matrix = finite_or_zero(matrix + matrix.mT) / 2
    shift = slack + UNKNOWN_ROUNDINGS * eps * matrix.abs().amax((-2, -1)) + TINY
    matrix.diagonal(dim1=-2, dim2=-1).add_(shift.unsqueeze(-1))
    return torch.linalg.cholesky_ex(matrix).info > 0


def dominant(hessian: Sparse, eps: float) -> bool:
    """Whether the diagonal outweighs the rest of each row, so that no eigenvalue is negative (Gershgorin)."""
    rows, columns = hessian.positions
    ones = hessian.values.new_ones(hessian.pattern.shape[1])
    margins = hessian.map(
        lambda values: torch.where(rows == columns, values * (1 + UNKNOWN_ROUNDINGS * eps), -values.abs())
    )
    return bool((margins.apply(ones) >= 0).all())


def _subspace(product: Map, x: Tensor, widest: int) -> tuple[Tensor, Tensor]:
    """Orthonormal rows `V` and `V H V'`, for the map `v -> H v`. Up to `widest` variables V spans them all."""
    size = x.shape[-1]
    if size <= widest:
        basis = list(left_axis(torch.eye(size).to(x), x.ndim - 1).expand(size, *x.shape))
        images = [product(vector) for vector in basis]
    else:
        basis, images = [], []
        vector = (fixed_uniform((size,), x, seed=8) - 0.5).expand_as(x)
        for _ in range(_KRYLOV_SIZE):
            for earlier in 2 * basis:
                vector = vector - (earlier * vector).sum(-1, keepdim=True) * earlier
            basis.append(finite_or_zero(vector / norm(vector).unsqueeze(-1)))
            images.append(vector := product(basis[-1]))
    rows = torch.stack(basis, -2)
    return rows, rows @ torch.stack(images, -1)


def curves_up(function: Map, x: Tensor, widths: Tensor, slack: Tensor, eps: float) -> Tensor:
    """Lanczos's test for positive curvature at `x`; exact in up to `_KRYLOV_SIZE` variables."""
    product = autodiff.hessian_product(function, x)
    return indefinite(-_subspace(lambda vector: widths * product(widths * vector), x, _KRYLOV_SIZE)[1], slack, eps)


def slope_rises(slopes: Map, x: Tensor, box: Box, terms: Tensor, slack: Tensor, eps: float) -> Tensor:
    """`curves_up` from the gradient `slopes` alone, whose entries are sums of `terms`.

    Finite differences only pick the direction d. What refutes concavity is `d . (slopes(x + d) - slopes(x - d)) > 0`.
    """
    step, widths = eps ** (1 / 3), box[1] - box[0]
    center = x.clamp(box[0] + step * widths, box[1] - step * widths)

    def at(vector: Tensor) -> Tensor:
        try:
            return slopes(center + step * widths * vector)
        except autodiff.REFUSALS:
            return center + math.nan

    def product(vector: Tensor) -> Tensor:
        return finite_or_zero(widths * (at(vector) - at(-vector)) / (2 * step))

    basis, hessian = _subspace(product, x, NEWTON_WIDTH)
    direction = (torch.linalg.eigh(hessian + hessian.mT).eigenvectors[..., -1:] * basis).sum(-2)
    slope_rounding = finite_or_zero(terms * widths * direction.abs()).sum(-1)
    # Rounding the points moves the slopes as well.
    point_rounding = hessian.abs().amax((-2, -1)) * (1 + norm(finite_or_zero(center / widths)))
    rounding = UNKNOWN_ROUNDINGS * eps * (slope_rounding + point_rounding) / step
    return (direction * product(direction)).sum(-1) > slack + rounding
