"""Judges a candidate by a compiled game's own derivatives, where its programs give the facts that this takes."""

import numpy as np

from .._compiled.model import Model
from .._compiled.small_newton import SPECK
from .._core.arrays import Array, stored, times, weighted_rows
from .._lowered.affine import AffineGame, is_monotone
from .._lowered.polyhedron import of
from .affine_bound import affine_bound
from .closed_form import ClosedForm
from .local_bound import is_strict


def has_compiled_bound(model: Model) -> bool:
    form, game = model.form, model.game
    if form.has_switches or not all(program.known.rounds_alike for program in game.source.programs.values()):
        return False
    if form.felt is not None and game.is_general:
        return False
    return game.local or form.is_affine or (form.has_affine_rows and game.source.is_concave())


def compiled_bound(model: Model, index: Array | None, x: Array, y: Array, steps: Array) -> ClosedForm:
    """A candidate that does not pass may still pass the general certificate."""
    form, game = model.form, model.game
    x = stored(x, game.dtype)
    point = model.linearised(x, y, index)
    lower, upper = of(model.polyhedron.lower, index), of(model.polyhedron.upper, index)
    # Across a speck there is nothing to gain.
    lower = np.where((lower == 0) & (x == SPECK), SPECK, lower)
    field = point.slopes + weighted_rows(y, point.A)
    tangent = AffineGame(
        point.M, field - times(point.M, x), lower, upper, -point.A, point.values - times(point.A, x), form.equalities,
        form.dims, len(x),
    )  # fmt: skip
    reach = None if form.is_affine and not game.local else model.polyhedron.surroundings.reach(x, game.dtype, index)
    found = affine_bound(tangent, x, y, steps, game.dtype, reach, point.hidden)
    if form.felt is not None:
        # Probes have found that no row depends on a player whom it does not bind.
        found.passes &= (point.A == point.P).all((1, 2))
    if game.local:
        found.local = True
        found.passes = is_strict(tangent, found, of(model.polyhedron.surroundings.bounded, index))
    else:
        found.passes &= is_monotone(point.M)
    return found
