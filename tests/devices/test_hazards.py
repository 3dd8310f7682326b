"""What goes wrong only on a GPU: indices out of range, and sums in no fixed order."""

import pytest
import torch

import torchgne as tg
from tests.support import device as devices
from tests.support.games import functional, rand, take_steps, tensor, unconverged
from tests.support.kinds import WIDE, agree
from tests.support.neighbours import Pulled, random_graph
from torchgne import constraints as C

NEXT = torch.tensor([1, 2, 3, 4, 0])
ONE_PROFILE = {
    "index": lambda a, index: a[index],
    "index_select": lambda a, index: a.index_select(0, index),
    "gather": lambda a, index: a.gather(0, index),
    "index_add": lambda a, index: torch.zeros_like(a).index_add(0, index, a[index]).roll(-1, 0),
}


@pytest.mark.parametrize("name", ONE_PROFILE)
def test_code_for_one_profile_is_probed_without_an_index_out_of_range(name, device):
    index = NEXT.to(device)

    def following(a):
        return ONE_PROFILE[name](a, index)

    for cap in (9.0, 0.5):
        rows = C.Inequality(lambda a, cap=cap: cap - following(a))
        game = tg.FunctionalGame([1] * 5, lambda a: a * (3 - a - following(a)), [rows], dtype=WIDE, device=device)
        agree(tg.solve(game).profile, tensor([min(1, cap)] * 5), device)


def test_the_same_before_the_game_knows_its_device_or_batch(device):
    gain, index = (3 + torch.zeros(5, dtype=WIDE)).to(device), NEXT.to(device)
    game = tg.FunctionalGame([1] * 5, lambda a: a * (gain - a - (a + 0 * gain)[index]), batch_shape=(2,))
    agree(tg.solve(game).profile, torch.ones(2, 5, dtype=WIDE), device)


def test_a_subclass_for_one_profile_is_refused_and_the_device_lives(device):
    class Ring(tg.PseudoGame):
        def utilities(self, a):
            return a * (3 - a - a[NEXT])

    with pytest.raises(ValueError, match="out of bounds.*must broadcast"):
        tg.solve(Ring([1] * 5, device=device))
    assert "must broadcast" in tg.check(Ring([1] * 5, device=device)).problems[0]


def test_a_table_that_far_probes_run_off(device):
    table = torch.zeros(20, dtype=WIDE, device=device)
    game = functional([1, 1], lambda a: -((a - 1) ** 2) + table[a.detach().long()], C.Box(0), device=device)
    optimizer = tg.optim.Extragradient([torch.zeros(2, dtype=WIDE, device=device, requires_grad=True)], game, lr=0.25)
    agree(take_steps(optimizer, 80), tensor([1, 1]), device)


@unconverged
def test_a_failed_instance_spoils_no_shared_gradient(device):
    edges, gain = random_graph(40), 1 + rand(3, 40, 1)
    gain[1, 0] = torch.nan

    def slopes(place, instances):
        game = Pulled(edges, gain[instances], [C.Box(0)]).to(place)
        solution = tg.solve(game)
        losses = solution.profile, solution.multipliers, tg.exploitability(game, solution.profile.detach() / 2)
        finite = gain[instances].isfinite().all(-2)[:, 0].to(place)
        return torch.stack([torch.autograd.grad(x[finite].sum(), game.pull, retain_graph=True)[0] for x in losses])

    agree(slopes(device, [0, 1, 2]), slopes("cpu", [0, 2]), device)


def test_newton_goes_on_between_steps_although_sums_differ(device):
    edges, gain, rows = random_graph(40), 2 * rand(40, 1) - 0.5, rand(30, 40).to_sparse()

    def iterations(place):
        game = Pulled(edges, gain, [C.Box(0), C.LinearInequality(rows, 9)]).to(place)
        optimizer = tg.optim.Newton([game.init_profile(generator=torch.Generator().manual_seed(1))], game)
        take_steps(optimizer, 20)
        return optimizer.gradient_evaluations.item()

    assert iterations(device) == iterations("cpu")


def test_the_simulated_device_has_both_hazards(device):
    if device.type != devices.NAME:
        pytest.skip("a real one would not survive")
    there, zeros = rand(1000).to(device), torch.zeros(1000, dtype=torch.long, device=device)
    for add in (torch.index_add, torch.scatter_add):
        sums = {add(0 * there[:1], 0, zeros, there).item() for _ in range(5)}
        assert 0 < max(sums) - min(sums) < 1e-10
    for read in ONE_PROFILE.values():
        with pytest.raises(devices.DeviceAssert):
            read(there[:2], NEXT.to(device))
    with pytest.raises(IndexError):
        there[1000]
