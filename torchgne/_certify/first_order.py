"""What the gradient at a profile and a set of multipliers say, player by player and variable by variable."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import duality
from .._core.host import might_any, surely_all
from .._core.kinks import Tangent
from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, nan_to_inf
from .._core.tolerances import ROUNDINGS
from .deviation import Deviation
from .rule import LEVELS
from .scale import LONGEST
from .tolerance import nearness

# Newton's method finds a multiplier to about this share of the slopes that it balances.
_PRICE_ERROR = 1e-13


@dataclass
class Balance:
    """How well the multipliers balance the slopes, with one entry per player.

    Attributes:
        everywhere: each slope is balanced within its variable's tolerance.
        where_open: so is each that points to an open side of the set, where the bound ends at a radius.
        to_rounding: each is balanced within rounding, even where that is too coarse to pass.
        gain: what the slopes that are not balanced could gain.
        negligible: the gain that passes although they are not.
    """

    everywhere: Tensor
    where_open: Tensor
    to_rounding: Tensor
    gain: Tensor
    negligible: Tensor


@dataclass
class FirstOrder:
    """`total` and `slack` have one entry per maximisation, the others one per player.

    Attributes:
        total, own: bounds on the gain. They shrink with the distance to a KKT point, not with its square.
        slack, own_slack: the part of them that rounding in the rows explains.
    """

    total: Tensor
    own: Tensor
    slack: Tensor
    own_slack: Tensor
    balance: Balance


def first_order(deviation: Deviation, y: Tensor, box: tuple[Tensor, Tensor], tangent: Tangent | None) -> FirstOrder:
    """It takes no difference of utilities, and no evaluation of them. On kinks, `tangent` corrects the slopes."""
    slope = deviation.from_profile(-deviation.profile.field)
    found = _first_order(deviation, slope if tangent is None else slope + tangent.tilt, y, box)
    if tangent is not None:
        found.total = found.total + tangent.gap
        found.own = found.own + (tangent.gap.unsqueeze(-1) if deviation.joint else tangent.gap)
    return found


def _first_order(deviation: Deviation, slope: Tensor, y: Tensor, box: tuple[Tensor, Tensor]) -> FirstOrder:
    profile, region, x = deviation.profile, deviation.region, deviation.origin
    if not region.count:
        gains = nan_to_inf(duality.linear_gains(slope, x, box))
        own, total = deviation.by_player(gains), gains.sum(-1)
        balance = _balance(deviation, slope, slope, 0.0, 0.0, box)
        return FirstOrder(total, own, torch.zeros_like(total), torch.zeros_like(own), balance)

    y, values = region.signed(finite_or_zero(y)), region.values(x)
    sizes = region.rows(x).finite().absolute()
    terms, near = map(deviation.from_rows, (profile.row_sizes.terms, profile.row_sizes.nearness))
    residual = slope + region.force(x, y)
    gains = nan_to_inf(duality.linear_gains(residual, x, box))
    # Violated rows would lower the bound. Leaving them out keeps large multipliers from hiding a gain.
    paid = nan_to_inf((y * values).clamp_min(0))
    slack = paid.minimum(ROUNDINGS * profile.stored_eps * y.abs() * terms)
    total, total_slack = gains.sum(-1) + paid.sum(-1), slack.sum(-1)
    if deviation.joint:
        # Alone, a player could use up the slack of every row that they enter.
        shares = sizes.support().transpose(torch.stack([paid.clamp_max(1e300), slack]))
        own_paid, own_slack = profile.layout.pad(shares).sum(-1).minimum(torch.stack([paid, slack]).sum(-1, True))
        own = deviation.by_player(gains) + own_paid
    else:
        own, own_slack = total, total_slack
    slopes = deviation.from_profile(profile.scale.slopes)
    unfelt = slopes == 0
    if might_any(unfelt):
        # On a variable that no utility feels, as a store's level, the only terms to be rounded are the prices.
        rounding = ROUNDINGS * profile.eps * unfelt * sizes.transpose(y.abs())
        explained = finite_or_zero(gains * (rounding / residual.abs()).clamp_max(1))
        total_slack = total_slack + explained.sum(-1)
        own_slack = own_slack + deviation.by_player(explained)

    # A row that is slack balances nothing.
    slack_rows = (values > near + ROUNDINGS * profile.eps) & (y > 0) & ~region.equality
    if might_any(slack_rows):
        y = y.masked_fill(slack_rows, 0)
        residual = slope + region.force(x, y)
    prices = y.abs() + finite_or_zero(sizes.apply(finite_or_zero(slopes.reciprocal())).reciprocal())
    allowed = _PRICE_ERROR * sizes.transpose(prices)
    by_prices: Tensor | float = 0.0
    if might_any(unfelt):
        by_prices = unfelt * profile.levels.slope * sizes.transpose(y.abs())
        if region.smooth:
            allowed = allowed + torch.where(unfelt, profile.levels.slope * _bending(deviation, y), 0)
    return FirstOrder(total, own, total_slack, own_slack, _balance(deviation, slope, residual, allowed, by_prices, box))


def _bending(deviation: Deviation, y: Tensor) -> Tensor:
    """How the rows' force changes over the variables' lengths. A variable that no utility feels has no other scale."""
    region, x = deviation.region, deviation.origin
    nudge = deviation.profile.eps ** (1 / 3)
    way = deviation.from_profile(deviation.profile.scale.lengths) * (0.5 + fixed_uniform(x.shape[-1:], x, seed=46) / 2)
    return finite_or_zero(region.force(region.clamp(x + nudge * way), y) - region.force(x, y)).abs() / nudge


def _balance(
    deviation: Deviation,
    slope: Tensor,
    residual: Tensor,
    allowed: Tensor | float,
    by_prices: Tensor | float,
    box: tuple[Tensor, Tensor],
) -> Balance:
    """`allowed` is the multipliers' own error. `by_prices` is excused towards an open side, yet its gain counts."""
    profile, x, layout = deviation.profile, deviation.origin, deviation.layout
    lengths, tolerance = profile.scale.lengths, profile.tolerance
    above, below = box[1] - x, x - box[0]
    room = torch.where(residual > 0, above, below)
    # The slope of x log x is never balanced at 1e-40, and need not be beside a variable of size 1.
    speck = deviation.from_profile(layout.spread(LEVELS[WIDE].gain * layout.pad(lengths).amax(-1)))
    nearest = above.minimum(below)
    held = (room <= deviation.from_profile(nearness(lengths, profile.game.dtype))) | (
        (nearest > 0) & (nearest <= speck)
    )
    left = (residual.abs() - allowed).masked_fill_(held, 0)
    balanced = left <= deviation.from_profile(tolerance.slopes)
    jumps = deviation.from_profile(profile.scale.jumps)
    if might_any(jumps > 0):
        # The far side of a kink, such as a penalty that is not paid, is no part of a slope's size.
        smooth = slope.abs() + deviation.from_profile(profile.scale.terms - profile.scale.steepness) - jumps
        balanced = balanced & ((jumps == 0) | (left <= profile.levels.slope * smooth + LEVELS[WIDE].bend * jumps))

    def for_all(flags: Tensor) -> Tensor:
        return layout.pad(~flags).any(-1).logical_not_() if deviation.joint else flags.all(-1)

    everywhere = for_all(balanced)
    if surely_all(everywhere):
        nothing = torch.zeros_like(everywhere, dtype=x.dtype)
        return Balance(everywhere, everywhere, everywhere, nothing, nothing)
    lower, upper = deviation.region.enclosure
    enclosed = torch.where(residual > 0, box[1] >= upper, box[0] <= lower)
    # Between kinks, constant slopes may cancel up to their rounding, as the scenarios of a value at risk do.
    cancelled = ROUNDINGS * profile.eps * deviation.from_profile(profile.scale.plateau)
    return Balance(
        everywhere,
        for_all(balanced | enclosed | (left <= by_prices + cancelled)),
        for_all(balanced | (left <= deviation.from_profile(tolerance.resolution))),
        deviation.by_player(nan_to_inf(residual.abs() * room).masked_fill_(balanced, 0)),
        _negligible(deviation, slope, balanced),
    )


def _negligible(deviation: Deviation, slope: Tensor, balanced: Tensor) -> Tensor:
    """A share of the unbalanced variables' own stake, and one of the player's that is small in any dtype.

    A length may be a mere offset, as in a frequency of 2.4e9, so no more than `LONGEST` of it counts in full.
    """
    profile, scale = deviation.profile, deviation.profile.scale
    lengths = deviation.from_profile(scale.lengths)
    changes = deviation.from_profile((scale.near_slopes - scale.steepness - scale.jumps).clamp_min(0))
    sizes = finite_or_zero(slope.abs() + changes).minimum(deviation.from_profile(scale.useful_slopes))
    near = sizes * lengths.clamp_max(LONGEST)
    far = sizes.minimum(slope.abs()) * lengths
    shares = LEVELS[WIDE].bend * near + LEVELS[WIDE].gain * far + profile.levels.gain * near * ~balanced
    return deviation.by_player(finite_or_zero(shares)).minimum(profile.tolerance.gains)
