import gc
import os
from importlib.util import find_spec

import pytest
import torch
from threadpoolctl import threadpool_limits

from pl_mpsprep._fitting.tuning import Tuning

# The test workers already fill the cores. Lightning reads this when its first device is made.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)

if not find_spec("pyscf"):  # which has no wheel for Windows
    collect_ignore_glob = ["test_qchem*.py", "mps/test_ground_traps.py"]


def pytest_collection_finish():
    threadpool_limits(1)
    gc.freeze()  # or each full collection walks through every library that the tests import


@pytest.fixture
def brief_search(monkeypatch):
    """Give small states the least work, where a test asks for a right circuit, not the best."""
    monkeypatch.setattr("pl_mpsprep._search.race.DEFAULT", Tuning(work=2.5e8))


@pytest.fixture
def double_precision():
    """Lightning hands torch its default dtype, so plain QNodes need this for 1e-8."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)
