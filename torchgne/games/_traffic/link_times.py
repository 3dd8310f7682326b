"""A user's own function for the times of a network's links."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..._algorithms.route_flows import Links
from ..._core import autodiff, broadcasting, captured, widening
from ..._core.sparse import on_host
from ..._core.tensors import AGREEMENT_POWER, WIDE, finite_or_zero, fixed_uniform, left_axis

Times = Callable[[Tensor], Tensor]

# The flows at which it is tried, from all the trips down to a millionth of them.
_LEVELS = 41


def checked_times(link_time: Times, flows: Tensor) -> Tensor:
    times = captured.call(link_time, flows)
    if not isinstance(times, Tensor) or times.shape != flows.shape:
        got = tuple(times.shape) if isinstance(times, Tensor) else type(times).__name__
        raise ValueError(
            f"link_time must return a tensor with the shape of the flows, {tuple(flows.shape)}, got {got}. If its "
            "data is batched, give demand those batch axes."
        )
    return times.to(flows.dtype)


def require_link_time(times: Times, demand: Tensor, shape: tuple[int, ...]) -> None:
    """Past a pole, as at the capacity in Davidson's function, a time falls, and a jam would pass for an equilibrium."""
    if demand.is_meta:
        return
    with autodiff.no_graph():
        draws = left_axis(fixed_uniform((2, shape[-1]), demand, seed=63), len(shape) - 1)
        flows = (draws * demand.mean((-2, -1)).unsqueeze(-1)).expand(2, *shape).contiguous()
        times(flows[0])
        if fault := broadcasting.mixing_fault(times, flows):
            raise ValueError(f"link_time cannot be used: {fault}")
        broadcasting.require_graph(times, flows, "link_time")
        most = demand.sum((-2, -1)).unsqueeze(-1).expand(shape)
        higher = times(most)
        for halving in range(1, _LEVELS):
            lower = times(most * 0.5 ** (halving / 2))
            falling = lower - higher > torch.finfo(lower.dtype).eps ** AGREEMENT_POWER * lower.abs()
            if falling.any():
                raise ValueError(
                    f"link_time must not fall as the flow grows to all the trips, but does on link "
                    f"{int(falling.nonzero()[0, -1])}. Near a pole, continue it by a straight line."
                )
            higher = lower


@dataclass
class TimedLinks(Links):
    """Instance `index` of a batch of flows that are `like` this."""

    times: Times
    tolls: np.ndarray
    like: Tensor
    index: tuple[int, ...]

    def _flows(self, load: np.ndarray) -> Tensor:
        return torch.as_tensor(load, device=self.like.device).expand_as(self.like).contiguous()

    def _precisely(self, flows: Tensor) -> Tensor:
        return self.times(flows) if self.like.dtype == WIDE else widening.widened(self.times, flows)

    def costs(self, load: np.ndarray) -> np.ndarray:
        return on_host(self._precisely(self._flows(load))[self.index]) + self.tolls

    def slopes(self, load: np.ndarray) -> np.ndarray:
        return on_host(finite_or_zero(autodiff.gradient(self._precisely, self._flows(load))[self.index]).clamp_min(0))
