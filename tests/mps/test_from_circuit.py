import pickle
from functools import partial

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit import QuantumCircuit
from qiskit.circuit import Parameter, library
from qiskit.circuit.random import random_circuit
from qiskit.quantum_info import Kraus, SparsePauliOp, Statevector, random_clifford
from scipy.linalg import expm
from scipy.stats import unitary_group

import pl_mpsprep as mp
from pl_mpsprep._mps.simulation import sweeping
from tests import oracle

from_circuit = mp.MPS.from_circuit
EXCHANGE = sum(np.kron(p, p) for p in (qml.X(0).matrix(), qml.Y(0).matrix(), qml.Z(0).matrix())) / 4


def simulated(operators, wires, start=None):
    first = [] if start is None else [qml.StatePrep(start, wires)]
    tape = qml.tape.QuantumScript([*first, *operators], [qml.state()])
    return qml.execute([tape], qml.device("default.qubit", wires=wires))[0]


def assert_same(state, vector):
    assert np.abs(oracle.state(state.tensors) - vector).max() < 1e-10


def random_operators(rng, wires, count):
    def on(width):
        return [wires[k] for k in rng.permutation(len(wires))[:width]]

    def unitary(width):
        return qml.QubitUnitary(unitary_group.rvs(2**width, random_state=rng), on(width))

    def controlled():
        a, b, *controls = on(rng.integers(3, len(wires) + 1))
        values = rng.integers(2, size=len(controls)).tolist()
        return qml.ctrl(qml.IsingXY(rng.normal(), [a, b]), controls, values)

    def rotation():
        places = on(rng.integers(1, 9))
        return qml.PauliRot(rng.normal(), "".join(rng.choice([*"XYZ"], len(places))), places)

    makers = [
        lambda: unitary(1),
        lambda: unitary(2),
        lambda: unitary(rng.integers(3, min(len(wires), 7) + 1)),
        lambda: qml.CNOT(on(2)),
        lambda: qml.Toffoli(on(3)),
        lambda: qml.adjoint(qml.QFT(on(7))),
        lambda: qml.GlobalPhase(rng.normal()),
        lambda: qml.adjoint(qml.GlobalPhase(rng.normal())),
        lambda: qml.ctrl(qml.GlobalPhase(rng.normal()), on(1)),
        lambda: qml.exp(qml.sum(*map(qml.Z, on(3)), qml.I(wires[0])), 1j * rng.normal()),
        controlled,
        rotation,
    ]
    return [makers[rng.integers(len(makers))]() for _ in range(count)]


def trotter_steps(width, steps, step):
    gate = expm(-1j * step * EXCHANGE)
    firsts = [*range(0, width - 1, 2), *range(1, width - 1, 2)] * steps
    flips = [qml.X(k) for k in range(1, width, 2)]
    return [*flips, *(qml.QubitUnitary(gate, [k, k + 1]) for k in firsts)]


@pytest.fixture(params=["joined", "mpo"])
def route(request, monkeypatch):
    if request.param == "mpo":  # wherever it is the smaller
        monkeypatch.setattr(sweeping, "_SMALL_BLOCK", 0)


@pytest.mark.parametrize("width", range(3, 13))
def test_random_circuits_give_pennylanes_state(width, route):
    rng = np.random.default_rng(width)
    wires = [f"w{k}" if k % 3 else -k for k in rng.permutation(width).tolist()]
    operators = random_operators(rng, wires, 20)
    start = oracle.random_tensors(width, 2, periodic=width % 4 == 0, seed=width)
    state = from_circuit(operators, start=mp.MPS(start, periodic=width % 4 == 0), wires=wires)
    assert state.wires == tuple(wires) and state.truncation_error == 0
    assert_same(state, simulated(operators, wires, oracle.state(start)))


@pytest.mark.parametrize("width", [1, 2, 5, 9, 12])
def test_random_circuits_give_qiskits_state(width, route):
    circuit = random_circuit(width, 6, max_operands=min(4, width), seed=width)
    circuit.global_phase = 0.3
    start = oracle.random_tensors(width, 2, seed=width)
    vector = Statevector(oracle.state(start)).reverse_qargs().evolve(circuit)
    state = from_circuit(circuit, start=start)
    assert state.wires == tuple(range(width))
    assert_same(state, vector.reverse_qargs().data)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
def test_qiskits_composite_instructions(route):
    inner = QuantumCircuit(2, global_phase=0.7)
    inner.ry(0.4, 0)
    inner.cu(0.1, 0.2, 0.3, 0.4, 0, 1)
    circuit = QuantumCircuit(9)
    circuit.initialize([0.6, 0, 0, 0.8j], [5, 1])
    circuit.h([0, 2, 3, 4, 6, 7, 8])
    circuit.barrier()
    circuit.mcx([8, 0, 2, 3, 1, 7, 6], 4, ctrl_state="0110100")
    circuit.mcp(0.5, [1, 0, 2, 3, 8, 7, 6], 5)
    circuit.append(library.QFTGate(7), [3, 1, 4, 5, 0, 2, 8])
    circuit.append(library.PermutationGate([2, 0, 1, 6, 3, 4, 5]), range(7))
    circuit.append(library.GlobalPhaseGate(0.2), [])
    circuit.append(inner.to_gate().control(2, ctrl_state=1, annotated=False), [7, 0, 3, 2])
    undone = inner.to_gate().inverse(annotated=True).control(2, ctrl_state=2, annotated=True)
    circuit.append(undone.control(1, annotated=True).power(2, annotated=True), [8, 1, 4, 6, 0])
    for words in (["ZZI", "XXI", "III"], ["ZZI", "IXY", "III"]):
        operator = SparsePauliOp(words, [1, 0.5, 2])
        circuit.append(library.PauliEvolutionGate(operator, 0.6), [6, 2, 7])
    circuit.append(random_clifford(2, seed=0), [5, 0])
    vector = Statevector(circuit).reverse_qargs().data
    circuit.measure_all()
    assert_same(from_circuit(circuit), vector)


def test_every_form_of_a_circuit_and_the_order_of_its_wires():
    def gates(angle=0.3):
        return [qml.RX(angle, 2), qml.CNOT([2, 0]), qml.GlobalPhase(0.4)]

    def measured(angle=0.3):
        gates(angle)
        return qml.expval(qml.Z(1))

    node = qml.QNode(measured, qml.device("default.qubit"))
    tape = qml.tape.make_qscript(measured)()
    for circuit in (measured, partial(measured, 0.3), tape, node, partial(node, angle=0.3)):
        assert_same(from_circuit(circuit), simulated(gates(), [0, 1, 2]))
    assert from_circuit(gates).wires == from_circuit(gates()).wires == (0, 2)
    assert_same(from_circuit(gates, wires=[2, "idle", 0]), simulated(gates(), [2, "idle", 0]))
    state = pickle.loads(pickle.dumps(from_circuit(qml.CZ(["b", "a"]), start="01")))
    assert state.wires == ("b", "a")
    assert from_circuit([qml.X("a")], start=state).amplitudes("00") == 1
    assert from_circuit([qml.X(1)], start="100").amplitudes("110") == 1
    assert from_circuit([], wires=["a", "b"]).amplitudes("00") == 1
    with qml.queuing.AnnotatedQueue() as queue:
        from_circuit(gates)
    assert not queue


def test_templates_and_preparations():
    rng = np.random.default_rng(0)
    vector = oracle.state(oracle.random_tensors(5, 3))
    operators = [
        qml.BasisState([1, 0], [7, 2]),
        qml.StatePrep(vector, [4, 0, 6, 1, 3]),
        qml.AmplitudeEmbedding([1, 2j, 3], [8, 5], pad_with=0, normalize=True),
        qml.Barrier(range(9)),
        qml.StronglyEntanglingLayers(rng.normal(size=(1, 9, 3)), range(9)),
        qml.TrotterProduct(qml.X(0) @ qml.Y(8) + qml.Z(0) + qml.X(3), 0.4, n=2, order=2),
        qml.GroverOperator(range(9)),
    ]
    assert_same(from_circuit(operators), simulated(operators, range(9)))


@pytest.mark.parametrize("options", [{}, {"protocol": "all_at_once", "block_size": 3}])
def test_our_own_preparations(options):
    tensors = oracle.random_tensors(6, 2, periodic=bool(options))
    template = mp.MPSStatePrep(mp.MPS(tensors, periodic=bool(options)), range(6), **options)
    assert (template.plan.success_probability < 1) == bool(options)
    assert_same(from_circuit([template]), oracle.state(tensors))
    if options:
        with pytest.raises(ValueError, match="MPSStatePrep.*needs its wires"):
            from_circuit([qml.H(0), template])
    else:
        assert from_circuit([qml.adjoint(template)], start=tensors).max_bond == 1


def test_many_controls_and_distant_gates_on_a_long_chain():
    flip = qml.MultiControlledX([*range(1, 60), 0], [0] * 58 + [1])
    state = from_circuit([qml.H(59), flip, qml.CRZ(np.pi, [59, 30])])
    assert state.max_bond == 2
    assert state.amplitudes(["0" * 60, f"1{'0' * 58}1"]) * 2**0.5 == pytest.approx([1, -1j])


def loss(state, vector):
    return 1 - abs(np.vdot(vector, oracle.state(state.tensors))) ** 2


@pytest.mark.parametrize("seed", range(3))
def test_the_reported_error_bounds_the_true_one(seed, route):
    rng = np.random.default_rng(seed)
    scrambling = [
        qml.QubitUnitary(expm(0.2j * (m + m.conj().T)), rng.permutation(10)[:2].tolist())
        for m in oracle.gaussian(rng, 25, 4, 4) / 4
    ]
    for operators in (scrambling, trotter_steps(10, 12, 0.1 * (seed + 1))):
        vector = simulated(operators, range(10))
        for bond in (2, 5):
            state = from_circuit(operators, wires=range(10), max_bond=bond)
            assert state.max_bond == bond and 0 < loss(state, vector) <= state.truncation_error
        state = from_circuit(operators, wires=range(10), max_error=0.01)
        assert 1e-6 < loss(state, vector) <= state.truncation_error <= 0.01 + 1e-12


def test_the_bound_is_met_by_losses_in_phase_and_by_a_single_sweep():
    nudges = [qml.IsingXX(0.02, [0, 1]), qml.CZ([1, 2])] * 30
    ladder = [qml.IsingXY(0.5, [k, k + 1]) for k in range(5)]
    cases = [(nudges, "000"), (ladder, oracle.random_tensors(6, 1)), ([], mp.states.w(5))]
    for operators, start in cases:
        cut = from_circuit(operators, start=start, max_bond=1)
        true = loss(cut, oracle.state(from_circuit(operators, start=start).tensors))
        assert cut.max_bond == 1 and cut.truncation_error == pytest.approx(true) and true > 0.01


def test_both_factorisations_cut_alike(monkeypatch):
    cut = partial(from_circuit, trotter_steps(9, 6, 0.3), start=oracle.random_tensors(9, 2))
    by_gram = cut(max_bond=5)
    monkeypatch.setattr(sweeping, "_RESOLVED", np.inf)
    by_svd = cut(max_bond=5)
    assert_same(by_gram, oracle.state(by_svd.tensors))
    assert by_gram.truncation_error == pytest.approx(by_svd.truncation_error)


def test_faint_values_go_only_once_the_cap_has_cut():
    nudge = qml.IsingXX(1e-7, [0, 1])
    assert from_circuit([nudge], max_bond=2).max_bond == 2
    late = [qml.CZ([0, 8]), qml.CZ([1, 8]), qml.IsingXX(1e-7, [8, 9])]
    operators = [*trotter_steps(8, 2, 1.0), *late]
    assert len(from_circuit(operators, max_bond=2).tensors[-1]) == 1
    assert len(from_circuit(operators, max_bond=2, max_error=0).tensors[-1]) == 2


def test_a_growing_bond_is_refused_with_the_cure(monkeypatch):
    monkeypatch.setattr(sweeping, "_DEFAULT_BOND", 8)
    operators = trotter_steps(30, 3, 1.0)
    with pytest.raises(ValueError, match="bond of 16, above the limit of 8. Give max_bond"):
        from_circuit(operators)
    assert from_circuit(operators, max_bond=16).max_bond == 16
    monkeypatch.setattr(sweeping, "_MAX_ENTRIES", 100)
    with pytest.raises(ValueError, match="would not fit in memory"):
        from_circuit(operators, max_bond=16)


def qiskits(build, width=2):
    circuit = QuantumCircuit(width, 1)
    circuit.h(0)
    build(circuit)
    circuit.x(0)
    return circuit


def branch(circuit):
    with circuit.if_test((0, 1)):
        circuit.x(1)


WIDE_EVOLUTION = library.PauliEvolutionGate(SparsePauliOp(["X" * 11, "Z" * 11]))
DEPHASING = Kraus([np.diag([1, 0]), np.diag([0, 1])])
TRAINED = torch.tensor(0.3, requires_grad=True)


@pytest.mark.parametrize(
    ("circuit", "options", "message"),
    [
        (lambda: qml.measure(0), {}, "MidMeasure.*measurement within"),
        ([qml.X(0), qml.expval(qml.Z(0))], {}, "ExpectationMP.*measurement within"),
        ([qml.BitFlip(0.1, 0)], {}, "noise channel BitFlip"),
        (lambda angle: qml.RX(angle, 0), {}, "unbound.*'angle'.*partial"),
        ([qml.RX(TRAINED, 0)], {}, "RX.*require gradients"),
        ([qml.GlobalPhase(TRAINED, 0)], {}, "GlobalPhase.*require gradients"),
        ([qml.RX([0.1, 0.2], 0)], {}, "batch"),
        ([qml.GlobalPhase(np.nan, 0)], {}, "NaN"),
        ([qml.Hermitian(np.diag([1, 2]), 0)], {}, "unitary.*Hermitian"),
        ([qml.H(0), qml.StatePrep([0, 1], 0)], {}, "StatePrep.*needs its wires"),
        ([qml.StatePrep([0, 1], 0)], {"start": "1"}, "StatePrep.*needs its wires"),
        (qiskits(lambda c: c.measure(0, 0)), {}, "measure before its x"),
        (qiskits(branch), {}, "if_else.*measurement within"),
        (qiskits(lambda c: c.reset(0)), {}, "reset"),
        (qiskits(lambda c: c.append(DEPHASING, [0])), {}, "noise channel kraus"),
        (qiskits(lambda c: c.rx(Parameter("t"), 0)), {}, "unbound parameters: t"),
        (qiskits(lambda c: c.append(WIDE_EVOLUTION, range(11)), 11), {}, "decompose"),
        (np.eye(2), {}, "quantum function.*got numpy's ndarray"),
        (["X"], {}, "holds str"),
        (lambda: QuantumCircuit(2), {"wires": [0, 1]}, "queues no operator.*QuantumCircuit"),
        ([], {}, "no wire"),
        ([qml.X(3)], {"wires": [0, 1]}, r"acts on \[3\]"),
        ([qml.X(3)], {"start": "00"}, "start has 2 wires"),
        ([qml.X(0)], {"start": from_circuit(qml.CZ([0, 1])), "wires": [1, 0]}, "different orders"),
        ([qml.X(0)], {"start": [torch.ones(1, 2, 1, requires_grad=True)]}, "no gradient"),
        ([qml.X(0)], {"max_bond": 0}, "max_bond"),
    ],
)
def test_refusals_name_the_cause(circuit, options, message):
    with pytest.raises(ValueError, match=message):
        from_circuit(circuit, **options)


def test_trained_angles_are_read_without_gradients():
    with torch.no_grad():
        assert from_circuit([qml.RY(TRAINED, 0)]).expval(qml.Z(0)) == pytest.approx(np.cos(0.3))


@pytest.mark.parametrize(
    "call", [mp.plan, mp.MPS, mp.MPS.from_vector, lambda gates: from_circuit([], start=gates)]
)
def test_a_list_of_gates_is_told_its_way(call):
    with pytest.raises(ValueError, match="MPS.from_circuit"):
        call([qml.H(0), qml.CNOT([0, 1])])


def test_a_preparation_inside_another_operator_still_needs_zeros():
    state = mp.states.aklt(6)
    wires = range(state.num_wires)
    heralded = mp.MPSStatePrep(state, wires, protocol="all_at_once", block_size=2)
    product = qml.prod(qml.Z(0), qml.prod(qml.Z(0), heralded))
    assert mp.MPS.from_circuit(product, wires=wires).fidelity(state) == pytest.approx(1)
    for preparation in product, qml.prod(qml.Z(1), qml.StatePrep([0.6, 0.8], 0)):
        with pytest.raises(ValueError, match="StatePrep, which needs its wires in"):
            mp.MPS.from_circuit(preparation, start="1" * len(wires), wires=wires)
    with pytest.raises(ValueError, match="MPSStatePrep, which needs its wires in"):
        mp.MPS.from_circuit(qml.prod(heralded, qml.X(0)))

    class Hiding(qml.operation.Operation):
        def decomposition(self):
            return [heralded]

    with pytest.raises(ValueError, match="heralds inside its Hiding"):
        mp.MPS.from_circuit(Hiding(wires=wires))


@pytest.mark.parametrize(
    "make",
    [
        lambda: from_circuit([qml.H(0), qml.CNOT([0, 1])]),
        lambda: from_circuit(qml.tape.QuantumScript([qml.H(0), qml.CNOT([0, 1])])),
        lambda: from_circuit(qml.CNOT([0, 1]), start=from_circuit(qml.H(0), wires=[0, 1])),
        lambda: mp.MPS.ground_state(-qml.X(0) @ qml.X(1) - qml.Z(0) @ qml.Z(1)),
    ],
)
def test_operators_that_are_passed_inside_a_qnode_are_not_run(make):
    @qml.qnode(qml.device("default.qubit", wires=3))
    def circuit():
        qml.X(2)
        bell = make()
        assert bell.expval([qml.Y(0), qml.Z(1)]) == pytest.approx([0, 0], abs=1e-9)
        mp.MPSStatePrep(bell, [0, 1])
        return qml.probs()

    assert circuit() == pytest.approx([0, 0.5, 0, 0, 0, 0, 0, 0.5])


def test_a_circuit_in_place_of_a_state_is_sent_here():
    gates = [qml.H(0), qml.CNOT([0, 1])]
    for circuit in gates, gates[1], qml.tape.QuantumScript(gates), lambda: qml.H(0):
        for call in mp.plan, mp.MPS, lambda given: mp.MPSLayer(given, qml.Z(0)):
            with pytest.raises(ValueError, match="from_circuit"):
                call(circuit)


@pytest.mark.parametrize(
    "call",
    [
        lambda given: mp.MPSEmbedding(given, wires=[0, 1]),
        lambda given: mp.MPS.uniform(given, 4),
        mp.data.from_vectors,
        mp.data.kernel,
        lambda given: mp.data.from_vectors([given]),
        lambda given: mp.data.shared_plan([given, given], max_cnots=1),
        lambda given: mp.data.kernel([given, given]),
    ],
)
def test_a_circuit_in_place_of_numbers_is_sent_here(call):
    gates = [qml.H(0), qml.CNOT([0, 1])]
    for circuit in gates, qml.tape.QuantumScript(gates), random_circuit(2, 2, seed=0):
        with pytest.raises(ValueError, match="MPS.from_circuit"):
            call(circuit)
