"""Shows from exact first and second derivatives that each player of a smooth game is at a strict local maximum.

The slopes and the rows are held to the same rule as in `affine_bound`. Each player's Lagrangian must then curve down,
by a margin, in all directions that their priced bounds and rows leave (Nocedal and Wright 2006, theorem 12.6).
"""

import numpy as np

from .._core import inertia
from .._core.arrays import Array, is_definite
from .._lowered.affine import AffineGame
from .closed_form import ClosedForm
from .probes.second_order import CLEAR, LEAST_PART
from .rule import WIDE_EPS

# A price holds its variables if it is at least this share of the terms in some slope.
_PRICED = 1e-6
# The share of its length by which the rounding of the slopes may move a variable.
_DRIFT = 1e-6


def is_strict(game: AffineGame, found: ClosedForm, bounded: Array) -> Array:
    """`game` is the linearisation at the points `found`. `bounded` marks the instances whose set is enclosed."""
    strict = found.passes.copy()
    for number in strict.nonzero()[0]:
        M, A, lower, upper = (data[number % len(data)] for data in (game.M, game.A, game.lower, game.upper))
        x, y, residual = found.profile[number], found.y[number], found.residual[number]
        curvature, forces = np.abs(M.diagonal()), np.abs(A * y[:, None])
        terms = np.abs(M) @ np.abs(x) + np.abs(residual) + forces.sum(0)
        held = (lower >= upper) | (np.where(x <= lower, residual, -residual * (x >= upper)) > _PRICED * terms)
        felt = forces > _PRICED * terms
        felt[game.equalities] = True
        (priced,) = felt.any(-1).nonzero()
        # In units in which each curvature is 1.
        units = curvature**-0.5
        M, rows = M * units * units[:, None], A[priced] * units
        strict[number] = _curves_up(M, rows, felt[priced], held, game.dims) and (
            bounded[number % len(bounded)] or _is_isolated(M, rows, held, terms * units, np.abs(x) / units)
        )
    return strict


def _curves_up(M: Array, rows: Array, felt: Array, held: Array, dims: tuple[int, ...]) -> bool:
    """Stiff penalties stand in for the constraints. If the costs curve up with them, they do so along those."""
    whole, first = np.square(rows).sum(-1), 0
    for dim in dims:
        own = slice(first, first + dim)
        part = np.square(rows[:, own]).sum(-1)
        stiffness = felt[:, own].any(-1) * inertia.STIFF / np.maximum(part, LEAST_PART * whole + np.finfo(float).tiny)
        block = M[own, own] + (rows[:, own].T * stiffness) @ rows[:, own]
        block.reshape(-1)[:: dim + 1] += np.where(held[own], inertia.STIFF, -CLEAR)
        if not is_definite(block):
            return False
        first += dim
    return True


def _is_isolated(M: Array, rows: Array, held: Array, terms: Array, lengths: Array) -> bool:
    """Players who follow each other can run away along a ray, and far out on it all slopes are within rounding."""
    normals = rows / np.linalg.norm(rows, axis=-1, keepdims=True).clip(np.finfo(float).tiny)
    try:
        inverse = np.linalg.inv(M + inertia.STIFF * (normals.T @ normals + np.diag(held)))
    except np.linalg.LinAlgError:
        return False
    return bool((np.abs(inverse) @ (WIDE_EPS * terms) <= _DRIFT * lengths.max()).all())
