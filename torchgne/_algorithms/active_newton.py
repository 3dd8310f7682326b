"""Newton's method on guessed active sets (Hintermüller, Ito and Kunisch 2002), for one game with dense matrices.

A variable is held on a bound if a step along its own slope would pass it, and a row is tight if its price outweighs its
slack. One Newton step solves those equations, and the next guess is made. Near a regular solution the guess is right,
and the error is squared at each step. There is no line search, so from afar it may cycle.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._core import deadline
from .._core.arrays import Array, solved
from .._core.tolerances import LAST_STEP, SHORTEST_STEP
from .._lowered.linearised import Linearised

# Tight rows give by this share, so that rows which depend on each other leave a solution.
_GIVE = 1e-13
# The steps that may be no shorter than half the shortest so far.
_MISSES = 3


@dataclass
class Problem:
    """One instance. `players` are the places of their variables, and `equality` is a mask of the rows."""

    linearised: Callable[[Array, Array], Linearised]
    lower: Array
    upper: Array
    equality: Array
    players: list[slice]


@dataclass
class Outcome:
    x: Array
    y: Array
    steps: int
    settled: bool


def curvatures(point: Linearised, x: Array) -> Array:
    """Each variable's own. One that has next to none borrows what would balance its forces over its size."""
    own = np.abs(point.M.diagonal())
    if own.min() > 0:
        return own
    lengths = np.maximum(np.abs(x), np.abs(x).mean() or 1)
    stakes = np.abs(point.slopes) * lengths + own * np.square(lengths)
    return np.where(own > 0, own, (stakes.mean() or 1) / np.square(lengths))


def active_newton(problem: Problem, x: Array, y: Array, max_steps: int) -> Outcome:
    lower, upper = problem.lower, problem.upper
    misses, shortest = 0, np.inf
    for step in range(1, max_steps + 1):
        point = problem.linearised(x, y)
        slopes, values, M, A, P = point.slopes, point.values, point.M, point.A, point.P
        curvature = curvatures(point, x)
        give = (A * P) @ (1 / curvature)
        target = x - slopes / curvature
        bound = np.minimum(np.maximum(target, lower), upper)
        (free,) = ((target > lower) & (target < upper)).nonzero()
        (tight,) = ((problem.equality | (y * give > values)) & (give > 0)).nonzero()

        move, change = bound - x, -y
        move[free] = change[tight] = 0
        count, rows = len(free), A[tight]
        units = np.concatenate([curvature[free], give[tight]]) ** -0.5
        system = np.zeros((len(units), len(units)))
        system[:count, :count] = M if count == len(x) else M[free][:, free]
        system[:count, count:] = -P[tight][:, free].T
        system[count:, :count] = rows[:, free]
        system *= units
        system *= units[:, None]
        system.reshape(-1)[count * (len(units) + 1) :: len(units) + 1] = _GIVE
        wanted = np.concatenate([(slopes + M @ move - change @ P)[free], values[tight] + rows @ move])
        found = units * solved(system, -units * wanted)
        move[free], change[tight] = found[:count], found[count:]

        forces = np.abs(P)
        sizes = np.abs(slopes) + np.abs(M) @ np.abs(x) + np.abs(y) @ forces + SHORTEST_STEP / LAST_STEP * curvature
        length = ((curvature * np.abs(move) + np.abs(change) @ forces) / sizes).max()
        if not length < np.inf:
            break
        bound[free] = x[free] + move[free]
        x, y = np.minimum(np.maximum(bound, lower), upper), y + change
        y = np.where(problem.equality, y, np.maximum(y, 0))
        if length <= LAST_STEP:
            return Outcome(x, y, step, True)
        energy = curvature @ np.square(move) + give @ np.square(change)
        misses += energy > shortest / 4
        shortest = min(shortest, energy)
        if misses > _MISSES or deadline.expired():
            break
    return Outcome(x, y, step, False)
