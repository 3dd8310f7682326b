"""The leader's feasible set. The search works in the unit cube, so that no unit of a decision matters."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

from .._certify.feasibility import make_feasible
from .._core import autodiff
from .._core.arrays import Array
from .._core.sparse import on_host
from .._core.tensors import WIDE, as_data, common_batch, declared_dtype
from ..constraints import Box, Constraint
from ..games import FunctionalGame, _arguments
from ..games._lowering import lower_checked

# A search by samples says too little of more decisions than this.
MOST_DECISIONS = 50


class Decisions:
    def __init__(self, lower: Any, upper: Any, constraints: Iterable[Constraint]) -> None:
        dtype = declared_dtype(lower, upper) or WIDE
        low, high = (
            torch.atleast_1d(as_data(side, name).detach()) for side, name in ((lower, "lower"), (upper, "upper"))
        )
        shape = common_batch({"lower": low.shape, "upper": high.shape})
        if len(shape) != 1 or not 1 <= shape[0] <= MOST_DECISIONS:
            raise ValueError(f"lower and upper must list 1 to {MOST_DECISIONS} bounds, got the shape {tuple(shape)}")
        device = high.device if low.is_cpu else low.device
        low, high = (side.to(device, dtype).expand(shape) for side in (low, high))
        listed = [Box(low, high), *_arguments.constraint_list(constraints, 1)]
        game = FunctionalGame([len(low)], _nothing, listed, dtype=dtype, device=device)
        if game.batch_shape:
            raise ValueError(f"constraints must be those of one leader, but have the batch {tuple(game.batch_shape)}")
        self._game = lower_checked(game, lasting=True)
        with autodiff.no_graph():
            self._region = self._game.constraints(WIDE).region
            low, high = map(on_host, self._region.enclosure)
        self.size = len(low)
        self.dtype = dtype
        self.device = device
        self.free = high > low
        self._origin = low
        self._widths = np.where(self.free, high - low, 1)
        self.widths = torch.as_tensor(self._widths, device=device)

    def decision(self, points: Array) -> Tensor:
        x = torch.as_tensor(self._origin + points * self._widths, device=self.device)
        return self._region.clamp(x).to(self.dtype)

    def point(self, x: Tensor) -> Array:
        return (on_host(x.to(WIDE)) - self._origin) / self._widths

    def feasible(self, points: Array) -> Tensor:
        """The distinct decisions that projection gives for these points."""
        with autodiff.no_graph():
            x = self.decision(points)
            if self._region.count:
                profile, _ = make_feasible(self._game, x, torch.ones_like(x[:, 0], dtype=torch.bool))
                x = profile.a[profile.feasible]
            first = np.unique(on_host(x), axis=0, return_index=True)[1]
            return x[torch.as_tensor(np.sort(first), device=self.device)]

    def rows(self, point: Array) -> tuple[Array, Array, Array]:
        """The values of the rows, their slopes in the point, and which are equalities."""
        if not self._region.count:
            return np.zeros(0), np.zeros((0, self.size)), np.zeros(0, bool)
        with autodiff.no_graph():
            x = self.decision(point).to(WIDE)
            values, slopes = self._region.values(x), self._region.rows(x).matrix
        return on_host(values), on_host(slopes) * self._widths, on_host(self._region.equality)

    def curvature(self, point: Array, prices: Array) -> Array:
        """The Hessian of the rows, times their prices."""
        if self._region.linear or not prices.any():
            return np.zeros((self.size, self.size))
        with autodiff.no_graph():
            x, y = self.decision(point).to(WIDE), torch.as_tensor(prices, device=self.device)
            hessian = autodiff.hessian_rows(lambda copies, _: self._region.values(copies) * y, x)[1]
        return on_host(hessian) * self._widths * self._widths[:, None]


def _nothing(x: Tensor) -> Tensor:
    return 0 * x.sum(-1)
