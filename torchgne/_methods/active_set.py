"""Small affine games that are strongly monotone: DAQP's active sets."""

from dataclasses import dataclass

import numpy as np

from .._algorithms import guessing, monotone
from .._certify.certifier import Candidate
from .._core.arrays import flat
from .._driver.request import Request
from .._lowered.affine import AffineGame, has_redundant_rows
from .base import MatrixMethod, Task

# With this many instances, at most so many variables, and fewer rows, guesses for all beat a call of DAQP for each.
MANY, _FEW_VARIABLES, _GUESSES = 32, 24, 8


@dataclass
class ActiveSet(MatrixMethod):
    """DAQP's tolerances are absolute. If `rescaled`, it works in units in which the solution has a size of about 1."""

    rescaled: bool = False

    def suits(self, request: Request) -> bool:
        # There is one equilibrium, so a start only saves time, unless it meets a given tolerance already.
        start_matters = request.x0 is not None and request.options.tol is not None
        return request.free_to_choose and not (request.followed or start_matters) and request.facts.field is not None

    def propose(self, task: Task) -> Candidate | None:
        request, matrices = task.request, task.matrices
        with np.errstate(all="ignore"):
            game, usable = matrices.affine, matrices.monotone
            if not (usable[0] or usable.any()):
                return None
            if self.rescaled:
                x, prices, steps = monotone.points_in_own_units(game, usable)
            elif _are_many_and_small(game):
                none = np.zeros((game.count, game.q.shape[-1] + game.b.shape[-1]))
                x, prices, steps = guessing.solve(game, np.broadcast_to(usable, game.count), none, _GUESSES)
            else:
                start = None if request.x0 is None else flat(request.x0, 1, request.batch, matrices.index)
                x, prices, steps = monotone.points(game, usable, start)
            finished = np.isfinite(x[:, 0]) & ~has_redundant_rows(game, x, prices)
        return Candidate.of_arrays(x, prices[:, x.shape[-1] :], steps, finished)


def _are_many_and_small(game: AffineGame) -> bool:
    return game.count >= MANY and game.b.shape[-1] < game.q.shape[-1] <= _FEW_VARIABLES
