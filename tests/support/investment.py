"""Three risk-averse firms build capacity, and then sell in each of many scenarios.

Each maximises half its mean profit plus half the conditional value at risk (CVaR) of its worst fifth.
"""

import numpy as np
import scipy.sparse as sp
import torch

import torchgne as tg
from torchgne import constraints as C

FIRMS, HOURS, TAIL = 3, 4, 0.2


def risky_investment(scenarios=50, seed=0, *, kinked=True):
    """A firm's variables are its capacity, its sales by scenario and hour, and its value at risk.

    If `kinked`, its shortfalls are written with `relu`. Otherwise they are further variables, with a row each.
    """
    rng, count = np.random.default_rng(seed), scenarios * HOURS
    demand = torch.tensor(np.linspace(120, 220, HOURS) * np.exp(0.2 * rng.standard_normal((scenarios, 1))))
    shocks = np.array([[0.05], [0.2], [0.3]]) * rng.standard_normal((FIRMS, scenarios))
    fuel = torch.tensor(np.array([[20], [40], [55]]) * np.exp(shocks))
    build_cost = HOURS * torch.tensor([[30], [15], [8]], dtype=torch.float64)
    slacks = 0 if kinked else scenarios

    def outcomes(a):
        capacity, sales, at_risk, shortfall = a.unflatten(-1, (FIRMS, -1)).split([1, count, 1, slacks], -1)
        sales = sales.unflatten(-1, (scenarios, HOURS))
        price = demand - 0.1 * sales.sum(-3, keepdim=True)
        profit = ((price - fuel[..., None]) * sales).sum(-1) - build_cost * capacity
        return profit, at_risk, torch.relu(at_risk - profit) if kinked else shortfall

    def utilities(a):
        profit, at_risk, shortfall = outcomes(a)
        return 0.5 * (profit + at_risk - shortfall / TAIL).mean(-1)

    def covered(a):
        profit, at_risk, shortfall = outcomes(a)
        return shortfall + profit - at_risk

    lower = np.tile([0] * (count + 1) + [-np.inf] + [0] * slacks, FIRMS)
    within_capacity = sp.hstack([-np.ones((count, 1)), sp.eye(count), sp.csr_matrix((count, 1 + slacks))])
    constraints = [C.Box(lower), C.LinearInequality(sp.block_diag([within_capacity] * FIRMS), 0)]
    constraints += [] if kinked else [C.Inequality(covered, per_player=True)]
    return tg.FunctionalGame([count + 2 + slacks] * FIRMS, utilities, constraints, dtype=torch.float64)
