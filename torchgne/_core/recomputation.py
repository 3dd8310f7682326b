"""Long sums whose derivatives, of any order, evaluate each term again rather than keep its tensors.

`torch.utils.checkpoint` does that for first derivatives only.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from . import autodiff, transforms, widening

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
    """Whether a later call gives the same, and the derivative under way reaches `function` through `inputs` alone."""
    variable = autodiff.VARIABLE.get()
    if variable is None or not torch.is_grad_enabled() or transforms.active():
        return False
    if not all(isinstance(mode, widening.Widen) for mode in transforms.modes()):
        return False
    values = function(*(x.detach() for x in inputs))
    if (
        values.requires_grad
        and torch.autograd.grad(values.sum(), variable, None, True, allow_unused=True)[0] is not None
    ):
        return False
    # Code that is cut off from autograd must still look so.
    return function(*inputs).requires_grad


def total(term: Callable[..., Tensor], parts: Sequence[slice], *inputs: Tensor) -> Tensor:
    """The sum of `term(part, *inputs)`. Where that is safe, its graph takes the memory of one term."""
    lean = not torch.compiler.is_compiling() and _applies(partial(term, slice(0, 1)), *inputs)
    call = partial(widening.widened, term) if lean and transforms.modes() else term
    terms = [lambda *points, part=part: (autodiff.traced(call, part, *points),) for part in parts]
    return (_Sum.apply(terms, *inputs) if lean else _add_up(terms, *inputs))[0]
