"""Newton's method from where the slopes turn. From a start in a flat region, it leaps far past that."""

from .._core.kkt_start import MARGIN
from .._driver.request import default_start
from ..optim import Newton
from ..optim._newton import Start
from .base import Fallback, Iteration, Task, lifted_problem
from .sizing import at_turning_point


class SizedStart(Fallback):
    def propose(self, task: Task) -> Iteration | None:
        usable = task.narrowed(~task.lacks_feasible_point)
        if usable is None:
            return None
        start, factor = at_turning_point(usable.game, default_start(usable.game, None, usable.batch))
        moved = (factor != 1).any(-1)
        left = usable.narrowed(moved)
        if left is None:
            return None
        setup = Start(margin=MARGIN * factor[moved].clamp_max(1), lifted=lifted_problem(left.game, start[moved]))
        return Iteration(left, Newton, start[moved], setup)
