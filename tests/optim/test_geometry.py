"""Mirror steps on simplices, multipliers for constraints on outputs, and what users' own optimizers can ask for."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
import torch
from torch import nn

import torchgne as tg
from tests.support.games import Market, close, feasible_set, functional, rand, start, take_steps, tensor
from torchgne import constraints as C
from torchgne import optim

A = np.random.default_rng(0).normal(size=(10, 10))


def soft_zero_sum(*constraints):
    def utilities(a):
        x, y = a[..., :10], a[..., 10:]
        value = ((x @ tensor(A)) * y).sum(-1)
        return [value - 0.1 * torch.xlogy(x, x).sum(-1), -value - 0.1 * torch.xlogy(y, y).sum(-1)]

    return functional([10, 10], utilities, C.Simplex(), *constraints)


def soft_gap(a):
    """Each best response is a softmax, whose value is a logsumexp."""
    x, y = a[:10].numpy(), a[10:].numpy()
    best = 0.1 * (scipy.special.logsumexp(A @ y / 0.1) + scipy.special.logsumexp(-x @ A / 0.1))
    return best + 0.1 * (scipy.special.xlogy(x, x).sum() + scipy.special.xlogy(y, y).sum())


def test_extragradient_is_mirror_prox():
    game, a = soft_zero_sum(), np.full((2, 10), 0.1)
    optimizer = optim.Extragradient([start(game, a.ravel())], game, 0.3, geometry="entropy")
    for _ in range(20):
        half = a
        for _ in range(2):
            slopes = np.stack([A @ half[1], -half[0] @ A]) - 0.1 * np.log(half)
            half = scipy.special.softmax(np.log(a) + 0.3 * slopes, -1)
        a = half
        close(take_steps(optimizer, 1), a.ravel(), 1e-13)


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (optim.Extragradient, {"lr": 0.3}),
        (optim.Extragradient, {}),
        (optim.Optimistic, {"lr": 0.3}),
        (optim.EDA, {"lr": 0.3}),
        (optim.EDA, {}),
        (optim.Alternating, {"lr": 0.3}),
    ],
)
def test_an_entropic_game_is_solved_in_600_steps(method, options):
    game = soft_zero_sum()
    assert soft_gap(take_steps(method([start(game)], game, geometry="entropy", **options), 600)) < 1e-12


@pytest.mark.parametrize("method", [optim.Simultaneous, optim.ADA])
def test_totals_sizes_and_other_players_in_a_box(method):
    wanted = tensor([1.5, 1.0, 0.7, -1, 0.4, 0.2])

    def utilities(a):
        return [-part.sum(-1) for part in (a - wanted).square().split([2, 1, 3], -1)]

    game = functional([2, 1, 3], utilities, C.Simplex([2, 0.5], players=[0, 2]), C.Box(0, 0.5, players=[1]))
    options = {"inner_steps": 2} if method is optim.ADA else {}
    optimizer = method([start(game)], game, 0.3, geometry="entropy", **options)
    close(take_steps(optimizer, 400), [1.25, 0.75, 0.5, 0, 0.35, 0.15], 1e-6)


@pytest.mark.parametrize("method", [optim.Extragradient, optim.EDA])
def test_other_rows_are_kept_by_multipliers(method):
    game = soft_zero_sum(C.LinearInequality([[1] * 5 + [0] * 5 + [1] * 5 + [0] * 5], [0.5]))
    optimizer = method([start(game)], game, 0.3, geometry="entropy")
    found = take_steps(optimizer, 900)
    close(found, tg.solve(game).profile, 1e-5)
    close(found[:5].sum() + found[10:15].sum(), 0.5, 1e-5)


def test_a_start_at_a_vertex():
    game = soft_zero_sum()
    optimizer = optim.Extragradient([start(game, np.eye(10)[[0, 3]].ravel())], game, 0.3, geometry="entropy")
    assert soft_gap(take_steps(optimizer, 600)) < 1e-12


def test_a_share_that_underflowed_comes_back():
    payoff = torch.tensor([0.0, -50.0])
    game = tg.FunctionalGame([2], lambda a: (a * payoff).sum(-1), [C.Simplex()])
    optimizer = optim.Simultaneous([start(game)], game, 1.0, geometry="entropy")
    assert take_steps(optimizer, 10)[1] < 1e-15
    payoff.neg_()
    assert take_steps(optimizer, 3)[0] < 1e-15


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        ([C.Box(0, 1)], "needs a Simplex"),
        ([C.Simplex(), C.Box(0, 0.7)], "whole simplices"),
    ],
)
def test_where_there_is_no_mirror_step_it_is_refused(constraints, message):
    game = feasible_set([2], *constraints)
    with pytest.raises(ValueError, match=message):
        optim.Extragradient([start(game)], game, 0.1, geometry="entropy").step()


@pytest.mark.parametrize("seed", range(5))
def test_the_projection_on_simplices_is_the_nearest_point(seed):
    generator = np.random.default_rng(seed)
    dims, totals = generator.integers(1, 6, 3).tolist(), generator.uniform(0, 3, 3)
    game, x = feasible_set(dims, C.Simplex(totals)), generator.normal(size=sum(dims)) * 10.0 ** (seed - 2)
    found = optim.EDA([start(game)], game).project_profile(tensor(x))
    for own, part, total in zip(game.split(found), game.split(tensor(x)), totals):
        shift = scipy.optimize.brentq(
            lambda t, p=part, s=total: (p - t).clamp_min(0).sum().item() - s, -1e4, 1e4, xtol=1e-14
        )
        close(own, (part - shift).clamp_min(0), 1e-11)


def limited_regressions():
    """At the slopes (1.5, -1.5), the limit has the price 2.5 / 1.5."""

    def utilities(players, x):
        return [-(player(x) - slope * x).square().mean() for player, slope in zip(players, (2, -1))]

    players = [nn.Linear(1, 1, bias=False).double() for _ in range(2)]
    return tg.ModuleGame(
        players, utilities, output_constraints=lambda p, x: -(p[0](x) + p[1](x)).mean(), batch=tensor([[1], [2]])
    )


@pytest.mark.parametrize(
    ("method", "options"),
    [
        (optim.EDA, {}),
        (optim.EDA, {"lr": 0.05, "multiplier_lr": 0.2}),
        (optim.ADA, {"lr": 0.05, "inner_steps": 2, "multiplier_lr": 0.2}),
        (optim.Simultaneous, {"lr": 0.05, "multiplier_lr": 0.2}),
        (optim.Alternating, {"lr": 0.05, "multiplier_lr": 0.2}),
        (optim.Optimistic, {"lr": 0.05, "multiplier_lr": 0.2}),
        (optim.Extragradient, {"lr": 0.03, "multiplier_lr": 0.2, "base": torch.optim.Adam}),
        (optim.EDA, {"lr": 0.03, "multiplier_lr": 0.2, "base": torch.optim.Adam}),
    ],
)
def test_output_constraints_are_kept_and_their_multipliers_logged(method, options):
    game = limited_regressions()
    trainer = tg.Trainer(method(game.parameters(), game, **options), eval_every=1000)
    solution = trainer.fit(700 if "base" in options else 300)
    close(solution.profile, [1.5, -1.5], 1e-4)
    close([trainer.history[-1]["multiplier/row_0"], solution.multipliers.item()], 2.5 / 1.5, 1e-3)


def test_multipliers_move_at_their_own_rate():
    game = limited_regressions()
    optimizer = optim.Simultaneous(game.parameters(), game, 0.01, multiplier_lr=0.7)
    for player in game.players:
        player.weight.detach().fill_(1)
    trainer = tg.Trainer(optimizer)
    trainer.fit(1)
    close(trainer.history[-1]["multiplier/row_0"], 0.7 * 3, 1e-14)


class Consensus(optim.GameOptimizer):
    """It also descends half the squared norm of the pseudo-gradient."""

    def next_profile(self, profile, state, options):
        with torch.enable_grad():
            field = self.pseudo_gradient(x := profile.clone().requires_grad_())
            (pull,) = torch.autograd.grad(field.square().sum() / 2, x)
        return self.project_profile(profile - options["lr"] * (field + pull))


def test_an_optimizer_of_ones_own_differentiates_the_field_and_is_counted():
    players = [nn.Linear(1, 1, bias=False).double() for _ in range(2)]
    modules = tg.ModuleGame(players, lambda p, _: [(product := (p[0].weight * p[1].weight).sum()), -product])
    plain = functional([1, 1], lambda a: a.prod(-1, keepdim=True) * tensor([1, -1]))
    for game, params in ((modules, modules.parameters()), (plain, [start(plain)])):
        optimizer = Consensus(params, game, 0.1)
        x, y = optimizer.profile
        close(take_steps(optimizer, 1), [0.9 * x + 0.1 * y, 0.9 * y - 0.1 * x], 1e-15)
        optimizer.pseudo_gradient(optimizer.profile)
        take_steps(optimizer, 4)
        assert optimizer.gradient_evaluations == 5


def test_the_gradients_of_cumulative_regret():
    game = Market(rand(2, 3))
    optimizer, a, b = Consensus([start(game)], game, 0.1), rand(2, 3).requires_grad_(), rand(2, 3).requires_grad_()
    expected = torch.autograd.grad(game.cumulative_regret(a, b).sum(), (a, b))
    for found in (optimizer.regret_gradients(a, b), optimizer.regret_gradients(a.detach(), b.detach())):
        close(torch.stack(found), torch.stack(expected), 1e-13)
    assert torch.autograd.gradcheck(optimizer.regret_gradients, (a, b))
    assert torch.autograd.gradcheck(optimizer.pseudo_gradient, (a,))
