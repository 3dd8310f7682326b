"""Games in which players meet only through an aggregate of their actions."""

from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core.jacobians import Jacobian, SeparableJacobian
from .._core.rows import AggregateRows
from .._core.tensors import WIDE, as_data, check_count, register
from ..constraints import Constraint
from ..constraints._frame import Frame
from . import _local
from ._base import PseudoGame


class AggregativeGame(PseudoGame):
    """A game in which each utility depends on the player's own action and on `S = sum_i w_i x_i`.

    Subclass it and write `player_utilities`. With `Box`, `AggregateCap` and each player's own
    constraints, regret, projection, certificate and `solve` all take O(n) time and memory.

    Args:
        n_players: the number of players, n.
        dim: the number of variables of each, d.
        aggregate: `"mean"`, `"sum"`, or the weights w, of shape `(n,)`.
    """

    _structured = True

    def __init__(
        self,
        n_players: int,
        dim: int,
        constraints: Iterable[Constraint] = (),
        *,
        aggregate: Any = "mean",
        batch_shape: Sequence[int] = (),
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        dims = (check_count(dim, "dim"),) * check_count(n_players, "n_players")
        named = isinstance(aggregate, str)
        if named and aggregate not in ("mean", "sum"):
            raise ValueError(f"aggregate must be 'mean', 'sum' or an array of weights, got {aggregate!r}")
        weights = None if named else as_data(aggregate, "aggregate")
        if weights is not None and weights.shape != (n_players,):
            raise ValueError(f"aggregate must have shape ({n_players},), got {tuple(weights.shape)}")
        self._equal_weight = 1 / n_players if named and aggregate == "mean" else 1.0
        super().__init__(dims, constraints, batch_shape=batch_shape, dtype=dtype, device=device)
        if weights is not None:
            register(self, "aggregate_weights", weights.to(self.device) if weights.is_cpu else weights)

    def player_utilities(self, x: Tensor, aggregate: Tensor) -> Tensor:
        """Every player's utility `(..., n)`, from their action and the aggregate, both `(..., n, d)`.

        Entry i may use only `x[..., i, :]` and `aggregate[..., i, :]`: each player sees the aggregate
        that their own deviation would bring.

        Args:
            x: the players' actions, `(..., n, dim)`.
            aggregate: `(..., n, dim)`, the weighted sum of actions that each player sees.
        """
        raise NotImplementedError(f"{type(self).__name__} must define player_utilities(self, x, aggregate)")

    def aggregate(self, a: Tensor) -> Tensor:
        """The aggregate `(..., d)` of a profile."""
        return AggregateRows(self._weights(self.dtype), self._player_layout).apply(self._as_profile(a))

    def utilities(self, a: Tensor) -> Tensor:
        x = self._player_layout.pad(self._as_profile(a))
        return self.player_utilities(x, self.aggregate(a).unsqueeze(-2).expand_as(x))

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        pad = self._player_layout.pad
        own, moved = torch.broadcast_tensors(pad(self._as_profile(a)), pad(self._as_profile(b, "b")))
        seen = torch.addcmul(self.aggregate(a).unsqueeze(-2), self._felt_weights().unsqueeze(-1), moved - own)
        return self.player_utilities(moved, seen)

    def _weights(self, dtype: torch.dtype) -> Tensor:
        given = getattr(self, "aggregate_weights", None)
        if given is not None:
            return given.to(dtype)
        return self._dtype_marker.new_full((len(self.dims),), self._equal_weight, dtype=dtype)

    def _felt_weights(self) -> Tensor:
        """By how much each player expects their own deviation to move the aggregate."""
        return self._weights(self.dtype)

    def _constraint_frame(self, dtype: torch.dtype) -> Frame:
        frame = super()._constraint_frame(dtype)
        frame.aggregate_weights = self._weights(dtype)
        return frame

    def _local_slopes(self, a: Tensor) -> _local.Slopes:
        seen, weights = self.aggregate(a).unsqueeze(-2), self._felt_weights()
        return _local.Slopes(self.player_utilities, self._player_layout.pad(a), seen, weights)

    def _jacobian_size(self) -> tuple[int, bool]:
        layout = self._player_layout
        return layout.players * sum(_local.block_entries(self, layout.size * layout.width, self._local_slopes)), False

    def _cost_jacobian(self, a: Tensor) -> Jacobian:
        layout, (own, coupling) = self._player_layout, self._local_slopes(a).jacobians()
        return SeparableJacobian(
            own, layout, coupling, AggregateRows(self._weights(self.dtype).detach().to(WIDE), layout)
        )
