"""Finite games in mixed strategies."""

import contextlib
import math
import os
from collections.abc import Iterable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.tensors import WIDE, as_data, declared_dtype
from ..constraints import Constraint, Simplex
from . import _arguments, _nfg, _tables
from ._base import PseudoGame
from ._data import GameData, bilinear_matrix, profile_of


class NormalForm(PseudoGame):
    """A finite game. Player i's action is a distribution over their `m_i` pure strategies.

    `bimatrix`, `zero_sum`, `from_cells` and `from_nfg` take the forms in which such games are usually written.

    Args:
        payoffs: `(*batch, n, m_1, ..., m_n)`, one table per player.
        constraints: any beyond the simplices, which come first in `constraints(a)`.
        n_players: needed only where the shape has two readings, as `(3, 2, 2, 2)` has.
        player_names, strategy_names: for `describe`: n strings, and n lists of strings.
    """

    _linear_in_own_action = True
    payoffs: Tensor
    player_names: tuple[str, ...] | None = None
    strategy_names: tuple[tuple[str, ...], ...] | None = None

    def __init__(
        self,
        payoffs: Any,
        constraints: Iterable[Constraint] = (),
        *,
        n_players: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
        player_names: Sequence[str] | None = None,
        strategy_names: Sequence[Sequence[str]] | None = None,
    ) -> None:
        table = as_data(payoffs, "payoffs")
        players = _tables.count_players(tuple(table.shape), n_players, _tables.is_table(constraints))
        data = GameData(dtype or declared_dtype(payoffs) or WIDE, payoffs=(table, players + 1))
        listed = [Simplex(), *_arguments.constraint_list(constraints, players)]
        super().__init__(table.shape[-players:], listed, **data.arguments(device))
        data.store(self)
        if n_players is None:
            _tables.warn_of_cells(payoffs, table)
        if player_names is not None:
            self.player_names = _tables.names(player_names, players, "player_names")
        if strategy_names is not None:
            if not isinstance(strategy_names, Sequence) or len(strategy_names) != players:
                raise ValueError(f"strategy_names must have one list of names for each of the {players} players")
            self.strategy_names = tuple(
                _tables.names(own, self.dims[i], f"strategy_names[{i}]") for i, own in enumerate(strategy_names)
            )

    @classmethod
    def bimatrix(cls, A: Any, B: Any, constraints: Iterable[Constraint] = (), **options: Any) -> "NormalForm":
        """A game of two players, of whom the first picks a row and the second a column.

        Args:
            A, B: `(*batch, m_1, m_2)`, the first player's payoffs and the second's.
            constraints, options: as for `NormalForm`.
        """
        data = GameData(options.pop("dtype", None), A=(A, 2), B=(B, 2))
        data.require("B", data.tensors["A"].shape[-2:])
        tables = torch.broadcast_tensors(*(table.to(data.device, data.dtype) for table in data.tensors.values()))
        return cls(torch.stack(tables, -3), constraints, n_players=2, **options)

    @classmethod
    def zero_sum(cls, A: Any, constraints: Iterable[Constraint] = (), **options: Any) -> "NormalForm":
        """`bimatrix(A, -A)`: a game in which one player's gain is the other's loss.

        Args:
            A: `(*batch, m_1, m_2)`, what the column player pays the row player.
            constraints, options: as for `NormalForm`.
        """
        dtype, table = options.pop("dtype", None) or declared_dtype(A) or WIDE, as_data(A, "A")
        return cls.bimatrix(table, -table, constraints, dtype=dtype, **options)

    @classmethod
    def from_cells(cls, table: Any, constraints: Iterable[Constraint] = (), **options: Any) -> "NormalForm":
        """A table as textbooks print it, such as `[[(3, 3), (0, 5)], [(5, 0), (1, 1)]]`.

        Args:
            table: `(*batch, m_1, ..., m_n, n)`. The last axis holds each cell's payoffs, in the order of the players.
            constraints, options: as for `NormalForm`.
        """
        dtype, cells = options.pop("dtype", None) or declared_dtype(table) or WIDE, as_data(table, "table")
        if not cells.ndim or not 0 < cells.shape[-1] < cells.ndim:
            raise ValueError(
                f"table must have shape (*batch, m_1, ..., m_n, n), with a payoff for each of the n players in each "
                f"cell, got {tuple(cells.shape)}"
            )
        players = cells.shape[-1]
        return cls(cells.movedim(-1, -players - 1).contiguous(), constraints, n_players=players, dtype=dtype, **options)

    @classmethod
    def from_nfg(
        cls, path: str | os.PathLike[str], constraints: Iterable[Constraint] = (), **options: Any
    ) -> "NormalForm":
        """Reads a file in either form of Gambit's format, with its names of players and strategies.

        Args:
            path: a game of at most 20 players and 2^24 payoffs.
            constraints, options: as for `NormalForm`.
        """
        return cls(constraints=constraints, **_nfg.read(path) | options)

    def describe(self, a: Any) -> str:
        """One profile `(D,)`, or its `Solution`, by name: a line per player, with their mix and their payoff."""
        a = profile_of(self, a).detach()
        if a.ndim != 1:
            raise ValueError(f"describe takes one profile of one game, got shape {tuple(a.shape)}")
        players, lines = _tables.labels(self.player_names, len(self.dims), "Player "), []
        for i, (mix, payoff) in enumerate(zip(self.split(a), self(a).tolist())):
            names = _tables.labels(self.strategy_names[i] if self.strategy_names else None, len(mix), "strategy ")
            played = [(name, f"{share:.6g}") for name, share in zip(names, mix.tolist()) if share != 0]
            shown = ", ".join(name if share == "1" else f"{name} with {share}" for name, share in played)
            lines.append(f"{players[i]}: {shown}; payoff {payoff + 0.0:.6g}")
        return "\n".join(lines)

    @property
    def event_ndims(self) -> dict[str, int]:  # type: ignore[override]
        return {"payoffs": len(self.dims) + 1}

    def utilities(self, a: Tensor) -> Tensor:
        values = self.payoffs.flatten(-len(self.dims) - 1)
        # Each pass contracts one axis of the table, for all players' payoffs at once.
        for strategy in reversed(self.split(self._as_profile(a))):
            table = values.unflatten(-1, (-1, strategy.shape[-1]))
            values = torch.einsum("...ij,...j->...i", table, strategy)
        return values

    def nash_conv(self, a: Tensor) -> Tensor:
        """The exact exploitability `(*batch)`, by pure best responses. It is differentiable."""
        if len(self.constraint_modules) > 1:
            raise ValueError("nash_conv ignores shared constraints: use torchgne.exploitability(game, a)")
        a, layout = self._as_profile(a), self._player_layout
        attached = autodiff.tracking() and autodiff.carries_derivatives(a, self.payoffs)
        with contextlib.nullcontext() if attached else autodiff.no_graph():
            a = a.clone()
            differentiate = autodiff.attached_gradient if attached else autodiff.gradient
            pure = differentiate(lambda b: self._deviation_values(a, b), a.detach())
            best = layout.pad(pure).masked_fill(layout.pad(torch.ones_like(pure)) == 0, -math.inf).amax(-1)
            return (best - layout.total(pure * a)).sum(-1)

    def _affine_field(self) -> tuple[Tensor, Tensor] | None:
        if len(self.dims) != 2:
            return None
        first, second = self.payoffs.detach().to(WIDE).unbind(-3)
        return bilinear_matrix(first, second), first.new_zeros(sum(self.dims))

    def _tables(self) -> Tensor | None:
        listed = self._all_constraints()
        own = listed[0] if len(listed) == 1 else None
        plain = type(own) is Simplex and own.exact and own.players is None and bool((own.total == 1).all())
        return self.payoffs.detach() if plain else None

    def _is_concave(self) -> bool:
        return self._is_built_in()

    def _evaluation_overhead(self) -> int:
        return max(1, len(self.dims) * math.prod(self.dims[:-1]) // sum(self.dims))
