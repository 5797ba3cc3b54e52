"""Non-normal rings, always in a scrambled gauge."""

import numpy as np
import pytest

import pl_mpsprep as mp
from tests import oracle
from tests.marks import slow

FIRST, SECOND = (mp.states.haar_uniform(1, 2, seed=seed).tensors[0] for seed in (1, 2))
UP, DOWN, TILTED = (np.reshape(vector, (1, 2, 1)) for vector in ([1, 0], [0, 1], [0.6, 0.8j]))


def _coupled(tensor, size):
    result = tensor.copy()
    result[:size, :, size:] = oracle.gaussian(np.random.default_rng(0), size, 2, len(tensor) - size)
    return result


TENSORS = {
    "GHZ": oracle.direct_sum(UP, DOWN),
    "Néel": mp.states.neel(2).tensors[0],
    "weighted sum": oracle.direct_sum(FIRST, np.exp(0.3j - 1e-4) * SECOND),
    "overlapping sectors": oracle.direct_sum(UP, 1j * TILTED, -DOWN),
    "repeated sector": oracle.direct_sum(FIRST, np.exp(0.2j) * oracle.scrambled(FIRST, 5), UP),
    "triangular": _coupled(oracle.direct_sum(FIRST, TILTED), 2),
    "Jordan block": _coupled(oracle.direct_sum(FIRST, FIRST), 2),
    "period three": np.einsum(
        "ab,as->asb", np.roll(np.eye(3), 1, 1), [[1, 0], [0, 1], [0.6, 0.8j]]
    ),
}


def ring(name, length):
    return mp.MPS.uniform(oracle.scrambled(TENSORS[name]), length)


@pytest.mark.parametrize("protocol", ["all_at_once", "split", "amplified"])
@pytest.mark.parametrize("name", TENSORS)
def test_exact_with_several_blocks(name, protocol):
    _, plan = oracle.assert_prepares(ring(name, 12), protocol=protocol, block_size=6)
    assert plan.verify() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("isometry", ["seq", "tree", "seq_aa", "ren_aa"])
@pytest.mark.parametrize("name", ["GHZ", "Néel"])
def test_every_isometry_on_product_sectors(name, isometry):
    oracle.assert_prepares(ring(name, 14), protocol="all_at_once", block_size=7, isometry=isometry)


@pytest.mark.parametrize("isometry", ["seq", "tree", "seq_aa", "ren_aa"])
def test_every_isometry_on_entangled_sectors(isometry):
    options = {"protocol": "all_at_once", "isometry": isometry, "synthesis": "analytic"}
    oracle.assert_prepares(ring("weighted sum", 12), block_size=12, **options)
    plan = mp.plan(ring("weighted sum", 50), block_size=12, **options)
    assert plan.verify() == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("amplify_splits", [False, True])
def test_splits_agree_on_the_sector(amplify_splits):
    options = {"block_size": 3, "split_size": 2, "amplify_splits": amplify_splits}
    _, plan = oracle.assert_prepares(ring("GHZ", 12), protocol="split", **options)
    assert plan.success_probability == pytest.approx(0.5)


@pytest.mark.parametrize("name", TENSORS)
def test_depth_is_logarithmic(name):
    short, long = (mp.plan(ring(name, length)) for length in (102, 10_002))
    assert long.estimate() < 3 * short.estimate()


@pytest.mark.parametrize("name", ["GHZ", "Néel", "Jordan block", slow("repeated sector")])
def test_long_rings_verify(name):
    # Contracting a Jordan block, as the verifier must, loses precision as the length squared.
    tolerance = 1e-8 if name == "Jordan block" else 1e-10
    assert mp.plan(ring(name, 1000)).verify() == pytest.approx(1, abs=tolerance)


def test_a_small_coupling_is_kept():
    tensor = TENSORS["GHZ"] + 1e-4 * oracle.gaussian(np.random.default_rng(1), 2, 2, 2)
    plan = mp.plan(mp.MPS.uniform(oracle.scrambled(tensor), 300))
    assert plan.verify() == pytest.approx(1, abs=1e-10)


def test_sectors_that_cancel_are_refused():
    tensor = oracle.scrambled(oracle.direct_sum(FIRST, -FIRST))
    with pytest.raises(ValueError, match="norm zero"):
        mp.plan(mp.MPS.uniform(tensor, 101))
