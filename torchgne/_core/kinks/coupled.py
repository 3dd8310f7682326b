"""The Jacobian of a lifted problem whose players meet in an aggregate: sparse, but for a term of low rank."""

from dataclasses import dataclass, replace

from torch import Tensor

from ..jacobians import Jacobian, SparseJacobian
from ..jacobians.base import SparseForm
from ..sparse import Pattern, Sparse


@dataclass
class Coupling:
    """The matrix `left' right`."""

    left: Sparse
    right: Sparse

    @staticmethod
    def of(jacobian: Jacobian, size: int) -> "Coupling | None":
        """That of a problem before lifting, for `size` variables."""
        _, left, right = jacobian.sparse() if jacobian.separable() else (None, None, None)
        if left is None or right is None:
            return None
        return Coupling(with_columns(left, size), with_columns(right, size))

    def transpose(self, x: Tensor) -> Tensor:
        return self.right.transpose(self.left.apply(x))


@dataclass(kw_only=True)
class CoupledJacobian(SparseJacobian):
    """The coupling counts in products and factors. Sizes, which only set units, leave it out."""

    coupling: Coupling

    def apply(self, x: Tensor) -> Tensor:
        return super().apply(x) + self.coupling.left.transpose(self.coupling.right.apply(x))

    def transpose(self, x: Tensor) -> Tensor:
        return super().transpose(x) + self.coupling.transpose(x)

    def full(self) -> Tensor:
        return super().full() + self.coupling.left.full().mT @ self.coupling.right.full()

    def sparse(self) -> SparseForm:
        return SparseForm(self.matrix, self.coupling.left, self.coupling.right)

    def absolute(self) -> SparseJacobian:
        return SparseJacobian(self.matrix).absolute()

    def scaled(self, row_weights: Tensor) -> "CoupledJacobian":
        left = self.coupling.left
        coupling = replace(self.coupling, left=left.map(lambda values: values * row_weights[..., left.positions[1]]))
        return CoupledJacobian(super().scaled(row_weights).matrix, coupling=coupling)


def with_columns(matrix: Sparse, count: int) -> Sparse:
    """With empty columns added."""
    pattern = matrix.pattern
    return Sparse(Pattern(pattern.rows, pattern.columns, (pattern.shape[0], count)), matrix.values)
