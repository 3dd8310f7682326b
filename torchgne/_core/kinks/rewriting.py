"""Rewrites torch's functions that have kinks in terms of two: the larger of two values, and the Euclidean norm."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

_Axes = int | Sequence[int] | None


class Rewriting(TorchFunctionMode, ABC):
    """A subclass supplies the two. Each rule has the arguments of its torch function, and gives `None` to pass."""

    @abstractmethod
    def larger(self, first: Tensor, second: Tensor) -> Tensor:
        """Of two tensors of one shape."""

    @abstractmethod
    def length(self, vectors: Tensor) -> Tensor:
        """Over the last axis."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name, kwargs = getattr(func, "__name__", ""), kwargs or {}
        rule = _RULES.get(name.strip("_"))
        if rule is None or not (args and isinstance(args[0], Tensor) and args[0].is_floating_point()):
            return func(*args, **kwargs)
        in_place = kwargs.get("inplace") or (name.endswith("_") and not name.startswith("_"))
        named = {
            _ALIASES.get(key, key): value for key, value in kwargs.items() if key != "inplace" and value is not None
        }
        try:
            result = rule(self, args[0].clone() if in_place else args[0], *args[1:], **named)
        except TypeError:
            # An argument that the rule does not know, such as `out`.
            result = None
        if result is None:
            return func(*args, **kwargs)
        return args[0].copy_(result) if in_place else result

    def _maximum(self, x: Tensor, other: Any) -> Tensor:
        other = other if isinstance(other, Tensor) else x.new_full((), other)
        dtype = torch.result_type(x, other)
        return self.larger(*torch.broadcast_tensors(x.to(dtype), other.to(x.device, dtype)))

    def _minimum(self, x: Tensor, other: Any) -> Tensor:
        return -self._maximum(-x, -other)

    def _abs(self, x: Tensor) -> Tensor:
        return self.larger(x, -x)

    def _clamp(self, x: Tensor, min: Any = None, max: Any = None) -> Tensor:
        x = x if min is None else self._maximum(x, min)
        return x if max is None else self._minimum(x, max)

    def _leaky_relu(self, x: Tensor, negative_slope: float = 0.01) -> Tensor:
        return (self._maximum if negative_slope < 1 else self._minimum)(x, negative_slope * x)

    def _largest(self, x: Tensor) -> Tensor:
        """Over the last axis, as a tournament."""
        while x.shape[-1] > 1:
            half = x.shape[-1] // 2
            x = torch.cat([self.larger(x[..., :half], x[..., half : 2 * half]), x[..., 2 * half :]], -1)
        return x.squeeze(-1)

    def _amax(self, x: Tensor, dim: _Axes = None, keepdim: bool = False) -> Tensor | None:
        return _reduced(self._largest, x, dim, keepdim)

    def _amin(self, x: Tensor, dim: _Axes = None, keepdim: bool = False) -> Tensor | None:
        return _reduced(lambda x: -self._largest(-x), x, dim, keepdim)

    def _max(self, x: Tensor, dim: Any = None, keepdim: bool = False, *, other: Any = None) -> Any:
        if isinstance(dim, Tensor) or other is not None:
            return self._maximum(x, dim if other is None else other)
        values = self._amax(x, dim, keepdim)
        if dim is None or values is None:
            return values
        return torch.return_types.max((values, x.argmax(dim, keepdim)))

    def _min(self, x: Tensor, dim: Any = None, keepdim: bool = False, *, other: Any = None) -> Any:
        if isinstance(dim, Tensor) or other is not None:
            return self._minimum(x, dim if other is None else other)
        values = self._amin(x, dim, keepdim)
        if dim is None or values is None:
            return values
        return torch.return_types.min((values, x.argmin(dim, keepdim)))

    def _norm(
        self, x: Tensor, p: Any = 2, dim: _Axes = None, keepdim: bool = False, out: Any = None, dtype: Any = None
    ) -> Tensor | None:
        if out is not None or dtype is not None:
            return None
        if p in (2, "fro", None):
            return _reduced(lambda x: self.length(x) if x.shape[-1] > 1 else self._abs(x[..., 0]), x, dim, keepdim)
        if p in (1, math.inf):
            return _reduced(lambda x: self._abs(x).sum(-1) if p == 1 else self._largest(self._abs(x)), x, dim, keepdim)
        return None

    def _linalg_norm(self, x: Tensor, p: Any = None, dim: _Axes = None, keepdim: bool = False) -> Tensor | None:
        of_vectors = isinstance(dim, int) or (x.ndim if dim is None else len(dim)) == 1
        return self._norm(x, p, dim, keepdim) if of_vectors or p in (None, "fro") else None

    def _pairwise_distance(
        self, x: Tensor, x2: Tensor, p: float = 2, eps: float = 1e-6, keepdim: bool = False
    ) -> Tensor | None:
        return self._norm(x - x2 + eps, p, -1, keepdim)

    def _l1_loss(self, x: Tensor, target: Tensor, reduction: str = "mean") -> Tensor:
        errors = self._abs(x - target)
        return errors if reduction == "none" else errors.mean() if reduction == "mean" else errors.sum()


def _reduced(function: Callable[[Tensor], Tensor], x: Tensor, dim: _Axes, keepdim: bool) -> Tensor | None:
    """Applies a reduction of the last axis to the axes `dim`."""
    if not x.ndim or not x.numel():
        return None
    axes = [axis % x.ndim for axis in ([dim] if isinstance(dim, int) else dim or range(x.ndim))]
    kept = x.ndim - len(axes)
    result = function(x.movedim(axes, list(range(kept, x.ndim))).flatten(kept))
    return result.reshape([1 if axis in axes else size for axis, size in enumerate(x.shape)]) if keepdim else result


def _without_nan(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    return torch.where(first.isnan(), second, first), torch.where(second.isnan(), first, second)


_ALIASES = {"axis": "dim", "keepdims": "keepdim", "ord": "p", "min_val": "min", "max_val": "max"}
_RULES: dict[str, Callable[..., Any]] = {
    "abs": Rewriting._abs,
    "absolute": Rewriting._abs,
    "relu": lambda mode, x: mode._clamp(x, 0),
    "relu6": lambda mode, x: mode._clamp(x, 0, 6),
    "hardtanh": lambda mode, x, min=-1, max=1: mode._clamp(x, min, max),
    "leaky_relu": Rewriting._leaky_relu,
    "clamp": Rewriting._clamp,
    "clip": Rewriting._clamp,
    "clamp_min": Rewriting._clamp,
    "clamp_max": lambda mode, x, max: mode._minimum(x, max),
    "maximum": Rewriting._maximum,
    "minimum": Rewriting._minimum,
    "fmax": lambda mode, x, other: mode._maximum(*_without_nan(x, other)),
    "fmin": lambda mode, x, other: mode._minimum(*_without_nan(x, other)),
    "max": Rewriting._max,
    "min": Rewriting._min,
    "amax": Rewriting._amax,
    "amin": Rewriting._amin,
    "norm": Rewriting._norm,
    "linalg_vector_norm": Rewriting._norm,
    "linalg_norm": Rewriting._linalg_norm,
    "dist": lambda mode, x, other, p=2: mode._norm(x - other, p),
    "pairwise_distance": Rewriting._pairwise_distance,
    "l1_loss": Rewriting._l1_loss,
}
