"""Newton's method from next to the anchor. In a tiny unit, a start of size 1 lies far up any exponential."""

from .._core.tensors import WIDE
from ..optim import Newton
from ..optim._newton import Start
from .base import Fallback, Iteration, Task, lifted_problem

# The share of the way from the anchor to the centre at which it starts.
_SMALL = 1e-7


class SmallStart(Fallback):
    def propose(self, task: Task) -> Iteration | None:
        left = task.narrowed(~task.lacks_feasible_point)
        if left is None:
            return None
        game = left.game
        region = game.constraints(WIDE).region
        start = region.anchor.lerp(region.center(left.batch), _SMALL).to(game.dtype)
        return Iteration(left, Newton, start, Start(margin=_SMALL, lifted=lifted_problem(game, start)))
