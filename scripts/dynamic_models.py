"""The benchmark's dynamic games: cars beside IPOPT and FATROP, and linear systems beside DAQP and NashOpt.

The peers' solvers and condensed matrices are built outside their time.
"""

import copy
import functools
import statistics
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import peers
import torch
from workloads import Workload

import torchgne as tg

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support.crossing import CrossingByHand  # noqa: E402
from tests.support.driving import Crossing, Linear, crossing_starts, plain_crossing  # noqa: E402


class Meeting(Workload):
    """The peer minimises the summed cost. The error is the most that a car gains nearby, or by which two are too near.

    `how` is `"compiled"` or `"solve"`, one start after another; `"batch"`, compiled for all starts; or `"plain"`, one
    `FunctionalGame` with default arguments.
    """

    peer_module, single_thread = "casadi", True

    def __init__(self, cars: int, count: int, how: str, peer: str = "ipopt") -> None:
        self.starts, self.goals = crossing_starts(cars, count)
        self.how, self.peer_name = how, peer.upper()
        self.calls, self.turns = (1, 1) if how == "batch" else (count, 7 if how == "compiled" else 3)
        ways = {
            "compiled": "compiled",
            "solve": "`solve`",
            "batch": f"{count} starts, compiled",
            "plain": "as a plain function",
        }
        self.title = f"{cars} cars at a crossing, {ways[how]}"

    @functools.cached_property
    def _solver(self) -> tg.CompiledSolver:
        return self._compiled(Crossing(self.starts if self.how == "batch" else self.starts[0], self.goals), local=True)

    def _solved(self, start: np.ndarray) -> torch.Tensor:
        if self.how in ("compiled", "batch"):
            self._solver.game.x0 = start
            return self._solver().profile
        game = (plain_crossing if self.how == "plain" else Crossing)(start, self.goals)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tg.ConvergenceWarning)
            solution = tg.solve(game.to(self.device), local=self.how != "plain")
        return solution.profile.cpu() * (1 if solution.status == "local" else np.nan)

    def ours(self) -> np.ndarray:
        return np.vstack([self._solved(start) for start in ([self.starts] if self.how == "batch" else self.starts)])

    def peer_call(self) -> functools.partial:
        return functools.partial(peers.optimal_control, self.peer_name.lower(), self.starts, self.goals)

    def error(self, answer) -> float:
        if np.isnan(answer).any():
            return float("inf")
        judges = [CrossingByHand(start, self.goals) for start in self.starts]
        return max(max(judge.nearby_gain(a), -judge.apart(a).min(), 0) for judge, a in zip(judges, answer))


class Driving(Meeting):
    """The warm steps of a closed loop through the crossing. The peer starts cold, from each of its states."""

    def __init__(self, cars: int, steps: int) -> None:
        super().__init__(cars, 1, "compiled")
        self.title, self.calls = f"A warm step of {cars} cars, compiled", steps
        game = Crossing(self.starts[0], self.goals)
        controller, states = tg.RecedingHorizon(game, compile=True, local=True, strict=True), [game.x0]
        for t in range(steps + 1):
            states.append(game.dynamics(states[-1], controller(states[-1]), t))
            if t == 0:
                self._after_first = copy.deepcopy(controller)
        self.starts = torch.stack(states[1:-1]).numpy()

    def ours(self) -> np.ndarray:
        controller, plans = copy.deepcopy(self._after_first), []
        for state in torch.from_numpy(self.starts):
            controller(state)
            plans.append(controller.plan)
        return torch.stack(plans).numpy()


class Horizon(Workload):
    """The error is the distance from DAQP's answer at a tight tolerance."""

    peer_name, peer_module = "DAQP", "daqp"

    def __init__(self, horizon: int) -> None:
        self.horizon, self.title = horizon, f"Linear dynamics, horizon {horizon:,}"

    def ours(self) -> np.ndarray:
        return self._solve(Linear(self.horizon))

    def peer_call(self, **settings: float) -> functools.partial:
        return functools.partial(peers.daqp_games, [Linear(self.horizon).for_daqp()], **settings)

    def error(self, answer) -> float:
        return np.abs(np.ravel(answer) - self.peer_call(primal_tol=1e-11)()()[0]).max()


class Tracking(tg.DynamicGame):
    """NashOpt's form of control: the inputs are increments, so the state holds the last inputs too."""

    def __init__(self, horizon: int) -> None:
        plant = Linear(horizon)
        super().__init__([2, 2, 2], horizon, torch.cat([plant.x0, 0 * plant.x0]))
        for name, value in {"A": plant.A, "B": plant.B, "Q": plant.Q, "target": plant.targets[0]}.items():
            self.register_buffer(name, value)

    def dynamics(self, x, u, t):
        held = x[..., 6:] + u
        return torch.cat([x[..., :6] @ self.A.T + held @ self.B.T, held], -1)

    def terminal_utilities(self, x):
        return -(x[..., :6] - self.target).square() @ self.Q.T

    def stage_utilities(self, x, u, t):
        return self.terminal_utilities(x) - u.unflatten(-1, (3, 2)).square().sum(-1)

    def path_constraints(self, x, t):
        limits = x.new_tensor([1] * 6 + [2] * 6)
        return torch.cat([limits - x, limits + x], -1)


def closed_loop(horizon: int, steps: int, solvers: tuple[str, ...], compiled: bool) -> None:
    """Prints the median time of a step after the first, for us and for each of NashOpt's solvers on our states."""
    game = Tracking(horizon)
    controller, states, inputs, seconds, counts = (
        tg.RecedingHorizon(game, compile=compiled, strict=True),
        [game.x0],
        [],
        [],
        [],
    )
    for step in range(steps):
        started = time.perf_counter()
        inputs.append(controller(states[-1]))
        seconds.append(time.perf_counter() - started)
        counts.append(int(controller.solution.steps))
        states.append(game.dynamics(states[-1], inputs[-1], step))
    step = f"{1e3 * statistics.median(seconds[1:]):.1f} ms, after a first of {1e3 * seconds[0]:.0f} ms"
    print(f"a warm step at horizon {horizon}{', compiled' * compiled}: {step}; Newton's steps: {counts}")
    for solver in solvers:
        from nashopt import NashLinearMPC

        weights, ones = [np.diag(row) for row in game.Q.numpy()], np.ones(6)
        peer = NashLinearMPC(
            [2, 2, 2], game.A.numpy(), game.B.numpy(), np.eye(6), weights, [np.eye(2)] * 3, horizon,
            ymin=-ones, ymax=ones, umin=-2 * ones, umax=2 * ones, Qeps2=1.0,
        )  # fmt: skip
        seconds, gaps = [], []
        for state, ours in zip(torch.stack(states).numpy(), torch.stack(inputs).numpy()):
            started = time.perf_counter()
            found = peer.solve(state[:6], state[6:], game.target.numpy(), solver=solver)
            seconds.append(time.perf_counter() - started)
            gaps.append(np.abs(found.u - state[6:] - ours).max())
        print(f"NashOpt with {solver}: {1e3 * statistics.median(seconds[1:]):.0f} ms, {max(gaps):.0e} from our inputs")


def _for_each_count(name: str, make) -> dict:
    """A quick run takes the two cars alone."""
    return {
        f"{name}-{cars}": lambda quick, cars=cars: None if quick and cars > 2 else make(cars, quick)
        for cars in (2, 3, 4)
    }


DYNAMIC_MODELS = {
    **_for_each_count("ipopt", lambda cars, quick: Meeting(cars, 1 if quick else 10, "compiled")),
    **_for_each_count("fatrop", lambda cars, quick: Meeting(cars, 1 if quick else 10, "compiled", "fatrop")),
    **_for_each_count("driving", lambda cars, quick: Driving(cars, 2 if quick else 19)),
    **_for_each_count("crossings", lambda cars, quick: Meeting(cars, 2 if quick else 100, "batch")),
    **_for_each_count("crossing", lambda cars, quick: Meeting(cars, 1, "solve")),
    "crossing-plain": lambda quick: Meeting(2, 1, "plain"),
    "horizon": lambda quick: Horizon(5 if quick else 100),
}
