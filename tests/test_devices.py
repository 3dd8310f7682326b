import subprocess
import sys
from pathlib import Path

import pytest

from tests.support import device


@pytest.mark.skipif(not device.AVAILABLE, reason="this torch cannot hold the simulated device")
@pytest.mark.parametrize("name", sorted(path.name for path in Path(__file__).parent.glob("devices/test_*.py")))
def test_the_simulated_device_agrees_with_the_cpu(name):
    command = [sys.executable, "-m", "pytest", "-q", "--device", "simulated", f"tests/devices/{name}"]
    done = subprocess.run(command, cwd=Path(__file__).parents[1], capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-5000:] + done.stderr
