"""Seeded affine games with linear constraints, and a check of their KKT conditions in SciPy."""

from dataclasses import dataclass

import numpy as np
import scipy.optimize

import torchgne as tg
from torchgne import constraints as C


@dataclass
class Affine:
    dims: list
    M: np.ndarray
    q: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    A: np.ndarray
    b: np.ndarray
    E: np.ndarray
    e: np.ndarray

    def game(self, unit=1.0, factor=1.0, **options):
        """The same game with its variables times `unit`, and its utilities times `factor`."""
        unit = np.broadcast_to(unit, self.q.shape[-1:])
        rows = [C.LinearInequality(self.A / unit, self.b), C.LinearEquality(self.E / unit, self.e)]
        M, q = factor * self.M / unit / unit[:, None], factor * self.q / unit
        return tg.games.LinearQuadratic(
            self.dims, M, q, [C.Box(self.lower * unit, self.upper * unit), *rows], **options
        )

    def error(self, x, near=1e-7):
        """The violation, or what no multipliers of the constraints that are `near` can balance."""
        one = np.eye(len(x))
        rows = np.vstack([self.A, self.E, -self.E, one, -one])
        room = np.r_[self.b, self.e, -self.e, self.upper, -self.lower] - rows @ x
        active = np.vstack([rows[room < near], 0 * x])
        left = scipy.optimize.lsq_linear(active.T, -(self.M @ x + self.q), (0, np.inf), method="bvls", tol=1e-14).fun
        return max(-room.min(), np.abs(left).max())


def draw(seed, *, monotone=True, most=4):
    """Each cost is convex. Unless `monotone`, the players' coupling is strong and symmetric."""
    rng = np.random.default_rng(seed)
    dims = rng.integers(1, most, rng.integers(2, 4)).tolist()
    size, owner = sum(dims), np.arange(len(dims)).repeat(dims)
    root, coupling = rng.normal(size=(2, size, size))
    own, definite = owner[:, None] == owner, root @ root.T / size + 0.3 * np.eye(size)
    M = definite + (coupling - coupling.T) * ~own if monotone else np.where(own, definite, 2 * (coupling + coupling.T))
    inside, open_share = rng.uniform(-0.5, 0.5, size), 0.3 * monotone
    lower, upper = np.where(rng.random((2, size)) < open_share, np.inf, 1) * [[-1], [1]]
    A, E = rng.normal(size=(rng.integers(0, most + 1), size)), rng.normal(size=(rng.integers(0, 2), size))
    b = A @ inside + rng.uniform(0.1, 1, len(A))
    return Affine(dims, M, rng.normal(size=size) * (1 + monotone), lower, upper, A, b, E, E @ inside)
