"""Lists the equilibria of the games whose matrices allow it."""

from dataclasses import replace

import numpy as np
import torch

from .._algorithms import active_sets, vertices
from .._algorithms.listed import Listed
from .._core.arrays import flat
from .._core.tensors import WIDE
from .._lowered.affine import AffineGame, is_monotone
from .._lowered.facts import tables_of, two_tables
from .._lowered.game import LoweredGame
from .._lowered.quadratic import affine_field

# A larger game is tested for monotonicity only, and that up to this many variables.
_MOST_VARIABLES = 3000


def listed(game: LoweredGame) -> Listed | None:
    """Candidates for all equilibria of one game, if it is of a kind and a size that can be enumerated."""
    with np.errstate(all="ignore"):
        if (tables := two_tables(game)) is not None:
            A, B = tables_of(game, tables)
            return vertices.equilibria(A[0], B[0], game.dtype) if np.isfinite(A.sum() + B.sum()) else None
        constraints, size = game.constraints(WIDE), game.layout.size
        if not constraints.region.linear or size + constraints.region.count > active_sets.MOST_ORDER:
            return None
        if (field := affine_field(game)) is None:
            return None
        count, affine = constraints.region.count, AffineGame.of(game, field)
        if not game.is_general:
            return active_sets.equilibria(affine, np.arange(count), np.ones((count, size), bool))
        pairs = constraints.ownership(game.probes(1).to(WIDE))
        moved = pairs.player[:, None] == game.layout.owner
        found = active_sets.equilibria(affine, pairs.row.numpy(force=True), moved.numpy(force=True))
        return found and replace(
            found, y=pairs.table(torch.as_tensor(found.y).to(game.device), count).numpy(force=True)
        )


def has_at_most_one(game: LoweredGame) -> bool:
    """Whether one game is affine and strongly monotone, with linear rows that bind everyone."""
    if game.layout.size > _MOST_VARIABLES or not game.constraints(WIDE).region.linear or game.is_general:
        return False
    field = affine_field(game)
    return field is not None and bool(is_monotone(flat(field[0], 2, ()))[0])
