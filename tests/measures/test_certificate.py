import math

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import Market, close, functional, rand, tensor
from tests.support.planted import plant
from torchgne import constraints as C


def test_a_gne_that_is_no_ve():
    game = tg.games.load("A.11")
    close(tg.exploitability(game, [0.6, 0.4]), 0, 1e-12)
    close(tg.exploitability(game, [0.6, 0.4], kind="ve"), 0.045, 1e-12)


def test_regrets_responses_and_violation():
    game = tg.games.load("A.11")
    certificate = tg.certify(game, [[0, 0.25], [1, 0.25]])
    close(certificate.best_response[0], [0.75, 0.5])
    close(tg.best_response(game, [0, 0.25], "ve"), [0.75, 0.25])
    close(certificate.regrets[0], [1 - 1 / 16, 1 / 16])
    close(certificate.violation, [0, 0.25])


@pytest.mark.parametrize("seed", range(30))
@pytest.mark.parametrize("kind", ["gne", "ve"])
def test_bounds_enclose_cvxpy_even_when_cut_short(seed, kind):
    planted = plant(seed, benign=True)
    game = planted.game()
    a = (
        game.project(planted.point + np.random.default_rng(seed).normal(size=len(planted.point)))
        + tensor(planted.point)
    ) / 2
    exact = planted.exploitability(a.numpy(), kind)
    slack = 1e-6 * (1 + abs(exact))
    full = tg.certify(game, a, kind)
    assert full.lower - slack <= exact <= full.upper + slack
    assert full.upper - full.lower < slack
    for steps in (0, 1, 3):
        short = tg.certify(game, a, kind, max_steps=steps)
        covered = planted.exploitability(a.numpy(), kind, short.radius.item()) if short.radius < math.inf else exact
        assert short.lower - slack <= exact and covered <= short.upper + slack


def test_a_solve_cut_short_leaves_a_gap():
    short = tg.certify(tg.games.load("A.16b"), [10] * 5, "ve", max_steps=1)
    assert short.upper - short.lower > 1


def test_the_radius_is_stated_and_widens_to_a_distant_response():
    game = functional([1], lambda a: -((a - 500) ** 2))
    close(tg.exploitability(game, [0]), 250_000, 1e-6)
    near = tg.certify(game, [0], radius=1)
    assert near.radius == 1
    close(near.upper, 999, 1e-6)
    assert tg.certify(tg.games.RiverBasin(), [1, 1, 1]).radius == math.inf


def test_an_unbounded_gain_and_an_impossible_deviation_have_no_bound():
    assert tg.exploitability(functional([1], lambda a: a, C.Box(0)), [1]) == math.inf
    assert tg.exploitability(Market(rand(3)), [9, 9, 9]) == math.inf


@pytest.mark.parametrize(
    ("utility", "size", "gain"),
    [
        (lambda a: a.square().sum(-1), 1, 1),
        (lambda a: (9 * (-((a - 0.7) ** 2) / 1e-3).exp() - a * a).sum(-1), 1, 8.5),
        (lambda a: 0.01 * a.mean(-1) ** 2 - 50 * a.var(-1), 12, 0.009),
    ],
)
@pytest.mark.parametrize("kind", ["gne", "ve"])
def test_refuted_concavity_withdraws_the_upper_bound(utility, size, gain, kind, unread):
    game = functional([size], utility, C.Box(-1, 1))
    certificate = tg.certify(game, [0] * size, kind)
    assert not certificate.concave and certificate.upper == math.inf and certificate.lower >= gain - 1e-9
    with pytest.warns(tg.ConvergenceWarning, match="only a lower bound"):
        close(tg.exploitability(game, [0] * size, kind), certificate.lower)


def test_a_player_with_many_variables_gets_a_first_order_response():
    target = 2 * rand(600)
    game = functional([600], lambda a: -(a - target).square().sum(-1), C.Box(0, 1))
    certificate = tg.certify(game, 0 * target)
    close(
        [certificate.lower, certificate.upper],
        target.square().sum() - (target - 1).relu().square().sum(),
        1e-7,
    )


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
def test_grad_modes_even_for_a_game_built_inside(mode):
    cost = rand(4, 3)
    expected = tg.exploitability(Market(cost), [1, 2, 3])
    with mode():
        scale = torch.ones(3, dtype=torch.float64)
        inner = Market(cost.clone())
        game = functional(
            [1] * 3,
            lambda a: scale * inner(a),
            *inner.constraint_modules,
            C.Inequality(lambda a: 99 - a * scale),
            batch_shape=(4,),
        )
        close(tg.exploitability(game, tensor([1, 2, 3])), expected)
        close(tg.solve(game).profile, inner.equilibrium())


def test_regularised_exploitability_and_its_gradient_norm():
    # The response to a is (2 + c a) / (2 + c), and the value 2 (1 - a)^2 / (2 + c).
    game = functional([1], lambda a: -((a - 1) ** 2), C.Box(-9, 9))
    close(tg.regularized_exploitability(game, [[0], [1]], reg=0.5), [0.8, 0])
    close(tg.projected_gradient_norm(game, [[0], [1]], reg=0.5, lr=0.1), [0.16, 0])


def parametrised(target, A, b, upper, level, players=None):
    def utilities(a):
        miss = (a - target).square() + 0.2 * a * a.sum(-1, keepdim=True)
        return [-miss[..., :2].sum(-1), -miss[..., 2]]

    curve = C.Inequality(lambda a: level - a[..., 0] ** 2 - a[..., 2] ** 2)
    return functional([2, 1], utilities, C.Box(-1, upper), C.LinearInequality(A, b, players), curve, batch_shape=(2,))


@pytest.mark.parametrize(("kind", "players"), [("ve", None), ("gne", None), ("gne", [0])])
def test_danskin_gradients_match_finite_differences(kind, players):
    data = [
        [[0.1, 0.2, 0.3], [0.2, -0.1, 0.1]],
        [[3, 2, 4], [0.5, 0.1, -0.3]],
        [[1, 0.5, 0.3]],
        [0.9],
        [2, 0.4, 2],
        1.0,
    ]
    inputs = [tensor(value).requires_grad_() for value in data]
    assert torch.autograd.gradcheck(
        lambda a, *rest: tg.exploitability(parametrised(*rest, players), a, kind), inputs, atol=1e-5, rtol=0
    )


def test_nan_in_one_instance_reaches_no_other_gradient():
    shared = tensor(1.0).requires_grad_()
    scale = tensor([[1], [math.nan]])
    values = tg.exploitability(
        functional([1], lambda a: -((a - shared * scale) ** 2), C.Box(-5, 5), batch_shape=(2,)), [0]
    )
    assert values[1].isnan()
    close(torch.autograd.grad(values[0], shared)[0], 2)


def test_bad_arguments():
    with pytest.raises(ValueError, match="kind must be"):
        tg.certify(Market(rand(3)), [1, 1, 1], "nash")
    with pytest.raises(ValueError, match="no VE is defined"):
        tg.exploitability(tg.games.load("A.8"), [1, 1, 1], "ve")


@pytest.mark.parametrize("scale", [1, 0.03, 40])
def test_linear_gains_over_a_ball_are_tight_everywhere(scale):
    game = tg.games.Bilinear([[scale]], shared="ball")
    side = torch.linspace(-1.3, 1.3, 60, dtype=torch.float64)
    a = game.project(torch.cartesian_prod(side, side))
    for kind, exact in (("gne", (a.abs() * (1 - a * a).sqrt()).sum(-1)), ("ve", a.norm(dim=-1))):
        certificate = tg.certify(game, a, kind)
        close(certificate.lower / scale, exact)
        close(certificate.upper / scale, exact)
