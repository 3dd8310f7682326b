"""Mehrotra's predictor-corrector method for one large game with an affine field and sparse linear rows.

Its matrix is assembled once, and only the diagonal changes. The end solves the equations of a guessed active set, each
time by the least move, so that it keeps to the inside of a continuum of equilibria.
"""

from dataclasses import dataclass

import numpy as np

from .._core import deadline
from .._core.arrays import Array
from .._core.backends.system import RIGID
from .._core.interior import SHORT_STEP
from .._core.tolerances import ROUNDING_RESIDUAL, STEP_RESIDUAL
from .active_newton import Outcome
from .barrier import Sides, longest_step
from .sparse_game import SparseGame, System, natural_units

_TO_BOUNDARY = 0.995
# In the game's natural units: the mean complementarity at which the finish is first tried, its fall before each next
# try, and that of the last.
_FINISH, _NEXT_FINISH, _LEAST_GAP = 1e-9, 1e-2, 1e-20
# An equation whose terms are smaller than this keeps the rounding of the others.
_LEAST_TERMS = 1e-2
_GUESSES = 6
# So many steps in a row may bring the error down by less than this share.
_PATIENCE, _PROGRESS = 12, 0.1


def solve(game: SparseGame, max_steps: int) -> Outcome | None:
    """`None` if the factors would fill in."""
    variables, rows, cost = natural_units(game)
    scaled = game.in_units(variables, rows, cost)
    system = System.of(scaled)
    if system is None:
        return None
    found = _follow(scaled, system, max_steps)
    x = np.where(
        found.x <= scaled.lower, game.lower, np.where(found.x >= scaled.upper, game.upper, variables * found.x)
    )
    return Outcome(x, rows * cost * found.y, found.steps, found.settled)


@dataclass
class _Iterate:
    """`slack` and `price` are those of the finite bounds, and then of the inequalities. A step has the same parts."""

    x: Array
    y: Array
    slack: Array
    price: Array

    @property
    def gap(self) -> float:
        return self.slack @ self.price / max(1, len(self.slack))

    def moved(self, step: "_Iterate", length: float) -> "_Iterate":
        return _Iterate(*(own + length * change for own, change in zip(vars(self).values(), vars(step).values())))

    def longest(self, step: "_Iterate", share: float) -> float:
        return min(longest_step(self.slack, step.slack, share), longest_step(self.price, step.price, share))


class _Path:
    """No iterate need keep to the bounds or the rows, since the field is defined everywhere."""

    def __init__(self, game: SparseGame, system: System) -> None:
        self._game = game
        self._system = system
        self._bounds = Sides(game.lower, game.upper)
        self._sides = self._bounds.count
        self._rows = np.flatnonzero(~game.equality)
        self._transposed = game.A.T.tocsr()

    def _room(self, x: Array, values: Array) -> Array:
        return np.concatenate([self._bounds.slacks(x), values[self._rows]])

    def start(self) -> _Iterate:
        game = self._game
        x, y = np.clip(0, game.lower, game.upper), np.zeros(len(game.b))
        slack = np.maximum(np.abs(self._room(x, game.A @ x + game.b)), 1)
        y[self._rows] = 1 / slack[self._sides :]
        return _Iterate(x, y, slack, 1 / slack)

    def advance(self, at: _Iterate) -> tuple[_Iterate, float]:
        """The next iterate, and by how much it still misses its slacks."""
        game, rows, sides, bounds = self._game, self._rows, self._sides, self._bounds
        slopes, values = game.M @ at.x + game.q - self._transposed @ at.y, game.A @ at.x + game.b
        missing = self._room(at.x, values) - at.slack
        stiffness, give = at.price / at.slack, np.zeros(len(at.y))
        give[rows] = 1 / stiffness[sides:]
        held = bounds.on_variables(stiffness[:sides]) + RIGID * bounds.fixed
        solve = self._system.solver(held, give, STEP_RESIDUAL)
        # Of a tight row the system gives the price well, and of a loose one the slack.
        tight = sides + np.flatnonzero(stiffness[sides:] > 1)

        def direction(products: Array | float) -> _Iterate:
            aim = products / at.slack - stiffness * missing
            ry = -values
            ry[rows] = (aim - at.price)[sides:] * give[rows]
            dx, dy = solve(bounds.on_variables(bounds.signs * aim[:sides]) - slopes, ry)
            widening = np.concatenate([bounds.widening(dx), (game.A @ dx)[rows]])
            repricing = aim - at.price - stiffness * widening
            repricing[tight] = dy[rows[tight - sides]]
            widening[tight] = (aim - at.price - repricing)[tight] / stiffness[tight]
            dy[rows] = repricing[sides:]
            return _Iterate(dx, dy, widening + missing, repricing)

        predictor = direction(0.0)
        reach = at.longest(predictor, 1)
        centring = (at.moved(predictor, reach).gap / at.gap) ** 3 if len(at.slack) else 0
        trust = reach if reach < SHORT_STEP else 1
        step = direction(centring * at.gap - trust * predictor.slack * predictor.price)
        length = at.longest(step, _TO_BOUNDARY)
        return at.moved(step, length), (1 - length) * np.abs(missing).max(initial=0)

    def active_set(self, at: _Iterate) -> tuple[Array, Array]:
        """1 for a variable on its lower bound and -1 on its upper one; and the tight rows."""
        active, held, tight = at.slack < at.price, 1.0 * self._bounds.fixed, self._game.equality.copy()
        held[self._bounds.variables[active[: self._sides]]] = self._bounds.signs[active[: self._sides]]
        tight[self._rows] = active[self._sides :]
        return held, tight


def _follow(game: SparseGame, system: System, max_steps: int) -> Outcome:
    path = _Path(game, system)
    at, goal, least, idle, steps = path.start(), _FINISH, np.inf, 0, 0
    while steps < max_steps and idle < _PATIENCE and not deadline.expired():
        steps += 1
        following, missed = path.advance(at)
        error = max(following.gap, missed)
        if not np.isfinite(error + following.x.sum()):
            break
        at = following
        idle = 0 if error < (1 - _PROGRESS) * least else idle + 1
        least = min(least, error)
        if at.gap <= goal and missed <= np.sqrt(goal):
            found = _finish(game, system, at.x, at.y, *path.active_set(at))
            steps += found.steps
            if found.settled:
                return Outcome(found.x, found.y, steps, True)
            if at.gap < _LEAST_GAP:
                break
            goal = _NEXT_FINISH * at.gap
    return Outcome(at.x, at.y, steps, False)


def _finish(game: SparseGame, system: System, x: Array, y: Array, held: Array, tight: Array) -> Outcome:
    """`held` is 1 for a variable on its lower bound, and -1 on its upper one."""
    sizes, row_sizes = abs(game.M), abs(game.A)
    for guess in range(1, _GUESSES + 1):
        x = np.where(held > 0, game.lower, np.where(held < 0, game.upper, x))
        y = y * tight
        solve = system.solver(RIGID * (held != 0), RIGID * ~tight, ROUNDING_RESIDUAL)
        for _ in range(2):
            dx, dy = solve((game.A.T @ y - game.M @ x - game.q) * (held == 0), -(game.A @ x + game.b) * tight)
            x, y = x + dx * (held == 0), y + dy * tight
        slopes, values = game.M @ x + game.q - game.A.T @ y, game.A @ x + game.b
        noise = ROUNDING_RESIDUAL * (sizes @ np.abs(x) + np.abs(game.q) + row_sizes.T @ np.abs(y) + _LEAST_TERMS)
        row_noise = ROUNDING_RESIDUAL * (row_sizes @ np.abs(x) + np.abs(game.b) + _LEAST_TERMS)
        released = (held * slopes < -noise) & (game.lower < game.upper)
        passed = 1.0 * (x < game.lower - ROUNDING_RESIDUAL) - (x > game.upper + ROUNDING_RESIDUAL)
        slackened, broken = tight & ~game.equality & (y < -ROUNDING_RESIDUAL), ~tight & (values < -row_noise)
        balanced = (np.abs(slopes) <= noise)[held == 0].all() and (np.abs(values) <= row_noise)[tight].all()
        if not balanced:
            break
        if not (released.any() or passed.any() or slackened.any() or broken.any()):
            return Outcome(x, np.where(game.equality, y, np.maximum(y, 0)), guess, True)
        held = np.where(released, 0, held + passed)
        tight = (tight & ~slackened) | broken
    return Outcome(x, y, guess, False)
