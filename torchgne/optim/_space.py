"""Where a first-order method's points lie: a profile, followed by the multipliers of the rows that they keep."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from .._core.layout import Layout
from .._core.region import Region
from .._core.simplices import Entropy
from .._core.tensors import finite_or_zero
from .._core.tree_entropy import TreeEntropy
from .._lowered.projecting import Projector
from ._stiffness import NUDGE, nudge_of, stiffness_between

_LEAST_CHANGE = 0.1


@dataclass
class Space:
    """Points are z = (x, y), with `(..., D + k)` entries. Without `coupling`, k is 0.

    Attributes:
        project_profile: the projection on the set that the multipliers need not keep.
        coupling: the rows g(x) >= 0 that they keep. The true multipliers are `weights * y`.
        general: each row acts only on the players whom it binds.
    """

    layout: Layout
    project_profile: Projector
    entropy: Entropy | TreeEntropy | None = None
    coupling: Region | None = None
    weights: Tensor | None = None
    general: bool = False

    def profile(self, z: Tensor) -> Tensor:
        return z if self.coupling is None else z[..., : self.layout.size]

    def multipliers(self, z: Tensor) -> Tensor:
        return z[..., self.layout.size :]

    def joined(self, x: Tensor, y: Tensor) -> Tensor:
        return x if self.coupling is None else torch.cat([x, y], -1)

    def rows(self, x: Tensor) -> Tensor:
        assert self.coupling is not None and self.weights is not None
        return self.weights * self.coupling.values(x)

    def operator(self, z: Tensor, slope: Tensor) -> Tensor:
        """`(slope - y . grad g, g)`, for the slope of a cost in the profile."""
        coupling = self.coupling
        if coupling is None or self.weights is None:
            return slope
        x, y = self.profile(z), self.weights * self.multipliers(z)
        if self.general:
            parts = zip(coupling.blocks, coupling.split(y))
            force = sum((block.own_force(self.layout, x, part) for block, part in parts), torch.zeros_like(x))
        else:
            force = coupling.force(x, y)
        return torch.cat([slope - force, self.rows(x)], -1)

    def project(self, z: Tensor, near: Tensor | None) -> Tensor:
        x = self.project_profile(self.profile(z), None if near is None else self.profile(near))
        return x if self.coupling is None else torch.cat([x, self.coupling.signed(self.multipliers(z))], -1)

    def land(self, z: Tensor, target: Tensor, near: Tensor) -> Tensor:
        """The point of the set that a move from `z` to `target` ends at."""
        if self.entropy is not None:
            tilted = self.entropy.tilted(self.profile(z), self.profile(target))
            target = self.joined(tilted, self.multipliers(target))
        return self.project(target, near)

    def local_norms(self, z: Tensor, other: Tensor, change: Tensor) -> tuple[Tensor, Tensor]:
        """Vectors whose lengths are those of `other - z`, and of a `change` of the operator, in this geometry."""
        if self.entropy is None:
            return other - z, change
        move, pull = self.entropy.local_norms(*map(self.profile, (z, other, change)))
        return self.joined(move, self.multipliers(other - z)), self.joined(pull, self.multipliers(change))


def balanced_weights(field: Callable[[Tensor], Tensor], coupling: Region, profile: Tensor) -> Tensor:
    """Weights that give the rows about the field's Lipschitz constant, so that one step suits both."""
    a = coupling.clamp(profile)
    nudge = nudge_of(a) / a.shape[-1] ** 0.5
    stiffness = stiffness_between(field, a, coupling.clamp(a + nudge), _LEAST_CHANGE)
    # At the centre of a ball its row is flat, so the slope is also taken a length away.
    far = coupling.clamp(a + nudge / NUDGE)
    slopes = [finite_or_zero(coupling.rows(x).squared().apply(torch.ones_like(a))) for x in (a, far)]
    weights = 0.5 * stiffness.unsqueeze(-1) / slopes[0].maximum(slopes[1]).sqrt()
    return torch.where(weights.isfinite() & (weights > 0), weights, 1)
