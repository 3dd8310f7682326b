"""Small smooth games with linear rows: undamped Newton steps, each of which solves the linearised game."""

from functools import partial

import numpy as np

from .._algorithms import josephy
from .._certify.certifier import Candidate
from .._core.arrays import flat
from .._core.tensors import WIDE
from .._driver.request import Request
from .._lowered.affine import has_redundant_rows
from .._lowered.facts import linearised
from .base import MatrixMethod, Method, Task

# The most variables and rows together, and the most steps. It converges in a few, or not at all.
_ORDER, _STEPS = 64, 12


class Linearisation(MatrixMethod):
    def suits(self, request: Request) -> bool:
        game = request.game
        if not request.free_to_choose or request.followed or request.x0 is not None or not request.facts.polyhedral:
            return False
        small = game.layout.size + game.constraints(WIDE).region.count <= _ORDER
        return small and game.precise_dtype == WIDE and not (game.payoffs.affine or game.payoffs.dynamic)

    def capacity(self, request: Request, round: int) -> int:
        # Without a closed form, the certificate needs as much memory as after any other method.
        return super().capacity(request, round) if request.facts.convex else Method.capacity(self, request, round)

    def propose(self, task: Task) -> Candidate | None:
        if task.hint is not None:
            return None
        game, base = task.game, task.matrices.affine
        center = game.constraints(WIDE).region.center(game.batch_shape).to(game.dtype)
        with np.errstate(all="ignore"):
            x, prices, steps, settled = josephy.iterate(
                partial(linearised, game), base, flat(center, 1, game.batch_shape), _STEPS
            )
            finished = settled & ~has_redundant_rows(base, x, prices)
        return Candidate.of_arrays(x, prices[:, x.shape[-1] :], steps, finished)
