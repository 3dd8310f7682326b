import os
import runpy
import subprocess
import sys
from unittest import mock

import pytest
import torch
import torch.distributed as dist

import torchgne as tg
from tests.support.games import ROOT, Market, close, rand
from tests.support.ranks import LOOPBACK, free_port, torchrun

WORKER = """
import os, sys, time, torch, torchgne as tg
rank, scenario, folder = int(os.environ["RANK"]), sys.argv[1], sys.argv[2]
if scenario == "shards":
    tg.distributed.solve(tg.games.load("A.3"), starts=5, log_dir=folder + "/log").save(f"{folder}/starts-{rank}.pt")
    tg.distributed.solve(tg.games.RiverBasin()).save(f"{folder}/lone-{rank}.pt")
    try:
        tg.distributed.solve(tg.games.RiverBasin(price=3 + rank))
    except ValueError as error:
        print(error)
    torch.distributed.destroy_process_group()
else:
    torch.distributed.init_process_group("gloo")
    if rank == 1:
        os._exit(1) if scenario == "dies" else time.sleep(100)
    try:
        tg.distributed.solve(tg.games.RiverBasin(), starts=4, timeout=2)
    except RuntimeError as error:
        print(error, flush=True)
        os._exit(3)
"""


def run_two_ranks(scenario, folder):
    """Without torchrun, which would end the survivor itself."""
    shared = os.environ | LOOPBACK | {"MASTER_PORT": free_port(), "WORLD_SIZE": "2"}
    ranks = [
        subprocess.Popen(
            [sys.executable, "-c", WORKER, scenario, folder],
            env=shared | {"RANK": rank},
            stdout=subprocess.PIPE,
            text=True,
            cwd=ROOT,
        )
        for rank in "01"
    ]
    try:
        output = ranks[0].communicate(timeout=90)[0]
        if scenario == "shards":
            ranks[1].communicate(timeout=30)
        return ranks[0].returncode, output
    finally:
        for rank in ranks:
            rank.kill()
            rank.communicate()


def test_torchrun_matches_one_process(tmp_path):
    script = ROOT / "scripts/examples/sharded.py"
    subprocess.run(
        torchrun(script, tmp_path / "out.pt"),
        env=os.environ | LOOPBACK,
        check=True,
        timeout=120,
    )
    sharded, alone = (
        tg.Solution.load(tmp_path / "out.pt"),
        tg.solve(runpy.run_path(str(script))["make_game"]()),
    )
    close(sharded.profile, alone.profile, 1e-11)
    close(sharded.multipliers, alone.multipliers, 1e-10)
    assert sharded.converged.all() and torch.equal(sharded.steps, alone.steps)


def test_uneven_and_empty_shards_one_log_and_differing_games(tmp_path):
    code, output = run_two_ranks("shards", tmp_path)
    assert code == 0 and "game differs between ranks" in output
    for rank in (0, 1):
        close(
            tg.Solution.load(tmp_path / f"starts-{rank}.pt").profile,
            tg.solve(tg.games.load("A.3"), starts=5).profile,
        )
        close(tg.Solution.load(tmp_path / f"lone-{rank}.pt").profile, tg.solve(tg.games.RiverBasin()).profile)
    assert list((tmp_path / "log").glob("*tfevents*")) and not (tmp_path / "log" / "run-2").exists()


@pytest.mark.parametrize("scenario", ["dies", "freezes"])
def test_a_lost_rank_gives_an_error(tmp_path, scenario):
    code, output = run_two_ranks(scenario, tmp_path)
    assert code == 3 and "lost the other ranks" in output


def test_a_lone_process_solves_everything():
    game = Market(rand(3, 3))
    close(tg.distributed.solve(game).profile, game.equilibrium())


@pytest.mark.parametrize(
    ("error", "message"),
    [
        (dist.DistBackendError("NCCL error: Duplicate GPU detected"), "^NCCL error: Duplicate GPU"),
        (RuntimeError("CUDA out of memory"), "^CUDA out of memory"),
        (dist.DistBackendError("NCCL error: remote process exited or there was a network error"), "lost the other"),
    ],
)
def test_a_back_ends_own_fault_is_no_lost_rank(error, message):
    pair = {"is_initialized": lambda: True, "get_rank": lambda _: 0, "get_world_size": lambda _: 2}
    failing = {"get_backend_config": lambda _: "cuda:nccl", "all_gather": mock.Mock(side_effect=error)}
    with mock.patch.multiple(dist, **pair, **failing), pytest.raises(RuntimeError, match=message):
        tg.distributed.solve(tg.games.RiverBasin())


def test_a_ready_made_game_keeps_its_gradients():
    q = torch.tensor([-3.0, -4.0], dtype=torch.float64, requires_grad=True)
    profile = tg.distributed.solve(tg.games.LinearQuadratic([1, 1], [[2, 0], [0, 4]], q)).profile
    close(torch.autograd.grad(profile.sum(), q)[0], [-0.5, -0.25])
