"""A nodal power market: Cournot firms with plants, stores and investment, and a grid operator.

Utilities are quadratic and constraints linear. It is degenerate: idle stores have no unique level, plants tie, and
most rows are slack. Prices and emissions are unique.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
import torch

import torchgne as tg
from torchgne import constraints as C

NODES, FIRMS, EFFICIENCY = 5, 4, 0.9
# firm, node, MW, cost per MWh, tonnes per MWh, cost of a further MW per hour
PLANTS = np.array([
    [0, 0, 1200, 8, 0, 1000], [0, 1, 900, 30, 0.9, 9], [0, 2, 600, 55, 0.4, 6], [0, 4, 300, 90, 0.6, 3],
    [1, 1, 800, 28, 0.95, 9], [1, 3, 500, 52, 0.38, 6], [1, 4, 200, 95, 0.6, 3],
    [2, 2, 400, 50, 0.37, 6], [2, 3, 300, 1, 0, 14], [3, 4, 250, 58, 0.42, 6],
])  # fmt: skip
# firm, node, MW, MWh
STORES = np.array([[0, 2, 150, 600], [2, 4, 100, 300]])
# from, to, reactance, MW
LINES = np.array([[0, 1, 1, 400], [1, 2, 1.5, 250], [2, 3, 1, 300], [3, 4, 2, 150], [4, 0, 1, 250], [1, 3, 1, 200]])
DEMAND = np.array([300, 500, 900, 700, 800.0])


@dataclass
class Market:
    game: tg.PseudoGame
    places: dict[str, np.ndarray]  # where each block of variables lies in the profile
    prices: object  # profile -> (..., nodes, hours)
    emissions: object  # profile -> (...)


def flow_factors(lines):
    """Each line's flow for a unit withdrawn at each node, with node 0 as the slack."""
    incidence = np.zeros((len(lines), NODES))
    incidence[range(len(lines)), lines[:, 0].astype(int)] = 1
    incidence[range(len(lines)), lines[:, 1].astype(int)] = -1
    weighted = incidence / lines[:, 2:3]
    factors = np.zeros_like(incidence)
    factors[:, 1:] = weighted[:, 1:] @ np.linalg.inv((incidence.T @ weighted)[1:, 1:])
    return factors


def inverse_demand(hours, seed=0):
    """The intercepts `(nodes, hours)` and slopes `(nodes, 1)` of the prices."""
    noise = np.random.default_rng(seed).standard_normal(hours)
    load = 1 + 0.3 * np.sin((np.arange(hours) - 9) * np.pi / 12) + 0.04 * noise
    slope = (140 / DEMAND)[:, None]
    return 70 + slope * DEMAND[:, None] * load, slope


def peer_data(hours):
    intercept, slope = inverse_demand(hours)
    network = {"lines": LINES, "factors": flow_factors(LINES)}
    return {
        "plants": PLANTS,
        "stores": STORES,
        "efficiency": EFFICIENCY,
        "intercept": intercept,
        "slope": slope,
    } | network


def power_market(hours, cap, tax=0.0, *, permit_player=False, plants=PLANTS, stores=STORES, lines=LINES, seed=0):
    """With `permit_player`, one more player sets the permits' price, in place of the shared cap."""
    firm, node, size, cost, tonnes, build_cost = plants.T
    intercept, slope = inverse_demand(hours, seed)

    blocks, dims, count = {}, [], 0

    def add(name, *shape):
        nonlocal count
        blocks.setdefault(name, []).append(count + np.arange(np.prod(shape)).reshape(shape))
        count += int(np.prod(shape))

    for owner in range(FIRMS):
        add("output", (firm == owner).sum(), hours)
        add("built", (firm == owner).sum())
        for name in ("charge", "discharge", "level"):
            add(name, (stores[:, 0] == owner).sum(), hours)
        dims.append(count - sum(dims))
    add("imports", NODES, hours)
    dims.append(NODES * hours)
    if permit_player:
        add("permit", 1)
        dims.append(1)
    places = {name: np.concatenate(parts) for name, parts in blocks.items()}

    def tensor(values):
        return torch.tensor(np.array(values, dtype=float))

    def members(labels, groups):
        return tensor([labels == group for group in range(groups)])

    def read(a, name):
        return a[..., torch.as_tensor(places[name])]

    plants_at, stores_at = members(node, NODES), members(stores[:, 1], NODES)
    plants_of, stores_of = members(firm, FIRMS), members(stores[:, 0], FIRMS)
    intercept, slope, cost, dirt, build_cost = map(tensor, (intercept, slope, cost, tonnes, build_cost))

    def sold(a):
        return read(a, "discharge") - read(a, "charge")

    def consumed(a):
        return plants_at @ read(a, "output") + stores_at @ sold(a) + read(a, "imports")

    def prices(a):
        return intercept - slope * consumed(a)

    def emissions(a):
        return (dirt[:, None] * read(a, "output")).sum((-1, -2))

    def utilities(a):
        price, use = prices(a), consumed(a)
        levy = read(a, "permit") if permit_player else tax
        margin = plants_at.T @ price - (cost + levy * dirt)[..., None]
        by_plant = (margin * read(a, "output")).sum(-1) - hours * build_cost * read(a, "built")
        by_store = (stores_at.T @ price * sold(a)).sum(-1)
        surplus = (intercept * use - slope * use**2 / 2).sum((-1, -2))
        values = [by_plant @ plants_of.T + by_store @ stores_of.T, surplus[..., None]]
        if permit_player:
            values.append(levy * (emissions(a) - cap)[..., None])
        return torch.cat(values, -1)

    def pick(positions):
        return sp.eye(count, format="csr")[np.ravel(positions)]

    lower, upper = np.zeros(count), np.full(count, np.inf)
    lower[places["imports"]] = -np.inf
    upper[places["charge"]] = upper[places["discharge"]] = stores[:, 2:3]
    upper[places["level"]] = stores[:, 3:4]
    stored = pick(places["level"]) - pick(np.roll(places["level"], 1, 1))
    flows = sp.kron(flow_factors(lines), sp.eye(hours)) @ pick(places["imports"])
    constraints = [
        C.Box(lower, upper),
        C.LinearInequality(pick(places["output"]) - pick(np.repeat(places["built"], hours)), np.repeat(size, hours)),
        C.LinearEquality(stored - EFFICIENCY * pick(places["charge"]) + pick(places["discharge"]), 0),
        C.LinearEquality(sp.kron(np.ones((1, NODES)), sp.eye(hours)) @ pick(places["imports"]), np.zeros(hours)),
        C.LinearInequality(sp.vstack([flows, -flows]), np.tile(np.repeat(lines[:, 3], hours), 2)),
    ]
    if not permit_player:
        constraints.append(
            C.LinearInequality(sp.csr_matrix(np.repeat(tonnes, hours)[None]) @ pick(places["output"]), [cap])
        )
    return Market(tg.FunctionalGame(dims, utilities, constraints, dtype=torch.float64), places, prices, emissions)
