"""Starts that the certificate supplies: better responses to go on from, and given starts that it already proves."""

import math

import torch
from torch import Tensor

from .._core.tensors import finite_or_zero, largest
from .._driver.assessment import assess
from .._driver.solution import CODES
from .._driver.verdict import Verdict
from .._lowered.game import LoweredGame
from ..measures import _blind_spots
from ..measures._bounds import tight_bounds
from ..measures._profile import Profile
from ..measures._tolerance import row_give
from ..training import Status

# A result within this share of the start's size is the same equilibrium, found more exactly.
_SAME = 1e-4
# A start's own tolerance is not known before it is judged, but is hardly this many times that of the result.
_TOLERANCE_MARGIN = 1e3


def better_responses(game: LoweredGame, a: Tensor, *, together: bool) -> Tensor:
    """`a` after the players who can gain have responded: all `together`, or only the one who gains most.

    Players who all respond at once can chase each other for ever, as two firms do that both leave a market.
    """
    profile = Profile(game, a)
    bounds, layout = tight_bounds(profile, "gne"), profile.layout
    shares = (profile.regrets(bounds.response) / profile.tolerance.bends).nan_to_num(0.0)
    movers = shares > 1
    if not together:
        movers = movers & (torch.arange(layout.players, device=a.device) == shares.argmax(-1, keepdim=True))
    moved = torch.where(layout.spread(movers), bounds.response, profile.x)
    # A slope that has underflowed still points at a bound.
    slopes = _blind_spots.hidden_slopes(profile)
    bound = torch.where(slopes > 0, profile.region.upper, profile.region.lower)
    return torch.where((slopes != 0) & bound.isfinite() & (moved == profile.x), bound, moved).to(a.dtype)


def held_at_jumps(game: LoweredGame, a: Tensor) -> Tensor | None:
    """The values of the variables that sit at a jump, and NaN for the others; `None` if none does."""
    profile = Profile(game, a)
    jumps = _blind_spots.jumps(profile)
    return profile.x.masked_fill(~jumps, math.nan) if jumps.any() else None


def rounding_of_rows(game: LoweredGame, a: Tensor) -> Tensor:
    """By how much each row may be loosened near `a`."""
    profile = Profile(game, a)
    return row_give(profile.row_sizes, game.dtype, profile.eps) * ~profile.region.equality


def keep_proved_start(game: LoweredGame, start: Tensor, y: Tensor | None, tol: float | None, found: Verdict) -> Verdict:
    """`found`, except where Newton's method has left a start that was an equilibrium already."""
    start = start.expand_as(found.profile)
    size = largest(start.abs()).unsqueeze(-1)
    same = ((found.profile - start).abs() <= (_SAME * size if tol is None else 0)).all(-1)
    left = ~(same & (found.converged | found.local))
    if not left.any():
        return found
    # Judging takes a best response. Most starts are beaten by a step towards the result, which is cheaper.
    profile = Profile(game, start)
    steps = torch.stack([profile.x.lerp(found.profile.to(profile.x), share) for share in (0.1, 0.5)])
    gains = finite_or_zero(profile.regrets(steps).sum(-1)).amax(0)
    beaten = found.converged & found.variational & (gains > _TOLERANCE_MARGIN * found.tol)
    left = left & ~beaten & profile.feasible
    if not left.any():
        return found
    own = assess(game, start, None if y is None else y.expand_as(found.y), tol, left)
    own.steps = found.steps
    own.status = torch.where(own.converged, CODES[Status.CONVERGED], CODES[Status.LOCAL])
    return own.where(left & (own.converged | (own.local & ~found.converged)), found)
