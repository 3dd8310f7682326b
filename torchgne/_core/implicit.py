"""Gradients of a KKT point by the implicit function theorem. Memory does not depend on the steps taken."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor
from torch.autograd.function import once_differentiable
from torch.overrides import TorchFunctionMode

from . import autodiff
from .active_set import ActiveSet
from .problem import Problem
from .region import Region
from .tensors import fixed_uniform, largest, select

# A scaled response above this comes from the regularisation: the system is singular.
_SINGULAR = 3e7


class _BorrowGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, value: Tensor, surrogate: Tensor, keep: Tensor) -> Tensor:
        ctx.save_for_backward(keep)
        ctx.dtype = surrogate.dtype
        return value.clone()

    @staticmethod
    @once_differentiable
    def backward(ctx: Any, grad: Tensor) -> tuple[None, Tensor, None]:
        return None, select(ctx.saved_tensors[0], grad, torch.zeros_like(grad)).to(ctx.dtype), None


def borrow_gradient(value: Tensor, surrogate: Tensor, keep: Tensor) -> Tensor:
    """`value`, with the first derivatives of `surrogate` where `keep`, and zero ones elsewhere."""
    return _BorrowGradient.apply(value.detach(), surrogate, keep)


class _ReplaceNonFinite(TorchFunctionMode):
    """Repeats an operation that gave non-finite values, with 1 in place of the inputs that caused them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not isinstance(result, Tensor) or not result.is_floating_point() or result.isfinite().all():
            return result
        spoiled = ~result.isfinite()

        def mend(tensor: Tensor) -> Tensor:
            if not tensor.is_floating_point():
                return tensor
            if not tensor.isfinite().all():
                return torch.where(tensor.isfinite(), tensor, 1)
            return torch.where(spoiled, 1, tensor) if tensor.shape == spoiled.shape else tensor

        return func(*autodiff.map_tensors(mend, args), **(kwargs or {}))


def isolated(function: Callable[[], Tensor], keep: Tensor) -> Tensor:
    """`function()`, built so that NaN in the instances not kept cannot reach a parameter that all share.

    Masking the result is not enough, since backward multiplies the zero gradient by the NaN.
    """
    plain = autodiff.traced(function)
    if keep.all() or plain.isfinite().all():
        return plain
    with _ReplaceNonFinite():
        mended = autodiff.traced(function)
    return mended if torch.equal(mended[keep], plain[keep]) else plain


@dataclass
class Attached:
    """`regular` marks the instances whose x has a gradient, `priced` those whose y has one."""

    x: Tensor
    y: Tensor
    regular: Tensor
    priced: Tensor


def attach(
    problem: Problem, x: Tensor, y: Tensor, region: Region, stationarity: Callable[[], Tensor], keep: Tensor
) -> Attached:
    """Gives a solution the gradient of one exact Newton step on its active set.

    `region` and the residual that `stationarity` computes at the solution carry the parameters' graph.
    `problem` carries none.
    """
    with torch.no_grad():
        point = problem.at(x)
        scales = problem.scales(point, problem.jacobian(x))
        guess = ActiveSet.guess(problem, point, y, scales)
        guess.rows = guess.rows & (point.rows.map(torch.abs).apply(torch.ones_like(x)) > 0)
        solve = guess.factor(point, problem.linearize(x, y), scales)
        unit, row_unit = scales.curvature.sqrt(), scales.compliance.sqrt()
        push = (1 + fixed_uniform(x.shape[-1:], x, seed=2)) * unit * ~(guess.at_lower | guess.at_upper)
        pull = (1 + fixed_uniform(y.shape[-1:], x, seed=3)) * row_unit * guess.rows
        moved, repriced = solve(push, pull)
        regular = keep & (largest((moved * unit).abs()) < _SINGULAR)
        priced = regular & (largest((repriced * row_unit).abs()) < _SINGULAR)

    values = replace(problem, region=region).values
    residual = isolated(lambda: torch.cat([stationarity(), values(x)], -1), regular)
    rx, ry = residual.split([x.shape[-1], y.shape[-1]], -1)
    zero = x.new_zeros(())
    dx, dy = solve(select(regular, guess.pin(region, -rx), zero), select(regular, -ry * guess.rows, zero))
    return Attached(borrow_gradient(x, dx, regular), borrow_gradient(y, dy, priced), regular, priced)
