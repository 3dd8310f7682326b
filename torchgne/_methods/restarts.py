"""Runs from seeded random starts, side by side, in rounds."""

import torch

from .._certify.probes.brief_search import SEARCHED_IN_FULL
from .._certify.status import Status
from .._core.tensors import WIDE, select
from .._driver.request import Request
from ..optim._newton import Start
from .base import Iteration, Method, Task, lifted_problem
from .draws import random_starts, shaken_starts

# By default. Newton's restarts are cheap, and those of a first-order method are not.
_NEWTON_RESTARTS, _FIRST_ORDER_RESTARTS = 48, 2
# Newton's first round. A plan of many variables gets no other, as it is often wanted within a time.
_FIRST_ROUND = 4
# The share of the way to a random point by which each restart beside the best point goes further than the last.
_SHAKE = 0.2
# Restart numbers begin above those of the user's own starts.
_LANE = 2**20


class Restarts(Method):
    def suits(self, request: Request) -> bool:
        return _total(request) > 0

    def capacity(self, request: Request, round: int) -> int:
        return max(1, request.plan.capacity // max(1, len(_numbers(request, round))))

    def propose(self, task: Task) -> Iteration | None:
        request = task.request
        numbers = _numbers(request, task.round)
        # These two verdicts rarely change with the start, so they get one round only.
        left = task.narrowed(~task.best.has(Status.UNBOUNDED, Status.NON_FINITE)) if task.round else task
        if left is None or not numbers:
            return None
        game, seed = left.game, request.options.seed
        within = left.numbers.new_tensor(numbers).unsqueeze(-1)
        draws = within + _LANE * (left.lanes + 1)
        if not request.plan.second_order:
            return Iteration(left, request.plan.solver, random_starts(game, draws, seed))
        if (game.local or game.payoffs.dynamic) and game.constraints(WIDE).region.smooth:
            # A projection onto curved rows would cost as much as the solve.
            starts = shaken_starts(game, left.best.profile, draws, seed, _SHAKE * (1 + within).expand_as(draws))
        elif (unprojected := left.lacks_feasible_point).any():
            starts = shaken_starts(game, left.best.profile, draws, seed, torch.ones_like(draws))
            starts = starts if unprojected.all() else select(unprojected, starts, random_starts(game, draws, seed))
        else:
            starts = random_starts(game, draws, seed)
        return Iteration(left, request.plan.solver, starts, Start(lifted=lifted_problem(game, starts)))


def _total(request: Request) -> int:
    options, game = request.options, request.game
    if options.restarts is not None:
        return options.restarts
    if options.solver is not None:
        return 0
    if not request.plan.second_order:
        return _FIRST_ORDER_RESTARTS
    costly = (game.local or game.payoffs.dynamic) and game.layout.size > SEARCHED_IN_FULL
    return _FIRST_ROUND if costly else _NEWTON_RESTARTS


def _numbers(request: Request, round: int) -> range:
    """Those of the starts in this round: a few at first, and then as many as fit."""
    later = min(_NEWTON_RESTARTS if request.plan.second_order else 1, request.plan.capacity)
    end = min(_FIRST_ROUND, later) + round * later
    return range(end - later if round else 0, min(end, _total(request)))
