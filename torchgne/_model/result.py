"""A solution, read by name."""

import contextlib
from collections.abc import Callable, Hashable, Iterator, Mapping
from typing import Any

import torch
from torch import Tensor

from .._core import autodiff, broadcasting
from .._core.caching import cached_property
from .._core.tensors import WIDE, finite_or_zero, fixed_uniform, largest, left_axis
from .._driver.solution import Solution
from .._solve import Uniqueness, locally_unique
from ..games._lowering import lower
from . import tables
from .axes import Axes, Axis, axes_of, shape_of
from .game import ModelGame
from .variables import UnknownName, View, unknown

# By dtype: a row binds if a move by this share of the variables could close its slack.
_NEAR = {torch.float64: 1e-8, torch.float32: 1e-5}
# The trial moves, and the share of its block's largest entry that a variable moves by if it is smaller.
_TRIALS, _LEAST_SIZE = 4, 1e-3


class _ByName(Mapping[Any, Tensor]):
    """Works each value out when it is asked for."""

    def __init__(self, kind: str, names: list[Any], value: Callable[[Any], Tensor]) -> None:
        self._kind = kind
        self._names = dict.fromkeys(names)
        self._value = value

    def __getitem__(self, name: Any) -> Tensor:
        if name not in self._names:
            raise UnknownName(unknown(name, self._kind, self._names))
        return self._value(name)

    def __contains__(self, name: object) -> bool:
        return name in self._names

    def __iter__(self) -> Iterator[Any]:
        return iter(self._names)

    def __len__(self) -> int:
        return len(self._names)

    def __repr__(self) -> str:
        return repr(dict(self))


class ModelResult:
    """A solution of a `Model`. `result["output"]` is a variable or a price, of shape `(*batch, *index)`.

    Values, prices, utilities and slacks carry gradients. `binding`, `unique` and `evaluate` need the data that it was
    solved with, so ask for them before you change any in place.

    Args:
        game, weights: `Model.solve` and `Model.read` give these.

    Attributes:
        solution: the `Solution`, which has the verdict.
    """

    def __init__(self, game: ModelGame, solution: Solution, weights: Any) -> None:
        if not isinstance(solution, Solution):
            raise TypeError(f"solution must be a Solution, got {type(solution).__name__}")
        batch = solution.profile.shape[:-1]
        if (
            solution.profile.shape[-1] != sum(game.dims)
            or batch[len(batch) - len(game.batch_shape) :] != game.batch_shape
        ):
            raise ValueError(
                f"solution is of another game: its profile has the shape {tuple(solution.profile.shape)}, and this "
                f"model's {(*game.batch_shape, sum(game.dims))}"
            )
        self.solution = solution
        self._game = game
        self._weights = weights
        self._tracked = torch.is_grad_enabled()
        self._parts = game._parts
        self._rows = [*game._parts.markets, *game._parts.rows]
        # The user's code may refuse the point of an instance that failed.
        with contextlib.suppress(*autodiff.REFUSALS):
            self._outcomes  # noqa: B018

    def _measured(self) -> tuple[Tensor, dict[str, Tensor]]:
        profile = self.solution.profile
        return self._game(profile), {name: self._game.slack(name, profile) for name in self._rows}

    @cached_property
    def _outcomes(self) -> tuple[Tensor, dict[str, Tensor]]:
        """The utilities and the slacks, from before the data could change."""
        return self._measured()

    def _require_same_data(self) -> None:
        # The graph decides the order of some sums.
        with torch.set_grad_enabled(self._tracked):
            then, now = ([utilities, *slacks.values()] for utilities, slacks in (self._outcomes, self._measured()))
        with autodiff.no_graph():
            size = largest(finite_or_zero(self.solution.profile).abs().flatten())
            if not all(broadcasting.agree(old.flatten(), new.flatten(), size) for old, new in zip(then, now)):
                raise ValueError("the model's data has changed since this result was made. Ask before, or solve anew.")

    def __getitem__(self, name: str) -> Tensor:
        return self.values[name]

    @property
    def values(self) -> Mapping[str, Tensor]:
        """Those of the variables and prices."""
        variables = self._game.variables
        names = [name for name in variables.axes if name.isidentifier()]
        return _ByName("variable or price", names, lambda name: variables.pick(name, self.solution.profile))

    @property
    def utilities(self) -> Mapping[Hashable, Tensor]:
        """Each player's."""
        values = self._outcomes[0]
        number = {name: k for k, name in enumerate(self._game.variables.players)}
        players = [player for utility in self._parts.utilities for player in utility.players]
        return _ByName("player", players, lambda player: values[..., number[player]])

    @property
    def prices(self) -> Mapping[str, Tensor]:
        """Each price; and for each row of a constraint, what adding 1 to its function is worth to those it binds.

        In a general game, a row that several players can move has a price for each, on an axis before its own.
        """
        return _ByName("constraint or price", self._rows, self._price)

    @property
    def slacks(self) -> Mapping[str, Tensor]:
        """The values of the functions of the constraints and prices."""
        return _ByName("constraint or price", self._rows, self._outcomes[1].__getitem__)

    @property
    def binding(self) -> Mapping[str, Tensor]:
        """The rows whose slack is 0, up to rounding; and the variables that lie on a bound."""
        return _ByName("variable, constraint or price", self._names, self._binds)

    @property
    def unique(self) -> Mapping[str, Tensor]:
        """The entries of each variable and price, a constraint's too, that are the same in all equilibria nearby."""
        return _ByName("variable, constraint or price", self._names, self._is_unique)

    def evaluate(self, function: Callable[[Any], Tensor]) -> Tensor:
        """A function of `v`, at the solution.

        Args:
            function: it gets the batch axes too.
        """
        self._require_same_data()
        return function(View(self._game.variables, self.solution.profile))

    def table(self, name: Any, of: str | None = None, *, index: Any = None) -> Any:
        """A pandas Series, whose index begins with the batch's. It needs the extra `pandas`.

        Args:
            name: that of a variable, a price or a constraint; `"utilities"`; or a function of `v`, or a tensor.
            of: `"values"`, `"prices"`, `"slacks"`, `"binding"` or `"unique"`. By default one of the first two.
            index: the axes of a function or tensor, after those of the batch.
        """
        batch = tables.batch_axes(self.solution.profile.shape[:-1], self._parts.batch)
        if not isinstance(name, str):
            values = self.evaluate(name) if callable(name) else name
            return tables.series(values, batch, axes_of(index, None, "the table"), None)
        if name == "utilities" and name not in self._names:
            players = Axis(list(self.utilities), ("player",))
            return tables.series(torch.stack(list(self.utilities.values()), -1), batch, (players,), "utility")
        if of not in (None, "values", "prices", "slacks", "binding", "unique"):
            raise ValueError(f"of must be 'values', 'prices', 'slacks', 'binding' or 'unique', got {of!r}")
        if name not in self._names:
            raise UnknownName(unknown(name, "variable, constraint or price", self._names))
        values = getattr(self, of or ("values" if name in self.values else "prices"))[name]
        axes = self._axes(name)
        if values.ndim > len(batch) + len(axes):
            axes = (Axis([self._game.variables.players[k] for k in self._movers[name]], ("player",)), *axes)
        return tables.series(values, batch, axes, name)

    def __repr__(self) -> str:
        return f"ModelResult of {', '.join(self.values)}\n{self.solution!r}"

    @property
    def _names(self) -> list[str]:
        return [*self.values, *self._parts.rows]

    def _axes(self, name: str) -> Axes:
        return (self._parts.rows[name].function.axes or ()) if name in self._parts.rows else self._game.axes_of(name)

    def _price(self, name: str) -> Tensor:
        if name in self._parts.markets:
            return self[name]
        columns = self._columns(name, self.solution.multipliers)
        return self._shaped(name, torch.sub(*columns.chunk(2, -1)) if self._parts.rows[name].equality else columns)

    def _columns(self, name: str, multipliers: Tensor) -> Tensor:
        return multipliers.split(self._widths, -1)[1 + list(self._parts.rows).index(name)]

    @cached_property
    def _widths(self) -> list[int]:
        return [part.shape[-1] for part in self._game.split_multipliers(self.solution.multipliers)]

    def _shaped(self, name: str, rows: Tensor) -> Tensor:
        """From `(*batch, k)`, or `(*batch, n, k)` in a general game."""
        if rows.ndim > self.solution.profile.ndim:
            rows = rows[..., self._movers[name], :] if self._movers[name] else rows.sum(-2)
        return rows.reshape((*rows.shape[:-1], *shape_of(self._axes(name))))

    @cached_property
    def _movers(self) -> dict[str, list[int]]:
        """For each constraint in which several players have a multiplier for one row, all who have any."""
        game, found, first = lower(self._game), {}, 0
        with autodiff.no_graph():
            constraints = game.constraints(WIDE)
            pairs = constraints.ownership(game.probes(10).to(WIDE))
        for name, block in zip(self._parts.rows, constraints.region.blocks):
            own = (pairs.row >= first) & (pairs.row < first + block.count)
            shared = len(pairs.row[own].unique()) < int(own.sum())
            found[name] = pairs.player[own].unique().tolist() if shared else []
            first += block.count
        return found

    def _binds(self, name: str) -> Tensor:
        game, variables = self._game, self._game.variables
        self._require_same_data()
        with autodiff.no_graph():
            a = self.solution.profile.detach()
            if name not in self._rows:
                region = lower(game).constraints(game.dtype).region
                return variables.pick(name, (a <= region.lower) | (a >= region.upper))
            sizes = a.abs()
            for places in variables.places.values():
                sizes[..., places] += _LEAST_SIZE * largest(sizes[..., places]).unsqueeze(-1)
            draws = left_axis(2 * fixed_uniform((_TRIALS, a.shape[-1]), a, seed=64) - 1, a.ndim - 1)
            slack = game.slack(name, a)
            changes = (game.slack(name, a + _NEAR[a.dtype] * sizes * draws) - slack).nan_to_num(0.0).abs()
            return slack.abs() <= changes.amax(0)

    @cached_property
    def _uniqueness(self) -> Uniqueness:
        self._require_same_data()
        return locally_unique(self._game, self.solution, weights=self._weights)

    def _is_unique(self, name: str) -> Tensor:
        if name not in self._parts.rows:
            return self._game.variables.pick(name, self._uniqueness.profile)
        moving = self._columns(name, ~self._uniqueness.multipliers)
        moving = torch.logical_or(*moving.chunk(2, -1)) if self._parts.rows[name].equality else moving
        return self._shaped(name, moving) == 0
