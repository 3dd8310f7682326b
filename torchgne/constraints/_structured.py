"""Linear constraints that need no matrix: per-player budgets and caps on an aggregate."""

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._core.blocks import LinearBlock
from .._core.rows import AggregateRows, SumRows
from .._core.simplices import Simplices
from .._lowered.constraints import Compiled
from ._base import Constraint
from ._frame import Frame
from ._rows import limited


class Budget(Constraint):
    """Each player's variables sum to at most `total`. Its values are `total - sum`, one per player.

    Args:
        total: a number, or shape `(*batch, n)`, `(*batch, 1)` or `(*batch)`. Unless `exact`, it may be `inf`.
        players: only these players have a budget.
        exact: the sum must equal `total`.
    """

    total: Tensor

    def __init__(self, total: Any, players: Iterable[int] | None = None, *, exact: bool = False) -> None:
        super().__init__(players)
        self.exact = exact
        store = self._store if exact else self._store_limit
        store("total", total)

    def _compile(self, frame: Frame) -> Compiled:
        members = frame.layout.members(self.players)
        # The other players get a row that always holds.
        offset = torch.where(members, self._over_players(self.total, "total", frame), 0 if self.exact else 1)
        rows = SumRows(-members.to(frame.dtype), frame.layout)
        block = LinearBlock(rows, offset, self.exact, self.players)
        return limited(block, None if self.players is None else members, cheap=True)


class Simplex(Budget):
    """Each player's variables are non-negative and sum to `total`. Arguments as for `Budget`."""

    def __init__(self, total: Any = 1, players: Iterable[int] | None = None) -> None:
        super().__init__(total, players, exact=True)
        if not self.total.is_meta and (self.total < 0).any():
            raise ValueError(f"Simplex: total must not be negative, got {self.total.min().item()}")

    def _compile(self, frame: Frame) -> Compiled:
        compiled = super()._compile(frame)
        compiled.lower = torch.where(frame.variables(self.players), 0, -math.inf).to(frame.dtype)
        if self.players is None and self.exact:
            assert isinstance(compiled.block, LinearBlock)
            compiled.simplices = Simplices(frame.layout, compiled.block.offset)
        return compiled


class AggregateCap(Constraint):
    """The aggregate of an `AggregativeGame` is at most `capacity`. Its values are `capacity - aggregate`.

    Args:
        capacity: a number, or shape `(*batch, d)` or `(*batch, 1)`. `inf` switches a cap off.
    """

    capacity: Tensor

    def __init__(self, capacity: Any) -> None:
        super().__init__()
        self._store_limit("capacity", capacity)

    def _caps(self) -> Tensor:
        return self.capacity

    def _compile(self, frame: Frame) -> Compiled:
        if frame.aggregate_weights is None:
            raise ValueError("AggregateCap needs an AggregativeGame; elsewhere use LinearInequality")
        width, capacity = frame.layout.width, torch.atleast_1d(self._caps().to(frame.dtype))
        if capacity.shape[-1] not in (1, width):
            raise ValueError(
                f"AggregateCap: capacity must be a number or have shape (..., {width}) or (..., 1), "
                f"got {tuple(capacity.shape)}"
            )
        rows = AggregateRows(-frame.aggregate_weights.to(frame.dtype), frame.layout)
        block = LinearBlock(rows, capacity.expand(*capacity.shape[:-1], width))
        # A compiled step only projects on these rows, by a sort that takes infinite caps as they are.
        return Compiled(block=block) if torch.compiler.is_dynamo_compiling() else limited(block, cheap=False)
