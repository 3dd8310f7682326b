"""The benchmark's small and finite games, and checks of their answers in NumPy and SciPy alone."""

import functools
import importlib.util
import time
from collections.abc import Callable
from functools import partial

import numpy as np
import peers
import scipy.optimize
import torch

import torchgne as tg
from torchgne import constraints as C


class Workload:
    title: str
    peer_name: str
    peer_module: str
    # A slow peer solves a sample, and its time is scaled by this factor.
    peer_factor = 1.0
    peer_warms_up = True
    turns = 3
    # How many separate calls a run makes, by which its time is divided.
    calls = 1
    single_thread = False
    bound = float("nan")
    # The seconds that `compile` took, where it is used.
    build: float | None = None
    peer_loads_torch = False
    # Where our side computes. The copies there and back are part of its time.
    device = torch.device("cpu")

    def peer_available(self) -> bool:
        return importlib.util.find_spec(self.peer_module) is not None

    def peer_call(self) -> partial:
        """A function of `peers`, with its data in the peer's own format. Converting is not the peer's work."""
        raise NotImplementedError

    @functools.cached_property
    def peer(self) -> Callable:
        return self.peer_call()()

    def _compiled(self, game: tg.PseudoGame, **options) -> Callable:
        importlib.import_module("casadi")
        started = time.perf_counter()
        solver = tg.compile(game, strict=True, **options)
        self.build = time.perf_counter() - started
        return solver

    def _solve(self, game: tg.PseudoGame) -> np.ndarray:
        solution = tg.solve(game.to(self.device), strict=True)
        self.bound = solution.exploitability.max().item()
        return solution.profile.cpu().numpy()


class Small(Workload):
    """Each of these takes so little time that the sides can take many turns."""

    turns, single_thread = 21, True

    def _solve_each(self, games: list[tg.PseudoGame]) -> list[torch.Tensor]:
        return [tg.solve(game, strict=True).profile for game in games]


class Cournot(Small):
    """The error is the largest distance to the answer by bisection."""

    peer_name, peer_module = "`scipy.optimize.root` on compiled JAX", "jax"
    beta = np.array([1.2, 1.1, 1.0, 0.9, 0.8])

    def __init__(self, count: int, *, alone: bool = False, written_out: bool = False) -> None:
        self.costs = np.array([10.0, 8, 6, 4, 2]) * np.random.default_rng(0).uniform(0.5, 1.5, (count, 5))
        self.calls, self.written_out = count if alone else 1, written_out
        self.title = (
            "One Cournot game" if alone else f"{count:,} Cournot games"
        ) + ", as a plain function" * written_out

    def _game(self, costs: np.ndarray) -> tg.PseudoGame:
        if not self.written_out:
            return tg.games.Cournot(costs)
        cost, power = (torch.as_tensor(data).to(self.device) for data in (costs, 1 / self.beta))

        def profits(x):
            return x * ((5000 / x.sum(-1, keepdim=True)) ** (1 / 1.1) - cost - (x / 5) ** power / (1 + power))

        rows = [C.Box(0), C.LinearInequality([1] * 5, 100)]
        return tg.FunctionalGame([1] * 5, profits, rows, batch_shape=cost.shape[:-1], dtype=torch.float64)

    def ours(self) -> np.ndarray:
        return np.vstack([self._solve(self._game(costs)) for costs in (self.costs if self.calls > 1 else [self.costs])])

    def peer_call(self) -> partial:
        return partial(peers.cournot_roots, self.costs, self.beta)

    def error(self, answer: np.ndarray) -> float:
        """The capacity binds, so supply is 100, and bisection finds each output and the shared price."""
        costs, price = self.costs, 50 ** (1 / 1.1)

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


class CompiledCournot(Cournot):
    """One game as a plain function, into whose captured tensor new costs are copied before each call."""

    def __init__(self, count: int) -> None:
        super().__init__(count, alone=True, written_out=True)
        self.title = "One Cournot game, compiled, with new data"
        self._cost = torch.tensor(self.costs[0])

    @functools.cached_property
    def _solver(self) -> Callable:
        return self._compiled(self._game(self._cost))

    def ours(self) -> np.ndarray:
        profiles = []
        for costs in torch.from_numpy(self.costs):
            self._cost.copy_(costs)
            profiles.append(self._solver().profile)
        return torch.stack(profiles).numpy()


class Quadratic(Small):
    """M = R R'/D + I/2 + skew coupling, with R, A ~ N(0, 1), q ~ N(0, 4), b ~ U(0.1, 1), on the box [-1, 1].

    The games come as one `"batch"`, each `"built"` ahead, or as one game whose data is `"changed"` in place before each
    call. The error is a KKT residual.
    """

    peer_name, peer_module = "DAQP", "daqp"

    def __init__(self, count: int, players: int, rows: int, form: str) -> None:
        rng, size = np.random.default_rng(0), 5 * players
        self.dims, owner = [5] * players, np.repeat(np.arange(players), 5)
        root, skew = rng.normal(size=(2, count, size, size)) / size**0.5
        skew = (skew - skew.swapaxes(1, 2)) * (owner[:, None] != owner)
        self.M = root @ root.swapaxes(1, 2) + np.eye(size) / 2 + skew
        self.q = 2 * rng.normal(size=(count, size))
        self.A, self.b = rng.normal(size=(count, rows, size)), rng.uniform(0.1, 1, (count, rows))
        self.form, self.calls, self.turns = form, 1 if form == "batch" else count, self.turns if count > 1 else 5
        games = {"batch": f"{count:,} LQ games", "built": "One built LQ game", "changed": "One LQ game with new data"}
        self.title = f"{games[form]}, {players} players × 5, {rows:,} rows"

    def _game(self, index: int | slice) -> tg.PseudoGame:
        rows = [C.Box(-1, 1), C.LinearInequality(self.A[index], self.b[index])]
        return tg.games.LinearQuadratic(self.dims, self.M[index], self.q[index], rows).to(self.device)

    @functools.cached_property
    def _games(self) -> list[tg.PseudoGame]:
        return [self._game(index) for index in range(len(self.M) if self.form == "built" else 1)]

    def ours(self):
        if self.form == "batch":
            return self._solve(self._game(slice(None)))
        if self.form == "built":
            return self._solve_each(self._games)
        (game,), profiles = self._games, []
        held = game.M, game.q, game.constraint_modules[1].A, game.constraint_modules[1].b
        for data in zip(self.M, self.q, self.A, self.b):
            for old, new in zip(held, data):
                old.copy_(torch.from_numpy(new))
            profiles += self._solve_each([game])
        return profiles

    def peer_call(self) -> partial:
        one = np.ones(self.q.shape[-1])
        limits = [(np.r_[one, b], np.r_[-one, np.full(len(b), -1e30)]) for b in self.b]
        return partial(peers.daqp_games, [(*data, *both) for *data, both in zip(self.M, self.q, self.A, limits)])

    def error(self, answer: np.ndarray) -> float:
        worst = 0.0
        for M, q, A, b, x in zip(self.M, self.q, self.A, self.b, map(_on_host, answer)):
            rows = np.vstack([A, np.eye(len(x)), -np.eye(len(x))])
            room = np.r_[b, np.ones(2 * len(x))] - rows @ x
            active = np.vstack([rows[room < 1e-6], 0 * x])
            worst = max(worst, -room.min(), scipy.optimize.nnls(active.T, -(M @ x + q), maxiter=100_000)[1])
        return worst


def _on_host(profile) -> np.ndarray:
    return torch.as_tensor(profile).cpu().numpy()


class Bimatrix(Small):
    """Payoffs are U(0, 1), and the games are built ahead on both sides. The error is the exploitability."""

    peer_name, peer_module = "QuantEcon's Lemke-Howson", "quantecon"

    def __init__(self, count: int, size: int, *, pure: bool = True) -> None:
        rng, tables = np.random.default_rng(0), []
        while len(tables) < count:
            A, B = rng.random((2, size, size))
            if pure or not ((A.max(0) == A) & (B.max(1, keepdims=True) == B)).any():
                tables.append((A, B))
        self.tables, self.calls = np.array(tables), count
        self.title = f"One {size} × {size} bimatrix game" + ", with no pure equilibrium" * (not pure)

    @functools.cached_property
    def _games(self) -> list[tg.PseudoGame]:
        return [tg.games.NormalForm.bimatrix(*tables).to(self.device) for tables in self.tables]

    def ours(self) -> list[torch.Tensor]:
        return self._solve_each(self._games)

    def peer_call(self) -> partial:
        return partial(peers.lemke_howson, self.tables)

    def error(self, answer) -> float:
        mixes = (np.split(_on_host(profile), 2) for profile in answer)
        return max((A @ y).max() + (x @ B).max() - x @ (A + B) @ y for (A, B), (x, y) in zip(self.tables, mixes))


class ZeroSum(Bimatrix):
    peer_name, peer_module, turns = "HiGHS", "scipy", 7

    def __init__(self, size: int) -> None:
        A = np.random.default_rng(0).random((size, size))
        self.tables, self.title = np.array([(A, -A)]), f"One {size} × {size} zero-sum game"

    def peer_call(self) -> partial:
        return partial(peers.highs, self.tables[0, 0] + 1)


class ExtragradientSteps(Workload):
    """The error is the distance to the same steps in NumPy."""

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

    def peer_call(self) -> partial:
        return partial(peers.cvxpy_extragradient, self.Q[:2], self.lr, self.start, self.steps)

    def error(self, answer: np.ndarray) -> float:
        exact = peers.extragradient(self.Q[: len(answer)], self.lr, self.start, self.steps, self._bisection)
        return float(np.abs(exact - answer).max())


SMALL_WORKLOADS = {
    "lq-batch": lambda quick: Quadratic(10 if quick else 1000, 2, 20, "batch"),
    "lq-small": lambda quick: Quadratic(2 if quick else 100, 2, 20, "built"),
    "lq-changed": lambda quick: Quadratic(2 if quick else 100, 2, 20, "changed"),
    "lq-large": lambda quick: Quadratic(1, 4, 40, "built") if quick else Quadratic(1, 100, 1000, "built"),
    "cournot-batch": lambda quick: Cournot(10 if quick else 1000),
    "cournot": lambda quick: Cournot(2 if quick else 20, alone=True),
    "plain-cournot-batch": lambda quick: Cournot(10 if quick else 1000, written_out=True),
    "plain-cournot": lambda quick: Cournot(2 if quick else 20, alone=True, written_out=True),
    "compiled-cournot": lambda quick: CompiledCournot(2 if quick else 20),
    "bimatrix": lambda quick: Bimatrix(2 if quick else 100, 60),
    "mixed-bimatrix": lambda quick: Bimatrix(2 if quick else 100, 60, pure=False),
    "zero-sum": lambda quick: ZeroSum(20 if quick else 500),
    "eda": lambda quick: ExtragradientSteps(2 if quick else 100),
}
