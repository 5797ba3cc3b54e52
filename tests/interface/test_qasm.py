import re

import numpy as np
import pytest
from qiskit import ClassicalRegister, qasm3
from qiskit.quantum_info import Statevector
from qiskit_aer import AerSimulator
from scipy.stats import chisquare

import pl_mpsprep as mp
from tests import oracle
from tests.marks import slow

SHOTS = 500
TICK = 0.02


def run(program, width):
    """Run on Aer. A spare qubit turns by a tick in every loop, and so counts the retries."""
    program = program.replace(" q;\n", " q;\nqubit[1] clock;\n", 1)
    circuit = qasm3.loads(re.sub(r"(while .*\{)", rf"\1 ry({TICK}) clock[0];", program))
    circuit.save_statevector(label="states", pershot=True)
    circuit.add_register(output := ClassicalRegister(width, "output"))
    circuit.measure(range(width), output[::-1])
    result = AerSimulator(seed_simulator=1).run(circuit, shots=SHOTS, memory=True).result()
    states = np.array(result.data()["states"]).reshape(SHOTS, 2, -1)
    retries = np.rint(2 * np.arcsin(np.linalg.norm(states[:, 1], axis=1)) / TICK)
    samples = [int(bits.split()[0], 2) for bits in result.get_memory()]
    vectors = states[:, 0].reshape(SHOTS, *[2] * width).transpose(0, *range(width, 0, -1))
    return vectors.reshape(SHOTS, -1), np.array(samples), retries


def assert_runs(mps, plan, **options):
    vectors, samples, retries = run(plan.to_qasm(**options), mps.num_wires)
    target = oracle.state(mps.tensors)
    assert np.allclose(abs(vectors @ target.conj()) / np.linalg.norm(vectors, axis=1), 1, atol=1e-9)
    chances = (abs(target) ** 2).reshape(8, -1).sum(axis=1)
    seen = np.bincount(samples >> (mps.num_wires - 3), minlength=8)
    assert chisquare(seen[chances > 1e-12], SHOTS * chances[chances > 1e-12]).pvalue > 1e-3
    assert abs(retries.mean() - plan.expected_retries) <= 4 * retries.std() / np.sqrt(SHOTS)
    return retries.mean()


def test_loops_retry_as_planned_and_splits_retry_less_of_the_circuit():
    mps = mp.MPS(oracle.random_tensors(9, 2, periodic=True, seed=4), periodic=True)
    whole = mp.plan(mps, protocol="all_at_once", block_size=3)
    assert assert_runs(mps, whole) > 0.5
    assert whole.expected_retries == pytest.approx(1 / whole.success_probability - 1)

    split = mp.plan(mps, protocol="split", block_size=3, split_size=2)
    assert assert_runs(mps, split) > 0.5
    inner = re.search(r"while .*\{\n\s*(reset q\[.*)", split.to_qasm())[1]
    assert inner.count("reset") == 5  # two pairs and one ancilla


def test_two_splits_retry_on_their_own():
    mps = mp.MPS(oracle.random_tensors(11, 2, seed=1))
    plan = mp.plan(mps, protocol="split", block_size=[1, 3, 3, 3, 1], split_size=2)
    assert plan.splits == (3, 2)
    assert_runs(mps, plan)


@pytest.mark.parametrize(
    "options", [{"protocol": "sequential"}, slow({"isometry": "seq_aa", "protocol": "amplified"})]
)
def test_program_without_heralds_keeps_the_phase(options):
    mps = mp.MPS(oracle.random_tensors(8, 2))
    vector = Statevector(qasm3.loads(mp.plan(mps, **options).to_qasm())).reverse_qargs().data
    assert np.allclose(vector, oracle.state(mps.tensors), atol=1e-8)


SPINS = [np.reshape(vector, (1, 2, 1)) for vector in ([1, 0], [0, 0.9j], [0.6, 0.8])]


@pytest.mark.parametrize(("sectors", "blocks"), [(2, [2, 3, 2, 2]), slow(3, [5, 5])])
def test_reference_by_measurement_and_feed_forward(sectors, blocks):
    mps = mp.MPS.uniform(oracle.scrambled(oracle.direct_sum(*SPINS[:sectors])), sum(blocks))
    plan = mp.plan(mps, protocol="all_at_once", block_size=blocks)
    assert_runs(mps, plan, reference="measured")


def test_measured_reference_has_constant_depth():
    def depth(length, reference):
        plan = mp.plan(mp.states.ghz(length), protocol="all_at_once", block_size=2)
        circuit = qasm3.loads(plan.to_qasm(reference=reference))
        times = dict.fromkeys(circuit.qubits, 0)
        for gate in circuit.data:
            if gate.name == "cx":
                times.update(dict.fromkeys(gate.qubits, 1 + max(map(times.get, gate.qubits))))
        return max(times.values())

    assert depth(8, "measured") == depth(32, "measured") < depth(32, "tree")


def test_measured_reference_cannot_be_amplified():
    mps = mp.MPS.uniform(oracle.direct_sum(SPINS[0], SPINS[2]), 12)
    with pytest.raises(ValueError, match="reference='tree'"):
        mp.plan(mps, protocol="amplified", block_size=4).to_qasm(reference="measured")


def test_program_starts_from_reset():
    circuit = qasm3.loads(mp.plan(oracle.random_tensors(4, 2)).to_qasm())
    assert [one.name for one in circuit.data[:4]] == ["reset"] * 4
