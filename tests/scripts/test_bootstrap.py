"""What the set-up fetches and says. No command is run."""

import runpy
import subprocess
from unittest import mock

import pytest
from packaging.requirements import Requirement
from setuptools.config.setupcfg import read_configuration

from tests.support.games import ROOT


@pytest.fixture
def install(tmp_path, capsys):
    def attempt(system="linux", machine="x86_64", driver=None, reachable=True):
        commands = []

        def run(command, **_):
            commands.append(" ".join(command[1:]))
            failed = "show" in command or ("+cpu" in commands[-1] and not (reachable and "--index-url" in command))
            return subprocess.CompletedProcess(command, int(failed))

        function = runpy.run_path(str(ROOT / "scripts/bootstrap.py"))["install"]
        function.__globals__["ENVIRONMENT"] = tmp_path
        with (
            mock.patch("subprocess.run", run),
            mock.patch("venv.create"),
            mock.patch("sys.platform", system),
            mock.patch("platform.machine", return_value=machine),
            mock.patch("shutil.which", return_value=driver),
        ):
            function(".")
        assert commands[-1].endswith("--editable .")
        return "\n".join(commands), capsys.readouterr().out

    return attempt


def test_without_a_gpu_the_cpu_build_is_fetched(install):
    commands, said = install()
    assert "+cpu --index-url" in commands and "CPU build" in said and "several GB" not in said


def test_the_fallback_says_its_size(install):
    assert "default build, with CUDA: several GB" in install(reachable=False)[1]


def test_with_a_gpu_cuda_is_fetched(install):
    commands, said = install(driver="nvidia-smi")
    assert "+cpu" not in commands and "several GB" in said


def test_an_intel_mac_is_told_so(install):
    with pytest.raises(SystemExit, match="no build for Intel Macs"):
        install("darwin")
    assert "+cpu" not in install("darwin", "arm64")[0]


def test_the_oldest_versions_are_those_that_the_package_declares(tmp_path):
    script, commands = runpy.run_path(str(ROOT / "scripts/bootstrap.py")), []

    def run(command, **_):
        (tmp_path / "oldest").mkdir(exist_ok=True)
        commands.append(command)
        return subprocess.CompletedProcess(command, 0)

    script["install_oldest"].__globals__["OLDEST"] = tmp_path / "oldest"
    with mock.patch("shutil.which", return_value=None), pytest.raises(SystemExit, match="needs micromamba"):
        script["install_oldest"]()
    with mock.patch("subprocess.run", run), mock.patch("shutil.which", return_value="conda"):
        script["install_oldest"]()
        script["install_oldest"]()
    declared = read_configuration(ROOT / "setup.cfg")["options"]["install_requires"]
    floors = {
        f"{each.name}=={next(s.version for s in each.specifier if s.operator == '>=')}"
        for each in map(Requirement, declared)
    }
    assert len(commands) == 2 and "python=3.10" in commands[0] and floors <= set(commands[1])
    assert all((ROOT / "tests" / name).exists() for name in script["OLDEST_TESTS"].split())


def test_a_clone_has_the_folder_for_logs_but_no_logs():
    if not (ROOT / ".git").exists():
        pytest.skip("this is no clone")
    paths = ["runs/README.md", "runs/market/checkpoint.pt"]
    ignored = subprocess.run(["git", "check-ignore", "--no-index", *paths], cwd=ROOT, capture_output=True, text=True)
    assert (ROOT / paths[0]).exists() and ignored.stdout.split() == paths[1:]
