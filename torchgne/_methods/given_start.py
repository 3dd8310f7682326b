"""The user's start itself. Newton's method may leave one that was an equilibrium already, for another or for none."""

import torch

from .._certify.certifier import Candidate
from .._certify.profile import Profile
from .._certify.rule import NEXT_TO
from .._core.tensors import finite_or_zero, largest
from .._core.tolerances import SAME_PROFILE
from .._driver.request import Request
from .base import Method, Task
from .first_run import given_start


class GivenStart(Method):
    preferred = True

    def suits(self, request: Request) -> bool:
        given = request.x0 is not None or request.starts is not None
        return request.plan.second_order and (given or (request.may_fall_back and request.suggestion is not None))

    def propose(self, task: Task) -> Candidate | None:
        start, y = given_start(task)
        found = task.best
        if start is None:
            return None
        start = start.reshape(found.profile.shape)
        size = largest(start.abs()).unsqueeze(-1)
        same = ((found.profile - start).abs() <= (SAME_PROFILE * size if task.request.options.tol is None else 0)).all(
            -1
        )
        left = ~(same & (found.converged | found.local)) & start.isfinite().all(-1)
        if not left.any():
            return None
        # Judging takes a best response. Most starts are beaten by a step towards the result, which is cheaper.
        start = start.where(left.unsqueeze(-1), found.profile).reshape(*task.batch, -1)
        profile = Profile(task.game, start)
        result = found.profile.reshape(start.shape).to(profile.x)
        moves = torch.stack([profile.x.lerp(result, share) for share in (SAME_PROFILE, 0.1, 0.5)])
        gains = finite_or_zero(profile.regrets(moves).sum(-1)).flatten(1) > NEXT_TO * found.tol
        # Without concavity, only a gain next to the start counts, and only where the step is surely feasible.
        beaten = found.converged & found.variational & gains.any(0)
        beaten = beaten | (found.local & gains[0] & (profile.region.linear and not task.game.is_general))
        left = (left & ~beaten).reshape(task.batch) & profile.feasible
        return Candidate(start, y, torch.zeros_like(left, dtype=torch.long), left)
