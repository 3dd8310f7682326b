"""A Jacobian stored whole."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from ..host import surely_all
from ..sparse import Sparse
from ..tensors import TINY, finite_or_zero, matvec
from .base import Jacobian, SparseForm

# A diagonal entry below this share of its row's largest does not show the variable's curvature, unless no entry
# of the row exceeds the geometric mean of its two diagonal entries by the second factor.
FAINT_DIAGONAL, WEAK_DOMINANCE = 1e-9, 1e6


def positive_part(matrix: Tensor) -> Tensor:
    """The symmetric part, with the absolute values of its eigenvalues."""
    values, vectors = torch.linalg.eigh(finite_or_zero(matrix + matrix.mT) / 2)
    return (vectors * values.abs().unsqueeze(-2)) @ vectors.mT


@dataclass
class DenseJacobian(Jacobian):
    matrix: Tensor
    is_dense = True

    def apply(self, x: Tensor) -> Tensor:
        return matvec(self.matrix, x)

    def transpose(self, x: Tensor) -> Tensor:
        return matvec(self.matrix.mT, x)

    def full(self) -> Tensor:
        return self.matrix

    def sparse(self) -> SparseForm:
        return SparseForm(Sparse.from_dense(self.matrix))

    def diagonal(self) -> Tensor:
        return self.matrix.diagonal(dim1=-2, dim2=-1)

    def absolute(self) -> "DenseJacobian":
        return DenseJacobian(self.matrix.abs())

    def plus_diagonal(self, diagonal: Tensor) -> "DenseJacobian":
        return DenseJacobian(self.matrix + torch.diag_embed(diagonal))

    def scaled(self, row_weights: Tensor) -> "DenseJacobian":
        return DenseJacobian(self.matrix * row_weights.unsqueeze(-1))

    def convexified(self) -> "DenseJacobian":
        return DenseJacobian(positive_part(self.matrix))

    def pick(self, function: Callable[[Tensor], Tensor]) -> "DenseJacobian":
        return DenseJacobian(function(self.matrix))

    def magnitude(self) -> Tensor:
        size = self.matrix.abs()
        size = size.maximum(size.mT)
        diagonal, peak = size.diagonal(dim1=-2, dim2=-1), size.amax(-1)
        telling = diagonal > FAINT_DIAGONAL * peak
        if not surely_all(telling):
            # A diagonal entry may be small only through its variable's unit, which this ratio does not see.
            roots = diagonal.sqrt()
            telling = telling | (size <= WEAK_DOMINANCE * roots.unsqueeze(-1) * roots.unsqueeze(-2)).all(-1)
        guess = torch.where(telling, diagonal, peak)
        inverse = torch.where(guess > 0, guess.clamp_min(TINY).rsqrt(), 0)
        return guess.sqrt() * (size * inverse.unsqueeze(-2)).amax(-1)
