"""Turns a candidate profile into a verdict, as cheaply as honesty allows."""

import math

import torch
from torch import Tensor

from .._core import autodiff, deadline, duality, projection, transforms
from .._core.host import any_of_each, might_any
from .._core.tensors import WIDE, finite_or_zero, largest, select
from .._core.tolerances import ATTAINABLE
from .._lowered.equilibrium import own_forces
from .._lowered.game import LoweredGame
from .._lowered.projecting import region_projector
from .bounds import Bounds
from .probes import blind_spots
from .probes.concavity import rows_are_bent
from .probes.rays import far_rays
from .probes.second_order import check_nearby
from .profile import Profile
from .rule import NEXT_TO
from .status import CODES, Status
from .verdict import Verdict

# At a sharp point the first-order bound is next to the tolerance. That of float32 is wide, and so it must be nearer.
_FLOAT32_SHARPNESS = 4.0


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
    profile, empty = _make_feasible(game, a, active)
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
    bounds.probe_concavity(probed, search=general, spent=spent)
    y = _multipliers(bounds, y)
    verdict = _verdict(bounds, y, tol, empty)
    verdict.upper = verdict.upper.masked_fill(~probed, math.inf)

    # The joint bound can say too little of a small player, whose own best response then decides.
    unsure = active & (verdict.upper <= verdict.tol) & bounds.tight & ~verdict.each
    some_unsure, some_bent, some_pass = any_of_each(unsure, active & ~bounds.concave, verdict.converged | verdict.local)
    if not general and some_unsure:
        alone = Bounds(profile, "gne")
        alone.use_multipliers(y)
        alone.use_best_response(unsure)
        verdict.each = torch.where(unsure & ~profile.lost, alone.each_within, verdict.each)
    if some_bent:
        bent = active & ~bounds.concave
        held = blind_spots.jumps(profile) & bent.unsqueeze(-1)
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
    if not doubtful.any():
        return verdict
    alone = Bounds(profile, "gne")
    alone.hold(held)
    alone.use_multipliers(y)
    alone.probe_concavity(doubtful, spent=spent)
    alone.concave = alone.concave & ~held.any(-1)
    alone.use_best_response(doubtful & alone.concave & ~alone.passes)
    return _verdict(alone, y, tol, verdict.empty).where(doubtful, verdict)


def _limit(bounds: Bounds, tol: float | None) -> Tensor:
    return bounds.tolerance if tol is None else torch.full_like(bounds.profile.violation, tol)


def _verdict(bounds: Bounds, y: Tensor, tol: float | None, empty: Tensor) -> Verdict:
    profile, limit = bounds.profile, _limit(bounds, tol)
    estimate = torch.where(bounds.concave, bounds.nominal, bounds.first_order.maximum(bounds.lower))
    sharpness = NEXT_TO if profile.a.dtype == WIDE else _FLOAT32_SHARPNESS
    return Verdict(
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
        variational=torch.full_like(empty, bounds.deviation.joint),
        each=~profile.lost & ~bounds.unsearched & (bounds.each_passes if tol is None else True),
        sharp=(bounds.first_order <= sharpness * limit) & (bounds.balanced | (tol is not None)),
        unresolved=profile.feasible & bounds.blurred & (bounds.concave | (bounds.lower <= limit)),
        on_kink=bounds.tilt.any(-1),
        empty=empty,
        status=torch.full_like(empty, CODES[Status.OUT_OF_STEPS], dtype=torch.long),
        steps=torch.zeros_like(empty, dtype=torch.long),
    )


def _residual(profile: Profile, y: Tensor) -> Tensor:
    if y.ndim > profile.x.ndim:
        return profile.field - own_forces(profile.region.force, profile.layout, profile.x, y)
    return profile.field - profile.region.force(profile.x, y) if y.shape[-1] else profile.field


def _make_feasible(game: LoweredGame, a: Tensor, active: Tensor) -> tuple[Profile, Tensor]:
    """The profile, projected where it is infeasible; and where the feasible set is proved empty."""
    region = game.constraints(WIDE).region
    profile = Profile(game, region.clamp(a.to(WIDE)).to(a.dtype))
    crossed = (region.lower > region.upper).any(-1).expand_as(active)
    outside = active & ~profile.feasible & a.isfinite().all(-1) & ~crossed
    if outside.any() and not deadline.expired():
        project = region_projector(lambda _: region, WIDE, outside, profile.eps)
        moved = project(finite_or_zero(profile.x), None).to(a.dtype)
        projected = _without_dust(Profile(game, select(outside, moved, profile.a)), outside)
        closer = projected.feasible | (projected.violation <= profile.violation)
        profile = projected if closer[outside].all() else Profile(game, select(closer, projected.a, profile.a))

    def suspects() -> Tensor:
        return active & a.isfinite().all(-1) & ~crossed & (~profile.feasible | _may_be_empty(profile))

    empty, suspect = crossed, suspects()
    some_undefined, some_suspect = any_of_each(~profile.field.isfinite(), suspect)
    if some_undefined:
        profile = _off_undefined_bounds(profile, active)
        some_suspect = bool((suspect := suspects()).any())
    if some_suspect and deadline.expired():
        profile.feasible = profile.feasible & ~suspect
    elif some_suspect:
        proved, nearest = prove_empty(game, profile.x, suspect)
        empty = crossed | proved
        # What rounding excuses far out counts only if some other point shows that the rows can all hold.
        witness = Profile(game, nearest)
        profile.feasible = profile.feasible & (~suspect | (witness.feasible & ~_may_be_empty(witness)))
    if might_any(empty):
        profile.feasible = profile.feasible & ~empty
    return profile, empty


def _without_dust(profile: Profile, active: Tensor) -> Profile:
    """A linear solve leaves the rounding of large variables in those that should be 0, as in an idle store.

    A row of only such variables then fails by all of its terms. This sets them to 0, where that mends it.
    """
    a, failing = profile.a, active & ~profile.feasible
    if not failing.any():
        return profile
    dust = a.abs() <= ATTAINABLE * largest(a.abs()).unsqueeze(-1)
    cleared = profile.region.clamp(profile.x.masked_fill(dust, 0)).to(a.dtype)
    mended = failing & Profile(profile.game, cleared).feasible
    return Profile(profile.game, select(mended, cleared, a)) if mended.any() else profile


def _off_undefined_bounds(profile: Profile, active: Tensor) -> Profile:
    """Rounding may put a variable on a bound where the game is undefined, as x log x is at 0. This takes it off."""
    a, (lower, upper) = profile.a, profile.region.enclosure
    inward = (profile.x <= lower).to(a.dtype) - (profile.x >= upper).to(a.dtype)
    spoiled = (profile.field.isnan() | (profile.field * inward == -math.inf)) & active.unsqueeze(-1)
    info = torch.finfo(a.dtype)
    moved = Profile(profile.game, a + spoiled * inward * (info.eps * a.abs()).clamp_min(info.tiny**0.5))
    mended = moved.field.isfinite().all(-1) & moved.finite
    return Profile(profile.game, select(mended, moved.a, a)) if mended.any() else profile


def _may_be_empty(profile: Profile) -> Tensor:
    """Far out, rounding excuses violations as large as the rows' constants, which may contradict each other."""
    region = profile.region
    at_anchor = autodiff.or_nan(region.values, region.anchor.expand_as(profile.x), region.count)
    if region.smooth:
        # A curved row may fail further out though it holds there.
        at_anchor = -finite_or_zero(at_anchor).abs().clamp_min(1)
    # Both as shares of each row's terms, so that no row's unit matters.
    terms = profile.row_sizes.terms
    excused = largest(finite_or_zero(region.shortfall(profile.values) / terms)).unsqueeze(-1) + profile.eps
    constants = region.shortfall(at_anchor)
    return ((constants > 0) & (excused * terms > profile.levels.slope * constants)).any(-1)


def prove_empty(game: LoweredGame, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Whether Farkas's lemma shows the feasible set empty, by the multipliers of the least violation; and its point."""
    region, eps = game.constraints(WIDE).region, torch.finfo(game.precise_dtype).eps
    x, y = projection.least_violation(region, region.center(x.shape[:-1]), eps, active)
    box = duality.covered_box(region, x, duality.RADIUS * duality.lengths(x), eps)
    slack = eps**0.5 * (y * region.values(x)).abs().sum(-1)
    # A set that is empty by less than the rounding of the game's dtype is one that its data meant to touch.
    empty = duality.proves_empty(region, x, y, torch.finfo(game.dtype).eps)
    if not (region.smooth and (active & empty).any()):
        return active & empty, x
    # The proof reaches to any distance, and so must the probes: a row's constant may dwarf its bend in the box.
    far = far_rays(x, region.enclosure)
    return active & empty & ~rows_are_bent(region, x, y, box, slack, eps, [far]), x


def _assess_locally(profile: Profile, y: Tensor | None, tol: float | None) -> Verdict:
    """A game of modules gets a lower bound only, and its profile is never moved."""
    bounds = Bounds(profile, "ve")
    bounds.estimate_locally()
    verdict = _verdict(bounds, bounds.multipliers if y is None else y, tol, torch.zeros_like(profile.feasible))
    verdict.estimate, verdict.each = bounds.lower.nan_to_num(math.inf), torch.ones_like(verdict.each)
    return verdict
