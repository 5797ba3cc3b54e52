"""A plan keeps the labels of its state."""

import copy
import pickle

import numpy as np
import pennylane as qml
import pytest
from pennylane import X, Z
from qiskit import qasm2, qasm3
from qiskit.quantum_info import Statevector

import pl_mpsprep as mp
from tests import oracle

LABELS = [
    (1, 2, 3),
    (2, 0, 1),
    ("b", "a", "line\nbreak"),
    ((0, 1), (0, ("x", 2)), 2.5),
    tuple(np.arange(3, 6)),
    (np.str_("a"), (np.int8(1), np.float64(0.5)), "1"),
]


def ising(a, b, c):
    return qml.dot(
        [-1, -0.8, 0.9, 0.5, 0.7], [Z([a]) @ Z([b]), Z([b]) @ Z([c]), X([a]), X([b]), Z([c])]
    )


def ground(labels):
    return mp.MPS.ground_state(ising(*labels), wires=list(labels))


@pytest.mark.parametrize("labels", LABELS, ids=repr)
def test_labels_survive_files_and_pickles(labels, tmp_path):
    plan = mp.plan(ground(labels))
    plan.save(tmp_path / "plan")
    turned = plan.with_angles(plan.angles)
    twins = [mp.Plan.load(tmp_path / "plan"), copy.copy(plan), copy.deepcopy(plan)]
    assert twins == [plan] * 3
    matrix = qml.matrix(ising(0, 1, 2), range(3))
    for one in (*twins, turned, *pickle.loads(pickle.dumps([plan, turned]))):
        vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(one, one.wires)), labels)
        assert one.wires == labels
        assert np.vdot(vector, matrix @ vector) == pytest.approx(np.linalg.eigvalsh(matrix)[0])


def test_every_way_to_a_plan_keeps_the_labels_of_its_own_state(brief_search):
    state, layout = ground("abc"), mp.plan(ground("xyz"))
    plans = [mp.plan(state, like=layout), mp.plan(state, max_cnots=1), *mp.frontier(state)]
    assert {plan.wires for plan in plans} == {("a", "b", "c")}
    assert mp.plan(state.tensors, like=layout).wires is None


def test_equal_tensors_share_no_labels():
    first, second = ground("abc"), ground("xyz")
    assert all(map(np.array_equal, first.tensors, second.tensors))
    states, labels = [first, second, first.tensors], [first.wires, second.wires, None]
    stored = [pickle.dumps(mp.plan(state)) for state in states]
    for _ in range(2):
        plans = [mp.MPSStatePrep(state, range(3)).plan for state in states]
        assert [plan.wires for plan in plans] == labels and len(set(plans)) == 3
        assert [pickle.loads(data).wires for data in stored] == labels
    assert mp.plan(ground(range(3))) == plans[2]


def test_labels_that_no_file_holds_are_pickled_or_dropped_aloud(tmp_path):
    labels = (frozenset("ab"), 1j, 2)
    plan = mp.plan(ground(range(3))._labelled(labels), min_fidelity=0.999, protocol="sequential")
    assert pickle.loads(pickle.dumps(plan)).wires == labels
    with pytest.warns(UserWarning, match="will lack.*wires="):
        plan.save(tmp_path / "plan")
    assert mp.Plan.load(tmp_path / "plan").wires is None


def test_templates_follow_their_wires_and_warn_of_a_permutation():
    hamiltonian = ising(2, 0, 1)
    state = mp.MPS.ground_state(hamiltonian)
    plan, expected = mp.plan(state), oracle.state(state.tensors)
    for make in (
        lambda wires: mp.MPSStatePrep(state, wires),
        lambda wires: mp.MPSStatePrep(plan, wires),
        lambda wires: mp.MPSAnsatz(plan.angles, plan, wires),
    ):
        with pytest.warns(UserWarning, match=r"found on the wires \(0, 1, 2\).*state.wires"):
            permuted = make(hamiltonian.wires)
        for op in (permuted, make(state.wires), make([1, 2, 3])):
            vector = oracle.simulate(oracle.lowered(op), op.wires)
            assert abs(np.vdot(vector, expected)) == pytest.approx(1)


@pytest.mark.parametrize("version", [2, 3])
def test_exports_number_the_sites_and_name_their_labels(version):
    state = ground((3, "line\nbreak", 1))
    plan, bare = mp.plan(state), mp.plan(state.tensors)
    legend = "// q[0] is 3\n// q[1] is 'line\\nbreak'\n// q[2] is 1\n"
    assert plan.to_qasm(version=version) == bare.to_qasm(version=version) + legend
    assert plan.to_qiskit() == bare.to_qiskit()
    assert repr(state.wires) in str(plan) and "//" not in mp.plan(ground(range(3))).to_qasm()
    assert plan.to_qiskit().metadata == {"wires": list(state.wires)}


@pytest.mark.parametrize("labels", [(2, 0, 1), tuple(np.array([1, 2, 0]))], ids=repr)
def test_integer_labels_are_the_exported_qubits(labels):
    plan = mp.plan(mp.MPS.ground_state(ising(0, 1, 2), wires=labels))
    lowest = np.linalg.eigh(qml.matrix(ising(0, 1, 2), range(3)))[1][:, 0]
    circuits = [
        plan.to_qiskit(),
        plan.to_qiskit(parameters=True).assign_parameters(plan.angles),
        qasm2.loads(plan.to_qasm(version=2)),
        qasm3.loads(plan.to_qasm()),
    ]
    for circuit in circuits:
        assert abs(np.vdot(Statevector(circuit).reverse_qargs().data, lowest)) == pytest.approx(1)
    assert "//" not in plan.to_qasm()


@pytest.mark.parametrize(
    ("state", "protocol", "reference"),
    [
        pytest.param(mp.states.aklt(6), "split", "tree", marks=pytest.mark.slow),
        (mp.states.ghz(12), "all_at_once", "measured"),
    ],
)
def test_integer_labels_reach_loops_and_measurements(state, protocol, reference):
    labels = np.random.default_rng(0).permutation(12).tolist()
    bare = mp.plan(state, protocol=protocol, block_size=3, min_success=0)
    plain = qasm3.loads(bare.to_qasm(reference=reference))
    labelled = qasm3.loads(bare._labelled(labels).to_qasm(reference=reference))

    def steps(circuit, qubits):
        """List what happens on each qubit, in order, with the partners of each operation."""
        found = {qubit: [] for qubit in qubits}
        for step in circuit.data:
            on = [qubits[circuit.find_bit(qubit).index] for qubit in step.qubits]
            blocks = getattr(step.operation, "blocks", ())
            for qubit in on:
                found[qubit] += steps(blocks[0], on)[qubit] if blocks else [(step.name, on)]
        return found

    assert "measure" in plain.count_ops()
    assert steps(labelled, range(12)) == steps(plain, labels)
