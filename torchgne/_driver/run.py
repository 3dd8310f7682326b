"""Decides, instance by instance, when a run ends and why."""

import contextlib
import math

import torch
from torch import Tensor

from .._certify.assessment import assess
from .._certify.probes.growth import grows_without_bound
from .._certify.profile import Profile
from .._certify.status import CODES, Status
from .._certify.verdict import Verdict
from .._core import deadline, duality
from .._core.host import might_any, surely_all
from .._core.tensors import largest, select
from .._lowered.game import LoweredGame
from ..optim import GameOptimizer

# Iterates this many times longer than at the start have diverged.
_DIVERGED = 1e12
# The steps without progress after which `solve` gives up on a first-order method.
PATIENCE = 1000
# A score counts as progress below this share of the record.
_PROGRESS = 0.99
# A profile may rest for this many steps while multipliers or responses move.
_LONGEST_REST = 50
# The share of a batch that is cheaper to go on with alone.
_STRAGGLERS = 0.4


class Run:
    """One optimizer from its start to its verdict. `budget` is the number of steps allowed, per instance or for all.

    If it `defers`, it ends once few instances are unsolved. Those are `deferred`, and are not assessed.
    If it is `passive`, the certificates on the way are only for show, and the last one alone counts.
    """

    def __init__(
        self,
        optimizer: GameOptimizer,
        budget: Tensor | int,
        tol: float | None,
        patience: int | None,
        steps: Tensor | None,
        watched: bool,
    ) -> None:
        self.optimizer, self.tol, self.patience = optimizer, tol, patience
        self.general = self.game.is_general
        self.watched, self.self_ending, self.interrupted = watched, optimizer._settled() is not None, False
        # Where nobody sees the certificates on the way, only the last must be complete.
        self.thorough = watched or self.self_ending
        self.last_profile = optimizer.profile
        like = self.last_profile[..., 0]
        self.steps = torch.zeros_like(like, dtype=torch.long) if steps is None else steps
        self.allowed = self.steps + budget
        self.ended = torch.zeros_like(like, dtype=torch.bool)
        self.stuck = self.broken = self.deferred = self.ended
        self.defers = self.passive = False
        self.best: Verdict | None = None
        self.latest: Verdict | None = None
        # For the log: the latest verdict on each of the optimizer's candidates.
        self.candidates: list[Verdict] = []
        # An empty set or a finished start shows at once, unless the optimizer will tell by itself.
        self.assesses_start = watched or not self.self_ending
        self._assessed_at = self._improved_at = self.steps
        self._record = torch.full_like(like, math.inf, dtype=torch.float64)
        self._start_length = duality.length(self.last_profile)
        self._first_steps = self.steps
        self._best_is_start = ~self.ended

    @property
    def game(self) -> LoweredGame:
        return self.optimizer._lowered

    def _settled(self) -> Tensor | None:
        """The optimizer's word counts only once it has seen the game as it is now."""
        settled = self.optimizer._settled()
        return None if settled is None else settled & (self.steps > self._first_steps)

    def moving(self) -> Tensor:
        """The instances that the next step can still change."""
        moving, settled = ~self.ended & (self.steps < self.allowed), self._settled()
        moving = moving if settled is None else moving & ~settled
        solved = self.optimizer._solved() if self.defers else None
        if solved is not None and (~solved).sum() <= _STRAGGLERS * solved.numel():
            self.deferred = self.ended = ~solved
            return torch.zeros_like(moving)
        return moving

    def step(self, moving: Tensor) -> None:
        resting = self.optimizer._resting()
        self.optimizer._active = None if surely_all(moving) else moving
        try:
            self.optimizer.step()
        finally:
            self.optimizer._active = None
        self.steps = self.steps + (moving if resting is None else moving & ~resting)

    def consider(self, profile: Tensor, y: Tensor | None = None, choices: Tensor | None = None) -> Verdict:
        """Assesses a profile, and keeps it where it is the best so far."""
        game = self.game
        if self.optimizer._fixed is None:
            # The game may have been changed since the last certificate.
            game.source.settle_groups()
        verdict = assess(
            game, profile, y, self.tol, ~self.ended, thorough=self.thorough, spent=self.steps, choices=choices
        )
        verdict.each = verdict.each & ~self.deferred
        if self.best is None or not (self.game.certifiable or (~verdict.finite).all()):
            # Estimates on different minibatches cannot be compared, so the latest weights count.
            self.best = verdict
        else:
            empty = self.best.empty | verdict.empty
            better = verdict.beats(self.best) | (verdict.finite & self._only_start_is_judged())
            self.best = verdict.where(~self.ended & better, self.best)
            self._best_is_start = self._best_is_start & ~(better & (self.steps > self._first_steps))
            self.best.empty = empty
        return verdict

    def _only_start_is_judged(self) -> Tensor:
        """Past the time limit a point gets no best response, so its bound cannot compete with that of the start."""
        assert self.best is not None
        return self._best_is_start & ~(self.best.converged | self.best.local) & deadline.expired()

    def abandon(self) -> None:
        """Time has run out within a step or a certificate."""
        profile = self.optimizer.profile
        latest = Verdict.unjudged(self.game, profile, Status.OUT_OF_STEPS)
        latest.finite = profile.isfinite().all(-1)
        self.best = latest if self.best is None else latest.where(self._only_start_is_judged(), self.best)
        self.thorough = True

    def evaluate(self) -> None:
        """Assesses the optimizer's candidates, and ends the instances that are done."""
        profile, *others = self.optimizer.candidate_profiles()
        y = self.optimizer._multipliers()
        if self.passive:
            self.best = None
        latest = self.consider(profile, y, self.optimizer._choices())
        if self.passive and self.moving().any():
            self.latest, self.candidates = latest, [latest]
            return
        candidates = [latest]
        for other in others if self.game.certifiable else ():
            candidates.append(candidates[0] if torch.equal(other, profile) else self.consider(other, y))
            if candidates[-1] is not candidates[0]:
                latest = candidates[-1].where(candidates[-1].beats(latest), latest)
        if self.watched and len(candidates) == len(self.candidates) and might_any(self.ended):
            candidates = [old.where(self.ended, new) for old, new in zip(self.candidates, candidates)]
        self.candidates = candidates if self.watched else []
        assert self.best is not None
        was_running = ~self.ended
        self.broken = self.broken | (was_running & ~profile.isfinite().all(-1))
        self.stuck = self.stuck | (was_running & self._is_stuck(profile))
        self.ended = self.ended | self.stuck | self.broken | self.best.empty | self._is_done()
        self.latest = latest.where(was_running, self.best)
        self.last_profile, self._assessed_at = profile, self.steps

    def _is_done(self) -> Tensor:
        assert self.best is not None
        best, settled = self.best, self._settled()
        if self.tol is not None:
            return best.converged | best.local
        if not self.game.certifiable:
            return torch.zeros_like(self.ended)
        # Exploitability falls with the square of the distance, so by default the run goes on until the
        # profile itself is accurate.
        return (best.converged | best.local) & (best.sharp if settled is None else settled)

    def _is_stuck(self, profile: Tensor) -> Tensor:
        assert self.best is not None
        settled, stepped = self._settled(), self.steps > self._assessed_at
        if settled is not None:
            return settled
        if not self.game.certifiable:
            return torch.zeros_like(stepped)
        score = self.best.rank()[1]
        improved = score < _PROGRESS * self._record
        self._record = torch.where(improved, score, self._record)
        self._improved_at = torch.where(improved, self.steps, self._improved_at)
        idle = self.steps - self._improved_at
        still = stepped & (profile == self.last_profile).all(-1) & (idle >= _LONGEST_REST)
        diverged = largest(profile.abs()) > _DIVERGED * self._start_length
        undefined = stepped & ~self.best.finite
        stuck = still | diverged | undefined
        return stuck if self.patience is None else stuck | (idle >= self.patience)

    def conclude(self) -> Verdict:
        """The best verdict of each instance, with its status and steps."""
        assert self.best is not None
        best = self.best
        unfinished = best.feasible & best.finite & best.concave & best.upper.isinf()
        if not self.thorough and unfinished.any():
            with contextlib.suppress(deadline.Abandoned):
                best = self.best = assess(self.game, best.profile, best.y, self.tol, unfinished).where(unfinished, best)
        status = torch.full_like(self.steps, CODES[Status.INTERRUPTED if self.interrupted else Status.OUT_OF_STEPS])
        failed = (self.stuck | self.broken) & best.feasible & best.finite & ~(best.converged | best.local)
        unbounded = torch.zeros_like(failed)
        if self.game.certifiable and failed.any() and not deadline.expired():
            profile = Profile(self.game, best.profile)
            for kind in ("gne",) if self.general or not profile.region.count else ("gne", "ve"):
                unbounded = unbounded | (failed & grows_without_bound(profile, kind, best.response))
        # Later causes override earlier ones.
        for cause, mask in (
            (Status.STALLED, self.stuck),
            (Status.NON_FINITE, self.broken | ~best.finite),
            (Status.UNBOUNDED, unbounded),
            (Status.INFEASIBLE, best.empty),
            (Status.LOCAL, best.local),
            (Status.CONVERGED, best.converged),
        ):
            status = status.masked_fill(mask, CODES[cause])
        best.status, best.steps = status, self.steps
        current = self.optimizer.profile
        done = self.ended & best.converged
        if might_any(done):
            self.optimizer._write(select(done, best.profile, current))
        return best
