"""The search's own arithmetic, against gates run one by one on a plain contraction."""

from itertools import product

import numba
import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.sweep import visits
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._fitting import network
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.fitter import Fit, Fitter
from pl_mpsprep._fitting.growth import brickwork, staircase, undone
from pl_mpsprep._fitting.insertion import inserted
from pl_mpsprep._fitting.pruning import minimum_cut
from pl_mpsprep._fitting.targets import Model, Targets
from pl_mpsprep._kernels.descent import carried, matrices_of
from pl_mpsprep._kernels.packs import compiled
from pl_mpsprep._kernels.steps import KIND
from pl_mpsprep._mps.canonical import right_canonical
from tests import oracle


def drawn(width, count, is_real, seed=0):
    """Return a layout with distant, reversed and repeated CNOTs, and angles."""
    rng = np.random.default_rng(seed)
    pairs = [tuple(rng.choice(width - 1, 2, replace=False).tolist()) for _ in range(count)]
    cnots = [pair[:: rng.choice([1, -1])] for pair in pairs for _ in range(rng.integers(1, 5))]
    ansatz = Ansatz(width, tuple(cnots), is_real)
    return ansatz, rng.uniform(-4, 4, ansatz.size)


def vector_of(ansatz, angles):
    return ansatz.gates(angles).apply(np.eye(2**ansatz.width, 1) + 0j)[:, 0]


def loss_of(ansatz, angles, tensors):
    return -2 * np.log(abs(np.vdot(oracle.state(tensors), vector_of(ansatz, angles))))


@pytest.mark.parametrize("is_real", [True, False])
def test_bricks_and_angles_make_the_same_state(is_real):
    ansatz, angles = drawn(6, 9, is_real)
    bricks, wanted = (
        Bricks.of(ansatz, angles[None], float if is_real else complex),
        vector_of(ansatz, angles),
    )
    assert len(bricks) < bricks.count == len(ansatz.cnots)
    for layout in (ansatz, bricks.ansatz):
        assert abs(np.vdot(wanted, vector_of(layout, bricks.angles(layout)[0]))) == pytest.approx(1)
    assert np.allclose(ansatz.states(angles[None])[0], wanted)


@pytest.mark.parametrize("width", [6, 7])
def test_brickwork_reaches_every_bond_of_a_ring(width):
    chain = right_canonical(oracle.random_tensors(width, 2))
    fitter = Fitter(Targets([chain], connectivity=Connectivity.ring(), is_ring=True), 0)
    bricks = Bricks.idle(width, [], np.zeros(1, np.complex64)).fused()
    for _ in range(3):
        bricks = brickwork(fitter, Fit(bricks, 1.0))
    assert len(set(bricks.ansatz.cnots)) == width


def test_a_circuit_at_the_limit_of_width_may_move_to_a_finer_model():
    chain = right_canonical(oracle.random_tensors(24, 32))
    fitter = Fitter(Targets([chain]), 0)
    ansatz = Ansatz(24, tuple((k, k + 1) for k in range(23)) * 3, False)
    bricks = Bricks.of(ansatz, np.ones((1, ansatz.size)), np.complex64)
    coarse, fine = fitter.model(50), fitter.model(0.01)
    fitter.widest = fitter.network(bricks, coarse).size
    assert fitter.network(bricks, fine).size > fitter.widest


@pytest.mark.parametrize("route", ["along the chain", "in time"])
@pytest.mark.parametrize("dtype", [np.float32, np.complex64, np.complex128])
def test_each_route_and_precision_gives_the_loss_and_lowers_it(route, dtype, monkeypatch):
    # A bond of 40 takes four packs, the last of them empty.
    tensors = oracle.random_tensors(12, [2, 4, 8, 16, 20, 40, 20, 16, 8, 4, 2])
    tensors = [tensor.real for tensor in tensors] if dtype == np.float32 else tensors
    ansatz, angles = drawn(12, 10, dtype == np.float32)
    bricks, chain = Bricks.of(ansatz, angles[None], dtype), right_canonical(tensors)
    axes, target = [*range(12)] * (route == "in time"), Model.of([chain], dtype)
    steps = (
        network._in_time(bricks, axes) if axes else network._along_the_chain(bricks, target, 1e9)
    )
    forced, fitter = network.Program(steps, target, axes), Fitter(Targets([chain]), 0)
    monkeypatch.setattr(fitter, "network", lambda *_: forced)
    tolerance = 1e-9 if dtype == np.complex128 else 1e-3
    before = fitter.descended(bricks, target, 1)[1][0]
    assert before == pytest.approx(loss_of(ansatz, angles, tensors), abs=tolerance)
    fitted, (after,), _ = fitter.descended(bricks, target, 300)
    angles = fitted.angles(ansatz)[0]
    assert after == pytest.approx(loss_of(ansatz, angles, tensors), abs=tolerance)
    # A wrong gradient would not have come to rest at a minimum.
    steps = 0.01 * np.random.default_rng(0).normal(size=(3, ansatz.size))
    assert after < before - 1
    assert all(loss_of(ansatz, angles + step, tensors) > after for step in [*steps, *-steps])


def test_undoing_inverts_bricks_of_any_reach():
    ansatz, angles = drawn(7, 5, False)
    bricks, tensors = Bricks.of(ansatz, angles[None], complex), oracle.random_tensors(7, 3)
    rest, _ = undone(bricks.pairs, matrices_of(bricks.gates[0], bricks.cnots), tensors)
    assert -2 * np.log(abs(oracle.state(rest)[0])) == pytest.approx(
        loss_of(ansatz, angles, tensors), abs=1e-2
    )


@pytest.mark.parametrize("root", [0, 0.5, 1])
def test_one_layer_finds_an_excitation_at_any_distance(root):
    mps = mp.MPS.from_amplitudes({"110000000000": 1, "000000000011": -0.3j})
    fitter = Fitter(Targets([right_canonical(mps.tensors)]), 0)
    empty = Fit(Bricks.idle(12, [], np.zeros(1, np.complex64)), 1.0)
    bricks = fitter.polished(staircase(fitter, empty, root, 2), 1.0, 0.05).bricks
    assert loss_of(bricks.ansatz, bricks.angles(bricks.ansatz)[0], mps.tensors) < 1e-4


def widest_cut(pairs, width):
    """Return the most stretches of wire that a sweep holds open at once."""
    cut, widest = set(), 0
    for _, stretches in visits(pairs, width):
        cut ^= {*stretches} - {None}
        widest = max(widest, len(cut))
    assert not cut
    return widest


@pytest.mark.parametrize("root", [0, 19])
@pytest.mark.parametrize("layers", [2, 5, 8])
def test_each_staircase_cuts_one_more_wire_whichever_way_it_runs(root, layers):
    bonds = [*range(root, 19), *reversed(range(root))]
    assert widest_cut([(k, k + 1) for k in bonds] * layers, 20) <= layers + 2


@pytest.mark.parametrize("any_pair", [False, True])
@pytest.mark.parametrize("root", [0, 0.5, 1])
def test_insertion_gains_within_the_window_and_the_connectivity(root, any_pair):
    tensors = [t * [1, 0.6, 0.4, 0.3][: t.shape[2]] for t in oracle.random_tensors(12, 4)]
    fitter = Fitter(
        Targets(
            [right_canonical(tensors)], connectivity=Connectivity.of("all" if any_pair else "line")
        ),
        0,
    )
    fit = Fit(Bricks.idle(12, [], np.zeros(1, np.complex64)), 1.0)
    for _ in range(3):
        fit = fitter.polished(staircase(fitter, fit, root, 1), fit.loss, 0.1)
    fuller = fitter.polished(inserted(fitter, fit, 0.5, 0), fit.loss, 0.1).bricks
    assert loss_of(fuller.ansatz, fuller.angles(fuller.ansatz)[0], tensors) < 0.8 * fit.loss
    assert (np.ptp(fuller.pairs, axis=1).max() > 1) == any_pair
    widths = [widest_cut(bricks.pairs.tolist(), 12) for bricks in (fit.bricks, fuller)]
    assert widths[1] <= widths[0] + 1


@pytest.mark.parametrize("seed", range(4))
def test_minimum_cut_is_the_lightest_way_to_lose_a_layer(seed):
    rng = np.random.default_rng(seed)
    pairs = [(k, k + 1) for layer in range(3) for k in range(layer % 2, 5, 2)]
    bricks = Bricks.idle(6, pairs, np.zeros(1))
    bricks.cnots[:], weights = 2, rng.random(len(pairs))

    def lowers(cut):
        return Bricks(6, bricks.pairs, bricks.cnots - cut, bricks.gates).depth < bricks.depth

    cuts = [*filter(lowers, map(np.array, product([0, 1], repeat=len(pairs))))]
    found = minimum_cut(bricks, np.arange(len(pairs)), weights)
    assert lowers(found) and weights @ found == pytest.approx(min(cuts @ weights))


def test_kernels_compile_where_no_cache_can_be_written():
    homeless = eval("lambda x: x + 1")  # numba finds no folder for a function without a file
    with pytest.raises(RuntimeError, match="cannot cache"):
        numba.njit(homeless, cache=True)
    assert compiled(homeless)(1) == 2


def test_an_unknown_kind_of_step_is_neither_priced_nor_run_as_another():
    ansatz, angles = drawn(6, 3, False)
    bricks = Bricks.of(ansatz, angles[None], np.complex64)
    model = Model.of([right_canonical(oracle.random_tensors(6, 2))], np.complex64)
    span = network.cheapest(bricks, model, 1000).span()
    span.steps[0, KIND] = 3
    with pytest.raises(NotImplementedError, match="kind 3"):
        network._work_of_each(span.steps)
    with pytest.raises(NotImplementedError, match="kind of step"):
        carried(span.steps, span.numbers, span.ends, bricks.gates, bricks.cnots)
