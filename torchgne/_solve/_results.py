"""Each instance's best verdict so far, over the flattened batch."""

import math
import sys
from collections.abc import Iterator

import torch
from torch import Tensor

from .._certify.certifier import Candidate
from .._certify.closed_form import ClosedForm
from .._certify.status import CODES, Status
from .._certify.verdict import Verdict
from .._core import deadline
from .._core.tensors import WIDE, select
from .._driver.request import Request, default_start
from .._methods.base import History, Iteration, Method, Task
from ._schedule import Instances

_STALLED = Status.STALLED, Status.OUT_OF_STEPS
_STATUSES = {
    Instances.STALLED: _STALLED,
    Instances.BROKEN: (*_STALLED, Status.NON_FINITE),
    Instances.FAILED: (*_STALLED, Status.NON_FINITE, Status.UNBOUNDED),
}


class Results:
    """Its tensors are made when they are first needed, as most calls end with the first verdict.

    Attributes:
        complete: every instance is solved, or proved infeasible.
        done_count: the instances of which that is true.
    """

    def __init__(self, request: Request, wanted: Tensor | None) -> None:
        """Only the instances `wanted` are solved, if they are given."""
        self._wanted = wanted
        self._request = request
        self._count = request.batch.numel()
        self.complete = False
        self.done_count = 0
        # Set where one closed form has accepted everything.
        self._closed: ClosedForm | None = None
        self._best: Verdict | None = None
        self._latest: Verdict | None = None
        self._previous: Tensor | None = None
        # Which instances have no verdict, where `None` stands for all; and which an optimizer has worked on.
        self._new = None if wanted is None else self._filled(False).index_fill_(0, wanted, True)
        self._new_count = self._count if wanted is None else len(wanted)
        self._run: Tensor | None = None
        self._hint: Tensor | None = None
        self._hint_y: Tensor | None = None

    @property
    def numbers(self) -> Tensor:
        return Task(self._request, self._wanted).numbers

    @property
    def solved_count(self) -> int:
        if self._best is None:
            return self.done_count
        return int(self._best.has(Status.CONVERGED, Status.LOCAL).sum())

    def has_any(self, instances: Instances) -> bool:
        """The usual cases are told by counts, which a device need not be asked for."""
        if instances is Instances.NEW:
            return self._new_count > 0
        if instances is Instances.RUN or self._run is None:
            return self._run is not None
        mask = self._mask(instances)
        return self.done_count < self._count and mask is not None and bool(mask.any())

    def _mask(self, instances: Instances) -> Tensor | None:
        if instances is Instances.NEW:
            return self._new
        if self._best is None or self._run is None:
            return self._filled(False)
        if instances is Instances.RUN:
            return self._run
        mask = self._run & self._best.has(*_STATUSES[instances])
        limit = self._request.options.max_steps
        return mask if limit is None else mask & (self._best.steps < limit)

    def _filled(self, value: bool) -> Tensor:
        return torch.full((self._count,), value, device=self._request.game.device)

    def tasks(self, instances: Instances, among: Tensor | None, capacity: int, round: int) -> Iterator[Task]:
        """Those `instances`, if they are `among` the given numbers, in even parts of at most `capacity`."""
        mask = self._mask(instances)
        if self._count <= capacity and instances is Instances.NEW and self._new_count == self._count:
            yield Task(self._request, None, self._hint, self._hint_y)
            return
        mask = self._filled(True) if mask is None else mask
        numbers = mask.nonzero()[:, 0] if among is None else among[mask[among]]
        for index in numbers.tensor_split(-(-len(numbers) // capacity)) if len(numbers) else ():
            task = Task(self._request, index, round=round)
            task.hint = None if self._hint is None else self._hint[index]
            task.hint_y = None if self._hint_y is None else self._hint_y[index]
            if instances is not Instances.NEW:
                assert self._best is not None and self._latest is not None and self._previous is not None
                task.past = History(self._best, self._latest, self._previous).take(index)
            yield task

    def add_candidate(
        self, task: Task, method: Method, candidate: Candidate, found: Verdict | ClosedForm | None
    ) -> None:
        if isinstance(found, ClosedForm) and task.index is None and (found.passes & found.accurate).all():
            self._closed = found
            self.done_count = self._count
            self.complete = True
            return
        verdict = None if found is None else Verdict.of(found, self._request.game.dtype)
        if task.past is not None:
            if verdict is not None:
                self._store(task.numbers, _with_candidate(task.best, verdict, method.preferred))
            return
        if verdict is not None:
            (accepted,) = _accepted(verdict).nonzero(as_tuple=True)
            if len(accepted) == task.batch.numel():
                self._store_new(task.numbers, verdict)
                return
            self._store_new(task.numbers[accepted], verdict.take(accepted))
        if deadline.expired():
            self._keep_unjudged(task, candidate)
        elif method.hands_over:
            self._hand_over(task, candidate)

    def _keep_unjudged(self, task: Task, candidate: Candidate) -> None:
        """No other method will follow, so an unfinished point is the best so far."""
        numbers = task.numbers
        profile = candidate.profile.reshape(len(numbers), -1)
        left = profile.isfinite().all(-1) & (True if self._new is None else self._new[numbers])
        if left.any():
            game = self._request.select(numbers[left])
            verdict = Verdict.unjudged(game, profile[left].to(game.dtype), Status.OUT_OF_TIME)
            limit = self._request.options.max_steps
            verdict.steps = candidate.steps.flatten()[left].clamp_max(sys.maxsize if limit is None else limit)
            self._store_new(numbers[left], verdict)

    def _hints(self) -> Tensor:
        if self._hint is None:
            game = self._request.game
            self._hint = game.like.new_full((self._count, game.layout.size), math.nan, dtype=WIDE)
        return self._hint

    def _hand_over(self, task: Task, candidate: Candidate) -> None:
        numbers = task.numbers
        profile = candidate.profile.reshape(len(numbers), -1).to(WIDE)
        hints = self._hints()
        # The first point stays, as a later method may have solved a changed game.
        hints[numbers] = select(hints[numbers].isfinite().all(-1), hints[numbers], profile)
        if candidate.y is not None:
            shape = candidate.y.shape[candidate.steps.ndim :]
            if self._hint_y is None:
                self._hint_y = candidate.y.new_zeros(self._count, *shape)
            self._hint_y[numbers] = candidate.y.reshape(len(numbers), *shape)

    def add_run(self, iteration: Iteration, found: Verdict) -> None:
        task = iteration.task
        numbers = task.numbers
        limit = self._request.options.max_steps
        if task.past is None:
            self._store_new(numbers, found)
            if self._request.starts is not None:
                # Drawn starts count as given ones, and are dear to draw again.
                self._hints()[numbers] = iteration.start.reshape(len(numbers), -1).to(WIDE)
        else:
            self._store(numbers, _with_run(task.best, found, limit))
        self._run = (self._filled(False) if self._run is None else self._run).index_fill_(0, numbers, True)
        self._latest = self._placed(self._latest, numbers, found)
        if self._previous is None:
            self._previous = torch.zeros_like(self._latest.profile)
        self._previous[numbers] = (found if task.past is None else task.latest).profile
        # A given start may yet replace a solved instance's answer.
        self.complete = self.complete and task.past is not None

    def _store_new(self, numbers: Tensor, verdict: Verdict) -> None:
        self._new = (self._filled(True) if self._new is None else self._new).index_fill_(0, numbers, False)
        self._new_count -= len(numbers)
        self._store(numbers, verdict)

    def _store(self, numbers: Tensor, verdict: Verdict) -> None:
        self._best = self._placed(self._best, numbers, verdict)
        self.done_count = int(self._best.has(Status.CONVERGED, Status.LOCAL, Status.INFEASIBLE).sum())
        self.complete = self.done_count == self._count

    def _placed(self, whole: Verdict | None, numbers: Tensor, part: Verdict) -> Verdict:
        """It writes in place, since a copy for each part of a large batch would take quadratic time."""
        if whole is None:
            whole = part.map(lambda field: field.new_zeros(self._count, *field.shape[1:]))
            whole.status.fill_(CODES[Status.OUT_OF_STEPS])
        return whole.combine(part, lambda field, new: field.index_copy_(0, numbers, new))

    def reopen(self, numbers: Tensor) -> None:
        """Forgets the verdicts on these instances, and closes the others."""
        assert self._best is not None
        self._best = self._best.map(torch.clone)
        self._best.status[numbers] = CODES[Status.OUT_OF_STEPS]
        self._new = self._filled(False).index_fill_(0, numbers, True)
        self._new_count = len(numbers)
        self.done_count = 0
        self._run = None
        self.complete = False

    def final(self, cut_short: Status | None) -> Verdict | ClosedForm:
        """The verdict on the wanted instances. What is unfinished gets the status `cut_short`, if that is why."""
        if self._closed is not None:
            return self._closed
        if self.done_count < self._count:
            self._close(cut_short)
        assert self._best is not None
        return self._best if self._wanted is None else self._best.take(self._wanted)

    def _close(self, cut_short: Status | None) -> None:
        stalled = self._mask(Instances.STALLED)
        (new,) = (self._filled(True) if self._new is None else self._new).nonzero(as_tuple=True)
        if len(new) == self._count:
            self._best = self._unstarted(new, cut_short or Status.OUT_OF_STEPS)
            return
        if len(new):
            self._store_new(new, self._unstarted(new, cut_short or Status.OUT_OF_STEPS))
        assert self._best is not None and stalled is not None
        if cut_short is Status.OUT_OF_TIME:
            self._best.status.masked_fill_(stalled, CODES[cut_short])

    def _unstarted(self, numbers: Tensor, status: Status) -> Verdict:
        task = Task(self._request, None if len(numbers) == self._count else numbers)
        start = task.share(self._request.x0, 1)
        if self._hint is not None:
            start = self._hint[numbers].reshape(*task.batch, -1).to(task.game.dtype)
        return Verdict.unjudged(task.game, default_start(task.game, start, task.batch), status).flattened()


def _accepted(verdict: Verdict) -> Tensor:
    return (verdict.has(Status.CONVERGED) & verdict.sharp) | verdict.has(Status.LOCAL)


def _with_candidate(old: Verdict, found: Verdict, preferred: bool) -> Verdict:
    passes = found.has(Status.CONVERGED) | (found.has(Status.LOCAL) & ~old.converged)
    kept = found.where(passes & (preferred | found.beats(old)), old)
    kept.steps = old.steps + found.steps
    return kept


def _with_run(old: Verdict, found: Verdict, max_steps: int | None) -> Verdict:
    # A run that follows an unbounded gain only ends further out.
    still_unbounded = old.has(Status.UNBOUNDED) & ~(found.converged | found.local)
    kept = found.where(found.beats(old) & ~still_unbounded, old)
    kept.steps = old.steps + found.steps
    unfinished = kept.has(Status.STALLED, Status.OUT_OF_STEPS, Status.INTERRUPTED)
    # An attempt's own step limit is not the user's budget.
    status = torch.where(old.has(Status.OUT_OF_STEPS), old.status, CODES[Status.STALLED])
    if max_steps is not None:
        status = status.masked_fill(kept.steps >= max_steps, CODES[Status.OUT_OF_STEPS])
    status = torch.where(found.has(Status.INTERRUPTED), found.status, status)
    kept.status = torch.where(unfinished, status, kept.status)
    return kept
