"""Some of a batch's instances: picks their data, and evaluates on them what cannot be sliced."""

import itertools
import math
from collections.abc import Callable

import torch
from torch import Tensor

from . import broadcasting
from .guarded_indexing import guarded

Function = Callable[[Tensor], Tensor]


class Selection:
    """The instances `index` of the flattened `batch`, which may have axes left of the data's own.

    `filler()` is a profile `(*data's batch, D)` for the other instances to play, where all must be evaluated.
    `guessed` says that user code has run with other data or shapes, so that its results need confirming.
    Unless `may_guess`, none does.
    """

    def __init__(self, batch: torch.Size, index: Tensor, filler: Callable[[], Tensor], may_guess: bool) -> None:
        self.batch, self.index, self._filler = batch, index, filler
        self.may_guess, self.guessed = may_guess, False

    @property
    def overhead(self) -> int:
        """How many instances `embedded` evaluates for each that is wanted."""
        return -(-math.prod(self.batch) // len(self.index))

    def take(self, data: Tensor, event: int, *, always: bool = False) -> Tensor:
        """The chosen part of `data`, whose last `event` axes are no batch axes. Unless `always`, shared data stays."""
        if data.ndim <= event and not always:
            return data
        position = torch.unravel_index(self.index, self.batch) if len(self.batch) > 1 else (self.index,)
        return data.expand((self.batch or torch.Size([1])) + data.shape[data.ndim - event :])[position]

    def embed(self, point: Tensor) -> Tensor:
        """Sets points `(..., chosen, D)` into the whole batch."""
        extra, size = point.shape[:-2], point.shape[-1]
        filler = self._filler().to(point).expand(*extra, *self.batch, size).reshape(*extra, -1, size)
        return filler.index_copy(-2, self.index, point).reshape(*extra, *self.batch, size)

    def pick(self, result: Tensor, first: int) -> Tensor:
        """The chosen part of a result whose batch axes begin at axis `first`."""
        return result.flatten(first, first + len(self.batch) - 1).index_select(first, self.index)

    def embedded(self, function: Callable[..., Tensor], *points: Tensor) -> Tensor:
        """Calls `function`, which needs the whole batch, on points of the chosen instances."""
        return self.pick(function(*map(self.embed, points)), points[0].ndim - 2)

    def restrict(self, function: Function) -> Function:
        """`function`, whose data cannot be reached, on points of the chosen instances."""
        if self._filler().ndim == 1:
            return function
        if self.may_guess and _ignores_batch(function, self._filler()):
            self.guessed = True
            return function
        return lambda x: self.embedded(function, x)


def _ignores_batch(function: Function, profiles: Tensor) -> bool:
    """Whether `function` gives the same values in a batch of another size, as one with batched data cannot."""
    size = next(size for size in itertools.count(2) if size not in profiles.shape)
    index = torch.arange(size, device=profiles.device) % math.prod(profiles.shape[:-1])
    try:
        with guarded(profiles.device):
            resized = function(profiles.flatten(0, -2)[index])
        return broadcasting.agree(function(profiles).flatten(0, -2)[index], resized)
    except broadcasting.SHAPE_ERRORS:
        return False
