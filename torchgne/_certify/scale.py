"""The scale of a game around a profile: how long each variable is, and how steep its slope.

The sizes follow the units of each variable and utility, and never use a utility's value, so a constant added to
it changes nothing. They must not grow when the iterates run away. A runaway moves along a ray on which the
terms of the field cancel, so a length counts only as far as it is *explained*: by the change of the variable's
slope along the ray from the anchor, by a bound or row that holds it out there, or by a variable that it follows.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import autodiff
from .._core.host import any_of_each
from .._core.region import Region
from .._core.tangent import tangent_part
from .._core.tensors import finite_or_zero, fixed_uniform, largest, left_axis

# A length shorter than this share of a variable's unit counts as this long: its slope may hide constants of size 1.
SHORTEST = 1e-9
# A length beyond this may be a mere offset, as a frequency's is, so it does not excuse a larger error.
LONGEST = 100.0
# Terms may cancel by this factor before a length counts as unexplained.
_CANCELLATION = 10.0
# Terms can cancel by chance along one nudge, but hardly along three.
_NUDGES = 3
# Over more variables than this, random signs average out in a sum, so one more nudge moves them all outwards.
_FEW_VARIABLES = 64
_STRIDE = 0.25
# How many links of a chain of followers an explanation passes.
_LINKS = 3
# A row holds its variables if it is nearer than this share of its terms.
_NEAR = 1e-3
_FADED = 1e-9
# The powers of ten below 1 at which a natural length is sought, and the change of a slope's growth that marks it.
_DECADES, _LAWLESS = 15, 0.1
# Beyond this distance, rounding may hide a constant in a kink's argument, so the kink explains no length.
_RESOLVED = 1e12
# At a kink, a nudge this many times longer finds a difference quotient that is smaller by the second factor.
_LONGER, _FLATTER = 100.0, 2.0

Field = Callable[[Tensor], Tensor]


@dataclass
class Scale:
    """All of shape `(*batch, D)`.

    Attributes:
        explained: the share of the variable's length that is explained.
        adrift: it is far from explained, and the set is open, so the variable may be running away.
        steepness: the absolute value of the slope.
        lengths, slopes: the explained sizes of the variable and of its slope.
        useful_slopes: `slopes`, less what equalities absorb.
        near_slopes: `slopes` over lengths of at most `LONGEST`.
        terms, useful_terms: the size of the terms in the slope, explained or not, which rounding acts on.
        bending: the part of `useful_slopes` that the variables of the shortest length cause, unless by a kink.
        jumps: the part of `terms` that is the jump of the slope at a kink.
        plateau: where the slope is constant nearby, as between kinks, its size on the way from the anchor; else 0.
        faded: the slope, here and halfway, is next to nothing beside that at the anchor.
    """

    explained: Tensor
    adrift: Tensor
    steepness: Tensor
    lengths: Tensor
    slopes: Tensor
    useful_slopes: Tensor
    near_slopes: Tensor
    terms: Tensor
    useful_terms: Tensor
    bending: Tensor
    jumps: Tensor
    plateau: Tensor
    faded: Tensor


def units(region: Region) -> Tensor:
    """The length of a variable of which nothing else is known."""
    lower, upper = region.enclosure
    return (upper - lower).clamp_max(1)


def measure(
    field_at: Field, region: Region, a: Tensor, field: Tensor, widths: Tensor, eps: float, kinked: Callable[[], bool]
) -> Scale:
    """`field_at` takes points on a new first axis. `widths` are the enclosure's, and infinite where it is open.

    `kinked` tells whether the utilities have kinks, and is asked only where a slope changes suspiciously fast.
    """
    anchor, field = region.anchor.expand_as(a), finite_or_zero(field)
    distance = finite_or_zero(a - anchor).abs()
    at_anchor, halfway = field_at(torch.stack([anchor, anchor.lerp(a, 0.5)]))
    unit, (stays, some_stay, some_move) = units(region), _stays(field_at, region, a, at_anchor)
    natural = _natural_length(field_at, region, unit, stays, distance) if some_stay else 1.0
    lengths = distance.maximum(_least_lengths(unit, stays, distance, natural))
    tangent = tangent_part(region, torch.where(widths.isfinite(), widths, lengths))
    directions, across_kinks = _directions(a - anchor), False
    equalities = any(block.equality and block.count for block in region.blocks)
    if equalities:
        # A strategy that is not played adds no term to any slope, however large the penalties in its cells.
        resting = stays & (distance == 0) & ((a <= region.lower) | (a >= region.upper))
        directions = directions * (~resting | resting.all(-1, keepdim=True))

    def sizes(slopes: Tensor) -> tuple[Tensor, Tensor]:
        whole = slopes.abs().amax(0)
        return whole, whole.minimum(tangent(slopes).abs().amax(0)) if equalities else whole

    def nudged(over: Tensor, nudge: Tensor | float, smooth: bool) -> Tensor:
        found = quotients(over, nudge)
        if not across_kinks:
            return found
        # A slope that jumps, or rises as a root does, counts with its change over a stride, not as a vast curvature.
        longer = quotients(over, _LONGER * nudge)
        jumping = (_FLATTER * longer.abs() < found.abs()) & (distance < _RESOLVED)
        # Over a nudge h the quotient is jump / h + curvature, so two nudges tell the curvature.
        instead = (_LONGER * longer - found) / (_LONGER - 1) if smooth else quotients(over, _STRIDE)
        return torch.where(jumping, instead, found)

    def quotients(over: Tensor, nudge: Tensor | float) -> Tensor:
        moved = torch.addcmul(a, directions, over * nudge)
        points = region.clamp(torch.where(region.clamp(moved) == moved, moved, 2 * a - moved))
        return finite_or_zero(field_at(points) - field).div_(nudge)

    def changes(over: Tensor, nudge: Tensor | float | None = None, *, smooth: bool = False) -> tuple[Tensor, Tensor]:
        """By how much each slope changes over such lengths, going by the share `nudge` of them."""
        if nudge is None:
            # A nudge in proportion to an offset would leave the neighbourhood that it is meant to measure.
            nudge = (eps ** (1 / 3) * LONGEST / largest(over).unsqueeze(-1)).clamp(eps**0.6, eps ** (1 / 3))
        found = nudged(over, nudge, smooth)
        if some_stay and some_move:
            # A borrowed length may be in the wrong unit, so it must not steepen the variables that have their own.
            found = torch.where(stays, found, nudged(torch.where(stays, over.minimum(distance), over), nudge, smooth))
        return sizes(found)

    steepness, useful_steepness = sizes(field.unsqueeze(0))
    along_ray = steepness + 2 * (halfway - field).abs()
    terms, useful_terms = changes(lengths)
    pressed = ((a <= region.lower) & (field > 0)) | ((a >= region.upper) & (field < 0))
    short, bending = (lengths <= SHORTEST) & ~pressed, torch.zeros_like(terms)
    cancelling, some_short, offset, long = any_of_each(
        terms > _CANCELLATION * along_ray, short, anchor != 0, lengths > LONGEST
    )
    across_kinks = cancelling and kinked()
    jumps = torch.zeros_like(terms)
    if across_kinks:
        steepest, (terms, useful_terms) = terms, changes(lengths)
        jumps = (terms - changes(lengths, smooth=True)[0]).clamp_min(0)
        short = short & (steepest <= _CANCELLATION * terms)
    if short.any() if across_kinks else some_short:
        bending = changes(lengths * short)[1].minimum(useful_terms)
    # Where the slope is constant or undefined on the way, nothing speaks against the length.
    slope_share = share = (_CANCELLATION * along_ray / terms).nan_to_num(1.0, 1.0).clamp_max(1)
    doubtful = share < 1 / _CANCELLATION
    if cancelling and doubtful.any():
        share = torch.where(doubtful, share.fmax(_held(region, a, anchor, distance)), share)
        least = _least_lengths(unit, stays, share * distance, natural)
        share = torch.where(doubtful, share.fmax(least / lengths), share)
    for _ in range(_LINKS):
        if not (cancelling and doubtful.any()):
            break
        # Long strides, since a nudge would take a jump or the wall of a logarithm for a vast slope.
        followed = (changes(share * lengths, _STRIDE)[0] / terms).clamp_max(1)
        raised = doubtful & (followed > 2 * share)
        slope_share = torch.where(doubtful, slope_share.fmax(followed), slope_share)
        share = share.maximum(slope_share)
        doubtful = doubtful & (slope_share < 1 / _CANCELLATION) & raised.any(-1, keepdim=True)
    rounded, useful_rounded = changes(a.abs().maximum(lengths)) if offset else (terms, useful_terms)
    near = changes(lengths.clamp_max(LONGEST))[0] if long else terms
    return Scale(
        share,
        (share < 1 / _CANCELLATION) & widths.isinf(),
        steepness,
        share * lengths,
        torch.addcmul(steepness, slope_share, terms),
        torch.addcmul(useful_steepness, slope_share, useful_terms),
        steepness + near.minimum(slope_share * terms),
        steepness + rounded,
        useful_steepness + useful_rounded,
        slope_share * bending,
        jumps,
        finite_or_zero(at_anchor.abs().fmax(halfway.abs())) * (terms == 0),
        steepness + halfway.abs() < _FADED * at_anchor.abs(),
    )


def _directions(way: Tensor) -> Tensor:
    """Those of the nudges, on a new first axis. `way` leads from the anchor to the profile."""
    draws = fixed_uniform((_NUDGES, way.shape[-1]), way, seed=5) - 0.5
    directions = left_axis(draws + draws.sign() / 2, way.ndim - 1)
    if way.shape[-1] <= _FEW_VARIABLES:
        return directions
    outwards = directions[:1].abs().copysign(way)
    return torch.cat([directions.expand(-1, *way.shape), outwards])


def _stays(field_at: Field, region: Region, a: Tensor, at_anchor: Tensor) -> tuple[Tensor, bool, bool]:
    """The variables that have no slope at the anchor, wherever the others are, and so no length of their own.

    Also whether there are such variables, and whether there are others.
    """
    stays = at_anchor == 0
    for _ in range(_LINKS):
        some_stay, some_move = any_of_each(stays, ~stays)
        if not (some_stay and some_move):
            return stays, some_stay, some_move
        driven = stays & (field_at(torch.where(stays, region.anchor, a).unsqueeze(0))[0] != 0)
        if not driven.any():
            break
        stays = stays & ~driven
    some_stay, some_move = any_of_each(stays, ~stays)
    return stays, some_stay, some_move


def _natural_length(field_at: Field, region: Region, unit: Tensor, stays: Tensor, distance: Tensor) -> Tensor | float:
    """Where all variables stay: ten times the distance from the anchor at which a slope leaves its power law, or 1."""
    wanted = stays.all(-1) & (largest(distance) < _NEAR)
    if not wanted.any():
        return 1.0
    anchor, sizes = region.anchor.expand_as(distance), 10 ** torch.arange(-_DECADES, 0).to(distance)
    moves = left_axis(sizes.unsqueeze(-1), distance.ndim - 1) * unit * _directions(distance)[0]
    slopes = field_at(region.clamp(torch.where(region.clamp(anchor + moves) == anchor, anchor - moves, anchor + moves)))
    growth = slopes[1:] / slopes[:-1]
    change = (growth / growth[0] - 1).abs()
    # Rounding is worst nearest the anchor, so a law that holds there is left for a reason.
    leaves = ((change > _LAWLESS) & (change[1] < _LAWLESS**2)).any(-1)
    lengths = left_axis(sizes[1:].unsqueeze(-1), distance.ndim - 1)[..., 0] * largest(unit)
    return torch.where(leaves & wanted, 10 * lengths, 1).amin(0)


def _least_lengths(unit: Tensor, stays: Tensor, others: Tensor, natural: Tensor | float) -> Tensor:
    """A variable that `stays` borrows the longest of the `others`, or else the `natural` length, up to its unit."""
    borrowed = torch.where(stays.all(-1), natural, largest(others)).unsqueeze(-1)
    return torch.where(stays, unit.minimum(borrowed), 0).maximum(SHORTEST * unit)


def is_held(region: Region, a: Tensor) -> Tensor:
    """Whether a bound or a row explains each variable's distance from the anchor."""
    anchor = region.anchor.expand_as(a)
    return _held(region, a, anchor, finite_or_zero(a - anchor).abs()) >= 1 / _CANCELLATION


def _held(region: Region, a: Tensor, anchor: Tensor, distance: Tensor) -> Tensor:
    """The share of each variable's distance from the anchor that a bound or a row explains."""
    share = ((a <= region.lower) | (a >= region.upper)).to(a.dtype)
    if not region.count:
        return share
    rows, values = region.rows(a).finite().absolute(), region.values(a)
    terms = rows.apply(distance)
    near = values.abs() <= _NEAR * terms
    constants = (region.values(anchor.lerp(a, 0.5)) - values).abs()
    # A mean over each variable's rows, weighted by its part in each.
    weights = finite_or_zero(near / terms)
    explained = finite_or_zero(2 * _CANCELLATION * constants / terms).clamp_max(1)
    return share.fmax(rows.transpose(weights * explained) / rows.transpose(weights))


def stacked(function: Field, overhead: int) -> Field:
    """`function` on points with a new first axis, in pieces of bounded size. Where it refuses them, NaN."""

    def evaluate(points: Tensor) -> Tensor:
        parts = autodiff.chunks(len(points), points[0].numel() * overhead, points)
        return torch.cat([autodiff.or_nan(function, points[part], points.shape[-1]) for part in parts])

    return evaluate
