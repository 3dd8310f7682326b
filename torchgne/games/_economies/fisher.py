"""Fisher's market: buyers with budgets share a fixed supply of goods."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from ..._algorithms.incomes import Incomes
from ..._algorithms.market_clearing import clear
from ..._core.tensors import WIDE, as_data
from ...constraints import AggregateCap, Box, Constraint
from .._aggregative import AggregativeGame
from .._data import GameData, multipliers_of, profile_of
from .preferences import Preferences, check_valuations


class FisherMarket(AggregativeGame):
    """Prices at which buyers, each spending their budget as well as they can, clear the market.

    Buyer i maximises `budget_i log u_i(x_i)`, and all share the limits on supply. The VE solves Eisenberg and Gale's
    program, and its multipliers are the prices. Read a solution with `prices` and `allocation`: the profile itself is
    in shares of the supply.

    Args:
        valuations: `(*batch, buyers, goods)`, the v below. An entry of 0 gets no gradient.
        budgets: a number, or shape `(*batch, buyers)`.
        utility: `"linear"`, `sum v x`; `"cobb-douglas"`, `prod x^(v / sum v)`; `"ces"`, `(sum v x^rho)^(1 / rho)`; or
            `"leontief"`, `min x / v`.
        supplies: a number, or shape `(*batch, goods)`.
        rho: for `"ces"`, below 1 and not 0. The default is 0.5.
    """

    valuations: Tensor
    budgets: Tensor
    supplies: Tensor
    event_ndims = {"valuations": 2, "budgets": 1, "supplies": 1}

    def __init__(
        self, valuations: Any, budgets: Any, utility: str = "linear", *, supplies: Any = 1, rho: float | None = None,
        dtype: torch.dtype | None = None, device: torch.device | str | None = None,
    ) -> None:  # fmt: skip
        preferences = Preferences.checked(utility, rho)
        axes = min(1, as_data(budgets, "budgets").ndim), min(1, as_data(supplies, "supplies").ndim)
        data = GameData(dtype, valuations=(valuations, 2), budgets=(budgets, axes[0]), supplies=(supplies, axes[1]))
        buyers, goods = check_valuations(data, "buyer")
        data.require("budgets", (buyers,) * axes[0])
        data.require("supplies", (goods,) * axes[1])
        data.require_positive("budgets", or_zero=True)
        data.require_positive("supplies")
        super().__init__(buyers, preferences.width(goods), [Box(0)], aggregate="sum", **data.arguments(device))
        data.store(self)
        self._preferences = preferences
        self.constraint_modules.append(_Bundles(self._weights_of_goods) if utility == "leontief" else AggregateCap(1))

    def _weights_of_goods(self) -> Tensor:
        return self._preferences.weights(self.valuations, torch.atleast_1d(self.supplies))

    def _is_concave(self) -> bool:
        # Training may move the data, but valuations and budgets below 0 count as 0.
        return self._is_built_in() and bool((self.supplies > 0).all())

    def player_utilities(self, x: Tensor, aggregate: Tensor) -> Tensor:
        preferences, weights, budgets = self._preferences, self._weights_of_goods(), torch.atleast_1d(self.budgets)
        spends, most = budgets > 0, budgets.detach().amax(-1, keepdim=True)
        logs = preferences.log_utilities(torch.where(spends.unsqueeze(-1), x, 1), weights)
        # A buyer with no money takes nothing, not even of a free good.
        idle = -torch.where(most > 0, most, 1) * x.sum(-1)
        return torch.where(spends, budgets * (logs - preferences.waste(x, weights)), idle)

    def suggested_start(self) -> tuple[Tensor, Tensor]:
        supplies, budgets = (torch.atleast_1d(data).to(WIDE) for data in (self.supplies, self.budgets))
        weights = self._preferences.weights(self.valuations.to(WIDE), supplies).expand(*self.batch_shape, -1, -1)
        budgets = budgets.expand(weights.shape[:-1])
        x, values = clear(self._preferences.kind, self._preferences.rho, weights, Incomes(budgets=budgets))
        return x.flatten(-2), torch.cat([0 * x.flatten(-2), values * budgets.sum(-1, keepdim=True)], -1)

    def prices(self, solution: Any) -> Tensor:
        """`(*batch, goods)`, in the money of the budgets, for one unit of each good."""
        supply_limits: Any = self.constraint_modules[1]
        return multipliers_of(self, solution, supply_limits) / self.supplies

    def allocation(self, solution: Any) -> Tensor:
        """`(*batch, buyers, goods)`, from a `Solution` or a profile. What nobody needs of a free good is left out."""
        x = profile_of(self, solution).unflatten(-1, (len(self.dims), -1))
        return self._preferences.bundles(x, self._weights_of_goods()) * torch.atleast_1d(self.supplies).unsqueeze(-2)


class _Bundles(Constraint):
    """The Leontief buyers' bundles, `(*batch, buyers, goods)` as they are at each use, fit in the supply."""

    def __init__(self, bundles: Callable[[], Tensor]) -> None:
        super().__init__()
        self.bundles = bundles

    def linear_rows(self, dims: tuple[int, ...]) -> tuple[Tensor, float]:
        return self.bundles().mT, 1.0
