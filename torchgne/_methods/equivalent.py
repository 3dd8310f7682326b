"""The answer of another form of the same problem, where a game has one that Newton's method finds easier."""

import torch

from .._certify.certifier import Candidate
from .._driver.request import Request
from .base import Fallback, Task


class EquivalentForm(Fallback):
    def suits(self, request: Request) -> bool:
        return super().suits(request) and request.options.weights is None and request.equivalent is not None

    def propose(self, task: Task) -> Candidate:
        request = task.request
        assert request.equivalent is not None
        profile = task.share(request.equivalent[0], 1)
        assert profile is not None
        y = task.share(request.equivalent[1], 2 if request.game.is_general else 1)
        return Candidate(profile, y, torch.zeros_like(task.numbers), profile.isfinite().all(-1))
