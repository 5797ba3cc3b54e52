import os

import pytest
import torch

# The test workers already fill the cores. Lightning reads this when its first device is made.
os.environ.setdefault("OMP_NUM_THREADS", "1")
torch.set_num_threads(1)


@pytest.fixture
def double_precision():
    """Lightning hands torch its default dtype, so plain QNodes need this for 1e-8."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)
