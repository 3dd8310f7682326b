"""A game with an affine field and linear rows, as dense arrays."""

import functools
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from .._core.arrays import Array, flat, times
from .._core.tensors import WIDE
from .._core.tolerances import ATTAINABLE
from .game import LoweredGame
from .polyhedron import Polyhedron

# The least curvature in any direction, as a share of the variables' own, at which a game counts as strongly monotone.
MODULUS = 1e-6


@dataclass
class AffineGame:
    """The field `M x + q` on `lower <= x <= upper` and `A x <= b`. The rows numbered in `equalities` hold exactly.

    The data has one batch axis, of length `count` or 1.
    """

    M: Array
    q: Array
    lower: Array
    upper: Array
    A: Array
    b: Array
    equalities: list[int]
    dims: tuple[int, ...]
    count: int

    @staticmethod
    def of(game: LoweredGame, field: tuple[Tensor, Tensor], index: Array | None = None) -> "AffineGame":
        region, batch = game.constraints(WIDE).region, game.batch_shape
        M, q = flat(field[0], 2, batch, index), flat(field[1], 1, batch, index)
        M = M + _own_halves(game.dims) * (M.swapaxes(1, 2) - M)
        first = 0
        equalities: list[int] = []
        for block in region.blocks:
            equalities += range(first, first + block.count * block.equality)
            first += block.count
        lower, upper, A, b = (game.polyhedron if index is None else Polyhedron(region, batch, index)).arrays
        return AffineGame(
            M, q, lower, upper, -A, b, equalities, game.dims, batch.numel() if index is None else len(index)
        )

    def take(self, index: Array) -> "AffineGame":
        own = {name: data[index] for name, data in vars(self).items() if isinstance(data, Array) and len(data) > 1}
        return replace(self, count=len(index), **own)

    def anchor(self) -> Array:
        """The point within the bounds that is nearest 0."""
        return np.minimum(np.maximum(self.lower, 0.0), self.upper)

    def excess(self, x: Array) -> Array:
        return times(self.A, x) - self.b

    def shortfall(self, excess: Array) -> Array:
        """By how much each row fails, or less than 0."""
        if self.equalities:
            excess = excess.copy()
            excess[:, self.equalities] = np.abs(excess[:, self.equalities])
        return excess


def has_redundant_rows(game: AffineGame, x: Array, prices: Array) -> Array:
    """Whether the tight constraints depend on each other, so that their multipliers are not unique.

    An active-set method then prices just some of them, and gradients would take that for the only choice.
    `prices` are those of the bounds and then of the rows.
    """
    near = ATTAINABLE * np.abs(x)
    held, tight = (
        np.minimum(x - game.lower, game.upper - x) <= near,
        np.abs(game.excess(x)) <= times(np.abs(game.A), near),
    )
    suspect = (np.concatenate([held, tight], 1) & (prices == 0)).any(-1)
    if suspect.any():
        suspect &= tight.any(-1)
        A = game.take(suspect.nonzero()[0]).A
        rows = A * tight[suspect, :, None]
        free = rows * ~held[suspect, None]
        for axis in (2, 1):
            free /= np.abs(free).max(axis, keepdims=True, initial=np.finfo(float).tiny)
        if len(free):
            suspect[suspect] = np.linalg.matrix_rank(free) < rows.any(-1).sum(-1)
    return suspect


def is_monotone(M: Array) -> Array:
    """Whether each is strongly so, by `MODULUS`. Then each cost is convex, and there is at most one VE."""
    doubled = np.add(M, M.swapaxes(1, 2), order="C")
    doubled.reshape(len(doubled), -1)[:, :: doubled.shape[-1] + 1] *= 1 - MODULUS
    try:
        return np.linalg.cholesky(doubled)[:, -1, -1] > 0
    except np.linalg.LinAlgError:
        # NumPy does not say which have failed.
        factors, failures = (part.numpy() for part in torch.linalg.cholesky_ex(torch.from_numpy(doubled)))
        return (failures == 0) & (factors[:, -1, -1] > 0)


@functools.lru_cache(maxsize=16)
def _own_halves(dims: tuple[int, ...]) -> Array:
    owner = np.arange(len(dims)).repeat(dims)
    return (owner[:, None] == owner) / 2
