"""One ATen operation, as a rule sees it."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from ..arrays import Array
from ..caching import cached_property
from ..transforms import Schema
from .algebra import Algebra
from .graph import Form


class Unreadable(Exception):
    """There is no rule for this operation, or for this use of it."""


def as_array(tensor: Tensor) -> Array:
    """A float64 copy, which later writes to the tensor leave alone."""
    tensor = tensor if tensor.layout is torch.strided else tensor.to_dense()
    tensor = tensor.detach().float() if tensor.dtype is torch.bfloat16 else tensor
    return np.array(tensor.detach().cpu().numpy().real, float)


class Call:
    """`call["name"]` is an argument as it was given, and `call.form(...)` what is known of its entries."""

    def __init__(
        self, algebra: Algebra, func: Any, args: Any, kwargs: Any, schema: Schema, forms: Callable[[Tensor], Form],
        any_data: bool,
    ) -> None:  # fmt: skip
        self.any_data = any_data
        self.algebra = algebra
        self.func = func
        self.args = args
        self.kwargs = kwargs
        self.name = schema.name
        self.schema = schema
        self.named = schema.defaults | dict(zip(schema.arguments, args)) | kwargs
        self.results: list[Tensor] = []
        self._forms = forms
        self._read: dict[int, Form] = {}
        self._before: dict[int, Array] = {}

    def __getitem__(self, name: str) -> Any:
        return self.named.get(name)

    @cached_property
    def tensors(self) -> list[Tensor]:
        values = [value for name, value in self.named.items() if name != "out"]
        items = (item for value in values for item in (value if isinstance(value, (list, tuple)) else (value,)))
        return [item for item in items if isinstance(item, Tensor)]

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.results[0].shape)

    def read(self, tensors: Sequence[Tensor]) -> None:
        """Keeps what the operation is about to overwrite."""
        for tensor in tensors:
            self.form(tensor)
            self._before[id(tensor)] = as_array(tensor)

    def form(self, value: Any) -> Form:
        """That of a tensor or a number, or of the argument with this name."""
        value = self.named[value] if isinstance(value, str) else value
        if not isinstance(value, Tensor):
            return Form.constant(value)
        if id(value) not in self._read:
            self._read[id(value)] = self._forms(value)
        return self._read[id(value)]

    def whole(self, value: Any) -> Form:
        """`form`, with all its parts in the tensor's shape."""
        form = self.form(value)
        return form.expand(form.shape)

    def value(self, name: str) -> Array:
        """What an argument held in this call."""
        value = self.named[name]
        if not isinstance(value, Tensor):
            return np.asarray(value, float)
        return self._before[id(value)] if id(value) in self._before else as_array(value)

    def constant(self, value: Any) -> Array:
        form = self.form(value)
        if not form.is_constant:
            raise Unreadable
        return form.offset

    def reveals_values(self, tags: Sequence[torch.Tag]) -> bool:
        """Whether the result's shape, or a Python value, may depend on the entries."""
        if self.name == "index":
            masks = [index for index in self["indices"] if index is not None and index.dtype is torch.bool]
            return not all(self.form(mask).is_constant for mask in masks)
        return any(tag in self.func.tags for tag in tags)

    def along_last(self, form: Form, axes: int | Sequence[int] | None) -> Form:
        """With `axes` merged into one at the end. None of them stands for all."""
        form = form.expand(form.shape or (1,))
        ndim = form.node.ndim
        listed = [axes] if isinstance(axes, int) else list(axes or range(ndim))
        listed = [axis % ndim for axis in listed]
        kept = [axis for axis in range(ndim) if axis not in listed]
        shape = [form.node.shape[axis] for axis in kept]
        length = int(np.prod([form.node.shape[axis] for axis in listed]))
        return form.map(lambda part: part.transpose(kept + listed).reshape(*shape, length))


# It gives the forms of the first results, or raises `Unreadable`.
Rule = Callable[[Call], Form | list[Form]]
