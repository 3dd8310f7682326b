"""Rays across the kinks that may bend a function the wrong way, as a volume discount does a cost."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..._core import autodiff, duality
from ..._core.kinks import rows_of
from ..._core.tensors import finite_or_zero
from ..deviation import Deviation
from .rays import Box, Rays, tier

# For small, middling and large games: the kinks that are crossed in each maximisation.
_CROSSED = (32, 8, 4)
# The kink is at 1. The close stops show a jump of the slope under any curvature, and the others what lies beyond.
_STOPS = (0.5, 0.7, 0.99, 0.999, 1.001, 1.01, 1.4, 2, 3, 5, 10, 30, 100, 1e3, 1e4)
# A kink at the profile itself is probed as if it were this share of a length away.
_NEAREST = 1e-6
_BEYOND = 2.0


@dataclass
class Crossings:
    """For each of some kinks, on the first axis: its argument at `origin`, and the `slopes` of that."""

    origin: Tensor
    arguments: Tensor
    slopes: Tensor

    @staticmethod
    def of(deviation: Deviation) -> "Crossings | None":
        """The nearest kinks with which a function rises. Each call in the user's code gets its turn."""
        kinks = deviation.kinks
        if kinks is None or kinks.concave:
            return None
        with torch.enable_grad():
            point = autodiff.leaf(deviation.origin)
            found = kinks.arguments(deviation.functions, point)
            # A norm's argument counts along the way from its kink to here.
            along = finite_or_zero(kinks.best_choices(found.detach()))
            found = kinks.totals(found * torch.where(kinks.in_ball & (kinks.totals(along.abs()) > 0), along, 1))
            distances = finite_or_zero(found.detach().abs() / kinks.reach)
            turns = (distances / (1 + distances)).masked_fill(~(kinks.weights < 0), torch.inf)
            for call in (call for calls in kinks.calls for call in calls.values()):
                turns[..., call.columns] += turns[..., call.columns].argsort(-1).argsort(-1)
            count = min(_CROSSED[tier(deviation.profile.layout.size)], int(turns.isfinite().sum(-1).max()))
            nearest = found.gather(-1, turns.topk(count, largest=False).indices)
            slopes = rows_of(nearest, point)
        return Crossings(deviation.origin, nearest.detach().movedim(-1, 0), slopes.movedim(-2, 0)) if count else None

    def corners(self, box: Box) -> Tensor:
        """The points of the box that take each argument the furthest: first towards its kink, then away."""
        towards = self.slopes * torch.where(self.arguments > 0, -1, 1).unsqueeze(-1)
        ways = torch.cat([towards, -towards])
        return torch.where(ways > 0, box[1], torch.where(ways < 0, box[0], self.origin))

    def rays(self, ends: Tensor, box: Box) -> Rays:
        """Towards the `ends`, which are the `corners` or points near them."""
        moves = ends - self.origin
        shares = -torch.cat(2 * [self.arguments]) / (torch.cat(2 * [self.slopes]) * moves).sum(-1)
        least = _NEAREST * (duality.lengths(self.origin) / moves.abs()).amin(-1).clamp_max(1)
        shares = finite_or_zero(shares).maximum(least).clamp_max(1).unsqueeze(-1)
        return Rays(self.origin, self.origin + shares * moves, ends.new_tensor(_STOPS).expand(len(ends), -1), box)

    def beyond(self, rays: Rays) -> Tensor:
        """A point past each kink, from which a search finds the best of that side."""
        return self.origin.lerp(rays.ends[: len(self.arguments)], _BEYOND)
