"""A bound on the gains in a game whose field is affine and strongly monotone, or whose costs are known to be convex."""

import itertools

import numpy as np
import torch

from .._core.arrays import Array, stored, times, weighted_rows
from .._core.tolerances import ATTAINABLE, ROUNDINGS
from .._lowered.affine import MODULUS, AffineGame
from .closed_form import ClosedForm
from .rule import LEVELS, WIDE_EPS, allowed_gain, allowed_shortfall

# The most by which the other variables may outweigh one's own curvature. Beyond it, terms can cancel far out.
_STRONGEST_COUPLING = 1e3


def affine_bound(
    game: AffineGame, x: Array, signed: Array, steps: Array, dtype: torch.dtype, reach: Array | None = None,
    hidden: Array | None = None,
) -> ClosedForm:  # fmt: skip
    """At the points `x`, with the rows' multipliers `signed`.

    Each cost curves up by at least `MODULUS` times its diagonal, so a slope r
    that the multipliers leave gains at most `r^2 / (2 MODULUS M_jj)`, at any distance.

    If `game` is only the linearisation at `x` of one with convex costs, r gains at most r times the variable's `reach`.
    `hidden` are the rows' terms that their slopes do not show.
    """
    levels, rounding = LEVELS[dtype], ROUNDINGS * torch.finfo(dtype).eps
    x = stored(x, dtype)
    sizes, row_sizes, magnitudes, anchor = np.abs(game.M), np.abs(game.A), np.abs(x), game.anchor()
    field = useful = times(game.M, x) + game.q
    unsigned = y = np.maximum(signed, 0)
    if game.equalities:
        y[:, game.equalities] = signed[:, game.equalities]
        # What an equality absorbs is no stake.
        unsigned, useful = np.abs(y), field + weighted_rows(y[:, game.equalities], game.A[:, game.equalities])
    residual = field + weighted_rows(y, game.A)
    terms = times(sizes, magnitudes) + np.abs(game.q) + weighted_rows(unsigned, row_sizes)

    # The most that each slope can be, rounding included, in a direction that the bounds leave open.
    noise = ROUNDINGS * WIDE_EPS * terms
    left = np.maximum((noise + residual) * (x > game.lower), (noise - residual) * (x < game.upper))
    left, lengths = np.maximum(left, 0), np.abs(x - anchor)
    slopes, roots = np.abs(useful) + times(sizes, lengths), np.sqrt(sizes.diagonal(0, 1, 2))
    balanced = left <= np.minimum(levels.slope * slopes, max(ATTAINABLE, rounding) * terms)
    trusted = (times(sizes, 1 / roots) <= _STRONGEST_COUPLING * roots) & (x >= game.lower) & (x <= game.upper)
    if reach is not None:
        # This bound ends at a radius, beyond which the slopes carry the proof.
        trusted &= balanced

    excess, row_terms = game.excess(x), times(row_sizes, magnitudes)
    shortfall, excused = game.shortfall(excess), rounding * row_terms
    if hidden is not None:
        excused = excused + ROUNDINGS * WIDE_EPS * hidden
    # A row with a price must hold with equality.
    holds = np.maximum(shortfall, -excess * (y > 0)) <= allowed_shortfall(row_terms, excused, dtype)
    constants = game.shortfall(game.excess(anchor))
    if (constants > 0).any():
        # Far out, rounding would excuse rows whose constants contradict each other. Those are all but tight.
        share = np.fmax.reduce(shortfall / row_terms, -1, initial=0, keepdims=True) + WIDE_EPS
        slack = shortfall < -levels.slope * row_terms
        holds &= (constants <= 0) | slack | (share * row_terms <= levels.slope * constants)

    paid, firsts = np.maximum(y * -excess, 0), list(itertools.accumulate(game.dims[:-1], initial=0))
    paid, forgiven = paid.sum(-1), np.minimum(paid, unsigned * excused).sum(-1, keepdims=True)
    gains = np.add.reduceat(np.square(left / roots) / (2 * MODULUS) if reach is None else left * reach, firsts, -1)
    stakes = np.add.reduceat(slopes * lengths * (left > 0), firsts, -1)
    explained = np.zeros(())
    if reach is not None:
        carried = np.minimum(noise + rounding / 2 * terms, levels.slope * slopes)
        explained = np.add.reduceat(carried * reach * (left > 0), firsts, -1)
    allowed = allowed_gain(stakes, explained, dtype)
    # Alone, a player who can move at all could use up the slack of every row.
    own = allowed + np.minimum(forgiven, levels.slope * stakes)
    within = (gains + paid[:, None] <= own) | (gains == 0)
    upper, tol = gains.sum(-1) + paid, allowed.sum(-1) + np.minimum(forgiven[:, 0], own.sum(-1))
    passes = np.concatenate([trusted, holds, within], 1).all(-1) & (upper <= tol) & (tol < np.inf)
    return ClosedForm(x, y, residual, upper, tol, shortfall.max(-1, initial=0) + 0.0, passes, balanced.all(-1), steps)
