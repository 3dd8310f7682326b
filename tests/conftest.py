import os

import pytest
import torch
from hypothesis import settings

os.environ["MPLBACKEND"] = "Agg"
# Test processes run side by side, and the tensors are small.
os.environ["OMP_NUM_THREADS"] = "1"
torch.set_num_threads(1)
settings.register_profile("quick", max_examples=40, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
