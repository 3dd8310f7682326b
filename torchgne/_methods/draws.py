"""Seeded starts. Start k of an instance is the same in every batch."""

import torch
from torch import Tensor

from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, select
from .._lowered.game import LoweredGame
from .._lowered.projecting import feasible_start, projector
from . import finite_starts

# The share of diverse starts that lie on no face.
_INSIDE = 0.2
# The least and largest power of ten by which they stretch a variable that no bound or row encloses.
_STRETCH = (-0.5, 2.5)
# A variable is put this many widths beyond its bound, so that the projection leaves it there.
_BEYOND = 10.0
# The share of the way to the middle by which a start then leaves its face, where a utility may be undefined.
_OFF_FACE = 1e-6


def _draws(game: LoweredGame, numbers: Tensor, seed: int, *shape: int) -> Tensor:
    unique, position = numbers.unique(return_inverse=True)
    return torch.stack([fixed_uniform(shape, game.like, (seed, k)) for k in unique.tolist()])[position]


def random_starts(game: LoweredGame, numbers: Tensor, seed: int) -> Tensor:
    """Feasible starts `(*numbers.shape, D)`, well inside the set."""
    return feasible_start(game.constraints, game.batch_shape, _draws(game, numbers, seed, game.layout.size))


def shaken_starts(game: LoweredGame, around: Tensor, numbers: Tensor, seed: int, shares: Tensor) -> Tensor:
    """Starts that lie `shares` of the way from `around` to a random point, and heed only the bounds."""
    lower, upper = game.constraints(game.dtype).region.typical_box()
    drawn = lower.lerp(upper, _draws(game, numbers, seed, game.layout.size))
    return finite_or_zero(around).lerp(drawn, shares.clamp_max(1).unsqueeze(-1).to(around))


def onto_faces(game: LoweredGame, starts: Tensor) -> Tensor:
    """Puts diverse starts back on the bounds that they were moved off, as a fixed cost is saved only there."""
    region = game.constraints(game.dtype).region
    lower, upper = region.typical_box()
    near = _OFF_FACE * (upper - lower)
    x = torch.where(region.upper - starts <= near, region.upper, starts)
    x = torch.where(x - region.lower <= near, region.lower, x)
    return select(game.payoffs.values(x).isfinite().all(-1), x, starts)


def diverse_starts(game: LoweredGame, numbers: Tensor, seed: int, *, direct: bool) -> Tensor:
    """Feasible starts on faces of all dimensions, and at many sizes where the set is open. `numbers` count from 1.

    Newton's method goes to the nearest solution, stable or not, so from inside the set it mostly finds the same one.
    If `direct`, what a direct method finds comes first.
    """
    if game.constraints(WIDE).region.smooth:
        # Curved rows may leave nothing feasible near a face, and a projection from afar costs as much as a solve.
        return random_starts(game, numbers, seed)
    layout, region, size = game.layout, game.constraints(game.dtype).region, game.layout.size
    draws = _draws(game, numbers, seed, 3, size + 1)
    (places, order, sides), (share, stretch, _) = draws[..., :size].unbind(-2), draws[..., size:].unbind(-2)
    (lower, upper), enclosure = region.typical_box(), region.enclosure
    x, factor = lower.lerp(upper, places), 10 ** (_STRETCH[0] + (_STRETCH[1] - _STRETCH[0]) * stretch)
    x = torch.where((lower > enclosure[0]) | (upper < enclosure[1]), region.anchor.lerp(x, factor), x)

    # All players put the same share of their variables on bounds, as the supports of mixed equilibria are of like size.
    rank = layout.unpad(layout.pad(1 + order).argsort(-1, descending=True).argsort(-1))
    counts = layout.spread(layout.total(torch.ones_like(lower)))
    bound = (rank + torch.where(counts > 1, 0.5, order)) / counts > (1 - share) / (1 - _INSIDE)
    high, beyond = (
        region.upper.isfinite() & ((sides < 0.5) | region.lower.isinf()),
        _BEYOND * (1 + rank) * (upper - lower),
    )
    x = torch.where(
        bound & high, region.upper + beyond, torch.where(bound & region.lower.isfinite(), region.lower - beyond, x)
    )
    project = projector(game.constraints, game.dtype)
    x = project(x, None).lerp(project(((lower + upper) / 2).expand(*game.batch_shape, -1), None), _OFF_FACE)
    known = finite_starts.numbered(game, numbers.numpy(force=True) - 1) if direct and x.is_cpu else None
    return x if known is None else select((found := torch.from_numpy(known).to(x)).isfinite().all(-1), found, x)
