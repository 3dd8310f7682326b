import pickle
import subprocess
import sys

import pytest
import torch

import torchgne as tg
from tests.support.board import Board
from tests.support.games import RIVER, ROOT, Market, close, rand, start, take_steps, unconverged

pytestmark = unconverged
SOLVERS = ["EDA", "ADA", "Extragradient", "Newton", "AMPQP", "AMPAL"]


def trainer_for(game, solver="EDA", **options):
    return tg.Trainer(getattr(tg.optim, solver)([start(game)], game), **options)


@pytest.fixture
def saved(tmp_path):
    trainer = trainer_for(tg.games.RiverBasin())
    trainer.fit(3)
    trainer.save(tmp_path / "saved.pt")
    return tmp_path / "saved.pt"


def test_a_resumed_run_is_the_same_run(tmp_path):
    def make():
        game = tg.games.Bilinear.random(4, (3,))
        optimizer = tg.optim.EDA([start(game)], game)
        return tg.Trainer(optimizer, eval_every=25, scheduler=torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.999))

    whole, first, second = make(), make(), make()
    expected = whole.fit(200)
    first.fit(100)
    first.save(tmp_path / "half.pt")
    assert torch.load(tmp_path / "half.pt", weights_only=True)["format"] == 2
    second.load(tmp_path / "half.pt")
    resumed = second.fit(100)
    assert torch.equal(second.optimizer.profile, whole.optimizer.profile)
    assert torch.equal(resumed.profile, expected.profile) and torch.equal(resumed.steps, expected.steps)
    assert [e["exploitability/ve"] for e in second.history] == [e["exploitability/ve"] for e in whole.history]


def test_a_resumed_run_logs_no_step_twice(tmp_path):
    game = tg.games.Bilinear.random(4)
    first = trainer_for(game, log_dir=tmp_path)
    first.fit(20)
    first.save()
    first.fit(20)
    for steps, shown in ((30, [0, 10, 20, 30, 40, 50]), (10, [0, 10, 20, 30])):
        resumed = trainer_for(game, log_dir=tmp_path)
        resumed.load(tmp_path / "checkpoint.pt")
        resumed.fit(steps)
        assert resumed.log_dir == tmp_path and Board(tmp_path).steps("exploitability/ve") == shown
    assert b"EDA" in Board(tmp_path).tags("hparams")["_hparams_/session_start_info"]


@pytest.mark.parametrize("solver", SOLVERS)
def test_checkpoints_of_format_1_load_and_go_on(solver):
    game = tg.games.RiverBasin()
    trainer = trainer_for(game, solver)
    trainer.load(ROOT / f"tests/data/format-1/{solver}.pt")
    assert trainer.step == trainer.history[-1]["step"] > 0
    solution = trainer.fit(1000, tol=1e-5)
    assert solution.converged
    close(solution.profile, RIVER, 0.05)


def test_a_solution_and_a_state_dict_of_format_1_load():
    solution = tg.Solution.load(ROOT / "tests/data/format-1/solution.pt")
    assert solution.status.tolist() == ["converged", "infeasible"]
    close(solution.profile[0], RIVER)
    game = tg.games.RiverBasin(price=1)
    game.load_state_dict(torch.load(ROOT / "tests/data/format-1/game.pt", weights_only=True))
    close(tg.solve(game).profile, RIVER)


def test_games_and_solutions_pickled_by_the_first_release_work():
    for name, (game, solution) in pickle.loads((ROOT / "tests/data/format-1/pickled.pkl").read_bytes()).items():
        again = tg.solve(game, solution, strict=True)
        assert "converged" in repr(solution), name
        close(again.profile, solution.profile, 1e-3 if game.dtype == torch.float32 else 1e-6)


def test_a_solution_survives_saving(tmp_path):
    solution = tg.solve(Market(rand(2, 3)))
    solution.save(tmp_path / "solution.pt")
    loaded = tg.Solution.load(tmp_path / "solution.pt")
    assert all(
        value is getattr(loaded, name) or torch.equal(value, getattr(loaded, name))
        for name, value in vars(solution).items()
    )


def test_a_process_killed_while_saving_leaves_the_previous_file(saved):
    before = saved.read_bytes()
    program = """
import os, sys, torch, torchgne as tg
def die(content, file):
    file.write(b"half a file")
    file.flush()
    os._exit(9)
torch.save, game = die, tg.games.RiverBasin()
tg.Trainer(tg.optim.EDA([game.init_profile()], game)).save(sys.argv[1])
"""
    assert subprocess.run([sys.executable, "-c", program, saved], cwd=ROOT).returncode == 9
    assert saved.read_bytes() == before


class RunsCode:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return self.path.touch, ()


def flip_a_byte(path):
    content = bytearray(path.read_bytes())
    content[content.index(b"torchgne") + 40] ^= 1
    path.write_bytes(content)


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:900]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "damaged"),
        (lambda path: torch.save({"weights": torch.ones(1)}, path), "not a torchgne checkpoint"),
        (lambda path: tg.solve(Market(rand(3))).save(path), "not a torchgne checkpoint"),
        (lambda path: torch.save(torch.load(path) | {"format": 3}, path), "format 3.*upgrade"),
        (lambda path: torch.save({"torchgne": "checkpoint", "format": 1}, path), "lacks"),
        (lambda path: torch.save(RunsCode(path.with_name("ran")), path), "not a torchgne checkpoint"),
        (lambda path: trainer_for(tg.games.load("A.11")).save(path), "another game: its dims"),
        (lambda path: trainer_for(tg.games.RiverBasin(price=4)).save(path), "another game: its utilities"),
        (
            lambda path: trainer_for(tg.games.RiverBasin(limits=[99, 100])).save(path),
            "another game: its constraints",
        ),
        (lambda path: trainer_for(tg.games.RiverBasin(), "ADA").save(path), "another optimizer"),
    ],
)
def test_a_bad_checkpoint_is_refused_and_changes_nothing(saved, spoil, message):
    spoil(saved)
    trainer, twin = (trainer_for(tg.games.RiverBasin()) for _ in range(2))
    with pytest.raises(tg.CheckpointError, match=message):
        trainer.load(saved)
    assert trainer.step == 0 and not saved.with_name("ran").exists()
    assert torch.equal(take_steps(trainer.optimizer, 2), take_steps(twin.optimizer, 2))
