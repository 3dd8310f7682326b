"""Models by name, against closed forms."""

import copy
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.board import Board
from tests.support.games import close, tensor, unconverged


def margin(v):
    return 12 - v.output.sum(-1, keepdim=True) - v.cost


def north(v):
    return (margin(v) * v.output)[..., 0]


def south(v):
    return (margin(v) * v.output)[..., 1]


def room(v):
    return v.limit - v.output.sum(-1)


def duopoly(limit=5.0, cost=(1.0, 3.0), **options):
    """With a limit L below 20/3, the outputs are L/2 + 1 and L/2 - 1, and its price is 10 - 1.5 L."""
    model = tg.Model(**options)
    model.variable("output", index={"plant": ["coal", "gas"]}, owner=["north", "south"], lower=0, upper=10)
    model.data("cost", cost, shape=2)
    model.data("limit", limit, shape=())
    model.utility("south", south)
    model.utility("north", north)
    model.inequality("cap", room)
    return model


def is_linear(model):
    return model.game()._constraint_set(torch.float64).region.linear


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_results_come_by_name(dtype):
    model = duopoly(tensor([5, 9]), dtype=dtype)
    result = model.solve()
    assert result.solution.proved.all() and result["output"].dtype == dtype and is_linear(model)
    close(result["output"], [[3.5, 1.5], [13 / 3, 7 / 3]], 1e-5)
    close(result.prices["cap"], [2.5, 0], 1e-5)
    close(result.slacks["cap"], [0, 7 / 3], 1e-5)
    close(result.utilities["north"], [21, 169 / 9], 1e-5)
    assert result.binding["cap"].tolist() == [True, False] and not result.binding["output"].any()
    assert result.unique["output"].all() and result.unique["cap"].all()


def test_players_own_any_blocks():
    targets = torch.arange(6.0).double().reshape(3, 2)
    model = tg.Model()
    model.variable("x", shape=(3, 2), owner=["b", "a", "b"])
    model.variable("y", owner="c")
    model.variable("z", shape=2, owner="a", upper=[0.5, 9])
    model.utility(["c", "b"], lambda v: -torch.stack([(v.y - 7) ** 2, (v.x - targets).square().sum((-1, -2))], -1))
    model.utility("a", lambda v: -(v.x - 2 * targets).square().sum((-1, -2)) - (v.z - 1).square().sum(-1))
    result = model.solve()
    assert model.game().dims == (4, 4, 1) and result.binding["z"].tolist() == [True, False]
    close(result["x"], [[0, 1], [4, 6], [4, 5]])
    close(torch.cat([result["y"][None], result["z"]]), [7, 0.5, 1])
    close(model.profile(dict(result.values)), result.solution.profile)


@pytest.mark.parametrize(("target", "price"), [(1, 2), (3, -2)])
@pytest.mark.parametrize("curved", [False, True])
def test_an_equality_has_one_signed_price(target, price, curved):
    model = tg.Model()
    model.variable("x", owner="one", lower=0.1)
    model.utility("one", lambda v: -((v.x - 2) ** 2))
    model.equality("fixed", lambda v: (target**2 - v.x**2) / (2 * target) if curved else target - v.x)
    assert is_linear(model) != curved
    close(model.solve(local=curved).prices["fixed"], price)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("declared", [False, True])
def test_captured_tensors_bring_their_batch(count, declared):
    cost, weight = torch.linspace(1, 2, count).double(), torch.linspace(1, 3, count).double()
    model = tg.Model(batch_shape=(count,) if declared else None)
    model.variable("x", shape=2, owner="one", lower=0)
    model.utility("one", lambda v: (v.x * (9 - cost[..., None] - v.x / 2)).sum(-1))
    model.inequality("each", lambda v: 3 - weight[..., None] * v.x)
    result = model.solve()
    assert is_linear(model) and result.prices["each"].shape == (count, 2)
    close(result["x"], (3 / weight)[:, None].expand(-1, 2))
    close(result.prices["each"], ((9 - cost - 3 / weight) / weight)[:, None].expand(-1, 2))


def test_code_for_one_profile_serves_a_batch():
    model = tg.Model()
    model.variable("x", shape=2, owner=[0, 1], lower=0, upper=tensor([[9], [9], [2]]))
    model.utility(0, lambda v: v.x[0] * (11 - v.x.sum()))
    model.utility(1, lambda v: v.x[1] * (9 - v.x.sum()))
    model.inequality("cap", lambda v: tensor([5, 6, 6]) - v.x.sum(), shape=())
    close(model.solve()["x"], [[3.5, 1.5], [4, 2], [2, 2]])
    model.inequality("unclear", lambda v: tensor([5, 6, 6]) - v.x.sum())
    with pytest.raises(ValueError, match="could begin with the batch or with rows"):
        model.game()


def test_price_takers_meet_a_demand_that_depends_on_the_price():
    cost = tensor([1, 2]).requires_grad_()
    model = tg.Model()
    model.variable("supply", shape=2, owner=["a", "b"], lower=0)
    model.price("p", lambda v: v.supply.sum(-1) - (10 - v.p))
    model.utility(["a", "b"], lambda v: v.p[..., None] * v.supply - cost * v.supply**2 / 2)
    result = model.solve()
    assert (
        result.solution.proved and result.binding["p"] and result.unique["p"] and list(result.values) == ["supply", "p"]
    )
    close(torch.cat([result["p"][None], result["supply"]]), [4, 4, 2])
    close(torch.autograd.grad(result["p"], cost)[0], [1.6, 0.4])
    close(model.read(tg.compile(model.game())())["p"], 4)


def test_isoelastic_demand_at_prices_far_from_the_start():
    costs, worth = 100 * tensor([[1, 4, 2], [3, 2, 5]]), 100 * tensor([9, 12, 14])
    model = tg.Model()
    model.variable("x", shape=(2, 3), owner=["a", "b"], lower=0)
    model.price("p", lambda v: v.x.sum(-2) - (worth / v.p) ** 2, shape=3, lower=0.1)
    model.utility(["a", "b"], lambda v: ((v.p[..., None, :] - costs) * v.x).sum(-1))
    model.inequality("supply", lambda v: 8 - v.x.sum(-1))
    result = model.solve()
    close(result["x"].sum(0), (worth / result["p"]) ** 2)
    close(torch.minimum(result["x"], costs + result.prices["supply"][:, None] - result["p"]), 0)


def test_a_result_outlives_a_change_of_data():
    limit = torch.tensor(5)
    model = duopoly(limit)
    first = model.solve()
    limit.fill_(9)
    close(model.solve()["output"], [13 / 3, 7 / 3])
    close(torch.stack([first.utilities["north"], first.slacks["cap"]]), [21, 0])
    with pytest.raises(ValueError, match="data has changed"):
        first.unique["output"]


def test_a_sweep_that_is_as_long_as_another_axis():
    model = duopoly(tensor([5, 9]))
    model.inequality("each", lambda v: v.limit - v.output)
    with pytest.raises(ValueError, match=r"'each' uses one instance's 'limit' in the others.*v.limit\[..., None\]"):
        model.game()


@pytest.mark.parametrize(("stock", "lower", "price"), [(2, 0, 3), (7, 0, 0), (7, None, -2)])
def test_a_price_clears_its_market(stock, lower, price):
    model = tg.Model()
    model.variable("use", owner="buyer")
    model.utility("buyer", lambda v: (5 - v.p) * v.use - v.use**2 / 2)
    model.price("p", lambda v: stock - v.use, lower=lower)
    result = model.solve()
    close(result.prices["p"], price)
    assert result.binding["p"] == bool(price)


def test_budgets_depend_on_prices_and_do_not_bind_them():
    shares, owned = tensor([[0.3, 0.7], [0.6, 0.4]]), tensor([[1, 0], [0, 2]])
    model = tg.Model()
    model.variable("x", shape=(2, 2), owner=["a", "b"], lower=0)
    model.price("p", lambda v: (owned - v.x).sum(-2), shape=2, lower=[1, 0], upper=[1, 99])
    model.utility(["a", "b"], lambda v: (shares * v.x.log()).sum(-1))
    model.inequality("budget", lambda v: (v.p[..., None, :] * (owned - v.x)).sum(-1))
    result = model.solve()
    close(result["p"], [1, 7 / 12])
    close(result.prices["budget"], [1, 6 / 7])
    assert result.unique["budget"].all() and result.binding["budget"].all()


@pytest.mark.parametrize("batch", [(), (2,)])
def test_gradients_reach_bounds_limits_and_coefficients(batch):
    def outcome(upper, limit, weights):
        model = tg.Model()
        model.variable("x", shape=3, owner=["a", "b", "b"], upper=upper)
        model.utility(["a", "b"], lambda v: -(v.x - 5).square().sum(-1, keepdim=True) * tensor([1, 2]))
        model.inequality("rows", lambda v: torch.stack([limit - (weights * v.x).sum(-1), limit + 50 - v.x[..., 0]], -1))
        result = model.solve()
        return result["x"], result.prices["rows"], result.utilities["a"]

    data = tensor([1, 9, 9]), 4 + torch.rand(batch).double(), tensor([0.1, 2, 0])
    assert torch.autograd.gradcheck(outcome, [each.requires_grad_() for each in data], atol=1e-6, fast_mode=True)


@pytest.mark.filterwarnings("ignore:.*torch.jit.script")
@pytest.mark.parametrize("transform", [torch.func.jacrev, torch.func.jacfwd])
def test_torch_func(transform):
    close(transform(lambda limit: duopoly(limit).solve().prices["cap"])(tensor(5)), -1.5)


def test_rows_follow_their_data():
    weights, limit, power = tensor([1, 1]), tensor(5), [1]
    model = duopoly(99.0)
    model.inequality("other", lambda v: limit - (weights * v.output ** power[0]).sum(-1))
    solver = tg.compile(model.game())
    close(solver().profile, [3.5, 1.5])
    weights.copy_(tensor([1, 0]))
    limit.fill_(1).requires_grad_()
    for solution in (solver(), tg.solve(model.game())):
        close(solution.profile, [1, 4])
        close(torch.autograd.grad(solution.profile[1], limit)[0], -0.5)
    power[0] = 2
    with pytest.raises(ValueError, match="'other' was affine when the game was built"):
        model.solve()


def test_the_game_is_an_ordinary_module():
    game = duopoly(4.0, (2.0, 2.0)).game()
    for other in (copy.deepcopy(game), pickle.loads(pickle.dumps(game))):
        other.load_state_dict(duopoly().game().state_dict())
        close(tg.solve(other).profile, [3.5, 1.5])
        close(tg.solve(other.float()).profile, [3.5, 1.5], 1e-6)
    close(tg.solve(game).profile, [2, 2])


def test_the_trainer_and_plots_use_the_names(tmp_path):
    model = duopoly()
    model.inequality("line $1$", lambda v: 8 - v.output - v.output.flip(-1) / 2, index=["in", "out"])
    game = model.game()
    solution = tg.Trainer(
        tg.optim.Extragradient([game.init_profile()], game, lr=0.05, base=torch.optim.Adam), log_dir=tmp_path
    ).fit(max_steps=3000)
    close(model.read(solution)["output"], [3.5, 1.5], 1e-4)
    tags = set(Board(tmp_path).tags("scalars"))
    assert {"regret/north", "utility/south", "multiplier/cap", "multiplier/line $1$[out]"} <= tags
    assert [label.get_text() for label in tg.plot.regrets(game, [1, 1]).get_xticklabels()] == ["north", "south"]
    assert tg.plot.phase_portrait(game, resolution=5).get_ylabel() == "output[gas]"
    plt.close("all")


def test_an_empty_set_names_the_constraints_that_conflict(tmp_path):
    model = duopoly(tensor([5, 2]))
    model.inequality("idle", lambda v: 50 - v.output, index=["coal", "gas"])
    model.inequality("contract", lambda v: v.output - tensor([3, -5]), index=["coal", "gas"])
    conflict = r"hese conflict: cap; contract\[coal\]; the bounds of output\[gas\]"
    with pytest.warns(tg.ConvergenceWarning, match=f"at 1, t{conflict}$"):
        model.solve().solution.save(tmp_path / "solution.pt")
    assert "contract[coal]" in repr(tg.Solution.load(tmp_path / "solution.pt"))
    assert "contract[coal]; the bounds of output[gas]" in tg.check(model.game()).problems[0]


@unconverged
@pytest.mark.parametrize(
    ("utility", "advice", "finding"),
    [
        (lambda v: v.bonus[..., 1], "'boss' gains the most, by changing bonus[large]", "No problems"),
        (lambda v: (-1 - v.bonus).log().sum(-1), "not finite for 'boss'", "player 'boss'"),
    ],
)
def test_advice_names_the_player(utility, advice, finding):
    model = duopoly()
    model.variable("bonus", index=["small", "large"], owner="boss", lower=0)
    model.utility("boss", utility)
    assert advice in repr(model.solve(restarts=0)) and finding in repr(tg.check(model.game()))


MISTAKES = {
    "'cap' is taken already": lambda m: m.variable("cap", owner="north"),
    "'north' has a utility already": lambda m: m.utility("north", north),
    "no utility is given for 'east', who owns 'y'": lambda m: m.variable("y", owner="east"),
    "no player 'nroth'. Did you mean 'north'": lambda m: m.utility("nroth", north),
    "players of constraint 'c': the model has no player 'x'": lambda m: m.inequality("c", room, players=["x"]),
    "constraint 'c': the model has no variable, price or data 'outptu'. Did you mean 'output'": (
        lambda m: m.inequality("c", lambda v: v.outptu)
    ),
    r"constraint 'c' must return the shape \(..., 3\).*returned \(2,\)": (
        lambda m: m.inequality("c", lambda v: v.output, index=range(3))
    ),
    r"price 'p' must return the shape \(...\)": lambda m: m.price("p", lambda v: v.output),
    r"utility of 'east' must return the shape \(...\)": (
        lambda m: (m.variable("y", shape=24, owner="east"), m.utility("east", lambda v: v.y))
    ),
    "constraint 'c' cannot be used": lambda m: (m.inequality("c", lambda v: max(v.output.unbind(-1))), m.solve()),
    "Write a <= b as b - a": lambda m: m.inequality("c", lambda v: v.output <= 3),
    "constraint 'c' cannot be evaluated": lambda m: m.inequality("c", lambda v: v.output * torch.ones(3)),
    "lists 3 players, but its first axis has 2": lambda m: m.variable("y", shape=2, owner=[1, 2, 3]),
    r"lower of 'y' must broadcast to the shape \(..., 2\)": lambda m: m.variable(
        "y", shape=2, owner=1, lower=np.ones(3)
    ),
    r"does at y\[b\]": lambda m: m.variable("y", index=["a", "b"], owner=1, lower=[0, 2], upper=1),
    "repeats the label 'a'": lambda m: m.variable("y", index=["a", "a"], owner=1),
    "in another order": lambda m: m.variable("y", index=["gas", "coal"], owner="north"),
    "must be an identifier": lambda m: m.variable("a b", owner=1),
    "two players or prices are called 'north'": lambda m: m.price("north", room),
    "solution is of another game": lambda m: m.read(tg.solve(tg.games.RiverBasin())),
    "no variable or price 'x'": lambda m: m.solve()["x"],
}


@pytest.mark.parametrize("text", MISTAKES)
def test_mistakes_are_named(text):
    model = duopoly()
    with pytest.raises((ValueError, TypeError), match=text):
        MISTAKES[text](model)
        model.game()
