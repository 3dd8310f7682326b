"""Josephy's Newton method (1979) for small smooth games with linear rows: each step solves the linearised game.

It has no line search. An instance is given up if its linearisation is not strongly monotone at the start, or if its
steps do not shrink.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
import torch

from .._core import deadline
from .._core.arrays import Array, times, weighted_rows
from .._core.tolerances import LAST_STEP, ORIGIN_SIZE, RETREAT
from .._lowered.affine import AffineGame, is_monotone
from . import monotone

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
        # On a bound, a curvature may be infinite, and is then given as 0.
        diagonal = M.reshape(count, -1)[:, :: size + 1]
        diagonal[:] = curvature = np.where(
            (diagonal == 0) & ((x == base.lower) | (x == base.upper)), curvature, diagonal
        )
        local = replace(base, M=M, q=q, lower=base.lower - x, upper=base.upper - x, b=-base.excess(x))
        going = running & np.isfinite(q).all(-1) & is_monotone(M)
        overshot = running & ~going & (number > 0)
        move, found = _step(local, going, prices)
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


def _step(game: AffineGame, wanted: Array, prices: Array) -> tuple[Array, Array]:
    """The solutions, NaN where there is none, and their prices. The active sets of `prices` are tried first."""
    move, found = np.full_like(game.q, np.nan), np.zeros_like(prices)
    (left,) = wanted.nonzero()
    for _ in range(_GUESSES):
        if not len(left):
            return move, found
        part = game if len(left) == game.count else game.take(left)
        move[left], found[left], guesses, right = _on_active_set(part, prices if part is game else prices[left])
        prices = prices.copy()
        prices[left], left = guesses, left[~right]
    if len(left):
        move[left], found[left], _ = monotone.points_in_own_units(game.take(left))
    return move, found


def _on_active_set(game: AffineGame, guess: Array) -> tuple[Array, Array, Array, Array]:
    """The point at which the constraints with a `guess` other than 0 are tight; its prices; the next guess; and
    whether that is the same. As in DAQP, the bounds come first, and the price of a lower one is negative.
    """
    size, order, M = game.q.shape[-1], guess.shape[-1], game.M
    active = guess != 0
    if game.equalities:
        active[:, size + np.array(game.equalities)] = True
    held, tight = active[:, :size], active[:, size:]
    system = np.zeros((game.count, order, order))
    system[:, :size, :size], system[:, :size, size:], system[:, size:, :size] = M, game.A.swapaxes(1, 2), game.A
    kept = np.concatenate([~held, tight], 1)
    system *= kept[..., None]
    system.reshape(game.count, -1)[:, :: order + 1] += ~kept
    bounds = np.where(guess[:, :size] > 0, game.upper, game.lower)
    target = np.concatenate([np.where(held, bounds, -game.q), game.b * tight], 1)
    solution = torch.linalg.solve_ex(torch.from_numpy(system), torch.from_numpy(target[..., None])).result.numpy()[
        ..., 0
    ]
    x, y = np.where(held, bounds, solution[:, :size]), solution[:, size:] * tight
    pull = -(times(M, x) + game.q + weighted_rows(y, game.A)) * held

    side = np.sign(guess[:, :size])
    sides = np.where(held, side * (side * pull >= 0), (x > game.upper) * 1.0 - (x < game.lower))
    rows = np.where(tight, y >= 0, game.excess(x) > 0)
    rows[:, game.equalities] = True
    right = (sides == side).all(-1) & (rows == tight).all(-1) & np.isfinite(solution).all(-1)
    return x, np.concatenate([side, y], 1), np.concatenate([sides, rows], 1), right
