import pytest
import torch

import torchgne as tg
from tests.support.driving import Crossing, crossing_starts
from tests.support.kinds import agree


@pytest.mark.parametrize("banded", [False, True])
def test_a_controller_of_cars_and_its_gradient(device, banded, monkeypatch):
    monkeypatch.setattr("torchgne._core.stages.Stages.banded", banded)
    starts, goals = crossing_starts(2, 1)

    def run(where):
        game = Crossing(starts[0] * [0.4, 0.4, 1, 1, 0.4, 0.4, 1, 1], goals, horizon=4).to(where)
        state = game.x0.clone().requires_grad_()
        inputs = tg.RecedingHorizon(game, local=True)(state)
        return torch.cat([inputs.detach(), *torch.autograd.grad(inputs.sum(), state)])

    agree(run(device), run("cpu"), device)
