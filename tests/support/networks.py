"""Seeded road networks, and a check of their flows that shares no code with the library."""

import heapq

import numpy as np


def city(seed, side=5, zones=6, *, closed=False, load=1.0, odd=False):
    """The arguments of `Wardrop` for a two-way grid, with each zone joined to two of its nodes.

    `odd` adds parallel links, links with no time or a constant one, and other powers.
    """
    rng = np.random.default_rng(seed)
    grid = zones + np.arange(side * side).reshape(side, side)
    joined = rng.choice(grid.ravel(), (2, zones))
    starts = np.r_[grid[:-1].ravel(), grid[:, :-1].ravel(), np.tile(np.arange(zones), 2)]
    ends = np.r_[grid[1:].ravel(), grid[:, 1:].ravel(), joined.ravel()]
    tails, heads = np.r_[starts, ends], np.r_[ends, starts]
    twins = rng.choice(len(tails), side * odd)
    tails, heads = np.r_[tails, tails[twins]], np.r_[heads, heads[twins]]
    count = len(tails)
    time, b, power = rng.uniform(1, 5, count), np.full(count, 0.15), np.full(count, 4.0)
    if odd:
        time[(tails < zones) | (heads < zones)] = 0
        b[rng.random(count) < 0.2], power = 0, rng.choice([0.5, 1, 2.5, 4, 6], count)
    demand = load * 100 * rng.lognormal(0, 1, (zones, zones)) * (rng.random((zones, zones)) < 0.8)
    capacity = rng.uniform(0.5, 2, count) * 15 * zones**2 / side
    return {
        "tails": tails, "heads": heads, "demand": demand, "free_flow_time": time, "capacity": capacity, "b": b,
        "power": power, "first_thru_node": zones * closed,
    }  # fmt: skip


def gap(network, flows, prices=0):
    """The relative gap of link flows, by Dijkstra's method. It asserts that they carry the demand."""
    tails, heads, demand = (np.asarray(network[name]) for name in ("tails", "heads", "demand"))
    costs = network["free_flow_time"] * (1 + network["b"] * (flows / network["capacity"]) ** network["power"])
    costs, leaving, least = costs + network.get("tolls", 0) + prices, {}, 0
    for tail, head, cost in zip(tails.tolist(), heads.tolist(), costs.tolist()):
        leaving.setdefault(tail, []).append((head, cost))
    for origin, trips in enumerate(demand):
        known, queue = {}, [(0.0, origin)]
        while queue:
            distance, node = heapq.heappop(queue)
            if node not in known:
                known[node] = distance
                if node == origin or node >= network.get("first_thru_node", 0):
                    for head, cost in leaving.get(node, ()):
                        heapq.heappush(queue, (distance + cost, head))
        least += sum(count * known[zone] for zone, count in enumerate(trips) if count)
    nodes = max(tails.max() + 1, heads.max() + 1, len(demand))
    surplus = np.bincount(tails, flows, nodes) - np.bincount(heads, flows, nodes)
    surplus[: len(demand)] -= demand.sum(1) - demand.sum(0)
    assert flows.min() >= 0 and np.abs(surplus).max() <= 1e-6 * demand.sum()
    return abs(costs @ flows - least) / (costs @ flows or 1)
