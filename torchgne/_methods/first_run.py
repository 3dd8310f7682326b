"""The planned optimizer, from the user's start, an earlier method's point, or the middle of the feasible set."""

from torch import Tensor

from .._core.kkt_start import MARGIN
from .._core.tensors import WIDE, select
from .._driver.request import Request, default_start
from ..optim._newton import Start
from .base import Iteration, Method, Task, lifted_problem
from .draws import diverse_starts
from .sizing import off_tails, within_budgets

# Lifting kinks that are not in the way makes a run two to seven times as long. Up to this many variables in all
# instances, that is less than a failed run would cost.
_LIFTED_AT_ONCE = 5000


class FirstRun(Method):
    def propose(self, task: Task) -> Iteration:
        request, game = task.request, task.game
        given, multipliers = given_start(task)
        start = default_start(game, given, task.batch)
        drawn = None
        if request.starts is not None:
            lanes = task.lanes.reshape(task.batch)
            drawn = lanes > 0
            others = diverse_starts(game, lanes, request.options.seed, direct=request.may_fall_back)
            start = select(drawn, others, start)
        if not request.plan.second_order:
            return Iteration(task, request.plan.solver, start)

        setup = Start(warm=given is not None or drawn is not None, multipliers=multipliers)
        cold = not setup.warm
        if cold and (sized := off_tails(game, start)):
            start, factor = sized
            # Interior steps would first draw it outwards again.
            setup.warm = (factor < 1).any(-1)
            setup.margin = MARGIN * factor
        setup.lifted = lifted_problem(game, start) if lifts_at_once(request) else None
        if not game.constraints(WIDE).region.smooth:
            setup.on_face = drawn
        elif cold and (game.is_general or setup.lifted):
            start, factor = within_budgets(game, start)
            setup.margin = setup.margin * factor.clamp_max(1)
            setup.lifted = setup.lifted and lifted_problem(game, start)
        return Iteration(task, request.plan.solver, start, setup)


def lifts_at_once(request: Request) -> bool:
    return request.batch.numel() * request.game.layout.size <= _LIFTED_AT_ONCE


def given_start(task: Task) -> tuple[Tensor | None, Tensor | None]:
    """The start and its multipliers, in the task's own shape."""
    request = task.request
    y = task.share(request.multipliers, 2 if request.game.is_general else 1)
    if task.hint is None or not task.hint.isfinite().any():
        return task.share(request.x0, 1), y
    y = y if task.hint_y is None else task.hint_y.reshape(task.batch + task.hint_y.shape[1:])
    return task.hint.reshape(*task.batch, -1).to(request.game.dtype), y
