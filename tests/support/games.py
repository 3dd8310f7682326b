"""Games and helpers that several test files share."""

import json
from pathlib import Path

import numpy as np
import pytest
import torch

import torchgne as tg
from torchgne import constraints as C

ROOT = Path(__file__).parents[2]
F64 = torch.float64
REFERENCE = {p["name"]: p for p in json.loads((ROOT / "tests/data/reference.json").read_text())["problems"]}
RIVER = REFERENCE["A.13"]["solution"]

unconverged = pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")


def tensor(values):
    return torch.as_tensor(values, dtype=F64)


def rand(*shape):
    return torch.rand(shape, dtype=F64)


def close(actual, expected, atol=1e-8):
    actual, expected = (np.asarray(tensor(x).detach()) for x in (actual, expected))
    np.testing.assert_allclose(actual, expected, rtol=0, atol=atol, equal_nan=False)


def functional(dims, utilities, *constraints, **options):
    return tg.FunctionalGame(dims, utilities, constraints, dtype=F64, **options)


def feasible_set(dims, *constraints, **options):
    """A game that is there only for its constraints."""
    return functional(dims, lambda a: -a[..., : len(dims)].square(), *constraints, **options)


class Market(tg.PseudoGame):
    """Three firms under a cap of 8, which binds for costs in [0, 1]."""

    def __init__(self, cost):
        constraints = [C.Box(0, 10), C.LinearInequality([[1, 1, 1]], [8])]
        super().__init__([1, 1, 1], constraints, batch_shape=cost.shape[:-1], dtype=cost.dtype)
        self.register_buffer("cost", cost)

    def utilities(self, a):
        return a * (12 - a.sum(-1, keepdim=True) - self.cost)

    def equilibrium(self):
        return 8 / 3 + self.cost.mean(-1, keepdim=True) - self.cost


def written_out(problem, *, factor=1.0, offset=0.0, unit=1.0):
    """A reference problem built from its data alone, with utilities and variables rescaled."""
    size, cost, dims = sum(problem["dims"]), problem["cost"], problem["dims"]
    unit = tensor(unit).expand(size)

    def costs(x):
        total = x.sum(-1, keepdim=True)
        if cost["type"] == "switching":
            return -x / total * (1 - total)
        if cost["type"] == "cournot":
            c, beta = tensor(cost["c"]), tensor(cost["beta"])
            return c * x + beta / (1 + beta) * 5 ** (-1 / beta) * x ** (1 + 1 / beta) - x * (5000 / total) ** (1 / 1.1)
        if cost["type"] == "A.8":
            return torch.stack([-x[..., 0], (x[..., 1] - 0.5) ** 2, (x[..., 2] - 1.5 * x[..., 0]) ** 2], -1)
        owner = torch.repeat_interleave(torch.tensor(dims))
        matrix = tensor(cost["M"]) * (1 - 0.5 * (owner[:, None] == owner))
        terms = x * (x @ matrix.T + tensor(cost["q"]))
        return torch.stack([part.sum(-1) for part in terms.split(dims, -1)], -1) + tensor(cost.get("constant", 0))

    def bound(values, absent):
        return tensor([absent if value is None else value for value in values]) * unit

    rows = [
        C.LinearInequality(tensor(row["a"]) / unit, row["b"], None if row["binds"] == "all" else row["binds"])
        for row in problem["constraints"]
    ]
    box = C.Box(bound(problem["lower"], -np.inf), bound(problem["upper"], np.inf))
    return functional(dims, lambda a: offset - factor * costs(a / unit), box, *rows)


def start(game, value=None):
    """A parameter for an optimizer: a seeded random profile, or a copy of `value`."""
    if value is None:
        return game.init_profile(generator=torch.Generator().manual_seed(1))
    return torch.nn.Parameter(torch.as_tensor(value, dtype=game.dtype).detach().clone())


def take_steps(optimizer, count):
    for _ in range(count):
        optimizer.step()
    return optimizer.profile
