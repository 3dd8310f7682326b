"""The `torchgne` command."""

import argparse
import contextlib
import json
import sys
import traceback
import warnings
from collections.abc import Sequence
from pathlib import Path

import torch

from .. import ConvergenceWarning, PseudoGame, Solution, __version__, equilibria, games, solve
from .._driver.plan import SOLVERS
from .._driver.storage import require_writable
from .._solve._monitor import Interrupted
from ._loading import load_game
from ._output import Watcher, as_json, draw, print_summary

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
    run.add_argument(
        "game",
        help="a name from `torchgne list`, FILE.nfg, FILE.efg, or FILE.py:FACTORY for a function that returns a game",
    )
    run.add_argument("--all", action="store_true", help="list every equilibrium, or all that a search finds")
    run.add_argument("--solver", type=str.lower, choices=["auto", *SOLVERS], default="auto")
    run.add_argument("--tol", type=float, help="the exploitability to prove")
    run.add_argument("--max-steps", type=int)
    run.add_argument("--starts", type=int, help="run this many starts side by side")
    run.add_argument("--seed", type=int, default=0, help="for random starts")
    run.add_argument("--local", action="store_true", help="ask only for a local equilibrium")
    run.add_argument("--require-proof", action="store_true", help="accept no verdict that rests on probes")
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


def _solve(options: argparse.Namespace) -> int:
    given = {
        "--solver": options.solver != "auto",
        "--max-steps": options.max_steps is not None,
        "--log-dir": options.log_dir,
        "--plot": options.plot,
    }
    if options.all and any(given.values()):
        raise ValueError(f"--all cannot be combined with {' or '.join(name for name in given if given[name])}")
    if options.plot:
        if Path(options.plot).suffix.lower() not in (".png", ".svg", ".pdf"):
            raise ValueError(f"--plot must end in .png, .svg or .pdf, got {options.plot!r}")
        require_writable(Path(options.plot).parent, "the folder of --plot")
    watcher, interrupted = Watcher(), False
    # What the user's code prints must not spoil the JSON.
    with contextlib.redirect_stdout(sys.stderr if options.json else sys.stdout), warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        game = load_game(options.game)
        try:
            with torch.no_grad():
                solution = _run(game, options, watcher)
        except Interrupted as error:
            if error.solution is None:
                raise
            solution, interrupted = error.solution, True
    folder = watcher.trainer.log_dir if watcher.trainer else None
    if options.json:
        coverage = {"exhaustive": solution.exhaustive} if options.all else {}
        print(
            json.dumps({"game": options.game, **as_json(game, solution), "log_dir": folder and str(folder), **coverage})
        )
    else:
        print_summary(game, solution, options, folder)
    if options.plot:
        draw(game, solution, watcher, options.plot)
    return _INTERRUPTED if interrupted else 0 if solution.solved.all() and solution.solved.numel() else _UNCONVERGED


def _run(game: PseudoGame, options: argparse.Namespace, watcher: Watcher) -> Solution:
    common = {"tol": options.tol, "seed": options.seed, "local": options.local, "require_proof": options.require_proof}
    if options.starts is not None:
        common["starts"] = options.starts
    if options.all:
        return equilibria(game, **common)
    return solve(
        game, max_steps=options.max_steps, solver=None if options.solver == "auto" else options.solver,
        log_dir=options.log_dir, callbacks=[watcher] if options.plot or options.log_dir else [],
        **common,
    )  # fmt: skip
