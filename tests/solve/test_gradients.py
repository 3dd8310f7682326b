import math

import pytest
import torch

import torchgne as tg
from tests.support.games import Market, close, functional, rand, tensor, unconverged
from torchgne import constraints as C


def leaves(*values):
    return [tensor(value).requires_grad_() for value in values]


@pytest.mark.parametrize("general", [False, True])
def test_gradients_match_finite_differences(general):
    def solved(target, A, b, lower, upper, level, total):
        def utilities(a):
            miss = (a - target).square() + 0.1 * a * a.sum(-1, keepdim=True) + 0.05 * a**4
            return [-miss[..., :3].sum(-1), -miss[..., 3:].sum(-1)]

        game = functional(
            [3, 3], utilities, C.Box(lower, upper), C.LinearInequality(A, b, [0] if general else None),
            C.Inequality(lambda a: level - a[..., 1] ** 2 - a[..., 3] ** 2, [1] if general else None),
            C.LinearEquality([0, 0, 0, 0, 1, 1], total, [1]), batch_shape=(2,),
        )  # fmt: skip
        solution = tg.solve(game, strict=True)
        return solution.profile, solution.multipliers

    inputs = leaves(
        [[3, 2, -4, 4, 5, 0], [0.2, 0.1, -0.3, 0.1, 0.2, 0.1]], [[1, 0.5, 0.1, 0.3, 0, 0]], [1.2], -1.0,
        [2, 2, 2, 2, 0.8, 2], 1.0, 0.4,
    )  # fmt: skip
    active = solved(*inputs)[1].detach().reshape(2, -1, 16).amax(1) > 1e-3
    assert active[0, [2, 10, 12, 13]].all() and not active[1, :14].any()
    assert torch.autograd.gradcheck(solved, inputs, atol=1e-5, rtol=0)


def test_gradients_reach_balls_simplices_matrices_and_weights():
    def solved(radius, center, total, M, weights):
        constraints = [C.Ball(radius, center), C.Simplex(total, players=[1])]
        solution = tg.solve(tg.games.LinearQuadratic([1, 2], M, [-9, -1, -1.5], constraints), weights=weights)
        return solution.profile, solution.multipliers

    inputs = leaves(1.5, [0.1, 0.2, 0], 1.0, [[2, 0.3, 0.1], [-0.2, 1, 0.2], [0.4, 0.2, 2]], [1, 2])
    assert torch.autograd.gradcheck(solved, inputs, atol=1e-5, rtol=0)


def test_many_rows_and_a_power_at_its_bound():
    rows = torch.cat([tensor([[1, 1]]), rand(30, 2) / 9])

    def solved(slope, b):
        return tg.solve(functional([1, 1], lambda a: slope * a - a**1.8, C.Box(0), C.LinearInequality(rows, b))).profile

    assert torch.autograd.gradcheck(solved, leaves([-1.0, 1.0], 9.0), atol=1e-5, rtol=0)
    assert torch.autograd.gradcheck(solved, leaves([2.0, 3.0], 1.0), atol=1e-5, rtol=0)


def test_solve_leaves_grads_alone_and_builds_a_graph_only_if_needed():
    game = Market(torch.nn.Parameter(torch.rand(3)))
    solution = tg.solve(game)
    assert game.cost.grad is None
    solution.profile[0].backward()
    close(game.cost.grad, [-2 / 3, 1 / 3, 1 / 3], 1e-5)
    assert not tg.solve(Market(rand(3))).profile.requires_grad
    with torch.no_grad():
        assert not tg.solve(game).profile.requires_grad


@unconverged
@pytest.mark.parametrize("bad", [math.nan, math.inf, -1.0])
def test_a_failed_instance_puts_nothing_into_a_shared_parameter(bad):
    (shared,) = leaves(2.0)
    data = tensor([[1], [bad], [4]])
    game = functional([1], lambda a: -((a - (shared * data).sqrt()) ** 2), C.Box(0, 9), batch_shape=(3,))
    solution = tg.solve(game)
    assert solution.converged.tolist() == [True, False, True]
    (solution.profile.sum() + solution.multipliers.sum()).backward()
    close(shared.grad, 3 / (2 * 2**0.5))


def test_an_output_that_is_not_unique_warns_and_gets_a_zero_gradient():
    (target,) = leaves([[1.0], [1.0]])
    own = tensor([[1], [0]])
    game = functional([1, 1], lambda a: -((a.sum(-1, keepdim=True) - target) ** 2) - own * a * a, batch_shape=(2,))
    with pytest.warns(tg.ConvergenceWarning, match="1 of 2 instances the KKT system is singular"):
        tg.solve(game).profile[:, 0].sum().backward()
    close(target.grad, [[1 / 3], [0]])


def test_redundant_rows_spoil_only_the_multipliers_gradient():
    (target,) = leaves([2.0, 2.0])
    solution = tg.solve(
        functional([1, 1], lambda a: -((a - target) ** 2), C.LinearInequality([[1, 1], [2, 2]], [1, 2]))
    )
    close(torch.autograd.grad(solution.profile[0], target, retain_graph=True)[0], [0.5, -0.5], 1e-6)
    with pytest.warns(tg.ConvergenceWarning, match="no unique multipliers"):
        close(torch.autograd.grad(solution.multipliers.sum(), target)[0], 0)


def test_the_layer_trains_warm_starts_and_keeps_no_graph():
    network = torch.nn.Sequential(
        torch.nn.Linear(2, 3).double(), torch.nn.Sigmoid(), layer := tg.EquilibriumLayer(Market)
    )
    features = rand(5, 2)
    network(features)[:, 0].sum().backward()
    expected = torch.autograd.grad(Market(network[:2](features)).equilibrium()[:, 0].sum(), network[0].weight)[0]
    close(network[0].weight.grad, expected)
    cold = layer.solution.steps
    with torch.inference_mode():
        network(features + 0.01)
    assert (layer.solution.steps < cold).all() and not layer.solution.profile.requires_grad
    assert network(rand(2, 2)).shape == (2, 3)
    with pytest.raises(TypeError, match="tolerance"):
        tg.EquilibriumLayer(Market, tolerance=1)


def test_gradients_pass_through_several_starts():
    (cost,) = leaves([[0.1, 0.2, 0.3], [0.5, 0.4, 0.9]])
    tg.solve(Market(cost), starts=3).profile[..., 0].sum().backward()
    close(cost.grad, [[-2, 1, 1]] * 2)
