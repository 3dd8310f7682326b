"""Newton's method with the kinks treated the other way.

To lift a kink is to make its subgradient a variable. A small first run does, if the functions are concave in them.
"""

from .._driver.request import Request
from ..optim import Newton
from ..optim._newton import Start
from .base import Iteration, Method, Task, lifted_problem
from .first_run import lifts_at_once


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
        tried = lifted.kinks.concave and lifts_at_once(task.request)
        return Iteration(left, Newton, start, Start(lifted=None if tried else lifted))
