"""Wardrop's user equilibrium of a road network."""

import os
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from ..._algorithms import routing
from ..._algorithms.route_flows import Links, PowerLinks
from ..._core.sparse import indices, on_host
from ..._core.tensors import WIDE, as_data, as_matrix, check_count, check_positive, register
from ..._core.tolerances import FEW_ROUNDINGS
from ...constraints import AggregateCap, Constraint
from .. import _subclasses
from .._aggregative import AggregativeGame
from .._data import GameData, multipliers_of, profile_of
from . import tntp
from .link_times import TimedLinks, checked_times, require_link_time
from .roads import Roads

# With up to this many flows in each of more than this many instances, the batched KKT solver beats a loop over routes.
_FEW_FLOWS, _FEW_INSTANCES = 500, 16
# Beyond this many links, the dense matrix of that start would take over 500 MB.
_MOST_ROUTED_LINKS = 8000
_LINK_DATA = ("free_flow_time", "capacity", "b", "power", "tolls")


class Wardrop(AggregativeGame):
    """Traffic in which every trip takes a cheapest route (Wardrop 1952).

    At flow v, a link takes `free_flow_time (1 + b (v / capacity)^power)`, and costs that plus its toll. A player is
    all the trips from one zone, and chooses their flow on each link. Each driver is too small to matter, so every
    player's utility is minus Beckmann's potential, whose slope is the link's cost. With `link_time` no potential is
    known. Then a player's utility is minus the cost of their trips, and one who deviates takes the times as given.

    Args:
        tails, heads: `(links,)`, the nodes at which each link starts and ends, counted from 0.
        demand: `(*batch, zones, zones)`, the trips from row to column. The zones are the first nodes. Trips within a
            zone take no link. They, and entries of 0, get no gradient.
        free_flow_time: a link's time when it is empty. Like the next five, a number or of shape `(*batch, links)`.
        capacity: the flow at which that time has grown by the share `b`.
        b, power: the factor and the exponent in the formula above.
        tolls: in units of time.
        max_flow: a limit that all drivers share. It may be infinite on some links.
        first_thru_node: no route passes through a node below this.
        link_time: in place of the formula and its data, an increasing function from the flows `(..., links)` to the
            times `(..., links)`. It may be a module, or capture tensors. `demand` must have their batch axes.
    """

    free_flow_time: Tensor
    capacity: Tensor
    b: Tensor
    power: Tensor
    tolls: Tensor
    event_ndims = dict.fromkeys(_LINK_DATA, 1)
    # The user's function, if there is one. In a tuple, a module is not hidden by this default.
    _link_time: tuple[Callable[[Tensor], Tensor], ...] = ()

    def __init__(
        self, tails: Any, heads: Any, demand: Any, free_flow_time: Any = None, capacity: Any = 1, b: Any = 0.15,
        power: Any = 4, *, tolls: Any = 0, max_flow: Any = None, first_thru_node: int = 0,
        dtype: torch.dtype | None = None, device: torch.device | str | None = None,
        link_time: Callable[[Tensor], Tensor] | None = None,
    ) -> None:  # fmt: skip
        if link_time is not None and not callable(link_time):
            raise TypeError(f"link_time must be a function of the flows, got {type(link_time).__name__}")
        if free_flow_time is None and link_time is None:
            raise TypeError("give free_flow_time, or a function of the flows as link_time")
        free_flow_time = 0 if free_flow_time is None else free_flow_time
        ends = _nodes(tails, "tails"), _nodes(heads, "heads")
        links = len(ends[0])
        if len(ends[1]) != links:
            raise ValueError(f"heads must have one entry for each of the {links} tails, got {len(ends[1])}")
        given = dict(zip(_LINK_DATA, (free_flow_time, capacity, b, power, tolls)))
        given |= {} if max_flow is None else {"max_flow": max_flow}
        axes = {name: min(1, as_data(value, name, infinite=True).ndim) for name, value in given.items()}
        data = GameData(dtype, ("max_flow",), demand=(demand, 2), **{name: (given[name], axes[name]) for name in given})
        zones = check_count(data.tensors["demand"].shape[-1], "the number of zones in demand")
        data.require("demand", (zones, zones))
        for name in given:
            if data.tensors[name].shape[-1:] != (1,):
                data.require(name, (links,) * axes[name])
        data.require_positive("demand", *(name for name in given if name != "tolls"), or_zero=True)
        trips = _Trips(*ends, data.tensors["demand"], check_count(first_thru_node, "first_thru_node", 0))
        limits = [] if max_flow is None else [_Limits(data.tensors["max_flow"], trips)]
        super().__init__(zones, links, [trips, *limits], aggregate="sum", **data.arguments(device))
        data.store(self, *_LINK_DATA)
        if link_time is not None:
            self._link_time = (link_time,)
            self.link_modules = nn.ModuleList([link_time] if isinstance(link_time, nn.Module) else [])
            require_link_time(self._times, self.demand, (*self.batch_shape, links))
        elif ((self.capacity == 0) & (self.b * self.free_flow_time > 0)).any():
            raise ValueError("capacity must be positive where the time depends on the flow, got 0")

    @classmethod
    def from_tntp(
        cls, net_path: str | os.PathLike[str], trips_path: str | os.PathLike[str], *, toll_factor: float | None = None,
        distance_factor: float | None = None, **arguments: Any,
    ) -> "Wardrop":  # fmt: skip
        """Reads a network and its trips in the TNTP format. Links keep their order, and zones go by number.

        Args:
            net_path, trips_path: the files of the links and of the demand.
            toll_factor, distance_factor: the time that a unit of the file's toll and length is worth. By default the
                file's `<TOLL FACTOR>` and `<DISTANCE FACTOR>`, or else 0.
            arguments: those of the constructor, which replace the file's data.
        """
        for name, factor in (("toll_factor", toll_factor), ("distance_factor", distance_factor)):
            if factor is not None:
                check_positive(factor, name, or_zero=True)
        found, zones = tntp.read(net_path, trips_path, toll_factor, distance_factor, arguments)
        try:
            return cls(**found | arguments)
        except ValueError as error:
            if not isinstance(error.__cause__, _NoRoute):
                raise
            origin, destination = (zones[zone] if zone < len(zones) else zone + 1 for zone in error.__cause__.args)
            raise ValueError(
                f"trips_path has trips from zone {origin} to zone {destination}, but net_path has no route for them"
            ) from None

    @property
    def _trips(self) -> "_Trips":
        return next(module for module in self.constraint_modules if isinstance(module, _Trips))

    @property
    def _limits(self) -> "_Limits | None":
        return next((module for module in self.constraint_modules if isinstance(module, _Limits)), None)

    @property
    def demand(self) -> Tensor:
        return self._trips.demand

    def _times(self, flows: Tensor) -> Tensor:
        flows = flows.clamp_min(0)
        if self._link_time:
            return checked_times(self._link_time[0], flows)
        scaled = flows / torch.where(self.capacity > 0, self.capacity, 1)
        return self.free_flow_time + self.free_flow_time * self.b * scaled**self.power

    def _is_operator(self) -> bool:
        methods = "utilities", "player_utilities", "deviation_utilities"
        return bool(self._link_time) and _subclasses.keeps(self, Wardrop, *methods)

    def _is_built_in(self) -> bool:
        return not self._link_time and super()._is_built_in()

    def _felt_weights(self) -> Tensor:
        return super()._felt_weights() * (not self._link_time)

    def player_utilities(self, x: Tensor, aggregate: Tensor) -> Tensor:
        if self._link_time:
            # The function's data has the batch axes last, so the players go to the left.
            costs = self._times(aggregate.movedim(-2, 0)) + self.tolls
            return -(costs.movedim(0, -2) * x).sum(-1)
        time, capacity, b, power, tolls = (torch.atleast_1d(getattr(self, name)).unsqueeze(-2) for name in _LINK_DATA)
        capacity = torch.where(capacity > 0, capacity, 1)
        # One power of the flow, so that its slope is finite at 0 also for a power below 1.
        delay = time * b * capacity / (power + 1) * (aggregate.clamp_min(0) / capacity) ** (power + 1)
        return -((time + tolls) * aggregate + delay).sum(-1)

    def unique_outcomes(self, a: Tensor) -> Tensor:
        return self.aggregate(a)

    def link_flows(self, solution: Any) -> Tensor:
        """`(*batch, links)`, from a `Solution` or a profile."""
        return self.aggregate(profile_of(self, solution))

    def link_times(self, solution: Any) -> Tensor:
        """`(*batch, links)`, without tolls."""
        return self._times(self.link_flows(solution))

    def link_prices(self, solution: Any) -> Tensor:
        """`(*batch, links)`: the further toll, or the queue, that keeps each link within `max_flow`."""
        if self._limits is None:
            return torch.zeros_like(self.link_flows(solution))
        return multipliers_of(self, solution, self._limits) * self._limits.capacity.isfinite()

    def relative_gap(self, solution: Any) -> Tensor:
        """`(*batch)`: the share of all costs that trips would save on today's cheapest routes. It has no gradient.

        Costs include tolls and `link_prices`.
        """
        roads = self._trips.roads
        with torch.no_grad():
            flows, costs = (
                self.link_flows(solution),
                self.link_times(solution) + self.tolls + self.link_prices(solution),
            )
            demand = self.demand.expand(*flows.shape[:-1], roads.zones, roads.zones)
            spent, least = on_host((costs.to(WIDE) * flows).sum(-1)), np.full(flows.shape[:-1], np.nan)
        for index in np.ndindex(least.shape):
            if np.isfinite(spent[index]):
                cheapest = roads.shortest(on_host(costs[index].to(WIDE)), self._links(index).rounding)[0]
                cheapest = cheapest[:, : roads.zones]
                least[index] = np.vdot(np.where(np.isfinite(cheapest), cheapest, 0), on_host(demand[index]))
        return torch.as_tensor((spent - least) / np.where(spent == 0, 1, np.abs(spent))).to(flows)

    def _links(self, index: tuple[int, ...]) -> Links:
        """Those of one instance. `index` may begin with axes of starts."""
        shape, limits = (*self.batch_shape, self.dims[0]), self._limits
        own = index[len(index) - len(self.batch_shape) :]
        index = tuple(place % size for place, size in zip(own, self.batch_shape))
        named = [self._empty_times(), *(getattr(self, name) for name in _LINK_DATA[1:])]
        named.append(torch.tensor(torch.inf) if limits is None else limits.capacity)
        time, capacity, b, power, tolls, limit = (on_host(data.to(WIDE).expand(shape)[index]) for data in named)
        rounding = FEW_ROUNDINGS * torch.finfo(self.dtype).eps * (time + np.abs(tolls))
        if self._link_time:
            return TimedLinks(limit, rounding, self._times, tolls, self._like.new_empty(shape), index)
        return PowerLinks(limit, rounding, time + tolls, time * b, np.where(capacity > 0, capacity, 1), power)

    def _empty_times(self) -> Tensor:
        if not self._link_time:
            return self.free_flow_time
        return self._times(self._like.new_zeros(*self.batch_shape, self.dims[0]))

    def _needs_routes(self) -> bool:
        """Routes are mostly the faster. They also keep flow from circling on links that cost nothing."""
        roads, costs = self._trips.roads, self._empty_times() + self.tolls
        free = (costs <= 0).expand(*self.batch_shape, roads.links).reshape(-1, roads.links)
        subsidised = bool((costs < 0).any()) and roads.has_cycle(np.ones(roads.links, bool))
        faster = roads.zones * roads.links > _FEW_FLOWS or self.batch_shape.numel() <= _FEW_INSTANCES
        return roads.links <= _MOST_ROUTED_LINKS and (faster or subsidised or roads.has_cycle(on_host(free.any(0))))

    def suggested_start(self) -> tuple[Tensor, Tensor] | None:
        if not self._needs_routes():
            return None
        roads, like = self._trips.roads, self.free_flow_time
        demand = on_host(self.demand.to(WIDE).expand(*self.batch_shape, roads.zones, roads.zones))
        profiles, multipliers = [], []
        for index in np.ndindex(tuple(self.batch_shape)):
            links = self._links(index)
            found = routing.assign(roads, links, demand[index])
            profiles.append(torch.as_tensor(found.flows).to(like))
            # A node's multiplier is the cost of getting there, at the flows as the game's dtype holds them.
            costs = links.costs(on_host(profiles[-1].to(WIDE).sum(0))) + found.prices
            least = roads.shortest(np.nan_to_num(costs), links.rounding)[0][roads.balanced]
            columns = [np.zeros(2 * found.flows.size), least.clip(0), (-least).clip(0)]
            multipliers.append(np.concatenate(columns + [found.prices] * (self._limits is not None)))
        prices = torch.as_tensor(np.stack(multipliers), device=like.device)
        return torch.stack(profiles).reshape(*self.batch_shape, -1), prices.reshape(*self.batch_shape, -1)


class _NoRoute(Exception):
    """Its arguments are the origin and the destination."""


class _Trips(Constraint):
    """Each zone's flows carry its trips. They are not negative, and 0 on the links that it cannot use."""

    demand: Tensor
    exact_rows = True

    def __init__(self, tails: np.ndarray, heads: np.ndarray, demand: Tensor, first_thru_node: int) -> None:
        super().__init__()
        self.roads = Roads(tails, heads, demand.shape[-1], first_thru_node)
        self._outflow = as_matrix(self.roads.outflow(), "links")
        register(self, "demand", demand)

    def between_zones(self) -> Tensor:
        """The demand that takes some link."""
        roads, wanted = self.roads, self.demand > 0
        if not self.demand.is_meta:
            stranded = on_host(wanted).reshape(-1, roads.zones, roads.zones).any(0) & ~roads.reached[:, : roads.zones]
            if stranded.any():
                origin, destination = map(int, np.argwhere(stranded)[0])
                raise ValueError(
                    f"demand has trips from zone {origin} to zone {destination}, but no route leads there"
                ) from _NoRoute(origin, destination)
        return torch.where(wanted & ~torch.eye(roads.zones, dtype=torch.bool, device=wanted.device), self.demand, 0)

    def variable_bounds(self, dims: tuple[int, ...]) -> tuple[float, Tensor]:
        # No route takes a link twice, so this bound never binds. It closes the set for the certificate.
        trips = self.between_zones().detach().sum(-1, keepdim=True)
        return 0.0, (2 * trips * indices(self.roads.usable, trips.device)).flatten(-2)

    def linear_rows(self, dims: tuple[int, ...]) -> tuple[Tensor, Tensor]:
        ending = torch.nn.functional.pad(self.between_zones(), (0, self.roads.nodes - self.roads.zones))
        return self._outflow, -ending.flatten(-2)[..., indices(np.flatnonzero(self.roads.balanced), ending.device)]


class _Limits(AggregateCap):
    """`AggregateCap`, with a limit that no flow reaches in place of an infinite one."""

    def __init__(self, max_flow: Tensor, trips: _Trips) -> None:
        Constraint.__init__(self)
        register(self, "capacity", max_flow)
        # In a tuple, it stays out of the submodules, among which the game has it already.
        self._trips = (trips,)

    def _caps(self) -> Tensor:
        most = 2 * self._trips[0].between_zones().detach().sum((-2, -1)).unsqueeze(-1)
        return torch.where(self.capacity.isinf(), torch.where(most > 0, most, 1), self.capacity)


def _nodes(given: Any, name: str) -> np.ndarray:
    nodes = on_host(as_data(given, name))
    if nodes.ndim != 1 or not len(nodes):
        raise ValueError(f"{name} must list one node for each link, got shape {nodes.shape}")
    wrong = (nodes < 0) | (nodes > 2**53) | (nodes % 1 != 0)
    if wrong.any():
        raise ValueError(f"{name} must hold whole numbers from 0 on, got {nodes[wrong][0]}")
    return nodes.astype(np.int64)
