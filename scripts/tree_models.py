"""The benchmark's game tree: Leduc poker, beside OpenSpiel's compiled code and HiGHS. OpenSpiel judges every answer."""

import functools
import importlib.util
import time
from collections.abc import Callable

import numpy as np
import peers
import scipy.sparse as sp
import torch
from workloads import Workload

import torchgne as tg

NAME = "leduc_poker"
# The seconds of steps after which each first-order method is measured.
BUDGETS = 1, 10


@functools.cache
def leduc() -> tg.games.SequenceForm:
    return tg.games.SequenceForm.from_openspiel(NAME)


def table_of(profile: np.ndarray) -> dict[str, list[float]]:
    shares = leduc().policy(profile).probabilities.tolist()
    return {each.name: shares[each.places] for each in leduc().information_sets}


class Leduc(Workload):
    single_thread, turns = True, 7


class NashConv(Leduc):
    """The time is that of one policy. The error is the first one's distance to OpenSpiel's value."""

    peer_name, peer_module = "OpenSpiel's `nash_conv`", "pyspiel"

    def __init__(self, count: int) -> None:
        logits = torch.randn(count, sum(leduc().dims), generator=torch.Generator().manual_seed(0))
        self.profiles = leduc().from_logits(logits)
        self.calls = self.peer_factor = count
        self.title = "Leduc's NashConv" + f", for each of {count:,} policies" * (count > 1)

    def ours(self) -> np.ndarray:
        return leduc().nash_conv(self.profiles).numpy()

    def peer_call(self) -> functools.partial:
        return functools.partial(peers.openspiel_nash_conv, NAME, table_of(self.profiles[0]))

    def error(self, answer: np.ndarray) -> float:
        return abs(np.ravel(answer)[0] - self.peer())


class Solve(Leduc):
    """Both sides have the game built. The error is NashConv."""

    title, peer_name, peer_module = "Leduc's equilibrium", "HiGHS on the linear program", "scipy"

    def ours(self) -> np.ndarray:
        return self._solve(leduc())

    def peer_call(self) -> functools.partial:
        game, size = leduc(), sum(leduc().dims)
        zero = torch.zeros(size, dtype=torch.float64)
        slopes = torch.func.grad(lambda a: game(a)[0])
        rows = torch.func.jacrev(game.constraints, chunk_size=256)(zero)[2 * size :][: len(game.information_sets)]
        first, sets = game.dims[0], sum(each.player == 0 for each in game.information_sets)
        payoffs = sp.csr_matrix(torch.func.jacrev(slopes, chunk_size=256)(zero)[:first, first:].numpy())
        E, F = sp.csr_matrix(-rows[:sets, :first].numpy()), sp.csr_matrix(-rows[sets:, first:].numpy())
        ends = game.constraints(zero)[2 * size :][: len(rows)].numpy()
        return functools.partial(peers.sequence_program, payoffs, E, ends[:sets], F, ends[sets:])

    def error(self, answer: np.ndarray) -> float:
        return abs(peers.openspiel_nash_conv(NAME, table_of(answer))())


def _race(step: Callable[[], object], measure: Callable[[], float]) -> list[str]:
    spent, steps, cells = 0.0, 0, []
    for budget in BUDGETS:
        while spent < budget:
            started = time.perf_counter()
            step()
            spent, steps = spent + time.perf_counter() - started, steps + 1
        cells += [f"{steps:,}", f"{measure():.1e}"]
    return cells


def first_order() -> None:
    """Each from the uniform policy, by the better of its last iterate and its average."""
    import pyspiel

    game, spiel = leduc(), pyspiel.load_game(NAME)
    print("| Method on Leduc |", *(f"Steps in {budget} s | NashConv |" for budget in BUDGETS))
    solver = pyspiel.CFRPlusSolver(spiel)
    cells = _race(solver.evaluate_and_update_policy, lambda: pyspiel.nash_conv(spiel, solver.average_policy()))
    print("| OpenSpiel's CFR+ |", " | ".join(cells), "|", flush=True)
    methods = {
        "`Extragradient`": tg.optim.Extragradient,
        "`EDA`": tg.optim.EDA,
        "`Optimistic`, `lr=10`": functools.partial(tg.optim.Optimistic, lr=10.0),
        "`ADA`, `lr=3`": functools.partial(tg.optim.ADA, lr=3.0),
    }
    for name, method in methods.items():
        optimizer = method(
            [torch.nn.Parameter(game.from_logits(torch.zeros(sum(game.dims))))], game, geometry="entropy"
        )

        def measure(optimizer=optimizer) -> float:
            points = optimizer.profile, getattr(optimizer, "average", optimizer.profile)
            return min(peers.openspiel_nash_conv(NAME, table_of(point))() for point in points)

        print(f"| {name} |", " | ".join(_race(optimizer.step, measure)), "|", flush=True)


HAS_OPENSPIEL = importlib.util.find_spec("pyspiel") is not None
TREE_MODELS = {
    "leduc": lambda quick: Solve() if HAS_OPENSPIEL and not quick else None,
    "nash-conv": lambda quick: NashConv(1) if HAS_OPENSPIEL and not quick else None,
    "nash-conv-batch": lambda quick: NashConv(1000) if HAS_OPENSPIEL and not quick else None,
}
