import itertools

import numpy as np
import pytest
import quimb.tensor as qtn
import tenpy
from qiskit import QuantumCircuit
from qiskit.quantum_info import random_unitary
from qiskit_aer import AerSimulator

import pl_mpsprep as mp
from tests import oracle


def assert_template_prepares(state, vector):
    width = len(vector).bit_length() - 1
    gates = oracle.lowered(mp.MPSStatePrep(state, range(width)))
    result = oracle.simulate(gates, range(width))
    assert np.allclose(result / np.linalg.norm(result), vector / np.linalg.norm(vector), atol=1e-8)


@pytest.mark.parametrize("cyclic", [False, True])
@pytest.mark.parametrize("length", [2, 3, 6])
def test_quimb_in_any_index_order(length, cyclic):
    arrays = oracle.random_tensors(length, 3, periodic=cyclic)
    if not cyclic:
        arrays[0], arrays[-1] = arrays[0][0], arrays[-1][..., 0]
    state = qtn.MatrixProductState(arrays, shape="lpr")
    state.exponent = 40.0
    state[1].transpose_(*reversed(state[1].inds))
    assert_template_prepares(state, np.asarray(state.to_dense()).ravel())


def test_quimb_product_state_and_single_site():
    for bits in ("1", "0110"):
        state = qtn.MPS_computational_state(bits)
        assert mp.MPS.from_quimb(state).to_vector()[int(bits, 2)] == 1


def test_quimb_dmrg_result():
    solver = qtn.DMRG2(qtn.MPO_ham_heis(8), bond_dims=4, p0=qtn.MPS_rand_state(8, 2, seed=0))
    solver.solve(max_sweeps=2)
    assert_template_prepares(solver.state, np.asarray(solver.state.to_dense()).ravel())


def test_quimb_operator_is_refused():
    with pytest.raises(ValueError, match="quimb MatrixProductState"):
        mp.plan(qtn.MPO_ham_heis(4))


def tenpy_state(conserve):
    """A quench from the Néel state, whose tensors end up in mixed forms."""
    model = tenpy.SpinChain({"L": 6, "S": 0.5, "Jz": 0.7, "hz": 0.2, "conserve": conserve})
    sites = model.lat.mps_sites()
    state = tenpy.MPS.from_product_state(sites, ["up", "down"] * 3, unit_cell_width=6)
    tenpy.TEBDEngine(state, model, {"dt": 0.2, "N_steps": 3, "trunc_params": {"chi_max": 8}}).run()
    state.convert_form(["A", "C", "B", "G", "B", "A"])
    return state


@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
def test_tenpy_amplitudes_are_those_that_tenpy_reports(conserve):
    state = tenpy_state(conserve)
    theta = state.get_theta(0, 6).to_ndarray().reshape([2] * 6)
    labels = tenpy.SpinSite(0.5, conserve=None).state_labels
    names = sorted(("up", "down"), key=labels.get)
    spins = itertools.product(names, repeat=6)
    vector = [theta[tuple(state.sites[0].state_labels[name] for name in row)] for row in spins]
    assert_template_prepares(state, np.array(vector))


def test_tenpy_charge_sorting_is_undone():
    sites = [tenpy.SpinHalfSite("Sz", sort_charge=True)] * 2
    state = tenpy.MPS.from_product_state(sites, ["up", "down"], unit_cell_width=2)
    assert list(sites[0].perm) == [1, 0]
    assert np.allclose(mp.MPS.from_tenpy(state).to_vector(), [0, 1, 0, 0])


def test_infinite_tenpy_state_is_refused():
    sites = [tenpy.SpinHalfSite(None)] * 2
    state = tenpy.MPS.from_product_state(sites, ["up"] * 2, bc="infinite", unit_cell_width=2)
    with pytest.raises(ValueError, match="unit cell"):
        mp.plan(state)


@pytest.mark.parametrize("max_bond", [2, 8])
def test_aer_pair_truncated_or_not(max_bond):
    circuit = QuantumCircuit(6)
    for seed, wire in enumerate([0, 2, 4, 1, 3, 0, 2, 4, 1, 3]):
        circuit.unitary(random_unitary(4, seed), [wire, wire + 1])
    circuit.save_matrix_product_state("pair")
    circuit.save_statevector("vector")
    simulator = AerSimulator(
        method="matrix_product_state", matrix_product_state_max_bond_dimension=max_bond
    )
    data = simulator.run(circuit).result().data()
    first_qubit_first = np.asarray(data["vector"]).reshape([2] * 6).T.ravel()
    assert_template_prepares(data["pair"], first_qubit_first)


@pytest.mark.parametrize("conserve", ["Sz", "parity", None])
@pytest.mark.parametrize("groups", [[2], [3], [4], [2, 2], [2, 3]], ids=str)
def test_tenpy_grouped_and_nested_sites(groups, conserve):
    state = tenpy_state(conserve)
    spins, plain = state.expectation_value("Sz"), mp.MPS.from_tenpy(state).to_vector()
    for size in groups:
        state.group_sites(size)
    vector = mp.MPS.from_tenpy(state).to_vector()
    weights = abs(vector.reshape([2] * 6)) ** 2
    ups = [np.moveaxis(weights, k, 0)[1].sum() for k in range(6)]
    assert np.allclose(np.subtract(ups, 0.5), spins) and np.allclose(vector, plain)


@pytest.mark.parametrize("labelled", [True, False])
@pytest.mark.parametrize("charges", ["same", "independent", "drop"])
def test_tenpy_site_grouped_by_hand(charges, labelled):
    parts = [tenpy.SpinHalfSite("Sz") for _ in range(2)]
    site = tenpy.GroupedSite(parts, charges=charges)
    state = tenpy.MPS.from_product_state(
        [site] * 2, ["up_0 down_1", "down_0 down_1"], unit_cell_width=2
    )
    assert state.expectation_value("Sz0").tolist() == [0.5, -0.5]
    if not labelled:
        parts[0].state_labels.clear()
    if labelled or charges == "same":
        assert abs(mp.MPS.from_tenpy(state).to_vector()[0b0111]) == 1
    else:
        with pytest.raises(ValueError, match="group_split"):
            mp.MPS.from_tenpy(state)


def test_qubit_k_of_a_statevector_is_site_k():
    from qiskit.quantum_info import Statevector

    vector = oracle.state(oracle.random_tensors(4, 2))
    given = Statevector(vector.reshape((2,) * 4).T.ravel())
    assert np.allclose(oracle.state(mp.MPS.from_vector(given).tensors), vector)
    assert mp.MPS.from_amplitudes({"100": 1}).fidelity(Statevector.from_label("001")) == 1


@pytest.mark.parametrize("call", [mp.MPS.from_pyblock3, mp.MPS, mp.plan])
def test_a_block2_state_is_told_its_route(call):
    with pytest.raises(ValueError, match="MPSTools.from_block2.*reorder="):
        call(type("MPS", (), {"__module__": "block2.sz"})())
