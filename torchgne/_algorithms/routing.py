"""A traffic equilibrium by column generation: the best flows on the routes found so far, then new shortest routes.

Few of all routes carry flow, so this is far smaller than the game's own KKT system. It only proposes a point.
"""

from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from .._core import deadline, lazy_scipy
from .._core.tolerances import ROUNDING_RESIDUAL
from .route_flows import Links, RouteFlows

# Rounds of successive averages, which gather most routes at the cost of a search each.
_AVERAGES = 8
_ROUNDS = 100
# Flows are balanced to this share of the gap that missing routes leave, and exactly once that is below the second.
_AHEAD, _LAST_GAP = 1e-2, 1e-9


class Roads(Protocol):
    """A network, as far as routes are concerned."""

    zones: int
    links: int

    def shortest(self, costs: np.ndarray, rounding: np.ndarray | float = ...) -> tuple[np.ndarray, np.ndarray]:
        """From each zone to each node, the least cost and the last link."""

    def routes(self, last: np.ndarray, origins: np.ndarray, destinations: np.ndarray) -> Any:
        """A sparse row of links for each pair."""


@dataclass
class Assignment:
    """`flows` is `(zones, links)`, and `prices` are those of the links' limits."""

    flows: np.ndarray
    prices: np.ndarray


def assign(roads: Roads, links: Links, demand: np.ndarray) -> Assignment:
    origins, destinations = np.nonzero(demand * (1 - np.eye(roads.zones)))
    trips, load = demand[origins, destinations], np.zeros(roads.links)
    if not len(trips):
        return Assignment(np.zeros((roads.zones, roads.links)), load)
    flows = RouteFlows(links, trips)
    for number in range(1, _AVERAGES + 1):
        routes = roads.routes(roads.shortest(links.costs(load), links.rounding)[1], origins, destinations)
        flows.add(routes, np.arange(len(trips)), 1 / number)
        load = flows.load()
    exact = False
    for _ in range(_ROUNDS):
        costs = links.costs(flows.load()) + flows.prices
        if deadline.expired() or not np.isfinite(costs).all():
            break
        least, last = roads.shortest(costs, links.rounding)
        saving = flows.cheapest(costs) - least[origins, destinations]
        (improved,) = np.nonzero(saving > ROUNDING_RESIDUAL * flows.cheapest(np.abs(costs)))
        added = flows.add(roads.routes(last, origins[improved], destinations[improved]), improved, 0.0)
        if exact and not added:
            break
        gap = trips[improved] @ saving[improved] / max(np.abs(costs) @ flows.load(), np.finfo(float).tiny)
        exact = gap < _LAST_GAP
        flows.balance(0.0 if exact else _AHEAD * gap)
    by_origin = lazy_scipy.csr_matrix(
        (flows.flow, (origins[flows.pair], np.arange(len(flows.flow)))), (roads.zones, len(flows.flow))
    )
    return Assignment((by_origin @ flows.routes).toarray(), flows.prices)
