"""Whoever follows a call of `solve`: its log, callbacks and progress bar, and the user's Ctrl-C."""

import contextlib
import sys
import time
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from .._certify.assessment import assess
from .._certify.status import Status
from .._certify.verdict import Verdict
from .._core import deadline
from .._driver.interrupts import Interrupts
from .._driver.loop import Observer, drive, every
from .._driver.request import Request, default_start
from .._driver.run import PATIENCE, Run
from ..optim import GameOptimizer, Newton
from ..training import Solution, Trainer, _metrics
from ..training._log import RunLog
from ..training._trainer import Callback

# Steps between a first-order method's certificates: for callbacks, and otherwise.
_WATCHED_EVERY, _UNWATCHED_EVERY = 10, 25
# Steps between the metrics that cost a second certificate, if only a log is looking.
_DETAILS_EVERY = 100


def _thinning(taken: int) -> bool:
    """A certificate costs several Newton steps, so a log gets one at steps 1, 2, 4, 16, 64 and so on."""
    return taken == 2 or (taken.bit_count() == 1 and taken.bit_length() % 2 == 1)


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`. `solution` holds the best points. An instance that had not begun has its start."""

    def __init__(self, solution: Solution) -> None:
        super().__init__()
        self.solution = solution


class _StepCounter(Observer):
    taken = 0

    def step(self, run: Run, moving: Tensor) -> None:
        run.step(moving)
        self.taken += 1


@dataclass
class Monitor:
    """The curves follow the first run. Where more work was done, a last point covers every instance."""

    log: RunLog
    callbacks: list[Callback]
    progress: bool
    instances: int
    interrupted: bool = False
    # The instances that are solved.
    done: int = 0
    # The stage of the schedule that ran last.
    method: str = "none"
    _attempts: int = 0
    _steps: _StepCounter | None = None
    _stopped: bool = False
    _begun: bool = False
    _first: Trainer | None = None
    _first_instances: int = 0

    @property
    def stopped(self) -> bool:
        """Whether no further attempt may begin."""
        return self._stopped or self.interrupted or deadline.expired()

    @property
    def cause(self) -> Status | None:
        """That of an early end, unless a callback asked for it."""
        if self.interrupted:
            return Status.INTERRUPTED
        return Status.OUT_OF_TIME if deadline.expired() else None

    @property
    def looking(self) -> bool:
        """Whether anyone follows the steps of the next run."""
        return not self._begun and (self.log.enabled or bool(self.callbacks))

    def describe(self) -> str:
        """How far the call has come. Another thread asks."""
        parts = [f"{min(self.done, self.instances):,} of {self.instances:,} instances done"] * (self.instances > 1)
        parts += [f"run {self._attempts:,}"] * (self._attempts > 0)
        parts += [f"step {self._steps.taken:,}"] if self._steps else []
        return ", ".join(["solving", *parts])

    @contextlib.contextmanager
    def catching_interrupts(self) -> Iterator[None]:
        """Ctrl-C abandons the work inside, and no other."""
        try:
            yield
        except KeyboardInterrupt:
            self.interrupted = True

    @contextlib.contextmanager
    def deferring_interrupts(self) -> Iterator[None]:
        """For work without which the results so far would be lost."""
        with Interrupts() as interrupts:
            yield
        self.interrupted = self.interrupted or interrupts.requested

    def train(
        self, optimizer: GameOptimizer, budget: Tensor | int, tol: float | None, *, defers: bool = False
    ) -> Verdict:
        """Runs one optimizer, with no more certificates on the way than it and whoever is looking need.

        If it `defers` and nobody looks, the last few unsolved instances are left `out of steps`.
        """
        first, recorded, self._begun = not self._begun, self.looking, True
        callbacks = self.callbacks if first else []
        self._attempts, self._steps = self._attempts + 1, None
        if isinstance(optimizer, Newton):
            # It knows when it is done, so one certificate at the end is enough.
            due = every(1) if callbacks else _thinning if recorded else every(sys.maxsize)
        else:
            due = every(_WATCHED_EVERY if callbacks else _UNWATCHED_EVERY)
        if not recorded and not self.progress:
            run = Run(optimizer, budget, tol, PATIENCE, None, False)
            run.defers = defers
            self._steps = _StepCounter()
            verdict = drive(run, due, self._steps)
            self.interrupted = self.interrupted or run.interrupted
            return verdict
        trainer = Trainer(optimizer, callbacks=callbacks, progress=self.progress)
        if first:
            trainer._log, trainer._instances = self.log, self.instances
            trainer._details_every = 1 if callbacks else _DETAILS_EVERY
        passive = isinstance(optimizer, Newton) and not callbacks
        verdict = trainer._drive(budget, tol, due, recorded=recorded, passive=passive)
        if first:
            self._first, self._first_instances = trainer, verdict.steps.numel()
        self.interrupted = self.interrupted or trainer._interrupted
        self._stopped = self._stopped or trainer._stopped
        return verdict

    def conclude(self, verdict: Verdict, request: Request) -> None:
        """Ends the log with the flat verdict on all instances."""
        if not self.log.enabled:
            return
        last = int(verdict.steps.max())
        if self._first is None:
            self._log_ends(verdict, request, last)
        elif last > self._first.step or verdict.steps.numel() > self._first_instances:
            with self.log.opened():
                self.log.scalars(_metrics.summary(verdict, request.game.is_general), max(last, self._first.step + 1))

    def _log_ends(self, verdict: Verdict, request: Request, last: int) -> None:
        """No optimizer has run, so the curves have two points: the start and the answer."""
        general = request.game.is_general
        # The dearer metrics are those of the instances that fit in memory at once, as they are in a run.
        numbers = torch.arange(min(len(verdict.steps), request.plan.capacity), device=verdict.steps.device)
        game = request.game.select(request.batch, numbers, may_guess=False)
        points = {last: _metrics.summary(verdict, general)}
        if not self.stopped and time.monotonic() < request.options.end:
            points[last] |= _metrics.details(game, verdict.take(numbers), general)
            if last and request.x0 is None:
                everyone = torch.ones_like(numbers, dtype=torch.bool)
                start = assess(game, default_start(game, None, numbers.shape), None, request.options.tol, everyone)
                points[0] = _metrics.summary(start, general) | _metrics.details(game, start, general)
        facts = {
            "solver": self.method,
            "game": type(request.game.source.game).__name__,
            "players": request.game.layout.players,
            "instances": self.instances,
            "tol": "default" if request.options.tol is None else request.options.tol,
        }
        with self.log.opened():
            self.log.hyperparameters(facts, points[last])
            for step in sorted(points):
                self.log.scalars(points[step], step)
