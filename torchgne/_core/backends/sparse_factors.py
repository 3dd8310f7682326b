"""The factors of one sparse matrix: QDLDL's LDL' if it is symmetric, else SuperLU's LU."""

from collections.abc import Callable

import numpy as np

from .. import lazy_scipy
from .ordering import Ordering
from .system import ELIMINATED_SHIFT

# Solves for the columns of its first argument; with the flag, the transposed system.
_Solver = Callable[[np.ndarray, bool], np.ndarray]

# Scaled entries below this come from held variables and idle rows. Dropping them spares their fill.
_NEGLIGIBLE = 1e-20
# Entries that differ by this share count as symmetric, since refinement removes the difference.
_ASYMMETRY = 1e-10
_REFINEMENTS = 5
# Elimination has broken down if it leaves this share of the right-hand side, and the second of the solution.
_BROKEN = 1e-3, 1e-6
# Then a pivot must be at least this share of its column's largest entry.
_PIVOT_THRESHOLD = 0.01


class Factors:
    """A monotone game's matrix, once shifted, needs no pivoting in any order (Vanderbei 1995). Others may.

    `balance` scales the rows, and inversely the columns, towards symmetry. That also takes negating the rows after
    the first `variables`, and those numbered in `prices`. Refinement against the matrix without its shift seeks the
    relative `residual`.
    """

    def __init__(
        self, order: Ordering, values: np.ndarray, balance: np.ndarray, variables: int, residual: float,
        prices: np.ndarray | None = None,
    ) -> None:  # fmt: skip
        self._order, self._matrix, self._residual = order, order.pattern.csr(values), residual
        self._shifted = values + ELIMINATED_SHIFT * (order.pattern.rows == order.pattern.columns)
        self._pivoted, self._solver = False, None
        if np.isfinite(values).all():
            self._solver = self._symmetric(balance, variables, prices) or self._unsymmetric(0.0)
            if self._solver is None:
                self._pivoted, self._solver = True, self._unsymmetric(_PIVOT_THRESHOLD)

    def _symmetric(self, balance: np.ndarray, variables: int, prices: np.ndarray | None) -> _Solver | None:
        order, pattern = self._order, self._order.pattern
        if order.mirror is None:
            return None
        signed = np.r_[balance[:variables], -balance[variables:]]
        if prices is not None:
            signed[prices] *= -1
        values, (lower, kept) = self._shifted * signed[pattern.rows] / balance[pattern.columns], order.lower
        values, across = values[kept], values[order.mirror[kept]]
        if not (np.abs(values - across) <= _ASYMMETRY * np.abs(values)).all():
            return None
        upper, token = lazy_scipy.csc_matrix(lower.csr(values).T), object()

        def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
            before, after = (1 / balance, signed) if transposed else (signed, 1 / balance)
            # The order's one workspace holds the factors of whoever used it last.
            with order.lock:
                if order.holder is not token:
                    order.workspace.update(upper, upper=True)
                    order.holder = token
                return np.stack([after * order.workspace.solve(before * column) for column in rhs.T], -1)

        return solve

    def _unsymmetric(self, threshold: float) -> _Solver | None:
        (pattern, gather), order = self._order.permuted, self._order.order
        values = self._shifted[gather]
        matrix = pattern.csr(np.where(np.abs(values) < _NEGLIGIBLE, 0, values)).T.copy()
        matrix.eliminate_zeros()
        try:
            factors = lazy_scipy.splu(matrix, "NATURAL", threshold, options={"SymmetricMode": True})
        except RuntimeError:
            return None

        def solve(rhs: np.ndarray, transposed: bool) -> np.ndarray:
            step = np.empty_like(rhs)
            step[order] = factors.solve(rhs[order], "T" if transposed else "N")
            return step

        return solve

    def solve(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        """`rhs` is `(order, m)`. A singular instance gives values that are not finite, as in the other back ends."""
        # As a decorator, NumPy 1's `errstate` would restore the state of whichever thread entered last.
        with np.errstate(all="ignore"):
            return self._refined(rhs, transposed)

    def _refined(self, rhs: np.ndarray, transposed: bool) -> np.ndarray:
        solver, matrix = self._solver, self._matrix.T if transposed else self._matrix
        if solver is None or not np.isfinite(rhs).all():
            return np.full_like(rhs, np.nan)
        step, size = solver(rhs, transposed), np.abs(rhs).max(0)
        residual = rhs - matrix @ step
        error = np.abs(residual).max(0)
        # The shift bounds a monotone game's step, so a longer one is itself the breakdown, and excuses no error.
        length = np.minimum(np.abs(step).max(0), size / ELIMINATED_SHIFT)
        if not self._pivoted and not (error - _BROKEN[1] * length <= _BROKEN[0] * size).all():
            self._pivoted, self._solver = True, self._unsymmetric(_PIVOT_THRESHOLD)
            return self._refined(rhs, transposed)
        for _ in range(_REFINEMENTS):
            if (error <= self._residual * size).all():
                break
            trial = step + solver(residual, transposed)
            left = rhs - matrix @ trial
            reached = np.abs(left).max(0)
            better, halved = reached < error, reached < error / 2
            step, residual = np.where(better, trial, step), np.where(better, left, residual)
            error = np.where(better, reached, error)
            if not halved.any():
                break
        return step
