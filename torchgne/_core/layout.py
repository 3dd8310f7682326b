"""Where each player's variables lie in a profile."""

import functools

import numpy as np
import torch
from torch import Tensor

from . import transforms
from .tensors import left_axis


class Layout:
    """Converts between flat profiles `(..., D)` and one zero-padded row per player `(..., n, width)`."""

    def __init__(self, dims: tuple[int, ...], device: torch.device) -> None:
        counts = np.fromiter(dims, np.int64, len(dims))
        owner = np.repeat(np.arange(len(dims)), counts)
        self.dims = dims
        self.players = len(dims)
        self.size = int(counts.sum())
        self.width = int(counts.max())
        self.uniform = self.size == self.players * self.width
        if self.uniform:
            slot = np.tile(np.arange(self.width), self.players)
        else:
            slot = np.arange(self.size) - (np.cumsum(counts) - counts)[owner]
        # Layouts are cached, so their tensors must serve autograd even if first built for inference.
        with transforms.suspended():
            self.owner = torch.as_tensor(owner, device=device)
            self.slot = torch.as_tensor(slot, device=device)
            self._position = self.slot if self.uniform else self.owner * self.width + self.slot

    def pad(self, flat: Tensor) -> Tensor:
        if not self.uniform:
            padded = flat.new_zeros(*flat.shape[:-1], self.players * self.width)
            flat = padded.index_copy(-1, self._position, flat)
        return flat.unflatten(-1, (self.players, self.width))

    def unpad(self, padded: Tensor) -> Tensor:
        flat = padded.flatten(-2)
        return flat if self.uniform else flat.index_select(-1, self._position)

    def total(self, flat: Tensor) -> Tensor:
        """Each player's sum: `(..., D) -> (..., n)`."""
        return flat if self.width == 1 else self.pad(flat).sum(-1)

    def spread(self, per_player: Tensor) -> Tensor:
        """Repeats each player's entry over their variables: `(..., n) -> (..., D)`."""
        if self.width == 1:
            return per_player
        return self.unpad(per_player.unsqueeze(-1).expand(*per_player.shape, self.width))

    def members(self, players: tuple[int, ...] | None) -> Tensor:
        """A `(n,)` mask of the given players; `None` means everyone."""
        mask = np.zeros(self.players, dtype=bool)
        mask[slice(None) if players is None else list(players)] = True
        return torch.as_tensor(mask, device=self.owner.device)

    def deviations(self, a: Tensor, b: Tensor, players: slice = slice(None)) -> Tensor:
        """The profiles `(b_i, a_-i)`, on a new first axis."""
        deviators = torch.arange(self.players, device=a.device)[players]
        return torch.where(left_axis(self.owner == deviators[:, None], max(a.ndim, b.ndim) - 1), b, a)

    def block_diagonal(self, blocks: Tensor) -> Tensor:
        """`(..., n, width, width) -> (..., D, D)`."""
        rows = self.unpad(blocks.movedim(-1, 0)).movedim(0, -1)
        return rows[..., self.slot] * (self.owner[:, None] == self.owner)

    def diagonal_blocks(self, matrix: Tensor) -> Tensor:
        """`(..., D, D) -> (..., n, width, width)`."""
        index = self.pad(torch.arange(1, self.size + 1, device=matrix.device)) - 1
        rows, columns = index[:, :, None], index[:, None, :]
        return matrix[..., rows, columns] * ((rows >= 0) & (columns >= 0))


@functools.lru_cache(maxsize=16)
def layout_of(dims: tuple[int, ...], device: torch.device) -> Layout:
    return Layout(dims, device)
