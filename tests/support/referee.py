"""Judges an answer to a hard game with NumPy and SciPy alone, in the game's natural units."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import scipy.optimize

# The share of a player's own scale that they may be left to gain, and by which a constraint may fail.
GAIN = {"float64": 1e-8, "float32": 2e-5}
VIOLATION = {"float64": 1e-8, "float32": 2e-5}
DISTANCE = {"float64": 1e-5, "float32": 1e-3}


@dataclass
class Model:
    """A game whose variables and utilities are of size 1 or so. `utilities(z, xp)` runs under NumPy or torch.

    The set is `lower <= z <= upper`, `rows @ z <= limits` and `equalities @ z = totals`. `exists` says whether
    there is an equilibrium, if that is known, and `answer` holds it if it is known and unique.
    """

    dims: list
    utilities: Callable
    lower: np.ndarray
    upper: np.ndarray
    concave: bool = True
    exists: bool | None = True
    answer: np.ndarray | None = None
    rows: np.ndarray | None = None
    limits: np.ndarray = field(default_factory=lambda: np.zeros(0))
    equalities: np.ndarray | None = None
    totals: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self):
        size = sum(self.dims)
        self.owner = np.repeat(np.arange(len(self.dims)), self.dims)
        self.lower, self.upper = (np.zeros(size) + side for side in (self.lower, self.upper))
        self.rows = np.zeros((0, size)) if self.rows is None else self.rows
        self.equalities = np.zeros((0, size)) if self.equalities is None else self.equalities

    def values(self, z):
        with np.errstate(all="ignore"):
            return self.utilities(z, np)

    def violation(self, z):
        """The worst violation, as a share of the row's terms or of 1."""
        inequalities = (self.rows @ z - self.limits) / np.maximum(1, abs(self.rows) @ abs(z))
        equalities = abs(self.equalities @ z - self.totals) / np.maximum(1, abs(self.equalities) @ abs(z))
        bounds = abs(z - z.clip(self.lower, self.upper)) / np.maximum(1, abs(z))
        return np.r_[inequalities, equalities, bounds].max()

    def is_empty(self):
        scale = np.maximum(abs(self.rows).max(0, initial=0), abs(self.equalities).max(0, initial=0))
        scale = np.where(scale > 0, scale, 1)
        bounds = np.c_[self.lower * scale, self.upper * scale]
        found = scipy.optimize.linprog(
            0 * scale, self.rows / scale, self.limits, self.equalities / scale, self.totals, bounds
        )
        return found.status == 2

    def scale(self, player):
        """How far the player's own action moves their utility, among profiles of size 1. No answer enters it."""
        rng, own = np.random.default_rng(0), self.owner == player
        near = np.zeros(len(own)).clip(self.lower, self.upper)
        low, high = np.maximum(self.lower, near - 2), np.minimum(self.upper, near + 2)
        z = np.where(own, rng.uniform(low, high, (16, 1, len(own))), rng.uniform(low, high, (4, len(own))))
        for row, total in zip(self.equalities, self.totals):
            z = np.where((row != 0) & (total != 0), z * total / (z @ row)[..., None], z)
        return np.median(np.ptp(self.values(z)[..., player], axis=0))

    def gain(self, z, player):
        """The most that the player was found to gain alone."""
        own = self.owner == player
        search = self._line_gain if own.sum() == 1 and not self.equalities[:, own].any() else self._concave_gain
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return max(0.0, search(z, player, own))

    def _line_gain(self, z, player, own):
        """A fine grid over the feasible interval, with its ends, and Brent's method around the best point."""
        (index,) = np.flatnonzero(own)
        slope, room = self.rows[:, index], (self.limits - self.rows @ z).clip(0)
        low = max([self.lower[index], *(z[index] + room / slope)[slope < 0]])
        high = min([self.upper[index], *(z[index] + room / slope)[slope > 0]])
        steps = np.r_[np.geomspace(1e-9, 1e9, 4000), np.linspace(0, 20, 2001)]
        grid = np.r_[z[index] + steps, z[index] - steps, steps, low, high].clip(low, high)
        grid = np.unique(grid[np.isfinite(grid)])

        def gains(t):
            found = self.values(np.where(own, np.asarray(t)[..., None], z))[..., player] - self.values(z)[player]
            return np.nan_to_num(found, nan=-np.inf)

        best = gains(grid).argmax()
        around = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
        return max(gains(grid[best]), -scipy.optimize.minimize_scalar(lambda t: -gains(t), bounds=around).fun)

    def _concave_gain(self, z, player, own):
        """SLSQP on the move from `z`, so that a profile far out keeps its digits."""
        rows, equalities = self.rows[:, own], self.equalities[:, own]
        room, equalities = (self.limits - self.rows @ z).clip(0), equalities[equalities.any(1)]
        low, high = (self.lower - z)[own].clip(-1e3, 0), (self.upper - z)[own].clip(0, 1e3)

        def loss(move):
            moved = z.copy()
            moved[own] += move
            return self.values(z)[player] - self.values(moved.clip(self.lower, self.upper))[player]

        constraints = [scipy.optimize.LinearConstraint(rows, -np.inf, room)] if len(rows) else []
        constraints += [scipy.optimize.LinearConstraint(equalities, 0, 0)] if len(equalities) else []
        options = {"ftol": 1e-14, "maxiter": 60}
        move = scipy.optimize.minimize(
            loss,
            0 * low,
            method="SLSQP",
            jac="3-point",
            bounds=np.c_[low, high],
            constraints=constraints,
            options=options,
        ).x
        feasible = (rows @ move <= room + 1e-11).all() and (abs(equalities @ move) <= 1e-11).all()
        return np.nan_to_num(-loss(move)) if feasible else 0.0


def fault(model, status, z, dtype):
    """What is false about a verdict on the profile `z`, or `None`."""
    if status == "infeasible":
        return None if model.is_empty() else "the set is not empty"
    if status == "unbounded":
        return None if model.exists is False else "there may be an equilibrium"
    if status not in ("converged", "local"):
        return None
    if model.exists is False:
        return "there is no equilibrium"
    if not model.violation(z) <= VIOLATION[dtype]:
        return f"a constraint fails by {model.violation(z):.1e}"
    z = z.clip(model.lower, model.upper)
    # A bound is rounded to the game's dtype, and a jump that sits on it moves along.
    for bound in (model.lower, model.upper):
        z = np.where(np.isfinite(bound) & (abs(z - bound) <= 2 * np.finfo(dtype).eps * abs(bound)), bound, z)
    for player in range(len(model.dims)):
        gain, scale = model.gain(z, player), model.scale(player)
        # A gain is a difference of two utilities, so their last digits are the referee's own error.
        if not gain <= GAIN[dtype] * scale + 8 * np.finfo(float).eps * abs(model.values(z)[player]):
            return f"player {player} gains {gain:.1e} on a scale of {scale:.1e}"
    if model.answer is not None and (abs(z - model.answer) > DISTANCE[dtype] * np.maximum(1, abs(model.answer))).any():
        return f"the profile is {abs(z - model.answer).max():.1e} from the only equilibrium"
    return None
