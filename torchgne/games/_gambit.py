"""The tokens of Gambit's two formats, and the prologue that they share."""

import contextlib
import math
import os
import re
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ._text import NUMBER, TextFile

Item = TypeVar("Item")

MOST_PLAYERS = 20
# A quotation mark that is never closed is a token of its own. Commas only separate.
_TOKEN = re.compile(r'"[^"\\]*(?:\\.[^"\\]*)*"|[{}"]|[^\s{}",]+', re.DOTALL)
_RATIO = re.compile(r"([+-]?\d{1,1000})/(\d{1,1000})", re.ASCII)
_COUNT = re.compile(r"\d{1,30}", re.ASCII)


class Reader(TextFile):
    """`token` is the next one, or empty at the end."""

    def __init__(self, path: str | os.PathLike[str]) -> None:
        super().__init__(path, "path")
        self._matches, self.token, self.position = _TOKEN.finditer(self.text), "", 0
        self.take()

    def take(self) -> str:
        taken, found = self.token, next(self._matches, None)
        self.token, self.position = (found[0], found.start()) if found else ("", len(self.text.rstrip()))
        return taken

    def fault(self, problem: str, position: int | None = None) -> ValueError:
        return self.error(self.text.count("\n", 0, self.position if position is None else position) + 1, problem)

    def unexpected(self, wanted: str) -> ValueError:
        found = {"": "the file ends", '"': "got a quotation mark that is never closed"}.get(self.token)
        return self.fault(f"expected {wanted}, but {found or f'got {self.token[:40]!r}'}")

    def word(self, wanted: str, *allowed: str) -> None:
        if self.token.upper() not in allowed:
            raise self.unexpected(wanted)
        self.take()

    @property
    def at_name(self) -> bool:
        return len(self.token) > 1 and self.token[0] == '"'

    def name(self, wanted: str) -> str:
        if not self.at_name:
            raise self.unexpected(f"{wanted} in straight double quotes")
        return re.sub(r'\\(["\\])', r"\1", self.take()[1:-1])

    def count(self, wanted: str, least: int, most: float = math.inf) -> int:
        if not (_COUNT.fullmatch(self.token) and least <= int(self.token) <= most):
            raise self.unexpected(wanted)
        return int(self.take())

    def payoff(self, wanted: str = "a payoff") -> float:
        ratio, value = _RATIO.fullmatch(self.token), math.nan
        if NUMBER.fullmatch(self.token):
            value = float(self.token)
        elif ratio:
            with contextlib.suppress(ArithmeticError):
                value = int(ratio[1]) / int(ratio[2])
        if not math.isfinite(value):
            raise self.unexpected(f"{wanted}, a finite number such as -1.5 or 2/3")
        self.take()
        return value

    def braced(self, what: str, item: Callable[[], Item]) -> list[Item]:
        self.word(f"'{{' before {what}", "{")
        items = []
        while self.token != "}":
            items.append(item())
        self.take()
        return items

    def prologue(self, word: str, kind: str, version: str) -> list[str]:
        """The players' names."""
        self.word(f"'{word}', with which {kind} in Gambit's format begins", word)
        self.word(f"the format's version, {version}", version)
        self.word("'R' or 'D'", "R", "D")
        self.name("the title")
        start = self.position
        players = self.braced("the players", lambda: self.name("a player's name"))
        if not 1 <= len(players) <= MOST_PLAYERS:
            raise self.fault(f"there must be 1 to {MOST_PLAYERS} players, got {len(players):,}", start)
        return players

    def all_that_is_left(self, count: int, what: str, item: Callable[[], float]) -> np.ndarray:
        items: list[float] = []
        while self.token and len(items) < count:
            items.append(item())
        if len(items) < count:
            raise self.fault(f"the file ends after {len(items):,} of the {count:,} {what} that its strategies need")
        if self.token:
            hint = " Write a decimal point, and no thousands separator." if re.search(r"\d,\d", self.text) else ""
            raise self.fault(f"the strategies need {count:,} {what}, but more follows: {self.token[:40]!r}.{hint}")
        return np.array(items)
