"""Road networks, against closed forms, a shortest-path check of our own, and finite differences."""

import copy
import pickle

import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.games import close, tensor, unconverged
from tests.support.networks import city, gap
from torchgne.games import Wardrop

# Braess's network, from node 0 to node 1. Its times are 1 + 10 v, 50 + v, 50 + v, 10 + v and 1 + 10 v.
BRAESS = {
    "tails": [0, 0, 2, 2, 3], "heads": [2, 3, 1, 3, 1], "demand": [[0, 6], [0, 0]],
    "free_flow_time": [1, 50, 50, 10, 1], "b": [10, 0.02, 0.02, 0.1, 10], "power": 1,
}  # fmt: skip
SIZES = pytest.mark.parametrize("size", [{"side": 3, "zones": 3}, {"side": 6, "zones": 8}], ids=["small", "larger"])


def flows_of(network, **changes):
    game = Wardrop(**network | changes)
    return game.link_flows(tg.solve(game, strict=True))


def test_braess_in_a_batch_of_tolls():
    tolls = tensor([[0, 0, 0, 0, 0], [0, 0, 0, 20, 0]]).requires_grad_()
    game = Wardrop(**BRAESS, tolls=tolls)
    solution = tg.solve(game, strict=True)
    flows, middle = game.link_flows(solution), 12 / 6.5
    close(flows, [[3 + middle / 2, 3 - middle / 2, 3 - middle / 2, middle, 3 + middle / 2], [3, 3, 3, 0, 3]])
    close(game.link_times(solution)[1], [31, 53, 53, 10, 31])
    close(game.relative_gap(solution), 0, 1e-12)
    close(torch.autograd.grad(flows[:, 3].sum(), tolls)[0][:, 3], [-1 / 6.5, 0])
    # Everyone on the middle route takes 138, and could take 111.
    close(game.relative_gap([6, 0, 0, 6, 6] + [0] * 5)[0], 27 / 138)


@SIZES
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("options", [{}, {"closed": True, "odd": True}, {"odd": True, "load": 3}], ids=str)
def test_cities_reach_no_gap(seed, size, options):
    network = city(seed, **size, **options)
    assert gap(network, flows_of(network).numpy()) < 1e-10


@SIZES
def test_units_of_flow_and_time_change_neither_flows_nor_steps(size):
    network, steps = city(3, **size), []
    for flow, time in [(1, 1), (1e-3, 1), (1e4, 1e-3), (1, 3600)]:
        scaled = {name: network[name] * flow for name in ("demand", "capacity")}
        game = Wardrop(**network | scaled | {"free_flow_time": network["free_flow_time"] * time})
        solution = tg.solve(game, strict=True)
        assert gap(network, game.link_flows(solution).numpy() / flow) < 1e-10
        steps.append(int(solution.steps))
    assert max(steps) - min(steps) <= 4


@SIZES
def test_float32(size):
    network = city(4, **size)
    flows = flows_of(network, dtype=torch.float32)
    assert flows.dtype == torch.float32 and gap(network, flows.double().numpy()) < 1e-6


def with_limits(network):
    """The three busiest links between other nodes than zones are limited to 80% of their flow."""
    flows = flows_of(network).numpy() * (np.minimum(network["tails"], network["heads"]) >= len(network["demand"]))
    return network | {"max_flow": np.where(flows >= np.sort(flows)[-3], 0.8 * flows, np.inf)}


@SIZES
def test_limits_hold_at_a_price(size):
    network = with_limits(city(5, **size))
    game = Wardrop(**network)
    solution = tg.solve(game, strict=True)
    flows, prices = game.link_flows(solution).numpy(), game.link_prices(solution).numpy()
    assert (flows <= network["max_flow"] + 1e-8).all() and prices.min() >= 0 and prices.max() > 0
    close(flows[prices > 0], network["max_flow"][prices > 0], 1e-7)
    assert gap(network, flows, prices) < 1e-10 and abs(game.relative_gap(solution)) < 1e-10


@SIZES
@unconverged
def test_limits_that_cannot_carry_the_demand(size):
    assert tg.solve(Wardrop(**city(5, **size), max_flow=1)).status == "infeasible"


@SIZES
@pytest.mark.parametrize("name", ["tolls", "capacity", "demand", "free_flow_time", "max_flow"])
def test_gradients_agree_with_finite_differences(size, name):
    network = city(6, **size, load=2)
    network = with_limits(network | {"tolls": np.full(len(network["tails"]), 0.3)})
    data = tensor(network[name]).requires_grad_()
    pull, move = torch.randn(len(network["tails"])).double(), torch.randn_like(data) * data.detach().nan_to_num(0, 0)
    (slopes,) = torch.autograd.grad(pull @ flows_of(network, **{name: data}), data)
    up, down = (pull @ flows_of(network, **{name: data.detach() + h * move}) for h in (1e-6, -1e-6))
    assert abs(up - down) > 1e-8
    close((slopes * move).sum() * 2e-6 / (up - down), 1, 1e-4)


@pytest.mark.parametrize("unit", [1e-8, 1e-6, 1, 1e8])
def test_gradients_over_a_free_link_hold_in_any_unit(unit):
    # Two routes take 1 + v each, so a toll on one moves half as much flow to the other.
    tolls = tensor([0, 0, 0]).requires_grad_()
    game = Wardrop([0, 0, 2], [1, 2, 1], [[0, 2 * unit], [0, 0]], [1, 0, 1], unit, [1, 0, 1], 1, tolls=tolls)
    close(torch.autograd.grad(game.link_flows(tg.solve(game, strict=True))[0], tolls)[0] / unit, [-0.5, 0.5, 0.5])


def test_a_large_batch_of_small_networks():
    network, loads = city(7, side=3, zones=3), np.linspace(0.1, 3, 20)[:, None, None]
    for load, flows in zip(loads, flows_of(network, demand=loads * network["demand"]).numpy()):
        assert gap(network | {"demand": load * network["demand"]}, flows) < 1e-10


def test_an_earlier_solution_is_no_slower_than_none():
    network = city(8)
    solution = tg.solve(Wardrop(**network, tolls=1), tg.solve(Wardrop(**network)), strict=True)
    assert solution.steps == 0 and gap(network | {"tolls": 1}, solution.profile.view(6, -1).sum(0).numpy()) < 1e-10


def test_no_route_crosses_a_closed_zone():
    network = {"tails": [0, 1, 0], "heads": [1, 2, 2], "demand": [[0, 1, 5], [0, 0, 2], [0, 0, 9]], "b": 0}
    close(flows_of(network, free_flow_time=[1, 1, 9]), [6, 7, 0])
    close(flows_of(network, free_flow_time=[1, 1, 9], first_thru_node=3), [1, 2, 5])


def test_parallel_links_and_free_ones():
    # Pigou's two roads, behind a pair of links that take no time.
    network = {"tails": [0, 2, 2, 2], "heads": [2, 0, 1, 1], "demand": [[0, 5], [0, 0]], "power": 1}
    close(flows_of(network, free_flow_time=[0, 0, 1, 3], b=[0, 0, 1, 0]), [5, 0, 2, 3])


def test_a_copy_follows_its_own_data():
    game = Wardrop(**BRAESS, max_flow=5)
    other = Wardrop(**BRAESS | {"demand": [[0, 2], [0, 0]]}, max_flow=1.5)
    for twin in (copy.deepcopy(game), pickle.loads(pickle.dumps(game))):
        twin.load_state_dict(other.state_dict())
        close(twin.link_flows(tg.solve(twin.float(), strict=True)), [1.5, 0.5, 0.5, 1, 1.5], 1e-6)


@pytest.mark.parametrize(
    "changes, message",
    [
        ({"demand": [[0, 6], [1, 0]]}, "from zone 1 to zone 0"),
        ({"demand": [[0, -6], [0, 0]]}, "demand"),
        ({"demand": [[0, 6]]}, "demand"),
        ({"heads": [2, 3, 1, 3]}, "heads"),
        ({"tails": [0, 0, 2, 2, 2.5]}, "tails must hold whole numbers"),
        ({"capacity": 0}, "capacity must be positive"),
        ({"capacity": [1, 2]}, "capacity"),
        ({"power": -1}, "power"),
        ({"tolls": np.inf}, "tolls"),
        ({"first_thru_node": 3, "heads": [2, 2, 1, 3, 1]}, "from zone 0 to zone 1"),
    ],
)
def test_bad_data_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        Wardrop(**BRAESS | changes)


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("unit", [1, 1e-18, 1e6])
def test_cycles_that_cost_nothing_up_to_rounding(unit, dtype):
    demand = np.zeros((5, 5))
    demand[0, 4] = 1
    tolls = unit * np.array([-0.4, -0.4, -0.7, -1.6, -1.6, -1.6, -1.3, -0.4])
    game = Wardrop([0, 1, 2, 3, 1, 2, 3, 4], [1, 2, 3, 4, 0, 1, 2, 3], demand, unit, tolls=tolls, dtype=dtype)
    solution = tg.solve(game, strict=True)
    close(game.link_flows(solution), [1, 1, 1, 1, 0, 0, 0, 0], 1e-6)
    assert abs(game.relative_gap(solution)) < 100 * torch.finfo(dtype).eps
    with pytest.raises(ValueError, match="a cycle of links pays"):
        tg.solve(Wardrop([0, 1], [1, 0], [[0, 1], [0, 0]], unit, tolls=unit * np.array([-0.4, -1.601]), dtype=dtype))


@pytest.mark.parametrize("seed", range(5))
def test_tolls_that_only_move_money_between_nodes_change_no_flow(seed):
    network = city(seed, 4, 4)
    heights = np.random.default_rng(seed).uniform(0, 30, 20)
    # These cancel the free-flow times too, so that every cycle of the empty network costs 0.
    rebated = network | {"tolls": -network["free_flow_time"]}
    game = Wardrop(**network, tolls=rebated["tolls"] + heights[network["heads"]] - heights[network["tails"]])
    assert gap(rebated, game.link_flows(tg.solve(game, strict=True)).numpy()) < 1e-8
