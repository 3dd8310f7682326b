"""Reads Gambit's .nfg files, in both their forms: a list of payoffs, or outcomes and a list of their numbers."""

import math
import os
from typing import Any

import numpy as np

from ._gambit import Reader

MOST_PAYOFFS = 2**24


def read(path: str | os.PathLike[str]) -> dict[str, Any]:
    """The arguments of `NormalForm`."""
    file = Reader(path)
    players = file.prologue("NFG", "a finite game", "1")
    dims, names = _strategies(file, len(players))
    if file.at_name:
        file.take()
    if file.token == "{":
        outcomes = np.array([[0.0] * len(dims), *file.braced("the outcomes", lambda: _outcome(file, len(dims)))])
        wanted = f"an outcome's number from 0 to {len(outcomes) - 1:,}"
        numbers = file.all_that_is_left(
            math.prod(dims), "outcome numbers", lambda: file.count(wanted, 0, len(outcomes) - 1)
        )
        cells = outcomes[numbers]
    else:
        cells = file.all_that_is_left(len(dims) * math.prod(dims), "payoffs", file.payoff)
    # The first player's strategy changes fastest.
    payoffs = cells.reshape(*dims[::-1], len(dims)).T
    return {"payoffs": payoffs, "n_players": len(dims), "player_names": players, "strategy_names": names}


def _strategies(file: Reader, players: int) -> tuple[list[int], list[list[str]] | None]:
    def own() -> list[str] | int:
        if file.token != "{":
            return file.count("a positive number of strategies, or '{' before their names", 1)
        return file.braced("a player's strategies", lambda: file.name("a strategy's name"))

    start = file.position
    listed = file.braced("the strategies", own)
    dims, names = (
        [each if isinstance(each, int) else len(each) for each in listed],
        [each for each in listed if isinstance(each, list)],
    )
    if len(dims) != players:
        raise file.fault(f"there are {players} players, but strategies for {len(dims):,}", start)
    if 0 in dims or len(names) not in (0, players):
        raise file.fault("each player must have a strategy, and either all or none must name theirs", start)
    if players * math.prod(dims) > MOST_PAYOFFS:
        size = " x ".join(f"{count:,}" for count in dims)
        raise file.fault(
            f"a game of {size} strategies has more than the {MOST_PAYOFFS:,} payoffs that can be read", start
        )
    return dims, names or None


def _outcome(file: Reader, players: int) -> list[float]:
    start = file.position
    file.word("'{' before an outcome, or '}' after the last", "{")
    file.name("the outcome's name")
    payoffs = []
    while file.token != "}":
        payoffs.append(file.payoff("'}' or a payoff"))
    if len(payoffs) != players:
        raise file.fault(
            f"an outcome must have a payoff for each of the {players} players, got {len(payoffs):,}", start
        )
    file.take()
    return payoffs
