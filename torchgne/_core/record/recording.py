"""Builds the graph of a function while it runs once, from the ATen operations that it dispatches.

Each storage that depends on the input has a shadow, which holds a form for each entry. A tensor's forms are a strided
view of that shadow, so views and writes in place need no rules.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .. import autodiff, deadline
from ..arrays import Array
from ..transforms import DispatchMode, schema_of, storage_identity
from . import operations
from .algebra import Algebra, TooLarge
from .call import Call, Unreadable, as_array
from .graph import Form, Graph

# Methods that hand values to code which cannot be followed, and dispatch nothing.
_EXITS = frozenset({"numpy", "tolist", "__array__", "__dlpack__", "register_hook"})
# They read the tensors in a list in the same way.
_CONSTRUCTORS = frozenset({"tensor", "as_tensor", "asarray", "new_tensor"})
_DATA_DEPENDENT = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
TOO_LARGE = "the size of its graph"


# One instance's graph may read and make this many entries, and so many more for each variable.
_ENTRIES, _ENTRIES_PER_VARIABLE = 2**24, 64
# A whole batch may take this many in place of the first number. They then fill about 1.5 GB.
_BATCH_ENTRIES = 2**27
MOST_OPERATIONS = 20_000
# Even a short function reads and makes this many entries for each that it is given.
_LEAST_PASSES = 8


def room_for(x: Tensor) -> int:
    return min(x.shape[:-1].numel() * _ENTRIES, _BATCH_ENTRIES) + _ENTRIES_PER_VARIABLE * x.numel()


def may_fit(x: Tensor, copies: int) -> bool:
    """Whether a function of that many copies of `x` could be recorded."""
    return _LEAST_PASSES * copies * x.numel() <= room_for(x)


class Lost(Exception):
    """Nothing can be said of the function. The message names the operation."""


@dataclass
class _Shadow:
    """`tracked` tells that autograd should be following these entries."""

    forms: Form
    tracked: bool


class Recorder:
    """Records functions of the tensor `x`, or of its masked `live` entries, into one graph of up to `room` entries."""

    def __init__(
        self, x: Tensor, room: float, live: Array | None = None, *, any_data: bool = False, polynomial: bool = False,
        symbolic: bool = False,
    ) -> None:  # fmt: skip
        """With `any_data`, the entries of floating-point constants count as unknown numbers, even where they are 0.

        If only a `polynomial` is wanted, the record is lost at the first operation that gives none.
        """
        self._polynomial = polynomial
        self._x = x
        self._any_data = any_data
        self.graph = Graph(np.arange(x.numel()) if live is None else np.flatnonzero(live))
        self._algebra = Algebra(self.graph, room, symbolic=symbolic)

    def record(self, function: Callable[[Tensor], Tensor]) -> Form:
        """The forms of `function(x)`, in its shape. Raises `Lost`."""
        if self._x.numel() > self._algebra.room:
            raise Lost(TOO_LARGE)
        x = self._x.detach().clone(memory_format=torch.contiguous_format).requires_grad_()
        nodes = np.zeros(x.numel(), np.int64)
        nodes[self.graph.variables] = np.arange(1, 1 + len(self.graph.variables))
        tape = _Tape(self._algebra, self._any_data, self._polynomial)
        tape.store(x, Form.of(nodes.reshape(x.shape)).scaled((nodes != 0).reshape(x.shape)), True)
        try:
            with torch.enable_grad(), Exits(tape), tape:
                # The copy may be written to, which a leaf may not.
                result = autodiff.traced(lambda: function(x.clone()))
        except TooLarge:
            raise Lost(TOO_LARGE) from None
        if tape.lost:
            raise Lost(tape.lost)
        if tape.is_detached(result) and not self._any_data:
            raise Lost("detach")
        return tape.forms(result).expand(tuple(result.shape))


class _Follower(Protocol):
    lost: str

    def is_live(self, tensor: Tensor) -> bool: ...


class Exits(TorchFunctionMode):
    """Notices where values leave torch without an operation being dispatched."""

    def __init__(self, tape: _Follower) -> None:
        super().__init__()
        self._tape = tape

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        name = getattr(func, "__name__", "")
        if name in _EXITS and self._tape.is_live(args[0]):
            self._tape.lost = self._tape.lost or name.strip("_")
        if name in _CONSTRUCTORS and any(map(self._tape.is_live, _listed((*args, *(kwargs or {}).values())))):
            self._tape.lost = self._tape.lost or f"{name} of a list of tensors"
        return func(*args, **(kwargs or {}))


class _Tape(DispatchMode):
    def __init__(self, algebra: Algebra, any_data: bool, polynomial: bool) -> None:
        super().__init__()
        self._polynomial = polynomial
        self._any_data = any_data
        self.lost = ""
        self._operations = 0
        self._algebra = algebra
        self._shadows: dict[int, _Shadow] = {}
        # On some devices a view has a storage object of its own. This leads to that of its base.
        self._bases: dict[int, Any] = {}
        # A storage that is freed could leave its identity to another.
        self._held: list[Any] = []

    def _storage(self, tensor: Tensor) -> Any:
        storage = tensor.untyped_storage()
        return self._bases.get(storage_identity(storage), storage) if self._bases else storage

    def _shadow(self, tensor: Tensor) -> _Shadow | None:
        if tensor.layout is not torch.strided:
            return None
        return self._shadows.get(storage_identity(self._storage(tensor)))

    def is_live(self, tensor: Tensor) -> bool:
        try:
            return not self.forms(tensor).is_constant if self._shadow(tensor) else False
        except NotImplementedError:
            # It shows no storage, as inside `vmap`.
            return True

    def is_detached(self, tensor: Tensor) -> bool:
        """Whether its value depends on the input, while its gradient would not."""
        shadow = self._shadow(tensor)
        return shadow is not None and shadow.tracked and not tensor.requires_grad and self.is_live(tensor)

    def forms(self, tensor: Tensor) -> Form:
        shadow = self._shadow(tensor)
        if shadow is None or not tensor.numel():
            return Form.constant(self._constants(tensor))
        forms = _view(shadow.forms, tensor)
        # The real values of the constants are the ones that decide comparisons.
        return (
            forms
            if forms.node.all()
            else Form(*forms.parts()[:2], np.where(forms.node, forms.offset, self._constants(tensor)))
        )

    def _constants(self, tensor: Tensor) -> Array:
        return np.full(tensor.shape, np.nan) if self._any_data and tensor.is_floating_point() else as_array(tensor)

    def store(self, tensor: Tensor, forms: Form, tracked: bool) -> None:
        shadow = self._shadow(tensor)
        if not tensor.numel() or (shadow is None and forms.is_constant):
            return
        storage = self._storage(tensor)
        size = storage.nbytes() // tensor.element_size()
        # Layers may hold views of the old shadow, so a write makes a new one.
        whole = shadow.forms.map(np.copy) if shadow else Form(np.zeros(size, np.int64), np.zeros(size), np.zeros(size))
        self._algebra.spend(size)
        _view(whole, tensor)[...] = forms
        tracked = tracked and not forms.is_constant
        self._shadows[storage_identity(storage)] = _Shadow(whole, tracked or (shadow is not None and shadow.tracked))
        self._held.append(storage)

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if self.lost:
            raise Lost(self.lost)
        schema = schema_of(func)
        if schema.is_view:
            return self._viewed(schema.name, args[0], func(*args, **kwargs))
        tensors = _tensors((*args, *kwargs.values()))
        shadows = [self._shadow(tensor) for tensor in tensors]
        if schema.is_random and not self._any_data:
            self.lost = schema.name
        if self.lost or schema.name in operations.BLIND or not any(shadows):
            return func(*args, **kwargs)
        deadline.abandon_if_late()
        self._operations += 1
        if self._operations > MOST_OPERATIONS:
            self.lost = TOO_LARGE
            raise TooLarge
        call = Call(self._algebra, func, args, kwargs, schema, self.forms, self._any_data)
        if schema.writes:
            call.read(tensors)
        result = func(*args, **kwargs)
        call.results = _tensors([result])
        try:
            with np.errstate(all="ignore"):
                self._follow(call, [tensor for tensor, shadow in zip(tensors, shadows) if shadow and shadow.tracked])
        except (LookupError, RuntimeError, TypeError, ValueError):
            # torch takes more forms of an operation than its rule knows. That must cost the proof, not the solve.
            self.lost = f"this form of {schema.name}"
        if self._polynomial and not all(layer.is_polynomial for layer in self._algebra.graph.layers[-1:]):
            self.lost = schema.name
        return result

    def _viewed(self, name: str, base: Tensor, result: Any) -> Any:
        for view in _tensors([result]) if base.layout is torch.strided else ():
            if view.dtype != base.dtype and self._shadow(base):
                self.lost = name
            own = view.untyped_storage()
            if storage_identity(own) != storage_identity(base.untyped_storage()):
                self._bases[storage_identity(own)] = self._storage(base)
                self._held.append(own)
        return result

    def _follow(self, call: Call, tracked: list[Tensor]) -> None:
        name = call.name
        live = [tensor for tensor in call.tensors if self._shadow(tensor) and not call.form(tensor).is_constant]
        if not live:
            for result in call.results:
                self.store(result, Form.constant(0), False)
            return
        self._algebra.spend(sum(result.numel() for result in call.results))
        tracked = [tensor for tensor in tracked if any(tensor is other for other in live)]
        # Autograd's slope is then not that of the values. This also covers a custom function's forward.
        cut = any(not (tensor.requires_grad and torch.is_grad_enabled()) for tensor in tracked)
        try:
            found = operations.follow(call)
        except Unreadable:
            if not call.results or call.reveals_values(_DATA_DEPENDENT):
                self.lost = "item" if name in ("_local_scalar_dense", "is_nonzero") else name
                return
            found = []
        if cut and name not in operations.FLAT:
            found = [self._algebra.unknown("detach" if torch.is_grad_enabled() else "no_grad", form) for form in found]
        for index, result in enumerate(call.results):
            if not result.numel():
                continue
            if result.layout is not torch.strided or result.is_complex():
                self.lost = name
                return
            forms = found[index] if index < len(found) else operations.unknown(call, live, result)
            self.store(result, forms, bool(tracked and index < len(found)) and result.is_floating_point() and not cut)


def _tensors(values: Any) -> list[Tensor]:
    items = (item for value in values for item in (value if isinstance(value, (list, tuple)) else (value,)))
    return [item for item in items if isinstance(item, Tensor)]


def _listed(values: Any) -> list[Tensor]:
    """The tensors within the lists among `values`, at any depth."""
    lists = [value for value in values if isinstance(value, (list, tuple))]
    return [tensor for items in lists for tensor in (*_listed(items), *_tensors([items]))]


def _view(whole: Form, tensor: Tensor) -> Form:
    shape = tuple(tensor.shape)
    first = 8 * tensor.storage_offset()
    strides = [8 * stride for stride in tensor.stride()]
    return whole.map(lambda part: np.ndarray(shape, part.dtype, part, first, strides))
