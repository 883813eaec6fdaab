import os
from pathlib import Path

import numpy as np
import pytest
import torch

SHARED = Path(__file__).parents[2] / "shared" / "data"

# The tests' tensors are small, and pytest-xdist already uses every core.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture(autouse=True)
def no_users_modules(monkeypatch):
    """A recipe that names a class of the tests must not make later tests a user's code."""
    monkeypatch.setattr("torchotfs._support.blame._named", set())


@pytest.fixture(scope="session")
def shared():
    if not SHARED.is_dir():
        pytest.skip("the shared reference data is not beside this checkout")
    return SHARED


@pytest.fixture(scope="session")
def reference(shared):
    with np.load(shared / "reference.npz") as arrays:
        return {name: torch.from_numpy(arrays[name]) for name in arrays}


@pytest.fixture
def generator():
    return torch.Generator().manual_seed(0)
