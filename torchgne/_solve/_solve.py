"""One call from a game to a certified equilibrium."""

import math
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff
from ..games import PseudoGame
from ..games._views import Subset
from ..optim import GameOptimizer
from ..training import Solution, _metrics
from ..training._log import RunLog
from ..training._solution import report
from ..training._storage import PathLike
from ..training._verdict import Verdict
from . import _gradients
from ._attempts import Attempts, Interrupted
from ._request import Request, make_request

# Chunks whose work stays near this size run faster than larger ones, as they keep to the caches.
_COMFORTABLE_BYTES = 2**28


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
    progress: bool = False,
) -> Solution:
    """Finds a VE of each instance, or a GNE of a general pseudo-game, and proves it.

    It picks a method, falls back on others, and restarts the unsolved instances. In grad mode, the profile
    and multipliers are differentiable in every tensor of the game that requires a gradient. On Ctrl-C, the
    `KeyboardInterrupt` carries the best points so far as its `solution`.

    Args:
        x0: a start `(*batch, D)`, one number for all variables, or an earlier `Solution`. It may be infeasible.
        tol: the exploitability to prove. The default follows the dtype and the game's scale.
        max_steps: the limit on each instance's steps, over all attempts.
        starts: a count, or an `(m, D)` array, of starts to run side by side on a new first axis.
        log_dir: a folder for TensorBoard.
        strict: raise `ConvergenceError` in place of the warning.
        weights: positive `(*batch, n)`. Gives Rosen's normalised equilibrium, in which player i pays
            `multipliers / weights[i]`.
        solver: a class from `torchgne.optim`, or its name. Then no other is tried.
        restarts: random restarts for an unsolved instance. By default 48 for Newton, 2 for the matrix-free
            method, and none with a given `solver`.
        seed: for random starts. The global generator is never touched.
        memory_budget: bytes of working memory. Larger batches are solved in chunks.
        progress: show a progress bar.
    """
    with autodiff.no_graph():
        request = make_request(
            game, x0, tol=tol, max_steps=max_steps, starts=starts, weights=weights, solver=solver,
            restarts=restarts, seed=seed, memory_budget=memory_budget,
        )  # fmt: skip
        log = RunLog(log_dir, None)
    differentiable = _gradients.is_wanted(request, weights)
    with autodiff.no_graph():
        verdict, interrupted = solve_instances(request, None, log, progress)
        verdict = in_batch_shape(verdict, request)
        solution = to_solution(verdict, request)
    if interrupted:
        error = Interrupted()
        error.solution = solution
        raise error
    if differentiable:
        solution = _gradients.attach(solution, verdict, request, weights)
    report(solution, strict)
    return solution


def solve_instances(
    request: Request, index: Tensor | None, log: RunLog, progress: bool
) -> tuple[Verdict, bool]:
    """The flat verdict on the instances `index`, or on all, and whether Ctrl-C cut it short."""
    count = math.prod(request.batch)
    everything = torch.arange(count, device=request.game.device) if index is None else index
    size = request.capacity
    comfortable = max(1, _COMFORTABLE_BYTES // request.instance_bytes)
    if len(everything) > 2 * comfortable and Subset(request.game, request.batch, everything[:2]).is_cheap:
        size = min(size, comfortable)
    parts = everything.tensor_split(-(-len(everything) // size))
    verdicts, logged_step = [], None
    for number, part in enumerate(parts):
        # The curves follow the first attempt on the first chunk; the last point covers every instance.
        attempts = Attempts(
            request, None if len(part) == count else part, log if number == 0 else None, progress
        )
        first_steps = int(attempts.verdict.steps.max())
        attempts.finish()
        verdicts.append(attempts.verdict)
        if number == 0:
            logged_step = first_steps
        if attempts.interrupted and number + 1 < len(parts):
            raise Interrupted
    verdict = Verdict.concatenate(verdicts)
    last_step = int(verdict.steps.max())
    if log.enabled and logged_step is not None and (len(parts) > 1 or last_step > logged_step):
        with log.opened():
            log.scalars(_metrics.summary(verdict, request.game.is_general), max(last_step, logged_step + 1))
    return verdict, attempts.interrupted


def in_batch_shape(verdict: Verdict, request: Request) -> Verdict:
    return verdict.map(lambda field: field.reshape((*request.batch, *field.shape[1:])))


def to_solution(verdict: Verdict, request: Request) -> Solution:
    solution = verdict.solution(request.game)
    if request.price_scale is None:
        return solution
    return replace(solution, multipliers=solution.multipliers * request.price_scale)
