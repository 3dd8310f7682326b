"""A user's own `autograd.Function`s: the right derivative, or an error that names the function."""

import numpy as np
import pytest
import torch
from torch.autograd import Function, forward_ad
from torch.autograd.function import once_differentiable

import torchgne as tg
from tests.support.games import close, functional, rand, tensor, unconverged
from torchgne import constraints as C


def custom(name, value, backward, *, once=False):
    """`backward(grad, *inputs)` gives a tuple."""

    def pulled(ctx, grad):
        return backward(grad, *ctx.saved_tensors)

    def pushed(ctx, *tangents):
        slopes = backward(torch.ones_like(ctx.saved_tensors[0]), *ctx.saved_tensors)
        return sum(slope * tangent for slope, tangent in zip(slopes, tangents) if tangent is not None)

    def setup_context(ctx, inputs, output):
        ctx.save_for_backward(*inputs)
        ctx.save_for_forward(*inputs)

    methods = {
        "forward": value, "backward": once_differentiable(pulled) if once else pulled, "jvp": pushed,
        "setup_context": setup_context,
    }  # fmt: skip
    members = {name: staticmethod(method) for name, method in methods.items()}
    return type(name, (Function,), members | {"generate_vmap_rule": True}).apply


class Saved(Function):
    @staticmethod
    def forward(ctx, x):
        ctx.slope = 2 * x
        return x * x

    @staticmethod
    def backward(ctx, grad):
        return grad * ctx.slope


def squared(x):
    return x * x


def twice(grad, x):
    return (2 * x * grad,)


def in_numpy(grad, x):
    return (torch.from_numpy(2 * x.detach().numpy() * grad.detach().numpy()),)


SQUARE = custom("Honest", squared, twice)
FAULTY = {
    "Once": custom("Once", squared, twice, once=True),
    "InNumPy": custom("InNumPy", squared, in_numpy),
    "Saved": Saved.apply,
    "Partly": custom("Partly", squared, lambda grad, x: (grad * (1.999 * x + 0.001 * x.detach()),)),
}


def cour(a):
    return a * (12 - a.sum(-1, keepdim=True))


def taxed(square, t, unit=1.0):
    """Its equilibrium is `unit (12 - t) / 7`."""

    def utilities(a):
        return cour(a / unit) - t * a / unit - 2 * square(a / unit)

    return tg.FunctionalGame([1, 1], utilities, [C.Box(0, 10 * unit)], dtype=t.dtype)


@pytest.mark.parametrize(("unit", "dtype"), [(1, torch.float64), (1e-6, torch.float64), (1e5, torch.float32)])
@pytest.mark.parametrize("name", FAULTY)
def test_a_backward_that_cannot_be_differentiated_is_named(name, unit, dtype):
    t = torch.tensor(1.0, dtype=dtype, requires_grad=True)
    game = taxed(FAULTY[name], t, unit)
    solution = tg.solve(game, strict=True)
    close(solution.profile / unit, 11 / 7, 1e-4)
    for result in (solution.profile, solution.multipliers):
        with pytest.raises(NotImplementedError, match=f"autograd.Function {name}"):
            result[0].backward(retain_graph=True)
    assert t.grad is None
    assert any(name in problem for problem in tg.check(game).problems)


def test_a_backward_that_raises_under_autograd_is_named():
    square = custom("Undetached", squared, lambda grad, x: (torch.from_numpy(2 * x.numpy() * grad.numpy()),))
    with pytest.raises(RuntimeError, match=r"Function Undetached.*It raised: Can't call numpy\(\)"):
        tg.solve(taxed(square, tensor(1.0)))


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_one_that_can_gives_both_derivatives(dtype):
    def output(t):
        return tg.solve(taxed(SQUARE, t * t)).profile[0]

    t = torch.tensor(1.0, dtype=dtype)
    found = [torch.autograd.functional.jacobian(output, t), torch.autograd.functional.hessian(output, t)]
    found += [torch.func.grad(output)(t), torch.func.jacfwd(output)(t), torch.func.grad(torch.func.grad(output))(t)]
    close(torch.stack(found), -2 / 7, 1e-5)
    assert tg.check(taxed(SQUARE, t)).ok


def dual_slope(output, t):
    with forward_ad.dual_level():
        return forward_ad.unpack_dual(output(forward_ad.make_dual(t, torch.ones_like(t)))).tangent


MODES = {
    "backward": torch.autograd.functional.jacobian,
    "grad": lambda output, t: torch.func.grad(output)(t),
    "jacfwd": lambda output, t: torch.func.jacfwd(output)(t),
    "dual": dual_slope,
}


@pytest.mark.parametrize("mode", MODES)
def test_a_backward_that_loses_only_the_data(mode):
    times = custom("Times", lambda x, t: x * t, lambda grad, x, t: (grad * t.detach(), grad * x))

    def output(t):
        game = functional([1, 1], lambda a: cour(a) - times(a, t.expand_as(a)) - t * a, C.Box(0, 10))
        return tg.solve(game).profile[0]

    with pytest.raises(NotImplementedError, match="Function Times"):
        MODES[mode](output, tensor(1.0))


def test_a_function_of_data_or_of_rivals_needs_one_derivative_less():
    def output(t):
        game = functional([1, 1], lambda a: a * (Saved.apply(t) - Saved.apply(a.flip(-1)) - a), C.Box(0, 10))
        return tg.solve(game).profile[0]

    # 2 a + a^2 = t^2.
    t = tensor(2.0)
    close(torch.autograd.functional.jacobian(output, t), 2 / 5**0.5)
    with pytest.raises(NotImplementedError, match="Function Saved"):
        torch.autograd.functional.hessian(output, t)


@pytest.mark.parametrize("stiffness", [1e5, 1e7])
@pytest.mark.parametrize("dims", [[2], [1, 1]])
def test_a_stiff_penalty_hides_no_fault(dims, stiffness):
    def slope(square):
        def utilities(a):
            each = 3 * t * a - a * a / 2 - square(a) - stiffness * (a - a.flip(-1)) ** 2
            return each if len(dims) == 2 else each.sum(-1)

        t = tensor(1.0).requires_grad_()
        return torch.autograd.grad(tg.solve(functional(dims, utilities, C.Box(0, 5))).profile[0], t)[0]

    close(slope(SQUARE), 1, 1e-6)
    with pytest.raises(NotImplementedError, match="Function Saved"):
        slope(Saved.apply)


def test_an_unneeded_once_differentiable_is_named_where_torch_stops_at_it():
    t = tensor(2.0).requires_grad_()
    game = functional([1, 1], lambda a: a * (t * t - FAULTY["Once"](a.flip(-1)) - a), C.Box(0, 10))
    first = tg.solve(game).profile[0]
    close(torch.autograd.grad(first, t, retain_graph=True)[0], 2 / 5**0.5)
    with pytest.raises(NotImplementedError, match="Function Once"):
        first.backward()
    assert any("Once" in problem for problem in tg.check(game).problems)


def test_a_function_that_keeps_vmap_out_is_blamed():
    with pytest.raises(ValueError, match="autograd.Function setup_context"):
        tg.solve(functional([1, 1], lambda a: torch.stack([a[i] - Saved.apply(a[i]) for i in (0, 1)]), C.Box(0, 1)))


@pytest.mark.parametrize("seed", range(12))
def test_sound_functions_are_never_refused(seed):
    """At bounds, beside poles and jumps of the curvature, and in any unit."""
    random = np.random.default_rng(seed)
    value, slope = [
        (lambda x: x.exp(), torch.exp),
        (lambda x: x**1.5, lambda x: 1.5 * x.sqrt()),
        (lambda x: -torch.log(x + 1e-3), lambda x: -1 / (x + 1e-3)),
        (lambda x: torch.nn.functional.huber_loss(x, 0 * x, "none"), lambda x: x.clamp(-1, 1)),
    ][seed % 4]
    cost = custom("Cost", value, lambda grad, x: (grad * slope(x),))
    unit = 10 ** random.uniform(-4, 4)
    gains = tensor(random.uniform(-3, 6, (20, 3)))

    def gradient(cost):
        def utilities(a):
            return a / unit * (data - (a / unit).sum(-1, keepdim=True)) - cost(a / unit)

        data = gains.clone().requires_grad_()
        solution = tg.solve(functional([1] * 3, utilities, C.Box(0, 2 * unit), batch_shape=(20,)))
        return torch.autograd.grad((solution.profile / unit).square().sum(), data)[0]

    close(gradient(cost), gradient(value), 1e-7)


@pytest.mark.parametrize("offset", [1e2, 1e4, 1e6])
def test_rounding_in_large_terms_is_no_fault_of_the_function(offset):
    power = custom("Power", lambda x: x**1.5, lambda grad, x: (1.5 * grad * x.sqrt(),))
    gains = (-1 - rand(300, 3)).requires_grad_()

    def utilities(a):
        return a * (gains + offset - a.sum(-1, keepdim=True) - offset) - power(a)

    lower = torch.zeros(3, dtype=torch.float64, requires_grad=True)
    solution = tg.solve(functional([1] * 3, utilities, C.Box(lower, 2), batch_shape=(300,)))
    close(torch.autograd.grad(solution.profile.sum(), lower)[0], 300)


def test_in_a_constraint():
    def game(square, radius):
        return functional([1, 1], cour, C.Box(0, 10), C.Inequality(lambda a: radius**2 - square(a).sum(-1)))

    radius = tensor(2.0).requires_grad_()
    for result in (lambda game: tg.solve(game).profile, lambda game: game.project([4.0, 4.0])):
        close(torch.autograd.grad(result(game(SQUARE, radius))[0], radius)[0], 0.5**0.5)
        found = result(game(Saved.apply, radius))
        close(found, 2**0.5, 1e-6)
        with pytest.raises(NotImplementedError, match="Function Saved"):
            found[0].backward()


def test_many_rows_keep_their_slopes():
    scale, limits = custom("Scale", lambda x: 2 * x, lambda grad, x: (2 * grad,), once=True), 5 + rand(40)
    game = functional([1, 1], cour, C.Box(0, 10), C.Inequality(lambda a: limits - scale(a).sum(-1, keepdim=True)))
    close(tg.solve(game, strict=True, solver="newton").profile, limits.min() / 4)


class Crowd(tg.AggregativeGame):
    def player_utilities(self, x, aggregate):
        return (x * (self.gain - aggregate) - Saved.apply(x)).sum(-1)


class Steering(tg.DynamicGame):
    def dynamics(self, x, u, t):
        return x + u

    def stage_utilities(self, x, u, t):
        return self.gain * x - x**2 - u**2 - Saved.apply(u)


@pytest.mark.parametrize("make", [lambda: Crowd(3, 2, [C.Box(0, 5)]), lambda: Steering([1], 3, [0.0])])
def test_in_other_classes_of_games(make):
    game = make().double()
    game.gain = torch.nn.Parameter(tensor(3.0))
    with pytest.raises(NotImplementedError, match="Function Saved"):
        tg.solve(game).profile.sum().backward()


def saddle(size):
    """At 0 it curves up along one direction, which autograd does not see."""
    turn = torch.linalg.qr(torch.randn(size, size, dtype=torch.float64))[0]
    signs = tensor([0.05] + [-1] * (size - 1))
    return functional([size], lambda a: (signs * FAULTY["Once"](a @ turn)).sum(-1), C.Box(-1, 1))


@pytest.mark.parametrize("size", [4, 30])
def test_a_hidden_saddle_is_not_certified(size):
    found = tg.certify(saddle(size), torch.zeros(size))
    assert not found.concave and found.lower >= 0.05


@unconverged
@pytest.mark.parametrize("local", [False, True])
def test_a_solve_moves_on_from_a_hidden_saddle(local):
    game = saddle(4)
    solution = tg.solve(game, 0, local=local)
    assert solution.status == "local" and game(solution.profile) >= 0.05


def test_a_hidden_flat_direction_is_still_concave():
    game = functional([3], lambda a: -FAULTY["Once"](a.sum(-1) - 1), C.Box(-1, 1))
    found = tg.certify(game, [0.5, 0.2, 0.3])
    assert found.concave and found.upper < 1e-10
