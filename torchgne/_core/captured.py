"""Tensors that a user's function captures. `.to(device)` cannot reach them."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.overrides import TorchFunctionMode

from .autodiff import map_tensors


class _Gather(TorchFunctionMode):
    """Where an operation mixes the CPU with another device, it runs on that device."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        given, devices = (args, kwargs or {}), []

        def note(tensor: Tensor) -> Tensor:
            if not tensor.is_cpu:
                devices.append(tensor.device)
            return tensor

        map_tensors(note, given)
        name = getattr(func, "__name__", "")
        # What is written into a copy would be lost.
        writes = name == "__setitem__" or (name.endswith("_") and not name.endswith("__")) or "out" in given[1]
        if devices and not writes:
            given = map_tensors(lambda tensor: tensor.to(devices[0]) if tensor.is_cpu else tensor, given)
        return func(*given[0], **given[1])


def call(function: Callable[[Tensor], Any], a: Tensor) -> Any:
    """`function(a)`, even if `a` and the captured tensors are not all on one device."""
    try:
        return function(a)
    except RuntimeError as error:
        if "device" not in str(error):
            raise
    with _Gather():
        return function(a)
