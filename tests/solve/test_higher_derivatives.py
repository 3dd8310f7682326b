"""Second derivatives, forward mode and `torch.func`, against closed forms and finite differences."""

import pytest
import torch
from torch.autograd import forward_ad, functional
from torch.func import grad, hessian, jacfwd, jacrev, jvp, vmap

import torchgne as tg
from tests.support.games import Market, close, rand, tensor, unconverged
from torchgne import constraints as C

DTYPES = pytest.mark.parametrize("dtype", [torch.float64, torch.float32])


def total(a):
    return a.sum(-1, keepdim=True)


def solved(utilities, *constraints, dims=(1, 1), **options):
    return tg.solve(tg.FunctionalGame(dims, utilities, constraints, **options))


def product(t):
    """It is 4 / t^2."""
    return solved(lambda a: a * (6 - t * total(a)), C.Box(0, 10), dtype=t.dtype).profile.prod()


def dual_derivative(function, t):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(function(forward_ad.make_dual(t, torch.ones_like(t)))).tangent


def func_derivative(function, t):
    return jvp(function, (t,), (torch.ones_like(t),))[1]


FIRST = {
    "functional.jvp": lambda f, t: functional.jvp(f, t, torch.ones_like(t))[1],
    "dual": dual_derivative,
    "dual, no_grad": torch.no_grad()(dual_derivative),
    "grad": lambda f, t: grad(f)(t),
    "jacrev": lambda f, t: jacrev(f)(t),
    "jacfwd": lambda f, t: jacfwd(f)(t),
    "jvp": func_derivative,
    "jvp, no_grad": torch.no_grad()(func_derivative),
}
SECOND = {
    "functional.hessian": functional.hessian,
    "vectorized": lambda f, t: functional.hessian(f, t, vectorize=True),
    "hvp": lambda f, t: functional.hvp(f, t, torch.ones_like(t))[1],
    "hessian": lambda f, t: hessian(f)(t),
    "grad grad": lambda f, t: grad(grad(f))(t),
    "jacfwd jacfwd": lambda f, t: jacfwd(jacfwd(f))(t),
    "backward grad": lambda f, t: functional.jacobian(grad(f), t),
    "backward jvp": lambda f, t: functional.jacobian(lambda t: func_derivative(f, t), t),
}


@DTYPES
@pytest.mark.parametrize("way", FIRST)
def test_every_way_to_a_first_derivative(way, dtype):
    close(FIRST[way](product, torch.ones((), dtype=dtype)), -8, 1e-5)


@DTYPES
@pytest.mark.parametrize("way", SECOND)
def test_every_way_to_a_second_derivative(way, dtype):
    close(SECOND[way](product, torch.ones((), dtype=dtype)), 24, 1e-5)


def test_third_derivatives_are_right_or_refused():
    t = tensor(1.0).requires_grad_()
    close(grad(grad(grad(product)))(t.detach()), -96)
    second = functional.hessian(product, t, create_graph=True)
    with pytest.raises(NotImplementedError, match="nest torch.func.grad"):
        second.backward()


@pytest.mark.parametrize("general", [False, True])
def test_all_modes_match_finite_differences_under_constraints(general):
    def outcome(target, A, upper, level, weights):
        def utilities(a):
            miss = (a - target).square() + 0.1 * a * total(a) + 0.05 * a**4
            return [-miss[..., :2].sum(-1), -miss[..., 2:].sum(-1)]

        constraints = [
            C.Box(-1, upper),
            C.LinearInequality(A, 1.2, [0] if general else None),
            C.Inequality(lambda a: level - a[..., 1] ** 2 - a[..., 2] ** 2, [1] if general else None),
        ]
        game = tg.FunctionalGame([2, 2], utilities, constraints, dtype=torch.float64)
        solution = tg.solve(game, weights=None if general else weights)
        return torch.cat([solution.profile, solution.multipliers.flatten()])

    inputs = tuple(map(tensor, ([3, 2, 4, 5], [[1, 0.5, 0.3, 0]], [2, 2, 2, 0.8], 1.0, [1, 1.5])))
    assert (outcome(*inputs)[4:] > 1e-2).sum() == 3
    expected = functional.jacobian(outcome, inputs)
    for transform in (jacrev, jacfwd):
        for found, wanted in zip(transform(outcome, argnums=tuple(range(5)))(*inputs), expected):
            close(found, wanted)
    leaves = [value.requires_grad_() for value in inputs]
    assert torch.autograd.gradcheck(outcome, leaves, atol=1e-5, check_forward_ad=True, fast_mode=True)
    assert torch.autograd.gradgradcheck(outcome, leaves, atol=1e-5, fast_mode=True)


def test_transforms_reach_built_in_games_modules_and_single_profile_code():
    cost = rand(4, 3)
    for function in (tg.EquilibriumLayer(Market), lambda c: tg.solve(Market(c), starts=2).profile[1]):
        close(jacrev(function)(cost), jacrev(lambda c: Market(c).equilibrium())(cost))

    def river(limits):
        return tg.solve(tg.games.RiverBasin(limits=limits)).profile

    def lone(t):
        return solved(lambda a: a * (6 - t * a.sum()), C.Box(0, 10)).profile.prod()

    limits = tensor([100, 100])
    close(jacfwd(river)(limits), functional.jacobian(river, limits))
    close(hessian(lone)(tensor(1.0)), 24)


@pytest.mark.parametrize("shape", ["ball", "rows"])
def test_projections_have_second_derivatives(shape):
    def projected(a, size):
        extra = [C.LinearInequality([[1, 1, 0], [1, 0, 1]], 1.1)] if shape == "rows" else []
        return tg.FunctionalGame([3], total, [C.Box(-0.3, 5), C.Ball(size, 0.1), *extra], dtype=a.dtype).project(a)

    inputs = tensor([2, 1, -3]).requires_grad_(), tensor(1.0).requires_grad_()
    assert torch.autograd.gradcheck(projected, inputs, atol=1e-6, check_forward_ad=True)
    assert torch.autograd.gradgradcheck(projected, inputs, atol=1e-6)
    close(jacrev(projected)(*inputs), functional.jacobian(projected, inputs)[0])


@pytest.mark.parametrize("way", FIRST)
def test_exploitability_has_first_derivatives_in_every_mode(way):
    def gap(t):
        """Each firm's best response to 1 gains (6 - 3 t)^2 / (4 t)."""
        return tg.exploitability(tg.FunctionalGame([1, 1], lambda a: a * (6 - t * total(a)), [C.Box(0, 10)]), [1, 1])

    def nash_conv(t):
        """Against even mixes, the first player's better row is ahead by t / 2."""
        payoffs = t * tensor([[[1, 0], [0, 0]], [[0, 0], [0, 0]]])
        return tg.games.NormalForm(payoffs).nash_conv([0.5] * 4)

    close(FIRST[way](gap, tensor(1.0)), -13.5)
    close(FIRST[way](nash_conv, tensor(1.0)), 0.25)


@pytest.mark.parametrize("way", SECOND)
def test_exploitability_refuses_second_derivatives(way):
    game = tg.games.load("A.12")
    with pytest.raises(NotImplementedError, match="first derivatives only.*finite differences"):
        SECOND[way](lambda t: tg.exploitability(game, t.expand(2)), tensor(1.0))


def test_vmap_names_the_alternative():
    game = tg.games.load("A.13")
    for function in (
        product,
        grad(product),
        lambda t: tg.solve(tg.games.RiverBasin(price=t)).profile,
        lambda t: tg.solve(game, t.expand(3)).profile,
        lambda t: tg.exploitability(game, t.expand(3)),
        lambda t: game.project(t.expand(3)),
    ):
        with pytest.raises(NotImplementedError, match="batch axes instead"):
            vmap(function)(tensor([1, 2]))


@DTYPES
def test_an_idle_firm_gets_a_zero_gradient(dtype):
    def outcome(t):
        solution = solved(lambda a: a * (12 - total(a) - a.new_tensor([0, 20])) - (t * a) ** 1.5, C.Box(0))
        return torch.cat([solution.profile, solution.multipliers])

    # The active firm has 12 - 2 x = 1.5 t^1.5 sqrt(x), and the idle one's price is 8 + x.
    root = ((1.5**2 + 96) ** 0.5 - 1.5) / 4
    slope = -2.25 * root / (2 + 0.75 / root)
    t = torch.ones(2, dtype=dtype)
    for found in (functional.jacobian(outcome, t), jacfwd(outcome)(t)):
        close(found, [[slope, 0], [0, 0], [0, 0], [slope, 0]], 1e-5)
    second = functional.hessian(lambda t: outcome(t).sum(), t)
    assert second[0, 0].isfinite()
    close(second[1], 0)


@DTYPES
@pytest.mark.parametrize("factor", [1e8, 1e-8, 1e15])
@pytest.mark.parametrize("demand", [12, 0])
def test_a_large_player_hides_no_gradient(dtype, factor, demand):
    def profile(t):
        return solved(lambda a: a * (demand - total(a) - t) * a.new_tensor([factor, 1]), dtype=dtype).profile

    close(functional.jacobian(profile, torch.zeros(2, dtype=dtype)), tensor([[-2, 1], [1, -2]]) / 3, 1e-6)


@unconverged
def test_a_firm_that_a_fixed_cost_keeps_out_stays_out():
    def profile(t):
        return solved(lambda a: a * (12 - total(a) - t) - tensor([1, 30]) * (a > 0), C.Box(0, 10)).profile

    close(profile(tensor([0, 0])), [6, 0])
    close(functional.jacobian(profile, tensor([0, 0])), [[-0.5, 0], [0, 0]])


def test_a_kink_written_with_where_gives_no_silent_gradient():
    t = tensor(3.0).requires_grad_()

    def utilities(a):
        return -torch.where(a > t, a - t, torch.where(a < t, t - a, 0)) - 0.01 * (a - 3) ** 2

    with pytest.warns(tg.ConvergenceWarning, match="lies on a kink"):
        assert solved(utilities, C.Box(0, 6)).converged


def test_a_closed_plant_has_no_part_in_the_gradient_of_exploitability():
    def gap(t):
        """The open plant could make t / 4, and makes sqrt(2 t) - 2."""
        return tg.exploitability(tg.FunctionalGame([1, 1], lambda a: (t * a).sqrt() - a, [C.Box(0, [5, 0])]), [2, 0])

    for found in (functional.jacobian(gap, tensor([1, 2])), jacfwd(gap)(tensor([1, 2]))):
        close(found, [0.25 - 0.5**0.5, 0])


def test_a_row_that_couples_many_players_has_exact_derivatives():
    class Crowd(tg.AggregativeGame):
        def __init__(self, wishes, level):
            super().__init__(len(wishes), 1, [C.Inequality(lambda a: level - a.logsumexp(-1))])
            self.register_buffer("wishes", wishes)

        def player_utilities(self, x, aggregate):
            return -((x - self.wishes) ** 2 + x * aggregate).sum(-1)

    inputs = (8 * rand(120, 1)).requires_grad_(), tensor(5.0).requires_grad_()
    assert torch.autograd.gradcheck(lambda *data: tg.solve(Crowd(*data)).profile, inputs, atol=1e-6, fast_mode=True)
