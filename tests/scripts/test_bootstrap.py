"""What the set-up fetches and says. No command is run."""

import runpy
import subprocess
from unittest import mock

import pytest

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
