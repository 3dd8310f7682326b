"""Work done in parts, whose derivatives of any order evaluate each part again rather than keep its tensors.

`torch.utils.checkpoint` does that for first derivatives only.
"""

import contextlib
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import autodiff, transforms, widening
from .tensors import finite_or_zero
from .tolerances import UNKNOWN_ROUNDINGS

Function = Callable[..., tuple[Tensor, ...]]


def _add_up(terms: Sequence[Function], *inputs: Tensor) -> tuple[Tensor, ...]:
    """Nothing outlives its term: a small block left amid each one's freed memory would keep the heap growing."""
    totals = tuple(map(torch.clone, terms[0](*inputs)))
    for term in terms[1:]:
        totals = tuple(map(Tensor.add_, totals, term(*inputs)))
    return totals


class _Sum(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, terms: Sequence[Function], *inputs: Tensor) -> tuple[Tensor, ...]:
        ctx.terms, ctx.count = terms, len(inputs)
        ctx.save_for_backward(*inputs)
        return _add_up(terms, *inputs)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor | None, ...]:
        terms = [partial(_pulled_back, term, ctx.count) for term in ctx.terms]
        return None, *_Sum.apply(terms, *ctx.saved_tensors, *weights)


def _pulled_back(function: Function, count: int, *given: Tensor) -> tuple[Tensor, ...]:
    graph = torch.is_grad_enabled()
    with torch.enable_grad():
        inputs = given[:count] if graph else tuple(map(autodiff.leaf, given[:count]))
        products = torch.stack([(output * weights).sum() for output, weights in zip(function(*inputs), given[count:])])
        return autodiff.pull_back(products, inputs, graph=graph)


def _applies(function: Callable[..., Tensor], *inputs: Tensor) -> bool:
    """Whether a later call can do the same, and the derivatives wanted reach `function` through `inputs` alone."""
    if (
        torch.compiler.is_dynamo_compiling()
        or not torch.is_grad_enabled()
        or transforms.active()
        or transforms.autocasting()
    ):
        return False
    if not all(isinstance(mode, widening.Widen) for mode in transforms.modes()):
        return False
    values, variable = function(*(x.detach() for x in inputs)), autodiff.VARIABLE.get()
    if values.requires_grad and (
        variable is None or torch.autograd.grad(values.sum(), variable, None, True, allow_unused=True)[0] is not None
    ):
        return False
    # Code that is cut off from autograd must still look so.
    return function(*inputs).requires_grad


def concatenated(function: Callable[..., Tensor], parts: Sequence[slice], *inputs: Tensor) -> Tensor:
    """`function(part, *inputs)` for each part of the last axis. Where that is safe, its graph keeps none of them."""
    lean = _applies(partial(function, slice(0, 1)), *inputs)
    call = partial(widening.widened, function) if lean and transforms.modes() else function
    first: list[Tensor] = []

    def term(part: slice, *points: Tensor) -> tuple[Tensor]:
        with transforms.without_autocast() if lean else contextlib.nullcontext():
            values = autodiff.traced(call, part, *points)
        if first and not _agree(values.detach(), first[0][..., part]):
            raise RuntimeError(
                "the game changed between a call and its backward pass, which with this many players evaluates it again"
            )
        return (torch.nn.functional.pad(values, (part.start, parts[-1].stop - part.stop)),)

    terms = [partial(term, part) for part in parts]
    (total,) = _Sum.apply(terms, *inputs) if lean else _add_up(terms, *inputs)
    # The library's own backward passes follow at once.
    if lean and autodiff.VARIABLE.get() is None:
        first.append(total.detach().clone())
    return total


def _agree(values: Tensor, expected: Tensor) -> bool:
    rounding = UNKNOWN_ROUNDINGS * torch.finfo(values.dtype).eps * finite_or_zero(expected).abs().amax()
    return not ((values - expected).abs() > rounding).any()
