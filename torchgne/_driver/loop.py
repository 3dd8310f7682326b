"""Steps an optimizer until its run ends."""

from collections.abc import Callable

from torch import Tensor

from .._certify.verdict import Verdict
from .._core import deadline
from .interrupts import Interrupts
from .run import Run

# Whether a certificate is due after so many steps.
Schedule = Callable[[int], bool]


def every(steps: int) -> Schedule:
    return lambda taken: taken % steps == 0


class Observer:
    """Follows a run, and may end it by setting `stopped`. This one does nothing."""

    stopped = False

    def step(self, run: Run, moving: Tensor) -> None:
        """Must take the step."""
        run.step(moving)

    def evaluated(self, run: Run) -> None:
        """Called after each certificate."""

    def stops(self, run: Run, wished: bool) -> bool:
        """Has the last word on ending early. Called before the first step, and after each and its certificate."""
        return wished

    def ended(self, run: Run) -> None:
        """Called last, while Ctrl-C is still deferred."""


def drive(run: Run, due: Schedule, observer: Observer, taken: int = 0, earlier: Tensor | None = None) -> Verdict:
    """Certifies when `due`, with steps counted on from `taken`, and at the end. Ctrl-C ends the run early.

    `earlier` is the best profile of an earlier run.
    """
    with Interrupts() as interrupts:
        try:
            if earlier is not None:
                # The game or the tolerance may have changed, so it is assessed anew.
                run.consider(earlier)
            _loop(run, due, observer, taken, interrupts)
        except deadline.Abandoned:
            run.abandon()
        except KeyboardInterrupt:
            if run.best is None:
                raise
            interrupts.requested = True
        run.interrupted = interrupts.requested
        verdict = run.conclude()
        observer.ended(run)
    return verdict


def _loop(run: Run, due: Schedule, observer: Observer, taken: int, interrupts: Interrupts) -> None:
    def evaluate() -> None:
        run.evaluate()
        observer.evaluated(run)

    def stops() -> bool:
        return observer.stops(run, observer.stopped or interrupts.requested or deadline.expired())

    evaluated = run.assesses_start
    if evaluated:
        evaluate()
    while not stops() and (moving := run.moving()).any():
        observer.step(run, moving)
        taken += 1
        evaluated = due(taken)
        if evaluated:
            evaluate()
    if not evaluated:
        evaluate()
