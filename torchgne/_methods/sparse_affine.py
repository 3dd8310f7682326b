"""Large games whose code shows an affine field, with sparse linear rows: interior points on matrices made once."""

import numpy as np

from .._algorithms import sparse_affine
from .._algorithms.sparse_game import SparseGame
from .._certify.certifier import Candidate
from .._core.arrays import flat
from .._core.tensors import WIDE
from .._driver.request import Request
from .._lowered.facts import MOST_VARIABLES
from .base import Method, Task, candidate_of

_STEPS = 100
# Rows with more entries than this, for each row and variable, are better served by dense factors.
_ENTRIES = 32


class SparseAffine(Method):
    def suits(self, request: Request) -> bool:
        game = request.game
        if not request.free_to_choose or request.followed or request.x0 is not None or request.batch.numel() > 1:
            return False
        if game.layout.size <= MOST_VARIABLES or not game.like.is_cpu or game.local:
            return False
        region = game.constraints(WIDE).region
        if not region.linear or game.is_general:
            return False
        entries = sum(block.stored(region.lower)[0] for block in region.blocks)
        return entries <= _ENTRIES * (game.layout.size + region.count) and game.quadratic is not None

    def capacity(self, request: Request, round: int) -> int:
        return 1

    def propose(self, task: Task) -> Candidate | None:
        game = task.game
        quadratic, region = game.quadratic, game.constraints(WIDE).region
        if quadratic is None or not quadratic.concave:
            return None
        zero = game.like.new_zeros(*game.batch_shape, game.layout.size, dtype=WIDE)
        rows = region.rows(zero).sparse()
        given = game.offset, rows.values, region.values(zero), region.lower, region.upper
        q, entries, b, lower, upper = (flat(data, 1, game.batch_shape)[0] for data in given)
        A = rows.pattern.csr(entries)
        problem = SparseGame(quadratic.M, q, A, b, region.equality.numpy(), lower, upper)
        with np.errstate(all="ignore"):
            found = sparse_affine.solve(problem, min(_STEPS, task.request.options.max_steps or _STEPS))
        return None if found is None else candidate_of([found])
