"""The exploitability of a finite game of two players. A best response is pure, so one product per player gives it."""

from typing import NamedTuple

import numpy as np
import torch

from .._core.arrays import Array, stored, times, weighted_rows
from .._core.tolerances import ROUNDINGS
from .closed_form import ClosedForm
from .rule import LEVELS, WIDE_EPS, allowed_gain, allowed_shortfall


class _Player(NamedTuple):
    value: Array
    losses: Array
    gain: Array
    tol: Array
    violation: Array
    passes: Array
    accurate: Array


def finite_bound(A: Array, B: Array, profiles: Array, steps: Array, dtype: torch.dtype) -> ClosedForm:
    """`A` is `(count, m, n)` and `B` is `(count, n, m)`: each player's rows are their own."""
    profiles = stored(profiles, dtype)
    x = profiles[:, : A.shape[1]]
    y = profiles[:, A.shape[1] :]
    one = _player(A, x, y, dtype)
    two = _player(B, y, x, dtype)
    return ClosedForm(
        profile=profiles,
        y=np.concatenate([one.value, two.value], -1),
        residual=np.concatenate([one.losses, two.losses], -1),
        upper=one.gain + two.gain,
        tol=one.tol + two.tol,
        violation=np.maximum(one.violation, two.violation),
        passes=one.passes & two.passes,
        accurate=one.accurate & two.accurate,
        steps=steps,
    )


def _player(table: Array, own: Array, other: Array, dtype: torch.dtype) -> _Player:
    levels = LEVELS[dtype]
    rounding = ROUNDINGS * torch.finfo(dtype).eps
    # What a player gets whatever they do is no stake, and would only add rounding.
    base = weighted_rows(own, table)
    centred = table - base[:, None]
    payoffs = times(centred, other)
    terms = times(np.abs(centred), other)
    stake = (own * terms).sum(-1, keepdims=True)
    best = payoffs.max(-1, keepdims=True)
    value = (base * other).sum(-1, keepdims=True) + best

    # Each pure strategy's gain, with the rounding of its own terms.
    gains = payoffs - (own * payoffs).sum(-1, keepdims=True) + WIDE_EPS * terms
    allowed = allowed_gain(stake, rounding * terms * (gains >= 0), dtype)
    tol = allowed.max(-1)
    # Probabilities that round to less than 1 forgo a share of the value, which no profile of this dtype can help.
    missing = 1 - own.sum(-1)
    forgone = np.maximum((value - best)[:, 0] * missing, 0)
    violation = np.abs(missing)
    passes = ((gains <= allowed) & (own >= 0)).all(-1) & (forgone <= levels.slope * stake[:, 0]) & (tol < np.inf)
    passes &= violation <= allowed_shortfall(1 - missing, np.array(rounding), dtype)
    accurate = ((own == 0) | (-payoffs <= levels.slope * (terms + stake))).all(-1) & (violation <= rounding)
    gain = gains.max(-1).clip(0) + forgone
    return _Player(value, best - payoffs, gain, tol + forgone, violation, passes, accurate)
