"""The advice fits the case."""

import pytest
import torch

import torchgne as tg
from tests.support.games import Market, functional, rand, tensor
from torchgne import constraints as C


def advice(game, **options):
    with pytest.raises(tg.ConvergenceError) as raised:
        tg.solve(game, strict=True, **options)
    return str(raised.value)


@pytest.mark.parametrize("order", [1, 2])
def test_points_that_cannot_keep_apart(order):
    def utilities(a):
        return -(a.unflatten(-1, (2, 2)) - tensor([[0.3, 0.4], [0.6, 0.5]])).abs().sum(-1)

    apart = C.Inequality(lambda a: (a[..., :2] - a[..., 2:]).norm(dim=-1, keepdim=True) ** order - 2**order)
    text = advice(functional([2, 2], utilities, C.Box(0, 1), apart))
    assert "no feasible point was found" in text and "unresolved" not in text


def test_only_a_large_gain_suggests_that_there_is_no_equilibrium():
    chase = functional([1, 1], lambda a: (a - a.flip(-1)).abs() * tensor([1, -1]), C.Box(0, 1))
    assert "may be no equilibrium" in advice(chase)
    text = advice(tg.games.Cournot(dtype=torch.float32), tol=1e-20)
    assert "stalled" in text and "no equilibrium" not in text


def test_a_start_is_not_called_the_best_point():
    text = advice(Market(rand(3)), time_limit=0)
    assert "only the start" in text and "best point" not in text


def test_the_sign_is_doubted_only_where_a_utility_is_convex():
    def logit(prices):
        appeal = (3 - 30 * prices).exp()
        return (prices - 0.1) * appeal / (1 + appeal.sum(-1, keepdim=True))

    pricing = str(tg.check(functional([1, 1], logit, C.Box(0))))
    assert "not concave" in pricing and "sign" not in pricing
    assert "check the sign" in str(tg.check(functional([1, 1], lambda a: (a - 1) ** 2, C.Box(0, 3))))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
@pytest.mark.parametrize("unit", [1e-3, 1, 1e4])
def test_a_detached_own_action_is_refused(dtype, unit):
    def utilities(a):
        return a * (12 * unit - a.detach().sum(-1, keepdim=True))

    game = tg.FunctionalGame([1, 1], utilities, [C.Box(0, 10 * unit)], dtype=dtype)
    with pytest.raises(ValueError, match=r"player 0.*\.detach\(\)"):
        tg.solve(game)


def test_detached_rivals_are_no_fault():
    game = functional([1, 1], lambda a: a * (12 - a - a.flip(-1).detach()), C.Box(0, 10))
    assert tg.certify(game, [4, 4]).upper < 1e-9
    assert not tg.solve(game, [4, 4], strict=True).profile.sub(4).any()
