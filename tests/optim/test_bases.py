"""Torch's optimizers as the base of ours, and parameter groups. Loops written by hand are the judge."""

import copy
import io
import pickle
from functools import partial

import pytest
import torch
from torch import nn
from torch.optim import SGD, Adam, AdamW, RMSprop, lr_scheduler

import torchgne as tg
from tests.support.by_hand import Loop
from tests.support.games import F64, Market, close, functional, rand, start, take_steps, tensor
from torchgne import constraints as C
from torchgne import optim

METHODS = {
    "Simultaneous": {},
    "Alternating": {"steps": (1, 3, 2)},
    "Optimistic": {},
    "Extragradient": {},
    "EDA": {},
    "ADA": {"reg": 0.3, "inner_steps": 3},
}
every_method = pytest.mark.parametrize("name", METHODS)


def networks():
    torch.manual_seed(1)
    return [nn.Sequential(nn.Linear(2, width), nn.Tanh(), nn.Linear(width, 1)).double() for width in (3, 4, 2)]


def chase(players, x):
    first, second, third = (player(x) for player in players)
    losses = first - x[:, :1] - second / 2, second + first * third, third - x[:, 1:] + first
    return [-loss.square().mean() for loss in losses]


def own_groups(players):
    rates, decays = (0.02, 0.005, 0.01), (0.1, 0, 0.3)
    return [{"params": p.parameters(), "lr": lr, "weight_decay": d} for p, lr, d in zip(players, rates, decays)]


def one_group(players):
    return [{"params": nn.ModuleList(players).parameters(), "lr": 0.01}]


def ours(name, groups=own_groups, constraints=(), **options):
    game = tg.ModuleGame(networks(), chase, constraints, batch=torch.linspace(-1, 2, 16, dtype=F64).view(8, 2))
    return getattr(optim, name)(groups(game.players), game, **METHODS[name], **options)


def by_hand(optimizer, groups, base, **options):
    return Loop(networks(), partial(chase, x=optimizer.game.batch), groups, base, **options)


def assert_alike(name, optimizer, loop, after_step=lambda: None):
    first = optimizer.profile
    for _ in range(12):
        optimizer.step()
        getattr(loop, name)(**METHODS[name])
        after_step()
        close(optimizer.profile, loop.profile(), 1e-11)
    assert (optimizer.profile - first).abs().max() > 0.01


@every_method
@pytest.mark.parametrize("groups", [one_group, own_groups])
@pytest.mark.parametrize("base", [Adam, partial(AdamW, betas=(0.5, 0.9)), partial(RMSprop, momentum=0.5), None])
def test_each_method_is_its_loop_by_hand(name, groups, base):
    optimizer = ours(name, groups, base=base)
    assert_alike(name, optimizer, by_hand(optimizer, groups, base or SGD))
    assert all(weight.grad is None for weight in optimizer.game.parameters())


@every_method
@pytest.mark.parametrize("base", [Adam, None])
def test_with_clipping_and_a_box(name, base):
    optimizer = ours(name, constraints=[C.Box(-0.7, 0.7)], base=base, max_grad_norm=0.4)
    for weight in optimizer.game.parameters():
        weight.detach().clamp_(-0.7, 0.7)
    loop = Loop(list(optimizer.game.players), partial(chase, x=optimizer.game.batch), own_groups, base or SGD, 0.4, 0.7)
    assert_alike(name, optimizer, loop)


SCHEDULERS = {
    "one cycle": lambda optimizer: lr_scheduler.OneCycleLR(optimizer, [0.05, 0.02, 0.01], total_steps=20),
    "by player": lambda optimizer: lr_scheduler.LambdaLR(optimizer, [lambda t, k=k: 1 / (1 + k * t) for k in range(3)]),
}


@every_method
@pytest.mark.parametrize(("scheduler", "base"), [("one cycle", Adam), ("by player", Adam), ("by player", None)])
def test_schedulers_reach_the_base(name, scheduler, base):
    def groups(players):
        return [{"params": player.parameters(), "lr": 0.03} for player in players]

    optimizer = ours(name, groups, base=base)
    loop = by_hand(optimizer, groups, base or SGD)
    schedulers = [SCHEDULERS[scheduler](each) for each in (optimizer, loop.for_a, loop.for_b)]
    loop.for_b.step()
    assert_alike(name, optimizer, loop, lambda: [each.step() for each in schedulers])


@every_method
def test_momentum_in_a_group_is_used(name):
    def groups(players):
        return [{"params": player.parameters(), "lr": 0.02, "momentum": 0.3 * i} for i, player in enumerate(players)]

    optimizer = ours(name, groups)
    assert_alike(name, optimizer, by_hand(optimizer, groups, SGD))


def test_the_rate_may_come_from_the_base():
    optimizer = ours("EDA", lambda players: nn.ModuleList(players).parameters(), base=partial(Adam, lr=0.01))
    assert_alike("EDA", optimizer, by_hand(optimizer, one_group, Adam))


@every_method
@pytest.mark.parametrize("base", [Adam, None])
def test_a_checkpoint_and_a_copy_go_on_exactly(name, base, tmp_path):
    def trainer():
        optimizer = ours(name, base=base)
        data = [torch.linspace(-k, 2, 16, dtype=F64).view(8, 2) for k in range(3)]
        return tg.Trainer(optimizer, data=data, scheduler=lr_scheduler.ExponentialLR(optimizer, 0.9), eval_every=4)

    first, second = trainer(), trainer()
    first.fit(4)
    first.save(tmp_path / "run.pt")
    second.load(tmp_path / "run.pt")
    assert torch.equal(first.fit(4).profile, second.fit(4).profile)
    assert [entry | {"seconds": 0} for entry in first.history] == [entry | {"seconds": 0} for entry in second.history]
    twins = copy.deepcopy(first.optimizer), pickle.loads(pickle.dumps(first.optimizer))
    expected = take_steps(first.optimizer, 3)
    assert all(torch.equal(take_steps(twin, 3), expected) for twin in twins)


def test_a_state_dict_of_another_base_is_refused():
    file = io.BytesIO()
    torch.save(ours("EDA", base=Adam).state_dict(), file)
    for base in (RMSprop, None):
        with pytest.raises(ValueError, match="its base is Adam"):
            ours("EDA", base=base).load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


def test_a_step_that_fails_leaves_the_weights():
    optimizer = ours("Extragradient", base=Adam)
    before = take_steps(optimizer, 2)
    optimizer.register_projection_hook(lambda profile: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        optimizer.step()
    assert torch.equal(optimizer.profile, before)


def test_a_hook_may_write_in_place():
    optimizer = ours("Alternating", base=Adam)
    optimizer.register_projection_hook(lambda profile: (profile.clamp_(-0.3, 0.3), None)[1])
    assert take_steps(optimizer, 2).abs().max() == 0.3


def decayed(optimizer, steps):
    scheduler = lr_scheduler.ExponentialLR(optimizer, 1e-3 ** (1 / steps))
    for _ in range(steps):
        optimizer.step()
        scheduler.step()
    return optimizer.profile


@every_method
@pytest.mark.parametrize("base", [None, partial(Adam, betas=(0.5, 0.9))])
def test_unequal_moves_under_a_shared_cap_stop_at_the_variational_equilibrium(name, base):
    game = Market(tensor([[0.1, 0.9, 0.5], [1.0, 0.0, 0.2]]))
    groups = [{"params": [start(game, rand(2, 1))], "lr": lr} for lr in (0.1, 0.03, 0.2)]
    optimizer = getattr(optim, name)(groups, game, base=base, **METHODS[name])
    close(take_steps(optimizer, 600) if base is None else decayed(optimizer, 1200), game.equilibrium(), 5e-3)


@pytest.mark.parametrize("name", ["Simultaneous", "Alternating", "Optimistic", "Extragradient"])
@pytest.mark.parametrize("geometry", ["euclidean", "entropy"])
def test_adam_on_simplices_stops_at_the_equilibrium(name, geometry):
    # Each player wants to be near their own point, in a norm that makes Adam's steps differ.
    weights, wanted = tensor([1, 10, 3, 5, 1, 2]), tensor([0.9, 0.4, -0.5, 0.5, 0.6, 0.4])
    game = functional([3, 3], lambda a: -(weights * (a - wanted) ** 2).unflatten(-1, (2, 3)).sum(-1), C.Simplex())
    expected = [0.9 - 3 / 11, 0.4 - 0.3 / 11, 0, 0.5 - 1 / 17, 0.6 - 5 / 17, 0.4 - 2.5 / 17]
    base = partial(Adam, betas=(0.5, 0.9))
    close(decayed(getattr(optim, name)([start(game)], game, 0.2, base=base, geometry=geometry), 500), expected, 2e-3)


@pytest.mark.parametrize("name", ["Optimistic", "Extragradient"])
@pytest.mark.parametrize("rates", [(0.1, 0.03), (0.1, 0.001)])
def test_the_gradient_mapping_is_not_too_stiff_for_the_fastest_player(name, rates):
    game = functional([1, 1], lambda a: -((a - tensor([9, 0])) ** 2) / 2, C.LinearInequality([1, 0.01], 1))
    groups = [{"params": [start(game, [-0.1])], "lr": lr} for lr in rates]
    optimizer = getattr(optim, name)(groups, game)
    price = 8 / 1.0001
    close(take_steps(optimizer, 300)[0], 9 - price, 2e-4)


def test_a_group_may_give_its_players_steps():
    def groups(players):
        return [group | {"steps": count} for group, count in zip(own_groups(players), METHODS["Alternating"]["steps"])]

    game = ours("Alternating").game
    assert torch.equal(take_steps(optim.Alternating(groups(game.players), game), 2), take_steps(ours("Alternating"), 2))


def test_players_in_one_tensor_alternate_as_those_in_their_own():
    game = functional([2, 1], lambda a: -torch.stack([(a - 1).square().sum(-1), (a.sum(-1) - 2) ** 2], -1))
    whole = optim.Alternating([start(game, [0, 3, 1])], game, 0.1, base=Adam, steps=(2, 1))
    apart = optim.Alternating([start(game, [0, 3]), start(game, [1])], game, 0.1, base=Adam, steps=(2, 1))
    assert torch.equal(take_steps(whole, 7), take_steps(apart, 7)) and whole.gradient_evaluations == 21


def test_instances_with_a_base_end_one_by_one():
    game = Market(rand(3, 3))
    trainer = tg.Trainer(optim.Extragradient([start(game)], game, 0.1, base=partial(SGD, momentum=0.2)))
    close(trainer.fit(500).profile, game.equilibrium(), 1e-6)


def grouped(**options):
    return lambda players: [{"params": player.parameters(), **options} for player in players]


@pytest.mark.parametrize(
    ("groups", "options", "message"),
    [
        (grouped(maximize=True), {"lr": 0.1}, "maximize=True is refused"),
        (grouped(), {"base": partial(Adam, maximize=True)}, "maximize=True is refused"),
        (grouped(betas=(0.5, 0.9)), {"lr": 0.1}, "sets betas.*SGD"),
        (grouped(momentum=0.9), {"base": Adam}, "sets momentum.*Adam"),
        (grouped(weight_decay=0.1), {}, "weight_decay needs a number for lr"),
        (grouped(), {"max_grad_norm": 1}, "max_grad_norm needs a number for lr"),
        (grouped(), {"base": Adam([nn.Parameter(torch.ones(1))])}, "base must be a class"),
        (grouped(), {"base": lambda groups: None}, "base must return"),
        (grouped(), {"base": lambda groups: Adam([nn.Parameter(torch.ones(1))])}, "groups that it is given"),
        (one_group, {"base": torch.optim.LBFGS}, "LBFGS: it needs a closure"),
        (grouped(), {"lr": 0.1, "geometry": "entropic"}, "geometry must be"),
        (grouped(), {"lr": 0.1, "multiplier_lr": 0.1}, "multiplier_lr was given"),
        (grouped(max_grad_norm=-1), {"lr": 0.1}, "max_grad_norm must be"),
        (lambda players: [*own_groups(players)[:2], {"params": players[2].parameters()}], {}, "needs an lr"),
    ],
)
def test_an_option_is_used_or_refused(groups, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        ours("EDA", groups, **options)


def test_what_other_optimizers_cannot_use_is_refused():
    game = Market(rand(3))
    with pytest.raises(ValueError, match="Newton has no option weight_decay"):
        optim.Newton([{"params": [start(game)], "weight_decay": 0.1}], game)
    with pytest.raises(ValueError, match="Simultaneous needs an lr"):
        optim.Simultaneous([start(game)], game)
    with pytest.raises(ValueError, match="one count for each of the 3 players"):
        optim.Alternating([start(game)], game, 0.1, steps=(1, 2))
    with pytest.raises(ValueError, match="weight_decay would not lead to an equilibrium"):
        optim.EDA([start(game)], game, base=AdamW).step()
    optim.EDA([{"params": [start(game)], "name": "all", "weight_decay": 0}], game).step()


def test_backward_adds_each_players_own_gradient():
    optimizer = ours("Simultaneous")
    game, loop = optimizer.game, by_hand(optimizer, own_groups, Adam)
    for _ in range(2):
        values = tg.backward(game)
        loop.own_gradients()
    close(values, torch.stack(chase(game.players, game.batch)), 0)
    for weight, twin in zip(game.parameters(), nn.ModuleList(loop.a).parameters()):
        close(weight.grad, twin.grad, 1e-14)


def test_backward_reaches_what_a_profile_was_computed_from():
    game = Market(nn.Parameter(rand(2, 3)))
    logs, parts = nn.Parameter(rand(2, 3)), [nn.Parameter(rand(2, 1)) for _ in range(3)]
    close(tg.backward(game, logs.exp()), game(logs.exp()), 1e-14)
    tg.backward(game, parts)

    def field(a):
        return a + a.sum(-1, keepdim=True) + game.cost - 12

    close(logs.grad, field(logs.exp()) * logs.exp(), 1e-12)
    close(torch.cat([part.grad for part in parts], -1), field(torch.cat(parts, -1)), 1e-12)
    assert game.cost.grad is None
    for bad in (None, rand(2, 3), parts[:2]):
        with pytest.raises(ValueError, match="a must"):
            tg.backward(game, bad)


def test_options_may_change_between_steps_and_a_rate_may_be_0():
    optimizer = ours("Simultaneous", grouped(lr=0.02))
    loop = by_hand(optimizer, grouped(lr=0.02), SGD)
    for changes in ({}, {"weight_decay": 0.5}, {"lr": 0.0}, {"lr": 0.01, "momentum": 0.5}):
        for groups in (optimizer.param_groups, loop.for_a.param_groups):
            groups[1].update(changes)
        assert_alike("Simultaneous", optimizer, loop)


@pytest.mark.parametrize("base", [Adam, None])
def test_eda_takes_the_steps_of_extragradient(base):
    close(*(take_steps(ours(name, base=base), 20) for name in ("EDA", "Extragradient")), 1e-9)
