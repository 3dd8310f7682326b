import pytest
import torch

import torchgne as tg
from tests.support.games import tensor
from torchgne.constraints import Box, Equality, Inequality

WIDE = torch.float64


def towards(target, *constraints, dims=(1, 1), dtype=WIDE):
    target = torch.as_tensor(target, dtype=dtype)

    def utilities(a):
        return -(a - target).square().unflatten(-1, (len(dims), -1)).sum(-1)

    return tg.FunctionalGame(dims, utilities, constraints, dtype=dtype)


@pytest.mark.parametrize(("unit", "dtype"), [(1, WIDE), (1e-6, WIDE), (1e6, WIDE), (1, torch.float32)])
@pytest.mark.parametrize("target", [(3, 4), (0.3, 0.4)])
def test_a_shared_circle_holds_from_either_side(target, unit, dtype):
    circle = Equality(lambda a: unit * (a.square().sum(-1) - 1))
    solution = tg.solve(towards(target, circle, dtype=dtype), [1, 0.5], local=True)
    assert solution.solved
    torch.testing.assert_close(solution.profile, torch.tensor([0.6, 0.8], dtype=dtype))


def test_probes_never_pass_a_curved_equality_and_do_pass_an_affine_one(unread):
    with pytest.warns(tg.ConvergenceWarning):
        assert (
            tg.solve(towards((3, 4, 1, 1), Equality(lambda a: a.square().sum(-1) - 1), dims=(2, 2))).status == "local"
        )
    solution = tg.solve(towards((3, 4), Equality(lambda a: a.sum(-1) - 1)))
    assert solution.converged
    torch.testing.assert_close(solution.profile, tensor([0, 1]))


def test_each_player_on_their_own_sphere_with_gradients():
    radii = tensor([1, 2]).requires_grad_()
    spheres = Equality(lambda a: a.unflatten(-1, (2, 2)).square().sum(-1) - radii**2, per_player=True)
    solution = tg.solve(towards((3, 4, -0.4, 0.3), spheres, dims=(2, 2)), local=True)
    assert solution.solved
    torch.testing.assert_close(solution.profile, tensor([0.6, 0.8, -1.6, 1.2]))
    torch.testing.assert_close(torch.autograd.grad(solution.profile.sum(), radii)[0], tensor([1.4, -0.2]))


def test_the_farthest_point_of_a_circle_is_left():
    circle = Equality(lambda a: a[..., :2].square().sum(-1) - 1, players=[0])
    solution = tg.solve(towards((3, 4, 1, 1), circle, dims=(2, 2)), [-0.6, -0.8, 1, 1], local=True)
    assert solution.solved
    torch.testing.assert_close(solution.profile, tensor([0.6, 0.8, 1, 1]))


def test_two_opposite_inequalities_give_the_same_point():
    def circle(a):
        return a.square().sum(-1) - 1

    solution = tg.solve(towards((3, 4), Inequality(circle), Inequality(lambda a: -circle(a))), [1, 0.5], local=True)
    assert solution.solved
    torch.testing.assert_close(solution.profile, tensor([0.6, 0.8]))


def test_an_equality_that_cannot_hold_is_not_solved():
    with pytest.warns(tg.ConvergenceWarning):
        solution = tg.solve(towards((3, 4), Box(-1, 1), Equality(lambda a: a.square().sum(-1) - 9)), local=True)
    assert not solution.solved and solution.violation >= 7 - 1e-9


def test_its_values_have_both_signs_and_a_bad_function_is_named():
    assert Equality(lambda a: a.sum(-1) - 1)(tensor([1, 2])).tolist() == [2, -2]
    with pytest.raises(TypeError, match="Equality: h must be callable"):
        Equality(3)
