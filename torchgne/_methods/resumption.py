"""Newton's method anew from the best point, which renews the units that a distant start may have spoiled."""

from ..optim import Newton
from ..optim._newton import Start
from .base import Fallback, Iteration, Task, lifted_problem


class Resumption(Fallback):
    def propose(self, task: Task) -> Iteration | None:
        best = task.best
        wanted = best.concave & best.finite & ~task.lacks_feasible_point
        if task.round:
            # On a flat peak, each run gains only some digits. So it goes on while the last found a better point.
            wanted = wanted & (task.latest.profile == best.profile).all(-1)
            wanted = wanted & (best.profile != task.history.previous).any(-1) & best.upper.isfinite()
        left = task.narrowed(wanted)
        if left is None:
            return None
        start = left.best.profile
        return Iteration(left, Newton, start, Start(lifted=lifted_problem(left.game, start)))
