"""The Jacobian of path constraints, which is never stored: it has entries for every pair of stages."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..layout import Layout
from ..rows import DenseRows, Rows
from ..rows.base import Map
from ..sparse import Sparse
from ..tensors import finite_or_zero
from .model import Trajectory


@dataclass
class StageRows(Rows):
    """`coefficients` `(..., T, k, nx)` are the rows' slopes in the state."""

    trajectory: Trajectory
    coefficients: Tensor
    event = 3

    def __post_init__(self) -> None:
        self.count = self.coefficients.shape[-3] * self.coefficients.shape[-2]

    def _staged(self, y: Tensor) -> Tensor:
        return y.unflatten(-1, (*self.coefficients.shape[-3:-1], 1))

    def apply(self, x: Tensor) -> Tensor:
        return (self.coefficients @ self.trajectory.moved(x)).flatten(-3)

    def costates(self, y: Tensor) -> Tensor:
        """`(..., T, nx, 1)`: the gradient of `y . values` in each state."""
        return self.trajectory.backwards.vectors(self.coefficients.mT @ self._staged(y))

    def transpose(self, y: Tensor) -> Tensor:
        return self.trajectory.stages.by_player((self.trajectory.drives.mT @ self.costates(y)).flatten(-3))

    def matrix(self) -> Tensor:
        return (self.coefficients.movedim(-3, 0) @ self.trajectory.sensitivities[1:]).movedim(0, -3).flatten(-3, -2)

    def sparse(self) -> Sparse:
        return Sparse.from_dense(self.matrix())

    def map(self, function: Map) -> Rows:
        return DenseRows(function(self.matrix()))

    def by_player(self, layout: Layout) -> tuple[Rows, Tensor]:
        return DenseRows(self.matrix()).by_player(layout)

    def finite(self) -> "StageRows":
        return replace(self, coefficients=finite_or_zero(self.coefficients))

    def squared(self) -> Rows:
        return _Squares(self.trajectory, self.coefficients)

    def absolute(self) -> Rows:
        return _Norms(self.trajectory, self.coefficients)

    def support(self) -> Rows:
        return _Ones(self.trajectory, self.coefficients)


class _Squares(StageRows):
    """Weighted sums of squared entries are variances, which pass through the dynamics as a matrix."""

    def apply(self, x: Tensor) -> Tensor:
        path = self.trajectory
        return path.stages.reused("variances", (path.steps, self.coefficients, x.clone()), lambda: self._variances(x))

    def _variances(self, x: Tensor) -> Tensor:
        path, rows = self.trajectory, self.coefficients
        variances = path.forwards.matrices(path.drives * path.stages.by_stage(x).unsqueeze(-2) @ path.drives.mT)
        return (rows @ variances * rows).sum(-1).clamp_min(0).flatten(-2)

    def transpose(self, y: Tensor) -> Tensor:
        path, rows = self.trajectory, self.coefficients
        weights = path.backwards.matrices(rows.mT @ (self._staged(y) * rows))
        return path.stages.by_player((weights @ path.drives * path.drives).sum(-2).clamp_min(0).flatten(-2))

    def matrix(self) -> Tensor:
        return super().matrix().square()


class _Norms(_Squares):
    """The size of a sum's terms, as the root of their squares. That is at most their sum, so it excuses no more."""

    def apply(self, x: Tensor) -> Tensor:
        return super().apply(x.square()).sqrt()

    def transpose(self, y: Tensor) -> Tensor:
        return super().transpose(y.square()).sqrt()

    def matrix(self) -> Tensor:
        return super().matrix().sqrt()


class _Ones(StageRows):
    """Any row may involve any variable."""

    def apply(self, x: Tensor) -> Tensor:
        return x.sum(-1, keepdim=True).expand(*x.shape[:-1], self.count)

    def transpose(self, y: Tensor) -> Tensor:
        return y.sum(-1, keepdim=True).expand(*y.shape[:-1], self.trajectory.profile.shape[-1])

    def matrix(self) -> Tensor:
        return torch.ones_like(super().matrix())
