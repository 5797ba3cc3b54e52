"""The forms in which states arrive."""

import itertools
from functools import reduce

import numpy as np
import pytest
import quimb as qu
import quimb.tensor as qtn
import scipy.sparse
import tenpy
import torch

import pl_mpsprep as mp
from pl_mpsprep._mps import canonical
from tests import oracle, states

TENSORS = oracle.random_tensors(5, 2)
VECTOR = oracle.state(TENSORS)


@pytest.mark.parametrize("axes", ["".join(order) for order in itertools.permutations("lpr")])
def test_axes_in_any_order(axes):
    arrays = [t.transpose(["lpr".index(axis) for axis in axes]) for t in TENSORS]
    assert np.allclose(mp.MPS(arrays, axes=axes).to_vector(), VECTOR)
    arrays[0], arrays[-1] = arrays[0].squeeze(axes.index("l")), arrays[-1].squeeze(axes.index("r"))
    live = [torch.tensor(array, requires_grad=True) for array in arrays]
    assert np.allclose(mp.MPS(live, axes=axes).to_vector().detach(), VECTOR)


def test_quimb_arrays_kets_and_merged_sites():
    state = qtn.MPS_rand_state(6, 2, dtype=complex, seed=0)
    vector = np.asarray(state.to_dense()).ravel()
    oracle.assert_prepares(mp.MPS(state.arrays, axes="lrp"), vector)
    assert np.allclose(mp.MPS.from_vector(qu.ket(vector)).to_vector(), vector)
    for merged in (
        state ^ slice(2, 5),
        state ^ slice(0, 2),
        state.contract(..., preserve_tensor=True, inplace=False),
    ):
        if isinstance(merged, qtn.MatrixProductState):
            mps = mp.MPS.from_quimb(merged)
            assert len(mps) == 6 and np.allclose(mps.to_vector(), vector)
    state.contract_between("I0", "I3")
    with pytest.raises(ValueError, match="from_vector"):
        mp.MPS.from_quimb(state)


def test_sparse_tensors_are_the_same_as_dense():
    pytest.importorskip("scipy", minversion="1.15")  # for more than two axes
    sparse = [scipy.sparse.coo_array(tensor) for tensor in TENSORS]
    assert np.allclose(mp.MPS(sparse).to_vector(), VECTOR)


def test_sparse_input_is_the_same_as_dense():
    for vector in (scipy.sparse.csr_matrix(VECTOR), scipy.sparse.csc_array(VECTOR[:, None])):
        assert np.allclose(mp.MPS.from_vector(vector).to_vector(), VECTOR)
    long = scipy.sparse.coo_array(([3.0, 4.0], ([1, 2**39], [0, 0])), shape=(2**40, 1))
    other = mp.MPS.from_amplitudes({"1" + "0" * 39: 1})
    assert mp.MPS.from_vector(long).fidelity(other) == pytest.approx(0.64)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_infinite_tenpy_state_becomes_a_ring():
    model = tenpy.SpinChain({"L": 2, "S": 0.5, "Jz": 3.0, "conserve": "Sz", "bc_MPS": "infinite"})
    sites = model.lat.mps_sites()
    state = tenpy.MPS.from_product_state(sites, ["up", "down"], bc="infinite", unit_cell_width=2)
    tenpy.TEBDEngine(state, model, {"dt": 0.1, "N_steps": 4, "trunc_params": {"chi_max": 4}}).run()
    state.canonical_form()
    ring = mp.MPS.from_tenpy(state, length=40)
    assert ring.periodic and len(ring) == 40
    for site, spin in enumerate(state.expectation_value("Sz")):
        turned = [t * [[-0.5], [0.5]] if k == site else t for k, t in enumerate(ring.tensors)]
        log = oracle.log_overlap(ring.tensors, turned) - oracle.log_overlap(
            ring.tensors, ring.tensors
        )
        assert abs(spin) > 0.1 and np.exp(log).real == pytest.approx(spin, abs=1e-7)
    with pytest.raises(ValueError, match="multiple of 2"):
        mp.MPS.from_tenpy(state, length=7)


PARTS = {
    "chains": [mp.MPS([1e30 * t for t in oracle.random_tensors(6, 2, seed=k)]) for k in range(3)],
    "uniform": [mp.states.haar_uniform(6, 2, seed=0), mp.states.ghz(6)],
    "mixed": [mp.states.aklt(3), states.heisenberg(6), mp.states.haar_uniform(6, 2, seed=0)],
    "one site": [mp.MPS.from_vector([1, 2]), mp.MPS.from_vector([1j, 0])],
}


@pytest.mark.parametrize("name", PARTS)
def test_superposition_of_the_normalised_states(name):
    weights = [1, -2j, 0.5][: len(PARTS[name])]
    vector = sum(w * oracle.state(one.tensors) for w, one in zip(weights, PARTS[name]))
    oracle.assert_prepares(mp.MPS.superpose(PARTS[name], weights), vector / np.linalg.norm(vector))


def test_superposition_trains_and_refuses_to_cancel():
    live = [torch.tensor(t, requires_grad=True) for t in TENSORS]
    other, weights = (
        mp.states.w(5),
        torch.tensor([0.4, 1.0], dtype=torch.float64, requires_grad=True),
    )
    vector = weights[0] * oracle.torch_state(live) + weights[1] * oracle.torch_state(other.tensors)
    values = (
        mp.MPS.superpose([live, other], weights).to_vector()[1].real,
        (vector / vector.norm())[1].real,
    )
    assert all(map(torch.allclose, *(torch.autograd.grad(v, [weights, *live]) for v in values)))
    for state in (other, mp.states.ghz(5)):
        with pytest.raises(ValueError, match="norm zero"):
            mp.MPS.superpose([state, state], [1, -1])
    with pytest.raises(TypeError, match="superpose"):
        other + other


def test_rank_is_judged_at_the_inputs_precision():
    factors = np.random.default_rng(0).normal(size=(8, 2)).astype(np.float32)
    vector = reduce(np.kron, factors)
    turn = np.array([[0.6, 0.8], [-0.8, 0.6]])
    tensors = [np.einsum("a,s,b->asb", turn[0], f, turn[0]) for f in factors]
    tensors = [tensors[0][:1], *tensors[1:-1], tensors[-1][..., :1]]
    for mps in (
        mp.MPS.from_vector(vector),
        mp.MPS.from_vector(torch.tensor(vector)),
        mp.data.from_image(vector.reshape(16, 16), order="row_major"),
        mp.MPS([tensor.astype(np.float32) for tensor in tensors]),
    ):
        gates, _ = oracle.gates_of(mps)
        assert oracle.cnot_depth(gates)[0] == 0
        assert abs(np.vdot(oracle.simulate(gates, range(8)), vector)) == pytest.approx(
            np.linalg.norm(vector)
        )
    assert mp.MPS.from_vector(vector.astype(float)).max_bond > 1


def test_large_bonds_are_planned_from_their_ranks(monkeypatch):
    monkeypatch.setattr(canonical, "LARGE_BOND", 20)
    tensors = [t.real for t in oracle.random_tensors(6, [4, 16, 24, 16, 4], physical=4)]
    mps = mp.MPS(tensors)
    plan = mp.plan(mps, synthesis="analytic")
    assert plan.estimate() == pytest.approx(plan.resources().cnot_depth, rel=0.15)
    assert plan.verify() == pytest.approx(1, abs=1e-10)
    small = mps.compress(6)
    assert small.tensors[0].dtype == float
    assert small.fidelity(mps) == pytest.approx(1 - small.truncation_error)
    oracle.assert_within(mps, max_cnots=12, protocol="sequential")
    padded = [
        np.pad(t, ((0, 30 * (k > 0)), (0, 0), (0, 30 * (k < 4)))) for k, t in enumerate(TENSORS)
    ]
    assert mp.plan(padded).resources() == mp.plan(TENSORS).resources()
