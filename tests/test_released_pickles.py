"""What a release pickled opens whole, and gives what it gave then."""

import functools
import inspect
import pickle

import pytest
import torch

import torchgne as tg
from tests.support import stored
from tests.support.games import RIVER, ROOT, close, take_steps, tensor


@functools.cache
def opened(name):
    return pickle.loads((ROOT / f"tests/data/release-1b483c1/{name}.pkl").read_bytes())


def test_every_released_class_is_among_them():
    things = [record["fresh"] for record in opened("games").values()]
    things += [pickle.loads(record["pickle"]) for record in opened("optimizers").values()]
    things += [optimizer.game for optimizer in things if isinstance(optimizer, tg.optim.GameOptimizer)]
    things += [part for game in things if isinstance(game, tg.PseudoGame) for part in game.constraint_modules]
    released = (
        "PseudoGame FunctionalGame AggregativeGame NetworkGame DynamicGame ModuleGame LinearQuadratic NormalForm "
        "Bilinear NormMinimization RiverBasin Cournot Charging FisherMarket ExchangeEconomy Wardrop Constraint Box "
        "LinearInequality LinearEquality Ball Simplex Budget AggregateCap Inequality Equality GameOptimizer Newton "
        "Extragradient EDA ADA AMPQP AMPAL"
    )
    assert set(released.split()) <= {kind.__name__ for thing in things for kind in inspect.getmro(type(thing))}


@pytest.mark.parametrize("name", stored.games())
@torch.no_grad()
def test_games_and_their_solutions(name):
    record = opened("games")[name]
    solution, rebuilt = record["solution"], stored.games()[name]
    rebuilt.load_state_dict(record["state_dict"])
    assert str(solution.status) == record["status"] and "converged" in repr(solution)
    for game in (record["fresh"], record["used"], rebuilt):
        torch.testing.assert_close(game(record["point"]), record["utilities"])
        torch.testing.assert_close(game.constraints(record["point"]), record["constraints"])
    assert tg.solve(record["fresh"]).converged.all()
    again = tg.solve(record["used"], solution, strict=True)
    close(again.profile, solution.profile, 1e-3 if rebuilt.dtype == torch.float32 else 1e-6)


@pytest.mark.parametrize("name", stored.constraints())
def test_constraints_serve_a_new_game(name):
    game = stored.bound_by(opened("others")["constraints"][name])
    record = opened("games")[f"LinearQuadratic with {name}"]
    torch.testing.assert_close(game.constraints(record["point"]), record["constraints"])


@pytest.mark.parametrize("name", [*stored.OPTIMIZERS, "GameOptimizer", "ModuleGame"])
def test_optimizers_go_on(name):
    record = opened("optimizers")[name]
    optimizer = pickle.loads(record["pickle"])
    assert torch.equal(optimizer.profile, record["profile"])
    optimizer.load_state_dict(record["state_dict"])
    if name == "Newton":
        # Only the first-order methods' steps are specified.
        close(take_steps(optimizer, 30), RIVER, 1e-6)
    else:
        close(take_steps(optimizer, 2), record["later"])


@pytest.mark.parametrize("protocol", [4, 5])
def test_pickled_games_do_not_depend_on_the_version_of_numpy(protocol):
    for name, record in opened("games").items():
        content = pickle.dumps(record["used"], protocol)
        assert b"numpy" not in content, name
        torch.testing.assert_close(pickle.loads(content).constraints(record["point"]), record["constraints"])


def test_layers_and_results():
    others = opened("others")
    close(others["EquilibriumLayer"].solution.profile, [4, 3])
    close(others["EquilibriumLayer"](tensor([2.0, 1.0])), [3, 4])
    controller, inputs = others["RecedingHorizon"]
    close(controller([0.0]), inputs, 1e-6)
    close(others["Certificate"].upper, tg.certify(tg.games.RiverBasin(), [1.0, 2.0, 3.0]).upper, 1e-6)
    assert others["CheckReport"].ok
    assert others["equilibria"].exhaustive and len(others["equilibria"].profile) == 3
