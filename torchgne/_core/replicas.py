"""Data-parallel training: each rank holds the same weights and its own part of a minibatch.

Every rank is shown the mean of all ranks' values and derivatives. So they all solve one game, and take the same
branches, steps and multipliers, without a word about it in any method.
"""

import contextlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from types import MethodType
from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor, nn
from torch.nn.parallel import DistributedDataParallel

from .autodiff import map_tensors


class _Mean(torch.autograd.Function):
    """From one value on each rank to a common one. It and `_Share` are each other's derivatives."""

    @staticmethod
    def forward(ctx: Any, own: Tensor, group: Any) -> Tensor:
        ctx.group, total = group, own.clone(memory_format=torch.contiguous_format)
        dist.all_reduce(total, group=group)
        return total / dist.get_world_size(group)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return _Share.apply(weights, ctx.group), None


class _Share(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, common: Tensor, group: Any) -> Tensor:
        ctx.group = group
        return common.clone()

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None]:
        return _Mean.apply(weights, ctx.group), None


def wrappers_among(modules: Iterable[nn.Module]) -> list[DistributedDataParallel]:
    return [module for module in modules if isinstance(module, DistributedDataParallel)]


def _pass_on(wrapper: DistributedDataParallel, *args: Any, **kwargs: Any) -> Any:
    if wrapper.device_ids:
        args, kwargs = map_tensors(lambda tensor: tensor.to(wrapper.device), (args, kwargs))
    return wrapper.module(*args, **kwargs)


@contextlib.contextmanager
def silenced(wrappers: Sequence[DistributedDataParallel]) -> Iterator[None]:
    """`DistributedDataParallel` waits for `.grad`s that never come, so it is left to pass calls on."""
    with contextlib.ExitStack() as stack:
        for wrapper in wrappers:
            if "forward" not in vars(wrapper):
                vars(wrapper)["forward"] = MethodType(_pass_on, wrapper)
                stack.callback(vars(wrapper).pop, "forward")
        yield


class Replicas:
    """The ranks over which some of the modules are wrapped. With no wrapper, this process alone."""

    def __init__(self, modules: Iterable[nn.Module] = ()) -> None:
        wrappers = wrappers_among(modules)
        groups = [wrapper.process_group for wrapper in wrappers]
        self._device = next(wrappers[0].parameters()).device if wrappers else torch.device("cpu")
        if len({tuple(dist.get_process_group_ranks(group)) for group in groups}) > 1:
            raise ValueError("players are wrapped in DistributedDataParallel over different ranks: use one group")
        self._group = groups[0] if groups else None
        self.rank, self.count = (dist.get_rank(self._group), dist.get_world_size(self._group)) if groups else (0, 1)

    def mean(self, own: Tensor) -> Tensor:
        return own if self.count == 1 else _Mean.apply(own, self._group)

    def any(self, own: Tensor) -> bool:
        return bool(self.mean(own.any().float()) > 0)

    def averaged(self, function: Callable[[Tensor], Tensor], a: Tensor) -> Tensor:
        return function(a) if self.count == 1 else self.mean(function(_Share.apply(a, self._group)))

    def first(self, own: Tensor) -> Tensor:
        """The first rank's."""
        if self.count > 1:
            own = own.detach().clone(memory_format=torch.contiguous_format)
            dist.broadcast(own, dist.get_process_group_ranks(self._group)[0], self._group)
        return own

    def gather(self, own: Any) -> list[Any]:
        each = [own] * self.count
        if self.count > 1:
            # NCCL sends objects from the current GPU, which is the first on every rank unless the user has set it.
            with torch.cuda.device(self._device) if self._device.type == "cuda" else contextlib.nullcontext():
                dist.all_gather_object(each, own, self._group)
        return each
