"""A device that computes on the CPU, and counts what it is asked. As CUDA does, it refuses to mix with CPU tensors,
adds up in no fixed order, and does not survive an index out of range.

It takes torch's slot for a backend of one's own, which cannot be given back. So it gets a process to itself.
"""

import collections
import contextlib
import dataclasses
import functools
import re
import traceback
from pathlib import Path

import numpy as np
import torch
from torch.utils import backend_registration

NAME = "simulated"
aten = torch.ops.aten
_COPIES = (aten.copy_.default, aten._to_copy.default)
_INDEXING = (aten.index.Tensor, aten.index_put.default, aten.index_put_.default, aten._index_put_impl_.default)
# These take no CPU tensor, not even one of a single number.
_STRICT = (aten.cat.default, aten.stack.default, aten.index_select.default, aten.gather.default)
_ATOMIC = (aten.index_add, aten.index_add_, aten.scatter_add, aten.scatter_add_)
_FACTORIES = (
    "empty.memory_format empty_strided zeros ones full eye eye.m arange arange.start arange.start_step linspace "
    "logspace scalar_tensor rand randn randint randint.low randperm _efficientzerotensor tril_indices triu_indices"
)


@dataclasses.dataclass
class Counts:
    """`reads` are the waits of the host for a value, by the line of torchgne that caused them."""

    operations: int = 0
    reads: collections.Counter = dataclasses.field(default_factory=collections.Counter)


class DeviceAssert(BaseException):
    """No `except Exception` recovers from it, as none does from an assertion in a CUDA kernel."""


_counting = []
_shuffler = np.random.default_rng(0)
_generator = torch.Generator()


@contextlib.contextmanager
def counted():
    _counting.append(Counts())
    try:
        yield _counting[-1]
    finally:
        _counting.pop()


def _tensors(value):
    """With `_mapped`, far faster than torch's pytrees, which took most of the time."""
    if isinstance(value, (list, tuple, dict)):
        return [tensor for item in (value.values() if isinstance(value, dict) else value) for tensor in _tensors(item)]
    return [value] if isinstance(value, torch.Tensor) else []


def _mapped(function, value):
    if isinstance(value, dict):
        return {name: _mapped(function, item) for name, item in value.items()}
    if isinstance(value, (list, tuple)):
        return (list if isinstance(value, list) else tuple)([_mapped(function, item) for item in value])
    return function(value) if isinstance(value, torch.Tensor) else value


def _waits(func, args, leaves_device):
    if func in _INDEXING:
        masks = [i for i in args[1] if isinstance(i, Simulated) and i.dtype == torch.bool]
        # One number under one mask is a `masked_fill`.
        return bool(masks) and not (func is not aten.index.Tensor and len(args[1]) == 1 and args[2].numel() == 1)
    tags = (torch.Tag.data_dependent_output, torch.Tag.dynamic_output_shape)
    return leaves_device or func is aten._linalg_check_errors.default or any(tag in func.tags for tag in tags)


def _count(waits):
    for counts in _counting:
        counts.operations += 1
        if waits:
            frames = [f for f in traceback.extract_stack() if "torchgne" in Path(f.filename).parts]
            counts.reads[" < ".join(f"{Path(f.filename).name}:{f.lineno}" for f in frames[:-4:-1])] += 1


def _refuse_mixing(func, args, kwargs):
    if func in _COPIES:
        return
    # CUDA takes indices from the CPU, but lends none to it.
    checked = (args[0], *args[2:]) if func in _INDEXING else args
    for place, value in enumerate(_tensors((checked, kwargs))):
        if not isinstance(value, Simulated):
            written = place == 0 and value is args[0] and func._schema.is_mutable
            if value.ndim or written or func in _STRICT:
                raise RuntimeError(
                    f"Expected all tensors to be on the same device, but found {NAME}:0 and {value.device} in {func}"
                )


def _shuffled(func, args):
    """The arguments of an operation that uses atomic additions on CUDA, with the terms in another order."""
    if func.overloadpacket not in _ATOMIC or not args[2].ndim:
        return args
    target, axis, index, terms, *rest = args
    index_axis = axis if index.ndim > 1 else 0
    if index.shape[index_axis] != terms.shape[axis]:
        return args
    order = torch.from_numpy(_shuffler.permutation(terms.shape[axis]))
    return target, axis, index.index_select(index_axis, order), terms.index_select(axis, order), *rest


@contextlib.contextmanager
def _asserting(args):
    try:
        yield
    except (IndexError, RuntimeError) as error:
        tensors = _tensors(args)
        # An index that is a Python number is checked on the host.
        in_kernel = len(tensors) > 1 and any(value.dtype in (torch.int32, torch.int64) for value in tensors[1:])
        if in_kernel and re.search("index.* out of (bounds|range)|out of range.*index", str(error), re.IGNORECASE):
            raise DeviceAssert(f"device-side assert triggered: {error}") from error
        raise


@contextlib.contextmanager
def _own_generator():
    host = torch.get_rng_state()
    torch.set_rng_state(_generator.get_state())
    try:
        yield
    finally:
        _generator.set_state(torch.get_rng_state())
        torch.set_rng_state(host)


def _run(func, args, kwargs):
    _refuse_mixing(func, args, kwargs)
    target = kwargs.get("device")
    leaves = (target is not None and target.type != NAME) or (
        func is aten.copy_.default and not isinstance(args[0], Simulated)
    )
    if _counting:
        _count(_waits(func, args, leaves))
    if kwargs.get("generator") is not None:
        raise RuntimeError(f"Expected a '{NAME}' device type for generator but found 'cpu'")
    if target is not None and not leaves:
        kwargs = {**kwargs, "device": torch.device("cpu")}
    given = {id(value.held): value for value in _tensors((args, kwargs)) if isinstance(value, Simulated)}
    args, kwargs = _mapped(lambda value: value.held if isinstance(value, Simulated) else value, (args, kwargs))
    generator = _own_generator() if torch.Tag.nondeterministic_seeded in func.tags else contextlib.nullcontext()
    with generator, _asserting(args):
        result = func(*_shuffled(func, args), **kwargs)

    def wrapped(value):
        if func._schema.is_mutable and id(value) in given:
            return given[id(value)].reshaped()
        return Simulated(value)

    if func is aten._efficientzerotensor.default:
        result = torch.zeros(result.shape, dtype=result.dtype)
    return result if leaves else _mapped(wrapped, result)


class Simulated(torch.Tensor):
    __torch_function__ = torch._C._disabled_torch_function_impl

    @staticmethod
    def __new__(cls, held):
        strided = {"strides": held.stride(), "storage_offset": held.storage_offset()} if not held.is_sparse else {}
        tensor = cls._make_wrapper_subclass(
            cls, held.shape, dtype=held.dtype, layout=held.layout, device=f"{NAME}:0", **strided
        )
        tensor.held = held
        return tensor

    def __init__(self, held):
        pass

    @classmethod
    def __torch_dispatch__(cls, func, types, args=(), kwargs=None):
        return _run(func, args, kwargs or {})

    def reshaped(self):
        """Follows an operation that changed the shape in place."""
        if not self.held.is_sparse and (self.shape, self.stride()) != (self.held.shape, self.held.stride()):
            with torch._C._DisableTorchDispatch(), torch._C._AutoDispatchBelowADInplaceOrView():
                self.data = Simulated(self.held)
        return self

    # With these, `Module.to` keeps each parameter's identity, as it does on CUDA.
    def __tensor_flatten__(self):
        return ["held"], None

    @staticmethod
    def __tensor_unflatten__(inner, *_):
        return Simulated(inner["held"])

    def untyped_storage(self):
        return self.held.untyped_storage()

    def tolist(self):
        return self.cpu().tolist()

    def __format__(self, form):
        return format(self.detach().cpu(), form)

    def __repr__(self):
        return f"{self.held} on {NAME}"


AVAILABLE = hasattr(backend_registration, "_setup_privateuseone_for_python_backend")


class _Module(backend_registration._DummyBackendModule if AVAILABLE else object):
    def manual_seed_all(self, seed):
        _generator.manual_seed(seed)

    def get_rng_state(self, device=None):
        return _generator.get_state()

    def set_rng_state(self, state, device=None):
        _generator.set_state(state)

    def get_amp_supported_dtype(self):
        return [torch.float16, torch.bfloat16]

    def synchronize(self, device=None):
        pass


@functools.cache
def install():
    """Must come before the first backward pass of the process. Returns what keeps the device registered."""
    backend_registration._setup_privateuseone_for_python_backend(NAME, _Module())
    library = torch.library.Library("aten", "IMPL")
    for name in _FACTORIES.split():
        packet, _, overload = name.partition(".")
        func = getattr(getattr(aten, packet), overload or "default")
        library.impl(func, lambda *args, _func=func, **kwargs: _run(_func, args, kwargs), "PrivateUse1")
    # `torch.tensor` copies with dispatch to Python turned off.
    library.impl("_copy_from", lambda source, to, _=False: _run(aten.copy_.default, (to, source), {}), "PrivateUse1")
    return library


def named(name):
    """The device that a `--device` option names, ready for use."""
    if name.partition(":")[0] == NAME:
        if not AVAILABLE:
            raise SystemExit(f"torch {torch.__version__} is too old to hold the simulated device")
        install()
    try:
        return torch.zeros(1, dtype=torch.float64, device=name).device
    except (RuntimeError, AssertionError, TypeError) as error:
        raise SystemExit(f"--device {name} cannot hold a float64 tensor: {error}") from None
