"""The dilated entropy as a mirror map: each information set's entropy, times the weight of the sequence before it.

A mirror step is then a softmax at each set, of the move plus the log-partition values of the sets that follow
(Hoda, Gilpin, Peña and Sandholm 2010).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from .region import Region
from .tolerances import INWARD
from .treeplex import Treeplex


@dataclass
class TreeEntropy:
    """Its methods are those of `Entropy`."""

    tree: Treeplex
    region: Region

    def fault(self) -> str | None:
        region = self.region
        if len(region.blocks) > 1 or (not region.lower.is_meta and ((region.lower != 0) | (region.upper < 1)).any()):
            return "needs the whole tree, but here a sequence has other bounds than 0 and 1, or a player a Simplex"
        return None

    def _policy(self, x: Tensor) -> Tensor:
        return self.tree.policy(_positive(x))

    def inside(self, x: Tensor) -> Tensor:
        moved = self.tree.weights(self._policy(x).lerp(self._policy(torch.ones_like(x)), INWARD))
        return torch.where((x <= 0).any(-1, keepdim=True), moved, x)

    def centred(self, x: Tensor, slopes: Tensor) -> Tensor:
        return self.tree.advantages(self._policy(x), slopes)

    def tilted(self, x: Tensor, target: Tensor) -> Tensor:
        logits = self.tree.fold(self._policy(x).log() + (target - x), lambda values: values.logsumexp(1))
        return self.tree.weights(self.tree.softmax(logits[..., :-1]))

    def project(self, x: Tensor) -> Tensor:
        return _positive(self.tree.weights(self._policy(x)))

    def local_norms(self, x: Tensor, other: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        # The first length squared is the symmetric Bregman divergence, to second order.
        mean = _positive((x + other) / 2)
        turn = self._policy(other) - self._policy(x)
        return turn / self._policy(mean) * mean.sqrt(), self.centred(mean, change) * mean.sqrt()


def _positive(x: Tensor) -> Tensor:
    """A weight that underflowed could never grow again."""
    return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)
