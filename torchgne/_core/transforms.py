"""Lets the solvers run inside `torch.func` transforms and forward mode, without taking part in them.

The solvers call autograd themselves and branch on values, which no transform allows. So they run outside it, on
the bare values, and only the few operations that carry a result's derivatives run inside. torch has no public way
to leave a transform, so every use of its private interface is in this file.
"""

import contextlib
import functools
import importlib
import sys
import threading
import traceback
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch._C import _functorch
from torch._functorch import pyfunctorch
from torch.autograd import forward_ad
from torch.overrides import TorchFunctionMode, _get_current_function_mode_stack
from torch.utils._python_dispatch import TorchDispatchMode, _get_current_dispatch_mode_stack, _pop_mode, _push_mode

_NO_VMAP = (
    "torch.vmap cannot map over a game's data or profiles here. Give them batch axes instead, and the game that "
    "batch_shape: one call then treats all instances, and the gradient of a sum over them holds each one's own."
)
_REPLACING_STANCE = threading.Lock()
Mode = TypeVar("Mode", bound="DispatchMode")


class _ThreadStance(threading.local):
    """The compiler's stance, which torch keeps once for the whole process, as a copy for each thread."""

    stance: str

    def __init__(self, shared: Any) -> None:
        vars(self).update(vars(shared))


def compiler_is_loaded() -> bool:
    """Nothing is compiled until it is. Loading it takes over a second."""
    return "torch._dynamo" in sys.modules


@contextlib.contextmanager
def uncompiled() -> Iterator[None]:
    """`torch.compiler.set_stance("force_eager")`, for this thread alone."""
    if not compiler_is_loaded():
        yield
        return
    compiler: Any = importlib.import_module("torch._dynamo").eval_frame
    with _REPLACING_STANCE:
        if not isinstance(compiler._stance, _ThreadStance):
            compiler._stance = _ThreadStance(compiler._stance)
        own = compiler._stance
    before, own.stance = own.stance, "force_eager"
    try:
        yield
    finally:
        own.stance = before


class DispatchMode(TorchDispatchMode):
    """It acts on this thread alone.

    torch's own `__enter__` keeps the compiler out by flags for the whole process, which two threads can leave set.
    """

    def __enter__(self: Mode) -> Mode:
        self._exits = contextlib.ExitStack()
        self._exits.enter_context(uncompiled())
        _push_mode(self)
        self._exits.callback(_pop_mode)
        return self

    def __exit__(self, *_: Any) -> None:
        self._exits.close()

    @classmethod
    def _should_skip_dynamo(cls) -> bool:
        # Else the first use imports torch's compiler, which takes over a second.
        return False


class _Mapped(Exception):
    """Not a `RuntimeError`, which the checks of user code would take for a fault in its shapes."""


def arguments_of(operation: Any, args: Any, kwargs: dict[str, Any]) -> dict[str, Any]:
    """Those that an ATen operation was given, by name."""
    return {argument.name: value for argument, value in zip(operation._schema.arguments, args)} | kwargs


@dataclass(frozen=True)
class Schema:
    """That of an ATen operation. `name` lacks the underscore of one that `writes` in place."""

    name: str
    arguments: tuple[str, ...]
    defaults: dict[str, Any]
    is_view: bool
    writes: bool
    is_random: bool


@functools.cache
def schema_of(operation: Any) -> Schema:
    schema = operation._schema
    name = operation.overloadpacket.__name__ if operation.namespace == "aten" else schema.name
    # These change a tensor's strides, and none of its entries.
    reshapes = torch.Tag.inplace_view in operation.tags and name not in ("set_", "resize_", "resize_as_")
    return Schema(
        name.removesuffix("_") if schema.is_mutable else name,
        tuple(argument.name for argument in schema.arguments),
        {argument.name: argument.default_value for argument in schema.arguments if argument.has_default_value()},
        operation.is_view or reshapes,
        schema.is_mutable,
        torch.Tag.nondeterministic_seeded in operation.tags,
    )


def flattened(tensors: Sequence[Tensor]) -> Tensor:
    """A copy of their entries in one vector. This and the next two save a call from Python for each tensor."""
    flat = torch._C._nn.flatten_dense_tensors(list(tensors))
    return flat.clone() if len(tensors) == 1 else flat


def unflattened(flat: Tensor, like: Sequence[Tensor]) -> Sequence[Tensor]:
    """Views of the vector in those tensors' shapes."""
    return torch._C._nn.unflatten_dense_tensors(flat, list(like))


def copy_each(targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
    torch._foreach_copy_(list(targets), list(sources))


def version(tensor: Tensor) -> int:
    """It grows with each write to the tensor."""
    return tensor._version


def has_hooks(tensor: Tensor) -> bool:
    return bool(tensor._backward_hooks)


def storage_identity(storage: torch.UntypedStorage) -> int:
    return storage._cdata


storage_address: Callable[[Tensor], int] = torch._C._storage_address  # type: ignore[attr-defined]


def in_func() -> bool:
    return _functorch.peek_interpreter_stack() is not None


def in_forward_mode() -> bool:
    return forward_ad._current_level >= 0 and torch._C._is_fwd_grad_enabled()


def active() -> bool:
    """Whether derivatives may be tracked that `requires_grad` does not show."""
    return in_func() or in_forward_mode()


def modes() -> list[Any]:
    """Whatever intercepts torch's operations at present."""
    return [*_get_current_function_mode_stack(), *_get_current_dispatch_mode_stack()]


def depth() -> int:
    """How many derivatives the enclosing `torch.func` transforms take."""
    kinds = (_functorch.TransformType.Grad, _functorch.TransformType.Jvp)
    return sum(level.key() in kinds for level in _functorch.get_interpreter_stack() or ())


def _bare(value: Any) -> Any:
    if type(value) in (list, tuple):
        return type(value)(map(_bare, value))
    while isinstance(value, Tensor) and _functorch.is_gradtrackingtensor(value):
        value = _functorch.get_unwrapped(value)
    # Inside a transform once more, the mapping is the library's own.
    if isinstance(value, Tensor) and _functorch.is_batchedtensor(value) and not in_func():
        raise _Mapped
    return value


def refuse_mapped(data: Tensor, name: str) -> None:
    if in_func() and _functorch.is_batchedtensor(_bare(data)):
        raise NotImplementedError(f"{name}: {_NO_VMAP}")


def unmapped(value: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
    """Inside `torch.vmap`, all of `value`, with the mapped axes first; and the way back for such a tensor."""
    if not _functorch.is_batchedtensor(value):
        return value, lambda whole: whole
    level = _functorch.maybe_get_level(value)
    inner, axis = _functorch._unwrap_batched(value, level)
    whole, remap = unmapped(inner.movedim(axis or 0, 0))
    return whole, lambda whole: _functorch._add_batch_dim(remap(whole), 0, level)


def outside_func_unless_tracked(matrix: Any) -> contextlib.AbstractContextManager[Any]:
    """For work on a sparse constant. The transforms of torch 2.6 take every tensor that they meet for a dense one."""
    if torch.compiler.is_dynamo_compiling() or not in_func():
        return contextlib.nullcontext()
    tracked = isinstance(matrix, Tensor) and _functorch.is_functorch_wrapped_tensor(matrix)
    return contextlib.nullcontext() if tracked else pyfunctorch.temporarily_clear_interpreter_stack()


def unwrapped(value: Tensor) -> Tensor:
    """The plain tensor inside all transforms, with the mapped axes first."""
    with pyfunctorch.temporarily_clear_interpreter_stack():
        while _functorch.is_functorch_wrapped_tensor(value):
            axis = _functorch.maybe_get_bdim(value) if _functorch.is_batchedtensor(value) else 0
            value = _functorch.get_unwrapped(value)
            value = value.movedim(axis, 0) if axis else value
        return value.detach()


def next_node_number() -> int:
    """Autograd numbers the nodes that a thread makes."""
    return torch._C._autograd._get_sequence_nr()


def node_number(node: Any) -> int:
    return node._sequence_nr()


def custom_function(node: Any) -> type | None:
    """The `torch.autograd.Function` whose backward the node is, if any."""
    return getattr(node, "_forward_cls", None)


def is_delayed_error(node: Any) -> bool:
    """Whether it is what `once_differentiable` leaves in the graph of a gradient."""
    return node.name() == "torch::autograd::Error"


def custom_function_that_raised(error: BaseException) -> type | None:
    """That in whose backward the error arose, if any."""
    nodes = (frame.f_locals.get("self") for frame, _ in traceback.walk_tb(error.__traceback__))
    return next(filter(None, map(custom_function, nodes)), None)


class _Unwrap(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        return func(*_bare(args), **{name: _bare(value) for name, value in (kwargs or {}).items()})


def without_autocast() -> contextlib.AbstractContextManager[Any]:
    """On every device. Half precision would round away what solvers and certificates look at."""
    if torch.compiler.is_dynamo_compiling():
        # The compiler follows only the public switch, which takes one kind of device.
        enabled = [kind for kind in ("cuda", "xpu", "cpu") if torch.is_autocast_enabled(kind)]
        return torch.autocast(enabled[0], enabled=False) if enabled else contextlib.nullcontext()
    return torch._C._DisableAutocast() if autocasting() else contextlib.nullcontext()


def autocasting() -> bool:
    return torch._C._is_any_autocast_enabled()


# Older versions of torch, such as 2.6, do not hand the hooks out.
_top_hooks: Any = getattr(torch._C._autograd, "_top_saved_tensors_default_hooks", None)


def has_saved_tensor_hooks() -> bool:
    if _top_hooks is not None:
        return _top_hooks(False) is not None
    try:
        # Forbidding hooks fails where some are set.
        with torch.autograd.graph.disable_saved_tensors_hooks("hooks are set"):
            return False
    except RuntimeError:
        return True


@contextlib.contextmanager
def without_saved_tensor_hooks() -> Iterator[None]:
    """An enclosing `torch.utils.checkpoint` would run its whole region again for each backward pass of a solver."""
    engine = torch._C._autograd
    with contextlib.ExitStack() as stack:
        if _top_hooks is None and has_saved_tensor_hooks():
            # Only the innermost hooks act, so these cover the ones that cannot be taken off.
            stack.enter_context(torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved))
        while _top_hooks is not None and (hooks := _top_hooks(False)) is not None:
            engine._pop_saved_tensors_default_hooks()
            stack.callback(engine._push_saved_tensors_default_hooks, *hooks)
        yield


@contextlib.contextmanager
def suspended() -> Iterator[None]:
    """Leaves every transform, forward mode, inference mode and autocast."""
    with contextlib.ExitStack() as stack:
        if in_func():
            stack.enter_context(pyfunctorch.temporarily_clear_interpreter_stack())
            stack.enter_context(_Unwrap())
        stack.enter_context(torch.inference_mode(False))
        # Not by a function: torch 2.6 would compile that on its own, and keep its answer when autocast changes.
        stack.enter_context(torch._C._DisableAutocast())
        if forward_ad._current_level >= 0:
            stack.enter_context(forward_ad._set_fwd_grad_enabled(False))
        try:
            yield
        except _Mapped:
            raise NotImplementedError(_NO_VMAP) from None
