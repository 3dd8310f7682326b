"""The parameters that an optimizer updates, seen as one profile."""

from collections.abc import Sequence

import torch
from torch import Tensor

from .._core import transforms
from .._lowered.game import LoweredGame
from ..games import ModuleGame


def check(params: Sequence[Tensor], game: LoweredGame) -> None:
    """Accepts one `(*batch, D)` profile, one `(*batch, dims[i])` tensor per player, or modules' weights."""
    for param in params:
        if (param.dtype, param.device) != (game.dtype, game.device):
            raise ValueError(
                f"params are in {param.dtype} on {param.device}, but the game is in {game.dtype} on "
                f"{game.device}. Create them with game.init_profile(), after any game.to()."
            )
    if isinstance(modules := game.source.game, ModuleGame):
        if {id(p) for p in params if p.requires_grad} != set(map(id, modules._weights())):
            raise ValueError("params must be the trainable parameters of all players: pass game.parameters()")
        return
    shapes = [tuple(param.shape) for param in params]
    batch, count = shapes[0][:-1], len(game.batch_shape)
    layouts = ([(*batch, sum(game.dims))], [(*batch, size) for size in game.dims[: len(shapes) + 1]])
    if shapes not in layouts or (count and batch[-count:] != game.batch_shape and not _covers(batch, game)):
        wanted = ", ".join(["...", *map(str, game.batch_shape), str(sum(game.dims))])
        raise ValueError(
            f"params must be one profile of shape ({wanted}), or one tensor per player with the same batch "
            f"axes, got {shapes[0] if len(shapes) == 1 else shapes}"
        )


def _covers(batch: tuple[int, ...], game: LoweredGame) -> bool:
    own = game.batch_shape
    return len(batch) >= len(own) and all(size in (1, given) for size, given in zip(own, batch[-len(own) :]))


def pieces(profile: Tensor, like: Sequence[Tensor], flat: bool) -> Sequence[Tensor]:
    """Views of a profile in the shapes of those tensors, which it holds `flat`, or else side by side."""
    if not flat:
        return profile.split_with_sizes([tensor.shape[-1] for tensor in like], -1)
    return transforms.unflattened(profile, like)


def read(tensors: Sequence[Tensor], flat: bool) -> Tensor:
    """A copy of the profile that they hold."""
    with torch.no_grad():
        return transforms.flattened(tensors) if flat else torch.cat(list(tensors), -1)


def write(tensors: Sequence[Tensor], flat: bool, profile: Tensor) -> None:
    with torch.no_grad():
        transforms.copy_each(tensors, pieces(profile, tensors, flat))
