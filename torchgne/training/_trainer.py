"""The training loop."""

import contextlib
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._certify.independence import require_independent
from .._certify.verdict import Verdict
from .._core import autodiff, transforms
from .._core.eager import eager_loop
from .._core.replicas import Replicas
from .._core.tensors import check_count, check_positive
from .._driver import storage
from .._driver.loop import Schedule, drive, every
from .._driver.packaging import solution_of
from .._driver.run import PATIENCE, Run
from .._driver.solution import Solution, report
from .._errors import CheckpointError, warn
from ..games import ModuleGame
from ..optim import GameOptimizer
from . import _checkpoint, _scheduler
from ._log import RunLog
from ._neural import NeuralState
from ._recorder import Recorder

Callback = Callable[["Trainer", dict[str, float]], Any]
# What a checkpoint of any format holds.
_FIELDS = {"game", "optimizer", "scheduler", "profile", "best", "step", "steps", "seconds", "history", "run"}


class Trainer:
    """Runs an optimizer until the certificate ends each instance, and keeps each one's best point.

    Args:
        optimizer: one from `torchgne.optim`, which holds the game and the profile.
        log_dir: the TensorBoard folder. If it holds a run already, this one goes to `log_dir/run-2`. Of the
            ranks that train one game and name one folder, only the first writes there.
        eval_every: steps between certificates, and so between entries of `history` and the log.
        writer: a `SummaryWriter` of your own, in place of `log_dir`. It is flushed, never closed.
        callbacks: each is called as `callback(trainer, metrics)` after a certificate; `True` stops the run.
        scheduler: a learning-rate scheduler, stepped after every step and saved in checkpoints.
            `ReduceLROnPlateau` is given the mean exploitability, every `eval_every` steps.
        data: minibatches for a `ModuleGame`, one per step. The iterable starts over when it runs out.
        checkpoint_every: steps between saves to `checkpoint.pt` in the run's folder, so it needs `log_dir`.
            The end saves too.
        patience: steps without 1% of progress after which an instance has stalled: 1,000, or `None` for never.
        progress: show a progress bar. By default, only on a terminal.
        metrics: `metrics(trainer)` is called every `eval_every` steps. It returns a dict of numbers by tag, or the
            result of `estimate_exploitability`, which go to `history` and the log. What it draws from the global
            generators is undone, so that it does not change the run.
        certify: with `False`, no exploitability is measured on the way, and so no instance ends early. Only the
            last point is judged, for the result of `fit`.

    Attributes:
        step: the steps taken so far, over all calls of `fit`.
        history: one dict per certificate, with `step`, `seconds` and the logged scalars.
    """

    def __init__(
        self,
        optimizer: GameOptimizer,
        *,
        log_dir: storage.PathLike | None = None,
        eval_every: int = 10,
        writer: Any = None,
        callbacks: Iterable[Callback] = (),
        scheduler: Any = None,
        data: Iterable[Any] | None = None,
        checkpoint_every: int | None = None,
        patience: int | None = PATIENCE,
        progress: bool | None = None,
        metrics: Callable[["Trainer"], Any] | None = None,
        certify: bool = True,
    ) -> None:
        if not isinstance(optimizer, GameOptimizer):
            raise TypeError(f"optimizer must come from torchgne.optim, got {type(optimizer).__name__}")
        if data is not None and not isinstance(optimizer.game, ModuleGame):
            raise ValueError("data feeds the minibatches of a ModuleGame, and this game is none")
        if checkpoint_every is not None and log_dir is None:
            raise ValueError("checkpoint_every needs log_dir, the folder in which to save")
        if metrics is not None and not callable(metrics):
            raise TypeError(f"metrics must be a function of the trainer, got {type(metrics).__name__}")
        if isinstance(scheduler, ReduceLROnPlateau) and not certify:
            raise ValueError(
                "ReduceLROnPlateau follows the exploitability, so with certify=False step it in a callback"
            )
        self.optimizer = optimizer
        self._metrics, self._certify = metrics, bool(certify)
        self._eval_every = check_count(eval_every, "eval_every")
        self._checkpoint_every = checkpoint_every and check_count(checkpoint_every, "checkpoint_every")
        self._patience = None if patience is None else check_count(patience, "patience")
        self._callbacks = list(callbacks)
        if not all(map(callable, self._callbacks)):
            raise TypeError("callbacks must be a list of callables")
        self._scheduler, self._progress = scheduler, progress
        game = optimizer.game
        self._neural = NeuralState(game, data) if isinstance(game, ModuleGame) else None
        self._data = self._neural.data if self._neural else None
        self._ranks = self._neural.ranks if self._neural else Replicas()
        folders = self._ranks.gather(None if log_dir is None else Path(log_dir).expanduser().resolve())
        self._silent = log_dir is not None and folders.index(folders[self._ranks.rank]) < self._ranks.rank
        self._log = RunLog(None if self._silent else log_dir, writer)
        self.step = 0
        self.history: list[dict[str, float]] = []
        self._logged_step = -1
        self._seconds = 0.0
        self._stopped = self._interrupted = False
        self._steps: Tensor | None = None
        self._best: Tensor | None = None
        # `solve` sets these: it may spare the dearer metrics, and may show the trainer only some of its instances.
        self._details_every = 1
        self._instances: int | None = None

    @property
    def log_dir(self) -> Path | None:
        """The folder that this run writes to."""
        return None if self._log.base is None else self._log.claim()

    @eager_loop
    def fit(self, max_steps: int, tol: float | None = None, *, strict: bool = False) -> Solution:
        """Takes up to `max_steps` more steps. Ctrl-C ends the run early, with its logs and best point.

        Where an instance converges, its parameters end at the certified point; elsewhere they stay at the
        last iterate, so that another `fit` goes on exactly.

        Args:
            max_steps: the most steps of this call.
            tol: the exploitability to prove. By default each player is judged on their own scale.
            strict: raise `ConvergenceError` in place of the warning.
        """
        check_count(max_steps, "max_steps", 0)
        tol = None if tol is None else check_positive(tol, "tol", or_zero=True)
        verdict = self._drive(max_steps, tol, every(self._eval_every) if self._certify else lambda taken: False)
        game = self.optimizer._lowered
        with autodiff.no_graph(), transforms.uncompiled():
            require_independent(game, verdict.profile, verdict.converged | verdict.local)
            solution = solution_of(verdict, game)
        # A game of modules is never certified, so that is no news.
        if strict or game.certifiable or not verdict.finite.all():
            report(solution, strict)
        return solution

    def _drive(
        self, budget: Tensor | int, tol: float | None, due: Schedule, *, recorded: bool = True, passive: bool = False
    ) -> Verdict:
        """Unless `recorded`, it keeps no history. If `passive`, the certificates on the way decide nothing."""
        with self._log.opened(), autodiff.no_graph(), self._bar(budget) as bar:
            if self._data is not None and self.optimizer.game.batch is None:
                self._data.advance()
            run = Run(self.optimizer, budget, tol, self._patience, self._steps, recorded)
            run.passive = passive
            recorder = Recorder(self, bar)
            if not self._certify:
                run.assesses_start = False
                recorder.record(run)
            verdict = drive(run, due, recorder, self.step, self._best)
        self._stopped, self._interrupted = recorder.stopped, run.interrupted
        return verdict

    def _bar(self, budget: Tensor | int) -> contextlib.AbstractContextManager[Any]:
        if not (sys.stderr.isatty() and not self._ranks.rank if self._progress is None else self._progress):
            return contextlib.nullcontext()
        from tqdm.auto import tqdm

        return tqdm(total=int(torch.as_tensor(budget).max()), leave=False, unit="step")

    def log_figure(self, tag: str, figure: Any) -> None:
        """Logs a Matplotlib figure, or the figure of some axes, at the current step.

        Args:
            tag: its name in TensorBoard.
            figure: a `Figure` or an `Axes`.
        """
        if not (self._log.enabled or self._silent):
            raise ValueError("log_figure needs a Trainer with log_dir or writer")
        if not self._silent:
            self._log.figure(tag, figure.figure, self.step)

    def save(self, path: storage.PathLike | None = None) -> None:
        """Writes a checkpoint atomically, by default to `checkpoint.pt` in the run's folder."""
        if path is None and self._silent:
            return
        if path is None and self.log_dir is None:
            raise ValueError("path is needed, since this Trainer has no log_dir")
        self._log.flush()
        with autodiff.no_graph():
            content = {
                "game": _checkpoint.fingerprint(self.optimizer._lowered),
                "optimizer": self.optimizer.state_dict(),
                "scheduler": None if self._scheduler is None else self._scheduler.state_dict(),
                "scheduler kind": _scheduler.kind(self._scheduler),
                "profile": self.optimizer.profile,
                "best": self._best,
                "step": self.step,
                "steps": self._steps,
                "seconds": self._seconds,
                "history": self.history,
                "run": self._log.run_id,
                **(self._neural.content() if self._neural else {}),
            }
        storage.save(Path(self.log_dir or "", "checkpoint.pt") if path is None else path, "checkpoint", content)

    def load(self, path: storage.PathLike) -> None:
        """Restores a checkpoint, or changes nothing. If its run lies in `log_dir`, logging goes on there."""
        with autodiff.no_graph():
            saved = storage.load(path, "checkpoint", _FIELDS, self.optimizer.game.device)
            _checkpoint.require_same_game(saved["game"], self.optimizer._lowered)
            if self._neural:
                self._neural.require_same_players(saved)
            with _scheduler.loaded(self._scheduler, saved["scheduler"], saved.get("scheduler kind")):
                try:
                    self.optimizer.load_state_dict(saved["optimizer"])
                except ValueError as error:
                    raise CheckpointError(f"the checkpoint is from another optimizer: {error}") from error
            self.optimizer._write(saved["profile"])
        self.step, self.history, self._seconds = saved["step"], saved["history"], saved["seconds"]
        self._best, self._steps = saved["best"], saved["steps"]
        resumed = self._log.resume(saved["run"], self.step) or self._log.base is None
        self._logged_step = int(self.history[-1]["step"]) if resumed and self.history else -1
        if self._neural and (lacking := self._neural.restore(saved)):
            warn(f"the run will not go on exactly as it would have: {lacking}", UserWarning)
