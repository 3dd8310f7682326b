"""The few rows that count in each instance, so that dense algebra can leave out the rest."""

import torch
from torch import Tensor

from .tensors import broadcast

# Leaving out fewer rows saves less than picking the others costs.
_WORTHWHILE = 16


class Subset:
    """Those where `needed` `(..., k)` holds, and others until all instances have as many. Off the CPU, all rows."""

    def __init__(self, needed: Tensor) -> None:
        self.index: Tensor | None = None
        if needed.is_cpu and needed.shape[-1] > _WORTHWHILE and needed.numel():
            most = max(1, int(needed.sum(-1).max()))
            if most <= needed.shape[-1] - _WORTHWHILE:
                self.index = needed.argsort(dim=-1, descending=True, stable=True)[..., :most]

    def of(self, values: Tensor, axis: int = -1, event: int | None = None) -> Tensor:
        """Picks along `axis`, which is one of the last `event` axes that follow the batch's."""
        if self.index is None:
            return values
        event = event or -axis
        shape = [*broadcast(values.shape[:-event], self.index.shape[:-1]), *values.shape[-event:]]
        values, shape[axis] = values.expand(shape), self.index.shape[-1]
        index = self.index.unflatten(-1, (*(1,) * (event + axis), -1, *(1,) * (-1 - axis)))
        return values.gather(axis, index.expand(shape))

    def into(self, whole: Tensor, picked: Tensor) -> Tensor:
        """`whole` `(..., k)`, with `picked` in the place of these rows."""
        if self.index is None:
            return picked
        return torch.scatter(whole.expand(*picked.shape[:-1], -1), -1, self.index.expand_as(picked), picked)
