"""Runs the optimizer that a method has proposed."""

import math
from dataclasses import replace

import torch
from torch import Tensor, nn

from .._certify.status import Status
from .._certify.verdict import Verdict
from .._core.kkt_state import KKTState
from .._methods.base import Iteration, Task
from ..optim import Newton
from ..optim._newton import Start
from ._monitor import Monitor

# The most steps of one run.
_NEWTON_STEPS, _FIRST_ORDER_STEPS = 200, 20_000
# A smaller batch costs about as much as its slowest instance.
_LEAST_WAVE = 8


def iterate(iteration: Iteration, monitor: Monitor) -> Verdict:
    """The verdict on the best run of each instance, with one batch axis."""
    task, start = iteration.task, iteration.start
    options, game = task.request.options, task.game
    optimizer = iteration.solver._on(game, nn.Parameter(start.clone(memory_format=torch.contiguous_format)))
    budget = _budget(iteration)
    if isinstance(optimizer, Newton):
        patient = options.max_steps is None and not monitor.looking
        optimizer._start = replace(iteration.setup, patient=patient)
        if patient and task.past is None and not iteration.setup.lifted and (game.local or game.payoffs.dynamic):
            return _in_waves(optimizer, task, task.numbers, int(budget), monitor)
    verdict = monitor.train(optimizer, budget, options.tol)
    return _best_of(verdict) if verdict.steps.ndim > len(task.batch) else verdict.flattened()


def _budget(iteration: Iteration) -> Tensor | int:
    task = iteration.task
    second_order = issubclass(iteration.solver, Newton)
    own = iteration.steps or (_NEWTON_STEPS if second_order else _FIRST_ORDER_STEPS)
    options = task.request.options
    if options.max_steps is None:
        return own
    if task.past is not None:
        return (options.max_steps - task.best.steps).clamp_max(own)
    # A large budget lengthens a run only where the run would otherwise be the last.
    return min(own, options.max_steps) if second_order and options.solver is None else options.max_steps


def _in_waves(optimizer: Newton, task: Task, numbers: Tensor, budget: int, monitor: Monitor) -> Verdict:
    """The slowest instances go on alone, from where they are. That pays where their steps vary widely."""
    request = task.request
    verdict = monitor.train(optimizer, budget, request.options.tol, defers=len(numbers) >= _LEAST_WAVE).flattened()
    taken = int(verdict.steps.max())
    state = KKTState.from_stored(optimizer._own_state)
    (left,) = verdict.has(Status.OUT_OF_STEPS).nonzero(as_tuple=True)
    if state is None or not 0 < len(left) < len(numbers) or taken >= budget or monitor.stopped:
        return verdict
    rest = type(optimizer)._on(request.select(numbers[left]), nn.Parameter(verdict.profile[left]))
    assert isinstance(rest, Newton)
    rest._start = Start(patient=True, state=state.take(left))
    found = _in_waves(rest, task, numbers[left], budget - taken, monitor)
    found.steps = found.steps + verdict.steps[left]
    return verdict.put(left, found)


def _best_of(runs: Verdict) -> Verdict:
    """Per instance, the first run on the first axis that converged; or, if none did, the nearest."""
    tier, score = runs.rank()
    score = torch.where(tier <= 1, 0, score.clamp_max(torch.finfo(score.dtype).max))
    pick = torch.where(tier == tier.amin(0), score, math.inf).argmin(0)
    best = runs.map(lambda field: field[pick, torch.arange(len(pick), device=pick.device)])
    best.steps = runs.steps.amax(0)
    return best
