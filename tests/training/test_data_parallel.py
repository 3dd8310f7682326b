"""Two gloo ranks train one game. Run as a program, this file is one rank."""

import contextlib
import gc
import os
import signal
import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import pytest
import torch
import torch.distributed as dist
from torch import nn
from torch.nn.parallel import DistributedDataParallel
from torch.utils.checkpoint import checkpoint

import torchgne as tg
from tests.support.games import ROOT, close
from tests.support.ranks import LOOPBACK, torchrun

CASES = {
    "adaptive, with multipliers": (tg.optim.Extragradient, None, {}),
    "EDA": (tg.optim.EDA, None, {"find_unused_parameters": True}),
    "ADA": (tg.optim.ADA, 0.05, {"static_graph": True}),
    "Adam, with multipliers": (partial(tg.optim.EDA, base=torch.optim.Adam, max_grad_norm=1.0), 0.05, {}),
    "in turn, with Adam": (partial(tg.optim.Alternating, base=torch.optim.Adam, steps=(1, 2)), 0.05, {}),
    "one wrapped, checkpointed": (tg.optim.Extragradient, 0.1, {}),
}


def trained(case, part, wrapped, **options):
    method, lr, wrapping = CASES[case]
    torch.manual_seed(0)
    batches = torch.randn(3, 8, 2, dtype=torch.float64)
    torch.manual_seed(part.start or 0)
    players = [nn.Sequential(nn.Linear(2, 3), nn.Tanh(), nn.Linear(3, 1)).double() for _ in range(2)]
    # It only watches, since batch norm over half a minibatch is another function.
    watcher = players[0][0].watcher = nn.BatchNorm1d(2, affine=False).double()
    for index in range(wrapped * (1 if "one" in case else 2)):
        players[index] = DistributedDataParallel(players[index], **wrapping)

    def utilities(players, x):
        watcher(x)
        first, second = (checkpoint(p, x, use_reentrant=False) if "checkpointed" in case else p(x) for p in players)
        return [-(first - 1 - x[:, :1] - second / 2).square().mean(), -(second + first).square().mean()]

    limit = (lambda players, x: -1 - players[0](x).mean()) if "multipliers" in case else None
    game = tg.ModuleGame(players, utilities, output_constraints=limit)
    trainer = tg.Trainer(method(game.parameters(), game, lr), data=list(batches[:, part]), eval_every=3, **options)
    solution = trainer.fit(6)
    found = [
        game.profile,
        solution.multipliers,
        solution.lower_bound,
        trainer.optimizer.step_sizes,
        watcher.running_mean,
    ]
    return trainer, torch.cat([value.flatten() for value in found])


def one_rank(folder):
    dist.init_process_group("gloo")
    rank = dist.get_rank()
    half = slice(4 * rank, 4 * rank + 4)
    results = {case: trained(case, half, True)[1] for case in CASES}
    callbacks = [
        lambda trainer, _: rank == 1 and trainer.step == 3,
        lambda trainer, _: rank == 0 and trainer.save(folder / "callback.pt"),
    ]
    trainer = trained("EDA", half, True, callbacks=callbacks, log_dir=folder / "log", checkpoint_every=2)[0]
    if rank == 0:
        trainer.save(folder / "alone.pt")
    torch.save(results | {"stopped": trainer.step, "profile": trainer.optimizer.profile}, folder / f"{rank}.pt")
    # A wrapper that outlived the group would leave its threads running while Python exits.
    del trainer
    gc.collect()
    dist.destroy_process_group()


def test_two_halves_match_the_whole(tmp_path):
    environment = os.environ | LOOPBACK | {"PYTHONPATH": str(ROOT)}
    subprocess.run(torchrun(__file__, tmp_path), env=environment, check=True, timeout=300)
    first, second = (torch.load(tmp_path / f"{rank}.pt") for rank in range(2))
    for case in CASES:
        trainer, expected = trained(case, slice(None), False)
        assert torch.equal(first[case], second[case])
        close(first[case], expected, 1e-10)
        assert "multipliers" not in case or trainer.optimizer._multipliers() > 0
    assert first["stopped"] == second["stopped"] == 3
    assert [state["position"]["drawn"] for state in torch.load(tmp_path / "callback.pt")["ranks"]] == [3, 3]
    assert not list(tmp_path.glob("log/run-*")) and (tmp_path / "log/checkpoint.pt").exists()
    trainer = trained("EDA", slice(None), False)[0]
    with pytest.warns(UserWarning, match="2 ranks saved it, and 1 load it"):
        trainer.load(tmp_path / "alone.pt")
    assert torch.equal(trainer.optimizer.profile, first["profile"])


def children(pid):
    found = subprocess.run(["ps", "-A", "-o", "pid=,ppid="], capture_output=True, text=True, check=True).stdout
    return [int(child) for child, parent in map(str.split, found.splitlines()) if int(parent) == pid]


@pytest.mark.skipif(os.name == "nt", reason="it kills with POSIX signals")
def test_the_example_is_killed_and_ends_as_if_it_had_not_been(tmp_path):
    def run(name):
        command = torchrun(ROOT / "scripts/examples/data_parallel.py", tmp_path / name)
        return subprocess.Popen(command, env=os.environ | LOOPBACK, stdout=subprocess.PIPE, text=True)

    victim = run("broken")
    while not (tmp_path / "broken/checkpoint.pt").exists() and victim.poll() is None:
        time.sleep(0.02)
    for pid in (*children(victim.pid), victim.pid):
        with contextlib.suppress(ProcessLookupError):
            os.kill(pid, signal.SIGKILL)
    victim.communicate()
    assert not (tmp_path / "broken/networks.pt").exists()
    resumed, unbroken = (run(name).communicate(timeout=300)[0].split() for name in ("broken", "whole"))
    assert int(resumed[1]) >= 20 and unbroken[1] == "0" and float(unbroken[-2]) == pytest.approx(1, abs=0.1)
    states = [torch.load(tmp_path / name / "networks.pt") for name in ("broken", "whole")]
    torch.testing.assert_close(*states, rtol=0, atol=0)
    assert states[0]["0.1.running_mean"].all()


if __name__ == "__main__":
    one_rank(Path(sys.argv[1]))
