"""The benchmarks give AQC-Tensor the right problem, and report the best of the other methods."""

import numpy as np
import pennylane as qml
import pytest
from qiskit import QuantumCircuit
from qiskit.quantum_info import Statevector, random_unitary

import pl_mpsprep as mp
from benchmarks import aqc
from benchmarks.budgets import truncations
from benchmarks.compression import in_qiskit
from benchmarks.headline import best_other


def state_of(circuit):
    return Statevector(circuit).reverse_qargs().data


def test_the_peers_start_is_our_guess():
    gates = [qml.X(2), qml.QubitUnitary(random_unitary(4, seed=0).data, [1, 2]), qml.CRY(1, [1, 0])]
    expected = qml.matrix(qml.tape.QuantumScript(gates), wire_order=range(3))[:, 0]
    assert np.allclose(state_of(in_qiskit(gates, 3)), expected)


def test_a_circuit_with_a_swap_is_judged_by_its_own_state():
    circuit = QuantumCircuit(3)
    circuit.h(0)
    circuit.cx(0, 1)
    circuit.swap(1, 2)
    point = aqc.of_circuit(circuit, mp.MPS.from_vector(state_of(circuit)))
    assert point.fidelity == pytest.approx(1)


def test_truncation_may_keep_one_bond_and_cut_another():
    bell = np.array([1, 0, 0, 1]) / np.sqrt(2)
    nearly_product = np.sqrt([0.999, 0, 0, 0.001])
    points = truncations(mp.MPS.from_vector(np.kron(bell, nearly_product)), 0.99)
    assert [point.cnots for point in points] == [0, 1, 2]
    assert [point.fidelity for point in points] == pytest.approx([0.4995, 0.999, 1])


def sparse_circuit(angles):
    """Return blocks of one, two and one CNOTs."""
    circuit = QuantumCircuit(4)
    for control, (first, second) in zip([0, 1, 1, 2], angles):
        circuit.u(*first, control)
        circuit.u(*second, control + 1)
        circuit.cx(control, control + 1)
    return circuit


@pytest.mark.slow
@pytest.mark.skipif(not aqc.PYTHON.exists(), reason="needs `make aqc`")
def test_the_peer_refits_a_circuit_within_its_cnots():
    rng = np.random.default_rng(0)
    angles = rng.uniform(0.5, 2.5, (4, 2, 3))
    target = mp.MPS.from_vector(state_of(sparse_circuit(angles)))
    start = sparse_circuit(angles + rng.normal(0, 0.2, angles.shape))
    refit = aqc.refit(start, target, 60, keep_cnots=True)
    assert aqc.of_circuit(start, target).fidelity < 0.97
    assert refit.converged and refit.point.fidelity > 0.999 and refit.point.cnots <= 4


def test_a_missing_environment_is_named_with_its_cure(tmp_path, monkeypatch):
    monkeypatch.setattr(aqc, "PYTHON", tmp_path / "python")
    with pytest.raises(FileNotFoundError, match="make aqc"):
        aqc.refit(QuantumCircuit(2), mp.states.ghz(2), 1)


def test_the_best_other_method_reaches_the_aim_or_comes_nearest():
    short = {"far": "10 / 5, at only 0.500", "near": "90 / 9, at only 0.980"}
    assert best_other(short) == ("near", short["near"])
    assert best_other(short | {"dear": "1,200 / 8", "cheap": "300 / 99"}) == ("cheap", "300 / 99")
