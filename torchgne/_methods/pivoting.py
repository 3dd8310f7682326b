"""Finite games of two players: a pure equilibrium, a linear program, or the pivots of Lemke and Howson."""

from dataclasses import dataclass

import numpy as np

from .._algorithms import bimatrix
from .._certify.certifier import Candidate
from .._core.arrays import Array
from .._driver.request import Request
from .base import MatrixMethod, Task


class _FiniteMethod(MatrixMethod):
    hands_over = True

    def suits(self, request: Request) -> bool:
        # A start chooses among the equilibria, which these methods cannot.
        return request.facts.tables is not None and request.free_to_choose and request.x0 is None


@dataclass
class Pivoting(_FiniteMethod):
    """Huge penalties drown the other payoffs. If `clipped`, it solves the game with milder ones."""

    clipped: bool = False

    def suits(self, request: Request) -> bool:
        return super().suits(request) and not (self.clipped and request.followed)

    def propose(self, task: Task) -> Candidate:
        A, B = task.matrices.tables
        with np.errstate(all="ignore"):
            if not self.clipped:
                return _candidate(*bimatrix.solve(A, B))
            profiles, steps = bimatrix.solve(bimatrix.clipped(A), bimatrix.clipped(B))
            return _candidate(bimatrix.corrected(A, B, profiles), steps)


class Indifference(_FiniteMethod):
    """Takes the rounding of many pivots out of their answer, by one linear system on its supports."""

    def propose(self, task: Task) -> Candidate | None:
        if task.hint is None:
            return None
        with np.errstate(all="ignore"):
            profiles = bimatrix.corrected(*task.matrices.tables, task.hint.numpy())
        return _candidate(profiles, np.ones(len(profiles), np.int64))


def _candidate(profiles: Array, steps: Array) -> Candidate:
    return Candidate.of_arrays(profiles, None, steps, np.isfinite(profiles).all(-1))
