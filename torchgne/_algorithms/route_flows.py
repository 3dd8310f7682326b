"""Equilibrium flows on given routes, by an interior-point method whose linear systems have one unknown per link."""

import contextlib
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._core import deadline, lazy_scipy
from .._core.tolerances import ATTAINABLE, CENTRALITY_FLOOR, ROUNDING_RESIDUAL

_STEPS = 80
# The complementarity at which a route is in use or not beyond doubt.
_DECIDED = 1e-26
# Route flows are not unique, so a step is damped by this share of each route's own curvature.
_DAMPING = 1e-10
# A route with constant time has this share of its pair's cost per trip as curvature.
_FLAT = 1e-6
# The known routes may be unable to keep a limit. It may then be broken, at this many times the dearest route's cost.
_FINE = 1e5
# Limits in series have no unique prices, so a step treats each as giving by this share for a typical cost.
_SOFTEST = 1e-5
# The least and largest share of each pair's trips that a start spreads over all its routes.
_SPREAD = 1e-4, 0.1
_TO_BOUNDARY = 0.995
# Near the end a multiple of its square does, since a route that only just pays leaves a residual of that size.
_SQUARE_SHARE = 10.0

# Maps the routes' excess costs to the change of their flows that removes them.
_Solve = Callable[[np.ndarray], np.ndarray]


@dataclass
class Links(ABC):
    """`limit` may be infinite. `rounding` is how far an empty link's cost may be from what the user meant."""

    limit: np.ndarray
    rounding: np.ndarray

    @abstractmethod
    def costs(self, load: np.ndarray) -> np.ndarray: ...

    @abstractmethod
    def slopes(self, load: np.ndarray) -> np.ndarray: ...


@dataclass
class PowerLinks(Links):
    """At flow v, a link costs `fixed + delay (v / capacity)^power`."""

    fixed: np.ndarray
    delay: np.ndarray
    capacity: np.ndarray
    power: np.ndarray

    def costs(self, load: np.ndarray) -> np.ndarray:
        return self.fixed + self.delay * (load / self.capacity) ** self.power

    def slopes(self, load: np.ndarray) -> np.ndarray:
        return self.power * self.delay * (load / self.capacity) ** self.power / np.where(load > 0, load, 1)


class RouteFlows:
    """Route r, a row of `routes`, carries `flow[r]` of the trips of `pair[r]`. Routes are in order of pairs."""

    def __init__(self, links: Links, trips: np.ndarray) -> None:
        self.links, self.trips, count = links, trips, len(links.limit)
        self.routes, self.pair, self.flow = lazy_scipy.csr_matrix((0, count)), np.zeros(0, int), np.zeros(0)
        self.prices, self.limited = np.zeros(count), np.flatnonzero(np.isfinite(links.limit))
        # Sums of these tell routes apart. They are integers, so that no order of summing changes one.
        self._marks = np.random.default_rng(0).integers(2**40, size=count).astype(float)

    def add(self, routes: Any, pairs: np.ndarray, share: float) -> int:
        """Moves a `share` of each pair's trips to its given route. Returns how many routes were new."""
        routes, pairs, known = lazy_scipy.vstack([self.routes, routes], "csr"), np.r_[self.pair, pairs], len(self.pair)
        flow, marks = np.r_[(1 - share) * self.flow, share * self.trips[pairs[known:]]], routes @ self._marks
        order = np.lexsort((marks, pairs))
        new = (np.diff(pairs[order], prepend=-1) != 0) | (np.diff(marks[order], prepend=-1) != 0)
        self.routes, self.pair = routes[order[new]], pairs[order[new]]
        self.flow = np.add.reduceat(flow[order], np.flatnonzero(new))
        self._firsts = np.flatnonzero(np.diff(self.pair, prepend=-1))
        return len(self.pair) - known

    def load(self) -> np.ndarray:
        return self.routes.T @ self.flow

    def prices_with(self, values: np.ndarray) -> np.ndarray:
        """`values` on the limited links, and 0 on the others."""
        return np.bincount(self.limited, values, len(self.prices))

    def cheapest(self, costs: np.ndarray) -> np.ndarray:
        return np.minimum.reduceat(self.routes @ costs, self._firsts)

    def sums(self, values: np.ndarray) -> np.ndarray:
        """For each route, the sum over its pair."""
        return np.add.reduceat(values, self._firsts)[self.pair]

    def busiest(self) -> np.ndarray:
        """For each route, the one of its pair that has the most flow."""
        return np.lexsort((-self.flow, self.pair))[self._firsts][self.pair]

    def units(self) -> np.ndarray:
        """For each route, a typical cost of its pair."""
        costs = self.cheapest(np.abs(self.links.costs(self.load())))[self.pair]
        return np.where(costs > 0, costs, costs.mean() or 1)

    def factor(self, stiffness: np.ndarray, slopes: np.ndarray, units: np.ndarray) -> _Solve:
        """Newton's system for flows that keep each pair's total, by Woodbury's identity over the links.

        Each route counts only by how it differs from its pair's busiest, so the links they share cancel exactly.
        """
        busiest, count = self.busiest(), len(self.pair)
        detours = (self.routes - self.routes[busiest]) @ lazy_scipy.diags(np.sqrt(slopes))
        detours.eliminate_zeros()
        detours = detours[:, np.unique(detours.indices)]
        curvature = detours.power(2) @ np.ones(detours.shape[1])
        give = 1 / (stiffness + _DAMPING * (curvature + _FLAT * units / self.trips[self.pair]))
        share = give / self.sums(give)
        centred = detours - (lazy_scipy.csr_matrix((share, (self.pair, np.arange(count)))) @ detours)[self.pair]
        matrix = (centred.T @ lazy_scipy.diags(give) @ centred).toarray() + np.eye(detours.shape[1])
        factors = lazy_scipy.cho_factor(matrix, overwrite_a=True, check_finite=False) if len(matrix) else None

        def solve(excess: np.ndarray) -> np.ndarray:
            excess = excess - excess[busiest]
            excess = excess - self.sums(share * excess)
            if factors is not None:
                on_links = lazy_scipy.cho_solve(factors, centred.T @ (give * excess), check_finite=False)
                excess = excess - centred @ on_links
            step = -give * excess * (busiest != np.arange(count))
            return step - self.sums(step) * (busiest == np.arange(count))

        return solve

    def balance(self, accuracy: float) -> None:
        """Equalises the costs of the routes in use, to a relative `accuracy`; if that is 0, to rounding."""
        path = _Path(self, np.clip(accuracy**0.5, *_SPREAD))
        # The flows stay feasible throughout, and the game's own solver goes on from wherever they are left.
        with contextlib.suppress(np.linalg.LinAlgError):
            for _ in range(_STEPS):
                if deadline.expired() or not path.step(max(accuracy, ROUNDING_RESIDUAL), accuracy or _DECIDED):
                    break
        if not accuracy:
            path.round_off()


class _Path:
    """Mehrotra's method on `flows`, which it keeps up to date.

    Entries of `primal` and `dual` are complementary: a route's flow and its excess cost, a limit's slack and its
    price, and its overflow and what that price lacks of the fine.
    """

    def __init__(self, flows: RouteFlows, spread: float) -> None:
        links, limited, trips = flows.links, flows.limited, flows.trips[flows.pair]
        flows.flow = (1 - spread) * flows.flow + spread * trips / flows.sums(np.ones_like(trips))
        load, units = flows.load(), flows.units()
        costs, room = links.costs(load) + flows.prices, (links.limit - load)[limited]
        size, fine = np.maximum(load[limited], flows.trips.mean()), _FINE * units.max()
        price = flows.prices[limited].clip(spread * units.mean(), fine / 2)
        excess = flows.routes @ costs - flows.cheapest(costs)[flows.pair] + spread * units
        overflow = spread * size * units.mean() / fine
        self.flows, self._units, self._size, self._residual = flows, units, size, np.inf
        self._weights = np.r_[trips * units, np.tile(size * units.mean(), 2)]
        self.primal = np.r_[flows.flow, room.clip(0) + spread * size, overflow]
        self.dual = np.r_[excess, price, fine - price]

    def _split(self, stacked: np.ndarray) -> list[np.ndarray]:
        return np.split(stacked, np.cumsum([len(self._units), len(self._size)]))

    def step(self, accuracy: float, least_gap: float) -> bool:
        """Takes one, unless the residual is within `accuracy` and the complementarity within `least_gap`."""
        flows, links, limited, primal, dual = self.flows, self.flows.links, self.flows.limited, self.primal, self.dual
        (flow, slack, overflow), (excess, price, lack), load = self._split(primal), self._split(dual), flows.load()
        costs = flows.routes @ (links.costs(load) + flows.prices_with(price))
        unmet = (load - links.limit)[limited] + slack - overflow
        misses = (costs - excess - (costs - excess)[flows.busiest()]) / np.maximum(self._units, costs)
        residual = max(np.abs(misses).max(), np.abs(unmet / self._size).max(initial=0))
        gap = np.mean(primal * dual / self._weights)
        last, self._residual = self._residual, residual
        if not gap > least_gap and (residual <= accuracy or last / 2 < residual < ATTAINABLE):
            return False
        softness = slack / price + overflow / lack + _SOFTEST * self._size / self._units.mean()
        solve = flows.factor(excess / flow, links.slopes(load) + flows.prices_with(1 / softness), self._units)

        def direction(target: np.ndarray) -> tuple[np.ndarray, np.ndarray, float]:
            """The step towards `primal * dual = target`, and the share of it that stays inside."""
            pull, for_slack, for_overflow = self._split(target - primal * dual)
            over = unmet + for_slack / price - for_overflow / lack
            moved = solve(costs - excess - pull / flow + flows.routes @ flows.prices_with(over / softness))
            repriced = ((flows.routes.T @ moved)[limited] + over) / softness
            dx = np.r_[moved, (for_slack - slack * repriced) / price, (for_overflow + overflow * repriced) / lack]
            dz = np.r_[(pull - excess * moved) / flow, repriced, -repriced]
            return dx, dz, _TO_BOUNDARY / max((-dx / primal).max(), (-dz / dual).max(), _TO_BOUNDARY)

        dx, dz, reach = direction(np.zeros_like(primal))
        predicted = np.mean((primal + reach * dx) * (dual + reach * dz) / self._weights)
        floor = min(CENTRALITY_FLOOR * (residual - ATTAINABLE), _SQUARE_SHARE * residual**2, gap / 2)
        wanted = max(gap * np.clip(predicted / gap, 0.01, 1) ** 3, floor, least_gap / 10)
        dx, dz, reach = direction(wanted * self._weights - reach**2 * dx * dz)
        if not np.isfinite(dx.sum() + dz.sum()):
            return False
        self.primal, self.dual = primal + reach * dx, dual + reach * dz
        flows.flow, flows.prices = self._split(self.primal)[0], flows.prices_with(self._split(self.dual)[1])
        return True

    def round_off(self) -> None:
        """Of each complementary pair, sets the smaller to 0."""
        flows, (flow, slack, _), (excess, price, _) = self.flows, self._split(self.primal), self._split(self.dual)
        trips = flows.trips[flows.pair]
        flow = flow * ((flow / trips > excess / self._units) | (flows.busiest() == np.arange(len(flow))))
        flows.flow = flow * trips / flows.sums(flow)
        flows.prices = flows.prices_with(price * (slack / self._size < price / self._units.mean()))
