"""Seeded monotone games with kinks, and a cvxpy referee that shares no code with torchgne."""

import warnings
from dataclasses import dataclass
from functools import cached_property

import cvxpy as cp
import numpy as np
import torch
from torch.nn import functional as F

import torchgne as tg
from tests.support.planted import optimum
from torchgne import constraints as C

# Convex functions of a vector, in torch and in cvxpy.
TERMS = {
    "abs": (lambda z: z.abs().sum(-1), cp.norm1),
    "relu": (lambda z: F.relu(z).sum(-1), lambda z: cp.sum(cp.pos(z))),
    "clamp": (lambda z: -z.clamp(max=0.5).sum(-1), lambda z: -cp.sum(cp.minimum(z, 0.5))),
    "maximum": (lambda z: torch.maximum(z, -2 * z).sum(-1), lambda z: cp.sum(cp.maximum(z, -2 * z))),
    "minimum": (lambda z: -torch.minimum(z, 1 - z.square()).sum(-1), lambda z: -cp.sum(cp.minimum(z, 1 - z**2))),
    "amax": (lambda z: z.amax(-1), cp.max),
    "amin": (lambda z: -torch.stack(z.unbind(-1)).amin(0), lambda z: -cp.min(z)),
    "norm": (lambda z: z.norm(dim=-1), cp.norm2),
    "largest": (lambda z: torch.linalg.vector_norm(z, torch.inf, -1), cp.norm_inf),
    "dead zone": (lambda z: (z.abs() - 0.3).relu().sum(-1), lambda z: cp.sum(cp.pos(cp.abs(z) - 0.3))),
    "power": (lambda z: (z.abs() + z.abs() ** 1.5).sum(-1), lambda z: cp.norm1(z) + cp.sum(cp.abs(z) ** 1.5)),
}
LIMITS = ("abs", "relu", "amax", "norm", "largest")
# The gain and the violation that the referee allows, in natural units. Its own answers are good to about 1e-8.
ALLOWED = {torch.float64: 1e-6, torch.float32: 2e-4}


@dataclass
class Term:
    """`weight * TERMS[kind](A x - b)`, a cost of the `players`; or a limit, if there are none."""

    kind: str
    weight: float
    A: np.ndarray
    b: np.ndarray
    players: np.ndarray | None = None

    @cached_property
    def tensors(self):
        return torch.tensor(self.A.T), torch.tensor(self.b)

    def torch(self, x):
        return self.weight * TERMS[self.kind][0](x @ self.tensors[0].to(x) - self.tensors[1].to(x))

    def cvxpy(self, x):
        return self.weight * TERMS[self.kind][1](self.A @ x - self.b)


@dataclass
class Kinked:
    """Costs have the gradient `M x + q`, plus that of their terms. The game's variables are `unit * x`."""

    dims: list
    M: np.ndarray
    q: np.ndarray
    terms: list
    limits: list
    box: tuple
    rows: tuple
    unit: float
    factor: float
    dtype: torch.dtype

    @property
    def owner(self):
        return np.repeat(np.arange(len(self.dims)), self.dims)

    def game(self):
        same = self.owner[:, None] == self.owner
        halved, q = (torch.tensor(data, dtype=self.dtype) for data in (self.M * (1 - same / 2), self.q))

        def utilities(a):
            x = a / self.unit
            costs = torch.stack([part.sum(-1) for part in (x * (x @ halved.T + q)).split(self.dims, -1)], -1)
            for term in self.terms:
                costs = costs + term.torch(x).unsqueeze(-1) * torch.tensor(term.players)
            return -self.factor * costs

        constraints = [C.Box(*(self.unit * side for side in self.box))]
        constraints += [C.LinearInequality(self.rows[0], self.unit * self.rows[1])] * bool(len(self.rows[1]))
        constraints += [C.Inequality(lambda a, limit=limit: 1 - limit.torch(a / self.unit)) for limit in self.limits]
        return tg.FunctionalGame(self.dims, utilities, constraints, dtype=self.dtype)

    def exploitability(self, profile):
        """The sum of the players' gains from deviating alone, and the violation."""
        x, total, (low, high) = np.asarray(profile, dtype=float) / self.unit, 0.0, self.box
        point = cp.Constant(x)
        excess = [(self.rows[0] @ x - self.rows[1]).max(initial=0), *(t.cvxpy(point).value - 1 for t in self.limits)]
        for player in range(len(self.dims)):
            own, move = self.owner == player, cp.Variable(self.dims[player])
            moved, (values, vectors) = x + np.eye(len(x))[:, own] @ move, np.linalg.eigh(self.M[own][:, own])
            loss = (self.M @ x + self.q)[own] @ move + cp.sum_squares((np.sqrt(values.clip(0)) * vectors).T @ move) / 2
            loss += sum(term.cvxpy(moved) - term.cvxpy(point).value for term in self.terms if term.players[player])
            feasible = [move >= (low - x)[own].clip(-100, 0), move <= (high - x)[own].clip(0, 100)]
            feasible += [limit.cvxpy(moved) <= 1 + max(0, over) for limit, over in zip(self.limits, excess[1:])]
            feasible += [self.rows[0] @ moved <= np.maximum(self.rows[1], self.rows[0] @ x)] * bool(len(self.rows[1]))
            total -= optimum(cp.Problem(cp.Minimize(loss), feasible))
        return total, max(*excess, (low - x).max(), (x - high).max())


def generate(seed):
    """A term that depends on several players is a cost of each of them, which keeps the game monotone."""
    rng = np.random.default_rng(seed)
    dims = rng.integers(1, 5, rng.integers(2, 5)).tolist()
    size, owner = sum(dims), np.repeat(np.arange(len(dims)), dims)
    flat = rng.random() < 0.15
    root, skew = rng.normal(size=(2, size, size))
    skew = skew * (owner[:, None] != owner) * rng.choice([0, 0.3, 1])
    M = (root @ root.T / size + 0.1 * np.eye(size)) * (not flat) + skew - skew.T

    def term(kind, weight, players):
        inside = players[owner]
        A = np.eye(size)[inside] if rng.random() < 0.5 else rng.normal(size=(rng.integers(1, 5), size)) * inside
        return Term(kind, weight, A, rng.normal(size=len(A)) * (rng.random() < 0.6), players)

    alone = [np.arange(len(dims)) == player for player in rng.integers(len(dims), size=rng.integers(1, 6))]
    groups = [players | (rng.random(len(dims)) < 0.5) * (rng.random() < 0.3) for players in alone]
    terms = [term(rng.choice(list(TERMS)), rng.uniform(0.5, 4), players) for players in groups]
    limits = [term(rng.choice(LIMITS), 1.0, np.ones(len(dims), bool)) for _ in range(rng.choice(3, p=[0.6, 0.3, 0.1]))]
    for limit in limits:
        limit.weight = 1 / (abs(limit.cvxpy(cp.Constant(np.zeros(size))).value) + rng.uniform(0.3, 2))
    low, high = (np.where((rng.random(size) < 0.3) & (not flat), np.inf, rng.uniform(0.2, 4, size)) for _ in range(2))
    low[rng.random(size) < 0.1] = 0
    A = rng.normal(size=(rng.choice([0, 0, 1, 3]), size))
    unit, factor = (10.0 ** rng.integers(-4, 5) if rng.random() < 0.3 else 1.0 for _ in range(2))
    dtype = torch.float32 if rng.random() < 0.25 else torch.float64
    rows = A, rng.uniform(0.1, 1, len(A))
    return Kinked(dims, M, 2 * rng.normal(size=size), terms, limits, (-low, high), rows, unit, factor, dtype)


@dataclass
class Outcome:
    seed: int
    dtype: str
    status: str
    fault: str | None
    proved: bool = False
    family = "kinked"
    due = True


def play(seed, solve=tg.solve):
    case = generate(seed)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", tg.ConvergenceWarning)
        solution = solve(case.game())
    fault = "it has an equilibrium" if solution.status in ("infeasible", "unbounded") else None
    if solution.converged:
        gain, violation = case.exploitability(solution.profile)
        if not max(gain, violation) <= ALLOWED[case.dtype]:
            fault = f"a gain of {gain:.1e} and a violation of {violation:.1e}"
    return Outcome(seed, str(case.dtype).removeprefix("torch."), str(solution.status), fault, bool(solution.proved))
