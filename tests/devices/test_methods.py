"""Optimizers, measures, gradients and files on the device."""

import copy
import io

import pytest
import torch
from torch import nn

import torchgne as tg
from tests.support import device as devices
from tests.support.games import Market, functional, rand, take_steps, tensor
from tests.support.kinds import agree, built
from torchgne import games as G
from torchgne import optim, plot

OPTIMIZERS = [optim.Newton, optim.Extragradient, optim.EDA, optim.ADA, optim.AMPAL, optim.AMPQP]


@pytest.mark.parametrize("method", OPTIMIZERS)
@pytest.mark.parametrize("name", ["own batch", "ball"])
def test_optimizers_take_the_same_steps(method, name, device):
    def after_steps(place):
        game = built(name).to(place)
        start = game.init_profile(generator=torch.Generator().manual_seed(1))
        optimizer = method([start], game)
        take_steps(optimizer, 2)
        return optimizer.profile

    agree(after_steps(device), after_steps("cpu"), device)


@pytest.mark.parametrize(
    "measure", [tg.exploitability, tg.best_response, tg.regularized_exploitability, tg.projected_gradient_norm]
)
def test_measures(measure, device):
    agree(measure(G.RiverBasin().to(device), [1.0, 2, 3]), measure(G.RiverBasin(), [1.0, 2, 3]), device)


@pytest.mark.parametrize("method", [optim.Simultaneous, optim.Alternating, optim.Optimistic, optim.EDA, optim.ADA])
@pytest.mark.parametrize("options", [{"base": torch.optim.Adam, "max_grad_norm": 0.5}, {"geometry": "entropy"}])
def test_bases_and_mirror_steps(method, options, device):
    table = rand(2, 3, 4)

    def after_steps(place):
        game = G.NormalForm(table).to(place)
        start = game.init_profile(generator=torch.Generator().manual_seed(1))
        return take_steps(method([start], game, 0.1, **options), 2)

    agree(after_steps(device), after_steps("cpu"), device)


@pytest.mark.parametrize("loss", [tg.exploitability, tg.exploitability_lower_bound])
@pytest.mark.parametrize("constraint", [tg.constraints.Box(0, 1), tg.constraints.Simplex()])
def test_losses_on_boxes_and_simplices(loss, constraint, device):
    def with_gradient(place):
        game = functional([2, 2], lambda a: a[..., :2] * a[..., 2:], copy.deepcopy(constraint)).to(place)
        a = tensor([0.3, 0.7, 0.6, 0.4]).to(place).requires_grad_()
        return torch.cat([(value := loss(game, a))[None].detach(), *torch.autograd.grad(value, a)])

    agree(with_gradient(device), with_gradient("cpu"), device)


def test_an_estimate_for_neural_players(device):
    players, data = [nn.Linear(2, 1).double() for _ in range(2)], rand(8, 4, 2)

    def estimate(place):
        game = tg.ModuleGame(copy.deepcopy(players), lambda ps, x: [-(p(x) - 1).square().mean() for p in ps]).to(place)
        return tg.estimate_exploitability(game, data[:4].to(place), data[4:].to(place), steps=3, lr=0.1).regrets

    agree(estimate(device), estimate("cpu"), device)


def test_check(device):
    assert not tg.check(built("own batch").to(device)).problems


def test_the_options_of_solve(device, tmp_path):
    game, moved = built("own batch"), built("own batch").to(device)
    for options in ({"starts": 2}, {"weights": [1, 2, 3]}, {"x0": tg.solve(game)}, {"log_dir": tmp_path}):
        agree(tg.solve(moved, **options).profile, tg.solve(game, **options).profile, device)
    assert tg.solve(G.RiverBasin().to(device), starts=3).distinct().shape == (1, 3)


@pytest.mark.parametrize(
    "name", ["own batch", "submodule", "weights", "ball", "general", "fisher linear", "traffic", "sparse network"]
)
def test_gradients(name, device):
    def gradients(place):
        game = built(name).to(place)
        names = ("cost", "gain", "q", "budgets", "free_flow_time", "layer.bias")
        data = next(value for key, value in game.state_dict(keep_vars=True).items() if key in names).requires_grad_()
        solution = tg.solve(game)
        outcome = game.link_flows(solution) if name == "traffic" else solution.profile
        return torch.autograd.grad(outcome.square().sum(), data)[0]

    expected = gradients("cpu")
    assert expected.any()
    agree(gradients(device), expected, device)


def test_a_layer_that_was_used_moves_with_its_network(device):
    network = nn.Sequential(nn.Linear(2, 3), nn.Sigmoid(), tg.EquilibriumLayer(Market)).double()
    features = rand(4, 2)
    expected = network(features)
    (slope,) = torch.autograd.grad(expected.square().sum(), network[0].weight)
    found = network.to(device)(features.to(device))
    agree(found, expected, device)
    agree(torch.autograd.grad(found.square().sum(), network[0].weight)[0], slope, device)


def test_files_move_between_devices(device, tmp_path):
    def trainer(place):
        game = built("own batch").to(place)
        start = game.init_profile(generator=torch.Generator().manual_seed(1))
        return tg.Trainer(optim.Extragradient([start], game))

    first, second, third = trainer(device), trainer("cpu"), trainer(device)
    with pytest.warns(tg.ConvergenceWarning):
        solution = first.fit(2)
    first.save(tmp_path / "checkpoint.pt")
    for other in (second, third):
        other.load(tmp_path / "checkpoint.pt")
    for each in (first, second, third):
        each.optimizer.step()
    agree(first.optimizer.profile, second.optimizer.profile, device)
    assert torch.equal(first.optimizer.profile, third.optimizer.profile)
    solution.save(tmp_path / "solution.pt")
    agree(tg.Solution.load(tmp_path / "solution.pt", device).profile, solution.profile.cpu(), device, 0)


def test_an_optimizer_follows_its_game_and_parameters(device):
    players = [nn.Sequential(nn.Linear(2, 2), nn.BatchNorm1d(2), nn.Dropout(0.0)).double() for _ in range(2)]

    def utilities(players, x):
        first, second = (player(x) for player in players)
        return [-(first - x).square().mean(), -(second - first).square().mean()]

    def trained(place):
        torch.manual_seed(0)
        fresh = torch.load(io.BytesIO(stored.getvalue()), weights_only=False)
        game = tg.ModuleGame(fresh, utilities, output_constraints=lambda p, x: -0.1 - p[0](x).mean()).to(place)
        trainer = tg.Trainer(optim.Extragradient(game.parameters(), game), data=[rand(5, 2).to(place)])
        trainer.fit(2)
        return torch.cat([game.profile, fresh[0][1].running_mean])

    stored = io.BytesIO()
    torch.save(players, stored)
    agree(trained(device), trained("cpu"), device)


def test_plots(device):
    def drawn(place):
        game = functional([1, 1], lambda a: -((a - a.flip(-1) / 2) ** 2), tg.constraints.Box(0, 1)).to(place)
        path = tensor([[1, 0.5], [0.2, 0.1]]).to(place)
        lines = plot.phase_portrait(game, {"path": path}).lines
        return [line.get_xydata().tolist() for line in lines], [
            b.get_width() for b in plot.regrets(game, path[0]).patches
        ]

    (lines, bars), (expected_lines, expected_bars) = drawn(device), drawn("cpu")
    assert len(lines) == len(expected_lines) > 0 and bars == pytest.approx(expected_bars)


@pytest.fixture
def simulated(device):
    if device.type != devices.NAME:
        pytest.skip("only the simulated device counts")
    return device


def test_the_simulated_device_refuses_to_mix_and_counts_reads(simulated):
    there = torch.ones(3, device=simulated)
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with devices.counted() as counts:
        bool(there.any()), there[there > 0], there.cpu(), there + 1
    assert counts.reads.total() == 3


def test_the_host_seldom_waits(simulated):
    game = G.RiverBasin().to(simulated)
    with devices.counted() as counts:
        solution = tg.solve(game)
    assert solution.converged and counts.reads.total() <= 30, counts.reads
    optimizer = optim.Newton([nn.Parameter(torch.ones(3, dtype=torch.float64, device=simulated))], game)
    optimizer.step()
    with devices.counted() as counts:
        optimizer.step()
    assert counts.reads.total() <= 2, counts.reads
