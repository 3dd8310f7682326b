"""Newton's method with the kinks treated the other way.

A first run lifts them if every function is concave in them: the subgradient at each becomes a variable.
"""

from .._driver.request import Request
from ..optim import Newton
from ..optim._newton import Start
from .base import Iteration, Method, Task, lifted_problem


class OtherKinks(Method):
    def suits(self, request: Request) -> bool:
        return request.plan.second_order

    def propose(self, task: Task) -> Iteration | None:
        left = task.narrowed(~task.lacks_feasible_point)
        if left is None:
            return None
        start = left.best.profile.nan_to_num()
        lifted = lifted_problem(left.game, start, concave=False)
        if lifted is None:
            return None
        return Iteration(left, Newton, start, Start(lifted=None if lifted.kinks.concave else lifted))
