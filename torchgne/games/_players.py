"""Calls functions of modules with other weights and buffers than those they hold."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from .._core import autodiff, replicas

Call = Callable[[Sequence[nn.Module]], Tensor]
_CHECKPOINTED = "torchgne found a function that hooks its saved tensors"


def call(players: nn.ModuleList, function: Callable[..., Any], tensors: dict[str, Tensor]) -> Any:
    """`tensors` is left with the buffers as `function` left them."""
    with replicas.wrappers_silenced(players):
        return torch.func.functional_call(players, tensors, (lambda modules, _: function(modules), None))


def call_unless_checkpointed(players: nn.ModuleList, function: Call, tensors: dict[str, Tensor]) -> Tensor | None:
    """`torch.utils.checkpoint` runs again in the backward pass, when the modules have their own weights back."""
    try:
        with torch.autograd.graph.disable_saved_tensors_hooks(_CHECKPOINTED):
            return call(players, function, tensors)
    except RuntimeError as error:
        if _CHECKPOINTED not in str(error):
            raise
    return None


def call_checkpointed(
    players: nn.ModuleList, function: Call, tensors_at: Callable[[Tensor], dict[str, Tensor]], a: Tensor
) -> Tensor:
    """Its backward pass sees the same weights as its forward pass."""
    point = autodiff.leaf(a) if a.requires_grad else a
    tensors = tensors_at(point)
    # A second run must start from the same buffers, which a power iteration changes.
    first = {name: tensors[name].clone() for name, _ in players.named_buffers()}
    values = call(players, function, tensors)
    if not values.requires_grad:
        return values
    leaves = _leaves(values)

    def backward(weights: Tensor) -> tuple[Tensor, ...]:
        again = tensors | {name: buffer.clone() for name, buffer in first.items()}
        with torch.enable_grad():
            return call(players, lambda _: autodiff.pull_back(values, leaves, weights), again)

    return _Deferred.apply(values.detach(), backward, *(a if leaf is point else leaf for leaf in leaves))


def _leaves(values: Tensor) -> tuple[Tensor, ...]:
    pending: list[Any] = [torch.autograd.graph.get_gradient_edge(values).node]
    seen, found = set(), []
    while pending:
        node = pending.pop()
        if node is not None and node not in seen:
            seen.add(node)
            found += [node.variable] if hasattr(node, "variable") else []
            pending += [earlier for earlier, _ in node.next_functions]
    return tuple(found)


class _Deferred(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, backward: Callable[[Tensor], tuple[Tensor, ...]], *_: Tensor) -> Tensor:
        ctx.pull_back = backward
        return values.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("a ModuleGame that uses torch.utils.checkpoint has no second derivatives")
        return None, None, *ctx.pull_back(weights)
