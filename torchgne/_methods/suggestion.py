"""The game's own method: the hook `suggested_start`."""

import torch

from .._certify.certifier import Candidate
from .._driver.request import Request
from .._driver.solution import Solution
from .base import Method, Task


class Suggestion(Method):
    hands_over = True

    def suits(self, request: Request) -> bool:
        if not request.may_fall_back or (request.x0 is not None and not _only_saves_time(request)):
            return False
        return request.suggestion is not None

    def propose(self, task: Task) -> Candidate:
        request = task.request
        assert request.suggestion is not None
        profile = task.share(request.suggestion[0], 1)
        assert profile is not None
        y = task.share(request.suggestion[1], 2 if request.game.is_general else 1)
        steps = torch.zeros(task.batch, dtype=torch.long, device=profile.device)
        # Among several starts it is merely the first.
        return Candidate(profile, y, steps, profile.isfinite().all(-1) & (request.starts is None))


def _only_saves_time(request: Request) -> bool:
    """Whether the start is an earlier solution of a game whose outcome does not depend on it."""
    game, start = request.game, request.x0
    assert start is not None
    earlier = isinstance(request.options.x0, Solution) and start.shape[:-1] == game.batch_shape
    return earlier and game.source.unique_outcomes(start) is not None
