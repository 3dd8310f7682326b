"""Finds the pattern of a matrix M from products v'M alone, and colours it.

The rows are hashed into buckets. Two products per bucket, one of them weighted by the row's number, give each
column a sum and a first moment. Where a column has one entry in the bucket, their ratio is that entry's row. Found
entries are subtracted, and the rest hashed anew: the peeling of an invertible Bloom lookup table (Goodrich and
Mitzenmacher 2011). The number of products grows with the fullest column, and hardly with the size of M.
"""

import math
from collections.abc import Callable

import numpy as np

from . import deadline, lazy_scipy
from .sparse import Pattern
from .tolerances import ROUNDINGS

Product = Callable[[np.ndarray], np.ndarray]

_MOST_PRODUCTS = 800
# One product on this share of the rows estimates the entries per column. Beyond the second number, it gives up.
_SAMPLED, _MOST_PER_COLUMN = 1 / 32, 80
# What is below this share of its column's terms, or the second of the largest column's, is taken for rounding.
COLUMN_NOISE, MATRIX_NOISE = 1e-12, 1e-15
# How near a ratio must be to a whole number, for exact sums and at most.
_NEAR, _FARTHEST = 1e-7, 0.1
# A column is full if its entries still collide in this many buckets.
_FULL_COLUMN = 24


def detect(product: Product, weights: np.ndarray, most_entries: float) -> Pattern | None:
    """The pattern, or `None` if it is too full. `weights` are positive, and even out the sizes of the rows."""
    found = detect_with_border(product, weights, most_entries, 0)
    return None if found is None else found[0]


def detect_with_border(
    product: Product, weights: np.ndarray, most_entries: float, widest: int
) -> tuple[Pattern, np.ndarray] | None:
    """The same, without a border of at most `widest` full columns; and their numbers."""
    size, random = len(weights), np.random.default_rng(17)
    numbers = np.arange(size)
    terms = sum(np.abs(product(weights * random.uniform(1, 2, size))) for _ in range(2)) + np.zeros(1)
    floor = MATRIX_NOISE * terms.max()
    live = terms > floor
    sampled = random.permutation(size) < _SAMPLED * size
    hit = np.abs(product(sampled * weights * random.uniform(1, 2, size))) > COLUMN_NOISE * terms + floor
    missed = 1 - hit.sum() / max(1, live.sum())
    per_column = math.log(missed) / math.log1p(-_SAMPLED) if missed > 0 else math.inf
    if min(per_column, size) > _MOST_PER_COLUMN or min(per_column, size) * live.sum() > 2 * most_entries:
        return None

    known = lazy_scipy.csr_array((len(terms), size))
    buckets, used = int(min(per_column, size)) | 1, 0
    # The remainder separates neighbours, as a band needs. Chance does the rest.
    bucket = numbers % buckets
    while (used := used + 2 * buckets) <= _MOST_PRODUCTS and known.nnz <= most_entries:
        generic = weights * random.uniform(1, 2, size)
        scale = terms + abs(known) @ weights
        found, unresolved = [], np.zeros(len(terms), dtype=np.int64)
        for number in range(buckets):
            deadline.abandon_if_late()
            vector = generic * (bucket == number)
            total = product(vector) - known @ vector
            columns = np.flatnonzero(np.abs(total) > COLUMN_NOISE * scale + floor)
            if not len(columns):
                continue
            total, moment = total[columns], (product(vector * numbers) - known @ (vector * numbers))[columns]
            rows = np.rint(moment / total).clip(0, size - 1).astype(np.int64)
            blur = ROUNDINGS * np.finfo(float).eps * size * scale[columns] / np.abs(total)
            single = (np.abs(moment / total - rows) <= np.minimum(_NEAR + blur, _FARTHEST)) & (bucket[rows] == number)
            found.append((total[single] / generic[rows[single]], columns[single], rows[single]))
            unresolved[columns[~single]] += 1
        if found:
            values, columns, rows = map(np.concatenate, zip(*found))
            known = known + lazy_scipy.csr_array((values, (columns, rows)), shape=known.shape)
        border = np.flatnonzero(unresolved)
        if not len(border) or (len(border) <= widest and unresolved.max() >= _FULL_COLUMN):
            entries = known.T.tocsr().tocoo()
            kept = ~np.isin(entries.col, border)
            pattern = Pattern.of(entries.row[kept], entries.col[kept], entries.shape)[0]
            return (pattern, border) if known.nnz <= most_entries else None
        buckets = 2 * int(unresolved.max()) + 1
        bucket = random.permutation(size) % buckets
    return None


def colour(pattern: Pattern, most: int) -> np.ndarray | None:
    """A colour for each row, so that rows which share a column differ; `None` if that takes more than `most`.

    Each colour is a maximal independent set, grown from the rows that outrank all their rivals (Luby 1986).
    """
    size, width = pattern.shape
    rank, colours = np.random.default_rng(18).permutation(size) + 1, np.full(size, -1)
    left = pattern.rows, pattern.columns
    for number in range(most):
        free, (rows, columns) = colours < 0, left
        while free.any():
            best = np.zeros(width, dtype=np.int64)
            np.maximum.at(best, columns, rank[rows])
            winners = free.copy()
            winners[rows[rank[rows] < best[columns]]] = False
            colours[winners] = number
            taken = np.zeros(width, dtype=bool)
            taken[columns[winners[rows]]] = True
            free[winners] = free[rows[taken[columns]]] = False
            rows, columns = rows[free[rows]], columns[free[rows]]
        if (colours >= 0).all():
            return colours
        left = left[0][colours[left[0]] < 0], left[1][colours[left[0]] < 0]
    return None
