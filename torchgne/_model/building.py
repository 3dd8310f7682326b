"""Turns a model's declarations into a game."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import replace

import torch
from torch import Tensor

from .._core import autodiff
from .._core.region import Region
from .._core.tensors import common_batch
from ..games import _probes
from .axes import bare, listed, shape_of
from .game import ModelGame, Parts, Row, as_given
from .rows import Bounds, OfProfile, constraint_of
from .shapes import inspect, require_own_data
from .variables import Function, Variable, Variables, unknown


def build(
    declared: Sequence[Variable], data: Mapping[str, Tensor], events: Mapping[str, int], parts: Parts, like: Tensor
) -> ModelGame:
    """`events` counts the axes of the data that are not batch axes, where that is known."""
    declared = sorted(declared, key=lambda variable: variable.name in parts.markets)
    _require_utilities(declared, parts)
    variables = Variables(declared, data).to(like.device)
    bounds = Bounds(variables, declared).to(like.device)
    with autodiff.no_graph():
        lower, upper = bounds.variable_bounds(variables.dims)
        shapes: dict[str, Sequence[int]] = {
            "the model": shape_of(parts.batch),
            "the bounds": common_batch({"lower": lower.shape, "upper": upper.shape})[:-1],
        }
        shapes |= {name: data[name].shape[: max(0, data[name].ndim - count)] for name, count in events.items()}
        first = Region(lower.reshape(-1, lower.shape[-1])[0], upper.reshape(-1, upper.shape[-1])[0], [])
        reader = _Reader(variables, _probes.inside(first, torch.Size(), 1)[0].to(like), common_batch(shapes), events)
        parts = reader.inspected(parts)
    if parts.batch and shape_of(parts.batch) != reader.batch:
        raise ValueError(
            f"the model's batch has the shape {shape_of(parts.batch)}, but its data need {tuple(reader.batch)}"
        )
    parts = replace(parts, batch=parts.batch or bare(reader.batch))

    copies = [
        replace(price, name=as_given(price.name), owners=[as_given(price.name)])
        for price in declared
        if price.name in parts.markets and price.name in reader.reads[parts.markets[price.name].subject]
    ]
    if copies:
        variables = Variables([*declared, *copies], data).to(like.device)
        bounds = Bounds(variables, [*declared, *copies]).to(like.device)
    point = like.new_zeros(sum(variables.dims))
    constraints = [
        constraint_of(
            OfProfile(row.function, variables), _bound(row, reader.reads[row.function.subject], variables, parts),
            row.equality, point,
        )
        for row in parts.rows.values()
    ]  # fmt: skip
    game = ModelGame(variables, parts, [bounds, *constraints], reader.batch, like)
    game.event_ndims = {f"variables.data_{name}": count for name, count in events.items()}
    return game


class _Reader:
    """Inspects functions one after the other. The `batch` grows with the tensors that they capture."""

    def __init__(self, variables: Variables, point: Tensor, batch: torch.Size, events: Mapping[str, int]) -> None:
        self._events = events
        self._variables = variables
        self._point = point
        self.batch = batch
        self.reads: dict[str, set[str]] = {}

    def _function(self, function: Function) -> Function:
        found = inspect(function, self._variables, self._point, self.batch)
        require_own_data(found, self._variables, self._point, self._events)
        self.batch = common_batch({function.subject: found.batch, "the model": self.batch})
        self.reads[function.subject] = found.reads & self._variables.axes.keys()
        return found.function

    def inspected(self, parts: Parts) -> Parts:
        return replace(
            parts,
            utilities=[replace(each, function=self._function(each.function)) for each in parts.utilities],
            markets={name: self._function(market) for name, market in parts.markets.items()},
            rows={name: replace(row, function=self._function(row.function)) for name, row in parts.rows.items()},
        )


def _require_utilities(declared: Sequence[Variable], parts: Parts) -> None:
    if not declared:
        raise ValueError("the model has no variable. Add one with Model.variable.")
    owners = {owner: each.name for each in declared if each.name not in parts.markets for owner in each.owners}
    given = dict.fromkeys(player for utility in parts.utilities for player in utility.players)
    for player in given:
        if player not in owners:
            raise ValueError(f"a utility is given for one who owns no variable: {unknown(player, 'player', owners)}")
    if lacking := [owner for owner in owners if owner not in given]:
        raise ValueError(
            f"no utility is given for {listed(lacking)}, who owns {owners[lacking[0]]!r}. Add it with Model.utility."
        )
    if len({*map(str, owners), *parts.markets}) < len(owners) + len(parts.markets):
        texts = [*map(str, owners), *parts.markets]
        raise ValueError(f"two players or prices are called {max(texts, key=texts.count)!r}")


def _bound(row: Row, reads: set[str], variables: Variables, parts: Parts) -> list[int] | None:
    """The numbers of the players whom a constraint binds. It binds no price, unless it is about prices alone."""
    prices = reads & parts.markets.keys()
    players: Sequence[Hashable] | None = row.players
    if players is None and prices:
        players = list(prices) if reads == prices else [each for utility in parts.utilities for each in utility.players]
    if players is None:
        return None
    number = {player: k for k, player in enumerate(variables.players)}
    for player in players:
        if player not in number:
            raise ValueError(f"players of {row.function.subject}: {unknown(player, 'player', number)}")
    return sorted({number[player] for player in players})
