"""Runs code that was written for float32 in float64.

In float32, a large term of a utility hides the small ones, and no bound could be trusted. The same code with
the same data and constants, but with float64 arithmetic, is the same game with less rounding.
"""

import ctypes
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import autodiff
from .tensors import WIDE, converted, finite_or_zero

Result = TypeVar("Result")

# Values that differ by more than this share come from another computation, not from less rounding.
_AGREEMENT = 1e-2


class Widen(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        # One copy per tensor, so that what the code writes into a buffer it also reads back.
        self._copies: dict[int, tuple[Tensor, Tensor]] = {}

    def _wide(self, value: Any) -> Any:
        kind = type(value)
        if isinstance(value, Tensor):
            if value.dtype is not torch.float32:
                return value
            if id(value) not in self._copies:
                with torch.enable_grad():
                    self._copies[id(value)] = value, converted(value, WIDE)
            return self._copies[id(value)][1]
        if kind is float:
            # Rounded as torch would, so that `a >= 0.7` still holds at a float32 bound of 0.7.
            return ctypes.c_float(value).value
        if kind is tuple or kind is list:
            return kind(map(self._wide, value))
        return WIDE if value is torch.float32 else value

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        func = Tensor.double if func is Tensor.float else func
        named = {name: self._wide(value) for name, value in kwargs.items()} if kwargs else {}
        result = func(*map(self._wide, args), **named)
        return result.to(WIDE) if isinstance(result, Tensor) and result.dtype is torch.float32 else result


def widened(function: Callable[..., Result], *points: Any) -> Result:
    """`function(*points)`, with every float32 tensor that it touches replaced by a float64 copy."""
    with Widen():
        return function(*points)


def can_widen(function: Callable[[Tensor], Tensor], probes: Tensor) -> bool:
    """Whether `widened` gives the values of `function` at `(m, ..., D)` probes, near first, and two derivatives."""
    near = probes[:2]
    native = finite_or_zero(function(near))
    try:
        wide = widened(function, near.to(WIDE))
        autodiff.hessian_product(lambda x: widened(function, x), near[0].to(WIDE))(near[0].to(WIDE))
        size = native.abs().amax(0) + (native[0] - native[1]).abs()
        differs = (((wide - native).abs() > _AGREEMENT * size) & (size > 0)).all(0)
        if len(probes) > 2 and differs.any():
            # In large units, all that float32 makes of the near probes may be rounding.
            native = function(probes[2:])
            differs &= ~((widened(function, probes[2:].to(WIDE)) - native).abs() < _AGREEMENT * native.abs()).any(0)
    except Exception:
        # Compiled or foreign code may insist on float32, and in any way it likes.
        return False
    return wide.dtype == WIDE and not differs.any()
