"""The base class of constraints."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from .._core.layout import layout_of
from .._core.tensors import as_data, as_matrix, check_count, converted, declared_dtype, join, register
from .._lowered.constraints import Compiled
from ._frame import Frame
from ._rows import compile_rows


class Constraint(nn.Module):
    """The base of all constraints.

    A linear kind of your own defines `variable_bounds`, `linear_rows` or both, from its buffers and parameters.
    They are called at each use, so gradients reach that data. For a nonlinear kind, subclass `Inequality`.

    A constraint binds everyone unless `players` lists whom it binds. Its data keeps the precision it
    was given in, and is cast where it is used.

    Attributes:
        exact_rows: the rows of `linear_rows` are equalities.
    """

    exact_rows: ClassVar[bool] = False
    # A class of the library calls a function of the user's, which may read any tensor.
    _runs_users_code: ClassVar[bool] = False

    def __init__(self, players: Iterable[int] | None = None) -> None:
        super().__init__()
        self.players = None if players is None else _check_players(players)
        self._declared_dtype: torch.dtype | None = None

    def _store(self, name: str, value: Any, *, infinite: bool = False, sparse: bool = False) -> Tensor:
        label = f"{type(self).__name__}: {name}"
        data = as_matrix(value, label) if sparse else as_data(value, label, infinite=infinite)
        if self._declared_dtype is not torch.float64:
            self._declared_dtype = declared_dtype(value) or self._declared_dtype
        register(self, name, data)
        return data

    def _store_limit(self, name: str, value: Any) -> Tensor:
        return check_limit(self._store(name, value, infinite=True), f"{type(self).__name__}: {name}")

    def variable_bounds(self, dims: tuple[int, ...]) -> tuple[Any, Any]:
        """Hook: `(lower, upper)`, each `(*batch, D)`, a number or `None`, for players with `dims` variables."""
        return None, None

    def linear_rows(self, dims: tuple[int, ...]) -> tuple[Any, Any] | None:
        """Hook: `(A, b)` for the rows `A a <= b`, in any form that `LinearInequality` takes."""
        return None

    def _compile(self, frame: Frame) -> Compiled:
        name, dims = type(self).__name__, frame.layout.dims
        bounds, rows = self.variable_bounds(dims), self.linear_rows(dims)
        for hook, result in (("variable_bounds", bounds), ("linear_rows", (None, None) if rows is None else rows)):
            if not (isinstance(result, (tuple, list)) and len(result) == 2):
                form = "(A, b)" if hook == "linear_rows" else "(lower, upper)"
                raise TypeError(f"{name}.{hook} must return a pair {form}, got {type(result).__name__}")
        if rows is None and all(bound is None for bound in bounds):
            raise NotImplementedError(
                f"{name} cannot be used as it is: define variable_bounds or linear_rows, or wrap it in Inequality"
            )
        compiled = Compiled()
        if rows is not None:
            A = converted(as_matrix(rows[0], f"{name}: A"), frame.device)
            b = as_data(rows[1], f"{name}: b", infinite=not self.exact_rows).to(frame.device)
            b = b if self.exact_rows else check_limit(b, f"{name}: b")
            compiled = compile_rows(A, b, frame, name, self.players, equality=self.exact_rows)
        for side, bound, absent in zip(("lower", "upper"), bounds, (-math.inf, math.inf)):
            if bound is not None:
                data = as_data(bound, f"{name}: {side}", infinite=True).to(frame.device, frame.game_dtype)
                data = self._over_variables(data, side, frame)
                setattr(compiled, side, torch.where(frame.variables(self.players), data, absent))
        return compiled

    @property
    def _binds_everyone(self) -> bool:
        return self.players is None

    def _over_variables(self, data: Tensor, name: str, frame: Frame) -> Tensor:
        return frame.over_variables(data, f"{type(self).__name__}: the last axis of {name}", self.players)

    def _over_players(self, data: Tensor, name: str, frame: Frame) -> Tensor:
        """`(..., n)`, from one number, one per player, one per bound player, or one per instance."""
        count, data = frame.layout.players, torch.atleast_1d(data.to(frame.dtype))
        label, given = f"{type(self).__name__}: {name}", data.shape[-1]
        per_player = given in (count, len(self.players or ()))
        if data.shape == frame.batch_shape and given > 1:
            if per_player:
                raise ValueError(
                    f"{label} of shape {tuple(data.shape)} could be per instance or per player: "
                    f"pass {name}[..., None] for the first, {name}[None] for the second"
                )
            data = data.unsqueeze(-1)
        elif given != 1 and not per_player:
            raise ValueError(f"{label} must be a number or have shape (..., {count}), got {tuple(data.shape)}")
        elif given not in (1, count):
            data = data[..., (frame.layout.members(self.players).cumsum(0) - 1).clamp_min(0)]
        if data.shape[:-1] == (1,):
            data = data[0]
        return data.expand(*data.shape[:-1], count)

    def forward(self, a: Tensor, dims: Sequence[int] | None = None) -> Tensor:
        """This constraint's values `(..., k)` at `a`, for players with `dims` variables (default: one player)."""
        layout = layout_of(tuple(dims or a.shape[-1:]), a.device)
        columns = self._compile(Frame(layout, torch.Size(), a.dtype, a.dtype)).columns(a)
        return join(columns, max(columns, key=lambda column: column.ndim))

    def extra_repr(self) -> str:
        return "" if self.players is None else f"players={list(self.players)}"


def check_limit(data: Tensor, name: str) -> Tensor:
    if not data.is_meta and (data == -math.inf).any():
        raise ValueError(f"{name} contains -inf, an infinite value that no profile can keep. For no limit, use +inf.")
    return data


def _check_players(players: Iterable[int]) -> tuple[int, ...]:
    if isinstance(players, Tensor):
        players = players.tolist()
    if not isinstance(players, Iterable):
        raise TypeError(f"players must be a list of player indices, got {players!r}")
    listed = [check_count(player, "each entry of players", 0) for player in players]
    if not listed or listed != sorted(set(listed)):
        raise ValueError(f"players must list at least one player, each once and in increasing order, got {listed}")
    return tuple(listed)
