"""A limit of `inf` switches its row off, in all instances or in some."""

import math

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import torch

import torchgne as tg
from tests.support.games import close, functional, start, take_steps, tensor
from torchgne import constraints as C

INF = math.inf
TARGET = np.array([3.0, 2, 1, 4])
WISHES = tensor(TARGET).view(2, 2)
ROWS = np.array([[1.0, 1, 1, 1], [1, 0, 2, 0.5]])
LIMITS = np.array([[4, 2], [INF, 2], [4, INF], [INF, INF]])


class Wishes(tg.AggregativeGame):
    """Its VE is the projection of `TARGET`."""

    def player_utilities(self, x, aggregate):
        return -(x - WISHES.to(x)).square().sum(-1) / 2


class Hooked(C.Constraint):
    def __init__(self, limits):
        super().__init__()
        self.limits = limits

    def linear_rows(self, dims):
        return ROWS, self.limits


# The constraint for limits `(..., 2)`, and the left sides of its two rows.
FORMS = {
    "dense": (lambda b: C.LinearInequality(ROWS, b), lambda x: ROWS @ x),
    "sparse": (lambda b: C.LinearInequality(sp.csr_matrix(ROWS), b), lambda x: ROWS @ x),
    "hook": (Hooked, lambda x: ROWS @ x),
    "per player": (
        lambda b: C.LinearInequality([[1, 2]], b[..., None], per_player=True),
        lambda x: np.kron(np.eye(2), [1, 2]) @ x,
    ),
    "budget": (C.Budget, lambda x: np.kron(np.eye(2), [1, 1]) @ x),
    "aggregate": (C.AggregateCap, lambda x: np.tile(np.eye(2), 2) @ x),
}


def reference(sides, limits):
    x = cp.Variable(4, nonneg=True)
    rows = {row: sides(x)[row] <= limit for row, limit in enumerate(limits) if limit < INF}
    cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET) / 2), list(rows.values())).solve("CLARABEL")
    return x.value, [float(rows[row].dual_value) if row in rows else 0 for row in range(2)]


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
@pytest.mark.parametrize("form", FORMS)
def test_rows_that_are_off_bind_nobody(form, dtype):
    make, sides = FORMS[form]
    profiles, prices = map(np.array, zip(*(reference(sides, limits) for limits in LIMITS)))
    for index in (slice(None), 1, 3, [2, 2, 2]):
        game = Wishes(2, 2, [C.Box(0), make(LIMITS[index])], aggregate="sum", dtype=dtype)
        solution = tg.solve(game, strict=True)
        close(solution.profile, profiles[index], 1e-3)
        close(game.project(TARGET), profiles[index], 1e-3)
        found, off = game.split_multipliers(solution.multipliers)[1], np.isinf(LIMITS[index])
        close(found, prices[index], 1e-3)
        assert not found[off].any() and (game.constraints(solution.profile)[..., 4:].isinf().numpy() == off).all()
        assert (tg.certify(game, solution.profile).upper < 1e-3).all()


@pytest.mark.parametrize("form", ["dense", "sparse", "budget", "aggregate"])
@pytest.mark.parametrize("options", [{"solver": "extragradient"}, {"memory_budget": 50_000}, {"starts": 2}])
def test_other_ways_of_solving(form, options):
    make, sides = FORMS[form]
    game = Wishes(2, 2, [C.Box(0), make(LIMITS)], aggregate="sum")
    expected = tensor(np.array([reference(sides, limits)[0] for limits in LIMITS]))
    close(tg.solve(game, strict=True, **options).profile - expected, 0, 1e-3)


def test_the_direct_method_and_data_that_changes():
    game = tg.games.LinearQuadratic([2, 2], np.eye(4), -TARGET, [C.Box(0), C.LinearInequality(ROWS, LIMITS)])
    close(tg.solve(game).profile, np.array([reference(FORMS["dense"][1], limits)[0] for limits in LIMITS]), 1e-4)
    game.constraint_modules[1].b.fill_(INF)
    close(tg.solve(game).profile - tensor(TARGET), 0)
    coordination = tg.games.LinearQuadratic([1, 1], [[1, -2], [-2, 1]], [0.5, 0.5], [C.Box(0, 1)])
    coordination.constraint_modules.append(C.LinearInequality([1, 1], INF))
    found = tg.equilibria(coordination)
    close(found.profile.sort(0).values, [[0, 0], [0.5, 0.5], [1, 1]])
    assert found.exhaustive


def test_gradients_and_a_row_of_one_player():
    limits = tensor([[5.0], [INF]]).requires_grad_()
    for players, slope in ((None, 0.5), ([0], 2)):
        row = C.LinearInequality([[1, 1]], limits if players is None else limits + 2, players)
        solution = tg.solve(functional([1, 1], lambda a: a * (12 - a.sum(-1, keepdim=True)), C.Box(0), row))
        close(solution.profile[1], 4)
        close(torch.autograd.grad(solution.profile[:, 0].sum(), limits)[0], [[slope], [0]])


def test_a_ball():
    game = Wishes(2, 2, [C.Ball([1, INF, 2])], dtype=torch.float64)
    expected = tensor([[1 / 30**0.5], [1], [2 / 30**0.5]]) * tensor(TARGET)
    for found in (tg.solve(game), tg.solve(game, memory_budget=40_000), tg.solve(game, solver="eda")):
        close(found.profile, expected, 1e-4)
    close(game.project(TARGET), expected)
    assert game.constraints(expected)[:, 0].isinf().tolist() == [False, True, False]


@pytest.mark.parametrize("make", [lambda: C.LinearInequality([1] * 4, INF), lambda: C.AggregateCap([INF, INF])])
def test_a_compiled_step(make):
    game = Wishes(2, 2, [make()], dtype=torch.float64)
    eager, compiled = (tg.optim.Extragradient([start(game)], game, lr=0.5) for _ in range(2))
    torch.compile(compiled.step, backend="aot_eager")()
    close(compiled.profile, take_steps(eager, 1))


def test_ready_made_games():
    close(tg.solve(tg.games.RiverBasin(limits=[100, INF])).profile, tg.solve(tg.games.RiverBasin()).profile, 1e-6)
    close(tg.solve(tg.games.Cournot(capacity=INF)).profile, tg.solve(tg.games.Cournot(capacity=300)).profile, 1e-5)
    cars = [tg.games.Charging([2, 3], 2, [1, 2, 3], [0.9, cap, cap], 0.1) for cap in (INF, 9)]
    close(*(tg.solve(game).profile for game in cars), 1e-6)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: C.LinearInequality([1, 1], -INF), "b contains -inf"),
        (lambda: C.LinearEquality([1, 1], INF), "b contains an infinite"),
        (lambda: C.Simplex(INF), "total contains an infinite"),
        (lambda: C.Budget(-INF), "total contains -inf"),
        (lambda: C.Ball(-INF), "radius must not be negative"),
    ],
)
def test_limits_that_nothing_can_keep(make, message):
    with pytest.raises(ValueError, match=message):
        make()
