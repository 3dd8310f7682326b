"""Economic games. Default data is that of Facchinei and Kanzow's test problems (2009)."""

from typing import Any

import torch
from torch import Tensor

from .._core.tensors import WIDE, as_data, check_count
from ..constraints import AggregateCap, Box, Budget, LinearInequality
from ._aggregative import AggregativeGame
from ._base import PseudoGame
from ._data import GameData, draw


class RiverBasin(PseudoGame):
    """Krawczyk and Uryasev's river basin game, problem A.13: firms share limits on pollution.

    Firm i produces `x_i >= 0` and earns `x_i (price - slope * sum(x) - linear_cost_i - quadratic_cost_i x_i)`.
    Together they must keep `emissions @ x <= limits`.

    Args:
        linear_cost, quadratic_cost: `(*batch, n)`.
        emissions: `(*batch, k, n)`, the pollution at each station per unit of each firm's output.
        limits: `(*batch, k)`.
        price, slope: `(*batch)`.
    """

    linear_cost: Tensor
    quadratic_cost: Tensor
    price: Tensor
    slope: Tensor
    event_ndims = {"linear_cost": 1, "quadratic_cost": 1, "price": 0, "slope": 0}

    def __init__(
        self,
        linear_cost: Any = (0.10, 0.12, 0.15),
        quadratic_cost: Any = (0.01, 0.05, 0.01),
        emissions: Any = ((3.25, 1.25, 4.125), (2.2915, 1.5625, 2.8125)),
        limits: Any = (100, 100),
        price: Any = 3,
        slope: Any = 0.01,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        data = GameData(
            dtype, ("limits",), linear_cost=(linear_cost, 1), quadratic_cost=(quadratic_cost, 1),
            emissions=(emissions, 2), limits=(limits, 1), price=(price, 0), slope=(slope, 0),
        )  # fmt: skip
        firms, stations = data.tensors["linear_cost"].shape[-1], data.tensors["limits"].shape[-1]
        data.require("quadratic_cost", (firms,))
        data.require("emissions", (stations, firms))
        super().__init__([1] * firms, [Box(0), LinearInequality(emissions, limits)], **data.arguments(device))
        data.store(self, "linear_cost", "quadratic_cost", "price", "slope")

    def utilities(self, a: Tensor) -> Tensor:
        a = self._as_profile(a)
        price = (self.price - self.slope * a.sum(-1)).unsqueeze(-1)
        return a * (price - self.linear_cost - self.quadratic_cost * a)

    def _affine_field(self) -> tuple[Tensor, Tensor]:
        linear, quadratic, price, slope = (
            data.detach().to(WIDE) for data in (self.linear_cost, self.quadratic_cost, self.price, self.slope)
        )
        own = (slope.unsqueeze(-1) + 2 * quadratic).expand(*self.batch_shape, len(self.dims))
        offset = (linear - price.unsqueeze(-1)).expand_as(own)
        return torch.diag_embed(own) + slope[..., None, None], offset

    def _is_concave(self) -> bool:
        return self._is_built_in() and bool((self.slope.unsqueeze(-1) + self.quadratic_cost >= 0).all())


class Cournot(PseudoGame):
    """Outrata, Kočvara and Zowe's oligopoly, problem A.16: outputs `x >= 0` with `S = sum(x) <= capacity`.

    Firm i earns `x_i (demand / S)^(1 / elasticity)` and pays
    `cost_i x_i + beta_i / (1 + beta_i) scale_i^(-1 / beta_i) x_i^(1 + 1 / beta_i)`.

    Args:
        cost, beta, scale: `(*batch, n)`. `scale` may be one number.
        capacity, demand, elasticity: `(*batch)`.
    """

    cost: Tensor
    beta: Tensor
    scale: Tensor
    demand: Tensor
    elasticity: Tensor
    event_ndims = {"cost": 1, "beta": 1, "scale": 1, "demand": 0, "elasticity": 0}

    def __init__(
        self,
        cost: Any = (10, 8, 6, 4, 2),
        capacity: Any = 100,
        beta: Any = (1.2, 1.1, 1.0, 0.9, 0.8),
        scale: Any = 5,
        demand: Any = 5000,
        elasticity: Any = 1.1,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        scale_axes = min(1, as_data(scale, "scale").ndim)
        data = GameData(
            dtype, ("capacity",), cost=(cost, 1), capacity=(capacity, 0), beta=(beta, 1), scale=(scale, scale_axes),
            demand=(demand, 0), elasticity=(elasticity, 0),
        )  # fmt: skip
        firms = data.tensors["cost"].shape[-1]
        data.require("beta", (firms,))
        data.require("scale", (firms,) * scale_axes)
        data.require_positive("beta", "scale", "demand", "elasticity")
        limit = data.tensors["capacity"]
        shared = LinearInequality([1] * firms, limit.unsqueeze(-1) if limit.shape[-1:] == (1,) else limit)
        super().__init__([1] * firms, [Box(0), shared], **data.arguments(device))
        data.store(self, "cost", "beta", "scale", "demand", "elasticity")

    def utilities(self, a: Tensor) -> Tensor:
        return Cournot.deviation_utilities(self, a, a)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = self._as_profile(a), self._as_profile(b, "b")
        supply = a.sum(-1, keepdim=True) + (b - a)
        price = (self.demand.unsqueeze(-1) / supply) ** self.elasticity.reciprocal().unsqueeze(-1)
        power = self.beta.reciprocal()
        return b * (price - self.cost) - self.scale**-power / (1 + power) * b ** (1 + power)

    def _is_concave(self) -> bool:
        # Then revenue is concave in a firm's own output, wherever no output is negative.
        least = self._constraint_set(self.dtype).region.lower
        signs = (least >= 0, self.elasticity >= 1, self.beta > 0, self.scale > 0, self.demand > 0)
        return self._is_built_in() and bool(torch.stack([sign.all() for sign in signs]).all())


class Charging(AggregativeGame):
    """Cars share a grid: car i charges `x_i` in `[0, rate_i]^T` with `sum(x_i) = energy_i`.

    With the load `S = mean_i x_i`, it pays `(base_price + S) . x_i + wear / 2 |x_i|^2`, and `S <= capacity`.

    Args:
        energy, rate: `(*batch, n)`.
        base_price: `(*batch, T)`.
        capacity: a number, or shape `(*batch, T)` or `(*batch, 1)`.
        wear: `(*batch)`.
    """

    base_price: Tensor
    wear: Tensor
    event_ndims = {"base_price": 1, "wear": 0}

    def __init__(
        self,
        energy: Any,
        rate: Any,
        base_price: Any,
        capacity: Any,
        wear: Any,
        *,
        dtype: torch.dtype | None = None,
        device: torch.device | str | None = None,
    ) -> None:
        rate_axes = min(1, as_data(rate, "rate").ndim)
        data = GameData(
            dtype, ("capacity",), energy=(energy, 1), rate=(rate, rate_axes), base_price=(base_price, 1),
            capacity=(capacity, min(1, as_data(capacity, "capacity", infinite=True).ndim)), wear=(wear, 0),
        )  # fmt: skip
        cars, hours = data.tensors["energy"].shape[-1], data.tensors["base_price"].shape[-1]
        data.require("rate", (cars,) * rate_axes)
        data.require_positive("energy", "rate", or_zero=True)
        needs = data.tensors["energy"]
        # A leading axis keeps one entry per car from being read as one per instance.
        needs = needs.unsqueeze(0) if needs.shape == data.batch_shape else needs
        constraints = [Box(0, rate, per_player=True), Budget(needs, exact=True), AggregateCap(capacity)]
        super().__init__(cars, hours, constraints, **data.arguments(device))
        data.store(self, "base_price", "wear")

    @classmethod
    def random(cls, n_players: int = 1000, *, seed: int = 0, dtype: torch.dtype = torch.float64) -> "Charging":
        """A seeded day: energy U(4, 12), rate U(1, 2), price 1 + cos(pi t / 12) / 2, capacity 0.55, wear 0.1."""
        energy, rate = draw((2, check_count(n_players, "n_players")), torch.Generator().manual_seed(seed))
        hours = torch.arange(24, dtype=torch.float64)
        return cls(4 + 8 * energy, 1 + rate, 1 + 0.5 * torch.cos(torch.pi * hours / 12), 0.55, 0.1, dtype=dtype)

    def player_utilities(self, x: Tensor, aggregate: Tensor) -> Tensor:
        price = self.base_price.unsqueeze(-2) + aggregate + self.wear[..., None, None] / 2 * x
        return -(price * x).sum(-1)

    def _is_concave(self) -> bool:
        return self._is_built_in() and bool((self.wear >= 0).all())
