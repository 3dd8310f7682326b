"""Checks of market equilibria by each player's demand in closed form, in NumPy alone."""

import numpy as np

KINDS = [("linear", None), ("cobb-douglas", None), ("ces", 0.5), ("ces", -2.0), ("leontief", None)]


def valuations(rng, shape, zeros=0.0):
    """Each player wants at least one good."""
    values = rng.uniform(0.1, 1, shape) * (rng.random(shape) >= zeros)
    return np.where(values.any(-1, keepdims=True), values, np.eye(1, shape[-1]))


def error(kind, rho, values, incomes, supplies, prices, allocation):
    """The largest relative failure of demand, of a budget or of market clearing. It takes one instance."""
    wanted, money = values > 0, incomes.sum()
    with np.errstate(all="ignore"):
        if kind == "linear":
            best = incomes * np.where(wanted, values / prices, 0).max(1)
            miss = 1 - (values * allocation).sum(1) / best
        else:
            if kind == "leontief":
                direction = values
            else:
                direction = np.where(wanted, (values / prices) ** (1 / (1 - (rho or 0))), 0)
            demand = direction * (incomes / (direction @ prices))[:, None]
            miss = np.abs((allocation - demand) / supplies).max(1)
    left = 1 - allocation.sum(0) / supplies
    overspent = (allocation @ prices - incomes) / money
    parts = np.abs(miss)[incomes > 1e-12 * money], overspent, -left, np.abs(left * prices * supplies) / money
    return np.nan_to_num(
        np.concatenate([*parts, -prices / prices.max(), -(allocation / supplies).ravel()]), nan=1
    ).max()
