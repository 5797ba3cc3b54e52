"""Other libraries' Hamiltonians and rarer states, and the errors for what cannot be read."""

from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import quimb
import quimb.tensor as qtn
import tenpy
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter
from qiskit.quantum_info import DensityMatrix, Pauli, SparsePauliOp, Statevector
from tenpy.networks.purification_mps import PurificationMPS

import pl_mpsprep as mp
from tests import oracle

ZERO = ([[1.0]], [[0.0]])
ONE = ([[0.0]], [[1.0]])


def stand_in(module, name, **attributes):
    return type(name, (), {"__module__": module, **attributes})()


def qubit_operator(terms):
    return stand_in("openfermion.ops.operators.qubit_operator", "QubitOperator", terms=terms)


def overlap(mps, vector):
    return abs(np.vdot(oracle.state(mps.tensors), vector / np.linalg.norm(vector)))


def test_qubit_k_of_a_hamiltonian_is_site_k():
    qiskits = SparsePauliOp(["IIZ", "IZI", "YII", "IXY", "ZIX", "III"], [1, -2, 1, 0.3, 0.5, 4])
    openfermions = qubit_operator(
        {
            ((0, "Z"),): 1,
            ((1, "Z"),): -2,
            ((2, "Y"),): 1 + 0j,
            ((0, "Y"), (1, "X")): 0.3,
            ((0, "X"), (2, "Z")): 0.5,
            (): 4,
        }
    )
    _, vectors = np.linalg.eigh(qiskits.to_matrix())
    last_qubit_first = vectors[:, 0]
    for operator in (qiskits, openfermions):
        mps = mp.MPS.ground_state(operator)
        assert mps.wires == (0, 1, 2)
        assert overlap(mps, last_qubit_first.reshape(2, 2, 2).T.ravel()) == pytest.approx(1)
        turned = mp.MPS.ground_state(operator, wires=[2, 1, 0])
        assert overlap(turned, last_qubit_first) == pytest.approx(1)


def test_idle_qubits_keep_their_sites():
    assert mp.MPS.ground_state(SparsePauliOp("IIZI")).wires == (0, 1, 2, 3)
    assert mp.MPS.ground_state(qubit_operator({((2, "Z"),): 1})).wires == (0, 1, 2)


def test_a_sum_to_conserve_is_one_operator():
    hopping = SparsePauliOp(["XX", "YY", "IZ", "ZI"], [1, 1, 3, 3])
    mps = mp.MPS.ground_state(hopping, start="10", conserve=SparsePauliOp(["IZ", "ZI"]))
    assert overlap(mps, np.array([0, 1, -1, 0])) == pytest.approx(1)


@pytest.mark.parametrize(
    ("operator", "message"),
    [
        (Pauli("XX"), r"got qiskit's Pauli\. Pass SparsePauliOp"),
        (stand_in("openfermion.ops", "FermionOperator"), "FermionOperator.*jordan_wigner"),
        (np.eye(2), "ndarray.*qml.Hermitian"),
        (qml.BoseWord({(0, 0): "+"}), "BoseWord.*binary_mapping"),
        (SparsePauliOp(["X"], np.array([Parameter("a")])), "symbolic"),
        (SparsePauliOp(["X"], [1j]), "not Hermitian"),
    ],
)
def test_an_unreadable_hamiltonian_is_told_its_way(operator, message):
    with pytest.raises(ValueError, match=message):
        mp.MPS.ground_state(operator)


@pytest.mark.parametrize("call", [mp.plan, mp.MPS, mp.MPS.from_vector, mp.MPS.from_tenpy])
@pytest.mark.parametrize(
    ("given", "message"),
    [
        (QuantumCircuit(2), r"got qiskit's QuantumCircuit.*MPS.from_circuit"),
        (qml.tape.QuantumScript([qml.X(0)]), r"QuantumScript.*MPS.from_circuit"),
        (lambda: qml.X(0), "function.*MPS.from_circuit"),
        (qtn.Circuit(2), "quimb's Circuit.*psi"),
        (DensityMatrix.from_label("0"), "DensityMatrix.*mixed"),
        (qml.X(0) + qml.Z(1), "Sum.*ground_state"),
        ("state.npy", "got str.*path"),
        (Path("state.npy"), "Path.*np.load"),
        ({"01": 1}, "got dict.*from_amplitudes"),
        (None, "got NoneType"),
    ],
)
def test_an_unreadable_state_is_told_its_way(call, given, message):
    with pytest.raises(ValueError, match=message):
        call(given)


def test_a_purification_is_refused_as_such():
    state = PurificationMPS.from_infiniteT([tenpy.SpinHalfSite(None)] * 2, unit_cell_width=2)
    with pytest.raises(ValueError, match="PurificationMPS.*mixed"):
        mp.plan(state)


def test_aers_pair_bare_and_wrapped():
    gammas = [ONE, ZERO]
    with pytest.raises(ValueError, match="from_aer"):
        mp.MPS((gammas, [[1.0]]))
    wrapped = stand_in("qiskit_addon_aqc_tensor.aer", "QiskitAerMPS", gamma=gammas, lamb=[[1.0]])
    assert mp.MPS.from_amplitudes({"10": 1}).fidelity(wrapped) == pytest.approx(1)


def test_a_ket_is_read_and_a_bra_is_not():
    ket = quimb.qu(oracle.state(oracle.random_tensors(3, 2)), "ket")
    assert mp.MPS(oracle.random_tensors(3, 2)).fidelity(ket) == pytest.approx(1)
    with pytest.raises(ValueError, match="qarray.*ket"):
        mp.plan(ket.H)


def test_each_qudit_of_a_statevector_has_its_own_wires():
    amplitudes = oracle.gaussian(np.random.default_rng(0), 3, 2, 3)  # Qiskit's subsystem 0 last
    mps = mp.MPS.from_vector(Statevector(amplitudes.ravel(), dims=(3, 2, 3)))
    assert overlap(mps, np.pad(amplitudes.T, [(0, 1), (0, 0), (0, 1)]).ravel()) == pytest.approx(1)


def ladder(width):
    circuit = qtn.Circuit(width)
    for wire in range(width - 1):
        circuit.apply_gate("U3", 0.3 * wire + 1, 0.2, 0.1, wire)
        circuit.apply_gate("FSIM", 0.4, 0.5, wire, wire + 1)
    return circuit.psi


def test_a_quimb_circuits_state_has_no_needless_bond():
    network = ladder(6)
    mps = mp.MPS.from_quimb(network)
    assert mps.max_bond <= 8
    assert overlap(mps, np.asarray(network.to_dense(optimize="greedy")).ravel()) == pytest.approx(1)
    with pytest.raises(ValueError, match="too large to contract.*CircuitMPS"):
        mp.MPS.from_quimb(ladder(30))
