import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import REFERENCE, close, tensor, unconverged, written_out
from tests.support.planted import plant


def assert_is_known_equilibrium(problem, profile, atol):
    if problem["name"] == "A.8":
        t = profile[0].item()
        assert 0.5 - atol <= t <= 2 / 3 + atol
        close(profile, [t, 1 - t, 1.5 * t], atol)
    else:
        known = tensor([problem["solution"], *problem.get("other_solutions", [])])
        assert (known - profile).abs().amax(-1).min() <= atol


@pytest.mark.parametrize("name", REFERENCE)
@pytest.mark.parametrize("max_steps", [None, 1000], ids=["any method", "no direct method"])
def test_reference_games_from_every_start(name, max_steps):
    problem, game = REFERENCE[name], tg.games.load(name)
    for x0 in (None, *problem["starts"]):
        solution = tg.solve(game, x0, max_steps=max_steps)
        assert solution.converged and solution.exploitability <= 1e-8 and solution.violation <= 1e-8
        assert solution.variational == problem["jointly_convex"]
        assert_is_known_equilibrium(problem, solution.profile, 1e-6)
        if problem["shared_multipliers"]:
            close(game.split_multipliers(solution.multipliers)[-1], problem["shared_multipliers"], 1e-6)


@pytest.mark.parametrize("name", REFERENCE)
def test_multipliers_balance_every_players_gradient(name):
    game = tg.games.load(name)
    solution = tg.solve(game)
    a = solution.profile.requires_grad_()
    prices = solution.multipliers.expand(len(game.dims), -1)
    assert (prices >= 0).all()
    close(prices * game.constraints(a), 0)
    for player, price in enumerate(prices):
        (slope,) = torch.autograd.grad(game(a)[player] + price @ game.constraints(a), a)
        close(game.split(slope)[player], 0)


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_games_in_float32(name):
    problem, game = REFERENCE[name], tg.games.load(name, dtype=torch.float32)
    for x0 in (None, *problem["starts"]):
        solution = tg.solve(game, x0)
        assert solution.converged and solution.profile.dtype == torch.float32 and solution.tol < 0.1
        assert_is_known_equilibrium(problem, solution.profile, 1e-4 * max(1, *problem["solution"]))


@pytest.mark.parametrize("name", REFERENCE)
def test_scale_changes_neither_verdict_nor_equilibrium(name):
    problem = REFERENCE[name]
    mixed = tensor([1e3, 1e-3] * 5)[: sum(problem["dims"])]
    expected = tg.solve(written_out(problem)).profile
    for change in (
        {"factor": 1e6},
        {"factor": 1e-6},
        {"offset": 1e6},
        {"unit": 1e3},
        {"unit": 1e-3},
        {"unit": mixed},
    ):
        profile = tg.solve(written_out(problem, **change), strict=True).profile / change.get("unit", 1)
        close(profile, expected, 1e-6 * expected.abs().max().item())


FAMILIES = {
    "zero-sum": lambda: tg.games.Bilinear.random(10, (100,)),
    "zero-sum ball": lambda: tg.games.Bilinear.random(10, (100,), shared="ball"),
    "general-sum": lambda: tg.games.Bilinear.random(10, (100,), shared="ball", zero_sum=False),
    "normal": lambda: tg.games.Bilinear.random(10, (100,), shared="ball", zero_sum=False, distribution="normal"),
    "norm": lambda: tg.games.NormMinimization.random(5, 10, (100,)),
}


@pytest.mark.parametrize("family", FAMILIES)
def test_every_instance_of_the_papers_families(family):
    game = FAMILIES[family]()
    # The default start of the bilinear games is next to an equilibrium, so random ones are the real test.
    for x0 in (None, game.project(torch.rand(100, sum(game.dims)))):
        solution = tg.solve(game, x0, strict=True)
        assert solution.variational.all() and tg.exploitability(game, solution.profile, "ve").max() <= 1e-6


@unconverged
def test_planted_monotone_games_are_solved_and_never_falsely():
    solved = 0
    for seed in range(10_000, 10_100):
        planted = plant(seed)
        solution = tg.solve(planted.game())
        if solution.converged:
            solved += 1
            a = solution.profile.numpy()
            assert planted.violation(a) <= 1e-8, seed
            assert planted.exploitability(a, radius=10 * max(1, np.abs(a).max())) <= 1e-6, seed
    assert solved >= 99


def test_multi_start_finds_several_equilibria():
    solution = tg.solve(tg.games.load("A.3"), starts=32)
    assert solution.profile.shape == (32, 7) and len(solution.distinct()) >= 3
    for profile in solution.distinct():
        assert_is_known_equilibrium(REFERENCE["A.3"], profile, 1e-6)
