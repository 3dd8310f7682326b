"""Solves seeded hard games, and has each verdict judged by NumPy and SciPy alone; or games with kinks, by cvxpy.

    python3 scripts/bootstrap.py sweep [--kinks | --bumps] [--count N] [--first 0] [--routes] [--compiled]

It exits with 1 if a `converged`, `infeasible` or `unbounded` is false, or if too few of the games that are due are
solved and proved: the concave ones with an equilibrium, or with --bumps the small ones that have one. `local`
proves nothing, so one that the referee beats is listed but allowed. With --compiled, each game that `compile` accepts
is solved by it, and those on which `solve` ends otherwise are listed.
"""

import argparse
import collections
import functools
import logging
import multiprocessing
import os
import sys
import time
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from tests.support import bumpy, compiling, hard, kinked  # noqa: E402

# The shares of the games that are due which must be solved, and proved; and the one share for games with bumps.
LEAST_SOLVED, LEAST_PROVED, LEAST_WITH_BUMPS = 0.99, 0.95, 0.9


class Route(logging.Handler):
    """Collects each stage's name, the instances that it solved and tried, and its seconds."""

    def __init__(self) -> None:
        super().__init__()
        self.stages: list[tuple] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.stages.append(record.args)


def with_route(play, seed: int) -> tuple:
    logger, route = logging.getLogger("torchgne"), Route()
    logger.setLevel(logging.DEBUG)
    logger.addHandler(route)
    try:
        return play(seed), route.stages
    finally:
        logger.removeHandler(route)


def alone(play, seed: int) -> tuple:
    return play(seed), None


def verdict(outcome) -> str:
    return outcome.status + " and proved" * outcome.proved


def show_routes(stages: list[tuple]) -> None:
    print("| Stage | Runs | Runs that solved something | Seconds |")
    for name in dict.fromkeys(stage[0] for stage in stages):
        own = [stage for stage in stages if stage[0] == name]
        print(f"| {name} | {len(own):,} | {sum(s[1] > 0 for s in own):,} | {sum(s[3] for s in own):,.0f} |")


def main(arguments: list[str] | None = None) -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    kinds = parser.add_mutually_exclusive_group()
    kinds.add_argument("--kinks", action="store_true", help="monotone games with kinks")
    kinds.add_argument("--bumps", action="store_true", help="games that are not concave")
    parser.add_argument("--count", type=int, help="how many games; by default 20,000; 500 with kinks; 3,000 with bumps")
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--routes", action="store_true", help="show what each stage of the schedule solves")
    parser.add_argument("--compiled", action="store_true", help="use tg.compile, and compare it with tg.solve")
    options = parser.parse_args(arguments)
    play, count = (kinked.play, 500) if options.kinks else (bumpy.play, 3000) if options.bumps else (hard.play, 20_000)
    count = count if options.count is None else options.count
    if count < 1 or options.first < 0:
        parser.error("--count must be at least 1, and --first at least 0")
    started, outcomes = time.perf_counter(), []
    stages, differing = [], 0
    play = functools.partial(compiling.play_both if options.compiled else alone, play)
    with multiprocessing.get_context("spawn").Pool() as pool:
        seeds = range(options.first, options.first + count)
        for (outcome, other), route in pool.imap(functools.partial(with_route, play), seeds, 5):
            if outcome.status == compiling.REFUSED:
                continue
            if other is not None:
                differing += 1
                print(f"seed {outcome.seed} ({outcome.family}): {verdict(outcome)}, but by solve {verdict(other)}")
            stages += route
            outcomes.append(outcome)
            if outcome.fault or (outcome.due and not outcome.proved):
                what = f"FALSE: {outcome.fault}" if outcome.fault else "not proved"
                print(f"seed {outcome.seed} ({outcome.family}, {outcome.dtype}) {outcome.status}, {what}", flush=True)
    for family in sorted({outcome.family for outcome in outcomes}):
        counts = collections.Counter(outcome.status for outcome in outcomes if outcome.family == family)
        print(f"{family}: " + ", ".join(f"{count:,} {status}" for status, count in counts.most_common()))
    if options.routes:
        show_routes(stages)
    false = sum(outcome.fault is not None and outcome.status != "local" for outcome in outcomes)
    beaten = sum(outcome.fault is not None and outcome.status == "local" for outcome in outcomes)
    due = [outcome.status == "converged" for outcome in outcomes if outcome.due]
    proved = sum(outcome.proved for outcome in outcomes if outcome.due)
    kind = "small" if options.bumps else "concave"
    print(
        f"{len(outcomes):,} games in {time.perf_counter() - started:,.0f} s: {false} false verdicts, {beaten} local "
        f"ones beaten, and {sum(due):,} of {len(due):,} {kind} games with an equilibrium solved, "
        f"{proved:,} with a proof"
    )
    if options.compiled:
        print(f"{count - len(outcomes):,} could not be compiled, and solve ended otherwise on {differing:,}")
    least_solved, least_proved = (LEAST_WITH_BUMPS,) * 2 if options.bumps else (LEAST_SOLVED, LEAST_PROVED)
    return int(false > 0 or sum(due) < least_solved * len(due) or proved < least_proved * len(due))


if __name__ == "__main__":
    sys.exit(main())
