"""Another kind of optimizer, from the best point. It gets there by another road, but only in a concave game."""

from .._certify.rule import NEXT_TO
from .._driver.request import Request
from ..optim import EDA, Extragradient
from .base import Iteration, Method, Task

# The steps of Extragradient after Newton's method, and of EDA after Extragradient.
_EXTRAGRADIENT_STEPS, _EDA_STEPS = 300, 5000


class FirstOrderFallback(Method):
    def suits(self, request: Request) -> bool:
        return request.may_fall_back and (request.plan.second_order or not request.game.is_general)

    def propose(self, task: Task) -> Iteration | None:
        if not task.request.plan.second_order:
            return Iteration(task, EDA, task.best.profile, steps=_EDA_STEPS)
        best = task.best
        # It pays where players of very uneven size share rows, and where a wrong curvature leaves a near miss.
        promising = (best.estimate <= NEXT_TO * best.tol) | (best.y.shape[-1] > 0)
        left = task.narrowed(best.feasible & best.concave & promising)
        return None if left is None else Iteration(left, Extragradient, left.best.profile, steps=_EXTRAGRADIENT_STEPS)
