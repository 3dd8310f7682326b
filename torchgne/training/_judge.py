"""Turns a candidate profile into a verdict, as cheaply as honesty allows."""

import math

import torch
from torch import Tensor

from .._core import duality, projection
from .._core.tensors import WIDE, finite_or_zero, select
from .._core.unilateral import joint_multipliers
from ..games import PseudoGame
from ..games._projection import projector
from ..measures._bounds import Bounds
from ..measures._concavity import rows_are_bent
from ..measures._deviation import Profile
from ._solution import CODES, Status
from ._verdict import Verdict

# How far above the tolerance the first-order bound may be at a point that counts as sharp.
_SHARPNESS = 1e3
_FLOAT32_SHARPNESS = 4.0


def judge(
    game: PseudoGame, a: Tensor, y: Tensor | None, tol: float | None, active: Tensor, *, thorough: bool = True
) -> Verdict:
    """`y` holds the solver's own multipliers, if any. The verdict means something only where `active`.

    Unless `thorough`, concavity is probed only near the tolerance. Further off, there is then an estimate
    but no upper bound.
    """
    if not game._certifiable:
        return _judge_locally(Profile(game, a), y, tol)
    profile, empty = _make_feasible(game, a, active)
    active = active & profile.feasible & profile.finite
    limit = profile.tolerance.gap if tol is None else torch.full_like(profile.violation, tol)
    general = game.is_general
    bounds = Bounds(profile, "gne" if general else "ve")
    if y is not None:
        bounds.use_multipliers(y)
    # A loose tolerance is no reason to report a loose bound.
    bounds.use_best_response(active & ~(bounds.nominal <= limit.minimum(profile.tolerance.gap)))
    probed = active if thorough else active & (bounds.nominal <= _SHARPNESS * limit)
    bounds.probe_concavity(probed, search=general)
    if not general:
        y = bounds.best_multipliers
    elif y is None:
        y = joint_multipliers(profile.region, profile.layout, bounds.best_multipliers)
    verdict = _verdict(bounds, y, limit, empty)
    verdict.upper = verdict.upper.masked_fill(~probed, math.inf)

    # With no proof of a VE, a KKT point may still be proved a GNE, or be beaten by one player alone.
    doubtful = active & ~bounds.concave & (bounds.first_order <= _SHARPNESS * limit)
    if not general and doubtful.any():
        alone = Bounds(profile, "gne")
        alone.use_multipliers(y)
        alone.probe_concavity(doubtful)
        verdict = _verdict(alone, y, limit, empty).where(doubtful, verdict)
    return verdict


def _verdict(bounds: Bounds, y: Tensor, limit: Tensor, empty: Tensor) -> Verdict:
    profile = bounds.profile
    estimate = torch.where(bounds.concave, bounds.nominal, bounds.first_order.maximum(bounds.lower))
    sharpness = _SHARPNESS if profile.a.dtype == WIDE else _FLOAT32_SHARPNESS
    return Verdict(
        profile=profile.a,
        y=y,
        response=bounds.response.to(profile.a.dtype),
        upper=torch.where(profile.feasible, bounds.upper, math.inf),
        lower=bounds.lower,
        estimate=estimate.nan_to_num(math.inf, math.inf),
        tol=limit,
        violation=profile.violation,
        feasible=profile.feasible,
        finite=profile.finite,
        concave=bounds.concave,
        variational=torch.full_like(empty, bounds.deviation.joint),
        sharp=bounds.first_order <= sharpness * limit,
        unbounded=bounds.unbounded,
        empty=empty,
        status=torch.full_like(empty, CODES[Status.OUT_OF_STEPS], dtype=torch.long),
        steps=torch.zeros_like(empty, dtype=torch.long),
    )


def _make_feasible(game: PseudoGame, a: Tensor, active: Tensor) -> tuple[Profile, Tensor]:
    """The profile, projected where it is infeasible; and where the feasible set is proved empty."""
    region = game._constraint_set(WIDE).region
    profile = Profile(game, region.clamp(a.to(WIDE)).to(a.dtype))
    crossed = (region.lower > region.upper).any(-1).expand_as(active)
    outside = active & ~profile.feasible & a.isfinite().all(-1) & ~crossed
    if outside.any():
        moved = projector(game, outside)(finite_or_zero(profile.a), None)
        projected = Profile(game, select(outside, moved, profile.a))
        closer = projected.feasible | (projected.violation <= profile.violation)
        profile = projected if closer[outside].all() else Profile(game, select(closer, projected.a, profile.a))
        outside = outside & ~profile.feasible
    if crossed.any():
        profile.feasible = profile.feasible & ~crossed
    return profile, crossed | (prove_empty(game, profile.x, outside) if outside.any() else outside)


def prove_empty(game: PseudoGame, x: Tensor, active: Tensor) -> Tensor:
    """Whether Farkas's lemma shows the feasible set empty, by the multipliers of the least violation."""
    region, eps = game._constraint_set(WIDE).region, torch.finfo(game.dtype).eps
    x, y = projection.least_violation(region, region.center(x.shape[:-1]), eps, active)
    box = duality.covered_box(region, x, duality.RADIUS * duality.length(x), eps)
    slack = eps**0.5 * (y * region.values(x)).abs().sum(-1)
    return active & duality.proves_empty(region, x, y, eps) & ~rows_are_bent(region, x, y, box, slack, eps)


def _judge_locally(profile: Profile, y: Tensor | None, tol: float | None) -> Verdict:
    """A game of modules gets a lower bound only, and its profile is never moved."""
    bounds = Bounds(profile, "ve")
    bounds.estimate_locally()
    limit = profile.tolerance.gap if tol is None else torch.full_like(profile.violation, tol)
    verdict = _verdict(bounds, bounds.multipliers if y is None else y, limit, torch.zeros_like(profile.feasible))
    verdict.estimate = bounds.lower.nan_to_num(math.inf)
    return verdict
