"""Sets up `.venv` in the checkout on first use, then runs one task in it. It needs only Python.

python3 scripts/bootstrap.py demo         solve the river basin game, and log it for TensorBoard
python3 scripts/bootstrap.py test [...]   run the tests; further arguments go to pytest, as --device cuda does
python3 scripts/bootstrap.py lint         run ruff and mypy
python3 scripts/bootstrap.py docs         build the manual as a site, in build/site
python3 scripts/bootstrap.py reproduce [...]   run the paper's experiments
python3 scripts/bootstrap.py benchmark [...]   time torchgne beside its peers
python3 scripts/bootstrap.py compare [...]     compare optimizers over games and seeds, in TensorBoard
python3 scripts/bootstrap.py sweep [...]       solve seeded hard games, judged by NumPy and SciPy
python3 scripts/bootstrap.py oldest [...]      run some tests on the oldest declared versions, in build/oldest. It
                                               needs micromamba, mamba or conda. Further arguments replace those tests
"""

import configparser
import hashlib
import os
import platform
import re
import shutil
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv"
PYTHON = ENVIRONMENT / ("Scripts/python.exe" if os.name == "nt" else "bin/python")
TORCH = "torch==2.13.0"
# PyTorch's own index. On Linux, the build that pip finds by default brings all of CUDA.
CPU_BUILDS = "https://download.pytorch.org/whl/cpu"
PYTEST = ["-m", "pytest", "-n", "auto", "--maxprocesses", "4", "--dist", "worksteal", "-q"]
# Many tests start a process. Where Python is told to write no bytecode, each would compile the package again.
BYTECODE = ["-m", "compileall", "-q", "torchgne"]

# By task: what to install, and the commands to run. Extra arguments go to the last command.
TASKS = {
    "demo": (".", [["-m", "torchgne", "solve", "river-basin", "--log-dir", "runs/river-basin"]]),
    "test": (".[dev]", [BYTECODE, PYTEST]),
    "lint": (
        ".[dev]",
        [["-m", "ruff", "check", "."], ["-m", "ruff", "format", "--check", "."], ["-m", "mypy"]],
    ),
    "docs": (".[dev]", [["-m", "mkdocs", "build"]]),
    "reproduce": (".", [["scripts/reproduce.py"]]),
    "benchmark": (".[bench]", [["scripts/benchmark.py"]]),
    "compare": (".", [["scripts/compare.py"]]),
    "sweep": (".[dev]", [["scripts/sweep.py"]]),
}

OLDEST = ROOT / "build/oldest"
# Between them they use every dependency, each private interface of torch, and every kind of stored file.
OLDEST_TESTS = (
    "analysis/test_rules.py constraints core methods optim games/test_real_networks.py measures/test_losses.py "
    "analysis/test_templates.py solve/test_compile.py model games/test_variational.py solve/test_uniqueness.py "
    "games/test_trees.py games/test_efg.py solve/test_leaders.py "
    "training/test_checkpoints.py training/test_resuming.py training/test_trainer.py "
    "games/test_network.py games/test_sparse_quadratic.py games/test_traffic.py solve/test_backends.py "
    "solve/test_custom_functions.py solve/test_display.py solve/test_failed_instances.py solve/test_threads.py "
    "solve/test_higher_derivatives.py test_distributed.py test_plot.py test_released_pickles.py test_torch_contracts.py"
)
TEST_TOOLS = ["pytest", "pytest-xdist", "hypothesis", "cvxpy", "nashpy", "casadi==3.7", "pandas==2.1.1"]


def run(arguments: list[str], program: Path | str = PYTHON) -> None:
    code = subprocess.run([str(program), *arguments], cwd=ROOT).returncode
    if code:
        sys.exit(code)


def succeeds(*arguments: str) -> bool:
    return subprocess.run([str(PYTHON), *arguments], cwd=ROOT, capture_output=True).returncode == 0


def say(message: str) -> None:
    print(message, flush=True)


def prefer_cpu_torch() -> None:
    """Installs the CPU build where pip would fetch CUDA for no GPU. Otherwise it says what pip will fetch."""
    if sys.platform != "linux":
        return say(f"Fetching {TORCH}: about 100 to 200 MB.")
    if shutil.which("nvidia-smi"):
        return say(f"There is an NVIDIA driver, so fetching {TORCH} with CUDA: several GB.")
    say(f"There is no NVIDIA driver, so fetching the CPU build of {TORCH}: about 200 MB.")
    command = ["-m", "pip", "install", "--no-deps", "--retries", "1", "--timeout", "20", f"{TORCH}+cpu"]
    # A mirror that pip is set up with comes first.
    if not (succeeds(*command) or succeeds(*command, "--index-url", CPU_BUILDS)):
        say(f"That failed, also from {CPU_BUILDS}. Fetching the default build, with CUDA: several GB. Ctrl-C stops it.")


def install(requirement: str) -> None:
    recipe = f"{ROOT} {TORCH} {requirement} {(ROOT / 'setup.cfg').read_text(encoding='utf-8')}"
    stamp = ENVIRONMENT / f"installed-{hashlib.sha256(recipe.encode()).hexdigest()[:16]}"
    if stamp.exists() and PYTHON.exists():
        return
    if sys.platform == "darwin" and platform.machine() == "x86_64":
        sys.exit(
            f"{TORCH} has no build for Intel Macs, and the last that had one, 2.2, is too old for torchgne. "
            "Use Linux in a container. On Apple silicon, use a Python for arm64, not one under Rosetta."
        )
    say(f"Installing {TORCH}, {requirement} and what they need into .venv, once. This takes a few minutes.")
    venv.create(ENVIRONMENT, with_pip=True, symlinks=os.name != "nt")
    if not succeeds("-m", "pip", "show", "torch"):
        prefer_cpu_torch()
    run(["-m", "pip", "install", "-qq", TORCH, "--editable", requirement])
    stamp.touch()


def lower_bounds() -> dict[str, str]:
    """The oldest version that setup.cfg allows, of Python and of each dependency."""
    config = configparser.ConfigParser()
    config.read(ROOT / "setup.cfg", encoding="utf-8")
    options = config["options"]
    return dict(re.findall(r"([\w-]+)>=([\w.]+)", f"python{options['python_requires']} {options['install_requires']}"))


def install_oldest() -> Path:
    """Returns its Python. That and a CPU build of torch come from conda-forge, and all else from PyPI."""
    python, bounds = OLDEST / ("python.exe" if os.name == "nt" else "bin/python"), lower_bounds()
    stamp = OLDEST / f"installed-{hashlib.sha256(f'{ROOT} {bounds} {TEST_TOOLS}'.encode()).hexdigest()[:16]}"
    if stamp.exists():
        return python
    conda = next(filter(None, map(shutil.which, ("micromamba", "mamba", "conda"))), None)
    if conda is None:
        sys.exit("The task oldest needs micromamba, mamba or conda, to fetch an old Python and torch from conda-forge.")
    say(f"Installing {', '.join(map(' '.join, bounds.items()))} into build/oldest, once. This takes a few minutes.")
    shutil.rmtree(OLDEST, ignore_errors=True)
    packages = [f"python={bounds.pop('python')}", f"pytorch=={bounds['torch']}[build=cpu_*]", "pip"]
    run(["create", "-y", "-q", "-p", str(OLDEST), "--override-channels", "-c", "conda-forge", *packages], conda)
    pins = [f"{name}=={version}" for name, version in bounds.items()]
    run(["-m", "pip", "install", "-qq", *pins, *TEST_TOOLS, "--editable", "."], python)
    stamp.touch()
    return python


def main() -> None:
    if sys.argv[1:2] == ["oldest"]:
        return run(PYTEST + (sys.argv[2:] or [f"tests/{name}" for name in OLDEST_TESTS.split()]), install_oldest())
    if len(sys.argv) < 2 or sys.argv[1] not in TASKS:
        sys.exit(__doc__)
    if sys.version_info < (3, 10):  # noqa: UP036
        sys.exit("torchgne needs Python 3.10 or later")
    requirement, commands = TASKS[sys.argv[1]]
    install(requirement)
    for command in commands:
        run(command + sys.argv[2:] if command is commands[-1] else command)


if __name__ == "__main__":
    main()
