"""What each player's own outputs become when that player alone deviates.

Plainly, that takes n evaluations. Players who cannot affect each other may deviate in the same one. Who they are is
proved from the function's recorded operations, since a wrong group could hide a player's gain.
"""

import math
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from . import autodiff, deadline, detection, recomputation
from .layout import Layout
from .record.dependence import Dependence
from .sparse import Pattern, indices, on_host
from .sparsity import Guesses
from .tensors import fixed_uniform, left_axis
from .tolerances import UNKNOWN_ROUNDINGS

# Maps profiles `(..., D)` to k outputs for each player, `(..., n, k)`.
PlayerFunction = Callable[[Tensor], Tensor]

# With fewer players, finding and proving groups costs about as much as it saves.
MANY = 128
# Players are told apart by weights that are powers of 2, which add no rounding: this many in each backward pass.
_POWERS = 32
# The graphs of all chunks would take n times a profile's memory. More than this many are built again when needed.
_KEPT_CHUNKS = 4


def each_alone(function: PlayerFunction, layout: Layout, a: Tensor, b: Tensor) -> Tensor:
    """Player i's outputs at `(b_i, a_-i)`, for every i."""

    def part(players: slice, a: Tensor, b: Tensor) -> Tensor:
        if not torch.compiler.is_dynamo_compiling():
            deadline.abandon_if_late()
        # The copy frees the other players' outputs.
        return function(layout.deviations(a, b, players))[..., players, :].diagonal(dim1=0, dim2=-2).clone()

    chunks = autodiff.chunks(layout.players, max(a.numel(), b.numel()), a)
    if len(chunks) > _KEPT_CHUNKS:
        return recomputation.concatenated(part, chunks, a, b).mT
    values = [part(players, a, b) for players in chunks]
    return (values[0] if len(values) == 1 else torch.cat(values, -1)).mT


def deviated(function: PlayerFunction, layout: Layout, guesses: Guesses, a: Tensor, b: Tensor) -> Tensor:
    """`each_alone`, by the groups if there are any."""
    groups = guesses.groups
    if groups is None:
        return each_alone(function, layout, a, b)
    values = function(torch.where(left_axis(layout.spread(members(layout, groups)), max(a.ndim, b.ndim) - 1), b, a))
    return values.gather(0, groups[:, None].expand(1, *values.shape[1:]))[0]


def members(layout: Layout, groups: Tensor | None) -> Tensor:
    """`(groups, n)`: who is in each group. Without groups, each player is their own."""
    groups = torch.arange(layout.players, device=layout.owner.device) if groups is None else groups
    return groups == torch.arange(int(groups.max()) + 1, device=groups.device)[:, None]


def slopes_cross(function: PlayerFunction, layout: Layout, x: Tensor, weights: Tensor | None = None) -> Tensor:
    """`(...)`: whether some player's outputs, times `weights`, have a slope in another's variables.

    If none has, scaling a player's outputs scales just that player's slopes. Any two players get different
    factors in some pass.
    """
    with torch.enable_grad():
        point = autodiff.leaf(x)
        values = autodiff.traced(function, point)
        weights = 1 + fixed_uniform(values.shape[-1:], values, seed=21) if weights is None else weights
        (plain,) = autodiff.pull_back(values, (point,), weights)
        players, found = torch.arange(layout.players, device=x.device), torch.zeros_like(x, dtype=torch.bool)
        for digit in range(max(1, math.ceil(math.log(layout.players, _POWERS)))):
            factors = 2 ** (players // _POWERS**digit % _POWERS).to(values)
            (scaled,) = autodiff.pull_back(values, (point,), weights * factors.unsqueeze(-1))
            error = (scaled / layout.spread(factors) - plain).abs()
            found = found | (error > UNKNOWN_ROUNDINGS * torch.finfo(x.dtype).eps * plain.abs())
    return found.any(-1)


def settle_groups(function: PlayerFunction, layout: Layout, guesses: Guesses, probe: Callable[[], Tensor]) -> None:
    """Leaves in `guesses` groups that are proved for the function as it is now, or none. `probe()` is a profile."""
    if layout.players < MANY or (guesses.groups_sought and guesses.groups is None):
        return
    guesses.groups_sought, x = True, probe().detach()
    dependence = Dependence.of(function, x)
    owners = np.tile(on_host(layout.owner), x.numel() // layout.size)
    groups = None if guesses.groups is None or dependence is None else on_host(guesses.groups)
    if dependence is not None and (groups is None or not _are_apart(dependence, owners, groups)):
        groups = _find_groups(dependence, owners, layout.players)
        groups = groups if groups is not None and _are_apart(dependence, owners, groups) else None
    guesses.groups = None if groups is None else indices(groups, x.device)


def _find_groups(dependence: Dependence, owners: np.ndarray, count: int) -> np.ndarray | None:
    def product(vector: np.ndarray) -> np.ndarray:
        with np.errstate(all="ignore"):
            reached = dependence.combined(np.add, vector[owners].astype(float), 0).sum(-1).reshape(-1, count).sum(0)
        return np.where(np.isfinite(reached), reached, 0)

    affects = detection.detect(product, np.ones(count), count * count / 4)
    if affects is None:
        return None
    # Each link is a column with two rows, so that linked players get different colours.
    links = np.stack([affects.rows, affects.columns])[:, affects.rows != affects.columns]
    incidence = Pattern.of(links, np.indices(links.shape)[1], (count, max(1, links.shape[1])))[0]
    # More colours would save little of the n evaluations.
    return detection.colour(incidence, count // (2 * count.bit_length()))


def _are_apart(dependence: Dependence, owners: np.ndarray, groups: np.ndarray) -> bool:
    """Among the members of their group, each player's outputs may depend on that player alone."""
    players = np.arange(len(groups))[:, None]
    for group in range(groups.max() + 1):
        moving = groups[owners] == group
        last = dependence.combined(np.maximum, np.where(moving, owners, -1), -1)
        first = dependence.combined(np.minimum, np.where(moving, owners, len(groups)), len(groups))
        if (((first < players) | (last > players)) & (groups[:, None] == group)).any():
            return False
    return True
