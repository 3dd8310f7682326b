"""In a finite game, the equilibria that are cheap to find are the best starts."""

import numpy as np
import torch

from .._algorithms import lemke_howson, vertices
from .._core import deadline
from .._core.arrays import Array, flat
from .._lowered.game import LoweredGame

# Vertices are visited only where that takes about as long as the steps would: up to 8 strategies each.
_FEW_VERTICES = 1000
# Multiples of this number spread evenly over the unit interval.
_GOLDEN = (5**0.5 - 1) / 2


def numbered(game: LoweredGame, numbers: Array) -> Array | None:
    """The starts of these `numbers`, which count from 0 and have at least the game's batch axes; NaN for none."""
    if (tables := game.payoffs.tables()) is None:
        return None
    each = flat(tables, game.layout.players + 1, game.batch_shape)
    owners = np.arange(len(each)).reshape(game.batch_shape if len(each) > 1 else ())
    owners, starts = np.broadcast_to(owners, numbers.shape), np.full((numbers.size, game.layout.size), np.nan)
    # The starts of one game may have been laid out as separate instances.
    keys, groups = [table.tobytes() for table in each], dict[bytes, list[int]]()
    for place, owner in enumerate(owners.ravel().tolist()):
        groups.setdefault(keys[owner], []).append(place)
    for places in map(np.array, groups.values()):
        table, wanted = each[owners.flat[places[0]]], numbers.flat[places]
        if np.isfinite(table).all() and not deadline.expired():
            with np.errstate(all="ignore"):
                known = _cheap_equilibria(table, game.dtype, int(wanted.max()) + 1)
            has = (wanted >= 0) & (wanted < len(known))
            starts[places[has]] = known[wanted[has]]
    return starts.reshape(*numbers.shape, -1)


def _cheap_equilibria(tables: Array, dtype: torch.dtype, count: int) -> Array:
    """All extreme ones of a small game of two players. Else the pure ones, and for two the ends of pivoting paths."""
    dims = tables.shape[1:]
    if len(dims) == 2 and (every := vertices.equilibria(tables[0], tables[1].T, dtype, _FEW_VERTICES)):
        return every.profiles
    best = np.all([table.max(player, keepdims=True) == table for player, table in enumerate(tables)], 0)
    found = [np.hstack([np.eye(1, m, i)[0] for m, i in zip(dims, cell)]) for cell in np.argwhere(best)[:count]]
    for turn in range(min(count - len(found), *dims) if len(dims) == 2 else 0):
        # Turning the table makes other labels the first to be dropped.
        i, j = (int(turn * _GOLDEN % 1 * size) for size in dims)
        A, B = np.roll(tables, (-i, -j), (1, 2))
        x, y = np.split(lemke_howson.solve(A[None], B.T[None])[0][0], dims[:1])
        if np.isnan(x[0]):
            break
        found.append(np.r_[np.roll(x, i) / x.sum(), np.roll(y, j) / y.sum()].clip(0))
    return np.reshape(found, (-1, sum(dims)))
