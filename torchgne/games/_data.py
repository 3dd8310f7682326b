"""Shared handling of the built-in games' data."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core.tensors import as_data, as_matrix, common_batch, converted, declared_dtype, register
from ..constraints import Constraint
from ._base import PseudoGame


class GameData:
    """Named arrays, each given with the number of its trailing axes that are not batch axes.

    Their dtype is the one asked for, else that of the tensors and arrays among them, else float64. Only those named
    in `unbounded` may hold infinite values, and only those in `sparse` may be sparse matrices.
    """

    def __init__(
        self,
        dtype: torch.dtype | None,
        unbounded: Sequence[str] = (),
        sparse: Sequence[str] = (),
        /,
        **given: tuple[Any, int],
    ) -> None:
        self.dtype = dtype or declared_dtype(*(value for value, _ in given.values())) or torch.float64
        self.tensors = {
            name: as_matrix(value, name) if name in sparse else as_data(value, name, infinite=name in unbounded)
            for name, (value, _) in given.items()
        }
        for name, (_, event) in given.items():
            if self.tensors[name].ndim < event:
                shape = tuple(self.tensors[name].shape)
                raise ValueError(f"{name} must have at least {event} axes, got shape {shape}")
        self.batch_shape = common_batch(
            {name: data.shape[: data.ndim - given[name][1]] for name, data in self.tensors.items()}
        )
        devices = [data.device for data in self.tensors.values() if data.device.type != "cpu"]
        self.device = devices[0] if devices else None

    def require(self, name: str, event_shape: Sequence[int]) -> None:
        shape = tuple(self.tensors[name].shape)
        if shape[len(shape) - len(event_shape) :] != tuple(event_shape):
            wanted = ", ".join(["...", *map(str, event_shape)])
            raise ValueError(f"{name} must have shape ({wanted}), got {shape}")

    def require_positive(self, *names: str, or_zero: bool = False) -> None:
        for name in names:
            data = self.tensors[name]
            if not data.is_meta and (data < 0 if or_zero else data <= 0).any():
                sign = "non-negative" if or_zero else "positive"
                raise ValueError(f"{name} must be {sign}, got {data.min().item()}")

    def arguments(self, device: torch.device | str | None) -> dict[str, Any]:
        """The keyword arguments of `PseudoGame`."""
        return {"batch_shape": self.batch_shape, "dtype": self.dtype, "device": device or self.device}

    def store(self, game: nn.Module, *names: str) -> None:
        """Registers the named data, or all of it, in the game's dtype and on its device."""
        like = game.get_buffer("_dtype_marker")
        for name in names or self.tensors:
            data = self.tensors[name]
            if isinstance(data, nn.Parameter) and (data.dtype, data.device) != (like.dtype, like.device):
                raise ValueError(
                    f"{name} is a parameter in {data.dtype} on {data.device}, but the game is in "
                    f"{like.dtype} on {like.device}: create it there, since a cast would cut it off"
                )
            register(game, name, converted(data, like))


def profile_of(game: PseudoGame, solution: Any) -> Tensor:
    """That of a `Solution`, or the profile that was given in its place."""
    return game._as_profile(getattr(solution, "profile", solution), "solution")


def multipliers_of(game: PseudoGame, solution: Any, constraint: Constraint) -> Tensor:
    if not hasattr(solution, "multipliers"):
        raise TypeError(f"solution must be a Solution, as a profile holds no prices, got {type(solution).__name__}")
    profile_of(game, solution)
    return game.split_multipliers(solution.multipliers)[list(game.constraint_modules).index(constraint)]


def bilinear_matrix(first: Tensor, second: Tensor) -> Tensor:
    """The Jacobian of the cost field, if two players get `x' first y` and `x' second y`."""
    first, second = torch.broadcast_tensors(first, second)
    (rows, columns), pad = first.shape[-2:], torch.nn.functional.pad
    return -torch.cat([pad(first, (rows, 0)), pad(second.mT, (0, columns))], -2)


def draw(shape: Sequence[int], generator: torch.Generator, distribution: str = "uniform") -> Tensor:
    if distribution not in ("uniform", "normal"):
        raise ValueError(f"distribution must be 'uniform' or 'normal', got {distribution!r}")
    sample = torch.rand if distribution == "uniform" else torch.randn
    return sample(tuple(shape), generator=generator, dtype=torch.float64, device="cpu")
