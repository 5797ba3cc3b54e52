import numpy as np
import pytest

from pl_mpsprep._circuit.description import mean_tries


@pytest.mark.parametrize("chances", [[0.5], [0.9, 0.3, 0.3], [1e-4, 2e-4], [1.0, 0.6]])
def test_mean_tries_are_those_of_the_slowest_split(chances):
    draws = np.random.default_rng(0).geometric(chances, size=(200_000, len(chances)))
    logs, counts = np.unique(np.log(chances), return_counts=True)
    assert mean_tries(dict(zip(logs, counts))) == pytest.approx(draws.max(axis=1).mean(), rel=0.01)
