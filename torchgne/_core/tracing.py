"""Follows, operation by operation, which inputs can reach which outputs of a function, whatever their values.

Beside each tensor that comes from the input runs a shadow of non-negative weights. An operation adds up the
shadows of all the entries that it may read, so an output's shadow is 0 only if no weighted input can affect it.
Slopes cannot show that, as a term may be flat wherever one looks.
"""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import autodiff
from .tensors import WIDE
from .transforms import DispatchMode, arguments_of

# By ATen name. Operations that read no values, and those that work entry by entry but lack torch's tag for it.
_BLIND = "zeros_like ones_like empty_like full_like new_zeros new_ones new_empty new_full"
_ENTRYWISE = "_to_copy clone copy masked_fill detach alias softplus log_sigmoid_forward gelu elu leaky_relu"
# Those that only move or add entries, and so serve the shadows as they are.
_LINEAR = (
    "view _unsafe_view expand permute transpose t squeeze unsqueeze select slice split split_with_sizes unbind "
    "diagonal diag_embed unfold roll flip repeat cat stack tril triu index index_select gather index_add scatter_add "
    "index_copy index_put constant_pad_nd reflection_pad1d reflection_pad2d replication_pad1d replication_pad2d cumsum"
)
# Those in which an output reads every entry along the axes `dim`.
_REDUCING = "sum mean prod amax amin max min logsumexp linalg_vector_norm var any all"
_MIXING = "_softmax _log_softmax sort cumprod"
_PRODUCTS = "mv mm bmm addmm _sparse_addmm"
_KINDS = {name: kind for kind in (_BLIND, _ENTRYWISE, _LINEAR, _REDUCING, _MIXING, _PRODUCTS) for name in kind.split()}
# Methods that hand values to code which cannot be followed.
_EXITS = frozenset({"numpy", "tolist", "__array__", "__dlpack__"})


def reach(function: Callable[[Tensor], Tensor], x: Tensor, weights: Tensor, *, binary: bool = False) -> Tensor | None:
    """The shadow of `function(x)`, for that of `x`; `None` if the function does what cannot be followed.

    It is linear in `weights`. If `binary`, it is 1 wherever that would be positive, which cannot overflow.
    """
    x = x.clone()
    shadows = _Shadows(x, weights.to(WIDE).expand_as(x), binary)
    with torch.no_grad(), _Exits(shadows), shadows:
        result = function(x)
    found = shadows.of(result)
    return None if shadows.lost else torch.zeros_like(result, dtype=WIDE) if found is None else found


class _Exits(TorchFunctionMode):
    def __init__(self, shadows: "_Shadows") -> None:
        super().__init__()
        self._shadows = shadows

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if getattr(func, "__name__", "") in _EXITS:
            self._shadows.lost = True
        return func(*args, **(kwargs or {}))


class _Shadows(DispatchMode):
    def __init__(self, x: Tensor, weights: Tensor, binary: bool) -> None:
        super().__init__()
        self.lost, self._binary = False, binary
        # By storage and then by identity. Holding the tensors keeps both from being reused.
        self._known: dict[int, dict[int, tuple[Tensor, Tensor | None]]] = {}
        self._set(x, weights)

    def _set(self, tensor: Tensor, shadow: Tensor) -> None:
        shadow = (shadow > 0).to(WIDE) if self._binary else shadow
        if tensor.numel():
            self._known.setdefault(_storage(tensor), {})[id(tensor)] = tensor, shadow.expand(tensor.shape).contiguous()

    def of(self, tensor: Any) -> Tensor | None:
        """`None` for what does not come from the input."""
        aliases = self._known.get(_storage(tensor)) if isinstance(tensor, Tensor) and tensor.numel() else None
        if aliases is None:
            return None
        shadow = aliases.get(id(tensor), (tensor, None))[1]
        # Without one, it is a view of memory that was written to through another.
        self.lost = self.lost or shadow is None
        return shadow

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        given = [
            item for arg in (*args, *kwargs.values()) for item in (arg if isinstance(arg, (list, tuple)) else [arg])
        ]
        tensors = [item for item in given if isinstance(item, Tensor)]
        result = func(*args, **kwargs)
        read = [shadow for shadow in map(self.of, tensors) if shadow is not None]
        name = func.overloadpacket.__name__
        kind = _ENTRYWISE if torch.Tag.pointwise in func.tags else _KINDS.get(name.removesuffix("_"))
        if self.lost or not read or kind == _BLIND:
            return result
        outputs = list(result) if isinstance(result, (list, tuple)) else [result]
        try:
            shadows = self._follow(kind, func, args, kwargs, read, outputs)
            if any(output is tensor for output in outputs for tensor in tensors):
                aliases = self._known.get(_storage(outputs[0]), {})
                aliases.update({key: (alias, None) for key, (alias, _) in aliases.items()})
            for output, shadow in zip(outputs, shadows):
                if output.layout != torch.strided:
                    raise NotImplementedError
                if output.numel():
                    self._set(output, shadow)
        except (NotImplementedError, RuntimeError, IndexError):
            # An unknown operation, or an index that comes from the input.
            self.lost = True
        return result

    def _follow(
        self, kind: str | None, func: Any, args: Any, kwargs: Any, read: list[Tensor], outputs: list[Tensor]
    ) -> list[Tensor]:
        named = arguments_of(func, args, kwargs)
        if kind == _ENTRYWISE:
            return [sum(read[1:], read[0])] * len(outputs)
        if kind == _LINEAR:
            # A constant to pad with, or a factor, could cancel weights.
            kept = args[:2] if "value" in named else args
            found = func(*autodiff.map_tensors(self._or_zeros, kept))
            return list(found) if isinstance(found, (list, tuple)) else [found]
        if kind in (_REDUCING, _MIXING) and len(read) == 1 and "other" not in named:
            axes = named.get("dim", -1 if kind == _MIXING else None)
            total = read[0].sum([] if axes is None else axes, keepdim=True)
            return [total if kind == _MIXING else total.reshape(output.shape) for output in outputs]
        if kind == _PRODUCTS:
            return [self._product(*[arg for arg in args if isinstance(arg, Tensor)])]
        raise NotImplementedError

    def _or_zeros(self, tensor: Tensor) -> Tensor:
        shadow = self.of(tensor)
        if shadow is None:
            return torch.zeros_like(tensor, dtype=WIDE) if tensor.is_floating_point() else tensor
        return shadow.clone()

    def _product(self, *tensors: Tensor) -> Tensor:
        """The entries of a dense factor may be 0 only for now, so just a sparse one limits what is read."""
        *added, left, right = tensors
        if right.ndim == 1:
            shadows = [shadow.sum(-1) for shadow in map(self.of, (left, right)) if shadow is not None]
            return sum(shadows[1:], shadows[0]) if left.layout == torch.strided else _ones(left) @ self._or_zeros(right)
        terms = [shadow for shadow in map(self.of, added) if shadow is not None]
        if (shadow := self.of(left)) is not None:
            terms.append(shadow.sum(-1, keepdim=True) if right.layout == torch.strided else shadow @ _ones(right))
        if (shadow := self.of(right)) is not None:
            terms.append(shadow.sum(-2, keepdim=True) if left.layout == torch.strided else _ones(left) @ shadow)
        return sum(terms[1:], terms[0])


def _ones(matrix: Tensor) -> Tensor:
    ones = matrix.to_sparse_coo().coalesce().to(WIDE, copy=True)
    ones.values().fill_(1)
    return ones


def _storage(tensor: Tensor) -> int:
    """Tensors that show no memory, as sparse ones and some subclasses, all count as views of each other."""
    try:
        return tensor.untyped_storage().data_ptr() if tensor.layout == torch.strided else 0
    except RuntimeError:
        return 0
