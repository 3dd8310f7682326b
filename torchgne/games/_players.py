"""Calls functions of modules with other weights and buffers than those they hold."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from .._core import autodiff, broadcasting, graphs, randomness, replicas, transforms

Call = Callable[[Sequence[nn.Module]], Any]
_HOOKED = "torchgne found a function that hooks its saved tensors"


def as_values(result: Any, a: Tensor, name: str) -> Tensor:
    """What a function of the players returned, as one vector."""
    items = result if isinstance(result, (list, tuple)) else [result]
    if shapes := [tuple(item.shape) for item in items if isinstance(item, Tensor) and item.ndim > 1]:
        raise ValueError(f"{name} must return scalars, got shape {shapes[0]}. Take the mean over the minibatch.")
    return broadcasting.as_columns(result, a, name)


class Places:
    """Where the players hold their weights and buffers. A module with two names counts once.

    Attributes:
        weights: each holder, its name for a weight, and that weight's number.
        buffers: each holder, its name for a buffer, and the buffer.
    """

    def __init__(self, players: nn.Module, weights: Sequence[Tensor]) -> None:
        self.originals = weights
        self.weights: list[tuple[Any, str, int]] = []
        self.buffers: list[tuple[Any, str, Tensor]] = []
        numbers = {id(weight): number for number, weight in enumerate(weights)}
        # As `modules()` finds them, but without building their names.
        modules: list[Any] = [players]
        seen = {players, None}
        for module in modules:
            for child in module._modules.values():
                if child not in seen:
                    seen.add(child)
                    modules.append(child)
            for name, weight in module._parameters.items():
                if id(weight) in numbers:
                    self.weights.append((module._parameters, name, numbers[id(weight)]))
            for name, buffer in module._buffers.items():
                if buffer is not None:
                    self.buffers.append((module._buffers, name, buffer))
        self.has_sparse_gradients = any(vars(module).get("sparse") is True for module in modules)
        self.wrappers = replicas.wrappers_among(modules)

    def pieces(self, a: Tensor) -> Sequence[Tensor]:
        """Views of the profile `a`, in the shapes of the weights."""
        return transforms.unflattened(a, self.originals)

    @contextlib.contextmanager
    def standing_in(self, pieces: Sequence[Tensor]) -> Iterator[None]:
        """The players hold `pieces` for their weights, and copies of their buffers."""
        try:
            for holder, name, number in self.weights:
                holder[name] = pieces[number]
            self.renew_buffers()
            with replicas.silenced(self.wrappers) if self.wrappers else contextlib.nullcontext():
                yield
        finally:
            for holder, name, number in self.weights:
                holder[name] = self.originals[number]
            for holder, name, buffer in self.buffers:
                holder[name] = buffer

    def renew_buffers(self) -> None:
        copies = {id(buffer): buffer.clone() for _, _, buffer in self.buffers}
        for holder, name, buffer in self.buffers:
            holder[name] = copies[id(buffer)]

    def held_buffers(self) -> list[Tensor]:
        return [holder[name] for holder, name, _ in self.buffers]


class _Substitute(TorchFunctionMode):
    def __init__(self, by_id: dict[int, Tensor]) -> None:
        super().__init__()
        self._by_id = by_id

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = autodiff.map_tensors(lambda tensor: self._by_id.get(id(tensor), tensor), (args, kwargs or {}))
        return func(*args, **kwargs)


class _DenseGradient(torch.autograd.Function):
    """A view cannot pass on the sparse gradient of an embedding."""

    @staticmethod
    def forward(ctx: Any, weight: Tensor) -> Tensor:
        return weight.view_as(weight)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> Tensor:
        return gradient.to_dense()


@contextlib.contextmanager
def weights_from(places: Places, a: Tensor, captured: bool) -> Iterator[None]:
    """With `captured`, `a` also stands in for weights that a function reaches by another way than through a module."""
    # One split has one node in the graph, where each slice's gradient would be as long as the profile.
    flat = a.split([weight.numel() for weight in places.originals])
    pieces = [piece.view_as(weight) for piece, weight in zip(flat, places.originals)]
    pieces = [_DenseGradient.apply(piece) for piece in pieces] if places.has_sparse_gradients else pieces
    by_id = dict(zip(map(id, places.originals), pieces))
    with places.standing_in(pieces), _Substitute(by_id) if captured else contextlib.nullcontext():
        yield


class Caller:
    """Evaluates plainly, until a function is seen to need more."""

    # Whether a compiled player has refused a second backward pass through one graph.
    one_pass = False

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
        places = Places(players, weights)
        try:
            with (
                contextlib.nullcontext()
                if self.checkpoints
                else torch.autograd.graph.disable_saved_tensors_hooks(_HOOKED),
                weights_from(places, point, self.captures),
            ):
                values = function(list(players))
        except RuntimeError as error:
            if _HOOKED not in str(error) or self.checkpoints:
                raise
            self.checkpoints = True
            return None
        if not values.requires_grad or torch.compiler.is_dynamo_compiling() or transforms.in_func():
            return values
        leaves = graphs.leaves(values, point)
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
            with torch.enable_grad(), weights_from(places, point, False):
                return autodiff.pull_back(values, leaves, cotangent)

        return _Deferred.apply(values.detach(), backward, *(a if leaf is point else leaf for leaf in leaves))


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
