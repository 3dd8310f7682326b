"""What two calls must share for one record, made for any data, to stand for both."""

from collections.abc import Hashable, Sequence
from typing import Any

import torch
from torch import Tensor

from ..transforms import DispatchMode, schema_of


class Signature(DispatchMode):
    """Notes each operation, where its arguments come from, and all their values but those of floating-point tensors.

    That costs the same for any size of batch, where a record has a node for every entry.
    """

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self._entries: list[Hashable] = [(tensor.shape, tensor.dtype) for tensor in inputs]
        # They are held, since a tensor that is freed could leave its identity to another.
        self._tensors = list(inputs)
        self._numbers = {id(tensor): number for number, tensor in enumerate(inputs)}
        self._live = set(self._numbers)
        self._repeats = True

    def key(self, results: Sequence[Tensor]) -> Hashable | None:
        """`None` if the call drew random numbers, or took an argument that cannot be compared."""
        last = tuple(self._numbers.get(id(result)) for result in results)
        return (*self._entries, last) if self._repeats else None

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        self._reads_input = False
        self._repeats = self._repeats and not schema_of(func).is_random
        self._entries.append((func, torch.is_grad_enabled(), tuple(kwargs), self._described((*args, *kwargs.values()))))
        result = func(*args, **kwargs)
        for tensor in result if isinstance(result, (list, tuple)) else (result,):
            if isinstance(tensor, Tensor):
                self._number(tensor)
                self._live.update([id(tensor)] * self._reads_input)
        return result

    def _number(self, tensor: Tensor) -> int:
        if id(tensor) not in self._numbers:
            self._numbers[id(tensor)] = len(self._tensors)
            self._tensors.append(tensor)
        return self._numbers[id(tensor)]

    def _described(self, value: Any) -> Hashable:
        if isinstance(value, (list, tuple)):
            return tuple(map(self._described, value))
        if not isinstance(value, Tensor):
            self._repeats = self._repeats and isinstance(value, Hashable)
            return value
        if value.layout is not torch.strided:
            self._repeats = False
            return None
        live = id(value) in self._live
        self._reads_input = self._reads_input or live
        # Masks and indices decide which entries meet.
        entries = None if live or value.is_floating_point() else value.numpy(force=True).tobytes()
        return "tensor", self._number(value), value.shape, value.stride(), value.dtype, entries
