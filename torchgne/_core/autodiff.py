"""Derivatives of user functions, in any grad mode.

Instances never interact, so the gradient of a sum over instances holds each one's own gradient.
Jacobians use the same fact: copies of the point go on a new left axis, one copy per row.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, TypeVar

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from . import deadline, transforms
from .tensors import finite_or_zero, fixed_uniform, left_axis
from .tolerances import CHAINED_ROUNDINGS

Result = TypeVar("Result")

# Entries of the stacked copies handed to one call of a user function. Much larger temporaries miss the caches.
_CPU_CHUNK = 2**21
# Other devices need long calls to keep busy, so only their memory sets the limit.
_DEVICE_CHUNK = 2**24
# What code that validates its input raises.
REFUSALS = (ValueError, AssertionError, ArithmeticError, torch.linalg.LinAlgError)
# While a graph is built that serves derivatives in one tensor only, that tensor.
VARIABLE: ContextVar[Tensor | None] = ContextVar("variable", default=None)


def chunks(count: int, entries_each: int, like: Tensor) -> list[slice]:
    size = max(1, (_CPU_CHUNK if like.is_cpu else _DEVICE_CHUNK) // max(1, entries_each))
    return [slice(start, min(start + size, count)) for start in range(0, count, size)]


@contextlib.contextmanager
def no_graph() -> Iterator[None]:
    """No derivative is tracked, in any mode, yet tensors made here can enter a graph."""
    if torch.compiler.is_dynamo_compiling():
        with torch.no_grad(), transforms.without_autocast():
            yield
    else:
        with transforms.suspended(), torch.no_grad():
            yield


def tracking() -> bool:
    """Whether the caller may want derivatives. Forward mode works under `torch.no_grad()` too."""
    return torch.is_grad_enabled() or transforms.in_forward_mode()


def carries_derivatives(*tensors: Tensor) -> bool:
    return transforms.active() or any(tensor.requires_grad for tensor in tensors)


def map_tensors(function: Callable[[Tensor], Tensor], value: Any) -> Any:
    if isinstance(value, Tensor):
        return function(value)
    if type(value) in (list, tuple):
        return type(value)(map_tensors(function, item) for item in value)
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


class _CloneInferenceTensors(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = map_tensors(lambda t: t.clone() if t.is_inference() else t, (args, kwargs or {}))
        return func(*args, **kwargs)


def traced(function: Callable[..., Result], *inputs: Any) -> Result:
    """Calls `function`, even if it captured tensors made in inference mode, which autograd refuses."""
    try:
        return function(*inputs)
    except RuntimeError as error:
        if "inference tensor" not in str(error).lower():
            raise
    with _CloneInferenceTensors():
        return function(*inputs)


def or_nan(function: Callable[[Tensor], Tensor], points: Tensor, width: int) -> Tensor:
    """`function(points)`, of shape `(m, ..., width)`, with NaN at those of the m points that it refuses.

    Probes reach the bounds and far beyond the iterates, where code that validates its input may raise.
    """
    try:
        return function(points)
    except REFUSALS:
        if len(points) == 1:
            return points.new_full((*points.shape[:-1], width), torch.nan)
    return torch.cat([or_nan(function, half, width) for half in points.tensor_split(2)])


def leaf(x: Tensor) -> Tensor:
    return (x.clone() if x.is_inference() else x).detach().requires_grad_()


@contextlib.contextmanager
def variable(x: Tensor) -> Iterator[Tensor]:
    """`x` as a leaf, in grad mode. The graph built inside need serve no other tensor."""
    with torch.enable_grad():
        x = leaf(x)
        token = VARIABLE.set(x)
        try:
            yield x
        finally:
            VARIABLE.reset(token)


def undifferentiable(culprits: Sequence[str]) -> str:
    """What to tell the author of these custom functions."""
    return (
        f"autograd cannot differentiate the backward of the autograd.Function {' or '.join(culprits)}. Write it in "
        "torch operations on the inputs and outputs that save_for_backward kept, with no once_differentiable, NumPy "
        "or detach. torch.autograd.gradgradcheck tests that."
    )


def pull_back(
    output: Tensor,
    inputs: tuple[Tensor, ...],
    weights: Tensor | None = None,
    *,
    graph: bool = False,
    last: bool = False,
) -> tuple[Tensor, ...]:
    """The gradient of `(weights * output).sum()`; zero for an input that the output ignores.

    The `last` pass through a graph frees it, which a compiled function may insist on.
    """
    if not output.requires_grad:
        return tuple(torch.zeros_like(x) for x in inputs)
    # A scalar output avoids the slow import that torch's check of `grad_outputs` brings.
    total = output.sum() if weights is None else (output * weights).sum()
    try:
        found = torch.autograd.grad(total, inputs, retain_graph=not last, create_graph=graph, allow_unused=True)
    except RuntimeError as error:
        culprit = transforms.custom_function_that_raised(error) if graph else None
        if culprit is None:
            raise
        raise RuntimeError(f"{undifferentiable([culprit.__name__])} It raised: {error}") from error
    return tuple(torch.zeros_like(x) if g is None else g for x, g in zip(inputs, found))


def value_and_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """`function(x)` and the gradient of its sum, both detached."""
    if torch.compiler.is_dynamo_compiling():
        value, backward = torch.func.vjp(function, x)[:2]
        return value, backward(torch.ones_like(value))[0]
    with variable(x) as x:
        value = traced(function, x)
        return value.detach(), pull_back(value, (x,), last=True)[0]


def gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    return value_and_gradient(function, x)[1]


def attached_gradient(function: Callable[[Tensor], Tensor], x: Tensor) -> Tensor:
    """The gradient of `function(x).sum()`, itself differentiable in `x` and in captured tensors."""
    if transforms.in_func():
        return torch.func.grad(lambda z: traced(function, z).sum())(x)
    if transforms.in_forward_mode():
        graph = torch.is_grad_enabled()
        with torch.enable_grad():
            # A leaf would lose the tangent of `x`.
            shift = leaf(torch.zeros_like(x))
            return pull_back(traced(function, x + shift), (shift,), graph=graph)[0]
    point = x.view_as(x) if x.requires_grad else leaf(x)
    return pull_back(traced(function, point), (point,), graph=True)[0]


def jacobian(function: Callable[[Tensor], Tensor], x: Tensor, count: int) -> Tensor:
    """The `(..., count, D)` Jacobian of `function: (..., D) -> (..., count)`."""

    def rows(part: slice) -> Tensor:
        copies = x.expand(part.stop - part.start, *x.shape).contiguous()
        return gradient(lambda z: function(z)[..., part].diagonal(dim1=0, dim2=-1), copies)

    return torch.cat([rows(part) for part in chunks(count, x.numel(), x)]).movedim(0, -2)


def hessian_rows(function: Callable[[Tensor, slice], Tensor], x: Tensor, cost: int = 1) -> tuple[Tensor, Tensor]:
    """`(..., D)` and `(..., D, D)`: entry j of the gradient, and row j of the Hessian, of what copy j gives.

    `function(copies, rows)` receives the copies for a slice of rows. Non-finite entries, which x^1.8
    gives at 0, become zero: they belong to variables held at a bound.
    """

    def rows(part: slice) -> tuple[Tensor, Tensor]:
        deadline.abandon_if_late()
        with torch.enable_grad():
            copies = leaf(x.expand(part.stop - part.start, *x.shape).contiguous())
            slopes = attached_gradient(lambda z: function(z, part), copies).diagonal(part.start, 0, -1)
            # A view would keep all copies' slopes alive.
            return slopes.detach().clone(), pull_back(slopes, (copies,))[0]

    slopes, stacked = zip(*(rows(part) for part in chunks(x.shape[-1], x.numel() * cost, x)))
    return torch.cat(slopes, -1), finite_or_zero(torch.cat(stacked).movedim(0, -2))


def block_jacobians(output: Tensor, inputs: tuple[Tensor, ...]) -> tuple[Tensor, ...]:
    """Jacobians of `output (..., d)` where every index of `...` depends on that index of the inputs only.

    Each comes as a diagonal `(..., d)` if two probes show it to be one, else as `(..., d, d)`.
    """
    sums, diagonal = diagonal_jacobians(output, inputs)
    if all(diagonal):
        return sums
    with torch.enable_grad():
        units = left_axis(torch.eye(output.shape[-1]).to(output), output.ndim - 1)
        full = tuple(x for x, is_diagonal in zip(inputs, diagonal) if not is_diagonal)
        rows = zip(*(pull_back(output, full, unit) for unit in units))
    return tuple(
        total if is_diagonal else torch.stack(next(rows), -2).nan_to_num_(0.0, 0.0, 0.0)
        for total, is_diagonal in zip(sums, diagonal)
    )


def diagonal_jacobians(output: Tensor, inputs: tuple[Tensor, ...]) -> tuple[tuple[Tensor, ...], list[bool]]:
    """The column sums of the Jacobians of `block_jacobians`, and whether those are their only entries."""
    with torch.enable_grad():
        sums = tuple(map(finite_or_zero, pull_back(output, inputs)))
        if output.shape[-1] == 1:
            return sums, [True] * len(inputs)
        probe = 1 + fixed_uniform(output.shape[-1:], output, seed=1)
        rounding = CHAINED_ROUNDINGS * torch.finfo(output.dtype).eps
        return sums, [
            torch.allclose(finite_or_zero(product), total * probe, rtol=rounding, atol=0)
            for total, product in zip(sums, pull_back(output, inputs, probe))
        ]


def transposed_jacobian_product(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[Tensor], Tensor]:
    """The map `v -> J' v`, for the Jacobian J of `function`."""
    with variable(x) as x:
        return _product(traced(function, x), x)


def jacobian_product(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[Tensor], Tensor]:
    """The map `v -> J v`. It differentiates a backward pass, so the function needs no forward mode."""
    with variable(x) as x:
        values = traced(function, x)
        weights = leaf(torch.ones_like(values))
        return _product(pull_back(values, (x,), weights, graph=True)[0], weights)


def _product(output: Tensor, x: Tensor) -> Callable[[Tensor], Tensor]:
    def product(vector: Tensor) -> Tensor:
        with torch.enable_grad():
            return pull_back(output, (x,), vector)[0]

    return product


def hessian_product(function: Callable[[Tensor], Tensor], x: Tensor) -> Callable[[Tensor], Tensor]:
    """The map `v -> H v`, for the Hessian H of `function(x).sum()`."""
    with variable(x) as x:
        product = _product(attached_gradient(function, x), x)
    return lambda vector: finite_or_zero(product(vector))
