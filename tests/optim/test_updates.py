"""Each update rule, against a NumPy transcription with gradients written by hand."""

import numpy as np
import pytest
import scipy.optimize
import torch

import torchgne as tg
from tests.support.games import REFERENCE, RIVER, close, start, take_steps, tensor, unconverged
from torchgne import constraints as C

M = np.array([[2.0, 0.5, 1.0], [0.5, 1.0, -2.0], [-0.5, 2.5, 1.5]])
OWN = M * np.array([[1, 1, 0], [1, 1, 0], [0, 0, 1]])
Q, ROW, START = np.array([-4.0, -3.0, -5.0]), np.array([1.0, 2.0, 1.0]), np.array([0.1, -0.4, 0.3])


def make_game(rows=1):
    """Two copies of the row are the same set, but have no closed form."""
    return tg.games.LinearQuadratic([2, 1], M, Q, [C.Box(-1, 1), C.LinearInequality([ROW] * rows, 1)])


def project(x):
    def excess(t):
        return ROW @ np.clip(x - t * ROW, -1, 1) - 1

    return np.clip(x - (scipy.optimize.brentq(excess, 0, 99, xtol=1e-15) if excess(0) > 0 else 0) * ROW, -1, 1)


def grad_a(a, b):
    return M @ a + Q + (M - OWN).T @ (a - b)


def grad_b(a, b):
    return -(OWN @ b + (M - OWN) @ a + Q)


@pytest.mark.parametrize("rows", [1, 2])
def test_eda(rows):
    game, a, b, halves = make_game(rows), START, START, []
    optimizer = tg.optim.EDA([start(game, START)], game, lr=0.1)
    for _ in range(25):
        half = project(a - 0.1 * grad_a(a, b)), project(b + 0.1 * grad_b(a, b))
        a, b = project(a - 0.1 * grad_a(*half)), project(b + 0.1 * grad_b(*half))
        halves.append(half[0])
        close(take_steps(optimizer, 1), a, 1e-10)
    close(optimizer.average, np.mean(halves, 0), 1e-10)
    assert optimizer.gradient_evaluations == 50


@pytest.mark.parametrize("warm_start", [True, False])
def test_ada(warm_start):
    game, a, b = make_game(), START, START
    optimizer = tg.optim.ADA([start(game, START)], game, 0.05, 0.2, 0.3, 4, warm_start)
    for _ in range(25):
        a = project(a - 0.05 * (grad_a(a, b) - 0.3 * (a - b)))
        b = b if warm_start else 0 * b
        for _ in range(4):
            b = project(b + 0.2 * (grad_b(a, b) + 0.3 * (a - b)))
        close(take_steps(optimizer, 1), a, 1e-10)


@pytest.mark.parametrize("primal_dual", [False, True])
def test_extragradient(primal_dual):
    game, z = make_game(), np.r_[START, 0]
    optimizer = tg.optim.Extragradient([start(game, START)], game, lr=0.1, primal_dual=primal_dual)

    def move(origin, at):
        if not primal_dual:
            return np.r_[project(origin[:3] - 0.1 * (M @ at[:3] + Q)), 0]
        moved = origin - 0.1 * np.r_[M @ at[:3] + Q + at[3] * ROW, 1 - ROW @ at[:3]]
        return np.r_[np.clip(moved[:3], -1, 1), max(moved[3], 0)]

    for _ in range(25):
        z = move(z, move(z, z))
        close(take_steps(optimizer, 1), z[:3], 1e-10)


@pytest.mark.parametrize("solver", [tg.optim.AMPQP, tg.optim.AMPAL])
def test_mirror_prox(solver):
    game, a, price, beta, count = make_game(), START, 0.0, 0.5, 3.0
    optimizer = solver([start(game, START)], game, lr=0.25, penalty=beta, growth=1.3, inner_steps=3)
    for _ in range(6):
        w = mean = a
        for k in range(1, int(np.ceil(count)) + 1):
            alpha, gamma = 2 / (k + 1), k / (4 * beta * ROW @ ROW + 3 * k * 4)
            push = max(0, price - beta * (1 - ROW @ ((1 - alpha) * mean + alpha * w))) * ROW
            z = np.clip(w - gamma * (M @ w + Q + push), -1, 1)
            w = np.clip(w - gamma * (M @ z + Q + push), -1, 1)
            mean = (1 - alpha) * mean + alpha * z
        a = mean
        price = max(0, price - beta * (1 - ROW @ a)) if solver is tg.optim.AMPAL else 0
        beta, count = 1.3 * beta, 1.3 * count
        close(take_steps(optimizer, 1), a, 1e-10)


def test_the_average_of_eda_meets_its_one_over_t_bound():
    game = tg.games.Bilinear.random(4, (20,), shared="ball")
    lr = 0.99 / torch.linalg.matrix_norm(game.Q1, 2)
    optimizer, taken = tg.optim.EDA([start(game)], game, lr=lr), 0
    # Nemirovski's bound is |z - z_0|^2 / (2 lr T), and a and b each lie in the unit ball.
    constant = 2 * (1 + optimizer.profile.norm(dim=-1)) ** 2 / (2 * lr)
    for steps in (5, 20, 100, 500):
        take_steps(optimizer, steps - taken)
        taken = steps
        assert (tg.exploitability(game, optimizer.average, "ve") <= constant / steps).all()


@pytest.mark.parametrize("solver", ["EDA", "ADA", "Extragradient", "Newton"])
@pytest.mark.parametrize("name", ["A.13", "A.14", "A.16b"])
def test_no_step_size_is_needed(solver, name):
    game = tg.games.load(name)
    solution = tg.Trainer(getattr(tg.optim, solver)([start(game)], game), eval_every=25).fit(2000)
    close(solution.profile, REFERENCE[name]["solution"], 1e-4)


@pytest.mark.parametrize("solver", [tg.optim.EDA, tg.optim.ADA])
def test_a_plain_loop_reaches_the_river_basin_equilibrium(solver):
    game = tg.games.RiverBasin()
    close(take_steps(solver([start(game, [0, 0, 0])], game), 300), RIVER, 1e-8)


@pytest.mark.parametrize("solver", [tg.optim.AMPQP, tg.optim.AMPAL])
@pytest.mark.parametrize("name", ["A.11", "A.13", "A.17"])
def test_the_baselines_converge(solver, name):
    game = tg.games.load(name)
    solution = tg.Trainer(solver([start(game, REFERENCE[name]["starts"][0])], game), eval_every=2).fit(100, tol=1e-6)
    assert solution.converged
    close(solution.profile, REFERENCE[name]["solution"], 1e-2)


@unconverged
def test_restarts_beat_the_plain_average():
    game = tg.games.Bilinear.random(3, (20,), shared="ball")
    plain = tg.optim.EDA([start(game)], game, lr=0.9 / torch.linalg.matrix_norm(game.Q1, 2))
    gaps = [
        tg.Trainer(o, eval_every=600).fit(600).exploitability.median()
        for o in (plain, tg.optim.EDA([start(game)], game))
    ]
    assert gaps[1] < gaps[0] / 100


def test_primal_dual_extragradient_solves_a_general_game():
    game = tg.games.load("A.5")
    solution = tg.Trainer(tg.optim.Extragradient([start(game)], game), eval_every=50).fit(3000)
    close(solution.profile, REFERENCE["A.5"]["solution"], 1e-6)


@pytest.mark.parametrize("solver", ["EDA", "ADA", "Extragradient", "Newton"])
def test_a_start_on_a_bound_where_the_utility_is_undefined(solver):
    game = tg.FunctionalGame([1, 1], lambda a: a.log() * tensor([1, 3]), [C.Box(0), C.LinearInequality([1, 1], 1)])
    close(tg.solve(game, [0, 0.5], solver=solver).profile, [0.25, 0.75], 1e-5)


def test_newton_follows_a_changed_game_and_a_changed_profile():
    game = tg.games.load("A.12")
    a = start(game)
    optimizer = tg.optim.Newton([a], game)
    close(take_steps(optimizer, 10), 16 / 3)
    game.q.mul_(0.5)
    close(take_steps(optimizer, 10), 8 / 3)
    a.data.zero_()
    close(take_steps(optimizer, 10), 8 / 3)
