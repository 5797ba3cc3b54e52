"""Circuits and plans as starts of the search."""

import pickle

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import qiskit
import torch
from qiskit.circuit import library
from qiskit.quantum_info import SparsePauliOp, Statevector
from scipy.stats import unitary_group

import pl_mpsprep as mp
from demos import dynamics
from pl_mpsprep._interface.guesses import with_guesses_read
from pl_mpsprep._interface.plan import request_of
from pl_mpsprep._interface.planning import revised
from pl_mpsprep._synthesis.fusion import fused
from tests import oracle

BRIEF = {"effort": 0.01}
WIDTH = 6


def haar(seed, size=4):
    return unitary_group.rvs(size, random_state=seed)


def vector_of(operators, wires=range(WIDTH)):
    return qml.matrix(qml.tape.QuantumScript(operators), wire_order=wires)[:, 0]


def scrambler(seed, pairs, wires=range(WIDTH)):
    """Return a CNOT on each pair of places, among random one-qubit gates."""
    rng = np.random.default_rng(seed)
    gates = [qml.Rot(*rng.normal(size=3), wire) for wire in wires]
    for pair in pairs:
        named = [wires[place] for place in pair]
        gates += [qml.CNOT(named), *(qml.Rot(*rng.normal(size=3), wire) for wire in named)]
    return gates


DISTANT = (0, 4), (5, 1), (2, 4), (3, 0), (1, 2), (5, 3), (0, 2)


def assert_recovered(state, guess, cnots, **options):
    """Check that a circuit of the state itself is not lost."""
    plan = mp.plan(state, guess=guess, max_cnots=cnots, **options, **BRIEF)
    oracle.assert_within(mp.MPS(state.tensors), plan._labelled(None), max_cnots=cnots)
    assert plan.fidelity > 1 - 1e-9
    return plan


@pytest.fixture(scope="module")
def known():
    circuit = scrambler(0, DISTANT)
    return mp.MPS.from_vector(vector_of(circuit)), circuit


@pytest.mark.parametrize(
    "middle, cnots",
    [
        (np.eye(4), 0),
        (qml.IsingYY.compute_matrix(np.pi), 0),
        (qml.CNOT.compute_matrix(), 1),
        (qml.ECR.compute_matrix(), 1),
        (qml.IsingXX.compute_matrix(-np.pi / 2), 1),
        (qml.IsingZZ.compute_matrix(0.3), 2),
        (qml.ISWAP.compute_matrix(), 2),
        (qml.SWAP.compute_matrix(), 3),
        (haar(0), 3),
    ],
)
def test_a_block_takes_the_least_cnots(middle, cnots):
    for seed in range(0, 40, 8):
        local = [np.kron(haar(seed + k, 2), haar(seed + k + 1, 2)) for k in (0, 2)]
        opening = [(haar(seed + 4), (0, 1)), (haar(seed + 5), (3, 2))]
        matrices = [*opening, (local[0] @ middle, (2, 1)), (local[1], (1, 2))]
        matrices += [(haar(seed + 6), (0, 4)), (haar(seed + 7, 2), (3,))]
        gates = fused(matrices, 5)
        wanted = vector_of([qml.QubitUnitary(*gate) for gate in matrices], range(5))
        assert abs(np.vdot(wanted, gates.apply(np.eye(32, 1)))) == pytest.approx(1, abs=1e-12)
        assert len(gates.cnots) == 2 + cnots + 2  # fewer on wires that are still in |0>


def test_every_kind_of_guess_is_kept_if_nothing_beats_it(known):
    state, circuit = known
    assert mp.plan(state, max_cnots=7, **BRIEF).fidelity < 0.999
    plan = assert_recovered(state, circuit, 7)
    assert_recovered(state, [[qml.X(0)], plan], 7)

    def function():
        for gate in circuit:
            qml.apply(gate)

    kinds = [function, qml.tape.QuantumScript(circuit), [mp.MPSStatePrep(plan, range(WIDTH))]]
    for guess in with_guesses_read({"guess": [*kinds, plan.to_qiskit()]}, state)["guess"]:
        made = guess.gates.apply(np.eye(2**WIDTH, 1))
        assert abs(np.vdot(vector_of(circuit), made)) == pytest.approx(1, abs=1e-12)
        assert len(guess.gates.cnots) == 7


def test_wide_gates_are_decomposed():
    opening = scrambler(1, [(0, 1), (2, 3)], range(4))
    theirs = qiskit.QuantumCircuit(4)
    theirs.h(range(3))
    theirs.ccx(0, 1, 3)
    cases = [
        ([*opening, qml.Toffoli([3, 0, 1])], 8),
        ([*opening, qml.PauliRot(0.4, "XYZ", [1, 2, 3])], 6),
        ([*opening, qml.QubitUnitary(haar(0, 8), [2, 0, 3])], 30),
        ([*opening, qml.ctrl(qml.RY(0.3, 0), [1, 2], [0, 1])], 12),
        (theirs, 6),
    ]
    for circuit, most in cases:
        state = mp.MPS.from_circuit(circuit)
        (guess,) = with_guesses_read({"guess": circuit}, state)["guess"]
        made = guess.gates.apply(np.eye(16, 1))
        assert abs(np.vdot(oracle.state(state.tensors), made)) == pytest.approx(1, abs=1e-10)
        assert len(guess.gates.cnots) <= most


TERMS = [(word, [k, k + 1], 0.4) for k in range(3) for word in ("XX", "ZY")]


@pytest.mark.parametrize(
    "gate",
    [
        library.PauliEvolutionGate(SparsePauliOp.from_sparse_list(TERMS, 4), 0.7),
        library.PauliEvolutionGate(SparsePauliOp.from_sparse_list(TERMS, 11), 0.7),
        library.MCXGate(3),
        library.MCPhaseGate(0.3, 2),
        library.UnitaryGate(haar(1, 8)),
    ],
)
def test_qiskits_gates_count_as_they_are_transpiled(gate):
    circuit = qiskit.QuantumCircuit(gate.num_qubits)
    circuit.ry(0.8, circuit.qubits)
    circuit.append(gate, circuit.qubits)
    transpiled = qiskit.transpile(circuit, basis_gates=["cx", "u"], optimization_level=0)
    wanted = Statevector(transpiled).reverse_qargs().data
    (guess,) = with_guesses_read({"guess": circuit}, mp.MPS.from_vector(wanted))["guess"]
    made = guess.gates.apply(np.eye(len(wanted), 1))
    assert abs(np.vdot(wanted, made)) == pytest.approx(1, abs=1e-10)
    assert len(guess.gates.cnots) <= transpiled.count_ops()["cx"]


@pytest.mark.parametrize("limits", [{"max_depth": 7}, {"max_depth": 11}, {"min_fidelity": 0.9999}])
def test_a_guess_alone_is_refitted_and_pruned_or_grown(limits):
    state = dynamics.quench_state(8, 1.2)
    steps = dynamics.quench_circuit(8, 1.2, 1)  # of depth 7, once it is fused
    keywords = {"guess": steps, "connectivity": "line", "effort": 0.05, **limits}
    plan = revised(state, keywords)
    oracle.assert_within(state, plan, connectivity="line", **limits)
    assert 1 - plan.fidelity < (1 - state.fidelity(mp.MPS.from_circuit(steps))) / 2
    if limits != {"max_depth": 7}:
        assert plan.resources().cnot_depth > 7
    shorter = revised(state, {**keywords, "guess": plan, "min_fidelity": None, "max_depth": 5})
    oracle.assert_within(state, shorter, max_depth=5)
    assert shorter.fidelity > 0.8


def test_a_useless_guess_does_no_harm():
    state = mp.MPS(oracle.random_tensors(WIDTH, 3))
    options = {"max_cnots": 6, **BRIEF}
    alone = mp.plan(state, **options)
    assert mp.plan(state, guess=[qml.X(0)], **options).fidelity >= alone.fidelity
    assert mp.plan(state, guess=[], **options) == alone
    assert mp.plan([np.ones((1, 2, 1))], guess=qml.X(0), max_depth=1).fidelity == pytest.approx(1)


def test_labels_count():
    labels = list("fbdace")
    circuit = scrambler(2, DISTANT, labels)
    state = mp.MPS.from_circuit(circuit, wires=labels)
    plan = assert_recovered(state, circuit, 7)
    assert_recovered(mp.MPS.from_circuit(circuit, wires=sorted(labels)), plan, 7)
    with pytest.raises(ValueError, match=r"guess acts on the wires \[0\], which the state lacks"):
        mp.plan(state, guess=[qml.X(0)], max_cnots=1)
    with pytest.raises(ValueError, match="guess is a plan on the wires"):
        mp.plan(mp.MPS.from_circuit(scrambler(0, [])), guess=plan, max_cnots=1)


def test_a_guess_is_placed_on_a_graph():
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3), 10)
    circuit = scrambler(3, [(0, 1), (2, 3), (4, 5), (0, 5), (1, 4), (1, 2), (3, 4)])
    state = mp.MPS.from_vector(vector_of(circuit))
    first = assert_recovered(state, circuit, 7, connectivity=graph)
    second = assert_recovered(state, first, 7, connectivity=graph)
    assert first.qubits == second.qubits
    for gate in oracle.lowered(mp.MPSStatePrep(second, second.qubits)):
        assert gate.name != "CNOT" or graph.has_edge(*gate.wires)
    triangle = scrambler(0, [(0, 1), (1, 2), (2, 0)])
    with pytest.raises(ValueError, match="an edge for each CNOT of guess"):
        mp.plan(state, guess=triangle, connectivity=graph, max_cnots=7)


@pytest.mark.parametrize(
    "pairs",
    [
        [(0, 1), (3, 4), (1, 2), (4, 5), (0, 3), (1, 4), (2, 5)],  # a lattice, row by row
        [(0, 2), (1, 5), (0, 4), (0, 2)],  # two runs and an idle wire
    ],
)
def test_a_circuit_that_suits_a_graph_in_another_order_is_placed(pairs):
    graph = nx.convert_node_labels_to_integers(nx.grid_2d_graph(2, 3), 10)
    circuit = scrambler(5, pairs)
    state = mp.MPS.from_vector(vector_of(circuit))
    first = assert_recovered(state, circuit, len(pairs), connectivity=graph)
    stepped = [mp.MPSStatePrep(first, range(WIDTH)), qml.RZ(0.1, 0)]
    second = assert_recovered(state, [stepped, first], len(pairs), connectivity=graph)
    for plan in first, second:
        for gate in oracle.lowered(mp.MPSStatePrep(plan, plan.qubits)):
            assert gate.name != "CNOT" or graph.has_edge(*gate.wires)


def test_templates_layers_and_frontiers_take_a_guess_and_plans_forget_it(known):
    state, circuit = known
    options = {"max_cnots": 7, **BRIEF}

    def template(guess):
        return mp.MPSStatePrep(state, range(WIDTH), guess=guess, **options)

    plan = template(circuit).plan
    assert template(list(circuit)).plan is plan
    assert template(scrambler(1, DISTANT[:1])).plan.fidelity < 0.999 < plan.fidelity
    assert request_of(plan)[1].search.guess == ()
    assert b"Guess" not in pickle.dumps(template(circuit))
    assert pickle.loads(pickle.dumps(plan)) == plan

    layer = mp.MPSLayer(state, qml.Z(2), guess=qml.tape.QuantumScript(circuit), **options)
    wanted = oracle.expectations(torch.tensor(vector_of(circuit)), [qml.Z(2)])
    assert pickle.loads(pickle.dumps(layer))().item() == pytest.approx(float(wanted[0]))
    layer.load_state_dict(layer.state_dict())

    plans = mp.frontier(state, guess=circuit, objective="cnots", effort=0.002)
    assert plans[-1].resources().cnot_count <= 7 and plans[-1].fidelity > 1 - 1e-9


def test_a_guess_that_is_made_inside_a_qnode_is_not_run(known):
    state, _ = known

    @qml.qnode(qml.device("default.qubit", wires=WIDTH))
    def prepared():
        guesses = [scrambler(0, DISTANT), qml.tape.QuantumScript([qml.X(0)])]
        mp.MPSStatePrep(state, range(WIDTH), guess=guesses, max_cnots=7, **BRIEF)
        return qml.state()

    assert abs(np.vdot(oracle.state(state.tensors), prepared())) == pytest.approx(1)


def test_a_guess_closes_a_ring_under_noise():
    state = mp.MPS(oracle.random_tensors(WIDTH, 2, periodic=True), periodic=True)
    guess = scrambler(4, [(k, (k + 1) % WIDTH) for k in range(WIDTH)] * 2)
    options = {"connectivity": "ring", "noise": mp.Noise(cnot=0.005)}
    plan = revised(state, {"guess": guess, "effort": 0.03, **options})
    oracle.assert_within(state, plan, connectivity="ring")
    assert plan.expected_fidelity > 0.6 > state.fidelity(mp.MPS.from_circuit(guess))


def test_a_guess_comes_down_to_the_depth_however_little_the_work():
    state = dynamics.quench_state(12, 1.2)
    guess = dynamics.quench_circuit(12, 1.2, 3)
    plan = revised(state, {"guess": guess, "max_depth": 10, "effort": 1e-4})
    oracle.assert_within(state, plan, max_depth=10)
    assert plan.resources().cnot_count > 20


def test_a_guess_that_is_a_little_too_wide_gives_way_to_another():
    state = dynamics.quench_state(40, 0.3)
    guesses = [dynamics.quench_circuit(40, 0.3, steps) for steps in (1, 6)]
    with pytest.warns(UserWarning, match=r"guess\[1\] is too wide to fit"):
        plan = revised(state, {"guess": guesses, "max_depth": 7, "effort": 1e-3})
    assert plan.fidelity >= state.fidelity(mp.MPS.from_circuit(guesses[0])) - 1e-9


def test_a_guess_may_have_eight_times_the_usual_width(monkeypatch):
    """A plan that was cut back may be so wide. A lower limit keeps the fit quick."""
    monkeypatch.setattr("pl_mpsprep._fitting.fitter._WIDEST", 32)
    state = dynamics.quench_state(30, 1.2)
    guess = dynamics.quench_circuit(30, 1.8, 3)
    plan = revised(state, {"guess": guess, "max_depth": 19, "effort": 0.01})
    assert plan.fidelity > 0.9 > 2 * state.fidelity(mp.MPS.from_circuit(guess))
    monkeypatch.setattr("pl_mpsprep._fitting.fitter._WIDEST", 16)
    with pytest.raises(ValueError, match="too wide to fit"):
        revised(state, {"guess": guess, "max_depth": 19, "effort": 0.01})


def test_what_cannot_be_a_guess_is_refused_by_name(known):
    state, circuit = known
    plan = mp.plan(state, max_cnots=0, **BRIEF)
    ring = mp.states.aklt(6)
    heralded = mp.plan(ring, protocol="all_at_once", block_size=2)
    refused = [
        ("guess= starts the search within a budget", {"max_cnots": None}),
        ("guess= starts the search within a budget", {"min_fidelity": 1}),
        ("guess= starts the search within a budget", {"min_fidelity": 1 - 1e-10}),
        ("For a circuit use guess=", {"guess": None, "like": circuit}),
        ("guess joins the wires 0 and 4", {"connectivity": "line"}),
        (r"guess\[1\] joins the wires", {"guess": [plan, circuit], "connectivity": "ring"}),
        ("like= fixes the CNOTs", {"like": plan}),
        ("guess= starts a fitted circuit", {"protocol": "sequential"}),
        ("guess is no plan", {"guess": state}),
        ("guess mixes operators", {"guess": [plan, qml.X(0)]}),
        ("guess has 3 wires", {"guess": mp.plan(mp.states.ghz(3))}),
        ("guess .* noise channel", {"guess": [qml.BitFlip(0.1, 0)]}),
        ("guess .* too wide to fit", {"guess": qml.QubitUnitary(haar(0, 32), range(5))}),
    ]
    for message, options in refused:
        with pytest.raises(ValueError, match=message):
            mp.plan(state, **{"guess": circuit, "max_cnots": 5, **options})
    for guess in heralded, mp.MPSStatePrep(heralded, range(ring.num_wires)):
        with pytest.raises(ValueError, match="heralds"):
            mp.plan(ring, guess=guess, max_cnots=5)
    with pytest.raises(ValueError, match="guess is too wide to fit"):
        mp.plan(mp.states.ghz(40), guess=dynamics.quench_circuit(40, 2, 12), max_depth=5)

    rows = np.eye(2**WIDTH)[:2]
    for call in (
        lambda **options: mp.MPSEmbedding(rows[0], range(WIDTH), **options),
        lambda **options: mp.MPSLayer(None, qml.Z(0), **options),
        lambda **options: mp.data.shared_plan(rows, **options),
    ):
        with pytest.raises(ValueError, match="guess= is a circuit for one state"):
            call(guess=circuit, max_cnots=5)
