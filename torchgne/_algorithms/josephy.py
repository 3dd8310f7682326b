"""Josephy's Newton method (1979) for small smooth games with linear rows: each step solves the linearised game.

It has no line search. An instance is given up if its linearisation is not strongly monotone at the start, or if its
steps do not shrink.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from .._core import deadline
from .._core.arrays import Array, times
from .._core.tolerances import LAST_STEP, ORIGIN_SIZE, RETREAT
from .._lowered.affine import AffineGame, is_monotone
from . import guessing, monotone

# The steps that may be no shorter than half the last.
_MISSES = 4
# The guesses of the active set, made for the whole batch, before DAQP takes the instances that are left.
_GUESSES = 3


def iterate(
    linearised: Callable[[Array], tuple[Array, Array]], base: AffineGame, x: Array, max_steps: int
) -> tuple[Array, Array, Array, Array]:
    """From `x`, on the set of `base`: the points, their prices as DAQP gives them, the steps, and which settled."""
    count, size = x.shape
    x = before = np.minimum(np.maximum(x, base.lower), base.upper)
    prices, anchor = np.zeros((count, size + base.b.shape[-1])), base.anchor()
    steps, misses = np.zeros((2, count), np.int64)
    running, settled = np.ones(count, bool), np.zeros(count, bool)
    last, floor, curvature = np.full(count, np.inf), np.zeros_like(x), np.zeros_like(x)
    for number in range(max_steps):
        M, q = linearised(x)
        diagonal = M.reshape(count, -1)[:, :: size + 1]
        if not diagonal.all():
            # On a bound, a curvature may be infinite, and is then given as 0.
            np.copyto(diagonal, curvature, where=(diagonal == 0) & ((x == base.lower) | (x == base.upper)))
        curvature = diagonal
        local = replace(base, M=M, q=q, lower=base.lower - x, upper=base.upper - x, b=-base.excess(x))
        going = running & np.isfinite(q).all(-1) & is_monotone(M)
        overshot = running & ~going & (number > 0)
        move, found, _ = guessing.solve(local, going, prices, _GUESSES)
        going &= np.isfinite(move).all(-1)

        terms = np.abs(q) + times(np.abs(M), np.abs(x - anchor))
        floor = floor if number else ORIGIN_SIZE * terms
        length = np.fmax.reduce(np.abs(move) * diagonal / np.maximum(terms, floor), -1, initial=0)
        moved = monotone.on_bounds(base, x + move, found[:, :size])
        retreated = np.where(overshot[:, None], before + RETREAT * (x - before), x)
        x, before = np.where(going[:, None], moved, retreated), np.where(going[:, None], x, before)
        prices, steps = np.where(going[:, None], found, prices), steps + going
        misses, last = misses + (overshot | (length > last / 2)), np.where(going, length, last)
        settled |= going & (length <= LAST_STEP)
        running = (going | overshot) & ~settled & (misses <= _MISSES)
        if not running.any() or deadline.expired():
            break
    return x, prices, steps, settled
