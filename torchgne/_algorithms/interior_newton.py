"""A primal-dual interior-point method for one game with dense matrices, which need not be concave.

A game has no objective to search along. Three things take the method from afar to a local equilibrium all the same.

- A multiple of the curvatures is added until the symmetric part of Newton's matrix is positive definite, much as IPOPT
  corrects its inertia (Wächter and Biegler 2006). The step then leaves a saddle, and does not seek it.
- While the barrier is high, the rows are soft: a step need not mend them at once, which would jam it on a bound.
- A step is shortened while the slope along it has turned steeply upwards at its end, as in a Wolfe search.

`active_newton` finishes, and puts the variables exactly on their bounds.
"""

from dataclasses import dataclass

import numpy as np

from .._core import deadline
from .._core.arrays import Array, generic, is_definite, solved
from .._core.inertia import STIFF
from .._core.tolerances import ATTAINABLE
from .._lowered.linearised import Linearised
from .active_newton import Outcome, Problem, active_newton
from .barrier import Sides, longest_step

# The first barrier, as a share of what a typical variable has at stake. A higher one bends the costs with high prices.
_FIRST_BARRIER = 1e-2
# No variable has less at stake than this share of its curvature over its length.
_LEAST_STAKE = 1e-4
# The share of its length by which a start lies inside its bounds, and that of the way to a bound that a step may go.
_INSIDE, _TO_BOUNDARY = 0.05, 0.99
# The share of its length by which it is moved at random, since steps keep a symmetry, as of two cars in one line.
_ASYMMETRY = 1e-3
# A step leaves at least this share of the barrier; a shifted one also the second, of its descent for each slack.
_FASTEST_FALL, _KEPT_BARRIER = 0.1, 0.1
# The least shift, as a share of the curvatures, and how often it may be doubled.
_LEAST_SHIFT, _DOUBLINGS = 1e-2, 50
# A step is halved, at most so often, while it ends on a slope that rises by more than this share of its first fall.
_HALVINGS, _OVERSHOOT = 12, 0.5
# The finish is tried each time that the gap has fallen to this share.
_FINISH = 1e-2
_FINISHING_STEPS = 8


def interior_newton(problem: Problem, x: Array, max_steps: int) -> Outcome:
    path = _Path(problem, x)
    steps, goal = 0, _FINISH
    while steps < max_steps and goal > ATTAINABLE**1.5 and not deadline.expired():
        steps += 1
        step = path.direction()
        if not path.advance(step):
            break
        if path.gap <= goal and path.energy(step.x) <= path.first * goal / _FINISH:
            found = active_newton(problem, path.x, path.y, _FINISHING_STEPS)
            steps += found.steps
            if found.settled:
                return Outcome(found.x, found.y, steps, True)
            goal *= _FINISH
    return Outcome(path.x, path.y, steps, False)


@dataclass
class _Step:
    """`descent` is the rate at which it lowers the costs with their barriers, were they one function."""

    x: Array
    y: Array
    slack: Array
    price: Array
    descent: float


class _Path:
    """`slack` and `price` are those of the finite bounds, and then of the inequalities.

    Attributes:
        curvature, give: the scales at the start. A move d costs `curvature d^2`, and a price p moves a row by `give p`.
        first: the first barrier, of which `barrier` and `gap` are shares.
    """

    def __init__(self, problem: Problem, x: Array) -> None:
        lower, upper = problem.lower, problem.upper
        self._problem = problem
        self._bounds = Sides(lower, upper)
        self._fixed = self._bounds.fixed
        self._rows = np.flatnonzero(~problem.equality)
        self._sides = self._bounds.count

        widths = upper - lower
        lengths = np.where(np.isfinite(widths), widths, np.abs(x).max() or 1)
        inside = np.minimum(np.maximum(x, lower + _INSIDE * lengths), upper - _INSIDE * lengths)
        self.x = inside + _ASYMMETRY * lengths * (generic(len(x)) - 2)
        self.y = np.zeros(len(problem.equality))
        point = problem.linearised(self.x, self.y)
        self.first = _FIRST_BARRIER * self._measure(point, np.where(self._fixed, 1, lengths))
        self.barrier = self.gap = 1.0
        self.shift = 0.0

        room = self._bounds.slacks(self.x)
        self.slack = np.concatenate(
            [room, np.maximum(np.abs(point.values), np.sqrt(self.first * self.give))[self._rows]]
        )
        self.price = self.first / self.slack
        self.y[self._rows] = self.price[self._sides :]
        self._point = problem.linearised(self.x, self.y)

    def _measure(self, point: Linearised, lengths: Array) -> float:
        """Sets the scales, and returns what is at stake: in following a slope, or in mending the worst row."""
        own = np.maximum(np.abs(point.M.diagonal()), np.abs(point.slopes) / lengths)
        typical = (own * np.square(lengths)).mean() or 1
        self.curvature = np.where(own > 0, own, typical / np.square(lengths))
        give = np.square(point.A) @ (1 / self.curvature)
        self.give = np.where(give > 0, give, np.where(point.values == 0, 1, np.square(point.values)) / typical)
        lacking = np.where(self._problem.equality, point.values, np.minimum(point.values, 0))
        mending = (np.square(lacking) / self.give).max(initial=0)
        return max((np.square(point.slopes) / self.curvature).mean(), mending, _LEAST_STAKE * typical)

    def energy(self, move: Array) -> float:
        return np.square(move) @ self.curvature

    def direction(self) -> _Step:
        """Newton's, with the slacks and the multipliers eliminated."""
        point, rows, sides, slack, price = self._point, self._rows, self._sides, self.slack, self.price
        A, P = point.A, point.P
        softness = self.give * max(min(self.barrier, 1), 1 / STIFF)
        soft = np.concatenate([np.zeros(sides), softness[rows]])
        # A row that holds and that no variable moves would drive its slack to 0, and its price beyond all bounds.
        idle = ~A.any(-1) & (point.values >= 0)
        missing = np.concatenate([np.zeros(sides), np.where(idle[rows], 0, point.values[rows] - slack[sides:])])
        stiffness = price / (slack + soft * price)
        # What each price would rise by if the variables stayed.
        rising = stiffness * (self.first * self.barrier / price - slack - missing)
        weights, aim = 1 / softness, -point.values / softness
        weights[rows], aim[rows] = stiffness[sides:], rising[sides:]

        matrix = point.M + P.T @ (weights[:, None] * A)
        held = self._bounds.on_variables(stiffness[:sides]) + (ATTAINABLE + self._fixed / ATTAINABLE) * self.curvature
        matrix.reshape(-1)[:: len(matrix) + 1] += held
        self.shift = self._least_shift(matrix)
        matrix.reshape(-1)[:: len(matrix) + 1] += self.shift * self.curvature
        push = aim @ P + self._bounds.on_variables(self._bounds.signs * (price + rising)[:sides]) - point.slopes
        move = np.where(self._fixed, 0, solved(matrix, push))

        rise = A @ move
        widening = np.concatenate([self._bounds.widening(move), rise[rows]])
        repricing = rising - stiffness * widening
        return _Step(move, aim - weights * rise, widening + missing + soft * repricing, repricing, move @ push)

    def _least_shift(self, matrix: Array) -> float:
        symmetric = (matrix + matrix.T) / 2
        diagonal, shift = symmetric.diagonal().copy(), 0.0
        for _ in range(_DOUBLINGS):
            if is_definite(symmetric):
                break
            shift = 2 * shift or max(self.shift / 2, _LEAST_SHIFT)
            symmetric.reshape(-1)[:: len(matrix) + 1] = diagonal + shift * self.curvature
        return shift

    def advance(self, step: _Step) -> bool:
        """Tells whether any share of the step could be taken."""
        primal = longest_step(self.slack, step.slack, _TO_BOUNDARY)
        dual = longest_step(self.price, step.price, _TO_BOUNDARY)
        for _ in range(_HALVINGS if np.isfinite(step.x).all() else 0):
            move, change = primal * step.x, dual * step.y
            trial = self._problem.linearised(self.x + move, self.y + change)
            if self._is_acceptable(trial, step, primal, dual):
                break
            primal, dual = primal / 2, dual / 2
        else:
            return False
        self.x = self.x + move
        self.y = self.y + change
        self._point = trial
        self.price = self.price + dual * step.price
        self.slack = self.slack + primal * step.slack
        self.slack[self._sides :] = np.maximum(self.slack[self._sides :], trial.values[self._rows])
        fall = max(_FASTEST_FALL, (1 - min(primal, dual)) ** 2)
        self.gap = self.slack @ self.price / len(self.slack) / self.first if len(self.slack) else fall * self.gap
        self.barrier = min(fall * self.gap, self.barrier if min(primal, dual) < 1 / 2 else np.inf)
        if self.shift:
            # A shifted step is short, and its being taken whole does not show that the answer is near.
            promised = _KEPT_BARRIER * step.descent / self.first / max(1, len(self.slack))
            self.barrier = max(self.barrier, min(1, promised))
        return True

    def _is_acceptable(self, trial: Linearised, step: _Step, primal: float, dual: float) -> bool:
        """Along the step, the slope begins at `-descent`, and its linearisation ends at `-(1 - primal) descent`."""
        point = self._point
        error = trial.slopes - point.slopes - primal * (point.M @ step.x) + dual * step.y @ point.P
        slope = error @ step.x - (1 - primal) * step.descent
        return slope <= _OVERSHOOT * step.descent + ATTAINABLE * self.first and np.isfinite(trial.values).all()
