"""Finite games of two players: a pure equilibrium, a linear program, or the pivots of Lemke and Howson."""

from dataclasses import dataclass

import numpy as np

from .._algorithms import bimatrix
from .._certify.certifier import Candidate
from .._driver.request import Request
from .base import MatrixMethod, Task


@dataclass
class Pivoting(MatrixMethod):
    """Huge penalties drown the other payoffs. If `clipped`, it solves the game with milder ones, and then corrects."""

    clipped: bool = False
    hands_over = True

    def suits(self, request: Request) -> bool:
        if request.facts.tables is None or (self.clipped and request.followed):
            return False
        # A start chooses among the equilibria, which this method cannot.
        return request.free_to_choose and request.x0 is None

    def propose(self, task: Task) -> Candidate | None:
        A, B = task.matrices.tables
        with np.errstate(all="ignore"):
            if self.clipped:
                profiles, steps = bimatrix.solve(bimatrix.clipped(A), bimatrix.clipped(B))
                profiles = bimatrix.corrected(A, B, profiles)
            else:
                profiles, steps = bimatrix.solve(A, B)
        return Candidate.of_arrays(profiles, None, steps, np.isfinite(profiles).all(-1))


class Indifference(Pivoting):
    """Takes the rounding of a long linear program out of its answer, by one linear system on the supports."""

    def suits(self, request: Request) -> bool:
        return super().suits(request) and not request.followed

    def propose(self, task: Task) -> Candidate | None:
        if task.hint is None:
            return None
        with np.errstate(all="ignore"):
            profiles = bimatrix.corrected(*task.matrices.tables, task.hint.numpy())
        return Candidate.of_arrays(profiles, None, np.ones(len(profiles), np.int64), np.isfinite(profiles).all(-1))
