"""The strategies of a game tree in sequence form (von Stengel 1996), and the passes over its levels.

A sequence is an information set with one of its actions. Its weight is the product of its player's probabilities on
the way there, so the weights of a set's sequences add up to that of the sequence before it.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .arrays import Array
from .blocks import Block, LinearBlock
from .layout import Layout
from .rows import SparseRows
from .sparse import Pattern, Sparse, indices, scattered
from .transforms import unwrapped

# Maps the values `(sets, actions, instances)` of some sets' sequences to those of the sets, `(sets, instances)`.
Reduction = Callable[[Tensor], Tensor]


@dataclass
class _Indices:
    """Place D stands for the empty sequence.

    Attributes:
        sets: that of each sequence.
        parents: the sequence before each set.
        groups: from the deepest level up, the sequences `(sets, actions)` of sets of one size, and those before them.
        ancestors: for each sequence, those 1, 2, 4, ... steps before it.
    """

    sets: Tensor
    parents: Tensor
    groups: list[tuple[Tensor, Tensor]]
    ancestors: list[Tensor]


class Treeplex:
    """All players' sets. Set k has `counts[k]` sequences in a row, and comes after the sequence `parents[k]`, or -1."""

    def __init__(self, counts: Array, parents: Array, depths: Array) -> None:
        self.counts = counts
        self.size = int(counts.sum())
        self.parents = np.where(parents < 0, self.size, parents)
        self.firsts = np.cumsum(counts) - counts
        self._depths = depths
        self._cached: dict[torch.device, _Indices] = {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_cached": {}}

    def _on(self, device: torch.device) -> _Indices:
        if device not in self._cached:
            order = np.lexsort((self.counts, -self._depths))
            changes = np.flatnonzero(np.diff(self._depths[order]) | np.diff(self.counts[order])) + 1
            groups = [
                (self.firsts[sets, None] + np.arange(self.counts[sets[0]]), self.parents[sets])
                for sets in np.split(order, changes)
            ]
            ancestors = [np.append(np.repeat(self.parents, self.counts), self.size)]
            for _ in range(int(self._depths.max()).bit_length() - 1):
                ancestors.append(ancestors[-1][ancestors[-1]])
            self._cached[device] = _Indices(
                indices(np.repeat(np.arange(len(self.counts)), self.counts), device),
                indices(self.parents, device),
                [(indices(members, device), indices(parents, device)) for members, parents in groups],
                [indices(each, device) for each in ancestors],
            )
        return self._cached[device]

    def rows(self, layout: Layout, like: Tensor) -> LinearBlock:
        """For each set, the weight before it less those of its sequences."""
        (later,) = (self.parents < self.size).nonzero()
        rows = np.concatenate([np.repeat(np.arange(len(self.counts)), self.counts), later])
        columns = np.concatenate([np.arange(self.size), self.parents[later]])
        pattern, place = Pattern.of(rows, columns, (len(self.counts), self.size))
        signs = np.bincount(place, np.repeat([-1.0, 1.0], [self.size, len(later)]))
        operator = TreeRows(Sparse(pattern, indices(signs, like.device).to(like.dtype)), layout, self)
        return LinearBlock(operator, indices(self.parents == self.size, like.device).to(like.dtype), True)

    def totals(self, x: Tensor) -> Tensor:
        """For each sequence, the sum over its set."""
        sets = self._on(x.device).sets
        return scattered(x, sets, len(self.counts)).index_select(-1, sets)

    def misses(self, x: Tensor, allowed: float) -> bool:
        """Whether, in any instance, the weights of some set do not add up to that of the sequence before it."""
        on, x = self._on(x.device), x.detach()
        before = torch.nn.functional.pad(x, (0, 1), value=1.0).index_select(-1, on.parents)
        return bool(unwrapped(((scattered(x, on.sets, len(self.counts)) - before).abs() > allowed).any()).any())

    def policy(self, x: Tensor) -> Tensor:
        """The probability of each action at its set. Where the weights are all 0, they are equal."""
        x = x.clamp_min(0)
        weights = torch.where(self.totals(x) == 0, 1, x)
        return weights / self.totals(weights)

    def softmax(self, logits: Tensor) -> Tensor:
        sets = self._on(logits.device).sets
        peaks = logits.new_full((*logits.shape[:-1], len(self.counts)), -torch.inf)
        peaks = peaks.scatter_reduce(-1, sets.expand_as(logits), logits.detach(), "amax")
        weights = (logits - peaks.index_select(-1, sets)).exp()
        return weights / self.totals(weights)

    def weights(self, policy: Tensor) -> Tensor:
        """The inverse of `policy`. Each pass doubles the length of the products."""
        x = torch.nn.functional.pad(policy, (0, 1), value=1.0)
        for ancestors in self._on(x.device).ancestors:
            x = x * x.index_select(-1, ancestors)
        return x[..., :-1]

    def fold(self, gains: Tensor, reduction: Reduction) -> Tensor:
        """`(..., D + 1)`: each sequence's own gain, plus the reduced values of the sets that follow it."""
        # With the instances last, a sequence is one run of memory.
        flat = gains.reshape(-1, self.size).T
        values = torch.cat([flat, flat.new_zeros(1, flat.shape[1])])
        for members, parents in self._on(gains.device).groups:
            values.index_add_(
                0, parents, reduction(values.index_select(0, members.flatten()).unflatten(0, members.shape))
            )
        return values.T.reshape(*gains.shape[:-1], self.size + 1)

    def best_value(self, gains: Tensor) -> Tensor:
        """The largest `gains . x`."""
        return self.fold(gains, lambda values: values.amax(1))[..., -1]

    def advantages(self, policy: Tensor, gains: Tensor) -> Tensor:
        """By how much each action beats the policy at its set, if the policy is followed afterwards."""
        policy, gains = torch.broadcast_tensors(policy, gains)
        shares = policy.reshape(-1, self.size).T
        # The groups come in the order of the fold.
        groups = iter(self._on(gains.device).groups)
        values = self.fold(gains, lambda own: (own * shares[next(groups)[0]]).sum(1))[..., :-1]
        return values - self.totals(policy * values)


class TreeRows(SparseRows):
    def __init__(self, entries: Sparse, layout: Layout, treeplex: Treeplex) -> None:
        super().__init__(entries, layout)
        self.treeplex = treeplex


def treeplex_of(block: Block) -> Treeplex | None:
    return block.operator.treeplex if isinstance(block, LinearBlock) and isinstance(block.operator, TreeRows) else None
