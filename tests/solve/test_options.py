import math
import subprocess
import sys

import pytest
import torch

import torchgne as tg
from tests.support.board import Board
from tests.support.games import ROOT, Market, close, functional, rand, tensor, unconverged
from torchgne import constraints as C


def test_any_batch_shape_with_starts_on_the_left():
    game = Market(rand(2, 3, 3))
    solution = tg.solve(game, starts=4)
    assert solution.status.shape == solution.steps.shape == (4, 2, 3) and solution.multipliers.shape == (
        4,
        2,
        3,
        7,
    )
    close(solution.profile - game.equilibrium(), 0)
    close(solution.distinct()[1][2], game.equilibrium()[1, 2][None])
    assert tg.solve(game, starts=[[0, 0, 0], [9, 9, 9]]).profile.shape == (2, 2, 3, 3)


@pytest.mark.parametrize("captured", [False, True])
def test_restarts_give_an_instance_the_same_answer_alone_and_leave_the_global_generator(captured):
    payoffs = rand(12, 2, 7, 7)

    def make(tables):
        game = tg.games.NormalForm(tables)
        return functional([7, 7], game.utilities, C.Simplex(), batch_shape=game.batch_shape) if captured else game

    state = torch.get_rng_state()
    first = tg.solve(make(payoffs), solver="newton", restarts=16, tol=1e-9)
    assert torch.equal(state, torch.get_rng_state())
    with pytest.warns(tg.ConvergenceWarning):
        restarted = (~tg.solve(make(payoffs), solver="newton").converged).nonzero()[:, 0]
    for index in restarted[:2]:
        close(
            tg.solve(make(payoffs[index]), solver="newton", restarts=16, tol=1e-9).profile,
            first.profile[index],
        )


def test_weights_select_rosens_equilibrium():
    game, weights = tg.games.load("A.11"), tensor([3, 0.5])
    solution = tg.solve(game, weights=weights)
    price = 1 / (1 / weights).sum()
    close(solution.profile, tensor([1, 0.5]) - price / (2 * weights))
    close(solution.multipliers, [price])
    close(tg.exploitability(game, solution.profile), 0)


def test_a_warm_start_saves_work():
    game = tg.games.Cournot(tensor([10, 8, 6, 4, 2]) * (0.5 + rand(20, 5)))
    cold = tg.solve(game)
    game.cost.mul_(1.01)
    for earlier in (cold, cold.profile):
        warm = tg.solve(game, earlier)
        assert warm.steps.max() < cold.steps.min()
        close(warm.profile, tg.solve(game).profile)


@unconverged
def test_max_steps_covers_all_attempts():
    # The first instance has an equilibrium. In the second, the players chase each other for ever.
    lead = tensor([[0.0], [1.0]])
    game = functional([1, 1], lambda a: -((a - a.flip(-1) - lead) ** 2), C.Box(0), batch_shape=(2,))
    first_run = tg.solve(game, solver="newton").steps[1]
    solution = tg.solve(game, max_steps=int(first_run) + 5)
    assert solution.steps[1] == first_run + 5 and list(solution.status) == ["converged", "out of steps"]


@pytest.mark.parametrize("count", [40, 600])
@pytest.mark.parametrize("captured", [False, True])
def test_chunks_give_the_same_answers(count, captured):
    market, cap = Market(rand(count, 3)), 7 + rand(count, 1)
    row = C.Inequality(lambda a: cap - a.sum(-1, keepdim=True))
    game = functional([1] * 3, market.utilities, row, batch_shape=(count,)) if captured else market
    sizes = []
    solution = tg.solve(
        game, memory_budget=count * 4000, callbacks=[lambda t, _: sizes.append(len(t.optimizer.profile))]
    )
    assert sizes[0] <= count / 2
    close(solution.profile, market.equilibrium() + captured * (cap - 8) / 3)


def test_a_game_too_large_for_newton_goes_matrix_free():
    target, used = rand(3200), set()

    def utilities(a):
        # The total's square makes the Jacobian dense. It has no slope at the equilibrium.
        crowding = a.sum(-1, keepdim=True).square() / 3200
        return (-((a - target) ** 2) - 0.1 * a * a.roll(1600, -1)).unflatten(-1, (2, -1)).sum(-1) - crowding

    game = functional([1600, 1600], utilities, C.Box(-1, 1), C.LinearInequality(torch.ones(3200), 0))
    solution = tg.solve(game, callbacks=[lambda trainer, _: used.add(type(trainer.optimizer))])
    centred = 2 * (target - target.mean())
    assert used == {tg.optim.Extragradient}
    close(solution.profile, (2 * centred - 0.1 * centred.roll(1600)) / 3.99, 1e-6)


def test_what_cannot_fit_is_refused_with_its_size():
    with pytest.raises(MemoryError, match=r"one instance would need about [\d,.]+ GiB.*AggregativeGame"):
        tg.solve(functional([1] * 100_000, lambda a: -a * a.sum(-1, keepdim=True)))
    with pytest.raises(MemoryError, match="results of 1,000,000,000,000 instances"):
        tg.solve(Market(rand(3)), starts=10**12)
    wide = functional([10**6], lambda a: -a.sum(-1).square())
    with pytest.raises(MemoryError, match="Newton would need"):
        tg.optim.Newton([wide.init_profile()], wide)


def test_the_log_ends_with_every_instance(tmp_path):
    tg.solve(tg.games.NormalForm(rand(10, 2, 8, 8)), log_dir=tmp_path)
    curve = Board(tmp_path).curve("converged_share")
    assert curve[-2].value < curve[-1].value == 1 and len({point.step for point in curve}) == len(curve)


def test_ctrl_c_is_raised_with_the_best_points():
    def interrupt(trainer, metrics):
        if trainer.step == 1:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt) as raised:
        tg.solve(tg.games.RiverBasin(), callbacks=[interrupt])
    assert raised.value.solution.status == "interrupted"


def test_importing_changes_nothing_and_loads_no_extras():
    program = """
import sys, warnings, torch
def snapshot():
    return torch.get_default_dtype(), torch.get_num_threads(), torch.get_rng_state().tolist(), list(warnings.filters)
before = snapshot()
import torchgne
assert before == snapshot() and "scipy" not in sys.modules
torchgne.solve(torchgne.games.RiverBasin())
assert not {"matplotlib", "tensorboard"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, cwd=ROOT)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x0": [1, 2]}, r"x0 must have shape \(..., 3\)"),
        ({"x0": [1, 2, math.nan]}, "x0 contains NaN"),
        ({"tol": -1}, "tol"),
        ({"max_steps": 1.5}, "max_steps"),
        ({"starts": 0}, "starts"),
        ({"starts": [1, 2, 3]}, "starts must be a count or have shape"),
        ({"weights": [1, 0, 1]}, "weights must be positive"),
        ({"weights": [1, 1]}, "weights must have shape"),
        ({"solver": "sgd"}, "solver must be"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        tg.solve(Market(rand(3)), **options)
