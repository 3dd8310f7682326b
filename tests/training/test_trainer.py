import gc
import math
import os
import signal
from unittest import mock

import pytest
import torch
from tensorboard.plugins.hparams.metadata import parse_session_start_info_plugin_data
from torch.utils.tensorboard import SummaryWriter

import torchgne as tg
from tests.support.board import Board
from tests.support.games import Market, close, functional, rand, start, tensor, unconverged
from torchgne import constraints as C
from torchgne._driver import run


def trainer_for(game, lr=0.01, **options):
    return tg.Trainer(tg.optim.EDA([start(game)], game, lr=lr), **options)


def test_instances_stop_one_by_one():
    game = Market(rand(2, 3))
    trainer = trainer_for(game, tensor([0.2, 0.03]))
    solution = trainer.fit(2000, tol=1e-8)
    assert solution.converged.all() and solution.steps[0] < solution.steps[1] == trainer.step
    assert (tg.certify(game, solution.profile, "ve").lower <= solution.exploitability).all()
    assert torch.equal(trainer.optimizer.profile, solution.profile)


@unconverged
def test_the_best_of_last_average_and_earlier_points_is_kept():
    # With this step the last iterate circles, so the average is the better.
    game = tg.games.Bilinear([[1.0]], shared="ball")
    trainer = tg.Trainer(tg.optim.EDA([start(game, [0.3, 0.2])], game, lr=1.0), eval_every=1)
    solution = trainer.fit(9, tol=0)
    assert 4 * solution.exploitability < tg.exploitability(game, trainer.optimizer.profile, "ve")
    close(solution.exploitability, min(entry["exploitability/ve"] for entry in trainer.history), 1e-12)


def test_failure_warns_or_raises():
    with pytest.warns(tg.ConvergenceWarning, match="out of steps.*max_steps") as caught:
        solution = trainer_for(Market(rand(3))).fit(2)
    assert caught[0].filename == __file__ and solution.steps == 2 and "Raise max_steps" in str(solution)
    with pytest.raises(tg.ConvergenceError) as raised:
        trainer_for(Market(rand(3))).fit(2, strict=True)
    assert raised.value.solution.status == tg.Status.OUT_OF_STEPS


@unconverged
def test_a_stationary_point_of_exploitability_is_no_equilibrium():
    game = tg.games.NormMinimization.random(3, 2)
    optimizer = tg.optim.ADA([start(game, [0] * 6)], game)
    solution = tg.Trainer(optimizer).fit(5000)
    assert solution.status == "stalled" and solution.steps < 1500 and solution.lower_bound > 0.1
    assert tg.projected_gradient_norm(game, optimizer.profile) < solution.lower_bound / 1000


@unconverged
def test_a_diverging_step_size_is_reported():
    solution = trainer_for(functional([1], lambda a: -a * a), lr=1e30).fit(500)
    assert solution.status == "non-finite" and solution.profile.isfinite().all() and solution.steps <= 10


def test_an_earlier_best_is_judged_again_when_the_game_changes():
    game = Market(rand(3))
    trainer = trainer_for(game, None)
    trainer.fit(1000)
    game.cost.copy_(rand(3))
    close(trainer.fit(1000).profile, game.equilibrium(), 1e-5)


@unconverged
def test_tags_are_read_back_from_one_run_folder(tmp_path):
    game = Market(rand(4, 3))
    trainer = trainer_for(game, log_dir=tmp_path)
    first = trainer.optimizer.profile
    trainer.fit(25)
    log = Board(tmp_path)
    assert not [path for path in tmp_path.iterdir() if path.is_dir()]
    assert {
        "exploitability/ve_worst", "constraint_violation", "converged_share", "regret/player_2",
        "utility/player_0", "step_size",
    } <= set(log.tags("scalars"))  # fmt: skip
    for kind in ("gne", "ve"):
        curve = log.curve(f"exploitability/{kind}")
        assert [point.step for point in curve] == [0, 10, 20, 25]
        close(curve[0].value, tg.exploitability(game, first, kind).mean(), 1e-5)
    assert b"EDA" in log.tags("hparams")["_hparams_/session_start_info"]


@unconverged
def test_the_first_charts_are_log_exploitability_and_the_converged_share(tmp_path):
    trainer = trainer_for(Market(rand(4, 3)), log_dir=tmp_path)
    trainer.fit(25)
    log = Board(tmp_path)
    share, curve = (log.curve(tag) for tag in sorted(log.tags("scalars"))[:2])
    assert [point.value for point in share] == [entry["converged_share"] for entry in trainer.history]
    close([point.value for point in curve], [math.log10(entry["exploitability/ve"]) for entry in trainer.history], 1e-5)


def test_the_table_counts_the_instances_of_all_chunks(tmp_path):
    tg.solve(Market(rand(60, 3)), memory_budget=200_000, log_dir=tmp_path)
    content = Board(tmp_path).tags("hparams")["_hparams_/session_start_info"]
    assert parse_session_start_info_plugin_data(content).hparams["instances"].number_value == 60


def test_a_log_costs_a_first_order_solve_no_certificate_but_its_details(tmp_path):
    def counted(**options):
        with mock.patch.object(run, "assess", wraps=run.assess) as assess:
            return tg.solve(tg.games.RiverBasin(), solver="Extragradient", **options), assess.call_count

    (plain, count), (logged, logged_count) = counted(), counted(log_dir=tmp_path)
    assert torch.equal(plain.profile, logged.profile) and count == logged_count
    detailed = [point.step for point in Board(tmp_path).curve("exploitability/gne")]
    assert detailed == [*range(0, int(plain.steps), 100), plain.steps]


@unconverged
def test_files_of_one_second_are_read_in_order(tmp_path):
    trainer = trainer_for(Market(rand(3)), log_dir=tmp_path)
    for _ in range(12):
        trainer.fit(1)
    assert [point.step for point in Board(tmp_path).curve("step_size")] == list(range(13))


@unconverged
def test_a_second_run_never_overwrites_the_first(tmp_path):
    runs = [trainer_for(Market(rand(3)), log_dir=tmp_path, checkpoint_every=5) for _ in range(2)]
    runs[0].fit(10)
    saved = (tmp_path / "checkpoint.pt").read_bytes()
    runs[1].fit(20)
    assert runs[1].log_dir == tmp_path / "run-2" and (tmp_path / "checkpoint.pt").read_bytes() == saved
    assert [len(Board(run.log_dir).curve("step_size")) for run in runs] == [2, 3]


@unconverged
def test_a_users_writer_is_flushed_and_left_open(tmp_path):
    with SummaryWriter(tmp_path) as writer:
        trainer_for(Market(rand(3)), writer=writer).fit(10)
        assert len(Board(tmp_path).curve("exploitability/ve")) == 2 and writer.all_writers


@unconverged
def test_callbacks_scheduler_and_progress(capsys):
    game = Market(rand(3))
    optimizer = tg.optim.EDA([start(game)], game, lr=0.01)
    trainer = tg.Trainer(
        optimizer, eval_every=2, progress=True, callbacks=[lambda trainer, metrics: metrics["step"] == 4],
        scheduler=torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5),
    )  # fmt: skip
    trainer.fit(100)
    close([entry["step_size"] for entry in trainer.history], [0.01, 0.01 / 4, 0.01 / 16], 1e-15)
    assert "/100" in capsys.readouterr().err


def send_ctrl_c():
    os.kill(os.getpid(), signal.SIGINT)


def raise_interrupt():
    raise KeyboardInterrupt


@pytest.mark.parametrize("interrupt", [send_ctrl_c, raise_interrupt])
def test_ctrl_c_keeps_the_logs_and_the_best_point(tmp_path, interrupt):
    trainer = trainer_for(Market(rand(3)), log_dir=tmp_path)
    handle = trainer.optimizer.register_step_pre_hook(lambda *_: interrupt() if trainer.step == 23 else None)
    with pytest.warns(tg.ConvergenceWarning, match="interrupted"):
        solution = trainer.fit(1000)
    curve = Board(tmp_path).curve("exploitability/ve")
    assert solution.status == "interrupted" and curve[-1].step >= 20
    close(solution.exploitability, curve[-1].value, 1e-5)
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    handle.remove()
    assert trainer.fit(3000, tol=1e-2).converged


def test_an_unwritable_log_folder_is_refused_before_any_work(tmp_path):
    (tmp_path / "file").touch()
    for use in (trainer_for, tg.solve):
        with pytest.raises(OSError, match="log_dir .* cannot be written to"):
            use(Market(rand(3)), log_dir=tmp_path / "file" / "run")


@unconverged
def test_memory_is_flat_over_5000_steps():
    target = torch.nn.Parameter(rand(2))
    game = functional([1, 1], lambda a: -((a - target) ** 2), C.Box(-1, 1))
    counts = []

    def count_tensors(trainer, metrics):
        gc.collect()
        tensors = [item for item in gc.get_objects() if type(item) is torch.Tensor]
        counts.append((len(tensors), sum(item.grad_fn is not None for item in tensors)))

    trainer = trainer_for(game, 1e-4, eval_every=1000, callbacks=[count_tensors], patience=None)
    trainer.fit(5000)
    assert len(counts) == 6 and len(set(counts[1:])) == 1
    assert all(type(value) in (int, float) for entry in trainer.history for value in entry.values())


@pytest.mark.parametrize(
    ("use", "message"),
    [
        (lambda game: tg.Trainer(torch.optim.SGD([start(game)])), "torchgne.optim"),
        (lambda game: trainer_for(game, eval_every=0), "eval_every"),
        (lambda game: trainer_for(game, checkpoint_every=5), "needs log_dir"),
        (lambda game: trainer_for(game, data=[1]), "ModuleGame"),
        (lambda game: trainer_for(game).fit(-1), "max_steps"),
        (lambda game: trainer_for(game).fit(1, tol=-1), "tol"),
    ],
)
def test_bad_input_names_its_cause(use, message):
    with pytest.raises((ValueError, TypeError), match=message):
        use(Market(rand(3)))
