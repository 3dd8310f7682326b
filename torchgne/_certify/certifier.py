"""From a method's candidate to its verdict, by the cheapest bound that the facts allow."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import torch
from torch import Tensor

from .._compiled.model import Model
from .._core import autodiff
from .._core.arrays import Array, stored, times
from .._core.tensors import WIDE, select
from .._lowered.affine import is_monotone
from .._lowered.facts import Matrices, linearised
from .._lowered.game import LoweredGame
from .affine_bound import affine_bound
from .assessment import assess
from .closed_form import ClosedForm
from .compiled_bound import compiled_bound, has_compiled_bound
from .finite_bound import finite_bound
from .verdict import Verdict


@dataclass
class Candidate:
    """What a method proposes for each instance. Nothing in it is taken on trust.

    Attributes:
        profile: `(*batch, D)`, NaN where the method has none.
        y: the rows' multipliers, if it knows them.
        steps: the work that it took, in the method's own steps.
        finished: the method's own stopping rule is met. Only these are judged.
    """

    profile: Tensor
    y: Tensor | None
    steps: Tensor
    finished: Tensor

    @staticmethod
    def of_arrays(profile: Array, y: Array | None, steps: Array, finished: Array) -> "Candidate":
        prices = None if y is None else torch.from_numpy(y)
        return Candidate(torch.from_numpy(profile), prices, torch.from_numpy(steps), torch.from_numpy(finished))


def certify(
    candidate: Candidate, game: Callable[[], LoweredGame], matrices: Matrices | None, tol: float | None
) -> Verdict | ClosedForm | None:
    """The verdict, with one batch axis, or `None` if nothing is finished. `game` gives the candidate's instances."""
    closed = None if matrices is None else _closed_form(candidate, game, matrices)
    if matrices is None or closed is None:
        return _by_duality(candidate, game(), tol) if candidate.finished.any() else None
    facts = matrices.facts
    _hold_to(closed, candidate, tol)
    if facts.tables is not None or facts.field is not None:
        return closed
    return _completed(closed, candidate, game, tol)


def certify_compiled(
    candidate: Candidate, game: Callable[[], LoweredGame], model: Model, index: Array | None, tol: float | None
) -> Verdict | ClosedForm | None:
    """The same for the instances `index` of a compiled game."""
    if not candidate.finished.numpy().any():
        return None
    if candidate.y is None or not has_compiled_bound(model):
        return _by_duality(candidate, game(), tol)
    with np.errstate(all="ignore"):
        closed = compiled_bound(
            model, index, _rows(candidate.profile), _rows(candidate.y), candidate.steps.numpy().ravel()
        )
    _hold_to(closed, candidate, tol)
    return _completed(closed, candidate, game, tol)


def _hold_to(closed: ClosedForm, candidate: Candidate, tol: float | None) -> None:
    closed.passes &= candidate.finished.numpy().ravel()
    if tol is not None:
        closed.passes &= closed.upper <= tol
        closed.tol = np.full_like(closed.tol, tol)


def _completed(
    closed: ClosedForm, candidate: Candidate, game: Callable[[], LoweredGame], tol: float | None
) -> Verdict | ClosedForm:
    """The tangent's bound is of first order, and the general certificate may do better."""
    left = candidate.finished.numpy().ravel() & ~closed.passes
    if not left.any():
        return closed
    whole = game()
    short = Verdict.of(closed, whole.dtype)
    rest = replace(candidate, finished=torch.from_numpy(left).reshape(candidate.finished.shape))
    return short.where(torch.from_numpy(closed.passes), _by_duality(rest, whole, tol))


def _closed_form(candidate: Candidate, game: Callable[[], LoweredGame], matrices: Matrices) -> ClosedForm | None:
    facts = matrices.facts
    dtype = facts.game.dtype
    with np.errstate(all="ignore"):
        if facts.tables is not None:
            return finite_bound(*matrices.tables, _rows(candidate.profile), candidate.steps.numpy().ravel(), dtype)
        if candidate.y is None or (facts.field is None and not facts.convex):
            return None
        x, y, steps = _rows(candidate.profile), _rows(candidate.y), candidate.steps.numpy().ravel()
        if facts.field is None:
            return _convex_bound(game(), matrices, stored(x, dtype), y, steps)
        found = affine_bound(matrices.affine, x, y, steps, dtype)
    found.passes &= matrices.monotone
    # Without strong monotonicity, duality may still prove the point.
    return found if found.passes[0] or matrices.monotone.any() else None


def _rows(data: Tensor) -> Array:
    array = (data if data.dtype is WIDE else data.to(WIDE)).numpy()
    return array if array.ndim == 2 else array.reshape(data.shape[:-1].numel(), data.shape[-1])


def _convex_bound(game: LoweredGame, matrices: Matrices, x: Array, y: Array, steps: Array) -> ClosedForm:
    """A convex cost lies above its tangent, so the linearised game bounds the gains."""
    point = torch.from_numpy(x).reshape(*game.batch_shape, -1)
    M, field = linearised(game, x)
    tangent = replace(matrices.affine, M=M, q=field - times(M, x))
    found = affine_bound(tangent, x, y, steps, game.dtype, game.polyhedron.surroundings.reach(x, game.dtype))
    # Otherwise the slopes' terms could cancel along a ray, and far out on it any slope is within rounding.
    found.passes &= is_monotone(M)
    # The slope of log x is a number also where x is negative.
    values = autodiff.or_nan(partial(game.precisely, game.payoffs.values), point.unsqueeze(0), game.layout.players)
    found.passes &= np.isfinite(_rows(values)).all(-1)
    return found


def _by_duality(candidate: Candidate, game: LoweredGame, tol: float | None) -> Verdict:
    # Side-by-side starts have axes of their own, and a flat candidate takes the game's.
    batch = game.batch_shape if game.batch_shape and candidate.steps.numel() == game.batch_shape.numel() else None
    batch = batch or candidate.steps.shape

    def shaped(data: Tensor) -> Tensor:
        return data.reshape(batch + data.shape[candidate.steps.ndim :])

    profile = shaped(candidate.profile).to(game.dtype)
    finished = shaped(candidate.finished)
    steps = shaped(candidate.steps)
    if not finished.all():
        # The game's code may refuse the points at which a method gave up.
        profile = select(finished, profile, game.constraints(WIDE).region.center(batch).to(profile))
    y = None if candidate.y is None else shaped(candidate.y)
    verdict = assess(game, profile, y, tol, finished, spent=steps).concluded(finished)
    return replace(verdict, steps=steps).flattened()
