import pytest
import torch


@pytest.fixture
def double_precision():
    """Lightning hands torch its default dtype, so plain QNodes need this for 1e-8."""
    before = torch.get_default_dtype()
    torch.set_default_dtype(torch.float64)
    yield
    torch.set_default_dtype(before)
