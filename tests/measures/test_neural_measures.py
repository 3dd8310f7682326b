"""First-price auctions with two bidders whose values are uniform on (0, 1). The equilibrium bids v / 2."""

import itertools
import warnings

import pytest
import torch
from torch import nn

import torchgne as tg
from tests.support.board import Board
from tests.support.games import Market, close, rand, start, tensor, unconverged
from torchgne import constraints as C


class Bidder(nn.Module):
    """It starts at the bid `share * v`."""

    def __init__(self, share, width=16):
        super().__init__()
        self.share, self.body = share, nn.Sequential(nn.Linear(1, width), nn.Tanh(), nn.Linear(width, 1))
        for weight in self.body[-1].parameters():
            weight.detach().zero_()

    def forward(self, v):
        return self.share * v + self.body(v[:, None])[:, 0]


def auction(share, wins=lambda margin: torch.sigmoid(margin / 0.01), width=16, **options):
    def utilities(players, values):
        bids = [player(v) for player, v in zip(players, values.T)]
        return [((values[:, i] - bids[i]) * wins(bids[i] - bids[1 - i])).mean() for i in range(2)]

    return tg.ModuleGame([Bidder(share, width) for _ in range(2)], utilities, **options)


def minibatches(count, size):
    return list(torch.rand(count, size, 2))


def true_exploitability(share):
    """On a grid of values, rivals' values and bids, for the smoothed rule."""
    v, bids = (torch.arange(400) + 0.5) / 400, torch.linspace(-0.2, 1, 1201)

    def chance(bid):
        return torch.sigmoid((bid[:, None] - share * v) / 0.01).mean(-1)

    best = ((v[:, None] - bids) * chance(bids)).amax(-1)
    return 2 * (best - (1 - share) * v * chance(share * v)).mean().item()


def still(game, **options):
    return tg.Trainer(tg.optim.Simultaneous(game.parameters(), game, 1e-12), **options)


@pytest.mark.parametrize("share", [0.1, 0.9])
def test_the_estimate_is_within_a_tenth_far_from_equilibrium(share):
    game = auction(share, width=128)
    before = game.profile
    found = tg.estimate_exploitability(game, minibatches(200, 256), minibatches(50, 1024))
    assert found.mean.item() == pytest.approx(true_exploitability(share), rel=0.1)
    assert 0 < found.stderr < 0.02 * found.mean and found.regrets.sum().item() == pytest.approx(found.mean.item())
    assert torch.equal(game.profile, before) and game.batch is None


@pytest.mark.parametrize("count", [4, 200])
def test_the_estimate_is_near_zero_at_the_equilibrium(count):
    found = tg.estimate_exploitability(auction(0.5), minibatches(count, 64), minibatches(50, 1024))
    assert -0.005 < found.mean < true_exploitability(0.5) + 3 * found.stderr < 0.002


def targets(unit, *constraints, start=None, **options):
    """Each player's best weight is `unit` times their target, and each loses the squared distance in that unit."""

    def utilities(players, noise):
        return [-((p.weight[0, 0] / unit - t - noise) ** 2).mean() for p, t in zip(players, (2, -1))]

    players = [nn.Linear(1, 1, bias=False).double() for _ in range(2)]
    for player in players:
        player.weight.detach().fill_(-0.5 * unit if start is None else start)
    return tg.ModuleGame(players, utilities, constraints, **options)


@pytest.mark.parametrize(
    ("game", "expected"),
    [
        (targets(1), 6.5),
        (targets(1e3), 6.5),
        (targets(1e-4), 6.5),
        (targets(1e3, start=1e-3), 5),
        (targets(1, output_constraints=lambda p, _: [(s := (p[0].weight + p[1].weight).sum() + 1), -s]), 4.5),
        (targets(1, output_constraints=lambda p, _: 1 - (p[0].weight ** 2 + p[1].weight ** 2).sum()), 2 * 5**0.5 + 0.5),
        (targets(1, C.Box(-0.75, 1)), 5.25 + 0.1875),
        (targets(1, C.LinearInequality([1, 1], 0)), 6),
        (targets(1, output_constraints=lambda p, _: -(p[0].weight + p[1].weight).sum()), 6),
    ],
)
def test_estimates_in_other_units_and_under_constraints(game, expected):
    stream = (0.1 * torch.randn(32, dtype=torch.float64) for _ in itertools.count())
    found = tg.estimate_exploitability(game, stream, list(itertools.islice(stream, 200)))
    assert expected * 0.99 - 3 * found.stderr < found.mean < expected + 3 * found.stderr + 1e-12


def test_a_bidder_who_never_wins_finds_a_response():
    game = auction(0.1)
    game.players[1].body[-1].bias.detach().fill_(0.4)
    found = tg.estimate_exploitability(game, minibatches(100, 256), minibatches(20, 1024))
    v, bids = (torch.arange(400) + 0.5) / 400, torch.linspace(0, 1, 1001)
    best = ((v[:, None] - bids) * torch.sigmoid((bids[:, None] - 0.4 - 0.1 * v) / 0.01).mean(-1)).amax(-1).mean()
    assert found.regrets[0].item() == pytest.approx(best.item(), rel=0.1)


def test_a_profile_that_breaks_a_constraint_says_so():
    game = targets(1, output_constraints=lambda p, _: p[0].weight.sum() - 1)
    found = tg.estimate_exploitability(game, [rand(1)], [rand(1), rand(1)], steps=1, lr=0.1)
    assert found.violation == 1.5 and "violation 1.5" in repr(found)


def test_the_standard_error_is_that_of_the_held_out_mean():
    game, held_out = targets(1), list(rand(30, 4))
    found = tg.estimate_exploitability(game, list(rand(8, 4)), held_out, steps=20, lr=0.1)
    a, b, wanted = game.profile, found.best_response, tensor([2, -1])
    gains = tensor(
        [(((a - wanted - z[:, None]) ** 2 - (b - wanted - z[:, None]) ** 2).mean(0)).sum() for z in held_out]
    )
    close([found.mean, found.stderr], [gains.mean(), gains.std() / 30**0.5], 1e-12)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (lambda data: (Market(rand(3)), data, [rand(1)]), "must be a ModuleGame"),
        (lambda data: (targets(1), data, data), "other data than train"),
        (lambda data: (targets(1), [], data), "train has no minibatches"),
        (lambda data: (targets(1), data, iter(())), "held_out has no minibatches"),
        (lambda data: (targets(1), [tensor([torch.nan])], data), "NaN or inf on one of the first minibatches"),
        (lambda data: (targets(1), 3, data), "train must be an iterable"),
    ],
)
def test_bad_input_names_its_cause(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        tg.estimate_exploitability(*arguments([rand(1)]), steps=1, lr=0.1)


@pytest.mark.parametrize("width", [4, 128, 2048])
def test_wide_networks_that_bid_too_little_are_not_local(width):
    solution = still(auction(0.1, width=width, batch=torch.rand(512, 2))).fit(1)
    assert solution.status == "out of steps" and solution.tol < 1e-5 and solution.lower_bound > 0.1


RULES = {
    "gt": lambda margin: (margin > 0).float(),
    "sign": lambda margin: (1 + margin.sign()) / 2,
    "bernoulli": lambda margin: torch.bernoulli((margin / 0.01).sigmoid()),
    "multinomial": lambda margin: torch.distributions.Categorical(
        logits=torch.stack([0 * margin, 99 * margin], -1)
    ).sample(),
    "argmax": lambda margin: torch.stack([0 * margin, margin]).argmax(0),
}


@pytest.mark.parametrize("name", RULES)
def test_a_jump_that_hides_a_slope_is_pointed_out(name):
    def game():
        return auction(0.1, RULES[name], batch=torch.rand(256, 2))

    assert f"`{name}`" in tg.check(game()).problems[0]
    uses = [
        lambda g: tg.optim.Extragradient(g.parameters(), g, 0.1).step(),
        lambda g: tg.certify(g, g.profile),
        lambda g: tg.estimate_exploitability(g, minibatches(2, 8), minibatches(2, 8), steps=1, lr=0.1),
        tg.backward,
    ]
    for use in uses:
        with pytest.warns(UserWarning, match="player 0 jumps"):
            use(game())


def test_a_detached_utility_and_a_jump_in_a_constraint_are_pointed_out():
    players = [nn.Linear(1, 1) for _ in range(2)]
    detached = tg.ModuleGame(
        players, lambda p, x: [-p[0](x).square().mean(), p[1](x).mean().detach()], batch=torch.ones(1)
    )
    assert "player 1 is detached" in tg.check(detached).problems[0]
    rate = auction(
        0.1,
        batch=torch.rand(64, 2),
        output_constraints=lambda p, v: p[0](v[:, 0]).gt(0.05).float().mean() - p[0](v[:, 0]).mean(),
    )
    with pytest.warns(UserWarning, match="output_constraints jumps"):
        tg.backward(rate)


def test_nothing_to_gain_beside_a_jump_is_not_local():
    players = [nn.Linear(1, 1, bias=False) for _ in range(2)]
    game = tg.ModuleGame(players, lambda ps, x: [(p(x) > 1).float().mean() - p(x).square().mean() for p in ps])
    with pytest.warns(UserWarning, match="jumps"):
        solution = tg.Trainer(tg.optim.Simultaneous(game.parameters(), game, 0.5), data=[torch.ones(2, 1)]).fit(3)
    assert solution.lower_bound == 0 and solution.status == "out of steps"


@pytest.mark.parametrize(
    "wins",
    [
        lambda margin: torch.where(margin > 0, 1 - (-50 * margin.abs()).exp() / 2, (-50 * margin.abs()).exp() / 2),
        lambda margin: torch.stack([0 * margin, margin]).max(0).values,
        lambda margin: margin.sigmoid() + 0 * (margin > 0).float(),
    ],
)
def test_a_comparison_without_a_jump_is_no_fault(wins):
    game = auction(0.1, wins, batch=torch.rand(256, 2))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        still(game).fit(1)
    assert tg.check(game).ok


KINDS = {
    "list": lambda: minibatches(40, 64),
    "loader": lambda: torch.utils.data.DataLoader(torch.rand(2560, 2), 64, shuffle=True),
    "stream": lambda: (torch.rand(64, 2) for _ in itertools.count()),
}


@pytest.mark.parametrize("kind", KINDS)
def test_the_logged_lower_bound_does_not_fit_the_minibatch(kind):
    game = auction(0.5)
    trainer = still(game, data=KINDS[kind]())
    solution = trainer.fit(60)
    truth = true_exploitability(0.5)
    assert tg.certify(game, game.profile).lower > 10 * truth
    assert max(solution.lower_bound, *(entry["exploitability/local_lower_bound"] for entry in trainer.history)) < truth
    far = still(auction(0.1), data=KINDS[kind]())
    far.fit(10)
    assert 0.1 < far.history[-1]["exploitability/local_lower_bound"] < true_exploitability(0.1)


def test_certify_keeps_to_its_radius_and_steps():
    game = targets(1, batch=tensor([0]))
    near, far, idle = (
        tg.certify(game, game.profile, **options) for options in ({"radius": 0.25}, {"radius": 9}, {"max_steps": 0})
    )
    close([near.lower, far.lower, idle.lower], [6.25 - 2.25**2 + 0.25 - 0.25**2, 6.5, 0], 1e-5)
    close([near.radius, far.radius, idle.radius], [0.25, 9, 0.1])


@unconverged
def test_the_last_and_the_average_iterate_are_both_logged():
    game = tg.games.Bilinear.random(3, (4,))
    optimizer = tg.optim.Simultaneous([start(game)], game, 0.05)
    trainer = tg.Trainer(optimizer, patience=None)
    trainer.fit(10)
    entry = trainer.history[-1]
    each = [tg.exploitability(game, a, "ve") for a in (optimizer.profile, optimizer.average)]
    close([entry["exploitability/ve_last"], entry["exploitability/ve_average"]], [values.mean() for values in each])
    close(entry["exploitability/ve"], torch.minimum(*each).mean())


def test_the_trainer_logs_an_estimate_ones_own_metrics_or_nothing(tmp_path):
    def run(**options):
        torch.manual_seed(0)
        game, calls = targets(1), []
        stream = (0.1 * torch.randn(8, dtype=torch.float64) for _ in itertools.count())
        optimizer = tg.optim.Optimistic(game.parameters(), game, 0.1, base=torch.optim.Adam)
        trainer = tg.Trainer(optimizer, data=stream, callbacks=[lambda *_: calls.append(1)], certify=False, **options)
        trainer.fit(25)
        assert [entry["step"] for entry in trainer.history] == [0, 10, 20, 25] and len(calls) == 4
        return trainer

    def estimate(trainer):
        return tg.estimate_exploitability(
            trainer.optimizer.game, list(rand(4, 2) / 1e4), list(rand(4, 2) / 1e4), lr=0.1
        )

    silent, own = run(), run(metrics=lambda trainer: {"weight <b>": trainer.optimizer.profile[0]})
    logged = run(metrics=estimate, log_dir=tmp_path)
    assert not any("exploitability" in tag for entry in silent.history for tag in entry)
    assert own.history[-1]["weight <b>"] == own.optimizer.profile[0]
    assert torch.equal(logged.optimizer.profile, silent.optimizer.profile)
    close(Board(tmp_path).curve("exploitability/estimate")[0].value, 6.5, 1e-3)
    for bad, message in ((3, "must return a dict"), ({"step": 1}, "other than step"), ({"a": rand(2)}, "one number")):
        with pytest.raises((TypeError, ValueError), match=message):
            run(metrics=lambda _, bad=bad: bad)
