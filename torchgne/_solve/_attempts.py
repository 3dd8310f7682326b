"""The order in which methods and starts are tried. Each attempt is one trainer, on the unsolved instances."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor, nn

from .._core.tensors import select
from ..games import PseudoGame
from ..games._views import Subset
from ..optim import EDA, Extragradient, GameOptimizer, Newton
from ..training import Status, Trainer
from ..training._log import RunLog
from ..training._solution import CODES
from ..training._verdict import Verdict
from ._request import Request, default_start, random_starts

_NEWTON_STEPS = 200
_FIRST_ORDER_STEPS = 20_000
_FALLBACK_STEPS = 300
_FIRST_ORDER_EVAL_EVERY = 25
# Rounds of moving on from a better response, in a game that is not concave.
_MOVES = 5
_FIRST_RESTARTS = 4


class Interrupted(KeyboardInterrupt):
    """Ctrl-C during `solve`. `solution` holds the best points, where all instances had begun."""

    solution: object = None


class Attempts:
    """Solves the instances `index` of the request's flattened batch, or all of them in their own shape.

    `verdict` holds the results, with one flat batch axis.
    """

    def __init__(self, request: Request, index: Tensor | None, log: RunLog | None, progress: bool) -> None:
        self.request, self.interrupted = request, False
        self._whole = index is None
        self.index = (
            torch.arange(math.prod(request.batch), device=request.game.device) if index is None else index
        )
        self._progress = progress
        self.verdict = self._first(log)

    def _game(self, chosen: Tensor) -> PseudoGame:
        return Subset(self.request.game, self.request.batch, self.index[chosen])

    def _flat(self, data: Tensor | None, event: int) -> Tensor | None:
        """This part's share of per-instance data."""
        if data is None:
            return None
        shape = data.shape[data.ndim - event :]
        data = data.expand(*self.request.batch, *shape)
        return data if self._whole else data.reshape(math.prod(self.request.batch), *shape)[self.index]

    def _first(self, log: RunLog | None) -> Verdict:
        request = self.request
        game = request.game if self._whole else self._game(torch.ones_like(self.index, dtype=torch.bool))
        batch = request.batch if self._whole else self.index.shape
        start = default_start(game, self._flat(request.x0, 1), batch)
        multipliers = self._flat(request.multipliers, 2 if request.game.is_general else 1)
        if request.starts is not None:
            number = (self.index // math.prod(request.batch[1:])).reshape(batch)
            start = select(number > 0, random_starts(game, number, request.seed), start)
        warm = request.x0 is not None or request.starts is not None
        budget = request.max_steps
        if budget is None:
            budget = _NEWTON_STEPS if issubclass(request.solver, Newton) else _FIRST_ORDER_STEPS
        verdict = self._train(request.solver, game, start, budget, warm, multipliers, log)
        return verdict.map(lambda field: field.reshape(len(self.index), *field.shape[len(batch) :]).clone())

    def _train(
        self, solver: type[GameOptimizer], game: PseudoGame, start: Tensor, budget: Tensor | int, warm: bool,
        multipliers: Tensor | None = None, log: RunLog | None = None,
    ) -> Verdict:  # fmt: skip
        optimizer = solver([nn.Parameter(start.clone(memory_format=torch.contiguous_format))], game)  # type: ignore[call-arg]
        recorded = log is not None and log.enabled
        every = _FIRST_ORDER_EVAL_EVERY
        if isinstance(optimizer, Newton):
            optimizer._warm, optimizer._start_multipliers = warm, multipliers
            every = 1 if recorded else _NEWTON_STEPS
        trainer = Trainer(optimizer, eval_every=every, progress=self._progress)
        trainer._log = log or trainer._log
        verdict, interrupted = trainer._drive(budget, self.request.tol, recorded=recorded)
        self.interrupted = self.interrupted or interrupted
        return verdict

    def _unsolved(self, *statuses: Status) -> Tensor:
        pending = self.verdict.has(Status.STALLED, Status.OUT_OF_STEPS, *statuses) & (not self.interrupted)
        limit = self.request.max_steps
        return pending if limit is None else pending & (self.verdict.steps < limit)

    def _retry(
        self,
        chosen: Tensor,
        solver: type[GameOptimizer],
        starts: Tensor | range,
        steps: int,
        warm: bool = True,
    ) -> Verdict | None:
        """Runs the chosen instances from `starts` `(all, D)`, or side by side from numbered random starts."""
        width = len(starts) if isinstance(starts, range) else 1
        latest = self.verdict.map(torch.clone) if chosen.any() else None
        for part in chosen.nonzero()[:, 0].split(max(1, self.request.capacity // width)) if latest else ():
            if self.interrupted:
                break
            game, old = self._game(part), self.verdict.map(lambda field, part=part: field[part])
            if isinstance(starts, range):
                # With several starts of one game, each gets restarts of its own.
                lane = (
                    self.index[part] // math.prod(self.request.batch[1:]) if self.request.starts else 0 * part
                )
                numbers = part.new_tensor(list(starts)).unsqueeze(-1) + 2**20 * (lane + 1)
                start = random_starts(game, numbers, self.request.seed)
            else:
                start = starts[part].unsqueeze(0)
            limit = self.request.max_steps
            budget = steps if limit is None else (limit - old.steps).clamp_max(steps)
            found = _best_of(self._train(solver, game, start, budget, warm))
            kept = found.where(found.beats(old) & ~(old.has(Status.UNBOUNDED) & found.unbounded), old)
            kept.steps = old.steps + found.steps
            if self.interrupted or limit is not None:
                ended = Status.INTERRUPTED if self.interrupted else Status.OUT_OF_STEPS
                cut = found.has(ended) & kept.has(Status.STALLED) & (self.interrupted or kept.steps >= limit)
                kept.status = kept.status.masked_fill(cut, CODES[ended])
            # A fallback's own short budget is not the user's.
            own_budget = (
                kept.has(Status.OUT_OF_STEPS)
                & ~old.has(Status.OUT_OF_STEPS)
                & (limit is None or kept.steps < limit)
            )
            kept.status = torch.where(
                own_budget, torch.where(kept.unbounded, old.status, CODES[Status.STALLED]), kept.status
            )
            self.verdict.combine(kept, lambda field, new, part=part: field.index_copy_(0, part, new))
            latest.combine(found, lambda field, new, part=part: field.index_copy_(0, part, new))
        return latest

    def _restart_rounds(self, first: int) -> Iterator[range]:
        done, size = 0, first
        while done < self.request.restarts:
            yield range(done, done := min(done + min(size, self.request.capacity), self.request.restarts))
            size *= 3

    def finish(self) -> None:
        """Works on what the first attempt left unsolved."""
        request = self.request
        if not self._unsolved(Status.UNBOUNDED, Status.NON_FINITE).any():
            return
        second_order = issubclass(request.solver, Newton)
        steps = _NEWTON_STEPS if second_order else _FIRST_ORDER_STEPS
        if not request.fixed_solver:
            self._move_on(request.solver, steps)
            if second_order:
                # Starting again renews the scales, which a distant start may have spoiled.
                self._retry(
                    self._unsolved(Status.UNBOUNDED) & self.verdict.concave,
                    Newton,
                    self.verdict.profile,
                    steps,
                )
            elif not request.game.is_general:
                self._retry(self._unsolved(), EDA, self.verdict.profile, steps // 4)
        for number, starts in enumerate(self._restart_rounds(_FIRST_RESTARTS if second_order else 1)):
            # These two verdicts rarely change with the start, so they get one round only.
            chosen = self._unsolved(Status.UNBOUNDED, Status.NON_FINITE) if number == 0 else self._unsolved()
            self._retry(chosen, request.solver, starts, steps)
            if not request.fixed_solver:
                self._move_on(request.solver, steps, number)
                if second_order and number == 1:
                    self._fall_back()

    def _move_on(self, solver: type[GameOptimizer], steps: int, round_number: int = 0) -> None:
        """Where a KKT point was beaten by a better response, starts again from that response."""
        latest: Verdict | None = self.verdict
        for _ in range(_MOVES if round_number == 0 else 1):
            if latest is not None:
                beaten = self._unsolved() & ~latest.concave & (latest.lower > latest.tol)
                latest = self._retry(beaten, solver, latest.response, steps)

    def _fall_back(self) -> None:
        """Extragradient gets nearer by another road, and Newton finishes from there."""
        latest = self._retry(self._unsolved(), Extragradient, self.verdict.profile, _FALLBACK_STEPS)
        if latest is not None:
            self._retry(self._unsolved(), Newton, latest.profile, _NEWTON_STEPS)


def _best_of(runs: Verdict) -> Verdict:
    """Per instance, the first of the best tier among runs on the first axis; if none converged, the nearest."""
    tier, score = runs.rank()
    in_best_tier = tier == tier.amin(0)
    score = torch.where(tier <= 1, 0, score.clamp_max(torch.finfo(score.dtype).max))
    pick = torch.where(in_best_tier, score, math.inf).argmin(0)
    best = runs.map(lambda field: field[pick, torch.arange(len(pick), device=pick.device)])
    best.steps = runs.steps.amax(0)
    return best
