"""The graph of a road network, and shortest routes through it. All of it is NumPy and SciPy on the host."""

from typing import Any

import numpy as np

from ..._core import lazy_scipy
from ..._core.caching import cached_property

_EPS = np.finfo(float).eps


class Roads:
    """Links between nodes that are numbered without gaps, zones first. Routes do not cross the first `closed` nodes."""

    def __init__(self, tails: np.ndarray, heads: np.ndarray, zones: int, first_thru_node: int) -> None:
        names = np.union1d(np.arange(zones), np.r_[tails, heads])
        self.tails, self.heads = np.searchsorted(names, tails), np.searchsorted(names, heads)
        self.zones, self.nodes, self.links = zones, len(names), len(tails)
        self.closed = int((names < first_thru_node).sum())
        # A closed node's links leave from a twin that no link enters, so only its own trips can take them.
        self._starts, self._sources = (n + self.nodes * (n < self.closed) for n in (self.tails, np.arange(zones)))
        self._order = self.nodes + self.closed

    def __getstate__(self) -> dict[str, Any]:
        """With lists for arrays, since NumPy 1 cannot read all that NumPy 2 pickles."""
        stored = {name: value for name, value in vars(self).items() if not hasattr(Roads, name)}
        return {name: value.tolist() if isinstance(value, np.ndarray) else value for name, value in stored.items()}

    def __setstate__(self, state: dict[str, Any]) -> None:
        for name, value in state.items():
            setattr(self, name, np.array(value) if isinstance(value, list) else value)

    def _graph(self, costs: np.ndarray) -> tuple[Any, np.ndarray, np.ndarray]:
        """With the cheapest of parallel links only; and the sorted keys and the numbers of the links it has."""
        keys = self._starts * self._order + self.heads
        order = np.lexsort((costs, keys))
        kept = order[np.diff(keys[order], prepend=-1) != 0]
        first = np.searchsorted(self._starts[kept], np.arange(self._order + 1))
        return lazy_scipy.csr_matrix((costs[kept], self.heads[kept], first), (self._order,) * 2), keys[kept], kept

    def _potentials(self, costs: np.ndarray, rounding: np.ndarray | float) -> np.ndarray:
        """Bellman and Ford's h, with `costs + h[tail] - h[head] >= 0` on every link, up to `rounding`.

        SciPy's routines for negative costs allow for no rounding: they refuse a cycle of cost 0, or never return.
        """
        potentials = np.zeros(self._order)
        if costs.min() >= 0:
            return potentials
        # Without a negative cycle, a shortest path has fewer links than there are nodes.
        for _ in range(self._order + 1):
            offered = potentials[self._starts] + costs
            allowed = rounding + _EPS * (np.abs(offered) + np.abs(potentials[self._starts]))
            better = offered + allowed < potentials[self.heads]
            if not better.any():
                return potentials
            # Each link is charged its own rounding, so that none is left to gather around a cycle.
            np.minimum.at(potentials, self.heads[better], (offered + allowed)[better])
        raise ValueError(
            "tolls are so negative that a cycle of links pays for driving round it. If a cycle is meant to cost 0, "
            "give the times and tolls in the game's own dtype, as a float64 game sees the rounding of float32 data."
        )

    def shortest(self, costs: np.ndarray, rounding: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """`(zones, nodes)` each: the least cost from each zone to each node, and the last link on the way, or -1.

        Each link's cost may be off by its `rounding`. Negative costs are removed as in Johnson's method (1977).
        """
        potentials = self._potentials(costs, rounding)
        reduced = np.maximum(costs + potentials[self._starts] - potentials[self.heads], 0)
        graph, keys, kept = self._graph(reduced)
        least, before = lazy_scipy.dijkstra(graph, indices=self._sources, return_predecessors=True)
        least += potentials - potentials[self._sources, None]
        least, before = least[:, : self.nodes], before[:, : self.nodes]
        place = np.searchsorted(keys, before.astype(np.int64) * self._order + np.arange(self.nodes))
        last, own = np.where(before < 0, -1, kept[place.clip(max=len(kept) - 1)]), np.arange(self.zones)
        least[own, own], last[own, own] = 0, -1
        return least, last

    def routes(self, last: np.ndarray, origins: np.ndarray, destinations: np.ndarray) -> Any:
        """A sparse `(pairs, links)` matrix of the routes that `shortest` found."""
        pairs, nodes, rows, columns = np.arange(len(origins)), destinations, [], []
        while len(pairs):
            links = last[origins[pairs], nodes]
            pairs, links = pairs[links >= 0], links[links >= 0]
            rows.append(pairs)
            columns.append(links)
            nodes = self.tails[links]
        positions = np.concatenate([origins[:0], *rows]), np.concatenate([origins[:0], *columns])
        return lazy_scipy.csr_matrix((np.ones(len(positions[0])), positions), (len(origins), self.links))

    @cached_property
    def reached(self) -> np.ndarray:
        """`(zones, nodes)`: whether any route leads there."""
        return np.isfinite(self.shortest(np.ones(self.links))[0])

    @cached_property
    def usable(self) -> np.ndarray:
        """`(zones, links)`: whether trips from the zone may take the link."""
        origin = np.arange(self.zones)[:, None]
        leaves = self.reached[:, self.tails] & ((self.tails >= self.closed) | (self.tails == origin))
        return leaves & (self.heads != origin) & (self.heads != self.tails)

    @cached_property
    def balanced(self) -> np.ndarray:
        """`(zones, nodes)`: the nodes at which each zone's flow gets a row. That of the zone itself would follow."""
        return self.reached & (np.arange(self.nodes) != np.arange(self.zones)[:, None])

    def outflow(self) -> Any:
        """The sparse map from all zones' flows to what leaves each `balanced` node, less what enters it."""
        origin, link = np.nonzero(self.usable)
        rows = np.r_[self.tails[link], self.heads[link]] + self.nodes * np.tile(origin, 2)
        entries = np.repeat([1.0, -1.0], len(link)), (rows, np.tile(origin * self.links + link, 2))
        matrix = lazy_scipy.coo_matrix(entries, (self.zones * self.nodes, self.zones * self.links))
        return matrix.tocsr()[self.balanced.ravel()]

    def has_cycle(self, among: np.ndarray) -> bool:
        entries = np.ones(among.sum()), (self._starts[among], self.heads[among])
        graph = lazy_scipy.coo_matrix(entries, (self._order,) * 2)
        return lazy_scipy.connected_components(graph, connection="strong")[0] < self._order
