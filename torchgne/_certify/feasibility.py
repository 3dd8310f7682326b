"""Brings a candidate into the feasible set before it is judged, or proves that set empty."""

import math

import torch
from torch import Tensor

from .._core import autodiff, deadline, duality, projection
from .._core.host import any_of_each, might_any
from .._core.tensors import AGREEMENT_POWER, WIDE, finite_or_zero, largest, select
from .._core.tolerances import ATTAINABLE
from .._lowered.game import LoweredGame
from .._lowered.projecting import region_projector
from .probes.concavity import rows_are_bent
from .probes.rays import far_rays
from .profile import Profile


def make_feasible(game: LoweredGame, a: Tensor, active: Tensor) -> tuple[Profile, Tensor]:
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
        profile = _either(closer | ~outside, projected, profile)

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


def _either(mask: Tensor, chosen: Profile, other: Profile) -> Profile:
    """`chosen` where `mask` holds. One that is taken whole keeps what it has already evaluated."""
    if mask.all():
        return chosen
    return Profile(other.game, select(mask, chosen.a, other.a)) if mask.any() else other


def _without_dust(profile: Profile, active: Tensor) -> Profile:
    """A linear solve leaves the rounding of large variables in those that should be 0, as in an idle store.

    A row of only such variables then fails by all of its terms. This sets them to 0, where that mends it.
    """
    a, failing = profile.a, active & ~profile.feasible
    if not failing.any():
        return profile
    dust = a.abs() <= ATTAINABLE * largest(a.abs()).unsqueeze(-1)
    cleared = Profile(profile.game, profile.region.clamp(profile.x.masked_fill(dust, 0)).to(a.dtype))
    return _either(failing & cleared.feasible, cleared, profile)


def _off_undefined_bounds(profile: Profile, active: Tensor) -> Profile:
    """Rounding may put a variable on a bound where the game is undefined, as x log x is at 0. This takes it off."""
    a, (lower, upper) = profile.a, profile.region.enclosure
    inward = (profile.x <= lower).to(a.dtype) - (profile.x >= upper).to(a.dtype)
    spoiled = (profile.field.isnan() | (profile.field * inward == -math.inf)) & active.unsqueeze(-1)
    info = torch.finfo(a.dtype)
    moved = Profile(profile.game, a + spoiled * inward * (info.eps * a.abs()).clamp_min(info.tiny**0.5))
    return _either(moved.field.isfinite().all(-1) & moved.finite, moved, profile)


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


def conflict(game: LoweredGame, x: Tensor, active: Tensor) -> tuple[Tensor, Tensor]:
    """Where the feasible set is empty: the rows in the proof of that, and the variables whose bounds are."""
    region, eps = game.constraints(WIDE).region, torch.finfo(game.precise_dtype).eps
    crossed = (region.lower > region.upper).expand_as(x)
    if not region.count or crossed[active].any():
        return crossed.new_zeros(*x.shape[:-1], region.count), crossed
    x, y = projection.least_violation(region, region.center(x.shape[:-1]), eps, active)
    shares = -y * region.values(x)
    y = y * (shares > eps**AGREEMENT_POWER * largest(shares).unsqueeze(-1))
    pushed = region.force(x, y).abs() > eps ** (1 / 3) * region.rows(x).absolute().transpose(y.abs())
    return y != 0, pushed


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
