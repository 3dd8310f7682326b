"""One call from a game to a certified equilibrium."""

import contextlib
import math
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from .._certify.closed_form import ClosedForm
from .._certify.independence import require_independent
from .._certify.status import CODES, Status
from .._certify.verdict import Verdict
from .._core import autodiff, deadline
from .._core.eager import eager
from .._driver.packaging import solution_of, solution_of_closed_form
from .._driver.request import Options, Request, make_request
from .._driver.solution import Solution, report
from .._driver.storage import PathLike
from ..games import PseudoGame
from ..games._lowering import require_game
from ..optim import GameOptimizer
from ..training._log import RunLog
from ..training._trainer import Callback
from . import _gradients
from ._attempts import work_through
from ._confirmation import unconfirmed
from ._monitor import Interrupted, Monitor
from ._progress import status_line
from ._results import Results


@eager
def solve(
    game: PseudoGame,
    x0: Any = None,
    *,
    tol: float | None = None,
    max_steps: int | None = None,
    starts: Any = None,
    log_dir: PathLike | None = None,
    strict: bool = False,
    weights: Any = None,
    solver: str | type[GameOptimizer] | None = None,
    restarts: int | None = None,
    seed: int = 0,
    memory_budget: int = 2**31,
    callbacks: Iterable[Callback] = (),
    progress: bool | None = None,
    time_limit: float | None = None,
    local: bool = False,
    require_proof: bool = False,
    proof_budget: int | None = None,
) -> Solution:
    """Finds a VE of each instance, or a GNE of a general pseudo-game, and certifies it.

    It picks a method, falls back on others, and restarts the unsolved instances. In grad mode, the profile
    and multipliers are twice differentiable in every tensor of the game that requires a gradient. On Ctrl-C, the
    `KeyboardInterrupt` carries the best points so far as its `solution`.

    Args:
        x0: a start `(*batch, D)`, one number for all variables, or an earlier `Solution`. It may be infeasible.
        tol: the exploitability to prove. By default each player is judged on their own scale.
        max_steps: the limit on each instance's steps, over all attempts. By default, each attempt gets 200 of
            Newton's, or up to 20,000 of a first-order method.
        starts: a count, or an `(m, D)` array, of starts to run side by side on a new first axis.
        log_dir: a folder for TensorBoard.
        strict: raise `ConvergenceError` in place of the warning.
        weights: positive `(*batch, n)`. Gives Rosen's normalised equilibrium, in which player i pays
            `multipliers / weights[i]`. The solution's bounds are then those of the game with weighted utilities.
        solver: a class from `torchgne.optim`, or its name. Then no other is tried.
        restarts: random restarts for an unsolved instance. By default 48 for Newton, 4 for a dynamic game or
            a `local` solve of over 16 variables, 2 for the matrix-free method, and none with a given `solver`.
        seed: for random starts. The global generator is never touched.
        memory_budget: bytes of working memory. Larger batches are solved in chunks.
        callbacks: as for `Trainer`. Like the log's curves, they follow the first run of an optimizer.
        progress: `True` shows a bar for each attempt, and `False` nothing. By default, a call that has taken two
            seconds shows a status line, if it runs in a terminal.
        time_limit: seconds, kept to within half a second or one factorisation. Unfinished instances keep their best
            point, with the status `out of time`.
        local: asks for a local equilibrium. Each player's conditions of first and second order are checked, and
            nothing further away. The status is then `local`, with no warning, and `Solution.solved` is true.
        require_proof: accepts nothing but a proof. A point that only probes support is `local`, not `converged`.
        proof_budget: the boxes that branch and bound may evaluate for each group of variables, at each point that
            is judged. By default up to 2,000 for one variable, and six times as many for each further one; fewer
            where the function is long or the groups are very many.
    """
    solution = solve_quietly(
        game, x0, tol=tol, max_steps=max_steps, starts=starts, weights=weights, solver=solver, restarts=restarts,
        seed=seed, memory_budget=memory_budget, time_limit=time_limit, local=local, log_dir=log_dir,
        callbacks=callbacks, progress=progress, require_proof=require_proof, proof_budget=proof_budget,
    )  # fmt: skip
    report(solution, strict)
    return solution


def solve_quietly(
    game: PseudoGame, x0: Any, *, log_dir: PathLike | None = None, callbacks: Iterable[Callback] = (),
    progress: bool | None = None, **options: Any,
) -> Solution:  # fmt: skip
    """`solve`, without its warning of failed instances."""
    require_game(game)
    checked = Options(x0, **options)
    monitor = None
    with status_line(progress is None, lambda: monitor.describe() if monitor else "checking the game"):
        request = make_request(game, checked)
        monitor = Monitor(RunLog(log_dir, None), list(callbacks), bool(progress), request.batch.numel())
        request.followed = bool(monitor.callbacks)
        return fulfil(request, monitor, partial(_find, request, monitor, None))


def fulfil(request: Request, monitor: Monitor, work: Callable[[], Verdict | ClosedForm]) -> Solution:
    """Turns the flat verdict that `work` gives into a solution, with its last log entry and its gradients."""
    differentiable = request.checked and not request.plain and _gradients.is_wanted(request)
    # For a small plain game, leaving modes that are not on would take a twentieth of the time.
    ordinary = request.plain and not torch.is_inference_mode_enabled()
    with torch.set_grad_enabled(False) if ordinary else autodiff.no_graph():
        with deadline.until(request.options.end):
            found = work()
        # A closed form rests on the library's own code, or on programs, which show that nothing is mixed.
        trusted = request.plain or bool(request.game.source.programs)
        if isinstance(found, ClosedForm) and trusted and not monitor.log.enabled:
            solution = solution_of_closed_form(found, request.game, request.batch)
            verdict = _in_batch_shape(Verdict.of(found, request.game.dtype), request) if differentiable else None
        else:
            solution, verdict = _concluded(Verdict.of(found, request.game.dtype), request, monitor)
        if request.price_scale is not None:
            solution = replace(solution, multipliers=solution.multipliers * request.price_scale)
    if differentiable and verdict is not None and not monitor.interrupted:
        with monitor.catching_interrupts():
            solution = _gradients.attach(solution, verdict, request)
    if monitor.interrupted:
        raise Interrupted(solution)
    return solution


def _concluded(flat: Verdict, request: Request, monitor: Monitor) -> tuple[Solution, Verdict]:
    with monitor.deferring_interrupts():
        monitor.conclude(flat, request)
        verdict = _in_batch_shape(flat, request)
        if request.checked:
            claimed = verdict.converged | verdict.local
            require_independent(request.game.weighted(None), verdict.profile, claimed, verdict.finite, verdict.proved)
        return solution_of(verdict, request.game), verdict


def _in_batch_shape(flat: Verdict, request: Request) -> Verdict:
    if len(request.batch) == 1:
        return flat
    return flat.map(lambda field: field.reshape((*request.batch, *field.shape[1:])))


def find_verdict(request: Request, monitor: Monitor, numbers: Tensor | None = None) -> Verdict:
    """The flat verdict on the instances `numbers`, or on all."""
    return Verdict.of(_find(request, monitor, numbers), request.game.dtype)


def _find(request: Request, monitor: Monitor, numbers: Tensor | None) -> Verdict | ClosedForm:
    """What a sliced copy of the game gave is confirmed on the game."""
    results = Results(request, numbers)
    work_through(request, monitor, results)
    verdict = results.final(monitor.cause)
    if isinstance(verdict, ClosedForm) or not request.guessed:
        return verdict
    with monitor.deferring_interrupts():
        # Where time runs out first, no claim stands.
        mask = verdict.has(Status.CONVERGED, Status.LOCAL, Status.INFEASIBLE, Status.UNBOUNDED)
        with contextlib.suppress(deadline.Abandoned), deadline.abandoning(grace=True):
            mask = unconfirmed(request, results.numbers, verdict) if mask.any() or not monitor.stopped else mask
    (doubtful,) = mask.nonzero(as_tuple=True)
    if len(doubtful) and not monitor.stopped:
        results.reopen(results.numbers[doubtful])
        work_through(request, monitor, results)
        return results.final(monitor.cause)
    verdict.status = verdict.status.index_fill(0, doubtful, CODES[monitor.cause or Status.OUT_OF_STEPS])
    verdict.upper = verdict.upper.index_fill(0, doubtful, math.inf)
    return verdict
