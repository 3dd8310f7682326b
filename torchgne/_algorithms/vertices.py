"""Every extreme equilibrium of a finite game of two players, in exact arithmetic.

They are the pairs of vertices of the two best-response polytopes that have all labels between them (Avis, Rosenberg,
Savani and von Stengel 2010). The vertices are visited by integer pivoting, with the lexicographic rule.
"""

import math
from collections.abc import Iterator
from fractions import Fraction

import numpy as np
import torch

from .._core import deadline
from .._core.arrays import Array
from .listed import Listed

# The most vertices that a polytope may have by its size, which admits 14 strategies each; and the most equilibria.
MOST_VERTICES, _MOST_EQUILIBRIA = 160_000, 100_000
# A payoff that a ratio with a denominator up to this rounds to is taken for that ratio. Few others are hit by chance.
_DENOMINATORS = {torch.float32: 300, torch.float64: 10**6}

# By the bit mask of the labels that are 0 at a vertex, its strategy.
Vertices = dict[int, list[float]]


def undominated(A: Array, B: Array) -> tuple[Array, Array]:
    """The strategies that are left once those are struck out, round by round, that a pure one beats strictly."""
    kept, sizes = [np.arange(len(A)), np.arange(len(B))], None
    while sizes != (sizes := (len(kept[0]), len(kept[1]))) and not deadline.expired():
        for side, table in enumerate((A, B)):
            left = table[np.ix_(kept[side], kept[1 - side])]
            beaten = np.zeros(len(left), bool)
            # A row that beats another has the larger sum, so few need trying where many are beaten.
            for row in np.argsort(-left.sum(1)):
                if not beaten[row]:
                    beaten |= (left[row] > left).all(1)
            kept[side] = kept[side][~beaten]
    return kept[0], kept[1]


def _most_vertices(dimension: int, facets: int) -> int:
    """McMullen's upper bound."""
    half, rest = dimension // 2, (dimension + 1) // 2
    return math.comb(facets - rest, half) + math.comb(facets - half - 1, rest - 1)


def equilibria(A: Array, B: Array, dtype: torch.dtype, most_vertices: int = MOST_VERTICES) -> Listed | None:
    """`A` is `(m, n)` and `B` is `(n, m)`. `None` if the game is too large, or time runs out."""
    rows, columns = undominated(A, B)
    m, n = len(rows), len(columns)
    if max(_most_vertices(m, m + n), _most_vertices(n, m + n)) > most_vertices:
        return None
    first = _vertices(_integers(B[np.ix_(columns, rows)], dtype), range(m), range(m, m + n))
    second = _vertices(_integers(A[np.ix_(rows, columns)], dtype), range(m, m + n), range(m))
    pairs = []
    for pair in _complementary(first, second, m, n):
        pairs.append(pair)
        if len(pairs) > _MOST_EQUILIBRIA:
            break
    if deadline.expired() or len(pairs) > _MOST_EQUILIBRIA:
        return None
    profiles = np.zeros((len(pairs), len(A) + len(B)))
    profiles[:, np.r_[rows, len(A) + columns]] = [first[x] + second[y] for x, y in pairs]
    # Two that share a strategy are the ends of a segment of equilibria.
    isolated = all(len(set(side)) == len(pairs) for side in zip(*pairs))
    return Listed(profiles, isolated)


def _ratio(value: float, dtype: torch.dtype) -> Fraction:
    """What was most likely meant. Else the rounding of 1/3 or 0.1 would break the ties of a degenerate game."""
    kind = np.float64 if dtype == torch.float64 else np.float32
    simple = Fraction(value).limit_denominator(_DENOMINATORS[dtype])
    return simple if kind(float(simple)) == value else Fraction(np.format_float_scientific(kind(value)))


def _integers(table: Array, dtype: torch.dtype) -> Array:
    """An equivalent table of positive Python integers."""
    ratios = [_ratio(value, dtype) for value in table.ravel().tolist()]
    common = math.lcm(*(ratio.denominator for ratio in ratios))
    whole = np.array([int(ratio * common) for ratio in ratios], object).reshape(table.shape)
    whole -= whole.min(0)
    return whole // (math.gcd(*whole.ravel()) or 1) + 1


def _vertices(table: Array, own: range, others: range) -> Vertices:
    """Those of `z >= 0, table z <= 1`, but for the origin. `own` labels the variables, and `others` the rows.

    In a tableau, `determinant * basic + entries[:, :-1] @ nonbasic = entries[:, -1]`.
    """
    origin = sum(1 << label for label in own)
    start = np.hstack([table, np.ones((len(table), 1), object)]), 1, list(others), list(own)
    found: Vertices = {}
    seen, waiting = {origin}, [(start, origin, -1, -1)]
    while waiting and not deadline.expired():
        before, basis, row, column = waiting.pop()
        tableau = entries, determinant, basic, nonbasic = before if row < 0 else _pivoted(*before, row, column)
        *rates, values = entries.T.tolist()
        weights = [0] * len(own)
        for label, value in zip(basic, values):
            if label in own:
                weights[label - own.start] = value
        if total := sum(weights):
            zeros = basis + sum(1 << label for label, value in zip(basic, values) if not value)
            found[zeros] = [weight / total for weight in weights]
        for entering, label in enumerate(nonbasic):
            if entering != column:
                leaving = _leaving(rates, values, entering, basic, nonbasic, others)
                if (neighbour := basis ^ (1 << label) ^ (1 << basic[leaving])) not in seen:
                    seen.add(neighbour)
                    waiting.append((tableau, neighbour, leaving, entering))
    return found


def _pivoted(
    entries: Array, determinant: int, basic: list[int], nonbasic: list[int], row: int, column: int
) -> tuple[Array, int, list[int], list[int]]:
    pivot, basic, nonbasic = entries[row, column], basic.copy(), nonbasic.copy()
    # The division is exact (Bareiss).
    new = (entries * pivot - np.outer(entries[:, column], entries[row])) // determinant
    new[row], new[:, column], new[row, column] = entries[row], -entries[:, column], determinant
    basic[row], nonbasic[column] = nonbasic[column], basic[row]
    return new, pivot, basic, nonbasic


def _leaving(
    columns: list[list[int]], values: list[int], entering: int, basic: list[int], nonbasic: list[int], slacks: range
) -> int:
    """The row of the least ratio. Ties go to the columns of the basis's inverse, in turn."""
    rates = columns[entering]
    tied = _least(values, rates, [row for row, rate in enumerate(rates) if rate > 0])
    for label in slacks:
        if len(tied) == 1:
            break
        if label in nonbasic:
            tied = _least(columns[nonbasic.index(label)], rates, tied)
        else:
            tied = [row for row in tied if basic[row] != label]
    return tied[0]


def _least(values: list[int], rates: list[int], rows: list[int]) -> list[int]:
    least = rows[:1]
    for row in rows[1:]:
        gap = values[row] * rates[least[0]] - values[least[0]] * rates[row]
        if gap <= 0:
            least = [row] if gap else [*least, row]
    return least


def _complementary(first: Vertices, second: Vertices, m: int, n: int) -> Iterator[tuple[int, int]]:
    """A vertex with no more labels than it needs fits only its complement, or a vertex that has more."""
    everything = (1 << (m + n)) - 1
    masks = np.array(list(second), np.int64 if m + n < np.iinfo(np.int64).bits else object)
    crowded = masks[[y.bit_count() > n for y in second]]
    for x in first:
        if deadline.expired():
            return
        missing, plain = everything ^ x, x.bit_count() == m
        if plain and missing in second:
            yield x, missing
        if len(partners := crowded if plain else masks):
            yield from ((x, y) for y in partners[partners & missing == missing].tolist())
