"""Heralds as plain measurements, for devices without control flow."""

import numpy as np
import pytest
from qiskit import ClassicalRegister, qasm2, qasm3, transpile
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import TranspilerError
from qiskit_aer import AerSimulator
from scipy.stats import binomtest, chisquare

import pl_mpsprep as mp
from tests import oracle

SHOTS = 1500
TENSORS = oracle.random_tensors(9, 2, periodic=True, seed=4)
RING = mp.MPS(TENSORS, periodic=True)
PROTOCOLS = {
    "all_at_once": {"protocol": "all_at_once"},
    "split": {"protocol": "split", "split_size": 2},
    "amplified splits": {"protocol": "split", "split_size": 2, "amplify_splits": True},
    "on a line": {"protocol": "all_at_once", "connectivity": "line"},
}
EXPORTS = {
    "qiskit": lambda plan: plan.to_qiskit(heralds="postselect"),
    "qasm 2": lambda plan: qasm2.loads(plan.to_qasm(version=2, heralds="postselect"), strict=True),
    "qasm 3": lambda plan: qasm3.loads(plan.to_qasm(heralds="postselect")),
}


def heralded(name="all_at_once"):
    return mp.plan(RING, block_size=3, **PROTOCOLS[name])


def instructions(circuit):
    """Each gate's name, angles, qubits and bits, without any opening reset."""
    return [
        (one.name, one.params, [circuit.find_bit(bit).index for bit in one.qubits + one.clbits])
        for one in circuit.data
        if one.name != "reset"
    ]


@pytest.mark.parametrize("name", PROTOCOLS)
def test_kept_shots_follow_the_state(name):
    plan = heralded(name)
    circuit = plan.to_qiskit(heralds="postselect")
    assert [(one.name, one.size) for one in circuit.cregs] == [
        ("heralds", plan.resources().heralds)
    ]
    assert circuit.count_ops()["cx"] == plan.resources().cnot_count
    circuit.add_register(output := ClassicalRegister(4, "output"))
    circuit.measure([0, 1, 4, 8], output[::-1])

    device = GenericBackendV2(9, control_flow=False, noise_info=False, seed=0)
    native = transpile(circuit, device, optimization_level=1, seed_transpiler=0)
    simulator = AerSimulator(seed_simulator=1, shot_branching_enable=True)
    seen = np.zeros(16, int)
    for key, count in simulator.run(native, shots=SHOTS).result().get_counts().items():
        bits, flags = key.split()
        if "1" not in flags:
            seen[int(bits, 2)] += count

    assert plan.success_probability < 0.9
    assert binomtest(seen.sum(), SHOTS, plan.success_probability).pvalue > 1e-3
    chances = (abs(oracle.state(TENSORS)) ** 2).reshape([2] * 9).sum(axis=(2, 3, 5, 6, 7))
    assert chisquare(seen, seen.sum() * chances.ravel()).pvalue > 1e-3


def test_loops_stay_the_default_and_such_a_device_refuses_them():
    with pytest.raises(TranspilerError, match="while_loop"):
        transpile(heralded().to_qiskit(), GenericBackendV2(9, control_flow=False, seed=0))


@pytest.mark.parametrize("export", ["qasm 2", "qasm 3"])
def test_openqasm_holds_the_same_circuit(export):
    plan = heralded("split")
    circuit = EXPORTS[export](plan)
    assert [register.name for register in circuit.cregs] == ["heralds"]
    assert instructions(circuit) == instructions(EXPORTS["qiskit"](plan))


@pytest.mark.parametrize("export", ["qiskit", "qasm 3"])
def test_the_passed_branch_has_the_phase_and_the_labels(export):
    labels = (3, 0, 8, 1, 2, 7, 6, 5, 4)
    plan = heralded("split")._labelled(labels)
    circuit = EXPORTS[export](plan)
    vector = np.zeros([2] * 9, complex)
    vector[(0,) * 9] = np.exp(1j * circuit.global_phase)
    for one in circuit.data:
        axes = [circuit.find_bit(qubit).index for qubit in reversed(one.qubits)]
        matrix = oracle.ZERO if one.name in ("measure", "reset") else one.matrix
        moved = np.moveaxis(vector, axes, range(len(axes)))
        moved = (matrix @ moved.reshape(len(matrix), -1)).reshape(moved.shape)
        vector = np.moveaxis(moved, range(len(axes)), axes)
    expected = oracle.state(TENSORS) * plan.success_probability**0.5
    assert np.allclose(vector.transpose(labels).ravel(), expected, atol=1e-8)


@pytest.mark.parametrize("export", EXPORTS)
def test_a_plan_without_heralds_has_no_register(export):
    plan = mp.plan(oracle.random_tensors(4, 2))
    circuit = EXPORTS[export](plan)
    assert not circuit.cregs
    assert instructions(circuit) == instructions(plan.to_qiskit())


def test_bad_requests():
    plan = heralded()
    for export in (plan.to_qasm, plan.to_qiskit):
        with pytest.raises(ValueError, match="heralds.*postselect"):
            export(heralds="discard")
    with pytest.raises(ValueError, match="heralds='postselect'"):
        plan.to_qasm(version=2)
    with pytest.raises(ValueError, match="reference='tree'"):
        plan.to_qasm(heralds="postselect", reference="measured")
    with pytest.raises(ValueError, match="min_success=1"):
        plan.to_qiskit(parameters=True, heralds="postselect")
