"""Finite games of two players. `A` is `(count, m, n)` and `B` is `(count, n, m)`: each player's rows are their own."""

import math
from typing import NamedTuple

import numpy as np
import torch

from .._core import deadline, lazy_scipy
from ..measures._tolerance import LEVELS, ROUNDINGS, WIDE_EPS
from . import lemke_howson
from .found import Array, Found, stored, times, weighted_rows

# Where a player has no more strategies than this, pivoting ends before a linear program is set up.
_PIVOTED = 16
# Up to this many, the simplex method is the faster, and beyond them the interior-point method.
_SIMPLEX = 550
# A probability below this is rounding, and so is such a share of the payoffs' range.
_ZERO = 1e-12
# The factor beyond which a loss is a penalty, whose size hardly matters.
_PENALTY = 1e4


def solve(A: Array, B: Array, dtype: torch.dtype) -> Found:
    """Huge penalties drown the other payoffs. So where that fails, it is tried with milder ones."""
    found = _proved(A, B, *_candidates(A, B), dtype)
    (left,) = (~found.proved).nonzero()
    if len(left) and not deadline.expired():
        A, B = A[left], B[left]
        again = _proved(A, B, *_candidates(_milder(A), _milder(B)), dtype)
        again.steps += found.steps[left]
        found.put(left[again.proved], Found(*(field[again.proved] for field in vars(again).values())))
    return found


def _milder(table: Array) -> Array:
    """Each strategy's loss against the best one, up to a multiple of a small loss among them."""
    losses = table.max(1, keepdims=True) - table
    ordered = np.sort(np.where(losses > 0, losses, np.inf).reshape(len(table), -1))
    small = ordered[np.arange(len(table)), np.isfinite(ordered).sum(-1) // 4]
    return -np.minimum(losses, _PENALTY * small[:, None, None])


def _candidates(A: Array, B: Array) -> tuple[Array, Array]:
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
    if mixed.any() and not deadline.expired():
        profiles[mixed], steps[mixed] = lemke_howson.solve(A[mixed], B[mixed])
    return profiles, steps


def _proved(A: Array, B: Array, profiles: Array, steps: Array, dtype: torch.dtype) -> Found:
    """With one correction of those that fail."""
    x, y = _distribution(profiles[:, : A.shape[1]]), _distribution(profiles[:, A.shape[1] :])
    found = prove(A, B, x, y, dtype, steps)
    (rough,) = (~found.proved & np.isfinite(x[:, 0] + y[:, 0])).nonzero()
    for k in rough:
        x[k], y[k] = _indifferent(B[k], y[k], x[k]), _indifferent(A[k], x[k], y[k])
    if len(rough):
        found.put(
            rough, prove(A[rough], B[rough], _distribution(x[rough]), _distribution(y[rough]), dtype, steps[rough])
        )
    return found


def mutual_best(A: Array, B: Array) -> Array:
    """The cells that are pure equilibria."""
    return (A.max(1, keepdims=True) == A) & (B.max(1, keepdims=True) == B).swapaxes(1, 2)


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
    result = lazy_scipy.linprog(-np.ones(n), positive, np.ones(m), method=method, options={"presolve": False, **limit})
    return (np.r_[-result.ineqlin.marginals, result.x], max(1, result.nit)) if result.success else None


def _indifferent(table: Array, own: Array, other: Array) -> Array:
    """The nearest strategy to `other`, on its support, that leaves the player indifferent within their own."""
    played = table[np.ix_(own > 0, other > 0)]
    gaps = played[1:] - played[0]
    system = np.vstack([gaps / np.abs(gaps).max(-1, keepdims=True).clip(np.finfo(float).tiny), np.ones(len(played[0]))])
    corrected, miss = other.copy(), system @ other[other > 0] - np.eye(1, len(system), len(gaps))[0]
    if np.isfinite(miss).all():
        corrected[other > 0] -= np.linalg.lstsq(system, miss, rcond=None)[0]
    return corrected


class _Player(NamedTuple):
    value: Array
    losses: Array
    gain: Array
    tol: Array
    violation: Array
    passes: Array


def prove(A: Array, B: Array, x: Array, y: Array, dtype: torch.dtype, steps: Array) -> Found:
    """A best response is pure, so one product per player gives the exploitability itself."""
    x, y = stored(x, dtype), stored(y, dtype)
    one, two = _judge(A, x, y, dtype), _judge(B, y, x, dtype)
    return Found(
        np.concatenate([x, y], -1), np.concatenate([one.value, two.value], -1),
        np.concatenate([one.losses, two.losses], -1), one.gain + two.gain, one.tol + two.tol,
        np.maximum(one.violation, two.violation), one.passes & two.passes, steps,
    )  # fmt: skip


def _judge(table: Array, own: Array, other: Array, dtype: torch.dtype) -> _Player:
    levels, eps = LEVELS[dtype], torch.finfo(dtype).eps
    # What a player gets whatever they do is no stake, and would only add rounding.
    base = weighted_rows(own, table)
    centred = table - base[:, None]
    payoffs, terms = times(centred, other), times(np.abs(centred), other)
    best, stake = payoffs.max(-1, keepdims=True), (own * terms).sum(-1, keepdims=True)
    value, missing = (base * other).sum(-1, keepdims=True) + best, 1 - own.sum(-1, keepdims=True)

    # Each strategy's gain, and what rounding in its own terms can explain.
    gains = payoffs - (own * payoffs).sum(-1, keepdims=True) + WIDE_EPS * terms
    allowed = levels.gain * stake + ROUNDINGS * eps * terms
    balanced = (own == 0) | (-payoffs <= levels.slope * (terms + stake))
    tol = np.where(gains >= 0, allowed, levels.gain * stake).max(-1)
    # Probabilities that round to less than 1 forgo a share of the value, which no profile of this dtype can help.
    forgone = np.maximum((value - best) * missing, 0)[:, 0]
    violation = np.abs(missing[:, 0])
    passes = ((gains <= allowed) & balanced & (own >= 0)).all(-1) & (violation <= ROUNDINGS * eps)
    passes &= (forgone <= levels.slope * stake[:, 0]) & (tol < np.inf)
    return _Player(value, best - payoffs, gains.max(-1).clip(0) + forgone, tol + forgone, violation, passes)
