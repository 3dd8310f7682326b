"""Monotone games with a planted variational equilibrium, and a cvxpy check that shares no code with torchgne."""

import warnings
from dataclasses import dataclass, field

import cvxpy as cp
import numpy as np
import torch

import torchgne as tg
from torchgne import constraints as C


@dataclass
class Planted:
    """Costs have the gradient `M a + q + soft * exp(a)`. `parts` are (kind, data...) tuples."""

    dims: list
    M: np.ndarray
    q: np.ndarray
    soft: np.ndarray
    point: np.ndarray
    parts: list = field(default_factory=list)

    def blocks(self):
        ends = np.cumsum(self.dims)
        return [slice(end - size, end) for end, size in zip(ends, self.dims)]

    def constraints(self):
        def ellipsoid(root, center, level):
            root, center = torch.tensor(root), torch.tensor(center)
            return C.Inequality(lambda a: level - ((a - center.to(a)) @ root.T.to(a)).square().sum(-1))

        build = {
            "box": C.Box,
            "simplex": C.Simplex,
            "rows": C.LinearInequality,
            "equal": C.LinearEquality,
            "ball": C.Ball,
            "ellipsoid": ellipsoid,
            "softmax": lambda level: C.Inequality(lambda a: level - a.logsumexp(-1)),
        }
        return [build[kind](*data) for kind, *data in self.parts]

    def game(self, dtype=torch.float64):
        quadratic = tg.games.LinearQuadratic(self.dims, self.M, self.q, self.constraints(), dtype=dtype)
        if not self.soft.any():
            return quadratic
        soft = torch.tensor(self.soft, dtype=dtype)

        def utilities(a):
            extra = [part.sum(-1) for part in (soft * a.exp()).split(self.dims, -1)]
            return quadratic.utilities(a) - torch.stack(extra, -1)

        return tg.FunctionalGame(self.dims, utilities, self.constraints(), dtype=dtype)

    def cvxpy_constraints(self, x):
        build = {
            "box": lambda low, high: [
                x[low > -np.inf] >= low[low > -np.inf],
                x[high < np.inf] <= high[high < np.inf],
            ],
            "simplex": lambda total: [x >= 0] + [cp.sum(x[b]) == t for b, t in zip(self.blocks(), total)],
            "rows": lambda A, b: [A @ x <= b],
            "equal": lambda A, b: [A @ x == b],
            "ball": lambda radius, center: [cp.norm(x - center) <= radius],
            "ellipsoid": lambda root, center, level: [cp.norm(root @ (x - center)) <= np.sqrt(level)],
            "softmax": lambda level: [cp.log_sum_exp(x) <= level],
        }
        return [c for kind, *data in self.parts for c in build[kind](*data) if c.size]

    def violation(self, a):
        x = cp.Variable(len(a), value=a)
        return max([float(np.max(c.violation())) for c in self.cvxpy_constraints(x)], default=0.0)

    @property
    def curved(self):
        return any(kind in ("ball", "ellipsoid", "softmax") for kind, *_ in self.parts)

    def active_normals(self, a):
        """The outward normals of the constraints on which `a` lies, and a row of zeros."""
        eye = np.eye(len(a))
        sums = np.array([eye[block].sum(0) for block in self.blocks()])
        normals_and_room = {
            "box": lambda low, high: (np.r_[-eye, eye], np.r_[a - low, high - a]),
            "simplex": lambda total: (np.r_[-eye, sums, -sums], np.r_[a, 0 * total, 0 * total]),
            "rows": lambda A, b: (A, b - A @ a),
            "equal": lambda A, b: (np.r_[A, -A], np.zeros(2 * len(A))),
            "ball": lambda radius, center: ([a - center], [radius - np.linalg.norm(a - center)]),
            "ellipsoid": lambda root, center, level: (
                [root.T @ root @ (a - center)],
                [level - np.sum((root @ (a - center)) ** 2)],
            ),
            "softmax": lambda level: ([np.exp(a)], [level - np.log(np.exp(a).sum())]),
        }
        pairs = [normals_and_room[kind](*data) for kind, *data in self.parts]
        return np.vstack([0 * a, *(np.array(normals)[np.array(room) < 1e-9] for normals, room in pairs)])

    def projection(self, target):
        x = cp.Variable(len(target))
        optimum(cp.Problem(cp.Minimize(cp.sum_squares(x - target)), self.cvxpy_constraints(x)))
        return x.value

    def _regret(self, a, x, block):
        values, vectors = np.linalg.eigh(self.M[block, block])
        root = np.sqrt(values.clip(0))[:, None] * vectors.T
        move = x[block] - a[block]
        regret = -(self.M @ a + self.q)[block] @ move - cp.sum_squares(root @ move) / 2
        if self.soft.any():
            regret -= self.soft[block] @ (cp.exp(x[block]) - np.exp(a[block]))
        return regret

    def exploitability(self, a, kind="ve", radius=None):
        """`radius` limits how far each variable may deviate."""
        x = cp.Variable(len(a))
        feasible = self.cvxpy_constraints(x) + ([] if radius is None else [cp.abs(x - a) <= radius])
        if kind == "ve":
            return optimum(cp.Problem(cp.Maximize(sum(self._regret(a, x, b) for b in self.blocks())), feasible))
        total = 0.0
        for block in self.blocks():
            others = np.ones(len(a), dtype=bool)
            others[block] = False
            still = [x[others] == a[others]] if others.any() else []
            total += optimum(cp.Problem(cp.Maximize(self._regret(a, x, block)), feasible + still))
        return total


def optimum(problem):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for tol in (1e-13, 1e-10, 1e-8):
            try:
                problem.solve(cp.CLARABEL, tol_gap_abs=tol, tol_gap_rel=tol, tol_feas=tol)
            except cp.SolverError:
                continue
            if problem.status == cp.OPTIMAL:
                break
    return problem.value


def plant(seed, *, benign=False):
    """A random mix of all constraint types. Unless `benign`, it may be degenerate, singular or ill-conditioned."""
    rng = np.random.default_rng(seed)
    dims = rng.integers(1, 5, rng.integers(2, 6)).tolist()
    size, owner = sum(dims), np.repeat(np.arange(len(dims)), dims)
    spectrum = 10.0 ** -rng.uniform(0, 1 if benign else rng.choice([1, 3, 6, 8]), size)
    if not benign and rng.random() < 0.2:
        spectrum[rng.random(size) < 0.5] = 0
    basis = np.linalg.qr(rng.normal(size=(size, size)))[0]
    skew = rng.normal(size=(size, size)) * (owner[:, None] != owner) * rng.choice([0, 0.3, 3])
    M = basis * spectrum @ basis.T + skew - skew.T
    soft = rng.random(size) * (rng.random() < 0.3)
    point, push, parts = rng.normal(size=size), np.zeros(size), []

    def price(count):
        """Some active constraints have no price: they are degenerate."""
        return rng.uniform(0.1, 2, count) * (rng.random(count) < 0.75)

    def slack(count):
        return rng.uniform(0.05, 2, count) * (rng.random(count) < 0.55)

    if rng.random() < 0.2:
        point = np.abs(point) * (rng.random(size) < 0.7)
        parts.append(("simplex", np.bincount(owner, point)))
        push += price(size) * (point == 0) + rng.normal(size=len(dims))[owner]
    if rng.random() < 0.8:
        below, above = (np.where(rng.random(size) < 0.25, np.inf, slack(size) + slack(size)) for _ in range(2))
        parts.append(("box", point - below, point + above))
        push += price(size) * (below == 0) - price(size) * (above == 0)
    if rng.random() < 0.7:
        A = rng.normal(size=(rng.integers(1, size + 6), size))
        room = slack(len(A)) + slack(len(A))
        push -= (price(len(A)) * (room == 0)) @ A
        if rng.random() < 0.4:  # a repeated row and the sum of two
            A, room = np.vstack([A, A[0], A[0] + A[-1]]), np.r_[room, room[0], room[0] + room[-1]]
        if rng.random() < 0.2:  # with an active first row, this leaves no interior
            A, room = np.vstack([A, -A[0]]), np.r_[room, 0 if room[0] == 0 else 1]
        units = 10.0 ** rng.uniform(-2, 2, len(A)) if not benign and rng.random() < 0.3 else np.ones(len(A))
        parts.append(("rows", A * units[:, None], (A @ point + room) * units))
    if rng.random() < 0.3:
        A = rng.normal(size=(rng.integers(1, max(2, size // 2)), size))
        A = np.vstack([A, 2 * A[0]]) if rng.random() < 0.3 else A
        parts.append(("equal", A, A @ point))
        push += rng.normal(size=len(A)) @ A
    if rng.random() < 0.3:
        center, room = point + rng.normal(size=size), slack(1)[0]
        parts.append(("ball", np.linalg.norm(point - center) + room, center))
        push -= price(1) * (room == 0) * (point - center)
    if rng.random() < 0.25:
        root, center, room = (
            rng.normal(size=(size, size)) / size**0.5,
            point + rng.normal(size=size),
            slack(1)[0],
        )
        parts.append(("ellipsoid", root, center, float(np.sum((root @ (point - center)) ** 2) + room)))
        push -= price(1) * (room == 0) * (root.T @ root @ (point - center))
    if rng.random() < 0.15:
        room, total = slack(1)[0], np.exp(point).sum()
        parts.append(("softmax", float(np.log(total) + room)))
        push -= price(1) * (room == 0) * np.exp(point) / total
    return Planted(dims, M, push - M @ point - soft * np.exp(point), soft, point, parts)
