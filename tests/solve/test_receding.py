import daqp
import numpy as np
import pytest
import torch

import torchgne as tg
from tests.support.driving import Crossing, Linear, crossing_starts
from tests.support.games import tensor


def first_inputs(horizon, state):
    plan = daqp.solve(*Linear(horizon, x0=state).for_daqp(), is_avi=True, primal_tol=1e-11)[0]
    return plan.reshape(3, horizon, 2)[:, 0].ravel()


def test_a_closed_loop_matches_daqp_in_fewer_steps_than_cold_solves():
    game = Linear(30)
    controller, state, warm, cold = tg.RecedingHorizon(game), game.x0, 0, 0
    for step in range(5):
        inputs = controller(state)
        np.testing.assert_allclose(inputs, first_inputs(30, state), atol=1e-8, rtol=0)
        if step:
            warm, cold = warm + controller.solution.steps, cold + tg.solve(game.starting_at(state)).steps
        state = game.dynamics(state, inputs, step)
    assert 2 * warm <= cold
    assert torch.equal(game.x0, Linear(30).x0)


def test_cars_keep_apart_in_a_closed_loop():
    starts, goals = crossing_starts(2, 2)
    game = Crossing(starts, goals, horizon=12)
    controller, state, least = tg.RecedingHorizon(game, local=True), game.x0, []
    for step in range(13):
        state = game.dynamics(state, controller(state), step)
        least.append(game.path_constraints(state, step))
    assert torch.cat(least, -1).amin(-1).abs().max() < 1e-8


def test_the_last_plan_serves_after_a_bound_has_been_lifted():
    controller = tg.RecedingHorizon(game := Linear(3))
    controller(game.x0)
    plan = game.controls(controller.plan)
    game.constraint_modules[-1].upper.fill_(torch.inf)
    with pytest.warns(tg.ConvergenceWarning, match="1 fell back on the rest of the last plan"):
        assert torch.equal(controller(tensor([90] * 6)), plan[1])


def test_a_failed_instance_follows_its_last_plan_and_the_others_go_on():
    game = Linear(3, x0=torch.zeros(2, 6, dtype=torch.float64))
    controller = tg.RecedingHorizon(game)
    controller(game.x0)
    plan, state = game.controls(controller.plan), tensor([[9] * 6, [0.1] * 6])
    for stage in (1, 2):
        with pytest.warns(tg.ConvergenceWarning, match="1 fell back on the rest of the last plan"):
            inputs = controller(state)
        assert controller.failed.tolist() == [True, False]
        assert torch.equal(inputs[0], plan[0, stage])
        np.testing.assert_allclose(inputs[1], first_inputs(3, state[1]), atol=1e-8)
    with pytest.warns(tg.ConvergenceWarning, match="no earlier plan is left"):
        assert controller(state).abs().max() <= 2
    controller(game.x0)
    assert not controller.failed.any()


def test_running_out_of_time_falls_back(monkeypatch):
    game = Linear(5)
    controller = tg.RecedingHorizon(game, time_limit=1000)
    controller(game.x0)
    plan = game.controls(controller.plan)
    monkeypatch.setattr("torchgne._core.deadline.expired", lambda: True)
    with pytest.warns(tg.ConvergenceWarning, match="out of time(.|\n)*rest of the last plan"):
        assert torch.equal(controller(-game.x0), plan[1])


def test_strict_raises_and_keeps_the_plan():
    game = Linear(3)
    controller = tg.RecedingHorizon(game, strict=True)
    controller(game.x0)
    plan = controller.plan
    with pytest.raises(tg.ConvergenceError):
        controller([9.0] * 6)
    assert controller.plan is plan and controller.failed and controller.solution.status == "infeasible"
    controller.reset()
    assert controller.plan is None


def test_gradients_pass_through_a_closed_loop():
    game = Linear(4)

    def run(state, control):
        for step in range(2):
            state = game.dynamics(state, control(state), step)
        return state.sum()

    start, direction = game.x0.clone().requires_grad_(), tensor([1, -2, 0.5, 1, 3, -1])
    (gradient,) = torch.autograd.grad(run(start, tg.RecedingHorizon(game)), start)
    ends = [run(game.x0 + step * direction, lambda x: tensor(first_inputs(4, x))) for step in (1e-5, -1e-5)]
    assert float(gradient @ direction) == pytest.approx(float(ends[0] - ends[1]) / 2e-5, rel=1e-6)


def test_bad_arguments_are_named():
    with pytest.raises(TypeError, match="must be a DynamicGame"):
        tg.RecedingHorizon(tg.games.RiverBasin())
    with pytest.raises(TypeError, match="locl"):
        tg.RecedingHorizon(Linear(2), locl=True)
    with pytest.raises(ValueError, match=r"state must have shape \(\*batch, 6\)"):
        tg.RecedingHorizon(Linear(2))([1.0, 2.0])
