"""Turns the nodes of a tree, given in prefix order, into its sequences and their payoffs. It does not recurse."""

from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._core.arrays import Array
from ..._core.treeplex import Treeplex
from .._gambit import MOST_PLAYERS

MOST_NODES = 1_000_000
TOO_LARGE = f"more than the {MOST_NODES:,} nodes that a tree may have"
# Probabilities that are written with six digits may miss a sum of 1 by this much each.
_ROUNDED = 1e-6


class TreeError(ValueError):
    """A reader adds where it was found."""


@dataclass(frozen=True)
class InformationSet:
    """The nodes that a player cannot tell apart.

    Attributes:
        player: their number, counted from 0.
        name: no other set of the game has it.
        actions: their names.
        places: where those lie in a profile, and in logits.
    """

    player: int
    name: str
    actions: tuple[str, ...]
    places: slice


@dataclass
class _Set:
    """`first` and `parent` count the player's own sequences, and -1 is the empty one."""

    name: str
    actions: tuple[str, ...]
    first: int
    parent: int
    depth: int


@dataclass
class Tree:
    """Term t pays `reaches[t] * outcomes[t]` times each weight in `sequences[t]`. D stands for no move."""

    treeplex: Treeplex
    dims: tuple[int, ...]
    sets: list[tuple[int, str, tuple[str, ...]]]
    sequences: Array
    reaches: list[Any]
    outcomes: list[Any]
    at_leaves: list[bool]
    player_names: Sequence[str] | None = None


class Builder:
    """Each node is one call of `chance`, `decision` or `leaf`. A `pay` before one adds to all the paths through it."""

    def __init__(self, players: int) -> None:
        if not 1 <= players <= MOST_PLAYERS:
            raise TreeError(f"there must be 1 to {MOST_PLAYERS} players, got {players:,}")
        self._sets: list[dict[Hashable, _Set]] = [{} for _ in range(players)]
        # For each player, the depth of the set that each sequence belongs to.
        self._depths: list[list[int]] = [[] for _ in range(players)]
        # For each node that is still to come, last first: its chance, and each player's sequence.
        self._pending: list[tuple[Any, tuple[int, ...]]] = [(1.0, (-1,) * players)]
        self._count = 1
        self._paid: list[tuple[Any, tuple[int, ...]]] = []
        self._outcomes: list[Any] = []
        self._at_leaves: list[bool] = []

    @property
    def is_whole(self) -> bool:
        return not self._pending

    def pay(self, payoffs: Any) -> None:
        self._paid.append(self._pending[-1])
        self._outcomes.append(payoffs)
        self._at_leaves.append(False)

    def leaf(self, payoffs: Any) -> None:
        self.pay(payoffs)
        self._at_leaves[-1] = True
        self._pending.pop()

    def chance(self, probabilities: Sequence[Any]) -> None:
        """They may be tensors."""
        total = sum(probabilities)
        fits = abs(total - 1) <= _ROUNDED * len(probabilities)
        if not all(map(_holds, (fits, *(each >= 0 for each in probabilities)))):
            raise TreeError(f"chance's probabilities must be at least 0 and sum to 1, got {list(probabilities)!r:.80}")
        reach, sequences = self._opened(len(probabilities))
        self._pending += [(reach * (each / total), sequences) for each in reversed(probabilities)]

    def decision(self, player: int, key: Hashable, name: str, actions: tuple[str, ...]) -> None:
        """`key` tells the player's sets apart."""
        if not actions:
            raise TreeError(f"the information set {name!r} has no action")
        reach, sequences = self._opened(len(actions))
        depths, parent = self._depths[player], sequences[player]
        known = self._sets[player].get(key)
        if known is None:
            known = self._sets[player][key] = _Set(
                name, actions, len(depths), parent, depths[parent] + 1 if parent >= 0 else 0
            )
            depths += [known.depth] * len(actions)
        if known.actions != actions:
            raise TreeError(
                f"the information set {name!r} has the actions {actions!r:.80}, but had {known.actions!r:.80}"
            )
        if known.parent != parent:
            raise TreeError(
                f"the game lacks perfect recall: its player reaches the information set {name!r} both "
                f"{self._history(player, known.parent)} and {self._history(player, parent)}"
            )
        before, after = sequences[:player], sequences[player + 1 :]
        self._pending += [(reach, (*before, known.first + k, *after)) for k in reversed(range(len(actions)))]

    def _opened(self, children: int) -> tuple[Any, tuple[int, ...]]:
        self._count += children
        if self._count > MOST_NODES:
            raise TreeError(f"it has {TOO_LARGE}")
        return self._pending.pop()

    def _history(self, player: int, sequence: int) -> str:
        if sequence < 0:
            return "before any move of their own"
        last = next(each for each in reversed(self._sets[player].values()) if each.first <= sequence)
        return f"after their move {last.actions[sequence - last.first]!r} at {last.name!r}"

    def finished(self, player_names: Sequence[str] | None = None) -> Tree:
        for sets, depths in zip(self._sets, self._depths):
            # Every player of a game has a variable.
            if not sets:
                sets[None] = _Set("no move", ("wait",), 0, -1, 0)
                depths.append(0)
        dims = tuple(map(len, self._depths))
        starts = np.cumsum(dims) - dims
        listed = [(player, each) for player, sets in enumerate(self._sets) for each in sets.values()]
        treeplex = Treeplex(
            np.array([len(each.actions) for _, each in listed]),
            np.array([each.parent + starts[player] if each.parent >= 0 else -1 for player, each in listed]),
            np.array([each.depth for _, each in listed]),
        )
        own = np.array([sequences for _, sequences in self._paid], np.int64).reshape(-1, len(dims))
        return Tree(
            treeplex, dims, [(player, each.name, each.actions) for player, each in listed],
            np.where(own < 0, treeplex.size, own + starts), [reach for reach, _ in self._paid], self._outcomes,
            self._at_leaves, player_names,
        )  # fmt: skip


def _holds(condition: Any) -> bool:
    return condition if isinstance(condition, bool) else bool(condition.all())
