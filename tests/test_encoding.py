"""Data sets on one layout."""

import tracemalloc
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache
from multiprocessing import get_context

import numpy as np
import pytest
import torch

import pl_mpsprep as mp
from demos import data_loading
from tests import oracle
from tests.marks import slow


@cache
def blobs(is_real=True):
    """Return 40 unnormalised FRQI images on 7 wires, or complex wave packets of 100 entries."""
    rng, (rows, columns) = np.random.default_rng(0), np.mgrid[:8, :8]
    places = rng.uniform(2, 6, (40, 2))
    if not is_real:
        x = np.linspace(0, 8, 100)
        return np.array([3 * np.exp(-((x - a) ** 2) / 2 + 1j * b * x) for a, b in places])
    images = [np.exp(-((rows - a) ** 2 + (columns - b) ** 2) / 4) for a, b in places]
    return 3 * mp.data.flatten_image(np.array(images), encoding="frqi")


@cache
def layout_for(is_real=True):
    return mp.data.shared_plan(blobs(is_real)[:20], max_cnots=14, connectivity="line", effort=0.02)


@pytest.mark.parametrize("is_real", [True, False])
def test_fidelities_and_vectors_are_those_of_the_lowered_gates(is_real):
    layout, given = layout_for(is_real), blobs(is_real)[20:].copy()
    angles, fidelities = mp.data.encode(given, layout)
    assert (given == blobs(is_real)[20:]).all() and fidelities.mean() > 0.93
    cnots = layout.resources().cnot_count
    assert 0 < cnots <= 14 and angles.shape == (20, (7 + 2 * cnots) * (2 - is_real))
    assert layout.verify() == pytest.approx(layout.fidelity)
    for row, vector, fidelity, decoded in zip(
        angles[:4], given, fidelities, mp.data.decode(angles, layout)
    ):
        gates = oracle.lowered(mp.MPSAnsatz(row, layout, range(7)))
        state = oracle.simulate(gates, range(7))
        oracle.assert_connected(gates, range(7), "line")
        overlap = np.vdot(vector, state[: len(vector)]) / np.linalg.norm(vector)
        assert abs(abs(overlap) ** 2 - fidelity) < 1e-9 and overlap.real > 0
        assert np.allclose(decoded, state, atol=1e-12) and oracle.cnot_depth(gates)[0] == cnots
    assert np.array_equal(mp.data.decode(angles[0], layout), mp.data.decode(angles, layout)[0])


def dask():
    from dask.distributed import Client

    return Client(processes=False, n_workers=2, dashboard_address=None, protocol="inproc://")


def processes():
    return ProcessPoolExecutor(2, get_context("spawn"))


@pytest.mark.parametrize("workers", [ThreadPoolExecutor, slow(processes), slow(dask)])
def test_a_sample_depends_on_neither_its_neighbours_nor_the_workers(workers):
    angles, _ = mp.data.encode(blobs(), layout_for(), effort=2)
    with workers() as executor:
        again, _ = mp.data.encode(
            iter(torch.tensor(blobs()[:4:-1].copy())), layout_for(), 2, executor
        )
    assert np.array_equal(again, angles[:4:-1])


def test_real_samples_among_complex_ones_are_fitted_as_alone():
    mixed = [blobs(False)[0], blobs(False)[1].real]
    together, alone = (mp.data.encode(rows, layout_for(False))[0] for rows in (mixed, mixed[1:]))
    assert np.array_equal(together[1:], alone)


def test_more_descents_are_never_worse(monkeypatch):
    """A poor row's further starts are turned off, since only the low effort might get them."""
    monkeypatch.setattr("pl_mpsprep._fitting.refit._POOR", np.inf)
    low, high = (mp.data.encode(blobs(), layout_for(), effort)[1] for effort in (1, 3))
    assert (high > low - 1e-6).all() and high.mean() > low.mean()


def test_min_fidelity_bounds_the_mean():
    layout = mp.data.shared_plan(blobs(), min_fidelity=0.98, objective="cnots", effort=0.02)
    assert mp.data.encode(blobs(), layout)[1].mean() >= 0.98
    assert layout.resources().cnot_count < 25
    with pytest.raises(ValueError, match=r"best has a mean fidelity of 0\.\d+"):
        mp.data.shared_plan(blobs(), min_fidelity=0.999, max_cnots=1, effort=0.01)


@pytest.mark.parametrize("width", [1, 3])
def test_exact_layout_is_exact_for_every_sample(width):
    vectors = oracle.gaussian(np.random.default_rng(0), 4, 2**width)
    assert mp.data.encode(vectors, mp.plan(mp.MPS.from_vector(vectors[0])), 3)[1].min() > 1 - 1e-9


def test_samples_orthogonal_to_the_start_are_found():
    basis = np.eye(256)[[0, 255, 37, 128]]
    layout = mp.data.shared_plan(basis[:1], max_cnots=0, effort=0.01)
    assert mp.data.encode(basis, layout)[1].min() > 1 - 1e-9


def test_wide_vectors_are_fitted_through_a_compression():
    waves = np.cos(np.outer([1.0, 1.3], np.linspace(0, 9, 2**15)))
    layout = mp.plan(mp.MPS.from_vector(waves[0] + 1j * waves[1], 2))
    assert mp.data.encode(waves, layout, 0.2)[1].min() > 0.999


@pytest.mark.parametrize(
    ("bad", "message"),
    [(0, "norm zero"), (np.nan, "finite|NaN"), (1j, "complex, but this layout")],
)
def test_bad_sample_is_named_before_any_work(bad, message, monkeypatch):
    layout, vectors = layout_for(), blobs() + 0j
    vectors[37] *= bad
    monkeypatch.setattr("pl_mpsprep._planning.encoding.encoded", None)
    with pytest.raises(ValueError, match=f"Item 37 .*({message})"):
        mp.data.encode(vectors, layout)


def test_bad_calls():
    for call, message in [
        (lambda: mp.data.shared_plan(blobs()), "under a budget"),
        (lambda: mp.data.shared_plan([], max_cnots=3), "empty"),
        (lambda: mp.data.shared_plan(blobs(), max_cnots=3, protocol="sequential"), "no protocol"),
        (lambda: mp.data.encode(np.ones((2, 200)), layout_for()), "7 wires hold 128"),
        (lambda: mp.data.encode(blobs(), None), "must be a Plan"),
        (lambda: mp.data.encode(blobs(), layout_for(), effort=0), "effort"),
        (lambda: mp.data.decode(np.zeros((2, 3)), layout_for()), "shape"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()


def test_demo_classifies_as_well_on_circuits_as_on_exact_states(tmp_path):
    results = data_loading.main(tmp_path, small=True)
    assert results["mean fidelity"] > 0.95 and (tmp_path / "digits.png").exists()
    assert results["accuracy on circuits"] > max(0.5, results["accuracy on exact states"] - 0.15)


@pytest.mark.parametrize(("width", "phase"), [(18, 1), (18, 1j), slow(24, 1)])
def test_decode_takes_little_memory_and_gives_it_back(width, phase):
    layout = mp.plan(mp.MPS.from_amplitudes({"0" * width: 3, "1" * width: 4 * phase}))
    angles = layout.angles
    tracemalloc.start()
    vector = mp.data.decode(angles, layout)
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert np.allclose(vector[[0, -1]] / vector[0] * 0.6, [0.6, 0.8 * phase])
    assert peak < 5 * vector.nbytes and held < 1.1 * vector.nbytes
