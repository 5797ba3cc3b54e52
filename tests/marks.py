import pytest


def slow(*values):
    """A costly case of a test that has cheaper ones. `make test-slow` runs it."""
    return pytest.param(*values, marks=pytest.mark.slow)


# For a test that compares routes on so few samples that the estimate itself says nothing.
noisy = pytest.mark.filterwarnings("ignore:The standard error of")
