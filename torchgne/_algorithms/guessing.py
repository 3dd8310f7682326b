"""Solves a batch of small affine games together, by guessing their active sets (Hintermüller, Ito and Kunisch 2002)."""

from dataclasses import dataclass

import numpy as np
import torch

from .._core.arrays import Array, solved, times, weighted_rows
from .._lowered.affine import AffineGame
from . import monotone

# From this many instances on, those that share their matrices and their active set share one inverse.
_LEAST_SHARING = 64


def solve(game: AffineGame, wanted: Array, prices: Array, guesses: int) -> tuple[Array, Array, Array]:
    """The solutions, NaN where there is none; their prices, as DAQP gives them; and the steps.

    The active sets of `prices` are tried first. DAQP takes the instances that are left after so many `guesses`.
    """
    x, found = np.full((game.count, game.q.shape[-1]), np.nan), np.zeros_like(prices)
    steps, prices = np.zeros(game.count, np.int64), prices.copy()
    (left,) = wanted.nonzero()
    for _ in range(guesses):
        if not len(left):
            break
        part = game if len(left) == game.count else game.take(left)
        x[left], found[left], prices[left], right = _on_active_set(part, prices[left])
        steps[left] += 1
        left = left[~right]
    if len(left):
        x[left], found[left], steps[left] = monotone.points_in_own_units(game.take(left))
    return x, found, steps


@dataclass
class ActiveSystems:
    """The matrices `[M A'; A 0]`, with a row of the identity for each held variable and each row that is not tight.

    Instance i has matrix `which[i]`, or its own if that is `None`.
    """

    matrices: Array
    which: Array | None

    @staticmethod
    def of(game: AffineGame, kept: Array) -> "ActiveSystems":
        """`kept` marks the free variables and then the tight rows."""
        size, order, which = game.M.shape[-1], kept.shape[-1], None
        if len(game.M) == len(game.A) == 1 and len(kept) >= _LEAST_SHARING and order < 63:
            _, first, which = np.unique(kept @ (1 << np.arange(order)), return_index=True, return_inverse=True)
            kept = kept[first]
        matrices = np.zeros((len(kept), order, order))
        matrices[:, :size, :size] = game.M
        matrices[:, :size, size:] = game.A.swapaxes(1, 2)
        matrices[:, size:, :size] = game.A
        matrices *= kept[..., None]
        matrices.reshape(len(kept), -1)[:, :: order + 1] += ~kept
        return ActiveSystems(matrices, which)

    def solve(self, target: Array) -> Array:
        """Not finite where a matrix is singular."""
        if len(target) == 1:
            return solved(self.matrices[0], target[0])[None]
        # An inverse takes three times as long as one solution.
        if self.which is None or 3 * len(self.matrices) >= len(target):
            own = self.matrices if self.which is None else self.matrices[self.which]
            solution = torch.linalg.solve_ex(torch.from_numpy(own), torch.from_numpy(target[..., None]))
            return solution.result.numpy()[..., 0]
        inverses = torch.linalg.inv_ex(torch.from_numpy(self.matrices)).inverse.numpy()[self.which]
        found = times(inverses, target)
        # An inverse leaves a larger residual than elimination does.
        return found + times(inverses, target - times(self.matrices[self.which], found))


def _on_active_set(game: AffineGame, guess: Array) -> tuple[Array, Array, Array, Array]:
    """The point at which the constraints with a `guess` other than 0 are tight; its prices; the next guess; and
    whether that is the same. As in DAQP, the bounds come first, and the price of a lower one is negative.
    """
    size = game.q.shape[-1]
    active = guess != 0
    if game.equalities:
        active[:, size + np.array(game.equalities)] = True
    held, tight = active[:, :size], active[:, size:]
    bounds = np.where(guess[:, :size] > 0, game.upper, game.lower)
    target = np.concatenate([np.where(held, bounds, -game.q), game.b * tight], 1)
    solution = ActiveSystems.of(game, np.concatenate([~held, tight], 1)).solve(target)
    x, y = np.where(held, bounds, solution[:, :size]), solution[:, size:] * tight
    pull = -(times(game.M, x) + game.q + weighted_rows(y, game.A)) * held

    side = np.sign(guess[:, :size])
    sides = np.where(held, side * (side * pull >= 0), (x > game.upper) * 1.0 - (x < game.lower))
    rows = np.where(tight, y >= 0, game.excess(x) > 0)
    if game.equalities:
        rows[:, game.equalities] = True
    right = (sides == side).all(-1) & (rows == tight).all(-1) & np.isfinite(solution).all(-1)
    return x, np.concatenate([side, y], 1), np.concatenate([sides, rows], 1), right
