"""Checks indices on the host while a user's code is tried on shapes that it may not be written for.

On the CPU, an index out of range raises an error that can be caught. On CUDA it is an assertion in the kernel,
after which the process can no longer use the device.
"""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor

from .transforms import DispatchMode, arguments_of

# By ATen name, the operations that count negative indices from the end, apart from those that take a list of them.
_FROM_THE_END = ("take", "put", "index_fill")


def guarded(device: torch.device) -> contextlib.AbstractContextManager[Any]:
    """Within it, an index out of range on this device raises `IndexError`."""
    return contextlib.nullcontext() if device.type in ("cpu", "meta") else _Checked()


class _Checked(DispatchMode):
    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        named = arguments_of(func, args, kwargs or {})
        for index, least, size in _ranges(func.overloadpacket.__name__.strip("_"), named):
            wrong = (index < least) | (index >= size)
            if wrong.any():
                raise IndexError(f"index {int(index[wrong][0])} is out of bounds for a dimension with size {size}")
        return func(*args, **(kwargs or {}))


def _ranges(name: str, named: dict[str, Any]) -> Iterator[tuple[Tensor, int, int]]:
    """Each tensor of indices, with the least that it may hold and the size of its axis."""
    data, index, indices = named.get("self"), named.get("index"), named.get("indices")
    if name == "embedding":
        yield named["indices"], 0, len(named["weight"])
    elif isinstance(data, Tensor) and isinstance(index, Tensor):
        size = torch.atleast_1d(data).size(named["dim"]) if "dim" in named else data.numel()
        yield index, -size if name in _FROM_THE_END else 0, size
    elif isinstance(data, Tensor) and isinstance(indices, (list, tuple)):
        axis = 0
        for index in indices:
            is_mask = isinstance(index, Tensor) and index.dtype in (torch.bool, torch.uint8)
            if isinstance(index, Tensor) and not is_mask:
                yield index, -data.size(axis), data.size(axis)
            axis += index.ndim if is_mask else 1
