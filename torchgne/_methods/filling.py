"""Rounding may leave slack in a priced row, from which one small player could gain much. This run fills the row."""

from .._certify.profile import Profile
from .._certify.tolerance import row_give
from ..optim import Newton
from ..optim._newton import Start
from .base import Fallback, Iteration, Task


class Filling(Fallback):
    def propose(self, task: Task) -> Iteration | None:
        best = task.best
        left = task.narrowed((best.estimate <= best.tol) & (best.y > 0).flatten(1).any(-1))
        if left is None:
            return None
        profile = Profile(left.game, left.best.profile)
        loosening = row_give(profile.row_sizes, left.game.dtype, profile.eps) * ~profile.region.equality
        return Iteration(left, Newton, left.best.profile, Start(give=loosening))
