"""Solves strongly monotone affine games with DAQP.

DAQP is the dual active-set solver of Arnström, Bemporad and Axehill (2022), with its method for affine variational
inequalities.
"""

import itertools
from dataclasses import replace

import daqp
import numpy as np

from .._core import deadline
from .._core.arrays import Array, times
from .._lowered.affine import AffineGame

# DAQP's stand-in for infinity, and its code for an equality.
_FAR, _EQUALITY = 1e30, 5
# The violation that DAQP may leave, if the solution has a size of about 1.
_PRIMAL_TOLERANCE = 1e-13
# On a nearly skew game DAQP can take a minute, and cannot be interrupted. Newton's method takes about this long.
_SECONDS = 0.1


def points(game: AffineGame, usable: Array, start: Array | None) -> tuple[Array, Array, Array]:
    """The points, NaN where there is none; the prices of the bounds and then of the rows; and the iterations."""
    size, count = game.q.shape[-1], game.count
    limits = np.empty((2, count, size + game.b.shape[-1]))
    highs, lows = limits[0], limits[1]
    highs[:, :size], highs[:, size:], lows[:, :size], lows[:, size:] = game.upper, game.b, game.lower, -_FAR
    sense = np.zeros(limits.shape[-1], np.intc)
    if game.equalities:
        exact = size + np.array(game.equalities)
        sense[exact], lows[:, exact] = _EQUALITY, highs[:, exact]
    results, failed = [], (np.full(size, np.nan), np.zeros(len(sense)), 0)
    starts = [None] * count if start is None else np.nan_to_num(np.broadcast_to(start, (count, size)), copy=True)
    matrices = (np.ascontiguousarray(data) for data in (game.M, game.q, game.A))
    each = (data if len(data) == count else itertools.repeat(data[0]) for data in (usable, *matrices))
    timed = deadline.remaining() < np.inf
    for guess, use, H, f, A, high, low in zip(starts, *each, highs, lows):
        flag = 0
        seconds = min(_SECONDS, deadline.remaining()) if timed else _SECONDS
        if use and seconds > 0:
            x, _, flag, info = daqp.solve(
                H,
                f,
                A,
                high,
                low,
                sense,
                is_avi=True,
                primal_start=guess,
                primal_tol=_PRIMAL_TOLERANCE,
                time_limit=seconds,
            )
        results.append((x, info["lam"], info["iterations"]) if flag > 0 else failed)
    x, prices, steps = map(np.array, zip(*results))
    return on_bounds(game, x, prices[:, :size]), prices, steps.astype(np.int64, copy=False)


def on_bounds(game: AffineGame, x: Array, prices: Array) -> Array:
    """A variable whose bound has a price lies exactly on it."""
    return np.minimum(np.maximum(np.where(prices == 0, x, prices * np.inf), game.lower), game.upper)


def points_in_own_units(game: AffineGame, usable: Array | bool = True) -> tuple[Array, Array, Array]:
    """`points`, measured from the anchor, with curvatures, rows and the likely solution all of size 1."""
    anchor, units = game.anchor(), game.M.diagonal(0, 1, 2) ** -0.5
    rows, slopes = game.A * units[:, None], (game.q + times(game.M, anchor)) * units
    norms = np.linalg.norm(rows, axis=-1)
    norms[norms == 0] = 1
    excess = game.excess(anchor) / norms
    length = np.maximum(np.abs(slopes).max(-1), game.shortfall(excess).max(-1, initial=0))[:, None]
    length[length == 0] = 1
    lower, upper = ((bound - anchor) / (units * length) for bound in (game.lower, game.upper))
    scaled = replace(
        game, M=game.M * units[:, None] * units[..., None], q=slopes / length, lower=lower, upper=upper,
        A=rows / norms[..., None], b=-excess / length,
    )  # fmt: skip
    moves, prices, steps = points(scaled, np.isfinite(length[:, 0]) & usable, None)
    held, y = np.split(prices * length, [moves.shape[-1]], 1)
    return on_bounds(game, anchor + moves * (units * length), held), np.hstack([held / units, y / norms]), steps
