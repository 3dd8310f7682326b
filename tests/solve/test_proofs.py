"""Verdicts that rest on the user's own code. The right answers are worked out by hand, or by SciPy."""

import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import torch

import torchgne as tg
from tests.support import bumpy
from tests.support.games import REFERENCE, close, tensor, unconverged, written_out
from torchgne import constraints as C
from torchgne._certify.probes import concavity
from torchgne._core.record import recording

F64 = torch.float64
both_dtypes = pytest.mark.parametrize("dtype", [torch.float64, torch.float32], ids=str)


def total(a):
    return a.sum(-1, keepdim=True)


def cour(a):
    return a * (12 - total(a))


def logit(a):
    return (a - 1) * (2 - a).exp() / (1 + total((2 - a).exp()))


def game_of(utilities, upper=10, dims=(1, 1), rows=(), dtype=F64, **options):
    return tg.FunctionalGame(list(dims), utilities, [C.Box(0, upper), *rows], dtype=dtype, **options)


def proved(game, **options):
    solution = tg.solve(game, **options)
    assert solution.proved.all()
    return solution.profile


def assert_beaten(game, profile, gain):
    """The point that a probe took for an equilibrium is none."""
    certificate = tg.certify(game, profile)
    assert certificate.regrets.max().item() == pytest.approx(gain, rel=1e-3) and not certificate.concave
    return certificate


@both_dtypes
def test_a_small_bonus(dtype):
    game = game_of(lambda a: cour(a) + 0.3 * (a >= 4.4), 20, dtype=dtype)
    certificate = assert_beaten(game, [4, 4], 0.14)
    assert certificate.proved and certificate.upper == pytest.approx(0.28, rel=1e-4)
    close(proved(game).sort().values, [3.8, 4.4], 1e-6)


@both_dtypes
def test_a_bonus_in_a_corner(dtype):
    def utilities(a):
        q, s = a[..., 0::2], a[..., 1::2]
        return cour(q) + s - s * s / 2 + 5 * ((q <= 2.5) & (s >= 2))

    game = game_of(utilities, dims=(2, 2), dtype=dtype)
    close(assert_beaten(game, [4, 1, 4, 1], 2.25).best_response, [2.5, 2, 2.5, 2], 1e-6)
    assert sorted(proved(game).reshape(2, 2).tolist()) == [[2.5, 2], pytest.approx([4.75, 1])]


def test_a_narrow_bump():
    def utility(a, xp=torch):
        return -((a - 1) ** 2) + 200 * xp.exp(-(((a - 6.1) / 0.03) ** 2))

    top = scipy.optimize.minimize_scalar(lambda a: -utility(a, np), bounds=(6.05, 6.15), options={"xatol": 1e-12})
    assert_beaten(game_of(utility), [1, 1], -top.fun)
    close(proved(game_of(utility)), top.x, 1e-6)


class Firms(tg.AggregativeGame):
    def player_utilities(self, x, mean):
        return (x * (12 - mean - x) + 4 * (x >= 5)).sum(-1)


def test_a_bonus_for_a_hundred_firms():
    game = Firms(100, 1, [C.Box(0, 20)], dtype=F64)
    smooth = 12 / 3.01
    assert_beaten(game, [smooth] * 100, 4 - 1.01 * (5 - smooth) ** 2)
    close(proved(game), 5)


def test_a_bonus_in_one_of_many_markets():
    def utilities(a):
        x = a.unflatten(-1, (2, 48))
        return (x * (12 - x.sum(-2, keepdim=True))).sum(-1) + 4 * (x[..., 30] >= 5)

    game = game_of(utilities, 20, dims=(48, 48))
    assert_beaten(game, [4] * 96, 3)
    close(proved(game).reshape(2, 48), 4.0 + (torch.arange(48) == 30).expand(2, -1))


class Stages(tg.DynamicGame):
    harm = 0.0

    def dynamics(self, x, u, t):
        return x / 2 + total(u) / 100

    def stage_utilities(self, x, u, t):
        return cour(u) - self.harm * x * x + 4 * ((u >= 5) & (t == 60).unsqueeze(-1))


@unconverged
@pytest.mark.parametrize("harm, status", [(0, "converged"), (0.1, "local")])
def test_a_bonus_at_one_of_many_stages(harm, status):
    """A cost of the state ties all of a player's inputs together, and then no bound closes."""
    game = Stages([1, 1], 120, tensor([0]), control_bounds=(0, 20))
    game.harm = harm
    assert_beaten(game, [4] * 240, 3)
    solution = tg.solve(game)
    assert solution.status == status and solution.proved == (harm == 0)
    close(game.controls(solution.profile), 4.0 + (torch.arange(120) == 60).expand(2, -1).T, 1e-3)


def test_an_s_shape_for_one_of_many_players():
    class Chain(tg.NetworkGame):
        def player_utilities(self, x, neighbours):
            special = (torch.arange(5000) == 1234)[:, None]
            return (x * (4 + neighbours - x) + 4 * special * torch.sigmoid(40 * (x - 3.5))).sum(-1)

    profile = proved(
        Chain(scipy.sparse.diags([0.05, 0.05], [-1, 1], (5000, 5000)).tocsr(), 1, [C.Box(0, 10)], dtype=F64)
    )
    grid = torch.linspace(0, 10, 1_000_001, dtype=F64)
    values = grid * (4 + 0.05 * (profile[1233] + profile[1235]) - grid) + 4 * torch.sigmoid(40 * (grid - 3.5))
    close(profile[1234], grid[values.argmax()], 1e-5)


@both_dtypes
def test_a_tax_above_a_threshold(dtype):
    solution = tg.solve(game_of(lambda a: cour(a) - 2 * (a > 3.5), dtype=dtype))
    assert solution.proved and solution.profile.tolist() == [3.5, 3.5] and not solution.multipliers.any()


@both_dtypes
@pytest.mark.parametrize("upper", [30, None])
def test_logit_prices_and_a_contest(dtype, upper):
    price = scipy.optimize.brentq(lambda p: (p - 1) * (1 - np.exp(2 - p) / (1 + 2 * np.exp(2 - p))) - 1, 1, 5)
    close(proved(game_of(logit, upper, dtype=dtype)), price, 1e-5)
    close(proved(game_of(lambda a: 10 * a**1.5 / total(a**1.5) - a, upper, dtype=dtype)), 10 * 1.5 / 4, 1e-5)


@pytest.mark.parametrize("products", [2, 3, 4])
def test_logit_prices_of_several_products(products):
    def markup(p):
        return (p - 1) * (1 - products * np.exp(2 - p) / (1 + 2 * products * np.exp(2 - p))) - 1

    game = game_of(lambda a: logit(a).unflatten(-1, (2, products)).sum(-1), 15, dims=(products,) * 2)
    close(proved(game), scipy.optimize.brentq(markup, 1, 5))


def test_the_equilibria_of_an_entry_game():
    game = game_of(lambda a: a * (12 - total(a) - tensor([1, 2, 3])) - 9 * (a > 0), 12, dims=(1, 1, 1))
    found = tg.equilibria(game)
    assert found.proved.all() and not found.exhaustive
    for known in ([5.5, 0, 0], [0, 5, 0], [4, 3, 0]):
        assert (found.profile - tensor(known)).abs().amax(-1).min() < 1e-6


def test_a_plain_function_that_is_affine_is_enumerated():
    found = tg.equilibria(game_of(cour, None))
    assert found.exhaustive and found.proved.all()
    close(found.profile, [[4, 4]])
    assert not tg.equilibria(game_of(lambda a: cour(a) - 1e-9 * a**3, None), starts=4).exhaustive


def test_rows_within_a_group_and_across_groups():
    game = game_of(lambda a: logit(a).unflatten(-1, (2, 2)).sum(-1), 15, dims=(2, 2), rows=[C.Budget(4.0)])
    close(proved(game), 2)
    solution = tg.solve(game_of(logit, 30, rows=[C.LinearInequality([1, 1], 4)]))
    assert solution.proved and solution.variational
    close(solution.profile, 2)


def test_a_bump_far_out_on_an_open_side():
    game = game_of(lambda a: -(torch.tanh(a - 1) ** 2) + 3 * torch.exp(-((a / 1e7 - 3) ** 2) * 100), None)
    assert_beaten(game, [1, 1], 2)


def test_each_instance_has_its_own_verdict():
    bonus = tensor([[0], [0.1], [3]])
    game = game_of(lambda a: cour(a) + bonus * (a >= 4.4), 20, batch_shape=(3,))
    close(proved(game), [[4, 4], [4, 4], [4.4, 4.4]])


@unconverged
def test_a_supremum_that_is_not_attained():
    game = game_of(lambda a: cour(a) + 3 * (a > 4.4), 20)
    solution = tg.solve(game)
    assert solution.status == "stalled" and "supremum is not attained" in repr(solution)
    close(proved(game, tol=1e-9), 4.4)


def threshold_games():
    """Each gives a game of two parameters, and its equilibrium."""

    def own(t, d):
        return game_of(lambda a: a * (d - total(a)) - tensor([2, 0]) * (a * t > 3.5)), [3.5 / t, (d - 3.5 / t) / 2]

    def with_rival(t, d):
        game = game_of(lambda a: a * (d - total(a)) - tensor([2, 0]) * (a > 0.8 * t * a.flip(-1)))
        return game, [0.8 * t * d / (2 + 0.8 * t), d / (2 + 0.8 * t)]

    def slanted(t, d):
        def utilities(a):
            q, s = a[..., 0::2], a[..., 1::2]
            return q * (d - total(q)) + s - s * s / 2 + 3 * (q + s >= 6 * t)

        q = (d - 1 + 6 * t) / 4
        return game_of(utilities, dims=(2, 2)), [q, 6 * t - q] * 2

    def steps(t, d):
        return game_of(lambda a: a * (d - total(a)) - 2 * (a / (3.5 * t)).ceil()), [3.5 * t] * 2

    def curved(t, d):
        return game_of(lambda a: a * (d - total(a)) - 2 * (a * a > 12.25 * t)), [3.5 * t**0.5] * 2

    return [curved, own, with_rival, slanted, steps]


@pytest.mark.parametrize("make", threshold_games(), ids=lambda make: make.__name__)
def test_derivatives_on_a_threshold(make):
    def found(parameters):
        return proved(make(*parameters)[0]).square().sum()

    def known(parameters):
        return torch.stack(make(*parameters)[1]).square().sum()

    at = tensor([1, 12])
    close(found(at), known(at), 1e-4)
    close(torch.autograd.functional.hessian(found, at), torch.autograd.functional.hessian(known, at), 1e-4)
    close(torch.func.grad(found)(at), torch.func.grad(known)(at), 1e-4)
    threshold = tensor(1).requires_grad_()
    (slope,) = torch.autograd.grad(found((threshold, 12)), threshold)
    close(slope, torch.func.grad(known)(at)[0], 1e-4)


@pytest.mark.parametrize("kink", [torch.abs, torch.relu, lambda a: a.maximum(0 * a), lambda a: a.clamp(min=0)])
def test_the_slope_of_a_kink_on_a_bound_misleads_no_proof(kink):
    """On the box each is a itself, yet autograd's slope at 0 may be less than 1."""
    game = game_of(lambda a: kink(a) - 0.6 * a, 1)
    assert tg.certify(game, [0, 0]).upper >= 0.8 - 1e-12
    close(proved(game, x0=0), 1)


@both_dtypes
@pytest.mark.parametrize(
    "term, expected",
    [
        (lambda a: -2 * (a.log1p() > 1.5), [np.expm1(1.5)] * 2),
        (lambda a: tensor([-2, 0]).to(a) * (a / total(a) > 0.45), [108 / 31, 132 / 31]),
        (lambda a: tensor([9, 0]).to(a) * ((a - 3).abs() <= 0.01), [3.01, 4.495]),
        (lambda a: tensor([0, 3, 3]).to(a)[(a / 4.5).long()], [4.5, 4.5]),
        (lambda a: tensor([9, 0]).to(a) * a.isclose(a.new_tensor(3), rtol=0, atol=0.01), [3.01, 4.495]),
    ],
    ids=["logarithm", "market share", "band", "table", "isclose"],
)
def test_thresholds_that_are_not_plain_comparisons(term, expected, dtype):
    close(proved(game_of(lambda a: cour(a) + term(a), dtype=dtype)), expected, 1e-3 if dtype != F64 else 1e-5)


def test_a_fee_for_charging_a_store():
    """The threshold is at 0, inside the bounds, where Newton's method leaves a residue that would pay the fee."""

    class Stores(tg.DynamicGame):
        def dynamics(self, x, u, t):
            return 0.95 * x + u

        def stage_utilities(self, x, u, t):
            return -u * (5 + 3 * torch.sin(2 * t.unsqueeze(-1).to(u)) + total(u)) - 0.5 * (u > 0)

        def path_constraints(self, x, t):
            return torch.cat([x, 2 - x], -1)

    game = Stores([1, 1], 3, tensor([1, 1]), control_bounds=(-1, 1))
    inputs = game.controls(proved(game, restarts=0))
    assert (inputs <= 0).all()
    close(inputs[2], 0)
    close(tensor([0.95**2, 0.95]) @ inputs[:2], -(0.95**3))


def test_whole_lots():
    close(proved(game_of(lambda a: cour(a.floor()))).floor().sum(), 8)


def unreadable(a):
    return cour(a) - torch.lgamma(a + 2)


@unconverged
def test_code_that_cannot_be_read_is_probed():
    game = game_of(unreadable)
    solution = tg.solve(game)
    assert solution.converged and not solution.proved and not tg.certify(game, solution.profile).proved
    assert "probed, not proved" in repr(solution) and ">probed<" in solution._repr_html_()
    report = tg.check(game)
    assert report.ok and any("stops at lgamma" in note for note in report.notes)
    strict = tg.solve(game, require_proof=True)
    assert strict.status == "local" and not strict.solved
    assert "(proved)" in repr(tg.solve(game_of(logit), require_proof=True))


@unconverged
def test_a_jump_beside_code_that_cannot_be_read_is_not_passed():
    game = game_of(lambda a: cour(a) - 1e-3 * torch.lgamma(a + 2) + 0.3 * (a >= 4.4), 20)
    assert not tg.solve(game).converged


def test_exploitability_and_its_gradient_under_a_row():
    def value(budget):
        game = game_of(lambda a: a.square() * (1 + a.flip(-1)) - a, rows=[C.LinearInequality([1, 1], budget)])
        return tg.exploitability(game, [0.1, 0.2])

    def known(budget):
        best, rival, own = budget - tensor([0.2, 0.1]), tensor([0.2, 0.1]), tensor([0.1, 0.2])
        return ((best**2 - own**2) * (1 + rival) - best + own).sum()

    close(torch.func.grad_and_value(value)(tensor(5))[0], torch.func.grad(known)(tensor(5)), 1e-6)
    close(value(tensor(5)), known(tensor(5)), 1e-6)


def test_the_evidence_is_saved(tmp_path):
    for utilities, expected in ((logit, True), (unreadable, False)):
        tg.solve(game_of(utilities)).save(tmp_path / "solution.pt")
        assert tg.Solution.load(tmp_path / "solution.pt").proved == expected


@unconverged
def test_the_budget_limits_the_proof():
    assert tg.solve(game_of(logit, 30), proof_budget=1).status == "local"
    assert not tg.certify(game_of(logit, 30), [2.4, 2.4], proof_budget=0).proved
    for options in ({"proof_budget": -1}, {"require_proof": 1}, {"require_proof": True, "local": True}):
        with pytest.raises((TypeError, ValueError), match=next(iter(options))):
            tg.solve(game_of(logit), **options)


@unconverged
def test_pieces_that_join_without_a_step_are_no_jump():
    def game(step):
        def utilities(a):
            x = a.unflatten(-1, (2, 8))
            ramps = (x[..., 1:] - x[..., :-1]).abs()
            huber = torch.where(ramps < 1, ramps**2 / 2, ramps - 0.5 + step)
            return (x * (12 + torch.arange(8) - x.sum(-2, keepdim=True))).sum(-1) - huber.sum(-1)

        return game_of(utilities, dims=(8, 8))

    assert tg.solve(game(0)).status == "converged" and tg.solve(game(1e-3)).status == "local"


def test_what_is_proved_is_not_probed(monkeypatch):
    monkeypatch.setattr(concavity.UtilityProbe, "bent_in_box", None)
    for utilities in (logit, lambda a: a * (100 / (1 + total(a))) ** 0.9 - a**1.5):
        assert tg.solve(game_of(utilities, 30)).proved


def test_a_graph_past_the_limit_is_probed(monkeypatch):
    monkeypatch.setattr(recording, "MOST_OPERATIONS", 3)
    game = game_of(lambda a: cour(a) - a.exp())
    solution = tg.solve(game)
    assert solution.converged and not solution.proved and "size of its graph" in repr(tg.check(game))


@pytest.mark.parametrize("name", REFERENCE)
def test_reference_games_are_proved(name):
    assert tg.solve(tg.games.load(name)).proved and tg.solve(written_out(REFERENCE[name])).proved


@pytest.mark.parametrize("first", range(0, 40, 20))
def test_random_games_that_are_not_concave(first):
    outcomes = [bumpy.play(seed) for seed in range(first, first + 20)]
    assert [outcome for outcome in outcomes if outcome.fault and outcome.status != "local"] == []
    due = [outcome.proved for outcome in outcomes if outcome.due]
    assert len(due) >= 10 and sum(due) >= 0.9 * len(due)
