"""What the command prints and draws."""

import argparse
import math
import shlex
import subprocess
import sys
import textwrap
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from .. import PseudoGame, Solution, Trainer, games
from .._driver.solution import brief


class Watcher:
    """A callback that keeps the run's history, folder and path."""

    def __init__(self) -> None:
        self.trainer: Trainer | None = None
        self.path: list[Tensor] = []

    def __call__(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        self.trainer, profile = trainer, trainer.optimizer.profile
        if profile.shape == (2,):
            self.path.append(profile)


def print_summary(game: PseudoGame, solution: Solution, options: argparse.Namespace, folder: Path | None) -> None:
    print(solution._headline() if options.all else solution)
    if options.all or (options.starts and solution.profile.ndim == 2):
        for number, profile in enumerate(solution.profile if options.all else solution.distinct(), 1):
            named = _by_name(game, profile, "    ")
            print(f"  equilibrium {number}:\n{named}" if named else f"  equilibrium {number}: {brief(profile)}")
    elif solution.profile.ndim == 1 and (named := _by_name(game, solution.profile, "  ")):
        print(named)
    if folder:
        print(f"Logged to {folder}. To open TensorBoard, run: {_tensorboard_command(options.log_dir)}")


def _by_name(game: PseudoGame, profile: Tensor, indent: str) -> str:
    if not isinstance(game, (games.NormalForm, games.SequenceForm)) or game.batch_shape:
        return ""
    # A terminal may lack a name's characters.
    encoding = sys.stdout.encoding or "utf-8"
    return textwrap.indent(game.describe(profile), indent).encode(encoding, "backslashreplace").decode(encoding)


def _tensorboard_command(log_dir: str) -> str:
    windows = sys.platform == "win32"
    beside = Path(sys.executable).with_name("tensorboard.exe" if windows else "tensorboard")
    program = beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
    words = [str(program) if beside.exists() else "tensorboard", "--logdir", log_dir]
    # Windows takes the single quotes of a POSIX shell for part of the name.
    return subprocess.list2cmdline(words) if windows else shlex.join(words)


def as_json(game: PseudoGame, solution: Solution) -> dict[str, Any]:
    def clean(value: Any) -> Any:
        if isinstance(value, list):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    names = ("converged", "proved", "profile", "exploitability", "violation", "multipliers", "steps", "tol")
    status = solution.status.tolist() if solution.converged.ndim else str(solution.status)
    content = {"status": status, **{name: clean(getattr(solution, name).tolist()) for name in names}}
    if isinstance(game, games.NormalForm):
        content |= {"player_names": game.player_names, "strategy_names": game.strategy_names}
    if isinstance(game, games.SequenceForm):
        policy = game.policy(solution).items()
        mixes = {name: {action: clean(share.tolist()) for action, share in own.items()} for name, own in policy}
        content |= {"player_names": game.player_names, "policy": mixes}
    return content


def draw(game: PseudoGame, solution: Solution, watcher: Watcher, file: str) -> None:
    from matplotlib.figure import Figure

    from .. import plot

    assert watcher.trainer is not None
    history = watcher.trainer.history
    portrait = bool(watcher.path) and bool(solution.violation.isfinite()) and solution.status != "infeasible"
    figure = Figure(figsize=(4.8 * (2 + portrait), 4.2), layout="constrained")
    curve, bars, *others = figure.subplots(1, 2 + portrait)
    if any(key.startswith("exploitability/") for entry in history for key in entry):
        plot.convergence(history, ax=curve)
    else:
        curve.text(0.5, 0.5, "no finite exploitability", ha="center", transform=curve.transAxes)
    plot.regrets(game, solution.profile, ax=bars)
    if portrait:
        path = torch.stack([*watcher.path, solution.profile])
        plot.phase_portrait(game, {type(watcher.trainer.optimizer).__name__: path}, ax=others[0])
    figure.savefig(file, dpi=130)
