"""Turns `A` and `b`, in any of their forms, into a block of linear rows that is stored as compactly as they are."""

import math
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor

from .._core.blocks import LinearBlock
from .._core.blocks.base import Players
from .._core.rows import DenseRows, PlayerRows, Rows, SparseRows
from .._core.sparse import Pattern, Sparse, on_host
from .._core.tensors import cast, common_batch
from .._lowered.constraints import Compiled
from ._frame import Frame


def shaped(A: Tensor, b: Tensor, name: str, *, per_player: bool = False) -> tuple[Tensor, Tensor]:
    """`A` with an axis for its rows, and `b` with the same."""
    if A.ndim == 0:
        raise ValueError(f"{name}: A must have shape (..., k, D) or (D,), got a single number")
    if A.ndim == 1:
        matrix, offset = A.unsqueeze(0), b if b.shape[-1:] == (1,) else b.unsqueeze(-1)
    else:
        matrix, offset = A, b if b.ndim else b.expand(A.shape[-2])
    if offset.shape[-1] != matrix.shape[-2]:
        raise ValueError(
            f"{name}: A has shape {tuple(A.shape)}, so b must have shape (..., {matrix.shape[-2]}), got "
            f"{tuple(b.shape)}. For one value per {'player' if per_player else 'instance'}, pass b[..., None]."
        )
    common_batch({f"{name}: A": matrix.shape[:-2], "b": offset.shape[:-1]})
    return matrix, offset


def compile_rows(
    A: Tensor, b: Tensor, frame: Frame, name: str, players: Players, *, equality: bool = False, per_player: bool = False
) -> Compiled:
    """`A a <= b`, or `= b`."""
    (matrix, offset), label = shaped(A, b, name, per_player=per_player), f"{name}: the last axis of A"
    offset, each, shown = cast(offset, frame.dtype), matrix.shape[-2], None
    rows: Rows
    if per_player:
        rows = _player_rows(matrix, frame, name, players)
        # The other players get rows that always hold.
        offset = frame.over_blocks(torch.atleast_2d(offset), -2, f"{name}: b", players, 0 if equality else 1).flatten(
            -2
        )
        shown = None if players is None else frame.layout.members(players).repeat_interleave(each)
    elif matrix.layout == torch.strided:
        rows = DenseRows(-frame.over_variables(matrix, label, players, scalar=False))
    else:
        entries = Sparse.from_torch(matrix)
        columns = entries.pattern.columns
        if not frame.covers_all(matrix.shape, label, players, scalar=False):
            columns = np.flatnonzero(on_host(frame.variables(players)))[columns]
        pattern = Pattern(entries.pattern.rows, columns, (each, frame.layout.size))
        rows = SparseRows(Sparse(pattern, -entries.values.to(frame.dtype)), frame.layout)
    if not each:
        return Compiled()
    # Switching rows off may give each instance or player their own copy of a matrix that all had shared.
    cheap = each == 1 or (offset.ndim == 1 and not per_player)
    return limited(LinearBlock(rows, offset, equality, players), shown, cheap=cheap)


def limited(block: LinearBlock, shown: Tensor | None = None, *, cheap: bool) -> Compiled:
    """The block, with `0 <= 1` in place of each inequality whose limit is infinite."""
    off = None if block.equality else switched_off(block.offset, cheap=cheap)
    if off is not None:
        block = replace(block, operator=block.operator.only(~off), offset=torch.where(off, 1, block.offset))
    return Compiled(block=block, shown=shown, off=off)


def switched_off(limits: Tensor, *, cheap: bool) -> Tensor | None:
    """Where the `(..., k)` limits are infinite, with no batch axes if all instances agree; `None` if nowhere.

    Finding that out makes a device wait and breaks a compiled graph. So it is left open where a mask is `cheap`.
    """
    if limits.is_meta or (cheap and (not limits.is_cpu or torch.compiler.is_dynamo_compiling())):
        return limits == math.inf
    off = limits.isposinf()
    if not off.any():
        return None
    first = off.reshape(-1, off.shape[-1])[0]
    return first if (off == first).all() else off


def _player_rows(matrix: Tensor, frame: Frame, name: str, players: Players) -> Rows:
    layout, (each, width) = frame.layout, matrix.shape[-2:]
    sizes = {layout.dims[i] for i in players} if players else set(layout.dims)
    if sizes != {width}:
        raise ValueError(
            f"{name}: with per_player=True, the last axis of A must match each player's number of variables, but A "
            f"has shape {tuple(matrix.shape)} and they have {' or '.join(map(str, sorted(sizes)))}. For players "
            "of different sizes, give one constraint for each size, with players=."
        )
    if matrix.layout != torch.strided:
        entries, dims = Sparse.from_torch(matrix), np.array(layout.dims)
        bound = np.arange(layout.players) if players is None else np.array(players)
        rows = bound[:, None] * each + entries.pattern.rows
        columns = (dims.cumsum() - dims)[bound, None] + entries.pattern.columns
        pattern = Pattern(rows.ravel(), columns.ravel(), (layout.players * each, layout.size))
        return SparseRows(Sparse(pattern, -entries.values.to(frame.dtype).repeat(len(bound))), layout)
    blocks = torch.nn.functional.pad(-matrix.to(frame.dtype), (0, layout.width - width))
    if blocks.ndim > 2 or players is not None:
        blocks = frame.over_blocks(blocks if blocks.ndim > 2 else blocks[None], -3, f"{name}: A", players, 0)
    return PlayerRows(blocks, layout)
