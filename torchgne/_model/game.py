"""The game that a model builds."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from .._core import autodiff, broadcasting, deadline
from .._core.arrays import Array
from .._core.sparse import indices
from .._solve._solve import solve_quietly
from ..constraints import Constraint
from ..constraints._nonlinear import Nonlinear
from ..games import FunctionalGame, VariationalInequality
from .axes import Axes, entry
from .rows import OfProfile
from .variables import Function, UnknownName, Variables, View, unknown

# The entries of one block that a message names.
_SHOWN = 3


def as_given(price: str) -> str:
    """The name of the copy of a price that its own market reads. No name of the user's has this form."""
    return f"{price} as given"


@dataclass(frozen=True)
class Utility:
    """One column of its function for each of the players."""

    players: Sequence[Hashable]
    function: Function


@dataclass(frozen=True)
class Row:
    """A constraint. `players` is `None` if it binds all."""

    function: Function
    players: Sequence[Hashable] | None
    equality: bool


@dataclass(frozen=True)
class Parts:
    """All of a model but its tensors, with every shape known."""

    utilities: Sequence[Utility]
    markets: Mapping[str, Function]
    rows: Mapping[str, Row]
    batch: Axes


class ModelGame(FunctionalGame):
    """The first constraint is the bounds, and the model's own follow.

    Each price is one more player, who minimises the price times the market's excess. If that depends on the price
    itself, this player would allow for their own effect. So the market then reads a copy, which one more player keeps
    equal to the price.
    """

    def __init__(
        self, variables: Variables, parts: Parts, constraints: Sequence[Constraint], batch_shape: torch.Size,
        like: Tensor,
    ) -> None:  # fmt: skip
        functions = [*(utility.function for utility in parts.utilities), *parts.markets.values()]
        codes: list[Any] = [function.code for function in functions]
        super().__init__(
            variables.dims, codes[0], constraints, batch_shape=batch_shape, dtype=like.dtype, device=like.device
        )
        self._functions = codes
        self._parts = parts
        self.variables = variables
        codes = [*codes, *(row.function.code for row in parts.rows.values())]
        self.utility_modules = nn.ModuleList(code for code in codes if isinstance(code, nn.Module))
        players = [player for utility in parts.utilities for player in utility.players]
        players += [name for price in parts.markets for name in (price, as_given(price)) if name in variables.axes]
        place = {player: column for column, player in enumerate(players)}
        columns = [place[player] for player in variables.players]
        order = None if columns == sorted(columns) else torch.tensor(columns, device=like.device)
        self.register_buffer("_columns", order, persistent=False)

    def _adopt_constraint_batch(self) -> None:
        """The batch was found from all functions, as they were inspected."""

    def _raw(self, a: Tensor) -> Tensor:
        view = View(self.variables, a)
        columns = [utility.function.columns(view) for utility in self._parts.utilities]
        for name, market in self._parts.markets.items():
            price = view[name].reshape(*a.shape[:-1], -1)
            excess = market.columns(View(self.variables, a, {name: as_given(name)}))
            columns.append(-(price * excess).sum(-1, keepdim=True))
            if as_given(name) in self.variables.axes:
                columns.append(-(view[as_given(name)].reshape(price.shape) - price).square().sum(-1, keepdim=True))
        values, order = torch.cat(columns, -1), self._buffers["_columns"]
        return values if order is None else values.index_select(-1, order)

    def _equivalent_solution(self) -> tuple[Tensor, Tensor] | None:
        """As an operator in which each market reads its own price. That is monotone if the markets are."""
        places, read = self.variables.places, np.arange(sum(self.dims))
        for name in self._parts.markets:
            read[places.get(as_given(name), places[name])] = places[name]
        if (read == np.arange(len(read))).all():
            return None
        index = indices(read, self.device)

        def field(a: Tensor) -> Tensor:
            point = a.index_select(-1, index)
            with torch.enable_grad():
                slopes = autodiff.attached_gradient(lambda b: self._deviation_values(point, b), point)
            return a - point - slopes

        options: dict[str, Any] = {"batch_shape": self.batch_shape, "dtype": self.dtype, "device": self.device}
        operator = VariationalInequality(field, self.dims, self._declared_constraints(), **options)
        left = deadline.remaining()
        found = solve_quietly(operator, None, restarts=0, time_limit=left if left < np.inf else None, progress=False)
        profile = found.profile.index_select(-1, index)
        return profile.masked_fill(~found.converged.unsqueeze(-1), torch.nan), found.multipliers

    def axes_of(self, name: str) -> Axes:
        """Those of a variable or a price."""
        if name not in self.variables.axes:
            raise UnknownName(unknown(name, "variable or price", filter(str.isidentifier, self.variables.axes)))
        return self.variables.axes[name]

    def packed(self, values: Mapping[str, Tensor]) -> Tensor:
        """A profile with these variables, and the others as near to 0 as their bounds allow."""
        given = {**values, **{as_given(name): values[name] for name in self._parts.markets if name in values}}
        missing = self._like.new_tensor(torch.nan)
        profile = self.variables.pack([given.get(name, missing).to(missing) for name in self.variables.axes])
        return self._as_profile(profile.where(~profile.isnan(), self._constraint_set(self.dtype).region.anchor))

    def slack(self, name: str, a: Tensor) -> Tensor:
        """The function of a constraint or a price, in its own shape."""
        if name in self._parts.markets:
            function = self._parts.markets[name]
            self._inspect_before_use()
            values = broadcasting.vectorised(OfProfile(function, self.variables), a, self._native_ndim)
        else:
            function = self._parts.rows[name].function
            constraint = self._declared_constraints()[1 + list(self._parts.rows).index(name)]
            if isinstance(constraint, Nonlinear) and self._form_of(constraint) is None:
                self._inspect_constraints([constraint])
            values = constraint._compile(self._constraint_frame(self.dtype)).columns(a)[0]
        return values.reshape((*a.shape[:-1], *function.shape))

    def _model_names(self) -> "_Names":
        return _Names(self.variables, self._parts)


@dataclass
class _Names:
    _variables: Variables
    _parts: Parts

    @property
    def players(self) -> list[str]:
        return [str(player) for player in self._variables.players]

    def market_of(self, player: int) -> str | None:
        own = self._variables.players[player]
        return next((name for name in self._parts.markets if own in (name, as_given(name))), None)

    def variables(self, mask: Array) -> list[str]:
        blocks = ((name, mask[places]) for name, places in self._variables.places.items())
        return [_entries(name, self._variables.axes[name], own) for name, own in blocks if own.any()]

    def rows(self, constraint: int, mask: Array) -> str:
        name, row = list(self._parts.rows.items())[constraint - 1]
        return _entries(name, row.function.axes or (), mask)


def _entries(name: str, axes: Axes, mask: Array) -> str:
    numbers = np.flatnonzero(mask)
    if len(numbers) == len(mask) > 1:
        return name
    more = f" and {len(numbers) - _SHOWN:,} more" if len(numbers) > _SHOWN else ""
    return ", ".join(entry(name, axes, number) for number in numbers[:_SHOWN]) + more
