"""One of each thing that users may pickle. Stored pickles name these classes and functions, so they must stay."""

import numpy as np
import scipy.sparse
import torch
from torch import nn

import torchgne as tg
from torchgne import constraints as C
from torchgne import games as G

F64 = torch.float64
OPTIMIZERS = ("Newton", "Extragradient", "EDA", "ADA", "AMPQP", "AMPAL")


class Firms(tg.PseudoGame):
    def __init__(self, cost):
        super().__init__([1, 1], [C.Box(0, 10)], batch_shape=cost.shape[:-1])
        self.cost = nn.Parameter(cost)

    def utilities(self, a):
        return profits(a) - self.cost * a


class CappedFirms(Firms):
    def constraints(self, a):
        return 5 - a.sum(-1, keepdim=True)


class Crowd(tg.AggregativeGame):
    def player_utilities(self, x, aggregate):
        return (x * (3 - x - aggregate)).sum(-1)


class Neighbours(tg.NetworkGame):
    def player_utilities(self, x, neighbours):
        return (x * (1 - x - neighbours)).sum(-1)


class Tug(tg.DynamicGame):
    def dynamics(self, x, u, t):
        return x + u.sum(-1, keepdim=True)

    def stage_utilities(self, x, u, t):
        return -((x - x.new_tensor([1, 2])) ** 2) - u**2

    def path_constraints(self, x, t):
        return 1.2 - x


class Ordered(C.Constraint):
    def linear_rows(self, dims):
        return [[1, -1, 0, 0]], [-0.1]


class Descent(tg.optim.GameOptimizer):
    def next_profile(self, profile, state, options):
        return self.project_profile(profile - options["lr"] * self.pseudo_gradient(profile))


def profits(a):
    return a * (12 - a.sum(-1, keepdim=True))


def profits_of_one_profile(a):
    return [a[0] * (12 - a.sum()), a[1] * (11 - a.sum())]


def disc(a):
    return 1 - a.square().sum(-1)


def own_discs(a):
    return 1 - a.unflatten(-1, (2, 2)).square().sum(-1)


def plane(a):
    return a.sum(-1) - 1


def fits(players, x):
    return [-(player(x) - slope * x).square().mean() for player, slope in zip(players, (2, -1))]


def outputs_cancel(players, x):
    return -(players[0](x) + players[1](x)).mean()


def firms(cost):
    return tg.FunctionalGame([1, 1], lambda a: profits(a) - cost * a, [C.Box(0, 10)])


def constraints():
    """Each suits two players with two variables."""
    rows = np.array([[1.0, 0, 2, 0], [0, 1, 0, 1]])
    return {
        "Box": C.Box(0, [0.3, 0.6, np.inf, 2]),
        "Box per player": C.Box(0, [0.3, 0.6], per_player=True),
        "LinearInequality": C.LinearInequality(rows, [1, 2]),
        "LinearInequality sparse": C.LinearInequality(scipy.sparse.csr_matrix(rows), [1, 2]),
        "LinearInequality per player": C.LinearInequality([[1, 2]], [1], per_player=True),
        "LinearInequality of one player": C.LinearInequality(rows[0], 2, players=[0]),
        "LinearEquality": C.LinearEquality(rows, [1, 2]),
        "Ball": C.Ball(0.5, 0.1),
        "Budget": C.Budget([0.5, 0.7]),
        "Simplex": C.Simplex(),
        "Inequality": C.Inequality(disc),
        "Inequality per player": C.Inequality(own_discs, per_player=True),
        "Equality": C.Equality(plane),
        "Constraint": Ordered(),
    }


def bound_by(constraint):
    return G.LinearQuadratic([2, 2], np.eye(4) + 0.1, [-1, -2, -1.5, -1.2], [constraint])


def games():
    cost = torch.tensor([[1.0, 2.0], [0.5, 0.0]], dtype=F64)
    ring = 0.3 * np.roll(np.eye(4), 1, 0)
    valuations = [[2, 1, 1], [1, 3, 2]]
    return {
        "PseudoGame": Firms(cost),
        "PseudoGame float32": Firms(cost.float()),
        "PseudoGame with constraints(a)": CappedFirms(cost),
        "FunctionalGame": tg.FunctionalGame([1, 1], profits, [C.Box(0, 10)], dtype=F64),
        "FunctionalGame of one profile": tg.FunctionalGame([1, 1], profits_of_one_profile, dtype=F64),
        "AggregativeGame": Crowd(3, 2, [C.Box(0), C.AggregateCap(0.7)], aggregate=[0.2, 0.3, 0.5], dtype=F64),
        "NetworkGame": Neighbours(ring, 1, [C.Box(0)], dtype=F64),
        "NetworkGame sparse": Neighbours(scipy.sparse.csr_matrix(ring), 1, [C.Box(0)], dtype=F64),
        "DynamicGame": Tug([1, 1], 3, [0.0], control_bounds=(-1, 1), dtype=F64),
        "NormalForm": G.NormalForm.zero_sum([[1, -2], [-1, 1]], player_names=["row", "column"]),
        "Bilinear": G.Bilinear.random(2, (2,)),
        "NormMinimization": G.NormMinimization.random(2, 2),
        "RiverBasin": G.RiverBasin(),
        "Cournot": G.Cournot(),
        "Charging": G.Charging.random(3),
        **{
            f"{kind.__name__} {utility}": kind(valuations, second, utility)
            for kind, second in ((G.FisherMarket, [1, 2]), (G.ExchangeEconomy, [[1, 2, 1], [2, 1, 1]]))
            for utility in ("linear", "cobb-douglas", "ces", "leontief")
        },
        "Wardrop": G.Wardrop([0, 0], [1, 1], [[0, 10], [0, 0]], [1, 8], b=[1, 0], power=1, max_flow=[5, np.inf]),
        **{f"load {name}": G.load(name) for name in G.catalogue() if name.startswith("A.")},
        **{f"LinearQuadratic with {name}": bound_by(constraint) for name, constraint in constraints().items()},
    }


def module_game():
    players = [nn.Linear(1, 1, dtype=F64) for _ in range(2)]
    batch = torch.linspace(1, 2, 5, dtype=F64).unsqueeze(-1)
    return tg.ModuleGame(players, fits, output_constraints=outputs_cancel, batch=batch)
