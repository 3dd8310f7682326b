"""A small game of every class, and with every kind of constraint."""

import numpy as np
import scipy.sparse
import torch
from torch import nn

import torchgne as tg
from tests.support.driving import Linear
from tests.support.games import Market, functional, rand, tensor
from tests.support.networks import city
from tests.support.trees import random_tree
from torchgne import constraints as C
from torchgne import games as G

WIDE = torch.float64


class Crowd(tg.AggregativeGame):
    def __init__(self, players=3, **options):
        super().__init__(players, 2, [C.Box(0, 5), C.AggregateCap(0.7)], dtype=WIDE, **options)
        self.register_buffer("gain", 2 + rand(players, 2).to(self.device))

    def player_utilities(self, x, aggregate):
        return (x * (self.gain - x - aggregate)).sum(-1)


class Ring(tg.NetworkGame):
    def __init__(self, players, form):
        super().__init__(form(0.3 * torch.eye(players, dtype=WIDE).roll(1, 0)), 1, [C.Box(0, 1)])
        self.register_buffer("gain", 3 * rand(players, 1))

    def player_utilities(self, x, neighbours):
        return (x * (self.gain - x - neighbours)).sum(-1)


class Nested(tg.PseudoGame):
    def __init__(self, layer):
        super().__init__([1, 1, 1], [C.Box(0, 10), C.Budget(4)], dtype=WIDE)
        self.layer = layer

    def utilities(self, a):
        return a * (9 - 3 * a + self.layer(a))


def layer():
    return nn.Linear(3, 3, dtype=WIDE)


def pulled(*constraints, dims=(2, 2)):
    target, size = 1 + rand(sum(dims)), sum(dims)
    return G.LinearQuadratic(dims, torch.eye(size, dtype=WIDE) + 0.1, -target, constraints)


def capturing(dtype=WIDE):
    cost, weights = rand(3).to(dtype), 1 + rand(3).to(dtype)
    cap = C.Inequality(lambda a: 9 - (weights * a**2).sum(-1))
    return tg.FunctionalGame([1, 1, 1], lambda a: a * (12 - a.sum(-1, True) - cost), [C.Box(0, 10), cap])


def chain(players):
    gain = 1 + rand(players)
    return functional([1] * players, lambda a: a * (gain - a - 0.3 * a.roll(1, -1)), C.Box(0, 0.7))


def named():
    model = tg.Model()
    model.variable("x", shape=3, owner=["a", "b", "a"], lower=0)
    model.data("cost", rand(3))
    model.price("p", lambda v: v.x.sum(-1) - 9 + v.p)
    model.utility(["a", "b"], lambda v: (v.x * (v.p[..., None] - v.cost - v.x)).sum(-1, True) * tensor([1, 2]))
    model.inequality("rows", lambda v: 1.5 - v.cost * v.x)
    return model.game()


GAMES = {
    **{name: lambda name=name: G.load(name) for name in G.catalogue()},
    "bilinear batch": lambda: G.Bilinear.random(2, (3,)),
    "norms": lambda: G.NormMinimization.random(2, 2),
    "normal form": lambda: G.NormalForm(tensor([[[1, -1], [-2, 1]], [[-1, 1], [1, -1]]])),
    "many cars": lambda: G.Charging.random(100),
    "float32": lambda: G.RiverBasin(dtype=torch.float32),
    "own batch": lambda: Market(rand(4, 3)),
    "own float32": lambda: Market(rand(3).float()),
    **{f"fisher {kind}": lambda kind=kind: G.FisherMarket(1 + rand(2, 3), 1 + rand(2), kind)
       for kind in ("linear", "cobb-douglas", "leontief")},
    "fisher ces": lambda: G.FisherMarket(1 + rand(2, 3), 1 + rand(2), "ces", rho=0.5),
    **{f"exchange {kind}": lambda kind=kind: G.ExchangeEconomy(1 + rand(2, 3), 1 + rand(2, 3), kind)
       for kind in ("linear", "cobb-douglas")},
    "traffic": lambda: G.Wardrop(**city(0, 2, 2)),
    "weights": lambda: Crowd(aggregate=[0.2, 0.3, 0.5]),
    "mean": Crowd,
    "dense network": lambda: Ring(5, torch.clone),
    "sparse network": lambda: Ring(2000, torch.Tensor.to_sparse),
    "submodule": lambda: Nested(layer()),
    "captured": capturing,
    "captured float32": lambda: capturing(torch.float32),
    "one profile": lambda: functional([1, 1], lambda a: [-((a[0] - 1) ** 2), -((a[1] - a[0] / 2) ** 2)], C.Box(0, 3)),
    "found sparsity": lambda: chain(1600),
    "kink": lambda: functional([1, 1], lambda a: -(a - 1).abs() - (a - a.flip(-1) / 4) ** 2 / 4, C.Box(0, 3)),
    "rows": lambda: pulled(C.LinearInequality(1 + rand(2, 4), [1, 2])),
    "equality": lambda: pulled(C.LinearEquality(np.ones((1, 4)), [1])),
    "sparse rows": lambda: pulled(C.LinearInequality(scipy.sparse.eye(2, 4) + scipy.sparse.eye(2, 4, 2), [1, 1])),
    "sparse equality": lambda: pulled(C.LinearEquality(torch.ones(1, 4).to_sparse(), [1])),
    "own rows": lambda: pulled(C.LinearInequality(1 + rand(2, 1, 2), rand(2, 1), per_player=True)),
    "own bounds": lambda: pulled(C.Box(0, [0.3, 0.6], per_player=True), C.Box(0.1, players=[1])),
    "ball": lambda: pulled(C.Ball(0.5, rand(4) / 9)),
    "simplex": lambda: pulled(C.Simplex(), dims=(2, 3)),
    "budget": lambda: pulled(C.Box(0), C.Budget([0.5, 0.7], exact=True)),
    "own curves": lambda: pulled(C.Inequality(lambda a: 1 - a.unflatten(-1, (2, 2)).square().sum(-1), per_player=True)),
    "affine equality": lambda: pulled(C.Equality(lambda a: a.sum(-1) - 1)),
    "named": named,
    "operator": lambda: tg.VariationalInequality((np.eye(3) + np.eye(3, k=1), -rand(3)), 3, [C.Box(0)]),
    "link times": lambda: G.Wardrop([0, 0], [1, 1], [[0, 3], [0, 0]], link_time=lambda v: 1 + v * v, tolls=[0, 1]),
    "tree": lambda: G.SequenceForm(random_tree(4, 2, 3, zero_sum=True)),
    "stages": lambda: Linear(3),
    "infinite limits": lambda: pulled(
        C.LinearInequality(1 + rand(2, 4), [[1, np.inf], [np.inf, 2]]), C.Budget([[np.inf, 0.3]]), C.Ball(np.inf)
    ),
    "sparse M": lambda: G.LinearQuadratic([2] * 60, 2 * scipy.sparse.eye(120), -rand(120), [C.Box(0, 0.3)]),
    "general": lambda: pulled(C.Box(0), C.LinearInequality([[1, 1, 1, 0]], [2], players=[0])),
}  # fmt: skip


def built(name):
    torch.manual_seed(0)
    return GAMES[name]()


def agree(moved, expected, device, atol=1e-6):
    assert moved.device == device
    torch.testing.assert_close(moved.cpu(), expected, atol=atol, rtol=atol)
