"""Extragradient from the best point. It takes another road than Newton's method, and needs no curvature."""

from .._core.tensors import WIDE
from .._driver.request import Request
from ..optim import Extragradient
from .base import Fallback, Iteration, Task

_STEPS = 300


class FirstOrderFallback(Fallback):
    def suits(self, request: Request) -> bool:
        if not super().suits(request):
            return False
        # It pays where players of very uneven size share rows, and where a custom backward hides curvature.
        return request.game.constraints(WIDE).region.count > 0 or bool(request.game.source.custom_functions())

    def propose(self, task: Task) -> Iteration | None:
        left = task.narrowed(task.best.feasible & task.best.concave)
        return None if left is None else Iteration(left, Extragradient, left.best.profile, steps=_STEPS)
