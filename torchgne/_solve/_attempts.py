"""Works through the schedule: each method proposes, the certifier judges, and the best verdict is kept."""

import contextlib
import logging
import time

import torch

from .._certify.certifier import Candidate, certify, certify_compiled
from .._certify.closed_form import ClosedForm
from .._certify.verdict import Verdict
from .._core import deadline
from .._driver.request import Request
from .._methods.base import Iteration, Method, Task
from . import _schedule
from ._iteration import iterate
from ._monitor import Monitor
from ._results import Results
from ._schedule import Instances, Stage

_LOGGER = logging.getLogger("torchgne.solve")


def work_through(request: Request, monitor: Monitor, results: Results) -> None:
    """Adds to `results` until they are all solved, the schedule ends, or the call must stop."""
    with monitor.catching_interrupts(), contextlib.suppress(deadline.Abandoned), deadline.abandoning(grace=True):
        for stage in _schedule.current():
            if results.complete or _must_stop(stage, monitor):
                return
            if results.has_any(stage.instances) and stage.method.suits(request):
                _run_stage(stage, request, monitor, results)


def _must_stop(stage: Stage, monitor: Monitor) -> bool:
    """A callback ends the run that it follows and all further attempts, but every instance gets its first."""
    return monitor.cause is not None if stage.instances is Instances.NEW else monitor.stopped


def _run_stage(stage: Stage, request: Request, monitor: Monitor, results: Results) -> None:
    among = None
    monitor.method = stage.name
    for round in range(stage.rounds):
        began = time.perf_counter()
        solved = results.solved_count if _LOGGER.isEnabledFor(logging.DEBUG) else None
        worked: list[Task] = []
        for task in results.tasks(stage.instances, among, stage.method.capacity(request, round), round):
            # The first task was asked for in time, and its method may have done the work already.
            if (worked or round) and _must_stop(stage, monitor):
                break
            proposal = stage.method.propose(task)
            if isinstance(proposal, Iteration):
                task = proposal.task
                results.add_run(proposal, iterate(proposal, monitor))
            elif proposal is not None:
                results.add_candidate(task, stage.method, proposal, _judged(proposal, task, stage.method))
            worked += [task] if proposal is not None else []
            monitor.done = results.done_count
        if solved is not None and worked:
            tried = sum(task.batch.numel() for task in worked)
            seconds = time.perf_counter() - began
            _LOGGER.debug("%s: solved %d of %d in %.3g s", stage.name, results.solved_count - solved, tried, seconds)
        if not worked or round + 1 == stage.rounds:
            return
        among = torch.cat([task.numbers for task in worked])


def _judged(candidate: Candidate, task: Task, method: Method) -> Verdict | ClosedForm | None:
    """`None` if no instance is ready to be judged, or if time runs out."""
    request = task.request
    limit = request.options.max_steps
    if limit is not None:
        candidate.finished = candidate.finished & (candidate.steps <= limit)
    if request.followed and task.past is None:
        # The callbacks need an optimizer to follow, which will go on from this point.
        return None
    has_matrices = task.past is None and request.free_to_choose
    try:
        if method.compiled and request.model is not None:
            return certify_compiled(candidate, lambda: task.game, request.model, task.instances, request.options.tol)
        return certify(candidate, lambda: task.game, task.matrices if has_matrices else None, request.options.tol)
    except deadline.Abandoned:
        return None
