"""Where a better response beats the point reached, the optimizer goes on from that response."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .._certify.bounds import tight_bounds
from .._certify.probes import blind_spots
from .._certify.probes.brief_search import SEARCHED_IN_FULL, climbed
from .._certify.profile import Profile
from .._certify.verdict import Verdict
from .._core.tensors import largest, select
from .._driver.request import Request
from .._lowered.game import LoweredGame
from ..optim._newton import Start
from .base import Iteration, Method, Task
from .dynamics import held_at_thresholds

# The share of a response's move within which a run has undone it.
_UNDONE = 1e-6


@dataclass
class BetterResponses(Method):
    """All players who can gain respond `together`, or only the one who gains most.

    Together, each reaches their own scale at once, but they can chase each other for ever, as two firms do that both
    leave a market. Taking turns helps only where a game is not concave, and ends soon after each has had one.
    """

    together: bool

    def suits(self, request: Request) -> bool:
        return request.may_fall_back

    def propose(self, task: Task) -> Iteration | None:
        usable = task.narrowed(task.latest.feasible & task.latest.finite & (self.together | ~task.latest.concave))
        if usable is None or task.round > task.request.game.layout.players + 1:
            return None
        reached = usable.latest.profile
        starts = _responded(usable.game, usable.latest, self.together)
        moves = largest((starts - reached).abs())
        wanted = moves > 0
        if usable.round:
            # Whoever is back where they were would only go round again.
            wanted = wanted & (largest((reached - usable.history.previous).abs()) > _UNDONE * moves)
        moving = usable.narrowed(wanted)
        if moving is None:
            return None
        starts = starts[wanted]
        held = None if moving.latest.concave.all() else held_at_thresholds(moving.game, starts, kinks=False)
        return Iteration(moving, task.request.plan.solver, starts, Start(held=held))


def _responded(game: LoweredGame, found: Verdict, together: bool) -> Tensor:
    a, layout = found.profile, game.layout
    profile = Profile(game, a)
    response = _responses(profile, found)
    shares = (profile.regrets(response) / profile.tolerance.bends).nan_to_num(0.0)
    movers = shares > 1
    if not together:
        movers = movers & (torch.arange(layout.players, device=a.device) == shares.argmax(-1, keepdim=True))
    moved = torch.where(layout.spread(movers), response, profile.x)
    # A slope that has underflowed still points at a bound.
    slopes = blind_spots.hidden_slopes(profile)
    bound = torch.where(slopes > 0, profile.region.upper, profile.region.lower)
    return torch.where((slopes != 0) & bound.isfinite() & (moved == profile.x), bound, moved).to(a.dtype)


def _responses(profile: Profile, found: Verdict) -> Tensor:
    game, known = profile.game, found.response.to(profile.x)
    # Branch and bound's response is rough, and from next to a corner the optimizer may fall back to a saddle.
    if game.local or (found.searched & found.concave.logical_not()).all():
        return climbed(profile, known)
    if game.layout.size > SEARCHED_IN_FULL and not found.concave.any():
        return select(found.variational & ~found.searched, profile.x, known)
    return tight_bounds(profile, "gne").response
