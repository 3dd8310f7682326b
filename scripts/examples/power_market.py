"""A nodal power market from tables: Cournot firms with plants and stores, a grid operator, and tradable permits.

python scripts/examples/power_market.py [picture.png]
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import torchgne as tg

# Sizes are in MW, and a further MW costs `building` an hour. A MWh costs `cost`, and emits `tonnes`.
PLANTS = pd.DataFrame(
    [
        ["nuclear", "north", "A", 1200, 8, 0, 1000],
        ["coal 1", "north", "B", 900, 30, 0.9, 9],
        ["gas 1", "north", "C", 600, 55, 0.4, 6],
        ["peaker 1", "north", "E", 300, 90, 0.6, 3],
        ["coal 2", "south", "B", 800, 28, 0.95, 9],
        ["gas 2", "south", "D", 500, 52, 0.38, 6],
        ["peaker 2", "south", "E", 200, 95, 0.6, 3],
        ["gas 3", "east", "C", 400, 50, 0.37, 6],
        ["wind", "east", "D", 300, 1, 0, 14],
        ["gas 4", "west", "E", 250, 58, 0.42, 6],
    ],
    columns=["plant", "firm", "node", "size", "cost", "tonnes", "building"],
).set_index("plant")
STORES = pd.DataFrame(
    [["lake", "north", "C", 150, 600], ["battery", "east", "E", 100, 300]],
    columns=["store", "firm", "node", "power", "energy"],
).set_index("store")
LINES = pd.DataFrame(
    [["AB", 1, 400], ["BC", 1.5, 250], ["CD", 1, 300], ["DE", 2, 150], ["EA", 1, 250], ["BD", 1, 200]],
    columns=["line", "reactance", "limit"],
).set_index("line")
DEMAND = pd.Series([300, 500, 900, 700, 800.0], pd.Index(list("ABCDE"), name="node"))


def flow_factors() -> pd.DataFrame:
    """Each line's flow for a MW that is withdrawn at each node, and supplied at the first."""
    incidence = np.array([[(node == tail) - (node == head) for node in DEMAND.index] for tail, head in LINES.index])
    weighted = incidence / LINES[["reactance"]].to_numpy()
    factors = weighted[:, 1:] @ np.linalg.inv((incidence.T @ weighted)[1:, 1:])
    return pd.DataFrame(np.pad(factors, [(0, 0), (1, 0)]), LINES.index, DEMAND.index)


def choke_prices(count: int) -> pd.Series:
    """The price at which nobody buys, in each hour."""
    hours = pd.RangeIndex(count, name="hour")
    noise = np.random.default_rng(0).standard_normal(count)
    return pd.Series(70 + 140 * (1 + 0.3 * np.sin((hours - 9) * np.pi / 12) + 0.04 * noise), hours)


def emissions(v):
    return (v.tonnes * v.output.sum(-1)).sum(-1)


def sold(v):
    return torch.cat([v.output, v.discharge - v.charge], -2)


def nodal_prices(v):
    return v.choke - v.slope[:, None] * (v.at @ sold(v) + v.imports)


def welfare_and_profits(v):
    prices, levy = nodal_prices(v), (v.tax + v.permit)[..., None]
    costs = ((v.cost + levy * v.tonnes)[..., None] * v.output + (v.building * v.built)[..., None]).sum(-1)
    profits = (v.at.T @ prices * sold(v)).sum(-1) @ v.owns - costs @ v.owns[: len(PLANTS)]
    welfare = ((v.choke**2 - prices**2) / (2 * v.slope[:, None])).sum((-1, -2))
    return torch.cat([welfare[..., None], profits], -1)


def power_market(choke: pd.Series, cap: float, tax, **options) -> tg.Model:
    hours, nodes, firms = choke.index, DEMAND.index, PLANTS.firm.unique()
    model = tg.Model(**options)
    model.variable("output", index=[PLANTS, hours], owner=PLANTS.firm, lower=0)
    model.variable("built", index=PLANTS, owner=PLANTS.firm, lower=0)
    for name, most in {"charge": STORES.power, "discharge": STORES.power, "level": STORES.energy}.items():
        model.variable(name, index=[STORES, hours], owner=STORES.firm, lower=0, upper=most)
    model.variable("imports", index=[nodes, hours], owner="grid")
    for name in ("size", "cost", "tonnes", "building"):
        model.data(name, PLANTS[name])
    model.data("tax", tax)
    model.data("choke", choke)
    model.data("slope", 140 / DEMAND)
    units = pd.concat([PLANTS, STORES]).rename_axis("unit")
    model.data("at", pd.get_dummies(units.node), index=[nodes, units])
    model.data("owns", pd.get_dummies(units.firm), index=[units, firms])
    model.data("limit", LINES.limit, index=[LINES, hours])
    model.data("factors", flow_factors())
    model.utility(["grid", *firms], welfare_and_profits)
    model.price("permit", lambda v: cap - emissions(v))
    model.inequality("capacity", lambda v: (v.size + v.built)[..., None] - v.output, index=[PLANTS, hours])
    model.equality(
        "storage", lambda v: v.level.roll(1, -1) + 0.9 * v.charge - v.discharge - v.level, index=[STORES, hours]
    )
    model.equality("balance", lambda v: v.imports.sum(-2), index=hours)
    model.inequality("forward", lambda v: v.limit - v.factors @ v.imports, index=[LINES, hours])
    model.inequality("backward", lambda v: v.limit + v.factors @ v.imports, index=[LINES, hours])
    return model


def main(picture: str = "power-market.png", hours: int = 24, step: int = 5) -> pd.DataFrame:
    taxes, cap = pd.Index(range(0, 121, step), name="tax"), 500.0 * hours
    result = power_market(choke_prices(hours), cap, taxes.to_series(), batch=taxes).solve(strict=True)
    sweep = pd.DataFrame({"permit": result.table("permit"), "emissions": result.table(emissions)})
    output = result.table("output").groupby(["tax", "plant"]).mean().unstack()
    by_fuel = output.T.groupby(lambda plant: plant.split()[0]).sum().T

    figure, (left, middle, right) = plt.subplots(1, 3, figsize=(11, 3.4), layout="constrained")
    left.plot(sweep.permit, label="permit")
    left.plot(sweep.permit + taxes, "--", label="permit and tax")
    left.set(ylabel="price of a tonne")
    middle.plot(sweep.emissions / hours, label="emissions")
    middle.axhline(cap / hours, color="black", linestyle=":", label="cap")
    middle.set(ylabel="tonnes an hour", ylim=(0, None))
    for fuel, dashes in zip(by_fuel, ("-", "--", "-.", ":", (0, (5, 1, 1, 1, 1, 1)))):
        right.plot(by_fuel[fuel], linestyle=dashes, label=fuel)
    right.set(ylabel="mean output, MW")
    for axes in (left, middle, right):
        axes.set(xlabel="tax on a tonne")
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    figure.savefig(picture, dpi=110)
    plt.close(figure)
    print(sweep.round(1).iloc[::4])
    return sweep


if __name__ == "__main__":
    main(*sys.argv[1:])
