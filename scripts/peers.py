"""The benchmark's peers, called as their own users would. Nothing here loads torch.

Each function takes plain arrays, does what an expert would do once, and returns the work to be timed. As a script, it
runs one pickled call, and prints the process's peak memory.
"""

import itertools
import json
import pickle
import sys
import time
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))


def peak_megabytes() -> float:
    """The process's peak resident memory. `ru_maxrss` would carry over the parent's."""
    status = Path("/proc/self/status")
    lines = status.read_text().splitlines() if status.exists() else []
    return next((int(line.split()[1]) * 1024 / 1e6 for line in lines if line.startswith("VmHWM")), float("nan"))


def daqp_games(games: list[tuple], **settings: float):
    """Each game is `(M, q, A, upper, lower)`, with the bounds first in the last two."""
    import daqp

    sense = np.zeros(len(games[0][3]), np.intc)
    return lambda: [daqp.solve(*game, sense, is_avi=True, **settings)[0] for game in games]


def cournot_roots(costs: np.ndarray, beta: np.ndarray):
    """SciPy's hybrid method on the KKT conditions, which JAX compiles once for all costs."""
    import jax
    import jax.numpy as jnp
    from scipy.optimize import root

    jax.config.update("jax_enable_x64", True)

    @jax.jit
    def residual(z, cost):
        x, supply = z[:5], z[:5].sum()
        losses = cost + (x / 5) ** (1 / beta) - (5000 / supply) ** (1 / 1.1) * (1 - x / (1.1 * supply)) + z[5]
        return jnp.minimum(z, jnp.append(losses, 100 - supply))

    start = np.full(6, 20.0)
    residual(start, costs[0])
    return lambda: [root(residual, start, (cost,)).x[:5] for cost in costs]


def lemke_howson(tables: np.ndarray):
    from quantecon import game_theory

    games = [game_theory.NormalFormGame([game_theory.Player(A), game_theory.Player(B.T)]) for A, B in tables]
    game_theory.lemke_howson(games[0], capping=10)
    return lambda: [np.concatenate(game_theory.lemke_howson(game, capping=10)) for game in games]


def highs(table: np.ndarray):
    """Dual simplex with no presolve, on a table with positive entries."""
    from scipy.optimize import linprog

    def work():
        found = linprog(
            -np.ones(table.shape[1]), table, np.ones(len(table)), method="highs", options={"presolve": False}
        )
        return [np.r_[found.ineqlin.marginals, -found.x] / found.fun]

    return work


def extragradient(Q: np.ndarray, lr: np.ndarray, starts: np.ndarray, steps: int, project) -> np.ndarray:
    ends = []
    for table, rate, a in zip(Q, lr, starts):
        step, b = rate * np.block([[0 * table, -table], [table.T, 0 * table]]), a
        for _ in range(steps):
            half_a, half_b = project(a - step @ b), project(b - step @ a)
            a, b = project(a - step @ half_b), project(b - step @ half_a)
        ends.append(a)
    return np.array(ends)


def cvxpy_extragradient(*arguments):
    """The paper's way: each projection is a call of one parametrised cvxpy problem."""
    import cvxpy as cp

    x, target = cp.Variable(20), cp.Parameter(20)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - target)), [x >= -10, x <= 10, cp.sum(x) <= 1])

    def project(point):
        target.value = point
        problem.solve(cp.CLARABEL)
        return x.value

    project(np.zeros(20))
    return lambda: extragradient(*arguments, project)


class Clarabel:
    """Each program is `(P, q, A, b, cones)`, and a cone is its name and its arguments.

    `setup_share` is the share of the last run that came before the first step.
    """

    def __init__(self, programs: list[tuple], tolerance: float | None = None) -> None:
        import clarabel

        self._solver, self._settings = clarabel.DefaultSolver, clarabel.DefaultSettings()
        self._settings.verbose = False
        if tolerance:
            self._settings.tol_gap_abs = self._settings.tol_gap_rel = self._settings.tol_feas = tolerance
        self._programs = [
            (*data, [getattr(clarabel, f"{name}ConeT")(*sizes) for name, *sizes in cones]) for *data, cones in programs
        ]

    def __call__(self) -> list:
        found, setup, started = [], 0.0, time.perf_counter()
        for program in self._programs:
            before = time.perf_counter()
            solver = self._solver(*program, self._settings)
            setup += time.perf_counter() - before
            found.append(solver.solve())
        self.setup_share = setup / (time.perf_counter() - started)
        return found


def power_potential(hours: int, cap: float, tax: float, data: dict[str, np.ndarray], **settings: float):
    """cvxpy with Clarabel on the market's potential: welfare, less half of each firm's own effect on each price.

    The time includes cvxpy's work on the problem, as ours does that on the game. It gives the nodes' prices.
    """
    import cvxpy as cp

    firm, node, size, cost, tonnes, build_cost = data["plants"].T
    stores, slope, intercept = data["stores"], data["slope"], data["intercept"]
    nodes = np.arange(len(slope))[:, None]

    def work():
        output, built = cp.Variable((len(firm), hours), nonneg=True), cp.Variable(len(firm), nonneg=True)
        charge, discharge, level = (cp.Variable((len(stores), hours), nonneg=True) for _ in range(3))
        imports = cp.Variable((len(slope), hours))
        sales = cp.vstack([output, discharge - charge])
        owners, places = np.r_[firm, stores[:, 0]], np.r_[node, stores[:, 1]].astype(int)
        use = 1.0 * (places == nodes) @ sales + imports
        sites = np.unique(np.c_[owners, places], axis=0)
        own = 1.0 * ((owners == sites[:, :1]) & (places == sites[:, 1:])) @ sales
        squares = cp.sum_squares(cp.multiply(slope**0.5, use))
        squares += cp.sum_squares(cp.multiply(slope[sites[:, 1].astype(int)] ** 0.5, own))
        costs = cp.sum((cost + tax * tonnes) @ output) + hours * build_cost @ built
        flows, limits = data["factors"] @ imports, data["lines"][:, 3:]
        rows = [
            output <= (size + built)[:, None], charge <= stores[:, 2:3], discharge <= stores[:, 2:3],
            level <= stores[:, 3:], level - level[:, np.arange(hours) - 1] == data["efficiency"] * charge - discharge,
            cp.sum(imports, 0) == 0, flows <= limits, -limits <= flows, cp.sum(tonnes @ output) <= cap,
        ]  # fmt: skip
        cp.Problem(cp.Maximize(cp.sum(cp.multiply(intercept, use)) - squares / 2 - costs), rows).solve(
            cp.CLARABEL, **settings
        )
        return intercept - slope * use.value

    return work


def openspiel_nash_conv(name: str, shares: dict[str, list[float]]):
    import pyspiel

    game = pyspiel.load_game(name)
    uniform = pyspiel.UniformRandomPolicy(game).policy_table()
    policy = pyspiel.TabularPolicy(
        {key: [(move, share) for (move, _), share in zip(own, shares[key])] for key, own in uniform.items()}
    )
    return lambda: pyspiel.nash_conv(game, policy)


def sequence_program(A, E, e: np.ndarray, F, f: np.ndarray):
    """HiGHS on `max f.v` with `F'v <= A'x`, `E x = e`, `x >= 0`. The rows' prices are the second player's strategy."""
    import scipy.optimize
    import scipy.sparse as sp

    size, sets = A.shape[0], F.shape[0]
    cost, bounds = np.r_[np.zeros(size), -f], np.array([(0, np.inf)] * size + [(-np.inf, np.inf)] * sets)
    rows, sums = sp.hstack([-A.T, F.T], "csc"), sp.hstack([E, sp.csr_matrix((len(e), sets))], "csc")

    def work():
        found = scipy.optimize.linprog(cost, rows, np.zeros(A.shape[1]), sums, e, bounds)
        return np.r_[found.x[:size], -found.ineqlin.marginals]

    return work


def quartic_responses(adjacency, benefit: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The roots of `x + x^3 = gain`, in closed form."""
    gain = np.maximum(benefit + adjacency @ x, 0)
    return 2 / 3**0.5 * np.sinh(np.arcsinh(1.5 * 3**0.5 * gain) / 3)


def fixed_point(adjacency, benefit: np.ndarray):
    def work():
        x, moved = np.zeros_like(benefit), np.inf
        while moved > 1e-13:
            x, last = quartic_responses(adjacency, benefit, x), x
            moved = np.abs(x - last).max()
        return x

    return work


def crossing_solver(name: str, goals: np.ndarray, horizon: int = 20):
    """IPOPT or FATROP on the cars' summed cost, with states as variables. It maps a state to the profile, and starts
    from the path on which nobody steers.
    """
    import casadi as ca

    from tests.support.crossing import DISTANCE, EFFORT, LIMITS, PULL, STEP

    cars, start = len(goals), ca.SX.sym("start", 4 * len(goals))
    x = [ca.SX.sym("x", 4, cars) for _ in range(horizon + 1)]
    u = [ca.SX.sym("u", 2, cars) for _ in range(horizon)]

    def following(state, inputs):
        return state + STEP * ca.vertcat(state[3, :] * ca.cos(state[2, :]), state[3, :] * ca.sin(state[2, :]), inputs)

    cost, rows, exact, variables, guess, limits = 0, [], [], [], [], []
    coasting = ca.reshape(start, 4, cars)
    # FATROP needs the variables and the rows stage by stage.
    for t, state in enumerate(x):
        cost += PULL * ca.sumsqr(state[:2, :] - goals.T)
        variables += [ca.vec(state)]
        guess += [ca.vec(coasting)]
        limits += [np.inf] * 4 * cars
        if t < horizon:
            cost += EFFORT * ca.sumsqr(u[t])
            variables += [ca.vec(u[t])]
            guess += [ca.SX.zeros(2 * cars)]
            limits += LIMITS * cars
            rows += [ca.vec(x[t + 1] - following(state, u[t]))]
            exact += [True] * 4 * cars
            coasting = following(coasting, ca.SX.zeros(2, cars))
        pairs = itertools.combinations(range(cars), 2)
        own = [ca.sumsqr(state[:2, i] - state[:2, j]) - DISTANCE**2 for i, j in pairs] if t else [ca.vec(state) - start]
        rows += own
        exact += [not t] * sum(row.numel() for row in own)
    options = {
        "ipopt": {"ipopt": {"print_level": 0, "sb": "yes"}},
        "fatrop": {"fatrop": {"print_level": 0}, "structure_detection": "auto", "equality": exact},
    }
    program = {"x": ca.vcat(variables), "p": start, "f": cost, "g": ca.vcat(rows)}
    solver = ca.nlpsol("solver", name, program, {"print_time": False, **options[name]})
    state, limits = ca.MX.sym("state", 4 * cars), np.array(limits)
    first = ca.Function("guess", [start], [ca.vcat(guess)])(state)
    found = solver(x0=first, p=state, lbx=-limits, ubx=limits, lbg=0, ubg=np.where(exact, 0, np.inf))["x"]
    by_car = ca.Function("inputs", [program["x"]], [ca.vcat([each[:, car] for car in range(cars) for each in u])])
    whole = ca.Function("whole", [state], [by_car(found)])
    return lambda x0: whole(x0).full()[:, 0]


def optimal_control(name: str, starts: np.ndarray, goals: np.ndarray):
    solver = crossing_solver(name, goals)
    return lambda: np.stack([solver(start) for start in starts])


if __name__ == "__main__":
    pickle.loads(Path(sys.argv[1]).read_bytes())()()
    assert "torch" not in sys.modules
    print(json.dumps({"peak": peak_megabytes()}))
