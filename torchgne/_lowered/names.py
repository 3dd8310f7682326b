"""What a game's author calls its parts, for errors, advice and logs."""

from collections.abc import Sequence
from typing import Protocol

from .._core.arrays import Array


class Names(Protocol):
    @property
    def players(self) -> Sequence[str]: ...

    def market_of(self, player: int) -> str | None:
        """The price that this player stands for, if they are none of the model's own."""

    def variables(self, mask: Array) -> list[str]:
        """Those of the entries `(D,)` of a profile: one text for each block of variables that has any."""

    def rows(self, constraint: int, mask: Array) -> str:
        """That of some of a constraint's rows."""


def player_called(names: Names | None, player: int) -> str:
    return str(player) if names is None else repr(names.players[player])
