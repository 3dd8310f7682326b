"""The limits on time and memory."""

import _thread
import itertools
import pkgutil
import threading
import weakref
from unittest import mock

import numpy as np
import pytest
import torch
from torch import nn

import torchgne as tg
from tests.support.games import Market, close, functional, rand, unconverged
from tests.support.methods import optimizers_only
from torchgne import constraints as C
from torchgne._core import autodiff, interior, lazy_scipy
from torchgne._core.backends import factor
from torchgne.games._lowering import lower_checked


@optimizers_only()
def solve_on_a_clock(game, limit, **options):
    """Each interior-point step takes one second, and nothing else takes any time."""
    steps = mock.Mock(side_effect=factor)
    with mock.patch.object(interior, "factor", steps), mock.patch("time.monotonic", lambda: steps.call_count):
        return tg.solve(game, time_limit=limit, **options), steps.call_count


def test_the_time_limit_ends_a_solve_within_a_step_at_its_best_point():
    game = tg.games.Cournot()
    errors = []
    for limit in (0, 1, 3):
        with pytest.warns(tg.ConvergenceWarning, match="out of time: time_limit ran out"):
            solution, spent = solve_on_a_clock(game, limit)
        assert solution.status == "out of time" and spent == limit and not solution.converged
        errors.append((solution.profile - tg.solve(game).profile).abs().max())
    assert errors[2] < errors[1] and errors[2] < errors[0]
    close(tg.solve(game, solution, strict=True).profile, solve_on_a_clock(game, 100)[0].profile)


@unconverged
def test_finished_chunks_keep_their_verdicts_and_the_rest_is_not_begun(tmp_path):
    game = tg.games.Cournot(10 * rand(40, 5))
    solution, spent = solve_on_a_clock(game, 12, memory_budget=2**17)
    done = solution.converged
    assert spent == 12 and set(solution.status) == {"converged", "out of time"} and solution.steps[-1] == 0
    close(solution.profile[done], tg.solve(game).profile[done])
    assert solution.exploitability[-1].isinf() and solution.profile.isfinite().all()
    solution.save(tmp_path / "solution.pt")
    assert list(tg.Solution.load(tmp_path / "solution.pt").status) == list(solution.status)


@unconverged
@pytest.mark.parametrize("looks", range(0, 120, 8))
def test_a_search_that_time_cuts_short_makes_no_claim(looks):
    def utilities(a):
        return torch.where(a > 0, a * (12 - a.sum(-1, keepdim=True)) - 40, 0 * a)

    game, clock = tg.FunctionalGame([1, 1], utilities, [C.Box(0, 10)], dtype=torch.float64), itertools.count()
    with mock.patch("time.monotonic", lambda: next(clock)):
        solution = tg.solve(game, time_limit=looks)
    assert solution.status == "out of time" or (solution.status == "local" and not solution.profile.any())


@unconverged
def test_a_search_for_sparsity_that_time_cuts_short_is_taken_up_again():
    def utilities(a):
        return -(a - 1).square().sum(-1) - a.diff().square().sum(-1)

    game = tg.FunctionalGame([10_000], utilities, [C.Box(0, 0.5)], dtype=torch.float64)
    assert tg.solve(game, time_limit=0, solver="newton").status == "out of time"
    close(tg.solve(game, solver="newton", strict=True).profile, 0.5)


def test_the_time_limit_must_be_a_number_of_seconds():
    with pytest.raises(ValueError, match="time_limit must be a finite non-negative number"):
        tg.solve(tg.games.Cournot(), time_limit=-1)


@pytest.mark.parametrize(
    ("dims", "constraints", "options", "advice"),
    [
        ([1] * 100_000, [], {}, "AggregativeGame or a NetworkGame"),
        ([500] * 2, [C.LinearInequality(np.ones((1000, 1000)), 1)], {"memory_budget": 2**22}, "sparse matrix"),
        ([5000] * 2, [], {"solver": "newton"}, "Use Extragradient"),
        ([5000] * 2, [], {"memory_budget": 2**20}, "the variables themselves"),
    ],
)
def test_a_refusal_for_memory_names_its_cause(dims, constraints, options, advice):
    def utilities(a):
        return -a.sum(-1, keepdim=True).square() - a.unflatten(-1, (len(dims), -1)).square().sum(-1)

    with pytest.raises(MemoryError, match=advice):
        tg.solve(tg.FunctionalGame(dims, utilities, constraints, dtype=torch.float64), **options)


@pytest.mark.parametrize(
    "place", ["torchgne._methods.first_run.FirstRun.propose", "torchgne.optim.Newton.next_profile"]
)
@optimizers_only()
def test_ctrl_c_keeps_the_finished_chunks(place):
    game, original, chunks = Market(rand(60, 3)), pkgutil.resolve_name(place), []

    def interrupting(self, *arguments):
        chunk = self if isinstance(self, tg.optim.Newton) else arguments[0]
        if not any(chunk is seen for seen in chunks):
            chunks.append(chunk)
        if len(chunks) == 2:
            raise KeyboardInterrupt
        return original(self, *arguments)

    with mock.patch(place, interrupting), pytest.raises(KeyboardInterrupt) as raised:
        tg.solve(game, memory_budget=200_000)
    solution = raised.value.solution
    done = int(solution.converged.sum())
    assert 0 < done < 60 and set(solution.status[done:]) == {"interrupted"} and solution.profile.isfinite().all()
    close(solution.profile[:done], game.equilibrium()[:done])


@pytest.mark.parametrize("dtype", [torch.float64, torch.float32])
def test_derivatives_of_chunked_deviations_keep_no_chunk(dtype):
    def measured(players):
        gain, alive, peak = nn.Parameter(torch.linspace(2, 3, players, dtype=dtype)), weakref.WeakSet(), [0]

        def utilities(a):
            crowding = a.mean(-1, keepdim=True).exp()
            alive.add(margin := gain - a - crowding)
            peak[0] = max(peak[0], sum(tensor.numel() for tensor in alive))
            return a * margin

        game, a = tg.FunctionalGame([1] * players, utilities, [C.Box(0, 5)]), rand(players)
        lowered, crowding = lower_checked(game), a.mean().exp()
        peak[0] = 0
        with torch.no_grad(), mock.patch.object(autodiff, "_CPU_CHUNK", 200):
            field = lowered.precisely(lowered.payoffs.field, a)
            curvature = lowered.precisely(lowered.payoffs.own_hessians, a, a).full()
        close(field, 2 * a + crowding * (1 + a / players) - gain.detach(), 1e-12)
        close(curvature.flatten(), 2 + crowding * (2 + a / players) / players, 1e-12)
        return peak[0]

    assert measured(100) <= 2 * measured(50) and measured(100) < 100**2 / 10


def test_a_users_backward_pass_keeps_no_chunk_and_notices_a_changed_game():
    gain, saved = 2 + rand(100), []
    game = tg.FunctionalGame([1] * 100, lambda a: a * (gain - a.mean(-1, keepdim=True).exp()))
    a, b = rand(100), rand(100).requires_grad_()
    with mock.patch.object(autodiff, "_CPU_CHUNK", 200):
        regret = game.cumulative_regret(a, b)
        with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x.numel()) or x, lambda x: x):
            game.cumulative_regret(a, b)
    assert sum(saved) < 100**2 / 10
    crowding = (a.mean() + (b - a) / 100).exp()
    close(torch.autograd.grad(regret, b, retain_graph=True)[0], (gain - crowding * (1 + b / 100)).detach(), 1e-12)
    gain[-1] = 5
    with pytest.raises(RuntimeError, match="game changed"):
        regret.backward()


def test_ctrl_c_while_gradients_are_attached_keeps_the_solution():
    game = Market(rand(3).requires_grad_())
    with (
        mock.patch("torchgne._solve._gradients.attach", side_effect=KeyboardInterrupt),
        pytest.raises(KeyboardInterrupt) as raised,
    ):
        tg.solve(game)
    close(raised.value.solution.profile, game.equilibrium().detach())


class Unevaluated(tg.AggregativeGame):
    def player_utilities(self, x, aggregate):
        raise AssertionError("the game was evaluated")


@pytest.mark.parametrize("call", [tg.solve, tg.equilibria])
def test_too_many_players_are_refused_before_anything_is_evaluated(call):
    game = Unevaluated(4_000_000, 1, [C.Box(0, 10), C.Inequality(lambda a: 1 / 0)])
    with pytest.raises(MemoryError, match="GiB.*the variables themselves"):
        call(game)


@unconverged
@pytest.mark.parametrize("solver", [None, "extragradient"])
def test_a_run_that_time_cuts_short_keeps_its_progress(solver):
    """Time passes only in evaluations of the game."""
    market, calls = Market(rand(3)), []

    def utilities(a):
        calls.append(None)
        return market.utilities(a) - a**4 / 100

    game = functional([1] * 3, utilities, C.Box(0, 10))
    answer, start = tg.solve(game, strict=True).profile, tg.solve(game, time_limit=0).profile
    cut_short = 0
    for limit in range(1, 100):
        calls.clear()
        with mock.patch("time.monotonic", lambda: len(calls)):
            solution = tg.solve(game, solver=solver, time_limit=limit)
        if solution.status == "out of time" and solution.steps > 0:
            cut_short += 1
            assert (solution.profile - answer).norm() < (start - answer).norm()
    assert cut_short


@unconverged
def test_the_checks_of_a_large_batch_end_with_the_time_limit():
    calls = []

    def utilities(a):
        calls.append(None)
        return a * (12 - a.sum(-1, keepdim=True))

    game = functional([1, 1], utilities, C.Box(0, 10), batch_shape=(100_000,))
    with mock.patch("time.monotonic", lambda: len(calls)):
        solution = tg.solve(game, time_limit=2)
    assert len(calls) == 2 and set(solution.status) == {"out of time"}


def test_ctrl_c_does_not_wait_for_a_linear_program():
    finish = threading.Event()

    def linprog(*arguments, **options):
        _thread.interrupt_main()
        finish.wait(60)

    with mock.patch.object(lazy_scipy, "linprog", linprog), pytest.raises(KeyboardInterrupt) as raised:
        tg.solve(tg.games.NormalForm.zero_sum(rand(30, 30)))
    running = [thread for thread in threading.enumerate() if thread.name == "HiGHS"]
    finish.set()
    assert raised.value.solution.status == "interrupted" and running
