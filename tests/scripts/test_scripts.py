import csv
import importlib
import json
import math
import pickle
import subprocess
import sys

import pytest

from tests.support.board import Board
from tests.support.games import ROOT, close


@pytest.fixture
def script(monkeypatch):
    for folder in ("scripts", "scripts/examples"):
        monkeypatch.syspath_prepend(ROOT / folder)
    return lambda name, *arguments: importlib.import_module(name).main(*arguments)


def test_the_learned_tax_meets_the_limits(script):
    tax, pollution = script("emission_tax")
    assert (tax >= 0).all() and 99.9 < pollution.max() <= 100


def test_the_cars_merge_and_keep_their_distance(script, tmp_path):
    driven, steps = script("merge", tmp_path / "merge.png")
    along, across = (driven[:, :2] - driven[:, 4:6]).T
    assert 0.95 < ((along / 5) ** 2 + (across / 2.5) ** 2).min() < 1.05 and driven[-1, [1, 5]].abs().max() < 0.3
    assert 2 * sum(steps[1:]) < steps[0] * len(steps)


def test_a_goal_is_recovered_within_the_noise(script, tmp_path):
    close(*script("recover_goal", tmp_path / "goal.png"), 0.03)


def test_feedback_gains_solve_the_coupled_riccati_equations(script):
    close(*script("feedback_gains"), 1e-9)


def test_the_true_costs_are_recovered(script):
    close(*script("recover_costs"), 1e-3)


def test_learned_tolls_remove_braesss_paradox(script, tmp_path):
    untolled, tolled, closed = script("braess_tolls", str(tmp_path / "tolls.png"))
    close([untolled, tolled, closed], [84 + 4.5 * 12 / 6.5, 84, 84], 1e-6)
    assert (tmp_path / "tolls.png").stat().st_size > 0


def test_valuations_are_recovered_to_within_the_noise(script, tmp_path):
    found, true = script("recover_valuations", str(tmp_path / "valuations.png"))
    close(found / true, 1, 0.02)
    assert (tmp_path / "valuations.png").stat().st_size > 0


def test_a_network_learns_equilibria(script):
    before, after = script("predict_equilibria")
    assert after < before / 10


def test_a_network_learns_equilibria_against_an_adversary(script, tmp_path):
    before, after, error = script("learned_adversary", tmp_path / "adversary.png", 300)
    assert after < before / 100 and error < 0.1


def test_bidders_learn_to_bid_half(script, tmp_path):
    distance, estimates = script("auction", tmp_path / "auction.png", 600)
    assert distance < 0.01 and estimates[0] > 0.1 and abs(estimates[-1]) < 1e-3


def test_the_gan_runs_and_alternating_is_the_plain_loop(script, tmp_path):
    modes = script("gan", tmp_path / "gan.png", 3, 1)
    gan = importlib.import_module("gan")
    assert set(modes) == set(gan.METHODS) and gan.covered(gan.MODES[:5].repeat(20, 1)) == 5
    close(*(gan.samples_after(method, 0, 30) for method in ("plain Adam", "Alternating")), 1e-5)


def test_optimizers_are_compared_by_steps_gradients_and_time(script, tmp_path):
    (own := tmp_path / "mine.py").write_text("from tests.test_extensions import Reflected\n")
    optimizers = ["EDA", "Simultaneous:lr=5/0.1,base=SGD", f"{own}:Reflected", "ADA:geometry=entropy,lr=0.1"]
    optimizers += ["Optimistic:base=Adam,betas=(0.5,0.9)"]
    arguments = ["--games", "cournot", "--seeds", "2", "--gradients", "100", "--log-dir", str(tmp_path / "log")]
    eda, plain, reflected, refused, adam = script("compare", [*arguments, "--points", "2", "--optimizers", *optimizers])
    assert plain["options"] == "lr=0.1,base=SGD" and plain["exploitability"] < 1e-6
    assert reflected["gradients"] == 100 and "steps" not in refused and "betas=(0.5, 0.9)" in adam["options"]
    log = Board(tmp_path / "log/median/EDA")
    for axis in ("steps", "gradients", "milliseconds"):
        end = log.curve(f"cournot/{axis}_last")[-1]
        close([end.step, end.value], [round(eda[axis]), math.log10(eda["last"])], 1e-4)
    with pytest.raises(SystemExit):
        script("compare", arguments)


def test_sgd_cycles_where_ours_converges(script):
    sgd, ours = script("adversarial")
    assert sgd > 1 and ours < 0.05


def test_finite_games(script):
    free, limited = script("finite_games")
    close(free, 1 / 3)
    close(limited[0] + limited[3], 0.4)


def test_own_loop(script, tmp_path):
    assert script("own_loop", str(tmp_path)) < 0.05
    curve = Board(tmp_path).curve("exploitability/local_lower_bound")
    assert curve[-1].value < curve[0].value / 10


@pytest.mark.filterwarnings("ignore::UserWarning:lightning", "ignore::FutureWarning")
def test_lightning(script):
    distance, estimate = script("with_lightning")
    assert distance < 0.05 and 0 < estimate < 0.05


def test_quick_reproduction(script, tmp_path):
    folder = script("reproduce", ["--quick", "--out", str(tmp_path)])
    assert len(list(folder.glob("*.png"))) == 8 and len(list(folder.glob("tensorboard/*/*/*tfevents*"))) == 32
    rows = list(csv.DictReader((folder / "results.csv").read_text().splitlines()))
    assert len(rows) == 32 and all(float(row["ve_at_equal_steps"]) >= 0 for row in rows)
    assert len((folder / "restarts.csv").read_text().splitlines()) == 17


def test_quick_benchmark_checks_its_answers(monkeypatch):
    monkeypatch.delenv("TNTP_FOLDER", raising=False)
    command = [sys.executable, ROOT / "scripts/benchmark.py", "--quick"]
    solving, training = subprocess.check_output(command, encoding="utf-8").split("| Work | Ours | Bare torch |")
    rows = [line.split("|") for line in solving.splitlines()[2:]]
    differences = [float(line.split("|")[5]) for line in training.splitlines()[1:] if "lower_bound" not in line]
    assert len(differences) == 8 and max(differences) < 1e-4
    errors = [float(row[3]) for row in rows if row[3].strip()]
    assert len(errors) == 36 and max(errors) < 1e-8


def test_a_peer_runs_without_torch(monkeypatch, tmp_path):
    monkeypatch.syspath_prepend(ROOT / "scripts")
    call = importlib.import_module("dynamic_models").Meeting(2, 1, "solve").peer_call()
    (tmp_path / "call").write_bytes(pickle.dumps(call))
    peak = json.loads(subprocess.check_output([sys.executable, ROOT / "scripts/peers.py", tmp_path / "call"]))["peak"]
    assert not peak > 200


def test_the_benchmark_runs_on_a_device():
    command = [sys.executable, ROOT / "scripts/benchmark.py", "--quick", "--device", "simulated", "--only", "cournot"]
    header, _, row, *_ = subprocess.check_output(command, encoding="utf-8").splitlines()
    assert header.endswith("on simulated:0") and float(row.split("|")[3]) < 1e-8
