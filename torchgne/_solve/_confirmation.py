"""Assesses again, on the user's own game, what was found on a sliced copy of it."""

import torch
from torch import Tensor

from .._certify.assessment import assess
from .._certify.verdict import Verdict
from .._core import broadcasting, deadline
from .._driver.request import Request
from .._lowered.game import LoweredGame
from ..training import Status


def unconfirmed(request: Request, index: Tensor, verdict: Verdict) -> Tensor:
    """Which of the instances `index` must be solved again. From here on, the request allows no copies.

    The bounds in `verdict` become those that the game itself gives.
    """
    parts = torch.arange(len(verdict.steps), device=verdict.steps.device).split(request.plan.capacity)
    on_copies = [_values(request.select(index[part]), verdict.take(part)) for part in parts]
    request.may_guess = False
    doubtful, faithful = verdict.has(Status.UNBOUNDED), True
    for part, on_copy in zip(parts, on_copies):
        game, found = request.select(index[part]), verdict.take(part)
        faithful = faithful and broadcasting.agree(on_copy, _values(game, found))
        own = assess(
            game,
            found.profile,
            found.y,
            request.options.tol,
            found.converged | found.local | found.empty,
            spent=found.steps,
        )
        held = (found.converged & own.converged) | (found.local & own.local)
        held = held & (own.profile == found.profile).all(-1)
        doubtful[part] |= ((found.converged | found.local) & ~held) | (found.empty & ~own.empty)
        faithful = faithful and not (doubtful[part] & ~found.has(Status.UNBOUNDED)).any()
        for name in ("upper", "lower", "tol", "violation", "variational", "residual", "proved"):
            setattr(verdict, name, getattr(verdict, name).index_copy(0, part[held], getattr(own, name)[held]))
    # A failure on a copy that is not the game says nothing of the game.
    return doubtful if faithful else doubtful | ~verdict.has(Status.CONVERGED, Status.LOCAL, Status.INFEASIBLE)


def _values(game: LoweredGame, found: Verdict) -> Tensor:
    deadline.abandon_if_late()
    return game.payoffs.values(torch.stack([found.profile, found.response]))
