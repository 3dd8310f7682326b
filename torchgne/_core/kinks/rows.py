"""The rows of a lifted problem."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from .. import autodiff
from ..backends.choice import DENSE_SIZE
from ..blocks import Block, SmoothBlock
from ..rows import DenseRows, Rows, SparseRows
from ..tensors import WIDE, finite_or_zero, left_axis
from .coupled import with_columns


class Traced(SmoothBlock):
    """Rows of a function that takes points of one shape only, and so no copies of them."""

    def rows(self, x: Tensor) -> Rows:
        with torch.enable_grad():
            point = autodiff.leaf(x)
            return DenseRows(rows_of(self.function(point), point))


@dataclass
class Padded(SmoothBlock):
    """A block on the first `width` variables."""

    inner: Block | None = None
    width: int = 0

    def rows(self, x: Tensor) -> Rows:
        assert self.inner is not None
        rows, size = self.inner.rows(x[..., : self.width]), x.shape[-1]
        if rows.is_dense or size <= DENSE_SIZE:
            return DenseRows(pad(rows.matrix(), (0, size - self.width)))
        return SparseRows(with_columns(rows.sparse(), size))


def rows_of(values: Tensor, point: Tensor) -> Tensor:
    """The Jacobian `(..., count, N)` of `values` in the leaf `point`, by backward passes through their one graph."""
    count = values.shape[-1]
    if not values.requires_grad:
        return point.new_zeros(*values.shape, point.shape[-1])
    units = left_axis(torch.eye(count).to(values), values.ndim - 1).expand(count, *values.shape)

    def pulled(weights: Tensor) -> Tensor:
        return torch.autograd.grad(values, point, weights, True, materialize_grads=True)[0]

    try:
        parts = autodiff.chunks(count, point.numel() * point.shape[-1], point)
        rows = torch.cat([torch.vmap(pulled)(units[part]) for part in parts])
    except RuntimeError:
        # Some backward functions cannot be mapped.
        rows = torch.stack([pulled(unit) for unit in units])
    return finite_or_zero(rows.movedim(0, -2).to(WIDE))
