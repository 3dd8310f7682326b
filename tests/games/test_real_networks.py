"""Players with batch norm, spectral norm, dropout and activation checkpoints, judged by plain torch."""

import copy

import pytest
import torch
from torch import nn
from torch.utils.checkpoint import checkpoint

import torchgne as tg
from tests.support.games import close, rand, take_steps

LAYERS = {
    "batch norm": lambda: nn.BatchNorm1d(4),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(4, 4)),
    "hooked spectral norm": lambda: nn.utils.spectral_norm(nn.Linear(4, 4)),
    "dropout": lambda: nn.Dropout(0.5),
    "used twice": lambda: nn.Sequential(*2 * [nn.Sequential(nn.Linear(4, 4), nn.BatchNorm1d(4))]),
}


def networks(layer):
    torch.manual_seed(0)
    return [nn.Sequential(nn.Linear(2, 4), LAYERS[layer](), nn.Tanh(), nn.Linear(4, 1)).double() for _ in range(2)]


def chase(players, x, run=lambda player, x: player(x)):
    first, second = (run(player, x) for player in players)
    return [-(first - x[:, :1] - second / 2).square().mean(), -(second + first).square().mean()]


def checkpointed(players, x):
    return chase(players, x, lambda player, x: checkpoint(player, x, use_reentrant=False))


def state_of(players):
    return torch.cat([value.flatten().double() for value in nn.ModuleList(players).state_dict().values()])


def extragradient_step(players, x, lr):
    """Both passes start from the same buffers and generator, and those of the first are kept."""
    both = nn.ModuleList(players)
    start, generator = copy.deepcopy(both.state_dict()), torch.get_rng_state()

    def ascend():
        torch.set_rng_state(generator)
        pairs = zip(chase(players, x), players)
        slopes = [g for u, player in pairs for g in torch.autograd.grad(u, player.parameters(), retain_graph=True)]
        buffers = {name: buffer.clone() for name, buffer in both.named_buffers()}
        both.load_state_dict(start)
        for weight, slope in zip(both.parameters(), slopes):
            weight.detach().add_(slope, alpha=lr)
        return buffers

    kept = ascend()
    ascend()
    both.load_state_dict(kept, strict=False)


@pytest.mark.parametrize("utilities", [chase, checkpointed])
@pytest.mark.parametrize("layer", LAYERS)
def test_five_steps_are_those_of_plain_torch(layer, utilities):
    x, expected = rand(8, 2), networks(layer)
    for _ in range(5):
        extragradient_step(expected, x, 0.1)
    generator, players = torch.get_rng_state(), networks(layer)
    game = tg.ModuleGame(players, utilities, batch=x)
    take_steps(tg.optim.Extragradient(game.parameters(), game, lr=0.1), 5)
    close(state_of(players), state_of(expected), 1e-12)
    assert torch.equal(torch.get_rng_state(), generator)


@pytest.mark.parametrize("method", [tg.optim.EDA, tg.optim.ADA, tg.optim.Extragradient])
def test_buffers_change_once_per_step_in_training_mode_only(method):
    players = networks("batch norm")
    players[1].eval()
    game = tg.ModuleGame(players, chase)
    tg.Trainer(method(game.parameters(), game), data=[rand(8, 2)], eval_every=1).fit(3)
    assert [int(player[1].num_batches_tracked) for player in players] == [3, 0]


def test_a_buffer_may_be_replaced():
    class Seen(nn.Linear):
        def forward(self, x):
            self.seen = torch.cat([self.seen, x[:1, 0]])
            return super().forward(x)

    players = [Seen(2, 1).double() for _ in range(2)]
    for player in players:
        player.register_buffer("seen", rand(0))
    game = tg.ModuleGame(players, chase, batch=rand(4, 2))
    take_steps(tg.optim.EDA(game.parameters(), game), 3)
    close(players[0].seen, game.batch[0, 0].expand(3), 0)


def test_certificates_leave_the_masks_alone():
    def trained(eval_every):
        game = tg.ModuleGame(networks("dropout"), chase, output_constraints=lambda p, x: -p[0](x).mean())
        tg.Trainer(tg.optim.Extragradient(game.parameters(), game), data=[rand(8, 2)], eval_every=eval_every).fit(4)
        return game

    game = trained(1)
    assert torch.equal(game.profile, trained(100).profile)
    assert not torch.equal(game.utilities(game.profile), game.utilities(game.profile))


def test_checkpointed_utilities_have_the_gradients_of_plain_ones():
    def gradients(utilities):
        game = tg.ModuleGame(networks("batch norm"), utilities, batch=rand(8, 2).requires_grad_())
        a = (game.profile + 0.3).requires_grad_()
        return torch.cat([g.flatten() for g in torch.autograd.grad(game.utilities(a).sum(), (a, game.batch))]), game, a

    found, game, a = gradients(checkpointed)
    close(found, gradients(chase)[0], 1e-12)
    with pytest.raises(NotImplementedError, match="second derivatives"):
        torch.autograd.grad(game.utilities(a).sum(), a, create_graph=True)


def test_utilities_may_switch_modes_and_share_a_frozen_backbone():
    backbone = nn.BatchNorm1d(2, affine=False).double().eval()

    def utilities(players, x):
        backbone.train()
        values = chase(players, x)
        backbone.eval()
        return values

    game = tg.ModuleGame([nn.Sequential(backbone, nn.Linear(2, 1).double()) for _ in range(2)], utilities)
    tg.Trainer(tg.optim.EDA(game.parameters(), game), data=[rand(8, 2)]).fit(3)
    assert backbone.num_batches_tracked == 2 * 3


def test_weights_that_were_listed_beforehand_count():
    def trained(beforehand):
        players = networks("dropout")
        listed = list(players[0].parameters())

        def utilities(players, x):
            first, second = chase(players, x)
            return [first - sum(w.square().sum() for w in (listed if beforehand else players[0].parameters())), second]

        game = tg.ModuleGame(players, utilities, batch=rand(8, 2))
        with torch.no_grad():
            elsewhere = game.utilities(2 * game.profile)
        return torch.cat([elsewhere, take_steps(tg.optim.Extragradient(game.parameters(), game, lr=0.1), 3)])

    close(trained(True), trained(False), 1e-12)


def test_a_gradient_penalty_is_measured_as_it_is_trained():
    def utilities(players, x):
        x = x.detach().requires_grad_()
        slopes = [torch.autograd.grad(player(x).sum(), x, create_graph=True)[0] for player in players]
        return [-(slope - 1).square().mean() for slope in slopes]

    game = tg.ModuleGame([nn.Linear(2, 1, bias=False).double() for _ in range(2)], utilities, batch=rand(4, 2))
    solution = tg.Trainer(tg.optim.Extragradient(game.parameters(), game, lr=0.5)).fit(70)
    close(solution.profile, [1] * 4, 1e-6)


def test_freezing_too_late_is_pointed_out():
    game = tg.ModuleGame(networks("dropout"), chase, batch=rand(8, 2))
    optimizer = tg.optim.EDA(game.parameters(), game)
    game.players[0].requires_grad_(False)
    with pytest.warns(UserWarning, match="frozen after"):
        optimizer.step()


def stepped(players, utilities=chase, wrap=lambda step: step):
    game = tg.ModuleGame(players, utilities, batch=torch.linspace(-1, 1, 16, dtype=torch.float64).view(8, 2))
    step = wrap(tg.optim.Extragradient(game.parameters(), game, lr=0.1).step)
    for _ in range(3):
        step()
    return game.profile


def test_compiled_players_and_a_compiled_step():
    expected = stepped(networks("batch norm"))
    close(stepped([torch.compile(player, backend="aot_eager") for player in networks("batch norm")]), expected, 1e-12)
    close(stepped(networks("batch norm"), wrap=torch.compile(backend="aot_eager")), expected, 1e-12)


def test_a_stacked_tensor_of_utilities_and_hooks_on_weights_change_nothing():
    players, calls = networks("dropout"), []
    next(players[0].parameters()).register_hook(calls.append)
    close(stepped(players, lambda *given: torch.stack(chase(*given))), stepped(networks("dropout")), 1e-15)
    assert not calls


def test_a_write_to_a_weight_is_refused():
    game = tg.ModuleGame([nn.Embedding(3, 2)], lambda players, _: [players[0](torch.arange(3)).sum()])
    optimizer = tg.optim.Simultaneous(game.parameters(), game, 0.1)
    before, game.players[0].max_norm = take_steps(optimizer, 1), 0.1
    with pytest.raises(RuntimeError, match="wrote to a weight"):
        optimizer.step()
    assert torch.equal(game.profile, before)


def test_sparse_embeddings_train_as_dense_ones():
    def trained(sparse):
        torch.manual_seed(0)
        game = tg.ModuleGame([nn.Embedding(4, 2, sparse=sparse)], lambda players, x: [-players[0](x).square().sum()])
        trainer = tg.Trainer(tg.optim.Simultaneous(game.parameters(), game, 0.1), data=[torch.tensor([0, 2, 2])])
        return torch.cat([trainer.fit(2).lower_bound[None], game.profile])

    close(trained(True), trained(False), 1e-6)


def test_utilities_per_sample_are_refused():
    with pytest.raises(ValueError, match="Take the mean"):
        stepped(networks("dropout"), lambda players, x: [player(x) for player in players])
