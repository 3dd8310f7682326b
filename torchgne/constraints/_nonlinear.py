"""Balls and general differentiable constraints."""

import weakref
from collections.abc import Callable, Hashable, Iterable
from functools import partial
from typing import Any, ClassVar, NamedTuple

import torch
from torch import Tensor

from .._core import broadcasting, captured, widening
from .._core.backends.choice import DENSE_SIZE
from .._core.blocks import BallBlock, PlayerSmoothBlock, SmoothBlock
from .._core.sparsity import Guesses, guesses_of
from .._core.tensors import WIDE
from .._lowered.constraints import Compiled
from ._base import Constraint
from ._frame import Frame
from ._rows import switched_off


class Ball(Constraint):
    """`|a - center| <= radius`. Its value is `radius^2 - |a - center|^2`.

    Args:
        radius: a number, or shape `(*batch)`. `inf` switches the ball off.
        center: a number, or shape `(*batch, D)`.
        players: the ball is over these players' variables only.
    """

    radius: Tensor
    center: Tensor

    def __init__(self, radius: Any, center: Any = 0, players: Iterable[int] | None = None) -> None:
        super().__init__(players)
        self._store("center", center)
        data = self._store("radius", radius, infinite=True)
        if not data.is_meta and (data < 0).any():
            raise ValueError(f"Ball: radius must not be negative, got {data.min().item()}")

    def _compile(self, frame: Frame) -> Compiled:
        radius = self.radius.to(frame.dtype)
        if radius.shape != (*frame.batch_shape, 1):
            radius = radius.unsqueeze(-1)
        inside = frame.variables(self.players).to(frame.dtype)
        center = self._over_variables(self.center, "center", frame)
        if (off := switched_off(radius, cheap=True)) is not None:
            inside, radius = inside * ~off, torch.where(off, 1, radius)
        return Compiled(block=BallBlock(center, inside, radius.square(), self.players), off=off)


class Form(NamedTuple):
    """What a user's function is like in one game.

    Attributes:
        native_ndim: how `broadcasting.vectorised` must call it.
        rows: how many values it gives.
        rows_each: how many of them are one player's, if they come per player.
        widens: it also runs in float64.
    """

    native_ndim: int | None
    rows: int
    rows_each: int
    widens: bool


# Kept beside each constraint, so that its copies and pickles hold data only.
_FORMS: weakref.WeakKeyDictionary[Constraint, dict[Hashable, Form]] = weakref.WeakKeyDictionary()


def _key(frame: Frame) -> Hashable:
    return frame.batch_shape, frame.layout.size, frame.game_dtype


class Nonlinear(Constraint):
    """Rows that a user's function gives. `_kind` and `_letter` name it in errors."""

    _kind: ClassVar[str]
    _letter: ClassVar[str]
    _equality: ClassVar[bool]
    _per_player = False

    def __init__(
        self, g: Callable[[Tensor], Any], players: Iterable[int] | None = None, *, per_player: bool = False
    ) -> None:
        super().__init__(players)
        if not callable(g):
            raise TypeError(f"{self._label} must be callable, got {type(g).__name__}")
        self.g, self._per_player = g, per_player
        # That of the latest game, for calls from outside any.
        self._native_ndim: int | None = None

    @property
    def _label(self) -> str:
        return f"{self._kind}: {self._letter}"

    @property
    def _binds_everyone(self) -> bool:
        return self.players is None and not self._per_player

    def _blocks(self, a: Tensor) -> Tensor:
        """`(..., n, k)`."""
        result = captured.call(self.g, a)
        if isinstance(result, (list, tuple)) and result:
            columns = [broadcasting.as_columns(item, a, self._label) for item in result]
            if len({column.shape[-1] for column in columns}) > 1:
                raise ValueError(
                    f"{self._kind}: with per_player=True, {self._letter} must give each player equally many values"
                )
            return torch.stack(columns, -2)
        if isinstance(result, Tensor) and result.ndim == a.ndim + 1:
            return broadcasting.as_columns(result.flatten(-2), a, self._label).reshape(result.shape)
        return broadcasting.as_columns(result, a, self._label).unsqueeze(-1)

    def _raw(self, a: Tensor) -> Tensor:
        if self._per_player:
            return self._blocks(a).flatten(-2)
        return broadcasting.as_columns(captured.call(self.g, a), a, self._label)

    def _values(self, a: Tensor, form: Form | None = None) -> Tensor:
        return broadcasting.vectorised(self._raw, a, self._native_ndim if form is None else form.native_ndim)

    def _form(self, frame: Frame) -> Form | None:
        """That in this frame's game, once inspected. Several games may share one constraint."""
        return _FORMS.get(self, {}).get(_key(frame))

    def _inspect(self, probes: Tensor, frame: Frame) -> Form:
        """Learns the form from `(m, *batch, D)` probes, near ones first."""
        form = self._find_form(probes)
        _FORMS.setdefault(self, {})[_key(frame)] = form
        self._native_ndim = form.native_ndim
        return form

    def _find_form(self, probes: Tensor) -> Form:
        native_ndim = broadcasting.native_ndim(self._raw, probes, self._label)
        values = partial(broadcasting.vectorised, self._raw, native_ndim=native_ndim)
        broadcasting.require_graph(values, probes[:2], self._label)
        rows = values(probes[0]).shape[-1]
        each = broadcasting.vectorised(self._blocks, probes[0], native_ndim).shape[-1] if self._per_player else rows
        return Form(native_ndim, rows, each, probes.dtype == WIDE or widening.can_widen(values, probes[:2]))

    def _compile(self, frame: Frame) -> Compiled:
        layout, dtype = frame.layout, frame.game_dtype
        form = _FORMS[self][_key(frame)]
        if not form.rows:
            return Compiled()

        def values(a: Tensor) -> Tensor:
            if form.widens and a.dtype == WIDE != dtype:
                return widening.widened(self._values, a, form)
            return self._values(a.to(dtype), form).to(a.dtype)

        precise = form.widens or dtype == WIDE
        sizes = layout.size, layout.players, form.rows
        guesses = guesses_of(self, sizes, frame.device) if layout.size > DENSE_SIZE else Guesses()
        if not self._per_player:
            return Compiled(
                block=SmoothBlock(values, form.rows, self.players, layout, precise, guesses, self._equality)
            )
        each, given = form.rows_each, form.rows // form.rows_each
        if given not in (layout.players, len(self.players or ())):
            raise ValueError(
                f"{self._kind}: with per_player=True, {self._letter} must return shape "
                f"(..., {len(self.players or layout.dims)}, k), one block per player, got (..., {given}, {each})"
            )

        def blocks(a: Tensor) -> Tensor:
            # The other players get rows that always hold.
            own, idle = values(a).unflatten(-1, (given, each)), int(not self._equality)
            return frame.over_blocks(own, -2, self._letter, self.players, idle).flatten(-2)

        shown = None if self.players is None else layout.members(self.players).repeat_interleave(each)
        return Compiled(
            block=PlayerSmoothBlock(blocks, layout.players * each, None, layout, precise, guesses, self._equality),
            shown=shown,
        )

    def forward(self, a: Tensor, dims: Any = None) -> Tensor:
        return self._values(a)


class Inequality(Nonlinear):
    """`g(a) >= 0`, for a differentiable `g: (..., D) -> (..., k)` or `(...)`.

    `g` always receives the whole profile. It must be concave where it is shared, and concave in each
    bound player's own action otherwise. A `g` written for a single profile is vectorised.

    Args:
        g: a callable, or a module whose parameters then become the game's.
        players: the players it binds.
        per_player: `g(a)` is `(..., n, k)` or `(..., n)`, and block i binds player i alone. It may depend on
            anyone, as a budget does on prices. With `players`, `g` may return just their blocks.
    """

    _kind, _letter, _equality = "Inequality", "g", False


class Equality(Nonlinear):
    """`h(a) = 0`, for a differentiable `h: (..., D) -> (..., k)` or `(...)`. Its values are `h`, and then `-h`.

    Unless `h` is affine, the feasible set is not convex, so an equilibrium is `local` at best.

    Args:
        h: a callable, or a module.
        players, per_player: as for `Inequality`.
    """

    _kind, _letter, _equality = "Equality", "h", True

    def __init__(
        self, h: Callable[[Tensor], Any], players: Iterable[int] | None = None, *, per_player: bool = False
    ) -> None:
        super().__init__(h, players, per_player=per_player)

    def forward(self, a: Tensor, dims: Any = None) -> Tensor:
        values = self._values(a)
        return torch.cat([values, -values], -1)
