"""The benchmark's instances, each peer's route to them, and checks in NumPy and SciPy alone.

An error is the largest distance to a reference answer; for the linear-quadratic games, a KKT residual.
"""

import contextlib
import importlib.util
import io
import time

import numpy as np
import scipy.optimize
import torch

import torchgne as tg
from torchgne import constraints as C


class Workload:
    title: str
    peer_name: str
    peer_module = "nashopt"
    # A slow peer solves a sample, and its time is scaled by this factor.
    peer_factor = 1.0
    peer_warms_up = True
    turns = 3
    bound = float("nan")
    # Where our side computes. The copies there and back are part of its time.
    device = torch.device("cpu")

    def peer_available(self) -> bool:
        return importlib.util.find_spec(self.peer_module) is not None

    def prepare(self) -> None:
        """Converts to the peer's format, which is not its work."""

    def _solve(self, game: tg.PseudoGame) -> np.ndarray:
        solution = tg.solve(game.to(self.device), strict=True)
        self.bound = solution.exploitability.max().item()
        return solution.profile.cpu().numpy()


class Cournot(Workload):
    peer_name = "NashOpt `GNEP`"
    beta = np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def __init__(self, count: int) -> None:
        self.count = count
        factors = np.random.default_rng(0).uniform(0.5, 1.5, (count, 5)) if count > 1 else np.ones((1, 5))
        self.costs = np.array([10.0, 8, 6, 4, 2]) * factors
        self.title = "One Cournot game (A.16b)" if count == 1 else f"{count:,} Cournot games"
        self.sample = min(count, 5)
        self.peer_factor = count / self.sample

    def ours(self) -> np.ndarray:
        return self._solve(tg.games.Cournot(self.costs if self.count > 1 else self.costs[0])).reshape(-1, 5)

    def _peer_solution(self, costs: np.ndarray):
        import jax.numpy as jnp
        from nashopt import GNEP

        def cost_of(i: int):
            power = 1 / self.beta[i]
            return lambda x: (
                costs[i] * x[i]
                + 5**-power / (1 + power) * x[i] ** (1 + power)
                - x[i] * (5000 / jnp.sum(x)) ** (1 / 1.1)
            )

        game = GNEP(
            [1] * 5,
            [cost_of(i) for i in range(5)],
            lambda x: jnp.sum(x, keepdims=True) - 100,
            1,
            np.zeros(5),
            variational=True,
        )
        return game.solve(np.full(5, 10.0), verbose=0)

    def peer(self) -> np.ndarray:
        return np.array([self._peer_solution(costs).x for costs in self.costs[: self.sample]])

    def jax_share(self) -> float:
        started = time.perf_counter()
        compiling = self._peer_solution(self.costs[0]).stats.jax_jit_time
        return compiling / (time.perf_counter() - started)

    def error(self, answer: np.ndarray) -> float:
        """The capacity binds, so supply is 100, and bisection finds each output and the shared price."""
        costs, price = self.costs[: len(answer)], 50 ** (1 / 1.1)

        def bisect(rising, low, high):
            for _ in range(55):
                middle = (low + high) / 2
                above = rising(middle) > 0
                low, high = np.where(above, low, middle), np.where(above, middle, high)
            return low

        def outputs(shared):
            def marginal_loss(x):
                return costs + (x / 5) ** (1 / self.beta) - price * (1 - x / 110) + shared

            return bisect(marginal_loss, 0 * costs, 0 * costs + 100)

        zero = 0 * costs[:, :1]
        shared = bisect(lambda shared: 100 - outputs(shared).sum(-1, keepdims=True), zero, zero + 100)
        return float(np.abs(outputs(shared) - answer).max())


class Quadratic(Workload):
    """M = R R'/D + I/2 + skew coupling, with R, A ~ N(0, 1), q ~ N(0, 4), b ~ U(0.1, 1), on the box [-1, 1]."""

    peer_name = "NashOpt `dr_daqp`"
    turns = 7

    def __init__(self, count: int, players: int, rows: int) -> None:
        rng, size = np.random.default_rng(0), 5 * players
        self.dims, self.owner = [5] * players, np.repeat(np.arange(players), 5)
        root, skew = rng.normal(size=(2, count, size, size)) / size**0.5
        skew = (skew - skew.swapaxes(1, 2)) * (self.owner[:, None] != self.owner)
        self.M = root @ root.swapaxes(1, 2) + np.eye(size) / 2 + skew
        self.q = 2 * rng.normal(size=(count, size))
        self.A, self.b = rng.normal(size=(count, rows, size)), rng.uniform(0.1, 1, (count, rows))
        self.title = f"{'One LQ game' if count == 1 else f'{count:,} LQ games'}, {players} players × 5, {rows:,} rows"
        self._costs = None

    def ours(self) -> np.ndarray:
        M, q, A, b = (data if len(self.M) > 1 else data[0] for data in (self.M, self.q, self.A, self.b))
        game = tg.games.LinearQuadratic(self.dims, M, q, [C.Box(-1, 1), C.LinearInequality(A, b)])
        return self._solve(game).reshape(self.q.shape)

    def _cost_matrices(self, M: np.ndarray) -> list[np.ndarray]:
        masks = [self.owner == player for player in range(len(self.dims))]
        return [M * own[:, None] + (M * own[:, None] * ~own).T for own in masks]

    def peer(self) -> np.ndarray:
        from nashopt import GNEP_LQ

        # Converting to the peer's format is not its work, so the warm-up run pays for it.
        self._costs = self._costs or [self._cost_matrices(M) for M in self.M]
        one, answers = np.ones(len(self.owner)), []
        with contextlib.redirect_stdout(io.StringIO()):
            for Q, q, A, b in zip(self._costs, self.q, self.A, self.b):
                game = GNEP_LQ(
                    self.dims, Q, [q] * len(Q), lb=-one, ub=one, A=A, b=b, variational=True, solver="dr_daqp"
                )
                answers.append(game.solve().x)
        return np.array(answers)

    def error(self, answer: np.ndarray) -> float:
        worst = 0.0
        for M, q, A, b, x in zip(self.M, self.q, self.A, self.b, answer):
            rows = np.vstack([A, np.eye(len(x)), -np.eye(len(x))])
            room = np.r_[b, np.ones(2 * len(x))] - rows @ x
            active = np.vstack([rows[room < 1e-6], 0 * x])
            worst = max(worst, -room.min(), scipy.optimize.nnls(active.T, -(M @ x + q), maxiter=100_000)[1])
        return worst


class ExtragradientSteps(Workload):
    peer_name = "cvxpy projections"
    peer_module = "cvxpy"
    steps = 50
    turns = 7

    def __init__(self, count: int) -> None:
        rng = np.random.default_rng(0)
        self.Q = rng.random((count, 10, 10))
        self.lr = 1 / np.linalg.norm(self.Q, 2, axis=(1, 2))
        self.start = np.array([self._bisection(x) for x in rng.random((count, 20))])
        self.title = f"{self.steps} EDA steps on {count} zero-sum games"
        self.peer_factor = count / 2

    def ours(self) -> np.ndarray:
        game = tg.games.Bilinear(self.Q, device=self.device)
        a = torch.nn.Parameter(torch.tensor(self.start).to(self.device))
        optimizer = tg.optim.EDA([a], game, lr=torch.tensor(self.lr))
        for _ in range(self.steps):
            optimizer.step()
        self.bound = tg.certify(game, a, "ve").upper.max().item()
        return a.detach().cpu().numpy()

    def bare_loop(self) -> np.ndarray:
        """The same iterates from autograd and a sort, with no library, no checks and no certificate."""
        Q, lr = torch.tensor(self.Q), torch.tensor(self.lr)[:, None]
        signs, slopes = (
            torch.tensor([1.0, -1.0]).double()[:, None, None],
            torch.tensor([-1.0, 1.0]).double().repeat_interleave(20),
        )

        def field(z):
            z = z.detach().requires_grad_()
            (x, y), (new_x, new_y) = z[0].chunk(2, -1), z[1].chunk(2, -1)
            regret = torch.einsum("bi,bij,bj->", new_x, Q, y) - torch.einsum("bi,bij,bj->", x, Q, new_y)
            return signs * torch.autograd.grad(regret, z)[0]

        def project(z):
            knots, order = torch.cat([z - 10, z + 10], -1).sort(-1)
            rates = slopes[order].cumsum(-1)
            totals = 200 + torch.nn.functional.pad((rates[..., :-1] * knots.diff()).cumsum(-1), (1, 0))
            last = (totals > 1).sum(-1, keepdim=True) - 1
            shift = knots.gather(-1, last) + (1 - totals.gather(-1, last)) / rates.gather(-1, last)
            return (z - shift.clamp_min(0)).clamp(-10, 10)

        z = torch.tensor(self.start).expand(2, -1, -1)
        for _ in range(self.steps):
            z = project(z - lr * field(project(z - lr * field(z))))
        return z[0].numpy()

    @staticmethod
    def _bisection(x: np.ndarray) -> np.ndarray:
        def excess(shift):
            return np.clip(x - shift, -10, 10).sum() - 1

        return np.clip(x - (scipy.optimize.brentq(excess, 0, 1e3, xtol=1e-15) if excess(0) > 0 else 0), -10, 10)

    def _one_by_one(self, project, count: int) -> np.ndarray:
        ends = []
        for Q, lr, a in zip(self.Q[:count], self.lr, self.start):
            step, b = lr * np.block([[0 * Q, -Q], [Q.T, 0 * Q]]), a
            for _ in range(self.steps):
                half_a, half_b = project(a - step @ b), project(b - step @ a)
                a, b = project(a - step @ half_b), project(b - step @ half_a)
            ends.append(a)
        return np.array(ends)

    def peer(self) -> np.ndarray:
        import cvxpy as cp

        x, target = cp.Variable(20), cp.Parameter(20)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= -10, x <= 10, cp.sum(x) <= 1])

        def project(point):
            target.value = point
            problem.solve(cp.CLARABEL)
            return x.value

        return self._one_by_one(project, 2)

    def error(self, answer: np.ndarray) -> float:
        return float(np.abs(self._one_by_one(self._bisection, len(answer)) - answer).max())


SMALL_WORKLOADS = {
    "cournot": lambda quick: Cournot(1),
    "cournot-batch": lambda quick: Cournot(10 if quick else 1000),
    "lq-batch": lambda quick: Quadratic(10 if quick else 1000, 2, 20),
    "lq-large": lambda quick: Quadratic(1, 4, 40) if quick else Quadratic(1, 100, 1000),
    "lq-small": lambda quick: Quadratic(1, 2, 20),
    "eda": lambda quick: ExtragradientSteps(2 if quick else 100),
}
