"""The payoffs of a tree: a sparse sum of terms, each a product of one sequence's weight for each player."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..._core.arrays import Array
from ..._core.caching import cached_property
from ..._core.sparse import Pattern, Sparse, indices, scattered


@dataclass
class Terms:
    """`sequences` is `(terms, n)`, like the payoffs. No row comes twice, and `size` stands for no move."""

    sequences: Array
    size: int

    def __getstate__(self) -> dict[str, Any]:
        return {"sequences": self.sequences, "size": self.size}

    @cached_property
    def _devices(self) -> dict[torch.device, Tensor]:
        return {}

    def _places(self, device: torch.device) -> Tensor:
        """`(n, terms)`."""
        if device not in self._devices:
            self._devices[device] = indices(np.ascontiguousarray(self.sequences.T), device)
        return self._devices[device]

    def _weights(self, a: Tensor) -> list[Tensor]:
        whole = torch.nn.functional.pad(a, (0, 1), value=1.0)
        return [whole.index_select(-1, own) for own in self._places(a.device)]

    def deviations(self, payoffs: Tensor, a: Tensor, b: Tensor) -> Tensor:
        weights, own = self._weights(a), self._weights(b)
        values = [_without(weights, payoffs[..., i] * own[i], i).sum(-1) for i in range(len(own))]
        return torch.stack(values, -1)

    def slopes(self, payoffs: Tensor, a: Tensor) -> Tensor:
        """`(..., D)`: what a unit of each sequence's weight pays its player."""
        if self.sequences.shape[1] == 2:
            pattern, order = self._pairs
            matrix = Sparse(pattern, payoffs.flatten(-2).index_select(-1, indices(order, a.device)))
            return matrix.apply(torch.nn.functional.pad(a, (0, 1), value=1.0))
        weights, places = self._weights(a), self._places(a.device)
        gains = [_without(weights, payoffs[..., i].expand_as(weights[i]), i) for i in range(len(weights))]
        return scattered(torch.cat(gains, -1), places.flatten(), self.size + 1)[..., :-1]

    @cached_property
    def _pairs(self) -> tuple[Pattern, Array]:
        """For two players, the slopes are one sparse product. Its entries are these of the flattened payoffs."""
        own, other = self.sequences.ravel(), self.sequences[:, ::-1].ravel()
        (moved,) = (own < self.size).nonzero()
        pattern, place = Pattern.of(own[moved], other[moved], (self.size, self.size + 1))
        return pattern, moved[np.argsort(place)]

    @cached_property
    def crossings(self) -> tuple[Pattern, list[tuple[int, int, Array, Array]]]:
        """The pattern of the slopes' Jacobian. For each two players, the terms in which both move, and their places."""
        moved, players = self.sequences < self.size, range(self.sequences.shape[1])
        pairs = [(i, j, np.flatnonzero(moved[:, i] & moved[:, j])) for i in players for j in players if i != j]
        none = np.zeros(0, np.int64)
        rows = np.concatenate([none, *(self.sequences[terms, i] for i, _, terms in pairs)])
        columns = np.concatenate([none, *(self.sequences[terms, j] for _, j, terms in pairs)])
        pattern, place = Pattern.of(rows, columns, (self.size, self.size))
        places = np.split(place, np.cumsum([len(terms) for _, _, terms in pairs], dtype=np.int64))
        return pattern, [(*pair, own) for pair, own in zip(pairs, places)]

    def jacobian(self, payoffs: Tensor, a: Tensor) -> Sparse:
        """That of the slopes."""
        (pattern, pairs), weights = self.crossings, self._weights(a)
        values = a.new_zeros(len(pattern))
        for i, j, terms, places in pairs:
            entries = _without(weights, payoffs[..., i], i, j).index_select(-1, indices(terms, a.device))
            values = values + scattered(entries, indices(places, a.device), len(pattern))
        return Sparse(pattern, values.expand(*a.shape[:-1], -1))


def _without(weights: list[Tensor], factor: Tensor, *players: int) -> Tensor:
    """`factor` times the weights of all other players."""
    for player, own in enumerate(weights):
        factor = factor if player in players else factor * own
    return factor
