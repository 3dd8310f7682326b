"""The order of methods: what may not change it, and how a method is added."""

import logging

import numpy as np
import pytest
import scipy.optimize
import torch
from scipy.stats import norm

import torchgne as tg
from tests.support.board import Board
from tests.support.games import RIVER, Market, close, functional, rand, tensor, unconverged
from tests.support.methods import only
from tests.support.pricing import LogitMarkets, markup_iteration
from torchgne import constraints as C
from torchgne._certify.certifier import Candidate
from torchgne._methods.base import Method
from torchgne._solve._schedule import Instances, Stage

GAMES = {
    "battle of the sexes": lambda: tg.games.NormalForm.bimatrix([[3, 0], [0, 2]], [[2, 0], [0, 3]]),
    "river basin": tg.games.RiverBasin,
    "two equilibria": lambda: functional([1, 1], lambda a: -((a - (3 * a.flip(-1)).tanh() - 0.1) ** 2), C.Box(-9, 9)),
    "a user's market": lambda: Market(rand(4, 3)),
    "three players": lambda: tg.games.NormalForm(rand(3, 3, 3, 3), n_players=3),
    "fisher": lambda: tg.games.FisherMarket(1 + rand(3, 4), 1 + rand(3)),
}


@pytest.mark.parametrize("name", GAMES)
@pytest.mark.parametrize("tol", [None, 1e-2])
def test_a_budget_or_a_log_changes_nothing(name, tol, tmp_path):
    game = GAMES[name]()
    plain = tg.solve(game, tol=tol, strict=True)
    for options in ({"max_steps": 1000}, {"time_limit": 1000}, {"log_dir": tmp_path}):
        other = tg.solve(game, tol=tol, **options)
        assert torch.equal(other.profile, plain.profile) and torch.equal(other.steps, plain.steps), options


def test_the_log_of_a_direct_method_has_the_start_and_the_answer(tmp_path):
    solution = tg.solve(tg.games.RiverBasin(), log_dir=tmp_path)
    first, last = Board(tmp_path).curve("exploitability/ve")
    assert (first.step, last.step) == (0, solution.steps) and first.value > 1 and last.value < 1e-9


class Renamed(tg.games.Cournot):
    """It adds to the game, and changes nothing."""

    def __init__(self):
        super().__init__(capacity=100)

    def total(self, a):
        return a.sum(-1)


class Taxed(tg.games.Cournot):
    def utilities(self, a):
        return super().utilities(a) - a


class Derived(tg.games.Cournot):
    def __getattr__(self, name):
        return super().__getattr__(name)


def test_a_subclass_keeps_what_it_does_not_override():
    assert Renamed()._is_built_in() and not Taxed()._is_built_in() and not Derived()._is_built_in()
    assert tg.solve(Renamed()).exploitability == tg.solve(tg.games.Cournot(capacity=100)).exploitability
    close(tg.solve(Taxed()).profile, tg.solve(tg.games.Cournot(tg.games.Cournot().cost + 1)).profile)


def test_a_subclass_that_is_changed_later_is_not_solved_as_before():
    class Later(Renamed):
        pass

    assert Later()._is_built_in()
    Later.utilities = lambda self, a: tg.games.Cournot.utilities(self, a) - a
    with pytest.raises(ValueError, match="disagrees with utilities"):
        tg.solve(Later())


@unconverged
@pytest.mark.parametrize("name", ["battle of the sexes", "river basin"])
def test_with_no_steps_the_start_is_returned(name):
    game = GAMES[name]()
    solution = tg.solve(game, max_steps=0)
    assert (
        torch.equal(solution.profile, tg.solve(game, max_steps=0, solver="newton").profile) and not solution.converged
    )


class Guess(Method):
    def __init__(self, profile):
        self.profile = profile

    def propose(self, task):
        return Candidate(self.profile, None, torch.tensor(0), torch.tensor(True))


@unconverged
def test_a_new_method_is_judged_like_any_other():
    game = functional([1, 1], lambda a: a * (12 - a.sum(-1, keepdim=True)), C.Box(0, 10))
    with only(Stage("guess", Guess(tensor([4, 4])), Instances.NEW)):
        assert tg.solve(game).converged
    with only(Stage("guess", Guess(tensor([4, 4.01])), Instances.NEW)):
        assert not tg.solve(game).converged
    with only(Stage("guess", Guess(tensor([4, 4.01])), Instances.NEW), "first run"):
        close(tg.solve(game, strict=True).profile, [4, 4])


def test_the_route_is_logged(caplog):
    with caplog.at_level(logging.DEBUG, "torchgne"):
        close(tg.solve(tg.games.RiverBasin()).profile, RIVER, 1e-6)
    assert [message.split(" in ")[0] for message in caplog.messages] == ["active set: solved 1 of 1"]


def test_a_nearly_skew_game_is_left_to_newtons_method():
    rng = np.random.default_rng(0)
    owner = np.arange(200) // 2
    skew = np.triu(rng.normal(size=(200, 200)) * (owner[:, None] != owner))
    M, q = skew - skew.T + 1e-3 * np.eye(200), rng.normal(size=200)
    A, b = rng.normal(size=(1000, 200)), rng.random(1000)
    game = tg.games.LinearQuadratic([2] * 100, M, q, [C.LinearInequality(A, b)])
    solution = tg.solve(game, strict=True)
    x, y = solution.profile.numpy(), solution.multipliers.numpy()
    assert np.abs(M @ x + q + y @ A).max() < 1e-9 and np.abs(np.minimum(y, b - A @ x)).max() < 1e-9


@unconverged
@pytest.mark.parametrize(("markets", "unit"), [(94, 1), (5, 1e-3), (5, 1e3)])
@only("first run")
def test_logit_markets_need_no_start(markets, unit):
    game = LogitMarkets(markets, unit=unit)
    solution = tg.solve(game)
    assert set(solution.status) == {"local"}
    close(solution.profile / unit, markup_iteration(game) / unit, 1e-8)


@unconverged
@pytest.mark.parametrize("upper", [None, 1e3, 1e4])
def test_probit_demand_needs_no_start(upper, best_status):
    def demand(own, rival):
        return torch.special.ndtr((220 - own + (rival - 220) / 10) / 10)

    solution = tg.solve(functional([1, 1], lambda p: (p - 200) * demand(p, p.flip(-1)), C.Box(0, upper)))

    def marginal_profit(p):
        z = 0.09 * (220 - p)
        return norm.cdf(z) - (p - 200) * norm.pdf(z) / 10

    price = scipy.optimize.brentq(marginal_profit, 200, 260)
    assert solution.status == best_status
    close(solution.profile, [price, price], 1e-8)
