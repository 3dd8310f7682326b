"""Game trees, against a recursive referee, closed forms and OpenSpiel."""

import pickle
import sys
from fractions import Fraction

import pytest
import torch

import torchgne as tg
from tests.support import trees
from tests.support.games import close, take_steps, tensor
from torchgne.games import Chance, Decision, SequenceForm


def uniform(game):
    return game.from_logits(torch.zeros(sum(game.dims)))


@pytest.mark.parametrize("seed", range(12))
def test_random_trees(seed):
    root = trees.random_tree(seed, players=1 + seed % 4, depth=4 + seed % 2)
    game = SequenceForm(root)
    a = game.from_logits(2 * torch.randn(2, sum(game.dims)))
    policy = game.policy(a[1])
    close(game(a)[1], trees.expected(root, policy))
    close(game.nash_conv(a)[1], trees.nash_conv(root, policy))
    close(tg.exploitability(game, a), game.nash_conv(a), 1e-7)
    close(game.from_policy(policy), a[1])
    close(game.from_policy(dict(policy)), a[1])
    solution = tg.solve(game)
    assert solution.proved and trees.nash_conv(root, game.policy(solution)) < 1e-9


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_kuhn_poker(dtype):
    game = pickle.loads(pickle.dumps(SequenceForm(trees.kuhn(), player_names=["Ann", "Bob"], dtype=dtype)))
    solution = tg.solve(game)
    assert solution.proved and solution.profile.dtype == dtype
    close(game(solution.profile), [-1 / 18, 1 / 18], 1e-6)
    close(game.policy(solution)["Q bet"]["call"], 1 / 3, 1e-6)
    assert "Bob\n" in repr(game.policy(solution)) and "  K bet: call\n" in game.describe(solution) + "\n"


def test_a_constant_in_all_payoffs_changes_nothing():
    def shifted(node):
        if isinstance(node, Chance):
            return Chance([(p, shifted(child)) for p, child in node.branches])
        if isinstance(node, Decision):
            return Decision(node.player, node.information_set, {k: shifted(child) for k, child in node.actions.items()})
        return [value + 1e6 for value in node]

    root = trees.random_tree(3, players=3, depth=5)
    game = SequenceForm(shifted(root))
    solution = tg.solve(game)
    assert trees.nash_conv(root, game.policy(solution)) < 1e-9
    close(game(solution.profile) - 1e6, trees.expected(root, game.policy(solution)))


def test_probabilities_are_no_profile():
    game = SequenceForm(trees.kuhn())
    close(game.nash_conv(game.policy(uniform(game))), 11 / 12)
    with pytest.warns(UserWarning, match="not in sequence form"):
        game.nash_conv(torch.full((24,), 0.5))


def test_a_policy_network_is_trained_on_nash_conv():
    game = SequenceForm(trees.kuhn())
    logits = torch.randn(2, 24, dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(lambda z: game.nash_conv(game.from_logits(z)), logits)
    network = torch.nn.Linear(1, 24)
    optimizer = torch.optim.Adam(network.parameters(), 0.05)
    for _ in range(200):
        optimizer.zero_grad()
        (loss := game.nash_conv(game.from_logits(network(torch.ones(1))))).backward()
        optimizer.step()
    assert loss < 0.03


def inspection(fine, chance):
    """The inspector checks with probability 1 / (chance (1 + fine))."""

    def play(caught):
        honest = Decision(1, "inspect", {"check": [0, -1], "trust": [0, 0]})
        return Decision(
            0, "work", {"honest": honest, "cheat": Decision(1, "inspect", {"trust": [1, -4], "check": caught})}
        )

    return SequenceForm(play(Chance([(chance, [-fine, 0]), (1 - chance, [1, -4])])))


def test_payoffs_and_chances_have_batches_and_gradients():
    fine, chance = tensor([3, 7]).requires_grad_(), tensor(0.5).requires_grad_()
    game = inspection(fine, chance)
    checks = game.policy(tg.solve(game))["inspect"]["check"]
    close(checks, [0.5, 0.25])
    in_fine, in_chance = torch.autograd.grad(checks.sum(), (fine, chance))
    close(torch.cat([in_fine, in_chance[None]]), [-1 / 8, -1 / 32, -1.5])
    close(tg.solve(inspection(Fraction(3), Fraction(1, 2))).profile, tg.solve(game).profile[0])


@pytest.mark.parametrize("method", [tg.optim.Extragradient, tg.optim.EDA])
@pytest.mark.parametrize("geometry", ["entropy", "euclidean"])
def test_first_order_methods_solve_kuhn_poker(method, geometry):
    game = SequenceForm(trees.kuhn())
    optimizer = method([torch.nn.Parameter(uniform(game))], game, geometry=geometry)
    solution = tg.Trainer(optimizer).fit(max_steps=3000, tol=1e-5)
    assert solution.proved and trees.nash_conv(trees.kuhn(), game.policy(solution)) <= 1e-5


def test_ada_lowers_nash_conv_by_mirror_steps():
    game = SequenceForm(trees.kuhn())
    optimizer = tg.optim.ADA([torch.nn.Parameter(uniform(game))], game, 2.0, geometry="entropy", inner_steps=3)
    assert game.nash_conv(take_steps(optimizer, 100)) < game.nash_conv(uniform(game)) / 10


def test_a_mirror_step_is_multiplicative_weights_on_the_pure_strategies():
    game = SequenceForm(Decision(0, "first", {"out": [1], "in": Decision(0, "second", {"a": [3], "b": [-1]})}))
    optimizer = tg.optim.Simultaneous([torch.nn.Parameter(uniform(game))], game, 0.3, geometry="entropy")
    weights = tensor([0.5, 0.25, 0.25]) * (0.6 * tensor([1, 3, -1])).exp()
    close(take_steps(optimizer, 2)[[0, 2, 3]], weights / weights.sum())


def test_a_deep_tree_does_not_overflow_the_stack():
    node = [1, 1]
    for level in range(3000):
        node = Decision(level % 2, level, {"stop": [0, 0], "go": node})
    game = SequenceForm(node)
    going = game.from_logits(tensor([-torch.inf, 0]).repeat(3000))
    close(game(going), [1, 1])
    going[0], going[1:3000] = 1, 0
    close(game.nash_conv(going), 1)


def doubled(times):
    node = [0]
    for _ in range(times):
        node = Chance([(0.5, node), (0.5, node)])
    return node


def cycle():
    node = Decision(0, "again", {"stop": [0]})
    node.actions["go"] = node
    return node


REFUSED = {
    "lacks perfect recall.*information set 'forgot' both after their move 'a' at 'first'": (
        lambda: Decision(0, "first", dict.fromkeys("ab", Decision(0, "forgot", {"x": [0], "y": [1]})))
    ),
    "information set 's' has the actions": (
        lambda: Chance([(0.5, Decision(0, "s", {"x": [0]})), (0.5, Decision(0, "s", {"y": [0]}))])
    ),
    "more than the 1,000,000 nodes": lambda: doubled(40),
    "has a cycle": cycle,
    "sum to 1": lambda: Chance([(0.5, [0]), (0.4, [1])]),
    "payoff for each of the": lambda: Chance([(0.5, [0]), (0.5, [1, 2])]),
    "player of 's' is 2": lambda: Decision(2, "s", {"x": [0, 0]}),
    "must be a Decision, a Chance": lambda: Decision(0, "s", {"x": 3}),
    "list of pairs": lambda: Chance([0.5, 0.5]),
    "contains NaN": lambda: Decision(0, "s", {"x": [float("nan")]}),
}


@pytest.mark.parametrize("text", REFUSED)
def test_bad_trees(text):
    with pytest.raises((ValueError, TypeError), match=text):
        SequenceForm(REFUSED[text]())


def test_a_bad_policy_names_its_set():
    game = SequenceForm(trees.kuhn())
    with pytest.raises(ValueError, match="sum to 1, but not so at 'Q'"):
        game.from_policy(dict(game.policy(uniform(game))) | {"Q": [0.5, 0.6]})


@pytest.mark.parametrize("name", ["kuhn_poker(players=3)", "leduc_poker", "matrix_rps", "tiny_hanabi"])
def test_nash_conv_is_openspiels(name):
    pyspiel = pytest.importorskip("pyspiel")
    game, spiel = SequenceForm.from_openspiel(name), pyspiel.load_game(name)
    spiel = pyspiel.convert_to_turn_based(spiel) if name == "matrix_rps" else spiel
    a = game.from_logits(torch.randn(sum(game.dims)))
    table, policy = pyspiel.UniformRandomPolicy(spiel).policy_table(), game.policy(a)
    table = {key: [(move, float(p)) for (move, _), p in zip(own, policy[key].values())] for key, own in table.items()}
    close(game.nash_conv(a), pyspiel.nash_conv(spiel, table))
    if name == "leduc_poker":
        close(game.nash_conv(uniform(game)), 4.747222, 1e-6)
        close(game(tg.solve(game).profile)[0], -0.0856064, 1e-7)


def test_openspiels_games_that_cannot_be_used(monkeypatch):
    pytest.importorskip("pyspiel")
    for name, text in {"chess": "far more than the 1,000,000 nodes", "poker": "no game of OpenSpiel's"}.items():
        with pytest.raises(ValueError, match=text):
            SequenceForm.from_openspiel(name)
    monkeypatch.setitem(sys.modules, "pyspiel", None)
    with pytest.raises(ImportError, match=r"torchgne\[openspiel\]"):
        SequenceForm.from_openspiel("kuhn_poker")
