"""The arguments of a function's comparisons, with the derivatives that the comparisons themselves throw away."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import transforms

_COMPARISONS = frozenset(["gt", "ge", "lt", "le", "greater", "greater_equal", "less", "less_equal", "eq", "ne"])
_DIVISIONS = frozenset(["floordiv", "floor_divide", "mod", "remainder"])


def margins(function: Callable[..., Tensor], *points: Tensor) -> tuple[Tensor, Tensor]:
    """`function(*points)`; and one vector with each compared entry's distance from its nearest threshold, signed."""
    with _Margins() as mode:
        result = function(*points)
    return result, torch.cat([result.new_zeros(0), *(margin.flatten().to(result) for margin in mode.found)])


class _Margins(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.found: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        name = getattr(func, "__name__", "").strip("_")
        if name == "div" and kwargs.get("rounding_mode") == "floor":
            name = "floor_divide"
        margin = _margin(name, *args, *(kwargs[key] for key in ("input", "other", "boundaries") if key in kwargs))
        if margin is not None:
            self.found.append(transforms.unmapped(margin)[0])
        return func(*args, **kwargs)


def _margin(name: str, x: Any = None, y: Any = None, *_: Any) -> Tensor | None:
    if not any(isinstance(value, Tensor) and value.is_floating_point() for value in (x, y)):
        return None
    if name in _COMPARISONS:
        return 1.0 * x - 1.0 * y
    if name in ("sign", "sgn", "bool"):
        return 1.0 * x
    if name in ("floor", "ceil", "round", "trunc", "long", "int", *_DIVISIONS):
        x = x / y if name in _DIVISIONS else x + 0.5 * (name == "round")
        return x - x.round().detach()
    if name in ("bucketize", "searchsorted"):
        x, boundaries = (x, y) if name == "bucketize" else (y, x)
        if isinstance(x, Tensor) and boundaries.ndim == 1 and len(boundaries):
            middles = (boundaries[1:] + boundaries[:-1]).detach() / 2
            return x - boundaries[torch.bucketize(x.detach().contiguous(), middles)]
    return None
