"""The method of Lemke and Howson (1964), on many games and labels side by side.

Most labels have short paths and a few very long ones, so a path is given up after a cap on its pivots, as
Codenotti, De Rossi and Pagan (2008) propose. The cap grows as the labels are tried in turn.
"""

import itertools
from collections.abc import Iterator

import numpy as np

from .._core import deadline
from .._core.arrays import Array, generic

# The first cap, its growth over one turn through the labels, and its last value per label.
_FIRST_CAP, _CAP_GROWTH, _LAST_CAP = 10, 8, 30
# A small game's paths are all short. A larger one follows several at once, while NumPy's overhead outweighs them.
_FEW_LABELS, _MOST_LANES, _CHEAP_ENTRIES = 24, 8, 30_000
# In a tableau of entries near 1, a smaller pivot is rounding, and so is such a relative gap between ratios.
_ZERO = 1e-11


class _Tableaus:
    """`basic + entries[..., :-2] @ nonbasic = entries[..., -2]`, one per lane.

    The last column follows a generic perturbation of the right-hand side. It breaks ties, which makes the rule
    lexicographic, so that no path cycles in a degenerate game. `place` holds each label's column while it is nonbasic.
    """

    def __init__(self, payoffs: Array, lanes: Array, first_column: int, first_row: int) -> None:
        rows, columns = payoffs.shape[1:]
        self.entries = np.empty((len(lanes), rows, columns + 2))
        self.entries[..., :-2], self.entries[..., -2] = payoffs[lanes], 1
        self.entries[..., -1] = generic(rows)
        self.basic = np.arange(first_row, first_row + rows)[None].repeat(len(lanes), 0)
        self.place = np.arange(-first_column, rows + columns - first_column)[None].repeat(len(lanes), 0)

    def keep(self, lanes: Array) -> None:
        self.entries, self.basic, self.place = self.entries[lanes], self.basic[lanes], self.place[lanes]

    def pivot(self, lanes: Array, entering: Array) -> Array:
        """Returns the labels that leave the basis."""
        entries, column = self.entries, self.place[lanes, entering]
        rates = entries[lanes, :, column]
        ratios = np.where(rates > _ZERO, entries[..., -2] / rates, np.inf)
        tied = ratios <= ratios.min(-1, keepdims=True) * (1 + _ZERO) + _ZERO**1.25
        row = np.where(tied, entries[..., -1] / rates, np.inf).argmin(-1)
        pivot = rates[lanes, row]
        entries[lanes, :, column] = 0
        entries[lanes, row, column] = 1
        line = entries[lanes, row] / pivot[:, None]
        entries -= np.einsum("ij,ik->ijk", rates, line)
        entries[lanes, row] = line
        leaving = self.basic[lanes, row]
        self.basic[lanes, row], self.place[lanes, leaving] = entering, column
        return leaving

    def values(self, lanes: Array) -> Array:
        """Those of the basic variables, by label."""
        values = np.zeros((len(lanes), self.place.shape[-1]))
        values[np.arange(len(lanes))[:, None], self.basic[lanes]] = self.entries[lanes, :, -2]
        return values


def solve(A: Array, B: Array) -> tuple[Array, Array]:
    """Profiles up to each player's scale, NaN where no path ended; and the pivots. Each player's rows are their own."""
    count, m, n = A.shape
    profiles, pivots, games = np.full((count, m + n), np.nan), np.zeros(count, np.int64), np.arange(count)
    A, B = _positive(A), _positive(B)
    for labels, cap in _waves(m, n):
        lanes = games.repeat(len(labels))
        sides = _Tableaus(B, lanes, 0, m), _Tableaus(A, lanes, m, 0)
        _follow(sides, lanes, np.tile(labels, len(games)), cap, profiles, pivots)
        games = games[np.isnan(profiles[games, 0])]
        if not len(games) or deadline.expired():
            break
    return profiles, pivots


def _positive(payoffs: Array) -> Array:
    """An equivalent table with entries from 1 to 2."""
    raised = payoffs - payoffs.min(1, keepdims=True)
    return 1 + raised / np.maximum(raised.max((1, 2), keepdims=True), np.finfo(float).tiny)


def _waves(m: int, n: int) -> Iterator[tuple[Array, int]]:
    """Labels of one player, and their cap. They depend on the game's size alone, and not on the batch."""
    width = 1 if m + n <= _FEW_LABELS else min(_MOST_LANES, max(1, _CHEAP_ENTRIES // (m * n)))
    groups = [(k, min(k + width, end)) for first, end in ((0, m), (m, m + n)) for k in range(first, end, width)]
    for number, (first, end) in enumerate(itertools.cycle(groups)):
        cap = _FIRST_CAP * _CAP_GROWTH ** (number / len(groups))
        if cap > _LAST_CAP * (m + n):
            return
        yield np.arange(first, end), int(cap)


def _follow(
    sides: tuple[_Tableaus, _Tableaus], games: Array, dropped: Array, cap: int, profiles: Array, pivots: Array
) -> None:
    """Writes the end of each game's shortest path into `profiles`, and adds its length to `pivots`."""
    m = sides[1].basic.shape[-1]
    entering, lanes, first = dropped, np.arange(len(games)), int(dropped[0] >= m)
    for taken in range(1, cap + 1):
        entering = sides[(first + taken - 1) % 2].pivot(lanes, entering)
        ended = entering == dropped
        if ended.any():
            done, position = np.unique(games[ended], return_index=True)
            winners = lanes[ended][position]
            profiles[done, :m], profiles[done, m:] = sides[0].values(winners)[:, :m], sides[1].values(winners)[:, m:]
            pivots[done] += taken
            (kept,) = np.isnan(profiles[games, 0]).nonzero()
            if not len(kept):
                return
            games, dropped, entering, lanes = games[kept], dropped[kept], entering[kept], lanes[: len(kept)]
            for side in sides:
                side.keep(kept)
        if deadline.expired():
            break
    pivots[games] += taken
