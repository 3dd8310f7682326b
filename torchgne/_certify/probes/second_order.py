"""Tells a local equilibrium from another point at which the first-order conditions hold.

A player passes whose Lagrangian curves down, by a margin, in all directions that their priced constraints leave. One
fails for whom it curves up while all active constraints hold. For any other, a search next to the point decides.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import autodiff, deadline, inertia
from ..._core.problem import Problem
from ..._core.region import Region
from ..._core.tensors import TINY, finite_or_zero, fixed_uniform, left_axis, select
from ..._core.tolerances import ROUNDINGS
from ..._lowered.equilibrium import equilibrium_problem
from ..deviation import Deviation
from ..profile import Profile
from ..scale import SHORTEST, units
from ..tolerance import nearness
from . import concavity

# The most variables, and entries of rows, for which the test takes dense matrices.
_WIDEST, _MOST_ENTRIES = 2000, 2**26
# The shares of a variable's own curvature that must be left to pass, and that must be lacking to fail.
CLEAR, _LACKING = 1e-7, 1e-5
# Beside an inflection, curvature is a few times the root of the slope that is left, each as a share of its scale.
_INFLECTION = 10.0
# The roundings in a Hessian; and by how many times the slope that is left it may lean beside a ridge of maxima.
_BLURRED, _LEANING = 5e4, 1e3
# A row does not hold a player who has less than this share of its squared slopes.
LEAST_PART = 1e-12
# Shares of a player's length: the step that shows a kink but no smooth bend, and how far the search goes.
_NUDGES, _NEARBY = {torch.float64: 1e-6, torch.float32: 1e-4}, 0.05
_DIRECTIONS = 2


@dataclass
class Nearby:
    """Where each instance `passes`; and the best deviations found, with the sum of their gains."""

    passes: Tensor
    response: Tensor
    gain: Tensor


def check_nearby(profile: Profile, y: Tensor, held: Tensor, active: Tensor) -> Nearby:
    """`y` are shared or own multipliers that balance the slopes. The variables `held` sit at a jump."""
    deviation, each = Deviation(profile, "gne"), active.unsqueeze(-1)
    longest = profile.layout.spread(profile.layout.pad(profile.scale.lengths).amax(-1))
    lengths = torch.where(longest > SHORTEST, longest, units(profile.region)).minimum(_widths(profile.region))
    clear, saddle = _curvature(deviation, y, held, lengths)
    clear = clear & ~_gains_at_once(deviation, deviation.multipliers(y), lengths)
    if (saddle & each).any() and deviation.kinks is not None:
        # A kink may hold a player where the smooth part would not.
        saddle = torch.zeros_like(saddle)
    unclear = each & ~clear
    if not unclear.any():
        return Nearby(torch.ones_like(active), profile.x, torch.zeros_like(profile.violation))
    prices, origin = deviation.multipliers(y), deviation.origin
    x, gain, beaten = origin, torch.zeros_like(origin[..., 0]), torch.zeros_like(unclear)
    if 2 * (searched := unclear.any(-1)).sum() < searched.numel():
        ends = deviation.from_profile(_responses_apart(profile, y, held, searched)).unsqueeze(0)
        x, _, gain = concavity.best_of(deviation, ends, prices.unsqueeze(0), origin.unsqueeze(0))
        beaten = unclear & (gain > _negligible(deviation, prices, x))
        unclear = unclear & (beaten | ~beaten.any(-1, keepdim=True))
    if (unclear & ~beaten).any():
        found, _, more = concavity.search(deviation, *_neighbourhood(deviation, lengths), unclear & ~beaten)
        x, gain = select(beaten, x, found), gain.where(beaten, more)
        beaten = unclear & (gain > _negligible(deviation, prices, x))
    passes = ~(beaten | (unclear & (saddle | deadline.expired()))).any(-1)
    return Nearby(passes, deviation.to_profile(select(beaten, x, origin)), torch.where(beaten, gain, 0).sum(-1))


def _neighbourhood(deviation: Deviation, lengths: Tensor) -> tuple[Tensor, Region]:
    """The starts of a search, and the box that it keeps to."""
    # Where a utility is flat, the bounds may be all that tells its unit.
    widths = _widths(deviation.profile.region)
    far = torch.where(widths.isfinite(), widths, lengths)
    near, reach = (deviation.from_profile(_NEARBY * each) for each in (lengths, far))
    region, origin = deviation.region, deviation.origin
    box = Region(region.clamp(origin - reach), region.clamp(origin + reach), region.blocks)
    return box.clamp(origin + torch.cat([_directions(origin) * each for each in (near, reach)])), box


def _responses_apart(profile: Profile, y: Tensor, held: Tensor, chosen: Tensor) -> Tensor:
    """Those of a few instances, found at their cost alone. That involves a guess, so they prove nothing as they are."""
    game = profile.game.select(chosen.shape, chosen.flatten().nonzero()[:, 0])
    found = check_nearby(Profile(game, profile.a[chosen]), y[chosen], held[chosen], chosen[chosen])
    return profile.x.index_put((chosen,), found.response)


def _widths(region: Region) -> Tensor:
    return region.enclosure[1] - region.enclosure[0]


def _directions(x: Tensor) -> Tensor:
    draws = left_axis(fixed_uniform((_DIRECTIONS, x.shape[-1]), x, seed=42) - 0.5, x.ndim - 1)
    draws = draws + draws.sign() / 4
    return torch.cat([draws, -draws])


def _negligible(deviation: Deviation, y: Tensor, x: Tensor) -> Tensor:
    """The gain of moving to `x` that rounding explains: in the utility, the slopes, and the slack of priced rows."""
    profile = deviation.profile
    moved = (deviation.from_profile(profile.tolerance.noise) * (x - deviation.origin).abs()).sum(-1)
    slack = ROUNDINGS * profile.stored_eps * (y.abs() * deviation.from_rows(profile.row_sizes.terms)).sum(-1)
    return profile.tolerance.faint_bends + moved + slack.minimum(profile.tolerance.most_gains)


def _gains_at_once(deviation: Deviation, y: Tensor, lengths: Tensor) -> Tensor:
    """`(..., n)`: whether a tiny step raises the Lagrangian, as it does at a kink or a jump that autograd misses."""
    region, origin = deviation.region, deviation.origin
    nudge = _NUDGES[deviation.profile.game.dtype] * deviation.from_profile(lengths)
    nudged = region.clamp(origin + nudge * _directions(origin))
    points = torch.cat([origin.unsqueeze(0), nudged])

    def lagrangian(x: Tensor) -> Tensor:
        return deviation.gain(x) + (y * region.values(x)).sum(-1)

    values = autodiff.or_nan(lambda x: lagrangian(x).unsqueeze(-1), points, 1)[..., 0]
    gains = values[1:] - values[0]
    return (gains > deviation.rounding(gains) + _negligible(deviation, y, nudged)).any(0)


def _curvature(deviation: Deviation, y: Tensor, held: Tensor, lengths: Tensor) -> tuple[Tensor, Tensor]:
    """`(..., n)`: the players who are clearly at a maximum, and those who clearly are not."""
    profile, game = deviation.profile, deviation.profile.game
    if profile.hides_curvature:
        # Autograd's Hessians lack a part, so the search decides.
        return (torch.zeros_like(profile.utilities, dtype=torch.bool),) * 2
    joint = game.payoffs.dynamic or (game.jacobian_size is None and profile.layout.size <= _WIDEST)
    near = profile.row_sizes.nearness + ROUNDINGS * profile.eps
    if joint:
        problem, x = equilibrium_problem(game, game.is_general), profile.x
        if problem.ownership:
            y, near = problem.ownership.pairs(y), near[..., problem.ownership.row]
    else:
        problem, x = deviation.problem(deviation.region), deviation.origin
        y, near = deviation.multipliers(y), deviation.from_rows(near)
        if x.shape[-1] > _WIDEST or x.numel() * max(x.shape[-1], problem.count) > _MOST_ENTRIES:
            return (torch.zeros_like(x[..., 0], dtype=torch.bool),) * 2
    placed = (lambda values: values) if joint else deviation.from_profile
    sizes = profile.scale.slopes, profile.tolerance.slopes, nearness(profile.scale.lengths, game.dtype), lengths
    found = _tests(problem, x, y, near, placed(held), *map(placed, sizes))
    return found if joint else (found[0][..., 0], found[1][..., 0])


def _tests(
    problem: Problem, x: Tensor, y: Tensor, near_rows: Tensor, held: Tensor, slopes: Tensor, tolerance: Tensor,
    near: Tensor, lengths: Tensor,
) -> tuple[Tensor, Tensor]:  # fmt: skip
    point, region, layout = problem.at(x), problem.region, problem.layout
    jacobian = problem.with_curvature(problem.jacobian_at(x), x, y, exact=True)
    typical, residual = finite_or_zero(slopes / lengths), point.stationarity(y)
    unit = jacobian.diagonal().abs().fmax(typical).clamp_min(TINY**0.5)

    low, high = x - region.lower <= near, region.upper - x <= near
    held = held | (low & high)
    pressed = held | (low & (residual > tolerance)) | (high & (residual < -tolerance))
    left = finite_or_zero(residual.abs() / slopes).masked_fill(pressed, 0).clamp_min(problem.eps)
    left = left.amax(-1, keepdim=True) if layout is None else layout.spread(layout.pad(left).amax(-1))

    players = 1 if layout is None else layout.players
    owner = torch.zeros(1, dtype=torch.long, device=x.device) if layout is None else layout.owner
    own = owner == torch.arange(players, device=x.device)[:, None]
    weights = (
        left_axis(own, x.ndim - 1) * torch.stack([unit.reciprocal(), tolerance.clamp_min(TINY**0.25) ** -2])[:, None]
    )
    parts, felt = point.price_rows.finite().squared().apply(weights).movedim(1, -2)
    stiffness = finite_or_zero(inertia.STIFF / parts.maximum(LEAST_PART * parts.sum(-2, keepdim=True)))
    active = (problem.equality | (point.values <= near_rows)).unsqueeze(-2)
    priced = active & (problem.equality | (y.square().unsqueeze(-2) * felt > 1))

    def passes(variables: Tensor, rows: Tensor, shift: Tensor) -> Tensor:
        test = inertia.own_test(jacobian, point.price_rows, rows * stiffness, layout)
        return test(torch.where(variables, inertia.STIFF * unit, shift))

    clear = passes(pressed, priced, -(CLEAR * unit).maximum(_INFLECTION * left.sqrt() * typical)) & jacobian.exact
    if clear.all() or not jacobian.exact:
        return clear, torch.zeros_like(clear)
    held, lacking = held | low | high, _LACKING * unit
    # The stiff penalties are what blurs the test, so a player who needs none is judged as finely as their slopes allow.
    hemmed = (active & (parts > 0)).any(-1) | (held.unsqueeze(-2) & own).any(-1)
    fine = lacking.minimum((_BLURRED * problem.eps * unit).maximum(_LEANING * left * typical))
    lacking = torch.where((hemmed.unsqueeze(-1) & own).any(-2), lacking, fine)
    return clear, ~clear & ~passes(held, active, lacking)
