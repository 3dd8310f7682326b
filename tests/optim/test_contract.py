"""The `torch.optim` contract, for every solver."""

import copy
import functools
import io
import math
import pickle

import pytest
import torch

import torchgne as tg
from tests.support.games import F64, Market, close, functional, rand, start, take_steps, tensor
from torchgne import constraints as C
from torchgne import optim

SHORT = {"inner_steps": 2, "max_inner_steps": 3}
SOLVERS = {
    "EDA": optim.EDA,
    "EDA fixed": functools.partial(optim.EDA, lr=0.01),
    "ADA": functools.partial(optim.ADA, inner_steps=5),
    "ADA fixed": functools.partial(optim.ADA, lr=0.01, inner_steps=2),
    "Extragradient": optim.Extragradient,
    "Extragradient fixed": functools.partial(optim.Extragradient, lr=0.01),
    "primal-dual": functools.partial(optim.Extragradient, primal_dual=True),
    "Simultaneous": functools.partial(optim.Simultaneous, lr=0.01),
    "Alternating": functools.partial(optim.Alternating, lr=0.01),
    "Optimistic": functools.partial(optim.Optimistic, lr=0.01),
    "AMPQP": functools.partial(optim.AMPQP, **SHORT),
    "AMPAL": functools.partial(optim.AMPAL, **SHORT),
    "AMPAL fixed": functools.partial(optim.AMPAL, lr=0.1, **SHORT),
    "Newton": optim.Newton,
}
every_solver = pytest.mark.parametrize("solver", SOLVERS.values(), ids=SOLVERS)


@every_solver
@pytest.mark.parametrize(("dtype", "steps"), [(F64, 100), (torch.float32, 3)])
def test_steps_save_load_and_more_steps_equal_one_run(solver, dtype, steps):
    game = tg.games.Bilinear.random(3, (2,), zero_sum=False, distribution="normal", dtype=dtype)
    first = solver([start(game)], game)
    middle, file = take_steps(first, steps), io.BytesIO()
    torch.save(first.state_dict(), file)
    expected = take_steps(first, steps)
    second = solver([start(game, middle)], game)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(take_steps(second, steps), expected)
    assert torch.equal(second.gradient_evaluations, first.gradient_evaluations)


@every_solver
def test_a_batch_equals_its_instances_alone(solver):
    # Three instances, three players and three variables; the costs differ in scale.
    cost, a = rand(3, 3) * tensor([[1], [5], [11]]), rand(3, 3)
    together = take_steps(solver([start(Market(cost), a)], Market(cost)), 25)
    for index in range(3):
        game = Market(cost[index])
        close(take_steps(solver([start(game, a[index])], game), 25), together[index], 1e-9)


@every_solver
def test_nan_in_one_instance_touches_no_other(solver):
    cost, a = rand(3, 3), rand(3, 3)
    expected = take_steps(solver([start(Market(cost), a)], Market(cost)), 5)
    cost[1, 0] = math.nan
    close(take_steps(solver([start(Market(cost), a)], Market(cost)), 5)[::2], expected[::2], 1e-12)


@every_solver
@pytest.mark.parametrize("clone", [copy.deepcopy, lambda o: pickle.loads(pickle.dumps(o))])
def test_copies_go_on_independently(solver, clone):
    game = Market(rand(2, 3))
    optimizer = solver([start(game)], game)
    torch.optim.lr_scheduler.StepLR(optimizer, 5)
    before = take_steps(optimizer, 3)
    ahead = take_steps(clone(optimizer), 3)
    assert torch.equal(optimizer.profile, before)
    assert torch.equal(take_steps(optimizer, 3), ahead)


@every_solver
def test_closures_hooks_and_gradients(solver):
    game = Market(torch.nn.Parameter(rand(3)))
    optimizer, calls = solver([a := start(game)], game), []
    optimizer.register_step_post_hook(lambda *_: calls.append("hook"))
    for _ in range(12):
        assert optimizer.step(lambda: calls.append(torch.is_grad_enabled()) or 7) == 7
    assert calls == [True, "hook"] * 12
    assert game.cost.grad is None and a.grad is None
    assert not any(value.requires_grad for value in optimizer.state[a].values())


@every_solver
def test_steps_work_in_inference_mode_and_after_a_change_of_dtype(solver):
    game = Market(torch.rand(3))
    optimizer = solver([a := start(game)], game)
    with torch.inference_mode():
        optimizer.step()
    game.double()
    with pytest.raises(ValueError, match="params are in torch.float32"):
        optimizer.step()
    a.data = a.data.double()
    assert take_steps(optimizer, 2).isfinite().all()
    assert all(value.dtype != torch.float32 for value in optimizer.state[a].values())


@pytest.mark.parametrize(
    ("name", "count"),
    [("EDA fixed", 4), ("ADA fixed", 3), ("Extragradient fixed", 2), ("AMPAL fixed", 4), ("Newton", 1)],
)
def test_a_hook_sees_every_projection_until_removed(name, count):
    game = Market(rand(2, 3))
    optimizer, shapes = SOLVERS[name]([start(game)], game), []
    handle = optimizer.register_projection_hook(lambda profile: shapes.append(profile.shape))
    optimizer.step()
    handle.remove()
    optimizer.step()
    assert shapes == [(2, 3)] * count


@every_solver
def test_a_hook_or_a_projection_replaces_the_profile(solver):
    game = Market(rand(3))
    hooked = solver([start(game, [0, 0, 0])], game)
    hooked.register_projection_hook(lambda profile: profile.clamp(0, 0.1))
    replaced = solver([start(game, [0, 0, 0])], game, projection=lambda profile: profile.clamp(0, 0.1))
    for optimizer in (hooked, replaced):
        close(take_steps(optimizer, 40), 0.1, 1e-6)


def test_a_scheduler_scales_per_instance_steps():
    game, a = Market(rand(2, 3)), rand(2, 3)
    optimizer = optim.Extragradient([start(game, a)], game, lr=tensor([0.1, 0.02]))
    torch.optim.lr_scheduler.ConstantLR(optimizer, 0.5)
    together = take_steps(optimizer, 3)
    for index, lr in enumerate([0.05, 0.01]):
        close(take_steps(optim.Extragradient([start(game, a)], game, lr=lr), 3)[index], together[index], 1e-14)


@pytest.mark.parametrize("solver", [optim.EDA, optim.ADA, optim.Extragradient, optim.AMPAL])
def test_a_scheduler_may_start_at_zero(solver):
    game = Market(rand(3))
    optimizer = solver([a := start(game)], game)
    scheduler, before = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda step: min(step, 1)), a.clone()
    close(take_steps(optimizer, 1), before, 1e-14)
    scheduler.step()
    close(take_steps(optimizer, 60), game.equilibrium(), 1e-3)


def test_one_tensor_per_player_is_the_same_profile():
    game = tg.games.load("A.17")
    whole = optim.EDA([start(game, [1, 1, 1])], game)
    apart = optim.EDA([{"params": [start(game, part)]} for part in ([1, 1], [1])], game)
    assert torch.equal(take_steps(whole, 5), take_steps(apart, 5))


@pytest.mark.parametrize("name", ["EDA fixed", "ADA fixed", "Extragradient fixed"])
@pytest.mark.parametrize(
    "make",
    [
        lambda: Market(rand(2, 3)),
        lambda: tg.games.Bilinear.random(3, (2,), shared="ball"),
        lambda: tg.games.NormalForm(rand(2, 3, 4)),
        lambda: functional([1, 1], lambda a: -a * a, C.Box(0, 1)),
    ],
)
def test_fixed_steps_need_no_host_values(name, make):
    game = make().to("meta")
    optimizer = SOLVERS[name]([a := game.init_profile()], game)
    assert take_steps(optimizer, 2).is_meta
    assert all(value.is_meta for value in optimizer.state[a].values())


@pytest.mark.parametrize("name", ["EDA fixed", "ADA fixed", "Extragradient fixed"])
def test_fixed_steps_compile(name):
    game = Market(rand(2, 3))
    eager, compiled = (SOLVERS[name]([start(game)], game) for _ in range(2))
    step = torch.compile(compiled.step, backend="aot_eager")
    for _ in range(3):
        step()
    close(compiled.profile, take_steps(eager, 3), 1e-12)


def test_state_dicts_are_copies_and_are_checked():
    game = Market(rand(2, 3))
    optimizer, other = (optim.EDA([start(game)], game) for _ in range(2))
    optimizer.step()
    saved = optimizer.state_dict()
    other.load_state_dict(saved)
    saved["state"][0]["average"].zero_()
    assert other.average.all() and optimizer.average.all()
    with pytest.raises(ValueError, match="its solver is EDA"):
        optim.ADA([start(game)], game).load_state_dict(saved)
    with pytest.raises(ValueError, match="profile shape"):
        optim.EDA([game.init_profile((4, 2))], game).load_state_dict(saved)


def test_grad_scaler_is_refused():
    game = Market(torch.rand(3))
    optimizer, scaler = optim.EDA([a := start(game)], game), torch.amp.GradScaler("cpu")
    scaler.scale(game(a).sum()).backward()
    with pytest.raises(RuntimeError, match="GradScaler cannot be used"):
        scaler.step(optimizer)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda g, a: optim.EDA([a], g, lr=-0.1), "lr must be a finite positive number, got -0.1"),
        (lambda g, a: optim.EDA([a], g, lr=math.nan), "lr must be"),
        (lambda g, a: optim.EDA([a], g, lr=rand(3)), "cannot differ between players"),
        (lambda g, a: optim.ADA([a], g, inner_lr=-1), "inner_lr must be positive"),
        (lambda g, a: optim.ADA([a], g, reg=-1), "reg must be"),
        (lambda g, a: optim.ADA([a], g, inner_steps=0), "inner_steps must be"),
        (lambda g, a: optim.Newton([a], g, lr=2), "at most 1"),
        (lambda g, a: optim.AMPQP([a], g, growth=0.5), "growth must be at least 1"),
        (lambda g, a: optim.EDA([start(g, rand(3))], g), r"shape \(..., 2, 3\)"),
        (lambda g, a: optim.EDA([a], "game"), "game must be a PseudoGame"),
        (lambda g, a: optim.EDA([a], g, projection=lambda x: x[0]).step(), "projection must return"),
        (
            lambda g, a: optim.AMPAL(
                [{"params": [start(g, rand(2, 1))], "lr": lr} for lr in (0.1, 0.1, 0.2)], g, lr=0.1
            ),
            "groups differ in lr",
        ),
        (lambda g, a: optim.EDA([start(g, rand(3))], tg.games.load("A.8")), "general pseudo-game.*Newton"),
        (lambda g, a: optim.ADA([start(g, rand(3))], tg.games.load("A.8")), "general pseudo-game.*Newton"),
    ],
)
def test_bad_input_names_its_cause(make, message):
    game = Market(rand(2, 3))
    with pytest.raises((ValueError, TypeError), match=message):
        make(game, start(game))
