"""One call from a leader's problem to a checked local optimum."""

import math
import time
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._certify.status import Status
from .._core.eager import eager
from .._core.tensors import check_count, check_positive
from .._driver.solution import Solution, brief
from .._driver.storage import PathLike
from .._errors import ConvergenceError, warn
from ..constraints import Constraint
from ..games import PseudoGame
from ..training._log import RunLog
from .decisions import Decisions
from .search import Search
from .trials import Trials

# The samples for each decision, and in all.
_SAMPLES, _MOST_SAMPLES = 64, 512
# A game that fails at many decisions would otherwise take `solve`'s many restarts at each.
_RESTARTS = 4
_LOGGED = 16
_OPTIONS = "tol", "solver", "restarts", "weights", "memory_budget", "local", "require_proof", "proof_budget"
_ADVICE = {
    Status.STALLED: (
        "no better decision was found, but this one is not shown to be a peak. The followers' game fails beside it, or "
        "the leader's value jumps there or has no gradient."
    ),
    Status.OUT_OF_STEPS: "max_solves ran out, and this is the best decision so far. Raise it.",
    Status.OUT_OF_TIME: "time_limit ran out, and this is the best decision so far. Raise it.",
}


@dataclass(frozen=True, repr=False, eq=False)
class StackelbergSolution:
    """The best decision that was tried. Nothing in it has a gradient.

    Attributes:
        decision: `(p,)`.
        value: the leader's utility there; NaN if the followers' game was solved nowhere.
        status: `local` if it passed the check of a local optimum. Else `stalled`, `out of steps` or `out of time`.
        solution: that of the followers at the decision, with their own verdict.
        solves: the batched solves that it took.
        tried, skipped: the decisions in all, and those at which the followers' game or the utility failed.
    """

    decision: Tensor
    value: Tensor
    status: Status
    solution: Solution
    solves: int
    tried: int
    skipped: int

    def __repr__(self) -> str:
        return (
            f"StackelbergSolution: {self.status} in {self.solves:,} solves, {self.skipped:,} of {self.tried:,} "
            f"decisions skipped\n  decision {brief(self.decision)}, value {self.value.item():.6g}\n"
            f"  followers {self.solution.status}{self.solution._evidence()}, profile {brief(self.solution.profile)}"
        )


@eager
@torch.inference_mode(False)
def stackelberg(
    followers: Callable[[Tensor], Any],
    utility: Callable[[Tensor, Any], Tensor],
    lower: Any,
    upper: Any,
    *,
    constraints: Iterable[Constraint] = (),
    samples: int | None = None,
    max_solves: int = 100,
    time_limit: float | None = None,
    seed: int = 0,
    log_dir: PathLike | None = None,
    strict: bool = False,
    **options: Any,
) -> StackelbergSolution:
    """The decision that is best for a leader, if the followers then play an equilibrium.

    It solves the followers' game at many decisions in one batch, and climbs from the best by implicit gradients, with a
    method that can stop on a kink. The result is a local optimum at best. Where the followers have several equilibria,
    they are taken to play the one that `solve` finds.

    Args:
        followers: for decisions `(*batch, p)`, their game or `Model`, with that batch shape.
        utility: the leader's `(*batch)`, from the decisions and the followers' profiles; or a `Model`'s `v`.
        lower: finite bounds `(p,)`, or a number, on up to 50 decisions. A tensor sets the dtype and device.
        upper: the same from above.
        constraints: further ones on the decisions, as for a game of one player.
        samples: the decisions of the first batch. By default 64 p, up to 512.
        max_solves: the limit on batched solves.
        time_limit: seconds.
        log_dir: a folder for TensorBoard.
        strict: raise `ConvergenceError` in place of the warning, unless the status is `local`.
        options: those of `solve` for the followers: `tol`, `solver`, `restarts` (by default 4), `weights`,
            `memory_budget`, `local`, `require_proof` and `proof_budget`.
    """
    for name, function in (("followers", followers), ("utility", utility)):
        if not callable(function) or isinstance(function, PseudoGame):
            raise TypeError(f"{name} must be a function of the leader's decisions, got {type(function).__name__}")
    if unknown := options.keys() - set(_OPTIONS):
        raise TypeError(
            f"stackelberg takes no {', '.join(sorted(unknown))}. Of solve's options it takes {', '.join(_OPTIONS)}."
        )
    check_count(max_solves, "max_solves")
    end = math.inf if time_limit is None else time.monotonic() + check_positive(time_limit, "time_limit")
    decisions, log = Decisions(lower, upper, constraints), RunLog(log_dir, None)
    samples = min(_SAMPLES * decisions.size, _MOST_SAMPLES) if samples is None else check_count(samples, "samples", 2)
    trials = Trials(
        followers, utility, decisions, {"restarts": _RESTARTS, "seed": check_count(seed, "seed", 0)} | options
    )
    search = Search(trials, decisions, samples, seed)
    with log.opened():
        status = _run(search, trials, log, max_solves, end)
    if status is not Status.OUT_OF_TIME and trials.depends_on_choice():
        warn(
            "the followers have a continuum of equilibria here, and the leader's value holds only for the one returned"
        )
    assert trials.best is not None
    decision, solution = trials.best
    best, skipped = trials.values.max(), int(np.isinf(trials.values).sum())
    value = decision.new_tensor(best if best > -math.inf else math.nan)
    found = StackelbergSolution(decision, value, status, solution, trials.solves, len(trials.values), skipped)
    _report(found, strict)
    return found


def _run(search: Search, trials: Trials, log: RunLog, max_solves: int, end: float) -> Status:
    for _ in range(max_solves):
        rows = trials.add(search.proposals(), None if end == math.inf else max(0.0, end - time.monotonic()))
        if trials.best is None:
            raise ValueError("no decision was found that meets the bounds and the constraints")
        decisions = {f"leader/decision_{k}": each for k, each in enumerate(trials.best[0][:_LOGGED].tolist())}
        metrics = {"leader/value": trials.values.max(), **decisions} if np.isfinite(trials.values.max()) else {}
        log.scalars(metrics | {"leader/skipped": np.isinf(trials.values).sum()}, trials.solves)
        if time.monotonic() >= end:
            return Status.OUT_OF_TIME
        search.advance(rows)
        if search.status is not None:
            return search.status
    return Status.OUT_OF_STEPS


def _report(found: StackelbergSolution, strict: bool) -> None:
    if found.status is Status.LOCAL:
        return
    lines = [f"the leader's search ended {found.status}: {_ADVICE[found.status]}"]
    if found.skipped == found.tried:
        lines = [f"all {found.tried:,} decisions were skipped, as the followers' game or the leader's utility failed"]
        lines += [f"at the first, {line}" for line in found.solution._failures()]
    if strict:
        error = ConvergenceError("\n  ".join(lines))
        error.solution = found
        raise error
    warn("\n  ".join(lines))
