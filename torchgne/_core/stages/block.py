"""The path constraints of a dynamic game, as a block of rows."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..blocks import Block, SmoothBlock
from ..blocks.base import OwnSet
from ..jacobians import DenseJacobian, Jacobian
from ..layout import Layout
from ..rows import DenseRows, Rows
from ..selection import Selection
from .jacobian import StageJacobian
from .model import Stages
from .rows import StageRows


@dataclass
class StageBlock(Block):
    """`path + leeway + shift >= 0` at each stage after the first."""

    stages: Stages
    shift: Tensor | float = 0.0
    is_smooth = True

    def __post_init__(self) -> None:
        stages = self.source = self.stages
        self.count, self.players, self.layout = stages.horizon * stages.count, None, stages.layout

    @property
    def may_have_kinks(self) -> bool:
        return self.stages.kinked

    def values(self, x: Tensor) -> Tensor:
        values, leeway = self.stages.followed(x).path_values, self.stages.leeway
        return (values if leeway is None else values + leeway.to(values)) + self.shift

    def _rows(self, x: Tensor) -> StageRows:
        path = self.stages.at(x)
        return StageRows(path, path.path_rows)

    def rows(self, x: Tensor) -> Rows:
        return self._rows(x) if self.stages.banded else DenseRows(self._rows(x).matrix())

    def hidden_terms(self, x: Tensor) -> Tensor:
        """Those in the states."""
        states = self.stages.at(x).x[1:].movedim(0, -2).abs().to(x)
        return (self._rows(x).finite().coefficients.abs() @ states.unsqueeze(-1)).flatten(-3)

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        # A row with no multiplier exerts no force, even where its slope is infinite.
        rows = self._rows(x)
        idle = (y == 0).unflatten(-1, (self.stages.horizon, -1, 1)) & ~rows.coefficients.isfinite()
        return replace(rows, coefficients=torch.where(idle, 0, rows.coefficients)).transpose(y)

    def stored(self, x: Tensor) -> tuple[int, bool]:
        return self.count * (self.stages.x0.shape[-1] if self.stages.banded else x.shape[-1]), False

    def curvature(self, x: Tensor, y: Tensor) -> Jacobian:
        return StageJacobian(self.stages.at(x), x.new_zeros(len(self.stages.dims)), y)

    def shifted(self, amount: Tensor) -> "StageBlock":
        return replace(self, shift=self.shift + amount)

    def select(self, selection: Selection) -> "StageBlock":
        return replace(self, stages=self.stages.select(selection))

    def own_set(self, layout: Layout, a: Tensor, shift: Tensor) -> OwnSet:
        joint = self.shifted(shift)

        def values(x: Tensor) -> Tensor:
            return joint.values(layout.deviations(a, layout.unpad(x))).movedim(0, -2)

        return OwnSet(_OwnPaths(values, self.count, joint=joint, profile=a), self._bound_numbers(layout))


@dataclass(kw_only=True)
class _OwnPaths(SmoothBlock):
    """The rows as each player meets them alone, over `(..., n, width)`."""

    joint: StageBlock
    profile: Tensor

    @property
    def may_have_kinks(self) -> bool:
        return self.joint.may_have_kinks

    def _alone(self, x: Tensor) -> Tensor:
        layout = self.joint.stages.layout
        return layout.deviations(self.profile, layout.unpad(x))

    def _own_prices(self, x: Tensor, y: Tensor) -> Tensor:
        return y.expand(*x.shape[:-1], -1).movedim(-2, 0)

    def rows(self, x: Tensor) -> Rows:
        return DenseRows(own_columns(self.joint.rows(self._alone(x)).matrix(), self.joint.stages.layout).movedim(0, -3))

    def force(self, x: Tensor, y: Tensor) -> Tensor:
        whole = self.joint.force(self._alone(x), self._own_prices(x, y))
        return own_columns(whole, self.joint.stages.layout).movedim(0, -2)

    def curvature(self, x: Tensor, y: Tensor) -> Jacobian:
        whole = self.joint.curvature(self._alone(x), self._own_prices(x, y))
        return DenseJacobian(own_blocks(whole.full(), self.joint.stages.layout))


def own_columns(values: Tensor, layout: Layout) -> Tensor:
    """From `(n, ..., D)`, the part of each copy's own player: `(n, ..., width)`."""
    return layout.pad(values).diagonal(dim1=0, dim2=-2).movedim(-1, 0)


def own_blocks(matrices: Tensor, layout: Layout) -> Tensor:
    """From `(n, ..., D, D)`, the block of each copy's own player: `(..., n, width, width)`."""
    return layout.diagonal_blocks(matrices).diagonal(dim1=0, dim2=-3).movedim(-1, -3)
