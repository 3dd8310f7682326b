"""Extragradient from the best point. It takes another road than Newton's method, and needs no curvature."""

from .._certify.rule import NEXT_TO
from .._driver.request import Request
from ..optim import Extragradient
from .base import Iteration, Method, Task

_STEPS = 300


class FirstOrderFallback(Method):
    def suits(self, request: Request) -> bool:
        return request.may_fall_back and request.plan.second_order

    def propose(self, task: Task) -> Iteration | None:
        best = task.best
        # It pays where players of very uneven size share rows, and where a wrong curvature leaves a near miss.
        promising = (best.estimate <= NEXT_TO * best.tol) | (best.y.shape[-1] > 0)
        left = task.narrowed(best.feasible & best.concave & promising)
        return None if left is None else Iteration(left, Extragradient, left.best.profile, steps=_STEPS)
