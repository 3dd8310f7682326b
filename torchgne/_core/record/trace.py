"""One call of a function, as the operations that depend on its inputs and the data that those read.

Two calls with the same `key` apply the same function to their own data. So whatever is derived from one trace, for any
data, can be kept for the next, and nothing goes stale: the user's code runs each time, and shows what it reads now.
A trace takes a few microseconds for each operation, whatever the size of the batch.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .. import autodiff
from ..arrays import Array
from ..transforms import DispatchMode, schema_of, storage_address
from . import recording
from .operations import BLIND
from .recording import TOO_LARGE, Exits, Lost

# The arguments that say which entries meet. Their values are part of the key.
_PLACES = frozenset({"index", "indices", "boundaries", "sorted_sequence"})
_SELECTING = frozenset({"masked_select", "masked_scatter"})
_PLACES_AND_MASK = _PLACES | {"mask"}
_PLAIN = frozenset({int, float, bool})
_AS_NUMBER = "a value of its argument in Python, as if and item do"
# A function that reads more entries of data than this is not traced.
_MOST_DATA = 2**26


class Trace(DispatchMode):
    """A tensor is *live* if it depends on the inputs. All others that meet a live one are data.

    Attributes:
        data: flat float64 copies, in the order of their use.
        trainable: for each of them, whether it requires a gradient.
        differentiable: some of the data requires a gradient.
        result: what the function returned.
    """

    result: Tensor

    def __init__(self, inputs: Sequence[Tensor]) -> None:
        super().__init__()
        self.inputs = inputs
        self.data: list[Array] = []
        self.trainable: list[bool] = []
        self.differentiable = False
        self.lost = ""
        self._steps: list[tuple[Any, tuple[Any, ...], tuple[Any, ...]]] = []
        self._sparse: list[Tensor] = []
        self._entries = 0
        # They are held, since a tensor that is freed could leave its identity to another.
        self._live: list[Tensor] = []
        self._slots: dict[int, tuple[str, int]] = {}
        self._owners: dict[int, int] = {}
        for tensor in inputs:
            self._add(tensor)

    @staticmethod
    def of(function: Callable[..., Tensor], shapes: Sequence[tuple[int, ...]]) -> "Trace":
        """At ones. Raises `Lost` if the operations could depend on that, or if autograd would not follow them."""

        def run() -> Trace:
            return Trace([torch.ones(shape, dtype=torch.float64, device="cpu") for shape in shapes])._run(function)

        with torch.enable_grad():
            return autodiff.traced(run)

    def _run(self, function: Callable[..., Tensor]) -> "Trace":
        shapes = tuple(x.shape for x in self.inputs)
        with Exits(self), self:
            self.result = function(*self.inputs)
        output = self._described(self.result)
        if self.lost:
            raise Lost(self.lost)
        self.key = shapes, tuple(self._steps), output
        return self

    def values(self) -> Array:
        """All the data in one array."""
        return np.concatenate(self.data) if self.data else np.zeros(0)

    def trainable_entries(self) -> Array:
        """A mask over `values`."""
        return np.repeat(np.array(self.trainable, bool), [len(entries) for entries in self.data])

    def operations(self) -> set[str]:
        return {schema_of(step[0]).name for step in self._steps if step[0] is not _whole}

    def is_live(self, tensor: Tensor) -> bool:
        try:
            return id(tensor) in self._slots or storage_address(tensor) in self._owners
        except NotImplementedError:
            # It shows no storage, as inside `vmap`.
            return tensor.layout is torch.strided

    def _add(self, tensor: Tensor) -> None:
        if id(tensor) not in self._slots:
            self._slots[id(tensor)] = "slot", len(self._live)
            self._owners.setdefault(storage_address(tensor), len(self._live))
        self._live.append(tensor)

    def _reads_input(self, values: Any) -> bool:
        for value in values:
            if id(value) in self._slots:
                return True
            if isinstance(value, Tensor):
                if self.is_live(value):
                    return True
            elif isinstance(value, (list, tuple)) and self._reads_input(value):
                return True
        return False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        schema = schema_of(func)
        if schema.is_random:
            self.lost = schema.name
        if self.lost:
            raise Lost(self.lost)
        if schema.name in BLIND or not (self._reads_input(args) or self._reads_input(kwargs.values())):
            return func(*args, **kwargs)
        if not torch.is_grad_enabled():
            raise self._losing("no_grad, or a custom autograd.Function")
        if len(self._steps) >= recording.MOST_OPERATIONS:
            raise self._losing(TOO_LARGE)
        if schema.writes:
            self._take_over(kwargs.get("out", args[0]))
        frozen = _PLACES_AND_MASK if schema.name in _SELECTING else _PLACES
        given = [
            self._slots.get(id(value)) or self._described(value, name in frozen)
            for name, value in zip(schema.arguments, args)
        ]
        named = [(name, self._described(value, name in _PLACES)) for name, value in kwargs.items()]
        self._steps.append((func, tuple(given), tuple(named)))
        result = func(*args, **kwargs)
        if result is None and not schema.writes:
            # It only checks its arguments.
            self._steps.pop()
            return None
        for tensor in result if isinstance(result, (list, tuple)) else (result,):
            if not isinstance(tensor, Tensor) or tensor.layout is not torch.strided:
                raise self._losing(_AS_NUMBER if schema.name in ("_local_scalar_dense", "is_nonzero") else schema.name)
            self._add(tensor)
        return result

    def _losing(self, cause: str) -> Lost:
        """The cause is kept, as the user's code may catch the exception."""
        self.lost = cause
        return Lost(cause)

    def _take_over(self, target: Any) -> None:
        """Data that is written to becomes live, with all that shares its storage."""
        if not isinstance(target, Tensor):
            raise self._losing("a write to a list of tensors")
        if not self.is_live(target):
            size = target.untyped_storage().nbytes() // target.element_size()
            whole = target.as_strided((size,), (1,), 0)
            self._steps.append((_whole, (self._described(whole),), ()))
            self.trainable[-1] = target.requires_grad
            self.differentiable = self.differentiable or target.requires_grad
            self._add(whole)

    def _described(self, value: Any, frozen: bool = False) -> Hashable:
        # Asking whether a thing is a tensor is slow where it is none.
        if type(value) in _PLAIN:
            return value
        if not isinstance(value, Tensor):
            if isinstance(value, (list, tuple)):
                return ("list", *[self._described(item, frozen) for item in value])
            return value
        if slot := self._slots.get(id(value)):
            return slot
        self.differentiable = self.differentiable or value.requires_grad
        if value.layout is not torch.strided:
            return self._described_sparse(value)
        if (owner := self._owners.get(storage_address(value))) is not None:
            return "view", owner, value.shape, value.stride(), value.storage_offset()
        self._entries += value.numel()
        if self._entries > _MOST_DATA or value.dtype not in _DTYPES:
            raise self._losing(TOO_LARGE if value.dtype in _DTYPES else f"data in {value.dtype}")
        entries = value.numpy(force=True)
        if frozen:
            return "frozen", entries.tobytes(), value.shape, entries.dtype.str
        self.data.append(entries.astype(np.float64, order="C").ravel())
        self.trainable.append(value.requires_grad)
        return "data", len(self.data) - 1, value.shape, value.stride(), value.dtype

    def _described_sparse(self, matrix: Tensor) -> Hashable:
        entries = matrix.detach().to_sparse_coo().coalesce()
        if matrix.requires_grad:
            raise self._losing("a sparse matrix that requires a gradient")
        self._sparse.append(entries)
        content = entries.indices().numpy().tobytes(), entries.values().numpy().tobytes()
        return "sparse", len(self._sparse) - 1, matrix.shape, matrix.dtype, content

    def replay(self, inputs: Sequence[Tensor], data: Sequence[Tensor]) -> Tensor:
        """The function of other inputs and flat data."""
        live = list(inputs)

        def given(value: Any) -> Any:
            if type(value) is not tuple:
                return value
            kind, *details = value
            if kind == "list":
                return [given(item) for item in details]
            if kind == "frozen":
                return torch.from_numpy(np.frombuffer(details[0], details[2]).reshape(details[1]).copy())
            if kind == "data":
                return _shaped(data[details[0]], *details[1:])
            if kind == "sparse":
                return self._sparse[details[0]]
            return live[details[0]].as_strided(*details[1:]) if kind == "view" else live[details[0]]

        for func, args, kwargs in self._steps:
            result = func(*map(given, args), **{name: given(value) for name, value in kwargs})
            live += result if isinstance(result, (list, tuple)) else [result]
        return given(self.key[-1])


_DTYPES = frozenset(
    {
        torch.float64,
        torch.float32,
        torch.float16,
        torch.bool,
        torch.uint8,
        torch.int8,
        torch.int16,
        torch.int32,
        torch.int64,
    }
)


def _whole(data: Tensor) -> Tensor:
    return data.clone()


def _shaped(flat: Tensor, shape: torch.Size, strides: tuple[int, ...], dtype: torch.dtype) -> Tensor:
    """With its axes in the same order in memory, on which that of the results depends. Whole numbers stay floats."""
    values = flat.view(shape)
    if 0 not in strides:
        order = sorted(range(len(shape)), key=lambda axis: -strides[axis])
        values = values.permute(order).contiguous().permute(np.argsort(order).tolist())
    return values > 0.5 if dtype is torch.bool else values
