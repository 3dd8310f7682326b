"""Users' code in a projection."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from .._lowered.projecting import Projector


def hooked(project: Projector, hooks: Sequence[Callable[[Tensor], Tensor | None]], ndim: int) -> Projector:
    """`project` and then the hooks, which see one profile of `ndim` axes at a time."""

    def each(x: Tensor, near: Tensor | None) -> Tensor:
        if x.ndim > ndim:
            return torch.stack([each(one, None if near is None else near[i]) for i, one in enumerate(x)])
        x = project(x, near)
        for hook in hooks:
            replacement = hook(x)
            x = x if replacement is None else same_shape(replacement, x, "a projection hook")
        return x

    return each


def same_shape(result: Any, like: Tensor, name: str) -> Tensor:
    if not isinstance(result, Tensor) or result.shape != like.shape:
        got = tuple(result.shape) if isinstance(result, Tensor) else type(result).__name__
        raise ValueError(f"{name} must return a tensor of shape {tuple(like.shape)}, got {got}")
    return result.to(like)
