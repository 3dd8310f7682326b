"""Finds the shapes of a model's functions, and the batch axes of the tensors that they capture."""

import contextlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from .._core import autodiff, broadcasting
from .._core.guarded_indexing import guarded
from .axes import bare
from .variables import Function, UnknownName, Variables, View

# A batch whose profiles would have more entries than this is not guessed, and must be declared.
_MOST_ENTRIES = 2**22


@dataclass
class Inspected:
    """The function with its axes, the batch that it needs, and the names that it reads."""

    function: Function
    batch: torch.Size
    reads: set[str]


class _Operands(TorchFunctionMode):
    """Notes the first axes of the tensors in an operation that fails. They may be a batch that the others lack."""

    def __init__(self) -> None:
        super().__init__()
        self.prefixes: list[torch.Size] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        try:
            return func(*args, **(kwargs or {}))
        except broadcasting.SHAPE_ERRORS:
            autodiff.map_tensors(self._note, args)
            raise

    def _note(self, tensor: Tensor) -> Tensor:
        self.prefixes += [tensor.shape[: count + 1] for count in range(tensor.ndim) if tensor.shape[count] > 1]
        return tensor


def inspect(function: Function, variables: Variables, point: Tensor, batch: torch.Size) -> Inspected:
    """`point` is one profile. The function may be written for one profile, or for any leading axes."""
    failures = []
    for leading in _batches(function, variables, point, batch):
        try:
            result, reads = _evaluated(function, variables, point, leading)
        except UnknownName:
            raise
        except broadcasting.SHAPE_ERRORS as error:
            failures.append(ValueError(f"{function.subject} cannot be evaluated: {error}"))
            failures[-1].__cause__ = error
            continue
        if function.axes is not None and result.shape == (*leading, *function.shape):
            return Inspected(function, leading, reads)
        own = _own_batch(function, variables, point, leading, result.shape)
        if own is not None:
            axes = bare(result.shape[len(own) :]) if function.axes is None else function.axes
            return Inspected(replace(function, axes=axes), own, reads)
        if function.axes is not None:
            failures.append(function.wrong_shape(result, leading))
        elif batch and result.shape[: len(batch)] == batch:
            raise ValueError(
                f"{function.subject} returns the shape {tuple(result.shape)}, which could begin with the batch or with "
                "rows. Give it a shape or an index, or sum over the last axes only, as in x.sum(-1)."
            )
        elif not leading:
            return Inspected(replace(function, axes=bare(result.shape)), leading, reads)
    raise failures[0]


def require_own_data(found: Inspected, variables: Variables, point: Tensor, events: Mapping[str, int]) -> None:
    """A sweep that is as long as another axis broadcasts along that one, with no error. So change one instance."""
    function, batch = found.function, found.batch
    for name in sorted(found.reads & events.keys()):
        data = View(variables, point)[name].detach()
        own = data.shape[: data.ndim - events[name]]
        if own != batch or batch.numel() < 2:
            continue
        changed, results = data.clone(), []
        changed[(0,) * len(own)] += (1 + changed[(0,) * len(own)].abs()) / 8
        for values in (data, changed):
            view = View(variables, point.expand(*batch, -1))
            view._read[name] = values
            results.append(function.result(view).reshape(batch.numel(), -1)[1:])
        if not broadcasting.agree(*results):
            raise ValueError(
                f"{function.subject} uses one instance's {name!r} in the others. Its batch axes come first, so give it "
                f"those that it lacks on the right, as in v.{name}[..., None]."
            )


def _batches(function: Function, variables: Variables, point: Tensor, batch: torch.Size) -> Iterator[torch.Size]:
    """The leading axes to try it on: those that are known, none, and then those that a failure suggests."""
    yield from dict.fromkeys([batch, torch.Size()])
    if not batch:
        with contextlib.suppress(*broadcasting.SHAPE_ERRORS), _Operands() as operands:
            _evaluated(function, variables, point, batch)
        yield from (each for each in dict.fromkeys(operands.prefixes) if each.numel() * len(point) <= _MOST_ENTRIES)


def _evaluated(function: Function, variables: Variables, point: Tensor, leading: torch.Size) -> tuple[Tensor, set[str]]:
    # NumPy and pandas refuse a profile that requires a gradient, which shows where they are used.
    with torch.enable_grad(), guarded(point.device):
        view = View(variables, autodiff.leaf(point).expand(*leading, -1))
        return autodiff.traced(function.result, view), set(view._read)


def _own_batch(
    function: Function, variables: Variables, point: Tensor, leading: torch.Size, shape: torch.Size
) -> torch.Size | None:
    """The first axes of a result are batch axes if profiles that have them, after one more, add just that one."""
    copies = next(count for count in range(2, len(shape) + 3) if count not in shape)
    for count in range(len(leading), len(shape) + 1):
        if function.axes is not None and shape[count:] != function.shape:
            continue
        # A sum that was forgotten looks like a vast batch, so one instance stands for all.
        trial = torch.Size([copies, *[1] * (count - len(leading)), *shape[count - len(leading) : count]])
        try:
            if _evaluated(function, variables, point, trial)[0].shape == (copies, *shape):
                return shape[:count]
        except broadcasting.SHAPE_ERRORS:
            continue
    return None
