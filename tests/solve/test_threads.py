"""`solve` in several threads at once."""

import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch

import torchgne as tg
from tests.support import kinds
from tests.support.driving import Linear
from tests.support.games import ROOT, close, functional, tensor
from torchgne import constraints as C

# The seconds after which a thread that should have arrived is taken to be blocked.
WAIT = 60


@pytest.fixture
def pool():
    interval = sys.getswitchinterval()
    sys.setswitchinterval(1e-5)
    with ThreadPoolExecutor(3) as threads:
        yield threads
    sys.setswitchinterval(interval)


def compiles():
    """Whether a compiled function reaches its back end in this thread."""
    graphs = []
    torch._dynamo.reset()
    torch.compile(lambda x: x.sin() + 1, backend=lambda graph, _: graphs.append(graph) or graph)(torch.ones(2))
    return bool(graphs)


class Paused(tg.PseudoGame):
    """Its first evaluation for which `when()` holds waits to be released."""

    def __init__(self, players=2, when=lambda: True):
        super().__init__([1] * players, [C.Box(0, 10)], dtype=torch.float64)
        self.when, self.arrived, self.released = when, threading.Event(), threading.Event()

    def utilities(self, a):
        if self.when() and not self.arrived.is_set():
            self.arrived.set()
            assert self.released.wait(WAIT)
        return a * (12 - a - a.roll(1, -1))


def tracing():
    return torch._C._len_torch_dispatch_stack() > 0


@pytest.mark.parametrize("options", [{}, {"players": 130, "when": tracing}], ids=["solving", "tracing"])
def test_other_threads_compile_during_and_after_overlapping_solves(options, pool):
    assert compiles()
    games, running = [Paused(**options), Paused(**options)], []
    for game in games:
        running.append(pool.submit(tg.solve, game))
        assert game.arrived.wait(WAIT)
    try:
        assert compiles()
    finally:
        # The first to begin ends first, so that neither finds the state in which it began.
        for game, future in zip(games, running):
            game.released.set()
            close(future.result().profile, 4)
    assert compiles() and pool.submit(compiles).result()
    assert not torch.utils._python_dispatch.is_in_torch_dispatch_mode()


def test_a_solve_is_not_taken_for_compiled_while_another_thread_compiles(pool):
    class Square(torch.autograd.Function):
        @staticmethod
        def forward(ctx, x):
            ctx.save_for_backward(x)
            return x * x

        @staticmethod
        def backward(ctx, grad):
            return 2 * grad * ctx.saved_tensors[0]

    game, found = functional([1, 1], lambda a: a * (12 - a.flip(-1)) - Square.apply(a), C.Box(0, 10)), []

    def backend(graph, _):
        found.append(pool.submit(tg.solve, game).result(WAIT))
        return graph

    torch.compile(lambda x: x.cos(), backend=backend)(torch.ones(2))
    close(found[0].profile, 4)


def test_the_users_own_stance_is_kept():
    assert compiles()
    with torch.compiler.set_stance("force_eager"):
        tg.solve(tg.games.RiverBasin())
        assert not compiles()
    assert compiles()


def test_two_solves_can_be_at_the_same_place_at_once(pool):
    meeting = threading.Barrier(2, timeout=WAIT)

    def utilities(a):
        meeting.wait()
        return a * (12 - a.sum(-1, keepdim=True))

    for solution in pool.map(tg.solve, [functional([1, 1], utilities, C.Box(0, 10)) for _ in range(2)]):
        close(solution.profile, 4)


GAMES = {
    "found sparsity": lambda: kinds.chain(300),
    "sparse factors": lambda: kinds.Ring(400, torch.Tensor.to_sparse),
    "widened": lambda: kinds.capturing(torch.float32),
    "stages": lambda: Linear(3, dtype=torch.float32),
    "direct": tg.games.RiverBasin,
    "pivoting": lambda: tg.games.NormalForm.zero_sum(torch.rand(30, 30, dtype=torch.float64)),
}


@pytest.mark.parametrize("name", GAMES)
def test_one_game_in_several_threads_gives_the_same_bits(name, pool):
    game = GAMES[name]()
    found = list(pool.map(tg.solve, [game] * 6))
    alone = tg.solve(game)
    for solution in found:
        assert solution.converged and torch.equal(solution.profile, alone.profile)


def test_games_of_different_sizes_share_a_constraint(pool):
    cap = C.Inequality(lambda a: 1 - a**2)
    games = [functional([1] * players, lambda a: -((a - 3) ** 2), cap) for players in (2, 3, 5)]
    for solution in pool.map(tg.solve, 2 * games):
        close(solution.profile, 1)
    assert [len(game.split_multipliers(tensor([0] * len(game.dims)))[0]) for game in games] == [2, 3, 5]


def test_gradients_in_threads(pool):
    def slope(value):
        t = tensor(value).requires_grad_()
        game = functional([1, 1], lambda a: a * (12 - t * a.sum(-1, keepdim=True)), C.Box(0, 10))
        return torch.autograd.grad(tg.solve(game).profile[0], t)[0]

    close(torch.stack(list(pool.map(slope, [1.0, 2.0, 4.0]))), [-4, -1, -0.25])


def test_threads_that_load_scipy_at_the_same_time():
    program = """
import torch, torchgne as tg
from concurrent.futures import ThreadPoolExecutor
games = [
    lambda: tg.games.Wardrop([0, 0], [1, 1], [[0, 10], [0, 0]], [1, 8]),
    lambda: tg.games.NormalForm.zero_sum(torch.eye(150, dtype=torch.float64)),
    lambda: tg.FunctionalGame([1] * 300, lambda a: a * (1 - a - a.roll(1, -1) / 2), dtype=torch.float64),
    lambda: tg.games.FisherMarket([[2, 1], [1, 3]], [1, 2]),
]
with ThreadPoolExecutor(8) as pool:
    assert all(pool.map(lambda make: tg.solve(make()).converged, 2 * games))
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT, timeout=2 * WAIT)
