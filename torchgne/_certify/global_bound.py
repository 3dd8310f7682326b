"""A bound that needs no concavity: branch and bound on the small groups of variables, and duality on the others.

With the multipliers y of the rows that lie in no group, each player's gain is at most

    sum over their groups of  max (u + y . g)(b) - (u + y . g)(a)   +   the first-order bound of the other variables.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core import autodiff
from .._core.kinks import Tangent
from .code import Code
from .first_order import FirstOrder, first_order
from .global_responses import Responses, few_doubtful, global_responses, negligible_gains, stored_response
from .rule import NEXT_TO

# A gain that is found is bounded to within this share: in a verdict, and where the bounds themselves are wanted.
ROUGH, SHARP = 1e-2, 1e-9
# A response this many lengths away only shows that a utility keeps growing, and is no point to go on from.
_FAR = 1e9


@dataclass
class Local:
    """What is known near the profile: multipliers, subgradients, a response, and the box that they cover."""

    y: Tensor
    tangent: Tangent | None
    response: Tensor
    box: tuple[Tensor, Tensor]


@dataclass
class GlobalBound:
    """One entry per instance, unless another shape is given.

    Attributes:
        upper: infinite where none holds.
        response, gain: a deviation, and what the user's code says that it gains; -inf if it is not feasible. Both have
            one entry for each maximisation.
        tolerance: the default one on `upper`.
        each: every player passes the default rule.
        sharp: every slope that no threshold holds is balanced.
        beaten: the response gains more than is allowed.
        bent: a utility was seen to curve up or to jump.
        on_thresholds: `(*batch, D)`.
    """

    upper: Tensor
    response: Tensor
    gain: Tensor
    tolerance: Tensor
    each: Tensor
    sharp: Tensor
    beaten: Tensor
    bent: Tensor
    unattained: Tensor
    on_thresholds: Tensor
    responses: Responses

    def is_tight(self, lower: Tensor) -> Tensor:
        return self.upper <= lower * (1 + NEXT_TO * SHARP) + self.tolerance

    def passes(self, tol: float | None) -> Tensor:
        return self.each & (self.upper <= self.tolerance) if tol is None else self.upper <= tol


def global_bound(code: Code, local: Local, active: Tensor, tol: float | None, gap: float) -> GlobalBound | None:
    """`None` if nothing can be searched."""
    deviation, profile = code.deviation, code.profile
    negligible = negligible_gains(code)
    target = negligible if tol is None else negligible.clamp_max(tol / profile.layout.players)
    found = global_responses(code, local.y, active, target, gap)
    if found is None:
        return None
    tolerance = profile.tolerance
    rest = _first_order(code, local, found.y, found.searched)
    unbeaten = (found.lower <= negligible).all(-1) | (gap == SHARP)
    if (active & unbeaten & found.covered.all(-1) & (rest.own > tolerance.gains).any(-1)).any():
        # The first-order bound falls only with the distance to a maximum, and that of a search with its square.
        found = global_responses(code, local.y, active, target, gap, everything=True) or found
        rest = _first_order(code, local, found.y, found.searched)
    allowed = tolerance.gains + rest.own_slack.minimum(tolerance.most_gains) + found.rounding
    within = (found.upper <= negligible + found.rounding) & (rest.own + found.upper <= allowed)
    upper = deviation.total(rest.total) + found.upper.sum(-1)
    upper = upper.masked_fill(~found.covered.all(-1) | profile.lost, math.inf)

    # Far out a stake is large, so there only the slopes show that the iterates have not run away.
    on_thresholds = code.on_thresholds(kinks=True) & found.searched
    balance = _first_order(code, local, local.y, on_thresholds).balance
    settled = balance.where_open & (rest.balance.everywhere | (rest.balance.gain <= rest.balance.negligible))

    response, gain = judged_response(code, found, local.response)
    limit = deviation.from_players(allowed) if tol is None else tol
    beaten = deviation.any(gain > limit)
    return GlobalBound(
        upper=upper,
        response=response,
        gain=gain,
        tolerance=allowed.sum(-1),
        each=(within & settled & ~found.unattained).all(-1),
        sharp=balance.everywhere.all(-1),
        beaten=beaten,
        bent=found.bent.any(-1),
        unattained=found.unattained.any(-1),
        on_thresholds=on_thresholds,
        responses=found,
    )


def _first_order(code: Code, local: Local, y: Tensor, held: Tensor) -> FirstOrder:
    deviation = code.deviation
    held = deviation.from_profile(held)
    lower, upper = (torch.where(held, deviation.origin, side) for side in local.box)
    return first_order(deviation, y, (lower, upper), local.tangent)


def judged_response(code: Code, found: Responses, elsewhere: Tensor) -> tuple[Tensor, Tensor]:
    """The response as a deviation, and its gain. It need not be feasible under the rows that were only priced."""
    deviation, profile = code.deviation, code.profile
    if not (found.lower > 0).any():
        return deviation.origin, torch.full_like(deviation.origin[..., 0], -math.inf)
    x = deviation.from_profile(stored_response(code, found, elsewhere))
    gain = autodiff.or_nan(lambda x: deviation.gain(x).unsqueeze(-1), x.unsqueeze(0), 1)[0, ..., 0]
    near = (x - deviation.origin).abs() <= _FAR * deviation.from_profile(profile.x.abs().clamp_min(1))
    usable = (near | (x == deviation.region.upper) | (x == deviation.region.lower)).all(-1) & gain.isfinite()
    # The rows judge the point before it is rounded to the game's dtype.
    exact = deviation.from_profile(torch.where(found.searched, found.point, elsewhere))
    return x, torch.where(usable & deviation.allows(exact), gain - deviation.rounding(gain), -math.inf)


def glance(code: Code, found: Responses, active: Tensor) -> tuple[Tensor, Tensor, Tensor] | None:
    """Where no bound closes, a few variables of each player may still give a better response.

    Returns it, its gain, and whether a utility was seen to curve up.
    """
    live = few_doubtful(code, found, active.unsqueeze(-1).expand_as(found.covered))
    if not live.any():
        return None
    few = Code(code.deviation, live)
    seen = global_responses(few, torch.zeros_like(found.y), active, negligible_gains(code), ROUGH, glance=True)
    return None if seen is None else (*judged_response(code, seen, code.profile.x), seen.bent.any(-1))
