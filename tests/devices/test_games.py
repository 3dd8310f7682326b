"""Every game and constraint gives on the device what it gives on the CPU."""

import pytest
import torch

import torchgne as tg
from tests.support import backends
from tests.support.games import Market, functional, rand, tensor
from tests.support.kinds import GAMES, WIDE, Crowd, Nested, agree, built, layer
from torchgne import constraints as C
from torchgne import games as G


@pytest.mark.parametrize("name", GAMES)
@torch.no_grad()
def test_a_moved_game_is_solved_and_certified(name, device):
    game, moved = built(name), built(name).to(device)
    expected, solution = tg.solve(game), tg.solve(moved)
    assert solution.converged.all()
    assert {value.device for value in vars(solution).values() if value is not None} == {device}
    agree(solution.profile, expected.profile, device, 1e-6 if game.dtype == WIDE else 1e-3)
    agree(tg.certify(moved, expected.profile).upper, tg.certify(game, expected.profile).upper, device, 1e-4)
    for method in ("utilities", "constraints", "project"):
        point = 1.01 * expected.profile
        if method != "project" or not game.is_general:
            agree(getattr(moved, method)(point.to(device)), getattr(game, method)(point), device, 1e-4)


@pytest.mark.parametrize("name", ["dense", "blocks", "krylov"])
def test_every_back_end_written_in_torch(name, device):
    with backends.forced(name) as factor:
        solution = tg.solve(G.RiverBasin().to(device))
    assert factor.called
    agree(solution.profile, tg.solve(G.RiverBasin()).profile, device)


def test_a_game_follows_the_device_of_its_data(device):
    cost = rand(3)
    there = cost.to(device)
    games = [
        Market(there),
        Nested(layer().to(device)),
        Crowd(aggregate=[0.2, 0.3, 0.5], device=device),
        Crowd(aggregate=tensor([0.2, 0.3, 0.5]).to(device)),
        tg.FunctionalGame([1, 1, 1], lambda a: -((a - there) ** 2)),
        G.load("river-basin", device=device),
    ]
    for game in games:
        assert (game.device, game.dtype) == (device, WIDE)
        assert {tensor.device for tensor in game.state_dict().values()} <= {device}
        assert tg.solve(game).converged
    agree(tg.solve(games[4]).profile, cost, device)


def test_the_readers_of_markets_and_traffic(device):
    for name, readers in {
        "fisher linear": ("prices", "allocation"),
        "exchange linear": ("prices", "allocation"),
        "traffic": ("link_flows", "link_times", "link_prices", "relative_gap"),
    }.items():
        game, moved = built(name), built(name).to(device)
        expected, solution = tg.solve(game), tg.solve(moved)
        for reader in readers:
            agree(getattr(moved, reader)(solution), getattr(game, reader)(expected), device)


@pytest.mark.filterwarnings("ignore::torchgne.ConvergenceWarning")
@pytest.mark.parametrize(
    ("utilities", "constraints", "status"),
    [
        (lambda a: -(a**2), [C.Box(0, 1), C.LinearInequality([[-1, -1]], [-3])], "infeasible"),
        (lambda a: a, [C.Box(0)], "unbounded"),
        (lambda a: -((a**2 - 1) ** 2), [C.Box(-3, 2)], "converged"),
        (lambda a: -((a**2 - 1) ** 2) - 1e-3 * (a + 4).lgamma(), [C.Box(-3, 2)], "local"),
    ],
)
def test_failures_are_named(utilities, constraints, status, device):
    game = functional([1, 1], utilities, *constraints).to(device)
    assert tg.solve(game, restarts=0, solver="Newton").status == status
