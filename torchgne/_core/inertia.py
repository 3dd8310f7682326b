"""Tests whether each player's cost curves upwards in their own variables, which tells a maximum from a saddle."""

from collections.abc import Callable

import torch
from torch import Tensor

from .jacobians import Jacobian
from .layout import Layout, layout_of
from .rows import StackedRows
from .stages import StageJacobian, StageRows
from .stages.definite import stage_test
from .subset import Subset
from .tensors import finite_or_zero

# From a diagonal `(..., D)` to whether each player's matrix, with it added, is positive definite: `(..., n)`.
Test = Callable[[Tensor], Tensor]

# A row or bound that must hold counts as a penalty this many times its scale. A stiffer one would drown the rest.
STIFF = 1e8
# The shifts that are tried are `_LEAST_SHIFT` times the first 2^`_BISECTIONS` powers of `_SHIFT_STEP`.
_LEAST_SHIFT, _SHIFT_STEP, _BISECTIONS = 1e-5, 3.0, 4
# A shift that barely suffices would leave a step without bound.
_AMPLE = 2.0


def own_test(jacobian: Jacobian, rows: StackedRows, weights: Tensor, layout: Layout | None) -> Test:
    """For each player's own block of `jacobian + rows' diag(weights) rows`, with `weights` `(..., n or 1, k)`.

    Without a layout there is one player.
    """
    if isinstance(jacobian, StageJacobian) and not jacobian.is_dense:
        return stage_test(jacobian, next((part for part in rows.parts if isinstance(part, StageRows)), None), weights)
    whole = jacobian.full()
    layout = layout or layout_of((whole.shape[-1],), weights.device)
    blocks = layout.diagonal_blocks(whole)
    blocks = (blocks + blocks.mT) / 2
    if weights.shape[-1]:
        used = Subset((weights != 0).any(-2))
        own = layout.pad(finite_or_zero(used.of(rows.matrix, -2))).movedim(-3, -1)
        blocks = blocks + own * used.of(weights, -1, 2).unsqueeze(-2) @ own.mT
    unused = 1 - layout.pad(torch.ones_like(layout.owner))

    def test(diagonal: Tensor) -> Tensor:
        return torch.linalg.cholesky_ex(blocks + torch.diag_embed(layout.pad(diagonal) + unused)).info == 0

    return test


def shifts(test: Test, diagonal: Tensor, unit: Tensor, layout: Layout) -> Tensor:
    """`(..., n)`: an ample multiple of `unit` with which each player passes, on top of `diagonal`. It may be 0."""
    passes = test(diagonal)
    if passes.all():
        return torch.zeros_like(passes, dtype=unit.dtype)
    failed = torch.full_like(passes, -1, dtype=unit.dtype)
    for level in reversed(range(_BISECTIONS)):
        trial = failed + 2**level
        failed = torch.where(test(diagonal + layout.spread(_LEAST_SHIFT * _SHIFT_STEP**trial) * unit), failed, trial)
    return torch.where(passes, 0, _AMPLE * _LEAST_SHIFT * _SHIFT_STEP ** (failed + 1))


def curves_down(
    jacobian: Jacobian, rows: StackedRows, weights: Tensor, diagonal: Tensor, unit: Tensor, layout: Layout | None
) -> Tensor:
    """`(...)`: whether some player clearly fails `own_test`. A Jacobian that it does not suit counts as passing."""
    if not (jacobian.is_dense or isinstance(jacobian, StageJacobian)):
        return torch.zeros_like(unit[..., 0], dtype=torch.bool)
    return ~own_test(jacobian, rows, weights.unsqueeze(-2), layout)(diagonal + _LEAST_SHIFT * unit).all(-1)
