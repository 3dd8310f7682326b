"""A verdict is about the user's own game: not a sliced copy, a shortcut, or code that mixes instances."""

import pytest
import torch

import torchgne as tg
from tests.support.games import Market, close, functional, rand, tensor, unconverged
from torchgne import constraints as C
from torchgne._lowered.footprint import Needs
from torchgne.games._lowering import lower


def total(a):
    return a.sum(-1, keepdim=True)


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_shared_data_whose_size_is_the_batchs_is_not_sliced(dtype):
    M, q = torch.tensor([[[2, 1], [1, 2]], [[4, 1], [1, 4]]], dtype=dtype), torch.tensor([-12, -9], dtype=dtype)
    game = tg.games.LinearQuadratic([1, 1], M, q, [C.Box(0, 1e6)])
    close(tg.solve(game, memory_budget=7000, strict=True).profile, [[5, 2], [2.6, 1.6]], 1e-6)


BUILT_IN = {
    "river": lambda: tg.games.RiverBasin(price=[3, 4, 5]),
    "cournot": lambda: tg.games.Cournot(capacity=[60, 70, 80, 90, 100], scale=[4, 5, 6, 7, 8]),
    "charging": lambda: tg.games.Charging([1, 2, 1.5], 1, [1, 2, 3], 0.9, [0.1, 0.5, 1]),
    "bilinear": lambda: tg.games.Bilinear(rand(2, 2), -rand(2, 2, 2), shared="ball"),
    "finite": lambda: tg.games.NormalForm(rand(2, 2, 2, 2), n_players=2),
    "norm": lambda: tg.games.NormMinimization(rand(2, 2, 2)),
}


@pytest.mark.parametrize("name", BUILT_IN)
def test_built_in_games_know_their_batch_axes(name):
    game = BUILT_IN[name]()
    budget = Needs(lower(game)).newton().bytes
    assert tg.exploitability(game, tg.solve(game, memory_budget=budget, strict=True).profile).max() < 1e-9


class Scenarios(tg.PseudoGame):
    """Each instance wants `wish`, and pays for exceeding the shared scenarios, which lie beyond `far`."""

    def __init__(self, count, far):
        super().__init__([1], [C.Box(0)], batch_shape=(count,))
        self.register_buffer("wish", far * (3 + rand(count, 1)))
        self.register_buffer("scenarios", far * torch.linspace(1, 2, count, dtype=torch.float64))
        self.sizes = set()

    def utilities(self, a):
        self.sizes.add(a.shape[-2])
        return -((a - self.wish) ** 2) - (a - self.scenarios).relu().square().mean(-1, keepdim=True)

    def equilibrium(self):
        return (self.wish + self.scenarios.mean()) / 2


@pytest.mark.parametrize("far", [10, 1e7])
def test_scenarios_as_many_as_the_instances_stay_whole(far):
    game = Scenarios(300, far)
    close(tg.solve(game, memory_budget=2**19, strict=True).profile, game.equilibrium(), 1e-9 * far)


@pytest.mark.parametrize("count", [40, 300])
def test_declared_axes_let_a_part_be_solved_alone(count):
    class Declared(Scenarios):
        event_ndims = {"wish": 1, "scenarios": 1}

    game = Declared(count, 10)
    close(tg.solve(game, memory_budget=2000 * count, strict=True).profile, game.equilibrium())
    assert min(game.sizes) < count


def test_a_subclass_may_reshape_a_ready_made_games_data():
    class OwnPrices(tg.games.RiverBasin):
        def utilities(self, a):
            return -((a - self.price) ** 2)

    game = OwnPrices(limits=[[100, 100]] * 2)
    game.price = 1 + rand(3)
    budget = Needs(lower(game)).newton().bytes
    close(tg.solve(game, memory_budget=budget, strict=True).profile, game.price.expand(2, 3))


def test_a_wrong_declaration_costs_no_correctness():
    game = Scenarios(40, 1e7)
    game.event_ndims = {"wish": 1, "scenarios": 0}
    close(tg.solve(game, memory_budget=80_000, strict=True).profile, game.equilibrium(), 0.01)


@pytest.mark.parametrize(
    ("declared", "error", "words"),
    [
        ({"wsih": 1}, ValueError, "no such tensor"),
        ({"wish": 0}, ValueError, r"event_ndims\['wish'\] is 0.*batch_shape is \(5,\)"),
        ({"wish": -1}, ValueError, "must be an integer"),
        (["wish"], TypeError, "must be a dict"),
    ],
)
def test_bad_declarations_are_named(declared, error, words):
    game = Scenarios(5, 10)
    game.event_ndims = declared
    with pytest.raises(error, match=words):
        tg.solve(game)


def test_single_profile_code_is_vectorised_though_it_mixes_only_far_out():
    game = functional([1, 1], lambda a: -((a - 40) ** 2) - (a.sum() - 50).relu() ** 2, C.Box(0))
    close(tg.solve(game, strict=True).profile, [30, 30])
    close(tg.solve(game, starts=3, strict=True).profile, [[30, 30]] * 3)


class Crowded(tg.PseudoGame):
    def __init__(self, mixing, batch_shape):
        super().__init__([1, 1], [C.Box(0)], batch_shape=batch_shape, dtype=torch.float64)
        self.mixing = mixing

    def utilities(self, a):
        return -((a - 40) ** 2) - self.mixing(a)


MIXING = {
    "over all axes": (lambda a: (a.sum() - 50).relu() ** 2, ()),
    "over instances": (lambda a: a * (a.mean(-2, keepdim=True) - 30).relu(), (3,)),
    "with no gradient": (lambda a: a * (a.mean(-2, keepdim=True) > 30), (3,)),
}


@unconverged
@pytest.mark.parametrize("name", MIXING)
def test_mixing_beyond_the_probes_gives_no_verdict(name):
    game = Crowded(*MIXING[name])
    with pytest.raises(ValueError, match="at the profile in question"):
        tg.certify(game, [39, 39])
    try:
        assert not tg.solve(game, restarts=0).converged.any()
    except ValueError as error:
        assert "at the profile in question" in str(error)


def test_players_who_meet_outside_the_aggregate_are_refused():
    class Neighbours(tg.AggregativeGame):
        def player_utilities(self, x, aggregate):
            return -((x - 40) ** 2 + (x + x.roll(1, -2) - 50).relu() ** 2).sum(-1)

    with pytest.raises(ValueError, match="only on the player's own action and the aggregate"):
        tg.solve(Neighbours(50, 1, [C.Box(0)], dtype=torch.float64))


def test_a_shortcut_that_is_wrong_beyond_the_probes_is_refused():
    class Hasty(Crowded):
        def deviation_utilities(self, a, b):
            return -((b - 40) ** 2)

    with pytest.raises(ValueError, match="deviation_utilities must agree"):
        tg.solve(Hasty(lambda a: (a - 30).relu() ** 2, ()))


def test_an_overridden_forward_is_what_is_solved():
    class Taxed(tg.games.LinearQuadratic):
        def forward(self, a):
            return super().forward(a) - 3 * a

    class OnlyForward(tg.PseudoGame):
        def forward(self, a):
            return a * (9 - total(a))

    class TaxedCars(tg.games.Charging):
        def forward(self, a):
            return super().forward(a) - 100 * a[..., ::2]

    class TaxedFunction(tg.FunctionalGame):
        def forward(self, a):
            return super().forward(a) - 3 * a

    for game in (
        Taxed([1, 1], [[2, 1], [1, 2]], [-12, -12]),
        OnlyForward([1, 1], dtype=torch.float64),
        TaxedFunction([1, 1], lambda a: a * (12 - a.sum()), dtype=torch.float64),
    ):
        close(tg.solve(game, strict=True).profile, [3, 3])
        close(tg.exploitability(game, [4, 4]), 4.5)
    close(tg.solve(TaxedCars([1, 1], 2, [1, 1], 5, 0.1), strict=True).profile, [0, 1, 0, 1])


def test_a_forward_that_is_no_utility_is_left_alone_or_named():
    class Model(Market):
        def forward(self):
            return tg.solve(self).profile

    class Layer(Market):
        def forward(self, features):
            return tg.solve(self).profile

    model = Model(rand(3))
    close(model(), model.equilibrium())
    with pytest.raises(TypeError, match="inside its own forward"):
        Layer(rand(3))(rand(2))


def test_hooks_and_constraint_overrides_that_change_values_are_refused():
    class Tighter(C.Box):
        def forward(self, a, dims=None):
            return super().forward(a, dims) - 1

    class Taxed(Market):
        def __call__(self, a):
            return super().__call__(a) - a

    with pytest.raises(ValueError, match="__call__"):
        tg.solve(Taxed(rand(3)))
    game = Market(rand(3))
    game.register_forward_hook(lambda *_: None)
    assert tg.solve(game).converged
    game.register_forward_hook(lambda module, inputs, values: values - inputs[0])
    with pytest.raises(ValueError, match="a hook or a replaced forward"):
        tg.solve(game)
    with pytest.raises(ValueError, match=r"constraints\[0\] \(Tighter\)"):
        tg.solve(functional([1, 1], lambda a: -a, Tighter(0, 5)))


@unconverged
@pytest.mark.parametrize("count", [2, 3, 300])
@pytest.mark.parametrize("column", [False, True])
def test_a_restart_serves_an_inequality_that_captured_batched_data(count, column, best_status):
    cap = 20 + 10 * rand(count)
    row = (lambda a: cap[:, None] - total(a)) if column else (lambda a: cap - a.sum(-1))
    # Only the first instance starts at a point that is beaten, and so needs a second attempt.
    starts = torch.full((count, 2), 8.0).index_fill(0, torch.tensor(0), 0)
    game = functional([1, 1], lambda a: a.square() * (12 - a), C.Box(0), C.Inequality(row), batch_shape=(count,))
    solution = tg.solve(game, starts)
    assert set(solution.status) == {best_status}
    close(solution.profile, 8)


def surge(a):
    """Written for one profile. Without the branch, the equilibrium is 1 for all, and nobody can gain by the branch."""
    return a * (1.8 + 0.2 * (a.roll(1, -1) + (a.roll(2, -1) if a.max() > 2.9 else 0)) - a)


@unconverged
def test_single_profile_code_that_branches_far_out_gets_its_own_values():
    game = functional([1] * 4, surge, C.Box(0, 3))
    points = tensor([[1.0] * 4, [3.0] * 4])
    close(game(points), torch.stack([surge(point) for point in points]), 0)
    close(tg.certify(game, points[0]).lower, 0, 1e-12)
    solution = tg.solve(game)
    assert solution.status == "local"  # the branch is a jump
    close(solution.profile, 1, 1e-9)


def test_a_gain_found_where_profiles_mix_is_not_reported():
    with pytest.raises(ValueError, match="at the profile in question"):
        tg.certify(Crowded(lambda a: -a * (a.max() > 39), ()), [1, 1])
