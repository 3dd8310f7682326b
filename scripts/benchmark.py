"""Times torchgne beside its peers on the same instances, and checks every answer independently.

    python scripts/bootstrap.py benchmark [--only NAME ...] [--quick] [--device cuda]

All but the rows for training run in float64. The sides take turns in one warm process, on the same threads: one for
the small games, and all for the others. Ours includes the certificate. Peak memory, the cold start, the growth and the
compilation are each measured in a fresh process, and a peer's never loads torch. The rows for Sioux Falls and Anaheim
need the environment variable TNTP_FOLDER, a folder with their files. With --device, our side runs there; the peers, the
rows for training and for `compile`, the compilation and the memory that is reported stay those of the CPU.
"""

import argparse
import importlib.util
import json
import os
import pickle
import platform
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

THREADS = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ[variable] = str(THREADS)
sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

import peers  # noqa: E402
import threadpoolctl  # noqa: E402
import torch  # noqa: E402
import training_costs  # noqa: E402
from dynamic_models import DYNAMIC_MODELS, Horizon, closed_loop  # noqa: E402
from economic_models import ECONOMIC_MODELS  # noqa: E402
from large_models import LARGE_MODELS, Batteries, Cars, Network, Potential  # noqa: E402
from layers import LAYERS  # noqa: E402
from peers import peak_megabytes  # noqa: E402
from power_models import POWER_MODELS  # noqa: E402
from tree_models import HAS_OPENSPIEL, TREE_MODELS, first_order  # noqa: E402
from workloads import SMALL_WORKLOADS, Cournot, ExtragradientSteps, Workload  # noqa: E402

import torchgne as tg  # noqa: E402
from tests.support import device as devices  # noqa: E402

WORKLOADS = SMALL_WORKLOADS | LAYERS | LARGE_MODELS | POWER_MODELS | ECONOMIC_MODELS | DYNAMIC_MODELS | TREE_MODELS
# By option: what grows, its workload, and the smaller of two sizes that are ten times apart.
GROWTH = {
    "cars": ("cars", lambda size: Cars(size, "separable"), 10_000),
    "batch": ("Cournot games", Cournot, 10_000),
    "more-batteries": ("batteries", Batteries, 1000),
    "more-players": ("network players", Network, 10_000),
    "more-stages": ("stages", Horizon, 100),
}


def timed(work, repeats: int, warm_up: bool = True):
    """The median seconds of `work()`, and its result."""
    if warm_up:
        work()
    seconds = []
    for _ in range(repeats):
        started = time.perf_counter()
        result = work()
        seconds.append(time.perf_counter() - started)
    return statistics.median(seconds), result


def show(seconds: float) -> str:
    size, unit = (1, "s") if seconds >= 1 else (1e-3, "ms") if seconds >= 1e-4 else (1e-6, "µs")
    return f"{figure(seconds / size)} {unit}"


def figure(value: float) -> str:
    return f"{value:,.0f}" if value >= 100 else f"{value:.3g}"


def ratio(value: float) -> str:
    """`value` is the peer's time over ours."""
    return f"{figure(value)}× faster" if value >= 1 else f"{figure(1 / value)}× slower"


def in_fresh_process(*task: object) -> dict:
    return run_script(__file__, "--device", Workload.device, "--child", *task)


def peer_in_fresh_process(workload: Workload) -> dict:
    with tempfile.TemporaryDirectory() as folder:
        (call := Path(folder) / "call.pickle").write_bytes(pickle.dumps(workload.peer_call()))
        return run_script(peers.__file__, call)


def run_script(*arguments: object) -> dict:
    started = time.perf_counter()
    output = subprocess.run([sys.executable, *map(str, arguments)], check=True, capture_output=True, text=True).stdout
    return {**json.loads(output.splitlines()[-1]), "wall": time.perf_counter() - started}


def child(task: str, *arguments: str) -> dict:
    if task == "ours":
        (workload := WORKLOADS[arguments[0]](False)).ours()
        return {"peak": peak_megabytes(), "build": workload.build}
    if task == "compile":
        # With torch's own cache, every run but the first would skip most of the compilation.
        with tempfile.TemporaryDirectory() as cache:
            os.environ["TORCHINDUCTOR_CACHE_DIR"] = cache
            return compilation()
    make = GROWTH[task][1]
    workload = make(int(arguments[0]))
    make(min(200, GROWTH[task][2] // 5)).ours()
    before = peak_megabytes()
    seconds = timed(workload.ours, 3, warm_up=False)[0]
    return {"seconds": seconds, "peak": peak_megabytes(), "added": peak_megabytes() - before, "bound": workload.bound}


def compilation() -> dict:
    game = tg.games.Bilinear.random(10, (100,))
    results = {}
    for name in ("eager", "compiled"):
        optimizer = tg.optim.EDA([game.init_profile()], game, lr=0.1)
        step = torch.compile(optimizer.step) if name == "compiled" else optimizer.step
        results[f"{name}_first"] = timed(lambda step=step: [step() for _ in range(3)], 1, warm_up=False)[0]
        results[name] = timed(lambda step=step: [step() for _ in range(50)], 9)[0]
    return results


def row(*cells: str) -> None:
    print("| " + " | ".join(cells) + " |", flush=True)


def use_threads(count: int) -> None:
    """For torch, and for the BLAS of NumPy and SciPy."""
    threadpoolctl.threadpool_limits(count, "blas")
    torch.set_num_threads(count)


def compare(name: str, quick: bool) -> None:
    workload = WORKLOADS[name](quick)
    if workload is None:
        return
    use_threads(1 if workload.single_thread or quick else THREADS)
    # A quick run leaves out the peers that would compile.
    available = workload.peer_available() and not (quick and workload.peer_module in ("jax", "quantecon"))
    sides = {"ours": workload.ours} | ({"peer": workload.peer} if available else {})
    seconds, answers = {side: [] for side in sides}, {}
    # The sides take turns, so that both meet the same state of the machine.
    for turn in range(1 if quick else workload.turns):
        for side, work in sides.items():
            warm_up = turn == 0 and not quick and (side == "ours" or workload.peer_warms_up)
            taken, answers[side] = timed(work, 1, warm_up)
            seconds[side].append(taken / workload.calls * (workload.peer_factor if side == "peer" else 1))
    ours = statistics.median(seconds["ours"])
    cells = [workload.title, show(ours), f"{workload.error(answers['ours']):.0e}", workload.peer_name]
    if available:
        times = statistics.median(peer / own for own, peer in zip(*seconds.values()))
        cells += [show(statistics.median(seconds["peer"])), f"{workload.error(answers['peer']):.0e}", ratio(times)]
    else:
        cells += ["not run", "", ""]
    fresh = [] if quick else [in_fresh_process("ours", name)]
    fresh += [peer_in_fresh_process(workload)] if available and not (quick or workload.peer_loads_torch) else []
    row(*cells, *(" / ".join(figure(run[key]) for run in fresh) for key in ("peak", "wall")))
    if fresh and fresh[0]["build"] is not None:
        row("the same, to build", show(fresh[0]["build"]))
    if isinstance(workload, ExtragradientSteps):
        bare, answer = timed(workload.bare_loop, 1 if quick else 9)
        row("the same", "", "", "a bare torch loop", show(bare), f"{workload.error(answer):.0e}", ratio(bare / ours))
    if isinstance(workload, Potential) and available:
        row("the same", "", "", "of Clarabel's time, its set-up", f"{workload.peer.setup_share:.0%}")


def scaling(task: str) -> None:
    unit, _, size = GROWTH[task]
    small, large = (in_fresh_process(task, count) for count in (size, 10 * size))
    for count, run in ((size, small), (10 * size, large)):
        memory = f"peak {run['peak']:.0f} MB, {run['added']:.0f} MB above a small solve's"
        print(f"{count:,} {unit}: {show(run['seconds'])}, {memory}, certified bound {run['bound']:.0e}")
    time_ratio, memory_ratio = (large[name] / small[name] for name in ("seconds", "added"))
    print(
        f"ten times the {unit} cost {time_ratio:.1f} times the time and {memory_ratio:.1f} times the memory", flush=True
    )


def training(quick: bool) -> None:
    torch.set_num_threads(1)
    print("| Work | Ours | Bare torch | Ratio | Difference |")
    for pair in training_costs.pairs(quick):
        ours, bare, times, difference = training_costs.measure(pair, quick)
        row(pair.title, show(ours), show(bare), f"{times:.2f}", f"{difference:.0e}")
    torch.set_num_threads(THREADS)


def main() -> None:
    extras = [*GROWTH, "training", "closed-loop", "cfr", "compile"]
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=[*WORKLOADS, *extras], default=[*WORKLOADS, *extras])
    parser.add_argument("--quick", action="store_true", help="tiny instances, once each: only shows that it runs")
    parser.add_argument("--device", default="cpu", help="where torchgne computes, as in cuda")
    parser.add_argument("--child", nargs="+", help=argparse.SUPPRESS)
    options = parser.parse_args()
    torch.set_num_threads(THREADS)
    Workload.device = devices.named(options.device)
    if options.child:
        print(json.dumps(child(*options.child)))
        return
    versions = f"Python {platform.python_version()}, torch {torch.__version__}"
    print(f"{platform.machine()}, {THREADS} threads, {versions}, on {Workload.device}")
    print("| Work | Ours | Error | Peer | Its time | Error | Verdict | Peak MB | Seconds from launch |")
    for name in WORKLOADS:
        if name in options.only:
            compare(name, options.quick)
    if "training" in options.only:
        training(options.quick)
    if options.quick:
        return
    for task in GROWTH:
        if task in options.only:
            scaling(task)
    if "closed-loop" in options.only:
        use_threads(1)
        closed_loop(30, 10, (), compiled=False)
        closed_loop(30, 10, ("lemke", "dr_daqp") if importlib.util.find_spec("nashopt") else (), compiled=True)
    if "cfr" in options.only and HAS_OPENSPIEL:
        use_threads(1)
        first_order()
    if "compile" in options.only:
        run = in_fresh_process("compile")
        print(
            f"50 fixed EDA steps on 100 games: {show(run['eager'])} eager, {show(run['compiled'])} compiled, "
            f"after {show(run['compiled_first'])} of compilation"
        )


if __name__ == "__main__":
    main()
