"""Compares optimizers over games and seeds in TensorBoard: by steps, by gradient evaluations and by time.

    python3 scripts/bootstrap.py compare [--games G ...] [--optimizers O ...] [--seeds 5] [--gradients 1000]
    tensorboard --logdir runs/compare

A game is one of those listed below, a name from `torchgne list`, or `file.py:function`. The function is called after
torch is seeded. It returns a game, or for neural players `(game, train, held_out)`.

An optimizer is a class of `torchgne.optim` or `file.py:Class`, and perhaps options: `EDA:lr=0.1,base=Adam`. Values
apart by slashes, as in `lr=0.3/0.1`, are all tried, and each game keeps the one whose median ends best. Options that
the class lacks go to its base, as in `base=Adam,betas=(0.5,0.9)`.

The curves show log10 of the exploitability, of the last and of the average iterate. Every run gets the same number
of gradient evaluations. Measuring is not part of its time. An iterate is projected before it is measured. Where it
cannot be, as with neural players and in general games, its violation of the constraints is added.
"""

import argparse
import ast
import csv
import inspect
import itertools
import math
import re
import runpy
import statistics
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch.utils.tensorboard import SummaryWriter

import torchgne as tg

# Where 0 is drawn on the logarithmic curves, and where a run that has diverged is.
FLOOR, CEILING = 1e-16, 1e16
AXES = ("steps", "gradients", "milliseconds")
RATES = "lr=0.3/0.1/0.03/0.01"
OPTIMIZERS = ["EDA", "ADA", "Extragradient", f"Optimistic:{RATES}", f"Simultaneous:{RATES}"]


def bilinear(**options: Any) -> Callable[[], tg.PseudoGame]:
    return lambda: tg.games.Bilinear.random(10, seed=torch.initial_seed(), **options)


def table() -> torch.Tensor:
    return torch.randn(10, 10, dtype=torch.float64)


def cournot() -> tg.PseudoGame:
    cost = 4 * torch.rand(5, dtype=torch.float64)
    return tg.FunctionalGame([1] * 5, lambda a: a * (12 - a.sum(-1, keepdim=True) - cost), [tg.constraints.Box(0, 10)])


def chase() -> tg.PseudoGame:
    """Each player wants to be at a random linear function of the other. It is far from monotone."""
    first, second, offsets = table(), table(), table()

    def utilities(a: torch.Tensor) -> list[torch.Tensor]:
        x, y = a[..., :10], a[..., 10:]
        return [-(x - y @ first / 2 - offsets[0]).square().sum(-1), -(y - x @ second / 2 - offsets[1]).square().sum(-1)]

    return tg.FunctionalGame([10, 10], utilities)


GAMES = {
    "cournot": cournot,
    "zero-sum-ball": bilinear(shared="ball"),
    "zero-sum-matrix": lambda: tg.games.NormalForm.zero_sum(table()),
    "general-sum-ball": bilinear(zero_sum=False, shared="ball", distribution="normal"),
    "general-sum-matrix": lambda: tg.games.NormalForm.bimatrix(table(), table()),
    "chase": chase,
}


@dataclass
class Point:
    """`last` and `average` are the exploitabilities of those iterates."""

    steps: int
    gradients: int
    milliseconds: float
    last: float
    average: float

    @property
    def best(self) -> float:
        return min(self.last, self.average)


def defined_in(spec: str) -> Any:
    file, _, name = spec.partition(".py:")
    if not Path(f"{file}.py").is_file():
        raise ValueError(f"there is no file {file}.py")
    names = runpy.run_path(f"{file}.py")
    if name not in names:
        raise ValueError(f"{file}.py defines no {name!r}")
    return names[name]


def game_maker(spec: str) -> Callable[[], Any]:
    if spec in GAMES or ".py:" in spec:
        return GAMES.get(spec) or defined_in(spec)
    game = tg.games.load(spec)
    return lambda: game


def variants(spec: str) -> tuple[type, list[dict[str, Any]]]:
    """The class, and each combination of its options."""
    file, marker, rest = spec.rpartition(".py:")
    name, _, listed = rest.partition(":")
    kind = defined_in(file + marker + name) if marker else getattr(tg.optim, name, None)
    if not (isinstance(kind, type) and issubclass(kind, tg.optim.GameOptimizer)):
        raise ValueError(f"{name!r} is no optimizer: name one of {', '.join(tg.optim.__all__)}, or file.py:Class")
    pairs = [option.partition("=") for option in re.split(r",(?![^(]*\))", listed) if option]
    if not all(key and values for key, _, values in pairs):
        raise ValueError(f"the options of {name} must read name=value, with commas between them, got {listed!r}")
    choices = [[(key, parsed(value)) for value in values.split("/")] for key, _, values in pairs]
    return kind, [dict(choice) for choice in itertools.product(*choices)]


def parsed(value: str) -> Any:
    try:
        return ast.literal_eval(value)
    except (ValueError, SyntaxError):
        return getattr(torch.optim, value, value)


def run(
    make: Callable[[], Any], kind: type, options: dict[str, Any], seed: int, budget: int, points: int
) -> list[Point]:
    torch.manual_seed(seed)
    made = make()
    game, train, held_out = made if isinstance(made, tuple) else (made, None, None)
    if isinstance(game, tg.ModuleGame) and train is None:
        raise ValueError("for neural players, the function must return (game, train, held_out)")
    known = inspect.signature(kind).parameters
    if "base" in options and (others := {name: value for name, value in options.items() if name not in known}):
        options = {name: options[name] for name in options if name in known} | {
            "base": partial(options["base"], **others)
        }
    optimizer = kind([game.init_profile()] if train is None else game.parameters(), game, **options)
    minibatches = itertools.cycle([None] if train is None else train)

    def measured(a: torch.Tensor) -> float:
        if not a.isfinite().all():
            return math.inf
        if train is not None:
            with torch.random.fork_rng([]):
                found = tg.estimate_exploitability(game, train, held_out, profile=a, steps=150)
            return (found.mean.clamp_min(0) + found.violation).item()
        # An iterate that multipliers keep may lie outside the set, where exploitability means little.
        if game.is_general:
            value = tg.exploitability(game, a).clamp_min(0) + (-game.constraints(a)).amax(-1).clamp_min(0)
        else:
            value = tg.exploitability(game, game.project(a), "ve")
        return value.nan_to_num(math.inf, math.inf).mean().item()

    curve, steps, gradients, seconds = [], 0, 0, 0.0
    for mark in np.linspace(0, budget, points + 1):
        # An optimizer that has stopped asking for gradients is given one step for each.
        while max(gradients, steps) < mark:
            if train is not None:
                game.batch = next(minibatches)
            started = time.perf_counter()
            optimizer.step()
            seconds += time.perf_counter() - started
            steps, gradients = steps + 1, round(optimizer.gradient_evaluations.double().mean().item())
        with torch.no_grad():
            values = [measured(a) for a in optimizer.candidate_profiles()[:2]]
        curve.append(Point(steps, gradients, 1000 * seconds, values[0], values[-1]))
    return curve


def medians(curves: list[list[Point]]) -> list[Point]:
    return [Point(*map(statistics.median, zip(*(vars(p).values() for p in points)))) for points in zip(*curves)]


def final(curves: list[list[Point]]) -> float:
    return statistics.median(curve[-1].best for curve in curves)


def log(folder: Path, game: str, curve: list[Point]) -> None:
    with SummaryWriter(folder) as writer:
        for axis, iterate, point in itertools.product(AXES, ("last", "average"), curve):
            value = math.log10(min(max(getattr(point, iterate), FLOOR), CEILING))
            writer.add_scalar(f"{game}/{axis}_{iterate}", value, round(getattr(point, axis)))


def plain(name: str) -> str:
    """Fit to be one part of a path or a tag."""
    return "".join(letter if letter.isalnum() or letter in "=,.-" else "_" for letter in name).lstrip(".")


def compare(game: str, spec: str, arguments: argparse.Namespace) -> dict[str, Any]:
    """Logs one optimizer's best variant on one game, and gives its row of the table."""
    make, (kind, choices) = game_maker(game), variants(spec)
    row = {"game": game, "optimizer": spec}
    tried = []
    for options in choices:
        try:
            curves = [
                run(make, kind, options, seed, arguments.gradients, arguments.points) for seed in range(arguments.seeds)
            ]
        except (ValueError, TypeError) as refusal:
            print(f"{spec} on {game}: {refusal}")
            continue
        tried.append((options, curves))
    if not tried:
        return row | {"exploitability": math.nan}
    options, curves = min(tried, key=lambda each: final(each[1]))
    log(arguments.log_dir / "median" / plain(spec), plain(game), medians(curves))
    for seed, curve in enumerate(curves):
        log(arguments.log_dir / f"seed-{seed}" / plain(spec), plain(game), curve)
    end, ends = medians(curves)[-1], [curve[-1].best for curve in curves]
    chosen = ",".join(f"{name}={getattr(value, '__name__', value)}" for name, value in options.items())
    return row | {"options": chosen, "exploitability": final(curves), "worst": max(ends), **vars(end)}


def main(given: list[str] | None = None) -> list[dict[str, Any]]:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--games", nargs="+", default=list(GAMES), help=f"by default {', '.join(GAMES)}")
    parser.add_argument("--optimizers", nargs="+", default=OPTIMIZERS, help=f"by default {' '.join(OPTIMIZERS)}")
    parser.add_argument("--seeds", type=int, default=5, help="each gives a game's random data, and the start")
    parser.add_argument("--gradients", type=int, default=1000, help="the gradient evaluations of each run")
    parser.add_argument("--points", type=int, default=10, help="how often each run is measured after its start")
    parser.add_argument("--log-dir", type=Path, default=Path("runs/compare"), help="a new or empty folder")
    arguments = parser.parse_args(given)
    if min(arguments.seeds, arguments.gradients, arguments.points) < 1:
        parser.error("--seeds, --gradients and --points must be at least 1")
    if arguments.log_dir.is_file() or any(arguments.log_dir.glob("*")):
        parser.error(f"--log-dir {arguments.log_dir} is not an empty folder, and curves of two comparisons would mix")
    try:
        _ = [*map(game_maker, arguments.games), *map(variants, arguments.optimizers)]
    except (ValueError, KeyError) as error:
        parser.error(str(error))
    torch.set_num_threads(1)
    arguments.log_dir.mkdir(parents=True, exist_ok=True)
    rows = []
    print("| Game | " + " | ".join(arguments.optimizers) + " |")
    with warnings.catch_warnings(), (arguments.log_dir / "results.csv").open("w", newline="", encoding="utf-8") as file:
        # A lower bound in place of the exploitability is worth one warning.
        warnings.simplefilter("once")
        columns = ["game", "optimizer", "options", "exploitability", "worst", *AXES, "last", "average"]
        writer = csv.DictWriter(file, columns)
        writer.writeheader()
        for game in arguments.games:
            found = [compare(game, spec, arguments) for spec in arguments.optimizers]
            writer.writerows(found)
            rows += found
            print(f"| {game} | " + " | ".join(f"{row['exploitability']:.0e}" for row in found) + " |", flush=True)
    return rows


if __name__ == "__main__":
    main()
