"""Finite games of two players. `A` is `(count, m, n)` and `B` is `(count, n, m)`: each player's rows are their own."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

import numpy as np

from .._core import deadline, lazy_scipy
from .._core.arrays import Array
from . import lemke_howson

# Where a player has no more strategies than this, pivoting ends before a linear program is set up.
_PIVOTED = 16
# Up to this many, the simplex method is the faster, and beyond them the interior-point method.
_SIMPLEX = 550
# A probability below this is rounding, and so is such a share of the payoffs' range.
_ZERO = 1e-12
# The factor beyond which a loss is a penalty, whose size hardly matters.
_PENALTY = 1e4


def clipped(table: Array) -> Array:
    """Each strategy's loss against the best one, up to a multiple of a small loss among them."""
    losses = table.max(1, keepdims=True) - table
    ordered = np.sort(np.where(losses > 0, losses, np.inf).reshape(len(table), -1))
    small = ordered[np.arange(len(table)), np.isfinite(ordered).sum(-1) // 4]
    return -np.minimum(losses, _PENALTY * small[:, None, None])


def solve(A: Array, B: Array) -> tuple[Array, Array]:
    """A pure equilibrium if there is one; else that of a linear program if the game is zero-sum; else by pivoting."""
    count, m, n = A.shape
    profiles, steps = np.zeros((count, m + n)), np.ones(count, np.int64)
    mutual = mutual_best(A, B).reshape(count, -1)
    games, cell = np.arange(count), mutual.argmax(-1)
    profiles[games, cell // n] = profiles[games, m + cell % n] = 1
    mixed = ~mutual[games, cell]
    if min(m, n) > _PIVOTED:
        for k in games[mixed]:
            if (table := _zero_sum_table(A[k], B[k])) is not None and (optimum := _minimax(table)) is not None:
                (profiles[k], steps[k]), mixed[k] = optimum, False
    profiles[mixed] = np.nan
    if mixed.any() and not deadline.expired():
        profiles[mixed], steps[mixed] = lemke_howson.solve(A[mixed], B[mixed])
    return _distributions(profiles[:, :m], profiles[:, m:]), steps


def mutual_best(A: Array, B: Array) -> Array:
    """The cells that are pure equilibria."""
    return (A.max(1, keepdims=True) == A) & (B.max(1, keepdims=True) == B).swapaxes(1, 2)


def corrected(A: Array, B: Array, profiles: Array) -> Array:
    """The nearest profiles, on the same supports, at which each player is indifferent within their own."""
    x, y = np.split(profiles.copy(), [A.shape[1]], 1)
    for k in np.isfinite(profiles).all(-1).nonzero()[0]:
        x[k], y[k] = _indifferent(B[k], y[k], x[k]), _indifferent(A[k], x[k], y[k])
    return _distributions(x, y)


def _distributions(x: Array, y: Array) -> Array:
    return np.concatenate([_distribution(x), _distribution(y)], 1)


def _distribution(weights: Array) -> Array:
    weights = np.where(weights <= _ZERO * weights.max(-1, keepdims=True), 0, weights)
    return weights / weights.sum(-1, keepdims=True)


def _zero_sum_table(A: Array, B: Array) -> Array | None:
    """That of a zero-sum game with the same best responses, if a glance finds one."""
    own, other = (table - table[:1] - table[:, :1] + table[0, 0] for table in (A, B.T))
    factor = np.abs(own).max() / np.abs(other).max()
    if not np.abs(own + factor * other).max() <= _ZERO**0.5 * np.abs(own).max():
        return None
    total = A[0] + factor * B[:, 0]
    return A - (total - total[0])


def _minimax(table: Array) -> tuple[Array, int] | None:
    """The column player's linear program, whose multipliers are the row player's strategy; and its iterations."""
    (m, n), positive = table.shape, 1 + (table - table.min()) / np.ptp(table)
    limit = {} if deadline.remaining() == math.inf else {"time_limit": deadline.remaining()}
    method = "highs-ds" if min(m, n) <= _SIMPLEX else "highs-ipm"
    options = {"presolve": False, **limit}
    result = _interruptibly(
        lambda: lazy_scipy.linprog(-np.ones(n), positive, np.ones(m), method=method, options=options)
    )
    return (np.r_[-result.ineqlin.marginals, result.x], max(1, result.nit)) if result and result.success else None


def _interruptibly(call: Callable[[], Any]) -> Any:
    """HiGHS does not heed Ctrl-C, and is late on time limits. So it runs in a thread, which may be left behind."""
    future: Future[Any] = Future()

    def work() -> None:
        try:
            future.set_result(call())
        except Exception as error:
            future.set_exception(error)

    # As a daemon, it would abort the process if it ended while Python shuts down.
    thread = threading.Thread(target=work, name="HiGHS")
    thread.start()
    # On Windows, an endless wait would not heed it either.
    while thread.is_alive() and not deadline.expired():
        thread.join(0.1)
    return future.result() if future.done() else None


def _indifferent(table: Array, own: Array, other: Array) -> Array:
    """The nearest strategy to `other`, on its support, that leaves the player indifferent within their own."""
    played = table[np.ix_(own > 0, other > 0)]
    gaps = played[1:] - played[0]
    system = np.vstack([gaps / np.abs(gaps).max(-1, keepdims=True).clip(np.finfo(float).tiny), np.ones(len(played[0]))])
    corrected, miss = other.copy(), system @ other[other > 0] - np.eye(1, len(system), len(gaps))[0]
    if np.isfinite(miss).all():
        corrected[other > 0] -= np.linalg.lstsq(system, miss, rcond=None)[0]
    return corrected
