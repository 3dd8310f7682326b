"""Runs the KKT solver to its end, for the problems within a solve: projections and best responses."""

from torch import Tensor

from . import deadline
from .kkt import PHASE_LIMIT, KKTSolver
from .problem import Problem


def solve_kkt(
    problem: Problem,
    x: Tensor,
    *,
    active: Tensor | None = None,
    max_steps: Tensor | int = PHASE_LIMIT + 1,
    barrier: float = 1.0,
    warm: bool = False,
    reserve: bool = False,
    bent: bool = False,
) -> KKTSolver:
    """Runs the active instances to their end, or for `max_steps`. A problem may be known to be `bent`."""
    solver = KKTSolver(problem, reserve=reserve, patient=True)
    solver.start(x, warm=warm, barrier=barrier)
    if bent:
        solver.turn_to_penalties(solver.running)
    return run_kkt(solver, active, max_steps)


def run_kkt(solver: KKTSolver, active: Tensor | None, max_steps: Tensor | int = PHASE_LIMIT + 1) -> KKTSolver:
    """The same for a solver that has been started."""
    while True:
        going = solver.running & ((solver.state.age < max_steps) | solver.state.waiting)
        going = going if active is None else going & active
        if not going.any() or deadline.expired():
            return solver
        solver.step(going)
