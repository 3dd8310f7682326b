import gc
import os

import pytest
import torch
from hypothesis import settings

from tests.support import device as devices

os.environ["MPLBACKEND"] = "Agg"
# Test processes run side by side, and the tensors are small.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


@pytest.fixture
def unread(monkeypatch):
    """No code can be read, as if it used an operation that has no rule. So only probes are left."""
    monkeypatch.setattr("torchgne._core.record.recording.MOST_OPERATIONS", 0)


@pytest.fixture(params=["converged", "local"], ids=["read", "unread"])
def best_status(request):
    """That of a small game which is not concave: with its code read, and with probes alone."""
    if request.param == "local":
        request.getfixturevalue("unread")
    return request.param


def pytest_collection_finish():
    """Otherwise each full collection walks through all of torch and all the tests. Fewer of them save more."""
    gc.freeze()
    gc.set_threshold(50_000)


def pytest_addoption(parser):
    parser.addoption("--device", help="compare this device, as in cuda, with the CPU, in place of the other tests")


def pytest_ignore_collect(collection_path, config):
    if collection_path.name.startswith("test_"):
        return (collection_path.parent.name == "devices") != bool(config.getoption("--device")) or None
    return None


@pytest.fixture(scope="session")
def device(request):
    return devices.named(request.config.getoption("--device"))
