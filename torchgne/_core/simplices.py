"""Products of simplices, on which a projection takes half the sort of a general row, and a mirror step none."""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .blocks import Block, LinearBlock
from .layout import Layout
from .region import Region
from .rows import SumRows
from .selection import Selection
from .tolerances import INWARD


def fixes_sums(block: Block) -> bool:
    return isinstance(block, LinearBlock) and block.equality and isinstance(block.operator, SumRows)


@dataclass
class Simplices:
    """Each player's variables are at least 0, and sum to their entry of `total`, `(..., n)`."""

    layout: Layout
    total: Tensor

    def select(self, selection: Selection) -> "Simplices":
        return replace(self, total=selection.take(self.total, 1))

    def padded(self, flat: Tensor, filler: float) -> Tensor:
        layout = self.layout
        if layout.uniform:
            return layout.pad(flat)
        return layout.pad(flat).masked_fill(layout.pad(flat.new_ones(layout.size)) == 0, filler)

    def project(self, x: Tensor) -> Tensor:
        """`max(x - t, 0)`, where t is the largest of (the sum of the k largest entries - total) / k."""
        own = self.padded(x, -math.inf)
        # Measured from the largest entry, the sums keep their digits however far away x lies.
        own = own - own.amax(-1, keepdim=True)
        counts = torch.arange(1, self.layout.width + 1, device=x.device)
        sums = own.sort(-1, descending=True).values.cumsum(-1)
        shift = ((sums - self.total.unsqueeze(-1)) / counts).amax(-1, keepdim=True)
        return self.layout.unpad((own - shift).clamp_min(0))

    def vertex(self, slopes: Tensor) -> Tensor:
        """The point that gains most at these slopes."""
        own = self.padded(slopes, -math.inf)
        best = torch.zeros_like(own).scatter_(-1, own.argmax(-1, keepdim=True), 1)
        return self.layout.unpad(best * self.total.unsqueeze(-1))


@dataclass
class Entropy:
    """Negative entropy as the mirror map of the `members`' variables, and the Euclidean one for the rest of a box."""

    simplices: Simplices
    members: Tensor
    region: Region

    @staticmethod
    def on(region: Region, layout: Layout) -> "Entropy":
        """All of the region's rows must fix sums."""
        total = region.lower.new_zeros(layout.players)
        members = torch.zeros_like(total, dtype=torch.bool)
        for block in region.blocks:
            assert isinstance(block, LinearBlock)
            bound = layout.members(block.players)
            total = torch.where(bound, block.offset, total)
            members = members | bound
        return Entropy(Simplices(layout, total), layout.spread(members), region)

    def fault(self) -> str | None:
        """Why no mirror step can be taken here, if so."""
        layout, region = self.simplices.layout, self.region
        listed = [player for block in region.blocks for player in block.players or range(layout.players)]
        if not listed or len(set(listed)) < len(listed):
            return "needs a Simplex, and at most one for each player"
        total = layout.spread(self.simplices.total)
        if total.is_meta:
            return None
        if (self.members & ((region.lower != 0) | (region.upper < total))).any():
            return "needs whole simplices, but here a variable has other bounds than 0 and its player's total"
        return None

    def inside(self, x: Tensor) -> Tensor:
        """A share of 0 could never grow. So a player who has one moves a little towards equal shares."""
        moved = self.project(x).lerp(self.project(torch.ones_like(x)), INWARD)
        return torch.where(self.members & (self._sums((x <= 0).to(x)) > 0), moved, x)

    def _sums(self, x: Tensor) -> Tensor:
        return self.simplices.layout.spread(self.simplices.layout.total(x))

    def centred(self, x: Tensor, slopes: Tensor) -> Tensor:
        """The slopes less their mean under `x`. They then vanish wherever an equilibrium has a share."""
        return torch.where(self.members, slopes - self._sums(x * slopes) / self._sums(x), slopes)

    def tilted(self, x: Tensor, target: Tensor) -> Tensor:
        """`x exp(target - x)`, up to a factor for each player: the move to `target`, made in the logarithms."""
        logits = self.simplices.padded(self._positive(x).log() + (target - x), -math.inf)
        return torch.where(self.members, self.simplices.layout.unpad(logits.softmax(-1)), target)

    def project(self, x: Tensor) -> Tensor:
        """In relative entropy, which only rescales."""
        shares = self._positive(x)
        scaled = shares / self._sums(shares) * self.simplices.layout.spread(self.simplices.total)
        return torch.where(self.members, self._positive(scaled), self.region.clamp(x))

    def _positive(self, x: Tensor) -> Tensor:
        """A share that underflowed could never grow again. This floor also keeps its square and products normal."""
        return x.clamp_min(torch.finfo(x.dtype).tiny ** 0.5)

    def local_norms(self, x: Tensor, other: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors whose lengths are those of `other - x`, and of a `change` of slopes, in the metric between both."""
        # With the logarithmic mean, the first length squared is the symmetric relative entropy.
        mean = ((other - x) / (other.log() - x.log())).nan_to_num(0.0, 0.0, 0.0).maximum(x.minimum(other))
        roots = torch.where(self.members, self._positive(mean).sqrt(), 1)
        return (other - x) / roots, self.centred(self._positive(mean), change) * roots
