import pytest


def slow(*values):
    """A costly case of a test that has cheaper ones. `make test-slow` runs it."""
    return pytest.param(*values, marks=pytest.mark.slow)
