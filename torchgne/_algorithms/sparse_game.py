"""One game with an affine field and linear rows, in SciPy's sparse matrices: its units, and its linear systems."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import lazy_scipy
from .._core.arrays import Array
from .._core.backends.ordering import MOST_ENTRIES, Ordering, ordering
from .._core.backends.sparse_factors import Factors
from .._core.sparse import Pattern
from .._core.tolerances import ATTAINABLE

_EQUILIBRATIONS = 6
# Elimination may take this many multiplications for each entry of the matrix, and at least the second number.
_FLOPS_PER_ENTRY, _FLOPS = 2000, 1e8


@dataclass
class SparseGame:
    """The field `M x + q` on `lower <= x <= upper` and `A x + b >= 0`. The masked `equality` rows hold exactly."""

    M: Any
    q: Array
    A: Any
    b: Array
    equality: Array
    lower: Array
    upper: Array

    def in_units(self, variables: Array, rows: Array, cost: float) -> "SparseGame":
        """For `x / variables`. Its multipliers are `y / (rows * cost)`."""
        left, right = lazy_scipy.diags(rows), lazy_scipy.diags(variables)
        return SparseGame(
            (right @ self.M @ right / cost).tocsr(), variables * self.q / cost, (left @ self.A @ right).tocsr(),
            rows * self.b, self.equality, self.lower / variables, self.upper / variables,
        )  # fmt: skip


def _typical(*values: Array) -> float:
    sizes = np.abs(np.concatenate(values))
    sizes = sizes[(sizes > 0) & np.isfinite(sizes)]
    return float(np.median(sizes)) if len(sizes) else 1.0


def natural_units(game: SparseGame) -> tuple[Array, Array, float]:
    """Ruiz's (2001), in which each row's largest entry is near 1; and so are typical lengths and slopes."""
    size = len(game.q)
    whole = abs(lazy_scipy.vstack([game.M / _typical(game.M.data), game.A / _typical(game.A.data)])).tocoo()
    units = np.ones(whole.shape[0])
    for _ in range(_EQUILIBRATIONS):
        entries, peaks = whole.data * units[whole.row] * units[whole.col], np.zeros(len(units))
        np.maximum.at(peaks, whole.row, entries)
        np.maximum.at(peaks, whole.col, entries)
        units /= np.sqrt(np.where(peaks > 0, peaks, 1))
    variables, rows = units[:size], units[size:] / _typical(game.A.data)
    length = _typical(
        rows * game.b, game.lower / variables, game.upper / variables, game.q / game.M.diagonal() / variables
    )
    variables, rows = variables * length, rows / length
    return variables, rows, _typical(variables * game.q, variables**2 * game.M.diagonal())


def _prices(game: SparseGame) -> Array:
    """The variables that enter as multipliers do: in no row, and in `M` only skew-symmetrically."""
    ones = np.ones(len(game.q))
    sizes = abs(game.M) @ ones
    in_rows = abs(game.A).T @ np.ones(len(game.b)) > 0
    return np.flatnonzero((sizes > 0) & (abs(game.M + game.M.T) @ ones <= ATTAINABLE * sizes) & ~in_rows)


@dataclass
class System:
    """`[M + diag(p), -A'; A, diag(q)]`, for any p and q."""

    order: Ordering
    values: Array
    diagonal: Array
    size: int
    prices: Array

    @staticmethod
    def of(game: SparseGame) -> "System | None":
        M, A, size = game.M.tocoo(), game.A.tocoo(), len(game.q)
        every = np.arange(size + len(game.b))
        rows = np.concatenate([every, M.row, size + A.row, A.col])
        columns = np.concatenate([every, M.col, A.col, size + A.row])
        pattern, place = Pattern.of(rows, columns, (len(every),) * 2)
        order = ordering(pattern, max(_FLOPS, _FLOPS_PER_ENTRY * len(pattern)), MOST_ENTRIES)
        values = np.bincount(place[len(every) :], np.concatenate([M.data, A.data, -A.data]), len(pattern))
        return None if order is None else System(order, values, place[: len(every)], size, _prices(game))

    def solver(self, p: Array, q: Array, residual: float) -> Any:
        """It scales the equations, so that each residual is about the step that removes it."""
        added, pattern, values = np.concatenate([p, q]), self.order.pattern, self.values.copy()
        values[self.diagonal] += added
        units = (1 + added) ** -0.5
        factors = Factors(
            self.order,
            values * units[pattern.rows] * units[pattern.columns],
            np.ones(len(added)),
            self.size,
            residual,
            self.prices,
        )

        def solve(rx: Array, ry: Array) -> list[Array]:
            return np.split(
                units * factors.solve((units * np.concatenate([rx, ry]))[:, None], False)[:, 0], [self.size]
            )

        return solve
