"""Calls functions of modules with other weights and buffers than those they hold."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._core import autodiff, randomness, replicas, transforms

Call = Callable[[Sequence[nn.Module]], Any]
_HOOKED = "torchgne found a function that hooks its saved tensors"


def slots(players: nn.Module, kind: str) -> Iterator[tuple[str, Tensor]]:
    """Each place that holds one of the "parameters" or "buffers", once, even if its module has two names."""
    for prefix, module in players.named_modules():
        yield from getattr(module, f"named_{kind}")(prefix, recurse=False, remove_duplicate=False)


class _Substitute(TorchFunctionMode):
    def __init__(self, by_id: dict[int, Tensor]) -> None:
        super().__init__()
        self._by_id = by_id

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = autodiff.map_tensors(lambda tensor: self._by_id.get(id(tensor), tensor), (args, kwargs or {}))
        return func(*args, **kwargs)


class StandIns:
    """The players with the profile `a` for their `weights`, and with copies of their buffers.

    With `captured`, they also stand in for weights that a function reaches by another way than through a module.
    """

    def __init__(self, players: nn.ModuleList, weights: Sequence[Tensor], a: Tensor, captured: bool) -> None:
        pieces = a.split([weight.numel() for weight in weights])
        self._weights = {id(weight): piece.view_as(weight) for weight, piece in zip(weights, pieces)}
        by_id = self._weights | {id(buffer): buffer.clone() for buffer in players.buffers()}
        places = (*slots(players, "parameters"), *slots(players, "buffers"))
        self.tensors = {name: by_id[id(tensor)] for name, tensor in places if id(tensor) in by_id}
        self._players, self._captured = players, captured

    def call(self, function: Call) -> Any:
        """`tensors` is left with the buffers as `function` left them."""

        def run(modules: Sequence[nn.Module], _: None) -> Any:
            with _Substitute(self._weights) if self._captured else contextlib.nullcontext():
                return function(modules)

        with replicas.wrappers_silenced(self._players):
            # torch's own tying swaps a module with two names twice, and then restores the wrong tensors.
            return torch.func.functional_call(self._players, self.tensors, (run, None), tie_weights=False)


class Caller:
    """Evaluates plainly, until a function is seen to need more."""

    def __init__(self) -> None:
        self.checkpoints = self.captures = False

    def __call__(self, players: nn.ModuleList, weights: Sequence[Tensor], function: Call, a: Tensor) -> Tensor:
        generators, tracked = randomness.of_torch(a.device), torch.is_grad_enabled()
        # A function may take gradients of its own, as for a gradient penalty.
        with torch.enable_grad():
            while (values := self._attempt(players, weights, function, a)) is None:
                randomness.set_torch(generators, a.device)
        return values if tracked or not values.requires_grad else values.detach()

    def _attempt(self, players: nn.ModuleList, weights: Sequence[Tensor], function: Call, a: Tensor) -> Tensor | None:
        point = autodiff.leaf(a) if self.checkpoints and a.requires_grad else a
        stand_ins = StandIns(players, weights, point, self.captures)
        try:
            with (
                contextlib.nullcontext()
                if self.checkpoints
                else torch.autograd.graph.disable_saved_tensors_hooks(_HOOKED)
            ):
                values = stand_ins.call(function)
        except RuntimeError as error:
            if _HOOKED not in str(error) or self.checkpoints:
                raise
            self.checkpoints = True
            return None
        if not values.requires_grad or torch.compiler.is_dynamo_compiling() or transforms.in_func():
            return values
        leaves = _leaves(values, point)
        if not self.captures and not set(map(id, weights)).isdisjoint(map(id, leaves)):
            self.captures = True
            return None
        if not self.checkpoints:
            return values
        if self.captures:
            raise ValueError(
                "a function that uses torch.utils.checkpoint must reach the weights through its players argument, "
                "and not through a list made beforehand. Minibatches must be detached from them."
            )

        def backward(cotangent: Tensor) -> tuple[Tensor, ...]:
            # `torch.utils.checkpoint` runs its part again, which must see the same weights and first buffers.
            with torch.enable_grad():
                again = StandIns(players, weights, point, False)
                return again.call(lambda _: autodiff.pull_back(values, leaves, cotangent))

        return _Deferred.apply(values.detach(), backward, *(a if leaf is point else leaf for leaf in leaves))


def _leaves(values: Tensor, end: Tensor) -> tuple[Tensor, ...]:
    """Those of the graph of `values`, but for any that lie behind `end`."""
    pending: list[Any] = [torch.autograd.graph.get_gradient_edge(values).node]
    seen, found = {None, end.grad_fn}, []
    while pending:
        node = pending.pop()
        if node not in seen:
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
    def backward(ctx: Any, cotangent: Tensor) -> tuple[Tensor | None, ...]:
        if torch.is_grad_enabled():
            raise NotImplementedError("a ModuleGame that uses torch.utils.checkpoint has no second derivatives")
        return None, None, *ctx.pull_back(cotangent)
