import copy

import pytest
import torch
from torch import nn

import torchgne as tg
from tests.support.games import close, take_steps, tensor
from torchgne import constraints as C


def regressions(players, batch):
    return [-(player(batch) - slope * batch).square().mean() for player, slope in zip(players, (2, -1))]


def make_game(*constraints, **options):
    players = [nn.Linear(1, 1, bias=False).double() for _ in range(2)]
    return tg.ModuleGame(players, regressions, constraints, batch=tensor([[1.0], [2.0]]), **options)


@pytest.mark.parametrize("solver", [tg.optim.EDA, tg.optim.ADA, tg.optim.Extragradient])
def test_weights_are_updated_in_place_and_projected(solver):
    game = make_game(C.Box(-1.5, 1.5))
    weights = list(game.parameters())
    take_steps(solver(game.parameters(), game), 100)
    close(torch.cat(weights).flatten(), [1.5, -1], 1e-5)
    assert all(weight.grad is None for weight in weights)


def test_output_constraints_are_kept_by_multipliers():
    game = make_game(output_constraints=lambda players, batch: -(players[0](batch) + players[1](batch)).mean())
    close(take_steps(tg.optim.Extragradient(game.parameters(), game), 300), [1.5, -1.5], 1e-5)


def test_it_is_never_certified():
    game = make_game()
    trainer = tg.Trainer(tg.optim.Extragradient(game.parameters(), game))
    solution = trainer.fit(200, tol=1e-8)
    assert solution.status == "local" and not solution.converged and solution.exploitability == torch.inf
    assert trainer.history[0]["exploitability/local_lower_bound"] > 1e-3
    assert not any(tag in trainer.history[0] for tag in ("exploitability/gne", "exploitability/ve"))
    for refused in (lambda: tg.solve(game), lambda: tg.optim.Newton(game.parameters(), game)):
        with pytest.raises(ValueError, match="ModuleGame"):
            refused()


def test_the_local_estimate_is_a_lower_bound():
    game = make_game()
    true = 2.5 * (game.profile - tensor([2, -1])).square().sum()
    assert 0 < tg.certify(game, game.profile).lower <= true


def test_a_minibatch_lasts_one_whole_step():
    seen = []

    def spying(players, batch):
        seen.append(batch.item())
        return regressions(players, batch)

    game = tg.ModuleGame([nn.Linear(1, 1), nn.Linear(1, 1)], spying)
    optimizer, steps = tg.optim.ADA(game.parameters(), game, lr=0.01, inner_steps=2), []
    optimizer.register_step_pre_hook(lambda *_: seen.clear())
    optimizer.register_step_post_hook(lambda *_: steps.append(set(seen)))
    tg.Trainer(optimizer, data=list(torch.tensor([[1.0], [2.0], [3.0]]))).fit(4)
    assert steps == [{1}, {2}, {3}, {1}]


def test_frozen_weights_stay_as_they_are_and_buffers_if_asked():
    players = [nn.Sequential(nn.BatchNorm1d(1), nn.Linear(1, 1)) for _ in range(2)]
    players[0][0].weight.requires_grad_(False)
    game = tg.ModuleGame(players, regressions, batch=torch.tensor([[1.0], [2.0]]), update_buffers=False)
    take_steps(tg.optim.EDA(game.parameters(), game, lr=0.01), 2)
    assert players[0][0].weight == 1 and players[0][0].running_mean == 0 and players[1][0].weight != 1


def test_a_copy_and_a_checkpoint_go_on_exactly(tmp_path):
    def trainer():
        game = make_game(output_constraints=lambda players, batch: 1 - players[0](batch).mean())
        return tg.Trainer(tg.optim.Extragradient(game.parameters(), game))

    first, second = trainer(), trainer()
    first.fit(5)
    first.save(tmp_path / "game.pt")
    second.load(tmp_path / "game.pt")
    twin = copy.deepcopy(first.optimizer)
    expected = take_steps(first.optimizer, 5)
    assert torch.equal(take_steps(twin, 5), expected) and torch.equal(take_steps(second.optimizer, 5), expected)


def test_bad_players_are_refused():
    layer, game = nn.Linear(1, 1), make_game()
    with pytest.raises(ValueError, match="share a parameter"):
        tg.ModuleGame([layer, layer], regressions)
    with pytest.raises(ValueError, match="all players"):
        tg.optim.EDA(game.players[0].parameters(), game)
    detached = tg.ModuleGame([layer], lambda players, batch: players[0].weight.sum().detach())
    with pytest.raises(ValueError, match="detached"):
        tg.optim.Extragradient(detached.parameters(), detached).step()
