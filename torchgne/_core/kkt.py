"""The KKT solver: interior-point steps, finished on the active set, with least squares in reserve.

Where a player's cost turns out to curve down, steps on the augmented Lagrangian come first.

Every instance has its own phase, line search and ending.
"""

import copy
import math
from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from . import augmented, inertia, least_squares, prices
from .active_set import along_face, refine, seed_multipliers
from .host import any_of_each
from .interior import SHORT_STEP, InteriorPoint, Iterate, Trial
from .jacobians import Jacobian
from .kkt_start import AUGMENTED_REFINEMENT, FIRST_REFINEMENT, MARGIN, allows_least_squares, finite_start, first_state
from .kkt_state import AUGMENTED, INTERIOR, LEAST_SQUARES, SOLVED, STUCK, KKTState
from .problem import Point, Problem
from .scales import Scales
from .tensors import finite_or_zero, select
from .tolerances import ATTAINABLE_POWER, FEW_ROUNDINGS, ORIGIN_SIZE

# Steps without a tenth less merit, and steps in all, after which a phase ends.
_PATIENCE = 10
PHASE_LIMIT = 100
_LONGEST_WAIT = 12
# The share of the merit that must go for a step to count as progress, and by which the ceiling lags behind it.
_PROGRESS, _CEILING_LAG = 0.1, 0.3
# After a failed try of the active set, the error must fall to this share before the next.
_NEXT_REFINEMENT = 0.02
# A phase that ends with a relative error below this still tries the active set.
_LAST_CHANCE = 0.1
# A solution at the origin has no size. In judging progress, this share of the start's stands in.
_PROGRESS_FLOOR = 0.01


class _Seen(NamedTuple):
    """Whether any instance is due for an interior step, for one of the other two kinds, or for the active set."""

    interior: bool
    reserved: bool
    augmented: bool
    waiting: bool


class KKTSolver:
    """`state.x` and `state.y` hold the best point and multipliers met.

    `reserve` allows least squares. If `patient`, instances that are ready for the active set wait for each
    other, which changes no result and saves passes over the batch.

    On a device other than the CPU, an iteration asks all its questions of the tensors at once, at its end.
    """

    def __init__(
        self, problem: Problem, state: KKTState | None = None, *, reserve: bool = False, patient: bool = False
    ) -> None:
        self.problem, self.reserve, self._state = problem, reserve, state
        self.patient, self._waited = patient, 0
        self._point: Point | None = None
        self._interior: InteriorPoint | None = None
        self._seen: _Seen | None = None

    @property
    def state(self) -> KKTState:
        assert self._state is not None, "start() comes first"
        return self._state

    @state.setter
    def state(self, state: KKTState) -> None:
        self._state = state

    @property
    def scales(self) -> Scales:
        return self.state.scales

    @property
    def running(self) -> Tensor:
        return self.state.phase < SOLVED

    @property
    def solved(self) -> Tensor:
        return self.state.phase == SOLVED

    def survey(self, *others: Tensor, active: Tensor | None = None) -> list[bool]:
        """Notes what the active instances are due for. The same read tells whether each of `others` has any."""
        state = self.state
        going = ~state.waiting if active is None else active & ~state.waiting
        due = [going & (state.phase == phase) for phase in (INTERIOR, LEAST_SQUARES, AUGMENTED)]
        found = any_of_each(*due, state.waiting, *others)
        self._seen = _Seen(*found[:4])
        return found[4:]

    def _method(self, like: Tensor) -> InteriorPoint:
        self._interior = self._interior or InteriorPoint(self.problem, like)
        return self._interior

    def start(
        self,
        x: Tensor,
        y: Tensor | None = None,
        *,
        warm: Tensor | bool = False,
        mask: Tensor | None = None,
        barrier: float = 1.0,
        margin: Tensor | float = MARGIN,
        guess: Tensor | None = None,
        on_face: Tensor | None = None,
    ) -> None:
        """Starts the masked instances at `x`. Where `warm`, the active set of `y` and `guess`, or `x`, is tried first.

        A small `barrier` keeps the iterates near the start, where 1 first draws them to the centre. The first
        iterate keeps the share `margin` of the box from the bounds. Those `on_face` first step along it.
        """
        problem = self.problem
        everyone = mask is None
        mask = torch.ones_like(x[..., 0], dtype=torch.bool) if mask is None else mask
        point, defined = finite_start(problem, x, margin)
        method = self._method(x)
        idle = x.new_zeros(*x.shape[:-1], problem.count)
        jacobian = problem.linearize(point.x, idle)
        scales = problem.scales(point, jacobian)
        gain_unit = method.gain_unit(point, scales)
        reserve = self.reserve and allows_least_squares(problem, point, jacobian)
        fresh = first_state(point, idle, scales, gain_unit, reserve)
        if self._state is None:
            self._state = fresh
        else:
            self._state.restart(mask, fresh)
        self._point, inner = point if everyone else None, point
        structured = prices.applies(problem, jacobian, scales)
        tried = mask
        if isinstance(warm, Tensor) and structured is None:
            tried = mask & warm
        if warm is True or tried is not mask:
            point = problem.at(problem.region.clamp(x if guess is None else guess))
            y = seed_multipliers(problem, point, scales) if y is None else finite_or_zero(y)
            if on_face is not None:
                moved, priced = along_face(problem, point, scales)
                point, y = problem.at(select(on_face, moved, point.x)), select(on_face, priced, y)
            jacobian = jacobian if structured is None else problem.linearize(point.x, y)
        if structured is not None:
            self._follow_prices(point, idle if y is None else y, jacobian, structured & mask & self.running)
        elif y is not None:
            self._refine(point, y, tried & self.running)
        if everyone and defined and structured is None and y is None:
            self._seen = _Seen(True, False, False, False)
        else:
            self.survey()
        # Made last, since a start that has just been solved has no use for them.
        if self._seen and any(self._seen):
            first = method.start(inner, scales, gain_unit, torch.zeros_like(x[..., 0]) + barrier)
            self.state.update(mask, slack=first.slack, dual=first.dual)

    def _follow_prices(self, point: Point, y: Tensor, jacobian: Jacobian, mask: Tensor) -> None:
        problem = self.problem
        point, y, error, size, taken = prices.follow(problem, point, y, jacobian, self.scales, mask)
        self.state.iterations = self.state.iterations + taken
        close = error <= problem.eps**prices.CLOSE_POWER * size
        # A row over the whole profile carries the rounding of all its terms.
        exact = mask & (error <= 2 * point.x.shape[-1] ** 0.5 * problem.eps * size)
        self.state.update(exact, x=point.x, y=y, error=error, phase=SOLVED)
        if (mask & close & ~exact).any():
            self._refine(point, y, mask & close & ~exact)

    def step(self, active: Tensor | None = None, longest: float = 1.0) -> None:
        """One iteration for every running instance, of at most the share `longest` of Newton's step."""
        state = self.state
        # What was seen last may include instances that are no longer active, which costs only time.
        if self._seen is None or (active is not None and active.is_cpu):
            self.survey(active=active)
        assert self._seen is not None
        running = self.running if active is None else self.running & active
        running, busy = running & ~state.waiting, False
        if self._seen.interior or self._seen.reserved:
            busy = self._iterate(running, longest, self._seen)
        if self._seen.augmented:
            busy = self._augment(running & (self.state.phase == AUGMENTED), longest) or busy
        self._waited = self._waited + 1 if self._seen.waiting else 0
        if self._waited and (not self.patient or self._waited > _LONGEST_WAIT or not busy):
            self._serve_waiting()

    def _iterate(self, running: Tensor, longest: float, seen: _Seen) -> bool:
        """Tells whether any of the `running` instances can take another such step."""
        state, problem = self.state, self.problem
        point = self._point or problem.at(state.iterate)
        at = Iterate(state.iterate, state.slack, state.dual)
        interior = running & (state.phase == INTERIOR)
        at = self._method(at.x).recentred(at, self.scales, interior)
        jacobian = problem.linearize(at.x, at.y)
        if problem.avoids_saddles:
            self._leave_if_bent(point, jacobian, interior)
            running, interior = running & (state.phase != AUGMENTED), interior & (state.phase == INTERIOR)
            if not running.any():
                return False
        self._follow_curvature(point, jacobian, interior)
        trials: Iterable[Trial] = [Trial(at, point, state.ceiling, state.ceiling, torch.ones_like(running))]
        if seen.interior:
            trials = self._method(at.x).trials(
                point, jacobian, at, self.scales, state.gain_unit, state.ceiling, state.careful,
                longest * interior.to(state.gain_unit),
            )  # fmt: skip
        for attempt, trial in enumerate(trials):
            # The first trial is mostly good. Where asking costs a wait, it is taken on trust, and undone if not.
            if (attempt or seen.reserved or running.is_cpu) and not trial.good.all():
                continue
            before = copy.copy(self.state) if not running.is_cpu else self.state
            self.state.update(interior, careful=(trial.length < SHORT_STEP * longest) & ~self.state.careful)
            if seen.reserved:
                trial = self._least_squares(trial, jacobian, running & ~interior, longest)
            spent = self._accept(trial, running, longest)
            busy = running & self.running & ~self.state.waiting
            failed, some_spent, some_busy = self.survey(~trial.good, spent, busy)
            if not failed:
                break
            self._state = before
        if some_spent:
            self._end_phase(spent)
            (some_busy,) = self.survey(busy & self.running)
        return some_busy

    def _leave_if_bent(self, point: Point, jacobian: Jacobian, interior: Tensor) -> None:
        """Turns to the augmented Lagrangian, once, where a player's cost curves down."""
        state, unit = self.state, self.state.curvature
        fixed = inertia.STIFF * unit * (1 - self._method(point.x).free)
        weights = inertia.STIFF * (self.problem.equality & ~self.problem.curved) / state.row_scale
        bent = inertia.curves_down(jacobian, point.price_rows, weights, fixed, unit, self.problem.layout)
        bent = bent & interior & (state.penalty == 0)
        if bent.any():
            self.turn_to_penalties(bent)

    def turn_to_penalties(self, mask: Tensor) -> None:
        self.state.update(mask, phase=AUGMENTED, penalty=-1.0)
        self.survey()

    def _augment(self, running: Tensor, longest: float) -> bool:
        """As `_iterate`. A penalty below 0 marks an instance that has just arrived."""
        state, problem, size = self.state, self.problem, self.state.x.shape[-1]
        if (new := running & (state.penalty < 0)).any():
            # The multipliers of a warm start are worth keeping, and those of interior steps are not.
            y = problem.signed(state.y) * (state.age == 0).unsqueeze(-1)
            self._begin_phase(new, AUGMENTED, dual=pad(y, (2 * size, 0)))
            self._point = self._point or problem.at(state.iterate)
            state.update(new, penalty=augmented.first_penalty(problem, self._point, y, self.scales))
        point = self._point or problem.at(state.iterate)
        last = augmented.Multipliers(state.dual[..., 2 * size :], state.penalty, state.violation)
        step = augmented.step(problem, point, last, self.scales, state.careful, longest * running.to(state.error))
        progress = (step.residual < (1 - _PROGRESS * longest) * state.record) | (step.descended & (step.length > 0))
        state.update(
            running, iterate=step.point.x, dual=pad(step.multipliers.y, (2 * size, 0)), error=math.inf,
            penalty=step.multipliers.penalty, violation=step.multipliers.violation,
            careful=step.length < SHORT_STEP * longest,
            # A larger penalty raises the residual.
            record=torch.where(progress | (step.multipliers.penalty > last.penalty), step.residual, state.record),
            idle=torch.where(progress, 0, state.idle + 1), age=state.age + 1, iterations=state.iterations + 1,
        )  # fmt: skip
        self._point = step.point
        spent = self._conclude(step.point, step.y, running)
        if spent.any():
            self._end_phase(spent)
        return self.survey(running & self.running & ~state.waiting)[0]

    def _least_squares(self, trial: Trial, jacobian: Jacobian, reserved: Tensor, longest: float) -> Trial:
        state, at = self.state, trial.at
        point, y, reached = least_squares.step(
            self.problem, trial.point, jacobian, at.y, self.scales, state.gain_unit, state.ceiling,
            longest * reserved.to(state.gain_unit),
        )  # fmt: skip
        at = Iterate(point.x, at.slack, torch.cat([at.dual[..., : 2 * at.x.shape[-1]], y], -1))
        return Trial(at, point, torch.where(reserved, reached, trial.merit), trial.length, trial.good)

    def _accept(self, trial: Trial, running: Tensor, longest: float) -> Tensor:
        """Returns the instances whose phase is over."""
        state, at, merit = self.state, trial.at, trial.merit
        # Instances that did not run took a step of length 0.
        state.iterate, state.slack, state.dual = at.x, at.slack, at.dual
        self._point = trial.point
        progress = merit < (1 - _PROGRESS * longest) * state.record
        self.state.update(
            running,
            # Newton's steps may raise the merit for a while: the ceiling follows it down slowly.
            ceiling=torch.where(state.age > 0, merit.lerp(state.ceiling, _CEILING_LAG), 2 * merit),
            record=torch.where(progress, merit, state.record),
            idle=torch.where(progress, 0, state.idle + 1),
            age=state.age + 1,
            iterations=state.iterations + 1,
        )
        return self._conclude(trial.point, at.y, running)

    def _follow_curvature(self, point: Point, jacobian: Jacobian, mask: Tensor) -> None:
        """Curvature can grow without limit, as that of log x does near 0, and the units must follow it."""
        first = self.state.first_curvature
        curvature = first.fmax(self.problem.steepness(jacobian))
        self.state.update(mask, curvature=curvature)
        if not self.problem.region.linear:
            squares = point.rows.squared()
            ratio = torch.div(*squares.apply(torch.stack([curvature, first]).reciprocal())).nan_to_num(1.0)
            self.state.update(mask, row_scale=self.state.first_row_scale * ratio)

    def _conclude(self, point: Point, y: Tensor, running: Tensor) -> Tensor:
        state, problem, scales = self.state, self.problem, self.scales
        error = problem.error(point, y, scales)
        self.state.update(running & ((error < state.error) | problem.descend), x=point.x, y=y, error=error)
        size = problem.size(point, scales)
        exact = running & (error <= FEW_ROUNDINGS * problem.eps * size.maximum(self._floor()))
        self.state.update(exact, phase=SOLVED)
        relative = error / size.maximum(_PROGRESS_FLOOR * state.gain_unit.sqrt())
        spent = running & ~exact & self._spent()
        ready = running & ~exact & ((relative < state.refine_below) | (spent & (relative < _LAST_CHANCE)))
        self.state.update(running, relative=relative, waiting=ready)
        return spent & ~ready

    def _spent(self) -> Tensor:
        return (self.state.idle >= _PATIENCE) | (self.state.age >= PHASE_LIMIT)

    def _serve_waiting(self) -> None:
        """Tries the active set of the instances that have come near."""
        state, waiting = self.state, self.state.waiting
        at = Iterate(state.iterate, state.slack, state.dual)
        self.state.update(waiting, waiting=False, refine_below=_NEXT_REFINEMENT * state.relative)
        self._waited = 0
        y = select(state.phase == AUGMENTED, state.y, at.y)
        self._refine(self._point or self.problem.at(at.x), y, waiting)
        spent = waiting & self.running & self._spent()
        if self.survey(spent)[0]:
            self._end_phase(spent)
            self.survey()

    def _floor(self) -> Tensor:
        return ORIGIN_SIZE * self.state.gain_unit.sqrt()

    def _refine(self, point: Point, y: Tensor, mask: Tensor) -> None:
        state = self.state
        found = refine(self.problem, point, y, self.scales, self._floor(), mask)
        better = found.solved | (mask & (found.error < state.error) & (not self.problem.descend))
        self.state.update(better, x=found.x, y=found.y, error=found.error)
        self.state.update(found.solved, phase=SOLVED)
        state.iterations = state.iterations + found.iterations

    def _end_phase(self, spent: Tensor) -> None:
        state = self.state
        far = state.relative > self.problem.eps**ATTAINABLE_POWER
        retry = spent & (state.phase == INTERIOR) & state.reserve & far
        back = spent & (state.phase == AUGMENTED) & far
        self.state.update(spent & ~retry & ~back, phase=STUCK)
        if retry.any():
            self._begin_phase(retry, LEAST_SQUARES, dual=torch.zeros_like(state.dual))
        if self.problem.avoids_saddles and back.any():
            origin, scales = self.problem.at(state.origin), self.scales
            first = self._method(origin.x).start(origin, scales, state.gain_unit, torch.ones_like(state.gain_unit))
            self._begin_phase(back, INTERIOR, slack=first.slack, dual=first.dual)

    def _begin_phase(self, mask: Tensor, phase: int, **others: Tensor | float) -> None:
        """From the first iterate, in its units."""
        state = self.state
        if not (state.iterate == state.origin)[mask].all():
            self._point = None
        state.update(
            mask, phase=phase, iterate=state.origin, curvature=state.first_curvature, row_scale=state.first_row_scale,
            ceiling=0.0, record=math.inf, idle=0, age=0, careful=False,
            refine_below=AUGMENTED_REFINEMENT if phase == AUGMENTED else FIRST_REFINEMENT, **others,
        )  # fmt: skip
