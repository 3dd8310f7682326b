"""What the game itself proposes: by the hook `suggested_start`, or from another form of it."""

from dataclasses import replace

import torch
from torch import Tensor

from .._certify.certifier import Candidate
from .._driver.request import Request
from .._driver.solution import Solution
from .base import Fallback, Method, Task


class Suggestion(Method):
    hands_over = True

    def suits(self, request: Request) -> bool:
        if not request.may_fall_back or (request.x0 is not None and not _only_saves_time(request)):
            return False
        return request.suggestion is not None

    def propose(self, task: Task) -> Candidate:
        candidate = _share_of(task, task.request.suggestion)
        # Among several starts it is merely the first.
        return replace(candidate, finished=candidate.finished & (task.request.starts is None))


class EquivalentForm(Fallback):
    """The answer of another form of the same problem, where a game has one that Newton's method finds easier."""

    def suits(self, request: Request) -> bool:
        return super().suits(request) and request.options.weights is None and request.equivalent is not None

    def propose(self, task: Task) -> Candidate:
        return _share_of(task, task.request.equivalent)


def _share_of(task: Task, answer: tuple[Tensor, Tensor | None] | None) -> Candidate:
    """The game gives the profiles and multipliers of all instances at once."""
    assert answer is not None
    profile = task.share(answer[0], 1)
    assert profile is not None
    y = task.share(answer[1], 2 if task.request.game.is_general else 1)
    steps = torch.zeros(task.batch, dtype=torch.long, device=profile.device)
    return Candidate(profile, y, steps, profile.isfinite().all(-1))


def _only_saves_time(request: Request) -> bool:
    """Whether the start is an earlier solution of a game whose outcome does not depend on it."""
    game, start = request.game, request.x0
    assert start is not None
    earlier = isinstance(request.options.x0, Solution) and start.shape[:-1] == game.batch_shape
    return earlier and game.source.unique_outcomes(start) is not None
