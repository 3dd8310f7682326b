"""Finite games in mixed strategies."""

import contextlib
import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from .._core.tensors import as_data
from .._errors import warn
from ..constraints import Constraint, Simplex
from . import _arguments
from ._base import PseudoGame
from ._data import GameData


class NormalForm(PseudoGame):
    """A finite game. Player i's action is a distribution over their `m_i` pure strategies.

    Args:
        payoffs: `(*batch, n, m_1, ..., m_n)`.
        constraints: any beyond the simplices, which come first in `constraints(a)`.
        n_players: needed only where the shape has two readings, as `(3, 2, 2, 2)` has.
    """

    payoffs: Tensor

    def __init__(
        self,
        payoffs: Any,
        constraints: Iterable[Constraint] = (),
        *,
        n_players: int | None = None,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        players = _count_players(tuple(as_data(payoffs, "payoffs").shape), n_players)
        data = GameData(dtype, payoffs=(payoffs, players + 1))
        listed = [Simplex(), *_arguments.constraint_list(constraints, players)]
        super().__init__(data.tensors["payoffs"].shape[-players:], listed, **data.arguments(device))
        data.store(self)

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

    def _evaluation_overhead(self) -> int:
        return max(1, len(self.dims) * math.prod(self.dims[:-1]) // sum(self.dims))


def _count_players(shape: tuple[int, ...], given: int | None) -> int:
    readings = [n for n in range(1, len(shape)) if shape[-n - 1] == n]
    if not readings or (given is not None and given not in readings):
        players = "n" if given is None else f"n = {given}"
        raise ValueError(f"payoffs must have shape (*batch, n, m_1, ..., m_n) for {players} players, got {shape}")
    if given is not None:
        return given
    # The likeliest reading has the most players among those in which all have equally many strategies.
    plausible = [n for n in readings if n > 1] or readings
    chosen = max(plausible, key=lambda n: (len(set(shape[-n:])) == 1, n))
    if len(plausible) > 1:
        warn(
            f"payoffs of shape {shape} is read as games of {chosen} players, but fits any of {plausible}. "
            "Pass n_players to choose.",
            UserWarning,
        )
    return chosen
