"""Newton's method anew from the best point, which renews the units that a distant start may have spoiled."""

from .._driver.request import Request
from ..optim import Newton
from ..optim._newton import Start
from .base import Iteration, Method, Task, lifted_problem


class Resumption(Method):
    def suits(self, request: Request) -> bool:
        return request.may_fall_back and request.plan.second_order

    def propose(self, task: Task) -> Iteration | None:
        left = task.narrowed(task.best.concave & task.best.finite & ~task.lacks_feasible_point)
        if left is None:
            return None
        start = left.best.profile
        return Iteration(left, Newton, start, Start(lifted=lifted_problem(left.game, start)))
