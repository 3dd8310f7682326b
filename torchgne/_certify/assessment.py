"""Turns a candidate profile into a verdict, as cheaply as honesty allows."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from .._core import deadline, transforms
from .._core.host import any_of_each, might_any
from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, norm, select
from .._core.tolerances import ROUNDINGS
from .._lowered.equilibrium import own_forces
from .._lowered.game import LoweredGame
from .bounds import Bounds
from .feasibility import make_feasible
from .global_bound import GlobalBound
from .probes import blind_spots
from .probes.second_order import check_nearby
from .profile import Profile
from .rule import NEXT_TO, allowed_gain
from .status import CODES, Status
from .verdict import Verdict

# At a sharp point the first-order bound is next to the tolerance. That of float32 is wide, and so it must be nearer.
_FLOAT32_SHARPNESS = 4.0
# A neural player's stake is how their utility changes when all weights move by this share.
_STAKE_MOVE = 0.1


def assess(
    game: LoweredGame, a: Tensor, y: Tensor | None, tol: float | None, active: Tensor, *, thorough: bool = True,
    spent: Tensor | None = None, choices: Tensor | None = None,
) -> Verdict:  # fmt: skip
    """`y` and `choices` are the solver's own multipliers and subgradients, if any. Only the `active` are judged.

    Unless `thorough`, concavity is probed only near the tolerance. Further off, there is then an estimate
    but no upper bound. A search for better responses is in proportion to the steps `spent`.
    """
    if not game.certifiable:
        return _assess_locally(Profile(game, a), y, tol)
    # A trainer's steps may run compiled code, which has no second derivatives.
    with transforms.uncompiled():
        return _assess(game, a, y, tol, active, thorough, spent, choices)


def _assess(
    game: LoweredGame, a: Tensor, y: Tensor | None, tol: float | None, active: Tensor, thorough: bool,
    spent: Tensor | None, choices: Tensor | None,
) -> Verdict:  # fmt: skip
    profile, empty = make_feasible(game, a, active)
    active = active & profile.feasible & profile.finite
    general, spent = game.is_general, torch.zeros_like(active, dtype=torch.long) if spent is None else spent
    bounds = Bounds(profile, "gne" if general else "ve")
    if game.local:
        return _without_blind_spots(profile, _assess_nearby(bounds, y, tol, empty, active), tol)
    if y is not None:
        bounds.use_multipliers(y, choices)
    if tol is None and y is not None and profile.region.count:
        bounds.drop_idle_multipliers()
    # A loose tolerance is no reason to report a loose bound.
    bounds.use_best_response(active & ~(bounds.passes & (bounds.nominal <= _limit(bounds, tol))))
    probed = (
        active if thorough and not deadline.expired() else active & (bounds.nominal <= NEXT_TO * _limit(bounds, tol))
    )
    bounds.examine(probed, tol=tol, search=general, spent=spent)
    y = _multipliers(bounds, y)
    verdict = _verdict(bounds, y, tol, empty)
    verdict.upper = verdict.upper.masked_fill(~probed, math.inf)

    # The joint bound can say too little of a small player, whose own best response then decides.
    unsure = active & (verdict.upper <= verdict.tol) & bounds.tight & ~verdict.each & ~bounds.searched
    # Under shared rows, a profile that is no VE may still be a GNE.
    settled = verdict.converged if bounds.deviation.shares_rows else bounds.searched
    bent = active & ~bounds.concave & ~settled
    some_unsure, some_bent, some_pass = any_of_each(unsure, bent, verdict.converged | verdict.local)
    if not general and some_unsure:
        alone = Bounds(profile, "gne")
        alone.use_multipliers(y)
        alone.use_best_response(unsure)
        verdict.each = torch.where(unsure & ~profile.lost, alone.each_within, verdict.each)
    if some_bent:
        held = blind_spots.jumps(profile, bounds.code.on_thresholds(kinks=False, alone=True)) & bent.unsqueeze(-1)
        verdict = _unless_saddle(profile, _assess_alone(bounds, verdict, tol, held, spent, bent), held, bent)
    return _without_blind_spots(profile, verdict, tol) if some_unsure or some_bent or some_pass else verdict


def _without_blind_spots(profile: Profile, verdict: Verdict, tol: float | None) -> Verdict:
    if tol is None and might_any(verdict.converged | verdict.local):
        blind = blind_spots.misled(profile, verdict.y, verdict.on_kink, verdict.estimate)
        verdict.each, verdict.unresolved = verdict.each & ~blind, verdict.unresolved | blind
    return verdict


def _multipliers(bounds: Bounds, given: Tensor | None) -> Tensor:
    own = bounds.deviation.own
    if own is None:
        return bounds.best_multipliers
    return own.to_table(bounds.best_multipliers) if given is None else given


def _assess_nearby(bounds: Bounds, y: Tensor | None, tol: float | None, empty: Tensor, active: Tensor) -> Verdict:
    """Conditions of first and second order, and no look further away."""
    profile = bounds.profile
    held = blind_spots.jumps(profile) & active.unsqueeze(-1)
    bounds.hold(held)
    bounds.concave = torch.zeros_like(bounds.concave)
    if y is not None:
        bounds.use_multipliers(y)
    doubtful = active & ~(bounds.balanced & (bounds.first_order <= _limit(bounds, tol)))
    if doubtful.any() and (y is None or bounds.deviation.kinks is not None):
        # Only for its multipliers, and its choices at kinks.
        bounds.use_best_response(doubtful)
    return _unless_saddle(profile, _verdict(bounds, _multipliers(bounds, y), tol, empty), held, active)


def _unless_saddle(profile: Profile, verdict: Verdict, held: Tensor, active: Tensor) -> Verdict:
    claimed = active & verdict.local
    if claimed.any():
        found = check_nearby(profile, verdict.y, held, claimed)
        failed = claimed & ~found.passes
        verdict.each, verdict.lower = verdict.each & ~failed, verdict.lower.where(~failed, found.gain)
        verdict.estimate, verdict.unresolved = verdict.estimate.maximum(found.gain), verdict.unresolved & ~failed
        verdict.response = select(failed, found.response.to(verdict.response), verdict.response)
    return verdict


def _assess_alone(
    bounds: Bounds, verdict: Verdict, tol: float | None, held: Tensor, spent: Tensor, active: Tensor
) -> Verdict:
    """With no proof of a VE, a KKT point may still be proved a GNE, or be beaten by one player alone."""
    profile, y = bounds.profile, verdict.y
    if held.any():
        bounds.hold(held)
        bounds.use_multipliers(y)
    if not bounds.deviation.joint:
        return _verdict(bounds, y, tol, verdict.empty).where(active, verdict)
    doubtful = active & (bounds.first_order <= NEXT_TO * verdict.tol)
    if bounds.deviation.shares_rows and bounds.everywhere is not None:
        # On a threshold the slopes are not balanced.
        doubtful = doubtful | (active & bounds.everywhere.on_thresholds.any(-1))
    if not doubtful.any():
        return verdict
    alone = Bounds(profile, "gne")
    alone.hold(held)
    alone.use_multipliers(y)
    alone.examine(doubtful, tol=tol, spent=spent)
    alone.concave = alone.concave & ~held.any(-1)
    alone.use_best_response(doubtful & alone.concave & ~alone.searched & ~alone.passes)
    return _verdict(alone, y, tol, verdict.empty).where(doubtful, verdict)


def _limit(bounds: Bounds, tol: float | None) -> Tensor:
    return bounds.tolerance if tol is None else torch.full_like(bounds.profile.violation, tol)


def _verdict(bounds: Bounds, y: Tensor, tol: float | None, empty: Tensor) -> Verdict:
    profile, limit = bounds.profile, _limit(bounds, tol)
    estimate = torch.where(bounds.concave, bounds.nominal, bounds.first_order.maximum(bounds.lower))
    sharpness = NEXT_TO if profile.a.dtype == WIDE else _FLOAT32_SHARPNESS
    verdict = Verdict(
        profile=profile.a,
        y=y,
        response=bounds.response.to(profile.a.dtype),
        residual=_residual(profile, y) - bounds.tilt,
        upper=torch.where(profile.feasible, bounds.upper, math.inf),
        lower=bounds.lower,
        estimate=estimate.nan_to_num(math.inf, math.inf),
        tol=limit,
        violation=profile.violation,
        feasible=profile.feasible,
        finite=profile.finite,
        concave=bounds.concave,
        proved=bounds.proved,
        searched=bounds.searched,
        unattained=torch.zeros_like(empty),
        variational=torch.full_like(empty, bounds.deviation.joint),
        each=~profile.lost & ~bounds.unsearched & (bounds.each_passes if tol is None else True),
        sharp=(bounds.first_order <= sharpness * limit) & (bounds.balanced | (tol is not None)),
        unresolved=profile.feasible & bounds.blurred & (bounds.concave | (bounds.lower <= limit)),
        on_kink=bounds.tilt.any(-1),
        empty=empty,
        status=torch.full_like(empty, CODES[Status.OUT_OF_STEPS], dtype=torch.long),
        steps=torch.zeros_like(empty, dtype=torch.long),
    )
    if bounds.everywhere is None:
        return verdict
    return _by_search(verdict, bounds.everywhere, profile, tol).where(bounds.searched, verdict)


def _by_search(verdict: Verdict, found: GlobalBound, profile: Profile, tol: float | None) -> Verdict:
    passes = found.passes(tol)
    # What holds a variable on a threshold is no price of a bound.
    inside = found.on_thresholds & (profile.x > profile.region.lower) & (profile.x < profile.region.upper)
    return replace(
        verdict,
        residual=verdict.residual.masked_fill(inside, 0),
        estimate=torch.where(passes, verdict.upper, verdict.lower),
        tol=found.tolerance if tol is None else verdict.tol,
        each=passes,
        sharp=found.sharp | (tol is not None),
        unresolved=torch.zeros_like(passes),
        unattained=found.unattained & ~passes,
        on_kink=verdict.on_kink | found.on_thresholds.any(-1),
    )


def _residual(profile: Profile, y: Tensor) -> Tensor:
    if y.ndim > profile.x.ndim:
        return profile.field - own_forces(profile.region.force, profile.layout, profile.x, y)
    return profile.field - profile.region.force(profile.x, y) if y.shape[-1] else profile.field


def _assess_locally(profile: Profile, y: Tensor | None, tol: float | None) -> Verdict:
    """A game of modules gets a lower bound only, and its profile is never moved."""
    bounds = Bounds(profile, "ve")
    bounds.estimate_locally()
    y = bounds.multipliers if y is None else y
    verdict = replace(
        Verdict.unjudged(profile.game, profile.a, Status.OUT_OF_STEPS),
        y=y,
        residual=_residual(profile, y),
        response=bounds.response.to(profile.a.dtype),
        lower=bounds.lower,
        estimate=bounds.lower.nan_to_num(math.inf),
        tol=_negligible_gain(profile) if tol is None else torch.full_like(profile.violation, tol),
        feasible=profile.feasible,
        finite=profile.finite,
        variational=torch.ones_like(profile.finite),
        each=torch.ones_like(profile.finite),
    )
    if verdict.local.any() and profile.game.source.warns_of_hidden_slopes(profile.a):
        verdict.each = ~verdict.each
    return verdict


def _negligible_gain(profile: Profile) -> Tensor:
    """The rule's tolerance, with stakes taken from the utilities' values: a sum over weights would grow with them."""
    way = fixed_uniform(profile.x.shape[-1:], profile.x, seed=53) - 0.5
    nearby = profile.x.lerp(way / norm(way), _STAKE_MOVE)
    stakes = finite_or_zero(profile.game.precisely(profile.game.payoffs.values, nearby) - profile.utilities).abs()
    rounding = ROUNDINGS * profile.eps * finite_or_zero(profile.utilities).abs()
    return allowed_gain(stakes, rounding, profile.game.dtype).sum(-1)
