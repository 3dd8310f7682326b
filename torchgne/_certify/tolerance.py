"""The stakes and the rounding of a game at a profile, and what the rule therefore allows there."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import duality
from .._core.host import might_any
from .._core.layout import Layout
from .._core.region import Region
from .._core.tensors import finite_or_zero
from .._core.tolerances import ATTAINABLE, ROUNDINGS
from .rule import LEVELS, WIDE_EPS, allowed_gain, allowed_shortfall
from .scale import LONGEST, SHORTEST, Scale, units

# The share of the explained scale that rounding may add to a tolerance at most, however far out the profile lies.
_MOST_CARRIED = 1e-4
# The explained share below which the rounding of the stored profile is no longer excused.
_STORED_SHARE = 1e-2


@dataclass
class Tolerance:
    """What passes by default.

    Attributes:
        gains: `(*batch, n)`, what each player may be left to gain.
        most_gains: `(*batch, n)`, the most that the rounding of rows may add to that.
        bends: `(*batch, n)`, how far a utility may depart from concavity.
        slopes: `(*batch, D)`, the slope that each variable may be left with.
        noise: `(*batch, D)`, the part of it that rounding can explain.
        resolution: `(*batch, D)`, the slope that rounding can cause, even where that is too much to pass.
        ceiling: `(*batch, n)`, the gain that is too much, however far a game's dynamics have inflated `gains`.
    """

    gains: Tensor
    most_gains: Tensor
    bends: Tensor
    slopes: Tensor
    noise: Tensor
    resolution: Tensor
    ceiling: Tensor | None

    @property
    def faint_bends(self) -> Tensor:
        """Those that pass where an exact Hessian or a search can tell, which the rays of a probe cannot."""
        return self.bends.minimum(self.gains)


def tolerance(
    scale: Scale, layout: Layout, a: Tensor, reach: Tensor, dtype: torch.dtype, eps: Tensor | float,
    by_stage: Callable[[Tensor], Tensor] | None = None,
) -> Tolerance:  # fmt: skip
    """`reach` is how far the certificate lets each variable move, and `eps` the precision of the slopes.

    In a dynamic game, `by_stage` gives the stakes before they are amplified, exactly up to its argument.
    """
    levels = LEVELS[dtype]
    # Storing a profile rounds each entry by half an epsilon at most.
    resolution = ROUNDINGS * (torch.finfo(dtype).eps / 2 * scale.useful_terms + eps * scale.terms)
    # A player who has just arrived at the anchor keeps the rounding of lengths of 1.
    arrived = layout.spread(layout.pad(scale.lengths).amax(-1)) <= SHORTEST
    ceiling = levels.slope * scale.useful_slopes
    unseen = 4 * WIDE_EPS * scale.slopes
    noise = resolution.minimum(ceiling).fmax(arrived * levels.slope * scale.bending).maximum(unseen)
    # A variable that is pressed against its bound has nothing at stake, however steep its slope.
    stakes = finite_or_zero(layout.total(scale.useful_slopes * scale.lengths * (reach > 0)))
    carried = noise.minimum(unseen.addcmul(scale.useful_slopes, scale.explained, value=_MOST_CARRIED))
    gains = finite_or_zero(allowed_gain(stakes, layout.total(carried * reach), dtype))
    attainable = resolution.maximum(ATTAINABLE * scale.terms)
    slopes = (levels.slope * scale.near_slopes).maximum(attainable)
    # A runaway's slope may fade on the way, as that of log x does, so only rounding is excused. Far out, not even
    # that of storing the profile is.
    rounding = torch.where(scale.explained > _STORED_SHARE, attainable, ROUNDINGS * eps * scale.terms)
    slopes = torch.where(scale.adrift, rounding, slopes).minimum(levels.slope * scale.slopes)
    bends = levels.bend * stakes
    most = None
    if by_stage is not None:
        most = levels.slope * by_stage(bends.maximum(gains) / levels.slope)
        bends = bends.minimum(most)
    # A utility has terms as large as its slopes times its variables, even where they cancel to 0.
    bends = bends + ROUNDINGS * eps * finite_or_zero(layout.total(scale.terms * a.abs()))
    return Tolerance(gains, levels.slope * stakes, bends, slopes, noise, resolution, most)


@dataclass
class RowSizes:
    """Each row's terms at the profile and at lengths of one unit, and the slack within which it counts as active.

    `unit_terms` include the hidden ones, such as those in a dynamic game's states.
    """

    terms: Tensor
    unit_terms: Tensor
    nearness: Tensor


def nearness(lengths: Tensor, dtype: torch.dtype) -> Tensor:
    """The distance from a bound within which variables of these lengths count as on it."""
    level = LEVELS[dtype].slope
    attainable = max(ATTAINABLE, ROUNDINGS * torch.finfo(dtype).eps)
    return (level * lengths.clamp_max(LONGEST)).maximum(attainable * lengths)


def row_sizes(region: Region, a: Tensor, dtype: torch.dtype) -> RowSizes:
    slopes, lengths = region.rows(a).finite().absolute(), finite_or_zero(a).abs()
    terms = slopes.apply(lengths)
    near = slopes.apply(nearness(lengths, dtype)) if might_any(lengths > LONGEST) else LEVELS[dtype].slope * terms
    return RowSizes(terms, slopes.apply(units(region).expand_as(a)) + region.hidden_terms(a), near)


def row_tolerance(sizes: RowSizes, dtype: torch.dtype, eps: float) -> Tensor:
    rounding = ROUNDINGS * (torch.finfo(dtype).eps * sizes.terms + eps * sizes.unit_terms)
    return finite_or_zero(allowed_shortfall(sizes.terms, rounding, dtype))


def row_give(sizes: RowSizes, dtype: torch.dtype, eps: float) -> Tensor:
    """Just more than the slack that solving and storing a profile can leave in a row, and well within tolerance."""
    return ((torch.finfo(dtype).eps + ATTAINABLE) * sizes.terms).minimum(row_tolerance(sizes, dtype, eps) / 2)


def reach(region: Region, a: Tensor, field: Tensor, eps: float) -> tuple[Tensor, Tensor]:
    """How far rounding in each slope is carried; and the enclosure's widths, infinite where it counts as open."""
    lower, upper = duality.covered_box(region, a, duality.RADIUS * duality.lengths(a), eps)
    closed = (lower == region.enclosure[0]) & (upper == region.enclosure[1])
    # A variable pressed against its bound adds no rounding error to the certificate.
    pressed = ((a <= region.lower) & (field > 0)) | ((a >= region.upper) & (field < 0))
    return torch.where(pressed, 0, upper - lower), torch.where(closed, upper - lower, torch.inf)
