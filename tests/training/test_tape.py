"""A layer's tape, run by PennyLane and by Qiskit, gives the layer's values."""

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import qasm2
from qiskit.quantum_info import Statevector

import pl_mpsprep as mp
from tests import oracle, states

TENSORS = oracle.random_tensors(4, 2)
OBSERVABLES = [qml.Z(0) @ qml.X(3) + 0.5 * qml.Y(1), qml.X(2), qml.probs([3, 0])]
ROWS = torch.tensor(np.random.default_rng(0).normal(size=(2, 16)))


def ansatz(angles):
    qml.StronglyEntanglingLayers(angles, wires=range(4))
    qml.GlobalPhase(angles[0, 0, 0], wires=0)


def reading(inputs, angles):
    qml.AngleEmbedding(inputs[:4], wires=range(4))
    ansatz(angles)


def layer_of(state, circuit=ansatz, **options):
    angles = np.random.default_rng(1).normal(size=(1, 4, 3))
    return mp.MPSLayer(
        state, OBSERVABLES, circuit, {"angles": angles}, dtype=torch.float64, **options
    )


def trained(layer, *inputs):
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(2):
        optimiser.zero_grad()
        layer(*inputs)[0].backward()
        optimiser.step()
    return layer


def in_qiskit(tape):
    """Run the gates in Qiskit, with qubit k as `tape.wires[k]`, and measure the vector."""
    circuit = qasm2.loads(qml.to_openqasm(tape.copy(measurements=[]), measure_all=False))
    vector = Statevector(circuit).reverse_qargs().data
    values = []
    for measurement in tape.measurements:
        if measurement.obs is None:
            values += list(measurement.process_state(vector, tape.wires))
        else:
            values.append(np.vdot(vector, qml.matrix(measurement.obs, tape.wires) @ vector).real)
    return values


def assert_agrees(layer, *inputs):
    tape = layer.tape(*inputs)
    expected = layer(*inputs).detach().flatten()
    assert np.allclose(in_qiskit(tape), expected, rtol=0, atol=1e-9)
    (results,) = qml.execute([tape], qml.device("default.qubit"))
    assert np.allclose(np.hstack(results), expected, rtol=0, atol=1e-9)
    return tape


@pytest.mark.parametrize("trainable", [False, True, "angles"])
def test_a_trained_layer(trainable):
    layer = trained(layer_of(TENSORS, trainable=trainable))
    tape = assert_agrees(layer)
    names = [gate.name for gate in tape.operations]
    assert names.count("CNOT") == layer.plan.resources().cnot_count
    assert names[-1] == "StronglyEntanglingLayers"


def test_inputs_of_the_circuit():
    assert_agrees(trained(layer_of(TENSORS, reading), ROWS[0]), ROWS[1])


@pytest.mark.parametrize("inputs", [ROWS[0], ROWS[:1], mp.MPS(TENSORS)], ids=["row", "one", "mps"])
def test_inputs_as_the_state(inputs):
    assert_agrees(layer_of(None, max_bond=2), inputs)


def test_inputs_on_a_layout():
    layout = mp.plan(TENSORS)
    tape = assert_agrees(layer_of(None, like=layout, effort=0.05), ROWS[0])
    assert sum(gate.name == "CNOT" for gate in tape.operations) == layout.resources().cnot_count


def test_a_plan_gives_its_own_state_and_not_its_target():
    plan = mp.plan(TENSORS)
    assert_agrees(layer_of(plan.with_angles(plan.angles + 0.3)))


def test_a_molecule():
    assert_agrees(layer_of(states.molecule(), min_success=1))


@pytest.mark.parametrize(
    ("wires", "spare", "order"),
    [("cab", "z", "cabz"), ([3, 0, 2], 1, [0, 1, 2, 3])],
    ids=["letters", "integers"],
)
def test_wires_are_numbered_as_in_any_export_and_idle_ones_stay(wires, spare, order):
    state = mp.MPS.from_amplitudes({"001": 1})
    layer = mp.MPSLayer(state, [qml.probs(), qml.Z(spare)], wires=list(wires))
    assert list(assert_agrees(layer).wires) == list(order)


def test_a_tape_is_a_snapshot_and_is_not_recorded():
    layer = layer_of(TENSORS, trainable="angles")
    before = layer().detach()
    with qml.queuing.AnnotatedQueue() as queue:
        tape = layer.tape()
    trained(layer)
    assert not queue and not any(torch.is_tensor(one) for one in tape.get_parameters())
    assert np.allclose(in_qiskit(tape), before, atol=1e-9)
    assert not torch.allclose(layer(), before, atol=1e-3)


def test_heralds_are_measurements_unless_the_layer_has_shots():
    ring = oracle.random_tensors(6, 2, periodic=True)
    plan = mp.plan(mp.MPS(ring, periodic=True), protocol="all_at_once", block_size=3)
    labels = list("abcdef")
    tape = mp.MPSLayer(plan, qml.Z("a"), wires=labels).tape()
    vector = oracle.simulate([gate for gate in tape.operations if gate.name != "Identity"], labels)
    assert abs(np.vdot(oracle.state(ring), vector)) ** 2 == pytest.approx(plan.success_probability)
    assert "creg mcms[2];" in qml.to_openqasm(tape)

    sampled = mp.MPSLayer(mp.states.aklt(20), qml.Z(0), shots=7, seed=0).tape()
    assert sampled.shots.total_shots == 7
    assert "MidMeasureMP" not in {gate.name for gate in sampled.operations}


def test_pennylanes_exporter_writes_a_phase_that_qiskit_rejects():
    tape = mp.MPSLayer(TENSORS, qml.Y(0), lambda: qml.SX(0)).tape()
    lines = qml.to_openqasm(tape).splitlines()
    with pytest.raises(qasm2.QASM2ParseError, match="gphase"):
        qasm2.loads("\n".join(lines))
    qasm2.loads("\n".join(line for line in lines if not line.startswith("gphase")))


def test_bad_inputs():
    for rows in (ROWS, ROWS[:0]):
        with pytest.raises(ValueError, match="one sample"):
            layer_of(None).tape(rows)
    with pytest.raises(ValueError, match="needs inputs"):
        layer_of(None).tape()
    with pytest.raises(ValueError, match="argument named inputs"):
        layer_of(TENSORS, reading).tape()
