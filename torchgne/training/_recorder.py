"""What a trainer does at each step and certificate of a run."""

import time
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim.lr_scheduler import ReduceLROnPlateau

from .._core import randomness
from .._driver.loop import Observer
from .._driver.run import Run
from . import _metrics

if TYPE_CHECKING:
    from ._trainer import Trainer


class Recorder(Observer):
    """What a trainer adds to the driver: minibatches, the scheduler, the log and checkpoints."""

    def __init__(self, trainer: "Trainer", bar: Any) -> None:
        self.trainer, self.bar = trainer, bar
        self._first_step, self._in_step = trainer.step, False

    def step(self, run: Run, moving: Tensor) -> None:
        trainer, self._in_step = self.trainer, True
        if trainer._data is not None:
            trainer._data.advance()
        started = time.perf_counter()
        run.step(moving)
        trainer._seconds += time.perf_counter() - started
        trainer.step += 1
        if trainer._data is not None:
            trainer._data.unused = False
        if trainer._scheduler is not None and not isinstance(trainer._scheduler, ReduceLROnPlateau):
            trainer._scheduler.step()
        if self.bar is not None:
            self.bar.update()
        if not trainer._certify and trainer.step % trainer._eval_every == 0:
            self.record(run)

    def evaluated(self, run: Run) -> None:
        neural = self.trainer._neural
        regrets = None
        if neural and run.latest is not None and run.best is not None and (found := neural.held_out(run.latest)):
            run.latest.lower, regrets = found
            run.best.lower = torch.where(run.latest.finite, run.latest.lower, run.best.lower)
        self.record(run, regrets)

    def record(self, run: Run, regrets: Tensor | None = None) -> None:
        """Logs the present step once, and shows it to the callbacks."""
        trainer = self.trainer
        if trainer._neural:
            # A callback may save.
            trainer._neural.exchange()
        is_new = not trainer.history or trainer.history[-1]["step"] != trainer.step
        if not run.watched or not (is_new or trainer.step > trainer._logged_step):
            return
        metrics = self._measured(run, regrets) if trainer._certify else {}
        metrics |= _metrics.of_optimizer(trainer.optimizer) | self._users_own()
        if trainer.step > trainer._logged_step:
            if trainer._logged_step < 0:
                trainer._log.hyperparameters(self._hyperparameters(run), metrics)
            trainer._log.scalars(metrics, trainer.step)
            trainer._logged_step = trainer.step
        if is_new:
            trainer.history.append({"step": trainer.step, "seconds": trainer._seconds, **metrics})
            self._respond(run)

    def _measured(self, run: Run, regrets: Tensor | None) -> dict[str, float]:
        assert run.latest is not None
        trainer = self.trainer
        metrics = _metrics.summary(run.latest, run.general)
        if run.game.certifiable:
            metrics |= _metrics.by_candidate(run.candidates, run.general, hasattr(type(trainer.optimizer), "average"))
        if trainer.step % trainer._details_every == 0 or not run.moving().any():
            metrics |= _metrics.details(run.game, run.latest, run.general, regrets)
        if self.bar is not None:
            self.bar.set_postfix(gap=f"{run.latest.estimate.max():.1e}", converged=f"{metrics['converged_share']:.0%}")
        return metrics

    def _users_own(self) -> dict[str, float]:
        trainer = self.trainer
        if trainer._metrics is None:
            return {}
        with randomness.restored(trainer.optimizer.game.device), torch.enable_grad():
            return _metrics.of_user(trainer._metrics(trainer))

    def _respond(self, run: Run) -> None:
        trainer = self.trainer
        due = trainer.step and trainer.step % trainer._eval_every == 0
        if due and run.latest is not None and isinstance(trainer._scheduler, ReduceLROnPlateau):
            trainer._scheduler.step(_metrics.exploitability(run.latest))
        with torch.enable_grad():
            answers = [callback(trainer, trainer.history[-1]) for callback in trainer._callbacks]
        self.stopped = any(answer is True for answer in answers)

    def _hyperparameters(self, run: Run) -> dict[str, Any]:
        optimizer = self.trainer.optimizer
        options = {name: optimizer._options().get(name) for name in optimizer.defaults} | {
            "base": optimizer._base_name()
        }
        return {
            "solver": type(optimizer).__name__,
            "game": type(optimizer.game).__name__,
            "players": len(optimizer.game.dims),
            "instances": self.trainer._instances or run.steps.numel(),
            "tol": "default" if run.tol is None else run.tol,
            **{name: value for name, value in options.items() if value is not None},
        }

    def stops(self, run: Run, wished: bool) -> bool:
        trainer, period = self.trainer, self.trainer._checkpoint_every
        if trainer._neural:
            # A rank that stopped alone would leave the others waiting for it.
            wished = trainer._neural.exchange(wished)
        self._in_step = False
        if period and trainer.step % period == 0 and trainer.step > self._first_step:
            self._keep(run)
        return wished

    def ended(self, run: Run) -> None:
        self._keep(run)
        if not self._in_step:
            # No rank goes on before the checkpoint is there for it to read.
            self.trainer._ranks.gather(None)

    def _keep(self, run: Run) -> None:
        trainer = self.trainer
        trainer._steps = run.steps
        if run.best is not None and run.game.certifiable:
            trainer._best = run.best.profile
        if trainer._checkpoint_every:
            trainer.save()
