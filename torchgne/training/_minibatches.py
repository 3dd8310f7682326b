"""The minibatches of a `ModuleGame`, and the way back to a position in them."""

import contextlib
import itertools
from collections import deque
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import DataLoader, IterableDataset

from .._core import randomness
from .._core.tensors import WIDE, finite_or_zero
from ..games import ModuleGame

# The share by which sums over one minibatch may differ between machines and devices.
_AGREEMENT = 1e-5
_END = object()
# The most minibatches on which a response is scored.
_HELD_OUT = 8


class Minibatches:
    """Sets a game's minibatch, starting the data over whenever it runs out.

    An iterator cannot be stored. So a position is the count of draws and the generators' states, from which the
    draws are made again.
    """

    def __init__(self, game: ModuleGame, data: Iterable[Any]) -> None:
        self._game, self._data = game, data
        self._rewind()

    def _rewind(self) -> None:
        self._remaining: Iterator[Any] = iter(())
        self._passes = self._drawn = 0
        self._at_pass = self._at_draw = None
        self._batch: Any = None
        self._earlier: deque[Any] = deque(maxlen=_HELD_OUT)
        self.unused = False

    def others(self) -> list[Any] | None:
        """Some other minibatches than the present one, with no effect on those to come. `None` if there is no other."""
        data = self._data
        if isinstance(data, (Sequence, Tensor, np.ndarray)):
            following = range(self._drawn, self._drawn + min(_HELD_OUT, len(data) - 1))
            return [data[number % len(data)] for number in following] or None
        if isinstance(data, DataLoader) and not isinstance(data.dataset, IterableDataset):
            if len(data) == 1:
                return None
            if len(self._earlier) < 2 and not data.persistent_workers:
                states = self._states()
                try:
                    return list(itertools.islice(data, 1, 1 + _HELD_OUT))
                finally:
                    self._set_states(states)
        return list(self._earlier)

    def advance(self) -> None:
        """Sets the next step's minibatch, unless that is set already."""
        if not self.unused:
            if not self._draw():
                self._begin_pass()
                if not self._draw():
                    raise ValueError("data ran out of minibatches: give a list or a DataLoader, which can start over")
            self._game.batch, self.unused = self._batch, True

    def _draw(self) -> bool:
        before = self._states()
        batch = next(self._remaining, _END)
        if batch is not _END:
            self._earlier.extend([] if self._batch is None else [self._batch])
            self._batch, self._at_draw, self._drawn = batch, before, self._drawn + 1
        return batch is not _END

    def _begin_pass(self) -> None:
        # A `DistributedSampler` shuffles anew only when told that another epoch has begun.
        for sampler in self._samplers():
            if self._passes and hasattr(sampler, "set_epoch"):
                sampler.set_epoch(self._passes)
        self._at_pass, self._passes, self._drawn = self._states(), self._passes + 1, 0
        self._remaining = iter(self._data)

    def _samplers(self) -> list[Any]:
        batches = getattr(self._data, "batch_sampler", None)
        return [getattr(self._data, "sampler", None), batches, getattr(batches, "sampler", None)]

    def _generators(self) -> list[torch.Generator]:
        found = [getattr(owner, "generator", None) for owner in (self._data, *self._samplers())]
        return [generator for generator in found if isinstance(generator, torch.Generator)]

    def _states(self) -> Any:
        if isinstance(self._data, (list, tuple)):
            return None
        return randomness.of_all(self._game.device), [generator.get_state() for generator in self._generators()]

    def _set_states(self, states: Any) -> None:
        if states is not None:
            randomness.set_all(states[0], self._game.device)
            for generator, state in zip(self._generators(), states[1]):
                generator.set_state(state.cpu())

    def position(self) -> dict[str, Any]:
        return {
            "passes": self._passes, "drawn": self._drawn, "unused": self.unused, "at pass": self._at_pass,
            "at draw": self._at_draw, "sums": _sums(self._batch),
        }  # fmt: skip

    def seek(self, position: dict[str, Any]) -> bool:
        """Whether the data leads to the same minibatch there. If not, it starts over. Generators are left moved."""
        passes, drawn = position["passes"], position["drawn"]
        once = isinstance(self._data, Iterator)
        if not (once and self._passes):
            self._rewind()
            if not passes:
                return True
            # Other kinds of data may keep generators of their own, which earlier passes have moved.
            replayed = not (once or isinstance(self._data, (Sequence, DataLoader, Tensor, np.ndarray)))
            for _ in itertools.chain.from_iterable(itertools.repeat(self._data, replayed * (passes - 1))):
                pass
            if passes > 1 and getattr(self._data, "persistent_workers", False):
                # Only the pass that starts the workers draws their seed.
                iter(self._data)
            self._passes = passes - 1
            self._set_states(position["at pass"])
            self._begin_pass()
        while self._drawn < drawn:
            if self._drawn == drawn - 1:
                self._set_states(position["at draw"])
            if not self._draw():
                break
        sums, saved = _sums(self._batch), position["sums"]
        if (self._drawn, len(sums)) != (drawn, len(saved)) or not np.allclose(sums, saved, _AGREEMENT, 0):
            self._rewind()
            return False
        self._game.batch, self.unused = self._batch, position["unused"]
        return True


def _sums(batch: Any) -> list[float]:
    """What tells a minibatch from others."""
    if isinstance(batch, (Mapping, list, tuple)):
        return [total for item in (batch.values() if isinstance(batch, Mapping) else batch) for total in _sums(item)]
    if isinstance(batch, (Tensor, np.ndarray, int, float)):
        with contextlib.suppress(TypeError, ValueError, RuntimeError):
            return [float(finite_or_zero(torch.as_tensor(batch).detach().abs().to(WIDE)).sum())]
    return []
