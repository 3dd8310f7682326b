"""Makes user functions safe on batches: finds those written for one profile, and vectorises them."""

import functools
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from . import autodiff, deadline
from .guarded_indexing import guarded
from .tensors import AGREEMENT_POWER, cast, finite_or_zero, largest

_ADVICE = (
    "Write it for profiles of shape (..., D): a[..., 0] in place of a[0] or a[:, 0], a.sum(-1, keepdim=True) "
    "in place of a.sum(), torch.stack(values, -1) to collect results, a @ M.mT in place of M @ a, and torch.where "
    "in place of if."
)
_VMAP_RULE = "Or give its autograd.Function setup_context and generate_vmap_rule, so that torch.vmap can do that."
# What torch raises when shapes do not fit.
SHAPE_ERRORS = (RuntimeError, IndexError, ValueError)


def as_columns(result: Any, a: Tensor, name: str) -> Tensor:
    """A function's result as `(..., k)`: lists are stacked, and a missing last axis is added."""
    batch = a.shape[:-1]
    if isinstance(result, (list, tuple)) and result:
        columns = [
            a.new_full((*batch, 1), item) if isinstance(item, (int, float)) else as_columns(item, a, name)
            for item in result
        ]
        return torch.cat(columns, -1)
    if not isinstance(result, Tensor):
        raise TypeError(
            f"{name} must return a tensor or a list of tensors, got {type(result).__name__}. "
            "Compute it with torch operations, so that autograd can differentiate it."
        )
    if result.shape == batch:
        result = result.unsqueeze(-1)
    if result.shape[:-1] != batch:
        raise ValueError(
            f"{name} returned shape {tuple(result.shape)} for a profile of shape {tuple(a.shape)}; expected "
            f"the same leading axes, {tuple(batch)}. If its data is batched, give the game that batch_shape."
        )
    return cast(result, a.dtype)


def agree(first: Tensor, second: Tensor, spread: Tensor | float = 0.0) -> bool:
    """Equal up to rounding. `spread` is how much such values vary, for those that cancel to nearly 0."""
    if first.shape != second.shape:
        return False
    slack = torch.finfo(first.dtype).eps ** AGREEMENT_POWER * (
        largest(finite_or_zero(first).abs()).unsqueeze(-1) + spread
    )
    return bool((((first - second).abs() <= slack) | ~(first.isfinite() | second.isfinite())).all())


def mixing_fault(function: Callable[[Tensor], Tensor], probes: Tensor, advice: str = _ADVICE) -> str | None:
    """How `function` fails to treat profiles independently, if it does. `probes` is `(2 or 3, *batch, D)`."""
    function = deadline.checking(function)
    try:
        with guarded(probes.device):
            single = function(probes[0])
            # Two shapes, so that no one accident of shapes lets a wrong axis pass.
            stacked, other = function(probes), function(probes[[1, 1, 0]].unsqueeze(0))
    except SHAPE_ERRORS as error:
        return f"{str(error).rstrip('.')}. It must broadcast over batch axes. {advice}"
    spread = largest(finite_or_zero(stacked[1:] - stacked[0]).abs().amax(0)).unsqueeze(-1)
    pairs = [(single, stacked[0], spread), (single, other[0, 2], spread), (stacked[1], other[0, 0], spread)]
    # Along each batch axis in turn, all but one instance change; that one must keep its value.
    for axis, size in enumerate(probes.shape[1:-1]):
        for kept in {0, size - 1} if size > 1 else ():
            changed = probes[1].clone()
            changed.select(axis, kept).copy_(probes[0].select(axis, kept))
            before, after, slack = (part.select(axis, kept) for part in (single, function(changed), spread))
            pairs.append((before, after, slack))
    if all(agree(*pair) for pair in pairs):
        return None
    if not agree(single, function(probes[0]), spread):
        return "it gives different values for the same profile, so it draws random numbers or keeps state"
    return f"it does not broadcast, as its value for one profile changes with the others in a batch. {advice}"


def vectorised(function: Callable[[Tensor], Tensor], a: Tensor, native_ndim: int | None) -> Tensor:
    """Maps `function`, which handles only its last `abs(native_ndim)` axes, over the others.

    A negative number asks for a loop, which also serves code that branches on its values.
    """
    if native_ndim is None or a.ndim <= abs(native_ndim):
        return function(a)
    extra = a.shape[: a.ndim - abs(native_ndim)]
    flat = a.flatten(0, len(extra) - 1)
    values = torch.vmap(function)(flat) if native_ndim > 0 else torch.stack([function(one) for one in flat])
    return values.unflatten(0, extra)


def _leaks(function: Callable[[Tensor], Tensor], probes: Tensor) -> bool:
    """Whether far probes change the value at the first, as they do under `relu(a.sum() - 50)`."""
    function = deadline.checking(function)
    for part in autodiff.chunks(len(probes) - 1, probes[0].numel(), probes):
        numbers = [0, *range(1 + part.start, 1 + part.stop)]
        try:
            with guarded(probes.device):
                together = function(probes[numbers])
        except (*SHAPE_ERRORS, AssertionError, ArithmeticError):
            return False
        near = function(probes[[min(number, 1) for number in numbers]])
        if not agree(near[0], together[0], largest(finite_or_zero(near[1] - near[0]).abs()).unsqueeze(-1)):
            return True
    return False


def native_ndim(function: Callable[[Tensor], Tensor], probes: Tensor, name: str) -> int | None:
    """The argument of `vectorised` that makes `function` safe; `None` where it is safe as it is.

    `probes` is `(m, *batch, D)`, with two near ones first.
    """
    fault = mixing_fault(function, probes[:2])
    if fault is None and not _leaks(function, probes):
        return None
    ndims = sorted({1, probes.ndim - 1})
    # A loop is slow, so it only mends what would otherwise pass and give wrong values.
    for ndim in ndims + ([-ndim for ndim in ndims] if fault is None else []):
        remaining = mixing_fault(functools.partial(vectorised, function, native_ndim=ndim), probes[:2])
        if remaining is None:
            return ndim
        if fault and "autograd.Function" in remaining and _VMAP_RULE not in fault:
            fault = f"{fault} {_VMAP_RULE}"
    if fault is None:
        # It may never mix where it matters, and is tried again at the point that is returned.
        return None
    raise ValueError(f"{name} cannot be used: {fault}")


def detached_error(name: str) -> ValueError:
    return ValueError(
        f"{name} is detached from autograd: it changes with the profile but has no gradient. "
        "Remove .detach(), .item(), .numpy(), torch.no_grad() and torch.tensor([...]) from it."
    )


def require_graph(function: Callable[[Tensor], Tensor], probes: Tensor, name: str) -> None:
    """Refuses a function that moves with the profile while autograd sees no path through it."""
    with torch.enable_grad():
        values = autodiff.traced(function, autodiff.leaf(probes))
    if not values.requires_grad and (values[0] - values[1]).nan_to_num(0.0).any():
        raise detached_error(name)
