"""Gives a value that was found without a graph the derivatives of another expression."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import autodiff, transforms
from .tensors import AGREEMENT_POWER, finite_or_zero, select


def borrow_derivatives(value: Tensor, surrogate: Tensor, keep: Tensor) -> Tensor:
    """`value`, with the derivatives of `surrogate` in the instances `keep`, and zero ones elsewhere."""
    change = surrogate - surrogate.detach()
    change = torch.where(change == 0, change, 0)
    return value.detach() + select(keep, change, change.new_zeros(())).to(value.dtype)


class _Remainder(torch.autograd.Function):
    """Zero, as are its first `order` derivatives. The next one raises."""

    generate_vmap_rule = True

    @staticmethod
    def forward(x: Tensor, order: int, message: str) -> Tensor:
        return torch.zeros_like(x)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Tensor, int, str], output: Tensor) -> None:
        x, ctx.order, ctx.message = inputs
        ctx.save_for_backward(x)
        ctx.save_for_forward(x)

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, *_: None) -> Tensor:
        if not ctx.order:
            raise NotImplementedError(ctx.message)
        slope = _Remainder.apply(ctx.saved_tensors[0], ctx.order - 1, ctx.message)
        return torch.where(tangent.isfinite(), tangent, 0) * slope

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None]:
        return _Remainder.jvp(ctx, grad), None, None


def limit_order(x: Tensor, order: int, message: str) -> Tensor:
    """`x`, of which a derivative beyond `order` raises an error with this message, where it would be wrong."""
    return x + _Remainder.apply(x, order, message)


class _KnownGradient(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, x: Tensor, value: Tensor, gradient: Tensor, message: str) -> Tensor:
        ctx.save_for_backward(x, gradient)
        ctx.message = message
        return value.clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor, None, None, None]:
        x, gradient = ctx.saved_tensors
        if torch.is_grad_enabled():
            gradient = gradient + _Remainder.apply(x, 0, ctx.message)
        return grad.unsqueeze(-1) * gradient, None, None, None


def with_gradient(value: Tensor, x: Tensor, gradient: Tensor, message: str) -> Tensor:
    """`value`, `(...)`, with this gradient in `x`, `(..., D)`. A second derivative raises an error with the message."""
    return _KnownGradient.apply(x, value, gradient, message)


def refuse_derivatives(value: Tensor, data: Tensor, message: str) -> Tensor:
    """`value`, whose derivative in any tensor that the number `data` depends on raises an error with this message."""
    return value.detach() + _Remainder.apply(data, 0, message).to(value.dtype)


def _is_dense_real(value: Any) -> bool:
    """A sparse matrix is one for the whole batch, so it holds nothing of any one instance."""
    return isinstance(value, Tensor) and value.is_floating_point() and value.layout == torch.strided


def _all_finite(tensor: Tensor) -> bool:
    return bool(transforms.unwrapped(tensor.isfinite()).all())


class _ReplaceNonFinite(TorchFunctionMode):
    """Repeats an operation that gave non-finite values, with 1 in place of the inputs that caused them."""

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if not _is_dense_real(result) or _all_finite(result):
            return result
        spoiled = ~result.isfinite()

        def mend(tensor: Tensor) -> Tensor:
            if not _is_dense_real(tensor):
                return tensor
            if not _all_finite(tensor):
                return torch.where(tensor.isfinite(), tensor, 1)
            return torch.where(spoiled, 1, tensor) if tensor.shape == spoiled.shape else tensor

        return func(*autodiff.map_tensors(mend, args), **(kwargs or {}))


def without_nan(function: Callable[[], Tensor]) -> Tensor:
    """`function()`, with finite values in place of all others on its way."""
    with _ReplaceNonFinite():
        return autodiff.traced(function)


def isolated(function: Callable[[], Tensor], keep: Tensor, rounding: Callable[[], Tensor]) -> Tensor:
    """`function()`, built so that NaN in the instances not kept cannot reach a parameter that all share.

    Masking the result is not enough, since backward multiplies the zero gradient by the NaN. The kept instances
    must keep their values, up to `rounding()`: a GPU adds in no fixed order, so two evaluations may differ.
    """
    plain = autodiff.traced(function)
    if keep.all() or plain.isfinite().all():
        return plain
    mended = without_nan(function)
    with autodiff.no_graph():
        allowed = rounding() + torch.finfo(plain.dtype).eps ** AGREEMENT_POWER * finite_or_zero(plain).abs()
        same = ((mended == plain) | ((mended - plain).abs() <= allowed))[keep].all()
    return mended if same else plain
