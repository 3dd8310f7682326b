"""Arrow and Debreu's pure exchange economy."""

from typing import Any

import torch
from torch import Tensor

from ..._algorithms.incomes import Incomes
from ..._algorithms.market_clearing import clear
from ..._core.tensors import WIDE, finite_or_zero, matvec
from ...constraints import Box, Inequality, Simplex
from .._base import PseudoGame
from .._data import GameData, profile_of
from .preferences import Preferences, check_valuations, first


class ExchangeEconomy(PseudoGame):
    """Prices at which households, selling what they own and buying what they like best, clear every market.

    It is the pseudo-game of Arrow and Debreu (1954). Each household maximises its utility within its budget. The last
    player sets prices to maximise the value of excess demand. Read a solution with `prices` and `allocation`: the
    profile itself is in shares of the supply, and of its value.

    Args:
        valuations: `(*batch, households, goods)`.
        endowments: the same shape. Someone must own some of each good.
        utility, rho: as for `FisherMarket`.
    """

    valuations: Tensor
    endowments: Tensor
    event_ndims = {"valuations": 2, "endowments": 2}

    def __init__(
        self, valuations: Any, endowments: Any, utility: str = "linear", *, rho: float | None = None,
        dtype: torch.dtype | None = None, device: torch.device | str | None = None,
    ) -> None:  # fmt: skip
        preferences = Preferences.checked(utility, rho)
        data = GameData(dtype, valuations=(valuations, 2), endowments=(endowments, 2))
        households, goods = check_valuations(data, "household")
        data.require("endowments", (households, goods))
        data.require_positive("endowments", or_zero=True)
        if not data.tensors["endowments"].is_meta and (missing := (data.tensors["endowments"] == 0).all(-2)).any():
            raise ValueError(f"endowments must have some of every good, but nobody owns good {first(missing)}")
        width = preferences.width(goods)
        # Twice the supply of some good. That never binds in equilibrium, and keeps demand for a free good finite.
        sets = [Box(0, 2 * goods // width), Simplex(players=[households])]
        super().__init__([width] * households + [goods], sets, **data.arguments(device))
        data.store(self)
        self._preferences = preferences
        self.constraint_modules.append(Inequality(self._savings, range(households), per_player=True))

    def _parts(self, a: Tensor) -> tuple[Tensor, Tensor]:
        """The households' variables `(..., households, width)`, and each good's share of the value of all."""
        households, goods = self.valuations.shape[-2:]
        return a[..., :-goods].unflatten(-1, (households, -1)), a[..., -goods:]

    def _shares(self, dtype: torch.dtype) -> tuple[Tensor, Tensor]:
        """The households' weights, and their shares of each supply."""
        owned = self.endowments.to(dtype)
        supplies = owned.sum(-2)
        return self._preferences.weights(self.valuations.to(dtype), supplies), owned / supplies.unsqueeze(-2)

    def _savings(self, a: Tensor) -> Tensor:
        (x, values), (weights, owned) = self._parts(a), self._shares(a.dtype)
        return ((owned - self._preferences.bundles(x, weights)) * values.unsqueeze(-2)).sum(-1)

    def utilities(self, a: Tensor) -> Tensor:
        return ExchangeEconomy.deviation_utilities(self, a, a)

    def deviation_utilities(self, a: Tensor, b: Tensor) -> Tensor:
        a, b = torch.broadcast_tensors(self._as_profile(a), self._as_profile(b, "b"))
        preferences, (x, values), (weights, owned) = self._preferences, self._parts(b), self._shares(b.dtype)
        households = x.squeeze(-1) if preferences.kind == "leontief" else (weights * x).sum(-1)
        if preferences.kind in ("cobb-douglas", "ces"):
            # A household that owns nothing of value has no logarithm. It buys nothing under either utility.
            earns = ((owned > 0) & (weights > 0).any(-2, keepdim=True)).any(-1)
            logs = preferences.log_utilities(torch.where(earns.unsqueeze(-1), x, 1), weights)
            households = torch.where(earns, logs, households)
        excess = preferences.bundles(self._parts(a)[0], weights).sum(-2) - 1
        return torch.cat([households - preferences.waste(x, weights), (values * excess).sum(-1, keepdim=True)], -1)

    def suggested_start(self) -> tuple[Tensor, Tensor]:
        weights, owned = (part.expand(*self.batch_shape, -1, -1) for part in self._shares(WIDE))
        x, values = clear(self._preferences.kind, self._preferences.rho, weights, Incomes(endowments=owned))
        values = values / values.sum(-1, keepdim=True)
        profile, households = torch.cat([x.flatten(-2), values], -1), weights.shape[-2]
        # What one more unit of income is worth to each household.
        if self._preferences.kind == "leontief":
            worth = matvec(weights, values).reciprocal()
        else:
            worth, incomes = finite_or_zero(weights / values.unsqueeze(-2)).amax(-1), matvec(owned, values)
            worth = torch.where((incomes > 0) & (self._preferences.kind != "linear"), 1 / incomes, worth)
        # The budgets' columns come after those of the box, and of the simplex with its row twice.
        before = 2 * profile.shape[-1] + values.shape[-1] + 2
        return profile, torch.nn.functional.pad(torch.diag_embed(worth), (before, 0, 0, len(self.dims) - households))

    def prices(self, solution: Any) -> Tensor:
        """`(*batch, goods)`, for one unit of each good, from a `Solution` or a profile. They add up to 1."""
        prices = self._parts(profile_of(self, solution))[1] / self.endowments.sum(-2)
        return prices / prices.sum(-1, keepdim=True)

    def allocation(self, solution: Any) -> Tensor:
        """`(*batch, households, goods)`. What nobody needs of a free good is left out."""
        x = self._parts(profile_of(self, solution))[0]
        return self._preferences.bundles(x, self._shares(self.dtype)[0]) * self.endowments.sum(-2, keepdim=True)
