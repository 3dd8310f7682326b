"""Whether some utility grows without bound, so that a game can have no equilibrium."""

import math

import torch
from torch import Tensor

from ..._core import autodiff, duality
from ..._core.tensors import finite_or_zero, fixed_uniform, largest, left_axis
from ..deviation import Deviation
from ..profile import Profile

# How many lengths out the gain is taken. The last is beyond any optimum that float64 could locate.
_DISTANCES = (1e3, 1e6, 1e9, 1e12, 1e24, 1e48, 1e96)
# How many lengths away the other profiles lie from which the gain must grow too.
_ELSEWHERE = (1.0, 1e3, 1e9)
# Entries of a move below this share of its largest are taken for a finite part of it.
_MINOR = 0.1
# Distances stay below the dtype's largest number to this power, so that a utility has room to be computed.
_RANGE_POWER = 0.7
# Growth goes on while each rise is at least this share of the first, as a logarithm's is.
_STEADY = 0.9


def grows_without_bound(profile: Profile, kind: str, response: Tensor) -> Tensor:
    """Whether the gain keeps rising along the feasible ray through `response`, whatever the others do."""
    deviation = Deviation(profile, kind)
    move = deviation.from_profile(response).to(deviation.origin) - deviation.origin
    lower, upper = deviation.region.enclosure
    move = torch.where(torch.where(move > 0, upper, lower).isinf(), move.nan_to_num(0.0), 0)
    direction = finite_or_zero(move / largest(move.abs()).unsqueeze(-1))
    direction = direction * (direction.abs() > _MINOR) * duality.length(deviation.origin).unsqueeze(-1)
    distances = left_axis(direction.new_tensor(_DISTANCES).unsqueeze(-1), move.ndim - 1)
    if profile.game.precise_dtype != direction.dtype:
        distances = distances[distances.flatten() < torch.finfo(profile.game.dtype).max ** _RANGE_POWER]
    grows = _rises(deviation, distances * direction) & _stays_feasible(deviation, distances * direction)
    if not grows.any():
        return deviation.any(grows)
    # A bilinear gain is unbounded at every profile but the equilibrium, yet the ray turns round with the others.
    x, draws = profile.x, 2 * fixed_uniform((len(_ELSEWHERE), profile.layout.size), profile.x, seed=12) - 1
    shifts = left_axis(draws * x.new_tensor(_ELSEWHERE).unsqueeze(-1), x.ndim - 1) * duality.lengths(x)
    elsewhere = Profile(profile.game, profile.region.clamp(torch.cat([x + shifts, x - shifts])).to(profile.a.dtype))
    other = Deviation(elsewhere, kind)
    # Nor does a ray count that only this profile leaves open, as a price of 0 does that of a household.
    far = other.origin + distances[-2] * direction
    turned = (other.gain(far) < 0) | ~other.allows(far)
    return deviation.any(grows & ~turned.any(0))


def _rises(deviation: Deviation, moves: Tensor) -> Tensor:
    gains = autodiff.or_nan(lambda x: deviation.gain(x).unsqueeze(-1), deviation.origin + moves, 1)[..., 0]
    rises = gains.diff(dim=0)
    # Overflow counts as growth.
    overflown = (gains == math.inf).cummax(0).values[1:]
    return ((rises[0] > 0) | overflown[0]) & ((rises >= _STEADY * rises[0]) | overflown).all(0)


def _stays_feasible(deviation: Deviation, moves: Tensor) -> Tensor:
    return deviation.allows(deviation.origin + moves).all(0)
