"""Reads Gambit's .efg files, which list a tree's nodes in prefix order."""

import os
import re
from collections.abc import Callable, Hashable
from typing import Any

from .._gambit import Reader
from .builder import MOST_NODES, TOO_LARGE, Builder, Tree, TreeError

_NODE = re.compile(r'\s[cpt]\s*"', re.IGNORECASE)


def read(path: str | os.PathLike[str]) -> Tree:
    file = Reader(path)
    players = file.prologue("EFG", "a game tree", "2")
    if file.at_name:
        file.take()
    # Names may look like nodes too, but not this many of them.
    if len(file.text) > MOST_NODES and len(_NODE.findall(file.text)) > 1.1 * MOST_NODES:
        raise file.fault(f"it has {TOO_LARGE}")
    nodes = _Nodes(file, players)
    while not nodes.builder.is_whole:
        start = file.position
        try:
            nodes.read()
        except TreeError as error:
            raise file.fault(str(error), start) from None
    if file.token:
        raise file.fault(f"the tree is complete, but more follows: {file.token[:40]!r}")
    return nodes.builder.finished(players)


class _Nodes:
    def __init__(self, file: Reader, players: list[str]) -> None:
        self._file = file
        self._players = players
        self._declared: dict[Hashable, Any] = {}
        self.builder = Builder(len(players))

    def read(self) -> None:
        file, builder = self._file, self.builder
        kind = file.token.upper()
        file.word("a node, which begins with 'c', 'p' or 't'", "C", "P", "T")
        file.name("the node's name")
        if kind == "T":
            return builder.leaf(self._outcome() or (0.0,) * len(self._players))
        count = len(self._players)
        player = file.count(f"a player's number from 1 to {count}", 1, count) if kind == "P" else 0
        number = file.count("the number of an information set", 0)
        subject = f"information set {number} of {f'player {player}' if player else 'chance'}"
        name, actions = self._declaration(subject, self._actions if player else self._chances)
        if outcome := self._outcome():
            builder.pay(outcome)
        if player:
            return builder.decision(player - 1, number, name.strip() or f"{player}:{number}", actions)
        builder.chance([probability for _, probability in actions])

    def _declaration(self, subject: str, items: Callable[[], tuple[Any, ...]]) -> tuple[str, tuple[Any, ...]]:
        """A name and a list, which may be left out where they are repeated."""
        file, start = self._file, self._file.position
        if not (file.at_name or file.token == "{"):
            if subject not in self._declared:
                raise file.unexpected(f"the name and the list of {subject}, which is new here")
            return self._declared[subject]
        given = file.name("a name") if file.at_name else "", items()
        if self._declared.setdefault(subject, given)[1] != given[1]:
            raise file.fault(f"{subject} has {given[1]!r:.80} here, but had {self._declared[subject][1]!r:.80}", start)
        return self._declared[subject]

    def _actions(self) -> tuple[str, ...]:
        return tuple(self._file.braced("the actions", lambda: self._file.name("'}' or an action's name")))

    def _chances(self) -> tuple[tuple[str, float], ...]:
        file = self._file
        return tuple(
            file.braced("the actions", lambda: (file.name("'}' or an action's name"), file.payoff("a probability")))
        )

    def _payoffs(self) -> tuple[float, ...]:
        file, start = self._file, self._file.position
        payoffs = file.braced("the payoffs", lambda: file.payoff("'}' or a payoff"))
        if len(payoffs) != len(self._players):
            count = len(self._players)
            raise file.fault(
                f"an outcome must have a payoff for each of the {count} players, got {len(payoffs):,}", start
            )
        return tuple(payoffs)

    def _outcome(self) -> tuple[float, ...]:
        number = self._file.count("the number of an outcome, or 0 for none", 0)
        return self._declaration(f"outcome {number}", self._payoffs)[1] if number else ()
