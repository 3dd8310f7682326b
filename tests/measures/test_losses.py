"""Exploitability as a loss on boxes and simplices, judged by closed forms and SciPy."""

import pytest
import scipy.optimize
import torch

import torchgne as tg
from tests.support.games import F64, Market, close, functional, rand, tensor
from torchgne import constraints as C


@pytest.fixture
def direct(monkeypatch):
    """The general solver is not to be needed."""
    monkeypatch.setattr("torchgne.measures._exploitability.checked_bounds", None)


class Firms(tg.PseudoGame):
    def __init__(self, cost, slope=1.0, suggest=None, top=4):
        super().__init__([1] * cost.shape[-1], [C.Box(0, top)], batch_shape=cost.shape[:-1], dtype=cost.dtype)
        self.cost, self.slope, self.suggest, self.top = cost, slope, suggest, top

    def utilities(self, a):
        return a * (12 - self.slope * a.sum(-1, keepdim=True) - self.cost)

    def best(self, a):
        return ((12 - self.cost - self.slope * (a.sum(-1, keepdim=True) - a)) / (2 * self.slope)).clamp(0, self.top)

    def suggested_response(self, a, kind):
        return self.suggest and self.suggest(self.best(a))

    def exact(self, a):
        b = self.best(a)
        rivals = a.sum(-1, keepdim=True) - a
        return (b * (12 - self.slope * (rivals + b) - self.cost) - self.utilities(a)).sum(-1)


SUGGESTIONS = {"none": None, "right": lambda b: b, "wrong": lambda b: 7 - b, "NaN": lambda b: b * torch.nan}


@pytest.mark.parametrize("suggest", SUGGESTIONS.values(), ids=SUGGESTIONS)
@pytest.mark.parametrize("learned", [False, True])
@pytest.mark.parametrize(("dtype", "top"), [(F64, 4), (torch.float32, 4), (F64, torch.inf)])
def test_values_and_gradients_are_those_of_the_closed_form(direct, suggest, learned, dtype, top):
    cost, slope = (2 * torch.rand(50, 4, dtype=dtype)).requires_grad_(learned), 0.5 + torch.rand(50, 1, dtype=dtype)
    game, a = (
        Firms(cost, slope if learned else 1.0, suggest, top),
        (4 * torch.rand(50, 4, dtype=dtype)).requires_grad_(),
    )
    inputs, tolerance = (a, cost) if learned else (a,), 1e-10 if dtype == F64 else 1e-4
    found, expected = tg.exploitability(game, a), game.exact(a)
    close(found, expected, tolerance)
    for ours, theirs in zip(*(torch.autograd.grad(2 * x.sum(), inputs) for x in (found, expected))):
        close(ours, theirs, tolerance)


def test_at_an_equilibrium_a_large_constant_blurs_nothing(direct):
    game = functional([1, 1], lambda a: 1e9 + a * (12 - a.sum(-1, keepdim=True)), C.Box(0, 10))
    assert 0 <= tg.exploitability(game, [4.0, 4.0]) < 1e-12


def test_a_game_that_is_not_quadratic(direct):
    cost, a = 1 + rand(6, 3), 0.1 + 3 * rand(6, 3)

    def utilities(a):
        return 4 * a.log1p() - cost * a**1.5 - a * a.sum(-1, keepdim=True) / 5

    game = functional([1] * 3, utilities, C.Box(0, 8), batch_shape=(6,))
    expected = torch.zeros(6, dtype=F64)
    for k in range(6):
        for i in range(3):

            def loss(x, k=k, i=i):
                return -(4 * tensor(x).log1p() - cost[k, i] * x**1.5 - x * (a[k].sum() - a[k, i] + x) / 5).item()

            best = scipy.optimize.minimize_scalar(loss, bounds=(0, 8), options={"xatol": 1e-10})
            expected[k] += loss(a[k, i].item()) - best.fun
    close(tg.exploitability(game, a), expected, 1e-6)


@pytest.mark.parametrize("written_out", [False, True])
@pytest.mark.parametrize("sizes", [(3, 4), (2, 3, 2)])
def test_finite_games(direct, written_out, sizes):
    table = tg.games.NormalForm(rand(7, len(sizes), *sizes).requires_grad_(), n_players=len(sizes))
    game = functional(sizes, table.utilities, C.Simplex(), batch_shape=(7,)) if written_out else table
    a = table.init_profile()
    found, expected = tg.exploitability(game, a), table.nash_conv(a)
    close(found, expected, 1e-12)
    for ours, theirs in zip(*(torch.autograd.grad(x.sum(), (a, table.payoffs)) for x in (found, expected))):
        close(ours, theirs, 1e-12)


def test_a_suggestion_on_simplices(direct):
    class Soft(tg.PseudoGame):
        def utilities(self, a):
            return (a * tensor([1, 2, 4]) - torch.xlogy(a, a)).sum(-1, keepdim=True)

        def suggested_response(self, a, kind):
            return tensor([1, 2, 4]).softmax(-1)

    game, a = Soft([3], [C.Simplex()], dtype=F64), tensor([0.5, 0.3, 0.2])
    close(tg.exploitability(game, a), tensor([1, 2, 4]).logsumexp(-1) - game(a)[0], 1e-12)


def test_what_was_proved_for_other_data_is_not_taken_on_trust():
    """The code is the same, but a slope below 0 makes the utilities convex. Then the suggestion is their minimum."""
    for slope, expected in ((1.0, 0.25), (-1.0, 24.0)):
        game = Firms(tensor([[9.0]]), tensor([[slope]]), lambda b: b)
        close(tg.exploitability(game, tensor([[1.0]])), expected, 1e-6)


def test_a_mask_that_begins_to_mix_instances_is_refused():
    order = torch.arange(3)
    game = type("Shuffled", (Firms,), {"utilities": lambda self, a: a * (12 - a[..., order, :] - self.cost)})(
        rand(3, 2)
    )
    assert tg.exploitability(game, rand(3, 2)).isfinite().all()
    order.copy_(order.roll(1))
    with pytest.raises(ValueError, match="cannot be used"):
        tg.exploitability(game, rand(3, 2))


def test_a_suggestion_at_a_local_maximum_is_beaten():
    class Bump(tg.PseudoGame):
        def utilities(self, a):
            return -((a - 1) ** 2) + 200 * torch.exp(-(((a - 6.1) / 0.03) ** 2))

        def suggested_response(self, a, kind):
            return torch.ones_like(a)

    assert tg.exploitability(Bump([1], [C.Box(0, 10)], dtype=F64), [1.0]) > 173


def test_a_suggestion_counts_where_no_search_would_find_it(unread):
    class Needle(tg.PseudoGame):
        def utilities(self, a):
            return -((a - 1) ** 2) + 200 * torch.exp(-(((a - 6.1) / 1e-5) ** 2))

        def suggested_response(self, a, kind):
            return torch.full_like(a, 6.1)

    found = tg.certify(Needle([1], [C.Box(0, 10)], dtype=F64), [1.0])
    assert found.lower > 173 and not found.concave


@pytest.mark.parametrize("kind", ["gne", "ve"])
def test_a_suggestion_that_breaks_a_shared_cap_changes_nothing(kind):
    greedy = type("Greedy", (Market,), {"suggested_response": lambda self, a, kind: 0 * a + 4.5})
    cost, a = rand(4, 3), 2 + rand(4, 3) / 2
    close(tg.exploitability(greedy(cost), a, kind), tg.exploitability(Market(cost), a, kind), 1e-8)


@pytest.mark.parametrize(("top", "expected"), [(2.0**40, 100 + 2.0**40 * 1e-11), (None, torch.inf)])
def test_a_faint_slope_to_a_far_side_counts_beside_a_large_gain(top, expected):
    game = functional([1, 1], lambda a: a * tensor([1e-11, 100]), C.Box(0, [top, 1]))
    assert tg.exploitability(game, [0.0, 0.0]).item() == pytest.approx(expected)


def test_a_gain_without_bound_and_a_bad_suggestion():
    assert tg.exploitability(functional([1], lambda a: 1e9 + 1e-5 * a, C.Box(0, None)), [1.0]) == torch.inf
    with pytest.raises(ValueError, match="suggested_response"):
        tg.exploitability(Firms(rand(2, 3), suggest=lambda b: b[..., :2]), rand(2, 3))


def test_second_derivatives_are_refused(direct):
    a = rand(2, 3).requires_grad_()
    (slope,) = torch.autograd.grad(tg.exploitability(Firms(rand(2, 3)), a).sum(), a, create_graph=True)
    with pytest.raises(NotImplementedError, match="first derivatives only"):
        slope.sum().backward()


def test_the_lower_bound_rises_to_the_exploitability():
    game = Market(rand(20, 3).requires_grad_())
    a = game.init_profile()
    exact = tg.exploitability(game, a, "ve")
    one, many = (tg.exploitability_lower_bound(game, a, steps) for steps in (1, 30))
    assert (one > 0).all() and (one <= many).all() and (one < 0.99 * exact).any()
    close(many, exact, 1e-7)
    for ours, theirs in zip(*(torch.autograd.grad(x.sum(), (a, game.cost)) for x in (many, exact))):
        close(ours, theirs, 1e-3)
    close(tg.exploitability_lower_bound(game, game.equilibrium()), 0, 1e-12)
    with pytest.raises(ValueError, match="one feasible set"):
        tg.exploitability_lower_bound(tg.games.load("A.8"), [0.5, 0.5, 0.5])
