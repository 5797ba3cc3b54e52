"""Each reader runs a plan on its own simulator."""

import sys
from pathlib import Path

import cirq
import numpy as np
import pytest
import quimb.tensor as qtn
from cirq.contrib.qasm_import import circuit_from_qasm
from qiskit import qasm2, transpile
from qiskit.quantum_info import Statevector, random_statevector, state_fidelity
from qiskit_aer import AerSimulator

import pl_mpsprep as mp
from tests import oracle, states

RING = mp.MPS(oracle.random_tensors(8, 2, periodic=True), periodic=True)
CHAIN = mp.MPS(oracle.random_tensors(5, 3))
CASES = {
    "exact": (CHAIN, lambda mps: mp.plan(mps, min_success=1)),
    "molecule": (states.molecule(), lambda mps: mp.plan(mps, min_success=1)),
    "idle wires": (mp.MPS.from_amplitudes({"0100": 1}), mp.plan),
    "fitted": (RING, lambda _: mp.Plan.load(Path(__file__).parent / "format_1_fitted.plan")),
    "tiny angles": (CHAIN, lambda mps: (one := mp.plan(mps)).with_angles(0 * one.angles + 1e-5)),
}


def _cirq(program):
    circuit = circuit_from_qasm(program)
    count = sum(op.gate == cirq.CNOT for op in circuit.all_operations())
    return cirq.Simulator(dtype=np.complex128).simulate(circuit).final_state_vector, count


def _qiskit(program):
    circuit = qasm2.loads(program, strict=True)
    return Statevector(circuit).reverse_qargs().data, circuit.count_ops().get("cx", 0)


def _quimb(program):
    circuit = qtn.Circuit.from_openqasm2_str(program)
    vector = circuit.psi.to_dense(optimize="greedy")
    return np.ravel(vector), sum(gate.label == "CX" for gate in circuit.gates)


@pytest.mark.parametrize("reader", [_cirq, _qiskit, _quimb])
@pytest.mark.parametrize("name", CASES)
def test_openqasm_2_keeps_the_state_and_its_cost(name, reader):
    mps, planner = CASES[name]
    plan = planner(mps)
    vector, count = reader(plan.to_qasm(version=2))
    assert abs(np.vdot(oracle.state(mps.tensors), vector)) ** 2 == pytest.approx(plan.fidelity)
    assert count == plan.resources().cnot_count


@pytest.mark.parametrize("name", CASES)
def test_qiskit_circuit_keeps_the_state_and_its_cost(name):
    mps, planner = CASES[name]
    plan, target = planner(mps), oracle.state(mps.tensors)
    circuit = plan.to_qiskit()
    overlap = np.vdot(target, Statevector(circuit).reverse_qargs().data)
    assert overlap == pytest.approx(plan.fidelity**0.5)
    assert circuit.count_ops().get("cx", 0) == plan.resources().cnot_count


def test_parameters_are_transpiled_once_and_bound_for_each_row():
    plan = mp.plan(CHAIN)
    circuit = transpile(plan.to_qiskit(parameters=True), basis_gates=["cx", "rz", "sx"])
    assert circuit.count_ops()["cx"] == plan.resources().cnot_count
    for row in (plan.angles, np.random.default_rng(0).normal(size=len(plan.angles))):
        expected = oracle.simulate(oracle.lowered(mp.MPSAnsatz(row, plan, range(5))), range(5))
        vector = Statevector(circuit.assign_parameters(row)).reverse_qargs().data
        assert abs(np.vdot(expected, vector)) == pytest.approx(1)


def test_heralds_loop_in_qiskit_and_are_refused_elsewhere():
    plan = mp.plan(RING, protocol="all_at_once", block_size=4)
    circuit = plan.to_qiskit()
    circuit.save_statevector(pershot=True)
    vectors = AerSimulator(seed_simulator=1).run(circuit, shots=20).result().data()["statevector"]
    assert circuit.count_ops()["while_loop"] == 1
    for vector in vectors:
        assert mp.MPS.from_vector(vector).fidelity(RING) == pytest.approx(1)
    for export in (lambda: plan.to_qasm(version=2), lambda: plan.to_qiskit(parameters=True)):
        with pytest.raises(ValueError, match="min_success=1"):
            export()


def test_a_statevector_comes_back_with_its_qubits_in_place():
    given = random_statevector(16, seed=0)
    for state in (mp.MPS.from_vector(given), *mp.data.from_vectors([given])):
        assert state_fidelity(Statevector(mp.plan(state).to_qiskit()), given) == pytest.approx(1)
    assert given == random_statevector(16, seed=0)
    one = Statevector.from_label("001")  # qubit 0 is set
    gates = oracle.lowered(mp.MPSEmbedding(one, range(3)))
    assert abs(oracle.simulate(gates, range(3))[0b100]) == pytest.approx(1)


def test_bad_requests_and_a_missing_qiskit(monkeypatch):
    plan = mp.plan(CHAIN)
    with pytest.raises(ValueError, match="version must be 2 or 3"):
        plan.to_qasm(version=1)
    with pytest.raises(ValueError, match="version=3"):
        plan.to_qasm(version=2, reference="measured")
    monkeypatch.setitem(sys.modules, "qiskit", None)
    with pytest.raises(ImportError, match="pip install qiskit"):
        plan.to_qiskit()
