"""Checkpoints of neural players, and of schedulers."""

import collections
import os
import random
import re
import zipfile

import numpy as np
import pytest
import torch
from torch.optim import lr_scheduler as schedulers
from torch.utils.data import DataLoader, DistributedSampler

import torchgne as tg
from tests.support.games import ROOT, start, unconverged
from tests.support.neural import neural_trainer, state_of

pytestmark = unconverged


def samples():
    return torch.linspace(-1, 1, 24, dtype=torch.float64).reshape(12, 2).sin()


class Noisy:
    """Shuffles with a generator of its own, and adds noise from the global ones."""

    def __init__(self):
        self.own = np.random.default_rng(1)

    def __iter__(self):
        for part in samples()[self.own.permutation(12)].split(4):
            yield part + torch.rand(2) + np.random.rand() + random.random()


def endless():
    while True:
        yield torch.rand(4, 2, dtype=torch.float64)


DATA = {
    "list": lambda: list(samples().split(4)),
    "shuffled": lambda: DataLoader(samples(), 4, shuffle=True),
    "own generator": lambda: DataLoader(samples(), 4, shuffle=True, generator=torch.Generator().manual_seed(1)),
    "epochs": lambda: DataLoader(samples(), 4, sampler=DistributedSampler(samples(), 1, 0)),
    "persistent": lambda: DataLoader(samples(), 4, shuffle=True, num_workers=1, persistent_workers=True),
    "noisy": Noisy,
    "endless": endless,
}


@pytest.mark.parametrize("steps", [0, 3, 4])
@pytest.mark.parametrize("data", DATA)
@pytest.mark.filterwarnings("error::UserWarning")
def test_a_resumed_run_ends_as_an_unbroken_one(data, steps, tmp_path):
    whole = neural_trainer(0, DATA[data]())
    whole.fit(8)
    first = neural_trainer(0, DATA[data]())
    first.fit(steps)
    first.save(tmp_path / "saved.pt")
    second = neural_trainer(1, DATA[data]())
    second.load(tmp_path / "saved.pt")
    second.fit(8 - steps)
    assert torch.equal(state_of(second), state_of(whole))


def test_a_distributed_sampler_shuffles_each_pass_anew():
    seen = []
    trainer = neural_trainer(0, DATA["epochs"]())
    trainer.optimizer.register_step_pre_hook(lambda optimizer, *_: seen.append(optimizer.game.batch))
    trainer.fit(6)
    assert not torch.equal(torch.cat(seen[:3]), torch.cat(seen[3:]))


def test_other_data_starts_over_with_a_warning(tmp_path):
    first, other = neural_trainer(0, DATA["list"]()), list((2 * samples()).split(4))
    first.fit(2)
    first.save(tmp_path / "saved.pt")
    second = neural_trainer(0, other)
    with pytest.warns(UserWarning, match="data does not give"):
        second.load(tmp_path / "saved.pt")
    second.fit(1)
    assert second.optimizer.game.batch is other[0]


def test_other_players_are_refused(tmp_path):
    neural_trainer(0, None).save(tmp_path / "saved.pt")
    other = neural_trainer(1, None)
    other.optimizer.game.players[1].register_buffer("more", torch.ones(2))
    before = state_of(other)
    with pytest.raises(tg.CheckpointError, match=r"other players.*1\.more of shape \(2,\)"):
        other.load(tmp_path / "saved.pt")
    assert torch.equal(state_of(other), before)


def test_neural_players_of_format_1_load_with_a_warning():
    trainer = neural_trainer(1, DATA["list"]())
    with pytest.warns(UserWarning, match="format 1 has no frozen weights"):
        trainer.load(ROOT / "tests/data/format-1/neural.pt")
    assert trainer.step == 4
    assert torch.equal(trainer.optimizer.profile, torch.load(ROOT / "tests/data/format-1/neural.pt")["profile"])


def drops_as_the_stored_run_did():
    """From one seed, builds of torch with and without MKL draw other masks."""
    torch.manual_seed(0)
    torch.nn.Linear(2, 3)
    return (torch.dropout(torch.ones(12, dtype=torch.float64), 0.2, True) == 0).nonzero()[:, 0].tolist() == [7, 10]


@pytest.mark.filterwarnings("error::UserWarning")
def test_neural_players_of_format_2_load_and_go_on():
    path, trainer = ROOT / "tests/data/format-2/neural.pt", neural_trainer(1, DATA["shuffled"]())
    trainer.load(path)
    saved = torch.load(path)
    assert torch.equal(trainer.optimizer.profile, saved["profile"])
    assert torch.equal(torch.get_rng_state(), saved["ranks"][0]["random"]["torch"][0])
    frozen = [
        value for value in trainer.optimizer.game.players.state_dict(keep_vars=True).values() if not value.requires_grad
    ]
    torch.testing.assert_close(frozen, saved["players"]["rest"], rtol=0, atol=0)
    trainer.fit(4)
    assert trainer.step == 8 and state_of(trainer).isfinite().all()
    if drops_as_the_stored_run_did():
        whole = neural_trainer(0, DATA["shuffled"]())
        whole.fit(8)
        torch.testing.assert_close(state_of(trainer), state_of(whole))


def scheduled(make):
    game = tg.games.RiverBasin()
    optimizer = tg.optim.Extragradient([start(game)], game, lr=1.0)
    return tg.Trainer(optimizer, scheduler=make(optimizer), eval_every=2)


SCHEDULERS = {
    "float64": lambda o: schedulers.ExponentialLR(o, np.float64(0.99)),
    "float32": lambda o: schedulers.ExponentialLR(o, np.float32(0.99)),
    "milestones": lambda o: schedulers.MultiStepLR(o, np.arange(2, 9, 3)),
    "nested": lambda o: schedulers.SequentialLR(o, [schedulers.LinearLR(o), schedulers.StepLR(o, 1)], np.array([6])),
    "lambda": lambda o: schedulers.LambdaLR(o, lambda step: np.cos(step / 10)),
    "plateau": lambda o: schedulers.ReduceLROnPlateau(o, patience=0, threshold=0.9),
}


@pytest.mark.parametrize("name", SCHEDULERS)
def test_a_scheduler_that_saves_loads(name, tmp_path):
    first, second = scheduled(SCHEDULERS[name]), scheduled(SCHEDULERS[name])
    first.fit(4)
    first.save(tmp_path / "saved.pt")
    torch.save(first.optimizer.state_dict(), tmp_path / "optimizer.pt")
    second.load(tmp_path / "saved.pt")
    first.fit(6), second.fit(6)
    assert torch.equal(first.optimizer.profile, second.optimizer.profile) and first.optimizer.param_groups[0]["lr"] < 1
    assert torch.load(tmp_path / "optimizer.pt", weights_only=True)["state"]


def test_numpy_numbers_of_format_1_load():
    trainer = scheduled(lambda o: schedulers.ExponentialLR(o, 0.5))
    trainer.load(ROOT / "tests/data/format-1/numpy-scheduler.pt")
    trainer.fit(1)
    assert trainer.optimizer.param_groups[0]["lr"] == pytest.approx(0.99**5)


@pytest.mark.parametrize("module", [b"numpy.core.multiarray", b"numpy._core.multiarray"], ids=["NumPy 1", "NumPy 2"])
def test_checkpoints_load_whichever_numpy_wrote_them(module, tmp_path):
    def make():
        return scheduled(lambda o: schedulers.SequentialLR(o, [SCHEDULERS["float32"](o)] * 2, np.array([6])))

    first, second = make(), make()
    first.fit(4)
    first.save(tmp_path / "own.pt")
    with zipfile.ZipFile(tmp_path / "own.pt") as own, zipfile.ZipFile(tmp_path / "other.pt", "w") as other:
        contents = {name: re.sub(rb"numpy\._?core\.multiarray", module, own.read(name)) for name in own.namelist()}
        assert sum(content.count(module) for content in contents.values()) == 2
        for name, content in contents.items():
            other.writestr(name, content)
    second.load(tmp_path / "other.pt")
    assert second.optimizer.param_groups[0]["lr"] == first.optimizer.param_groups[0]["lr"] < 1


@pytest.mark.parametrize("file", ["format-1/numpy-scheduler.pt", "format-2/numpy-scheduler.pt"])
def test_another_scheduler_changes_nothing(file):
    trainer = scheduled(lambda o: schedulers.StepLR(o, 3))
    before = trainer._scheduler.state_dict(), trainer.optimizer.state_dict(), trainer.optimizer.profile.tolist()
    with pytest.raises(tg.CheckpointError, match="another scheduler"):
        trainer.load(ROOT / "tests/data" / file)
    assert (
        trainer._scheduler.state_dict(),
        trainer.optimizer.state_dict(),
        trainer.optimizer.profile.tolist(),
    ) == before


def test_plateaus_are_those_of_the_exploitability():
    seen = []

    class Watching(schedulers.ReduceLROnPlateau):
        def step(self, metrics):
            seen.append(metrics)

    trainer = scheduled(Watching)
    trainer.fit(5)
    assert seen == [entry["exploitability/ve"] for entry in trainer.history if entry["step"] in (2, 4)] and seen


def test_what_could_not_load_is_not_saved_and_leaves_no_trace(tmp_path):
    trainer = scheduled(SCHEDULERS["float64"])
    abandoned, busy = (tmp_path / f".{digit * 32}.partial" for digit in "ab")
    abandoned.touch(), busy.touch(), os.utime(abandoned, (0, 0))
    trainer.save(tmp_path / "saved.pt")
    before = (tmp_path / "saved.pt").read_bytes()
    for state, error in ((collections.deque(), TypeError), (lambda: None, Exception)):
        trainer._scheduler.recent = state
        with pytest.raises(error, match=r"collections.deque|pickle|local object"):
            trainer.save(tmp_path / "saved.pt")
    assert set(tmp_path.iterdir()) == {tmp_path / "saved.pt", busy} and (tmp_path / "saved.pt").read_bytes() == before
