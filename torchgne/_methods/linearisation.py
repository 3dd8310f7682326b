"""Small smooth games with linear rows: undamped Newton steps, each of which solves the linearised game."""

from functools import partial

import numpy as np

from .._algorithms import josephy
from .._certify.certifier import Candidate
from .._driver.request import Request
from .._driver.solution import Solution
from .._lowered.affine import has_redundant_rows
from .._lowered.facts import linearised
from .base import MatrixMethod, Method, Task

# It converges in a few steps, or not at all.
_STEPS = 12


class Linearisation(MatrixMethod):
    def suits(self, request: Request) -> bool:
        # An earlier solution is there to save time. Any other start may be meant to choose among equilibria.
        earlier = isinstance(request.options.x0, Solution) and request.options.tol is None
        starts = request.x0 is None or earlier
        return request.free_to_choose and not request.followed and starts and request.facts.linearisable

    def capacity(self, request: Request, round: int) -> int:
        # Without a closed form, the certificate needs as much memory as after any other method.
        return super().capacity(request, round) if request.facts.convex else Method.capacity(self, request, round)

    def propose(self, task: Task) -> Candidate | None:
        if task.hint is not None:
            return None
        game, base = task.game, task.matrices.affine
        start = task.start_or(game.polyhedron.surroundings.center)
        with np.errstate(all="ignore"):
            x, prices, steps, settled = josephy.iterate(partial(linearised, game), base, start, _STEPS)
            finished = settled & ~has_redundant_rows(base, x, prices)
        return Candidate.of_arrays(x, prices[:, x.shape[-1] :], steps, finished)
