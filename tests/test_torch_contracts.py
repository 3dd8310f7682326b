"""`torch.compile`, autocast and half precision."""

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchgne as tg
from tests.support.games import Market, close, start, take_steps
from torchgne import constraints as C


class Coupled(tg.PseudoGame):
    def __init__(self, gain):
        super().__init__([1, 1, 1], [C.Box(0, 10), C.LinearInequality([[1, 1.01, 0.99]], [1.5])], dtype=torch.float32)
        self.gain, self.matrix = gain, nn.Parameter(torch.eye(3) + 0.1234)

    def utilities(self, a):
        return a * (self.gain - a @ self.matrix)


def point():
    return torch.tensor([0.31, 0.52, 0.23])


def stepped(method, game):
    return take_steps(method([start(game)], game), 3)


@pytest.mark.parametrize(
    "compute",
    [
        lambda game: tg.solve(game).profile,
        lambda game: tg.solve(game).multipliers,
        lambda game: tg.certify(game, point()).upper,
        lambda game: tg.exploitability(game, point()),
        lambda game: tg.regularized_exploitability(game, point()),
        lambda game: game.project(5 * point()),
        lambda game: game.constraints(point()),
        lambda game: stepped(tg.optim.EDA, game),
        lambda game: stepped(tg.optim.Newton, game),
        lambda game: tg.Trainer(tg.optim.Extragradient([start(game)], game)).fit(2000).profile,
    ],
)
def test_autocast_changes_no_result_and_no_gradient(compute):
    def result(enabled):
        game = Coupled(torch.tensor([2.0, 2.3, 2.7]))
        with torch.autocast("cpu", enabled=enabled):
            value = compute(game)
            assert torch.is_autocast_enabled("cpu") == enabled
        return [value, *(torch.autograd.grad(value.square().sum(), game.matrix) if value.requires_grad else ())]

    torch.testing.assert_close(result(True), result(False), rtol=0, atol=0)


def test_a_compiled_step_ignores_autocast():
    game = tg.games.LinearQuadratic([1, 1], torch.tensor([[1.01, 0.3], [0.1, 1.07]]), torch.tensor([-0.7, -0.3]))
    eager, compiled = (tg.optim.Extragradient([start(game)], game, lr=0.1) for _ in range(2))
    step = torch.compile(compiled.step, backend="aot_eager")
    for enabled in (False, False, True, False, True):
        with torch.autocast("cpu", enabled=enabled):
            step()
    close(compiled.profile, take_steps(eager, 5), 1e-6)


def network():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(2, 3), nn.Sigmoid(), tg.EquilibriumLayer(Market), nn.Linear(3, 1))


def test_a_layer_takes_half_precision_from_autocast():
    model, x = network(), torch.rand(4, 2)
    with torch.autocast("cpu"):
        cost = model[:2](x)
        profile = model[2](cost)
    assert (cost.dtype, profile.dtype) == (torch.bfloat16, torch.float32)
    close(profile, Market(cost.float()).equilibrium(), 1e-5)
    assert torch.autograd.grad(profile.square().sum(), model[0].weight)[0].any()


@pytest.mark.parametrize("whole_step", [False, True])
def test_a_network_with_a_layer_compiles(whole_step):
    def step(model, x):
        model(x).square().sum().backward()

    plain, compiled = network(), network()
    for x in torch.rand(2, 4, 2):
        plain[3](Market(plain[:2](x)).equilibrium()).square().sum().backward()
        if whole_step:
            torch.compile(step, backend="aot_eager")(compiled, x)
        else:
            step(torch.compile(compiled, backend="aot_eager"), x)
    close(compiled[0].weight.grad, plain[0].weight.grad, 1e-4)


@pytest.mark.parametrize("narrow", [nn.Module.half, nn.Module.bfloat16])
def test_half_precision_is_refused_by_name(narrow):
    game = tg.games.RiverBasin()
    optimizer = tg.optim.EDA([start(game)], game)
    narrow(game)
    for use in (tg.solve, tg.check, lambda game: tg.certify(game, point()), lambda _: optimizer.step()):
        with pytest.raises(ValueError, match=r"game is in torch.b?float16.*float32"):
            use(game)


def test_warnings_point_at_the_caller():
    with pytest.warns(tg.ConvergenceWarning) as caught:
        tg.solve(tg.games.RiverBasin(), max_steps=1)
    assert caught[0].filename == __file__


def test_a_layer_inside_an_activation_checkpoint():
    model, x = network(), torch.rand(4, 2)
    found = checkpoint(model, x, use_reentrant=False)
    expected = model[3](Market(model[:2](x)).equilibrium())
    close(*(torch.autograd.grad(y.square().sum(), model[0].weight)[0] for y in (found, expected)), 1e-4)


def test_compiled_utilities_are_solved():
    cost = torch.tensor([0.2, 0.5], dtype=torch.float64)
    utilities = torch.compile(lambda a: a - cost * a.exp(), backend="aot_eager")
    close(tg.solve(tg.FunctionalGame([1, 1], utilities, [C.Box(0, 5)])).profile, -cost.log())
    game = tg.FunctionalGame([1, 1], utilities, [C.Box(0, 5)])
    for method in (tg.optim.Newton, tg.optim.Extragradient):
        close(tg.Trainer(method([start(game)], game)).fit(500, strict=True).profile, -cost.log(), 1e-5)
