"""The `torchgne` command."""

import argparse
import contextlib
import importlib.machinery
import importlib.util
import json
import math
import shlex
import subprocess
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from . import ConvergenceWarning, PseudoGame, Solution, Trainer, __version__, games, solve
from ._driver.solution import brief
from ._driver.storage import require_writable
from ._solve._monitor import Interrupted
from ._solve._request import SOLVERS

_UNCONVERGED, _BAD_INPUT, _INTERRUPTED = 1, 2, 130


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="torchgne", description="Certified equilibria of pseudo-games.", allow_abbrev=False
    )
    parser.add_argument("--version", action="version", version=f"torchgne {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the named games")
    run = commands.add_parser(
        "solve", help="solve a game", allow_abbrev=False,
        epilog="Exit codes: 0 if every instance is solved, 1 if not, 2 for bad input, 130 after Ctrl-C.",
    )  # fmt: skip
    run.add_argument("game", help="a name from `torchgne list`, or FILE.py:FACTORY for a function that returns a game")
    run.add_argument("--solver", type=str.lower, choices=["auto", *SOLVERS], default="auto")
    run.add_argument("--tol", type=float, help="the exploitability to prove")
    run.add_argument("--max-steps", type=int)
    run.add_argument("--starts", type=int, help="run this many starts side by side")
    run.add_argument("--seed", type=int, default=0, help="for random starts")
    run.add_argument("--local", action="store_true", help="ask only for a local equilibrium")
    run.add_argument("--log-dir", metavar="FOLDER", help="log to TensorBoard here")
    run.add_argument("--plot", metavar="FILE", help="draw the run to a .png, .svg or .pdf file")
    run.add_argument("--json", action="store_true", help="print the solution as JSON, with null for NaN and inf")
    return parser


def main(arguments: Sequence[str] | None = None) -> int:
    options = _parser().parse_args(arguments)
    if options.command == "list":
        for entry in games.catalogue().values():
            print(f"{entry.name:<18} {entry.description:<46} {entry.source}")
        return 0
    try:
        return _solve(options)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        frames = traceback.extract_tb(error.__traceback__)
        source = Path(options.game.rpartition(":")[0]).resolve()
        own = [f" (line {frame.lineno} of {source.name})" for frame in frames if Path(frame.filename) == source]
        kind = "" if isinstance(error, (ValueError, OSError)) else f"{type(error).__name__}: "
        print(f"torchgne: error: {kind}{error}{''.join(own[-1:])}", file=sys.stderr)
        return _BAD_INPUT


def _load_game(spec: str) -> PseudoGame:
    file, _, factory = spec.rpartition(":")
    if spec.lower().endswith(".py"):
        raise ValueError(f"name the function that returns the game, as in {spec}:make_game")
    if not file:
        return games.load(spec)
    path = Path(file).expanduser().resolve()
    loader = importlib.machinery.SourceFileLoader("_torchgne_user_game", str(path))
    found = importlib.util.spec_from_loader(loader.name, loader)
    if not path.is_file() or found is None:
        raise ValueError(f"there is no Python file {file!r}")
    if b"\0" in path.read_bytes():
        raise ValueError(f"{file!r} is not text that Python can read: save it as UTF-8")
    module = sys.modules[found.name] = importlib.util.module_from_spec(found)
    # As for a script, the file may import its neighbours.
    sys.path.insert(0, str(path.parent))
    loader.exec_module(module)
    if not hasattr(module, factory):
        raise ValueError(f"{file} defines no {factory!r}")
    made = getattr(module, factory)
    game = made() if callable(made) and not isinstance(made, PseudoGame) else made
    if not isinstance(game, PseudoGame):
        raise ValueError(f"{spec} must give a PseudoGame, but gave {type(game).__name__}")
    return game


class _Watcher:
    """A callback that keeps the run's history, folder and path."""

    def __init__(self) -> None:
        self.trainer: Trainer | None = None
        self.path: list[Tensor] = []

    def __call__(self, trainer: Trainer, metrics: dict[str, float]) -> None:
        self.trainer, profile = trainer, trainer.optimizer.profile
        if profile.shape == (2,):
            self.path.append(profile)


def _solve(options: argparse.Namespace) -> int:
    if options.plot:
        if Path(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot must end in .png, .svg or .pdf, got {options.plot!r}")
        require_writable(Path(options.plot).parent, "the folder of --plot")
    watcher, interrupted = _Watcher(), False
    # What the user's code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        game = _load_game(options.game)
        try:
            with torch.no_grad():
                solution = solve(
                    game, tol=options.tol, max_steps=options.max_steps, starts=options.starts, seed=options.seed,
                    solver=None if options.solver == "auto" else options.solver, log_dir=options.log_dir,
                    callbacks=[watcher] if options.plot or options.log_dir else [], progress=sys.stderr.isatty(),
                    local=options.local,
                )  # fmt: skip
        except Interrupted as error:
            if error.solution is None:
                raise
            solution, interrupted = error.solution, True
    folder = watcher.trainer.log_dir if watcher.trainer else None
    if options.json:
        print(json.dumps({"game": options.game, **_as_json(solution), "log_dir": folder and str(folder)}))
    else:
        _print_summary(solution, options, folder)
    if options.plot:
        _draw(game, solution, watcher, options.plot)
    return _INTERRUPTED if interrupted else 0 if solution.solved.all() else _UNCONVERGED


def _print_summary(solution: Solution, options: argparse.Namespace, folder: Path | None) -> None:
    print(solution)
    if options.starts and solution.profile.ndim == 2:
        for number, profile in enumerate(solution.distinct(), 1):
            print(f"  equilibrium {number}: {brief(profile)}")
    if folder:
        print(f"Logged to {folder}. To open TensorBoard, run: {_tensorboard_command(options.log_dir)}")


def _tensorboard_command(log_dir: str) -> str:
    windows = sys.platform == "win32"
    beside = Path(sys.executable).with_name("tensorboard.exe" if windows else "tensorboard")
    program = beside.relative_to(Path.cwd()) if beside.is_relative_to(Path.cwd()) else beside
    words = [str(program) if beside.exists() else "tensorboard", "--logdir", log_dir]
    # Windows takes the single quotes of a POSIX shell for part of the name.
    return subprocess.list2cmdline(words) if windows else shlex.join(words)


def _as_json(solution: Solution) -> dict[str, Any]:
    def clean(value: Any) -> Any:
        if isinstance(value, list):
            return [clean(item) for item in value]
        return None if isinstance(value, float) and not math.isfinite(value) else value

    names = ("converged", "profile", "exploitability", "violation", "multipliers", "steps", "tol")
    status = solution.status.tolist() if solution.converged.ndim else str(solution.status)
    return {"status": status, **{name: clean(getattr(solution, name).tolist()) for name in names}}


def _draw(game: PseudoGame, solution: Solution, watcher: _Watcher, file: str) -> None:
    from matplotlib.figure import Figure

    from . import plot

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
