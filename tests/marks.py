import pytest


def slow(*values):
    """A costly case of a test that has cheaper ones. Only `make test-all` runs it."""
    return pytest.param(*values, marks=pytest.mark.slow)
