import pickle
from contextlib import nullcontext

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
from pennylane.fermi import FermiA, FermiC, FermiSentence, FermiWord

import pl_mpsprep as mp
from pl_mpsprep._mps.ground.ordering import Couplings, Reordering
from pl_mpsprep._mps.ground.paulis import read
from tests import oracle


def shuffled(graph, seed=0):
    labels = np.random.default_rng(seed).permutation(len(graph)).tolist()
    return nx.relabel_nodes(graph, dict(zip(graph, labels)))


def ising(graph):
    couplings = [-1.0 * qml.Z(a) @ qml.Z(b) for a, b in graph.edges]
    return qml.sum(*couplings, *(-1.0 * qml.X(wire) for wire in graph))


def heisenberg(graph):
    return qml.sum(*(p(a) @ p(b) for a, b in graph.edges for p in (qml.X, qml.Y, qml.Z)))


def hubbard(path):
    terms = [
        8.0 * FermiC(2 * k) * FermiA(2 * k) * FermiC(2 * k + 1) * FermiA(2 * k + 1) for k in path
    ]
    for a, b in zip(path, path[1:]):
        for spin in (0, 1):
            hop = -1.0 * FermiC(2 * a + spin) * FermiA(2 * b + spin)
            terms += [hop, hop.adjoint()]
    return sum(terms[1:], terms[0])


def best_order(graph):
    paulis, _ = read("hamiltonian", ising(graph), None)
    return Couplings(paulis, len(graph), is_fermionic=False).best_order()


@pytest.mark.parametrize(
    ("graph", "most"),
    [
        (nx.path_graph(200), 1),
        (nx.cycle_graph(30), 2),
        (nx.ladder_graph(20), 3),
        (nx.grid_2d_graph(4, 10), 5),
        (nx.disjoint_union_all([nx.path_graph(9), nx.path_graph(1), nx.path_graph(12)]), 1),
        (nx.empty_graph(3), 0),
    ],
)
def test_few_couplings_cross_any_bond(graph, most):
    graph = shuffled(graph)
    order = best_order(graph)
    assert sorted(order) == sorted(graph)
    assert max(nx.cut_size(graph, order[:k]) for k in range(1, len(order))) == most


@pytest.mark.parametrize("graph", [nx.path_graph(1), nx.path_graph(9), nx.cycle_graph(9)])
def test_a_good_order_stays(graph):
    assert best_order(graph) == list(graph)


def test_the_labels_say_where_each_wire_went():
    twisted = heisenberg(shuffled(nx.path_graph(8))) + 0.4 * qml.X(0) @ qml.Y(5) + 0.3 * qml.Z(2)
    state = mp.MPS.ground_state(twisted, reorder=True)
    _, vectors = np.linalg.eigh(qml.matrix(twisted, wire_order=state.wires))
    assert state.wires != tuple(range(8))
    assert abs(np.vdot(vectors[:, 0], oracle.state(state.tensors))) == pytest.approx(1)
    again = mp.MPS.ground_state(twisted, start=state, conserve=[], reorder=True)
    assert again.fidelity(state) == pytest.approx(1)


def test_start_and_conserve_are_read_in_the_given_order():
    two_chains = heisenberg(nx.Graph([(0, 2), (2, 4), (1, 3), (3, 5)]))
    counts = [qml.Z(0) + qml.Z(2) + qml.Z(4), qml.Z(1) + qml.Z(3) + qml.Z(5)]
    state = mp.MPS.ground_state(two_chains, start="101000", conserve=counts, reorder=True)
    assert state.wires != tuple(range(6))
    assert state.expval([*counts, two_chains]) == pytest.approx([-1, 3, -2])


@pytest.mark.parametrize("mapped", [False, True])
@pytest.mark.parametrize("start", [{"11001100": 1}, {"10010000": 1, "01100000": 1}])
def test_fermions_keep_their_energy_and_spin(start, mapped):
    hamiltonian = hubbard([2, 0, 3, 1])
    if mapped:
        hamiltonian = qml.jordan_wigner(hamiltonian)
    start = mp.MPS.from_amplitudes(start)
    plain = mp.MPS.ground_state(hamiltonian, start=start)
    with nullcontext() if mapped else pytest.warns(UserWarning, match="mapped along the new order"):
        state = mp.MPS.ground_state(hamiltonian, start=start, reorder=True)
    assert mapped or [wire // 2 for wire in state.wires[::2]] == [1, 3, 0, 2]
    assert state.expval(hamiltonian) == pytest.approx(plain.expval(hamiltonian))


def test_exchanged_fermions_are_mapped_along_the_new_order():
    order = [3, 0, 4, 2, 1]
    term = (1 + 2j) * FermiC(0) * FermiC(3) * FermiA(1) * FermiA(4) + 0.5 * FermiC(2) * FermiA(4)
    term += term.adjoint()
    move = Reordering(order, is_fermionic=True)
    assert move.of_sum(read("", term, None)[0]) == pytest.approx(read("", term, order)[0])
    before = mp.MPS(oracle.random_tensors(5, 2))
    after = mp.MPS(move.of_start(list(before.tensors)))._labelled(order, [tuple(order)])
    assert after.expval(term) == pytest.approx(before.expval(term))


@pytest.fixture(scope="module")
def hops():
    """Return fermions that hop and repel along a shuffled path, and their lowest energy."""
    path = [3, 0, 5, 1, 4, 2]
    weights = np.exp(1j * np.arange(5)) * np.linspace(1, 2, 5)
    terms = [w * FermiC(a) * FermiA(b) for w, a, b in zip(weights.tolist(), path, path[1:])]
    forward = sum(terms[1:], terms[0])
    fermions = forward + forward.adjoint()
    for a, b in zip(path, path[1:]):
        fermions += 10 * (FermiC(a) * FermiA(a) - 0.5) * (FermiC(b) * FermiA(b) - 0.5)
    return fermions, np.linalg.eigvalsh(qml.matrix(qml.jordan_wigner(fermions)))[0]


@pytest.mark.filterwarnings("ignore:The fermions are mapped along the new order")
@pytest.mark.parametrize(
    ("mapped", "options"),
    [(True, {"reorder": True}), (False, {"reorder": True}), (False, {"wires": [5, 3, 1, 0, 2, 4]})],
)
def test_a_state_remembers_the_order_of_its_strings(hops, mapped, options):
    fermions, energy = hops
    state = mp.MPS.ground_state(qml.jordan_wigner(fermions) if mapped else fermions, **options)
    assert state.wires != tuple(range(6))
    heirs = [
        pickle.loads(pickle.dumps(state)),
        state.compress(8),
        mp.MPS.superpose([state, state], [1, 2]),
        mp.MPS.from_circuit([qml.RZ(0.0, 3)], start=state),
    ]
    assert [one.expval(fermions) for one in (state, *heirs)] == pytest.approx([energy] * 5)


def test_a_warm_start_follows_the_strings_of_its_state(hops):
    fermions, energy = hops
    on_qubits = qml.jordan_wigner(fermions)
    state = mp.MPS.ground_state(on_qubits, reorder=True)
    start = mp.warm_start(fermions, state, max_cnots=30, effort=0.02)
    vector = oracle.simulate(oracle.lowered(mp.MPSStatePrep(start, start.wires)), range(6))
    assert np.vdot(vector, qml.matrix(on_qubits, range(6)) @ vector).real < energy + 0.1


def test_fermions_are_refused_where_their_strings_are_in_doubt(hops):
    fermions, energy = hops
    on_qubits = qml.jordan_wigner(fermions)
    reordered = mp.MPS.ground_state(on_qubits, reorder=True)
    along_sites = mp.MPS.ground_state(fermions, wires=reordered.wires)
    by_hand = mp.MPS.ground_state(on_qubits, wires=reordered.wires)
    mixed = mp.MPS.superpose([reordered, along_sites], [1, 0.1])
    for state in (by_hand, mixed, mp.MPSLayer(mp.plan(reordered), on_qubits).mps):
        with pytest.raises(ValueError, match=r"Observable 0 is fermionic.*qml\.jordan_wigner"):
            state.expval(fermions)
    with pytest.raises(ValueError, match="hamiltonian is fermionic"):
        mp.warm_start(fermions, by_hand, max_cnots=5)
    filling = FermiC(2) * FermiA(2)
    assert by_hand.expval([filling, on_qubits]) == pytest.approx([0.5, energy])


def test_strings_along_the_sites_are_not_forgotten_in_a_start_or_a_sum(hops):
    fermions, energy = hops
    reordered = mp.MPS.ground_state(qml.jordan_wigner(fermions), reorder=True)
    wires = reordered.wires
    along_sites = mp.MPS.ground_state(fermions, wires=wires)
    by_site = FermiSentence(
        {
            FermiWord({(k, wires.index(wire)): kind for (k, wire), kind in word.items()}): weight
            for word, weight in fermions.items()
        }
    )
    on_qubits = qml.jordan_wigner(by_site, wire_map=dict(enumerate(wires)))
    restarted = mp.MPS.ground_state(on_qubits, start=along_sites, conserve=[], reorder=True)
    mixed = mp.MPS.superpose([reordered, mp.MPS(along_sites.tensors)], [1e-9, 1])
    for state in (restarted, mixed):
        assert state.expval(on_qubits) == pytest.approx(energy)
        with pytest.raises(ValueError, match="Observable 0 is fermionic"):
            state.expval(fermions)
    again = mp.MPS.ground_state(qml.jordan_wigner(fermions), start=reordered, reorder=True)
    assert again.expval(fermions) == pytest.approx(energy)


def test_a_start_with_other_strings_is_doubted(hops):
    fermions, energy = hops
    start = mp.MPS.ground_state(qml.jordan_wigner(fermions), reorder=True)
    with pytest.warns(UserWarning, match="its own strings follow another order"):
        state = mp.MPS.ground_state(fermions, wires=start.wires, start=start)
    assert state.expval(fermions) == pytest.approx(energy)


def test_a_limiting_bond_names_a_better_order_only_if_there_is_one():
    hamiltonian = ising(shuffled(nx.path_graph(10)))
    with pytest.warns(UserWarning, match="bond limits the energy.*reorder=True"):
        given = mp.MPS.ground_state(hamiltonian, max_bond=2)
    better = mp.MPS.ground_state(hamiltonian, max_bond=2, reorder=True)
    assert better.expval(hamiltonian) < given.expval(hamiltonian) - 0.1
    assert mp.MPS.ground_state(hamiltonian).truncation_error < 1e-12
    assert mp.MPS.ground_state(ising(nx.path_graph(10)), max_bond=2).truncation_error > 1e-6


@pytest.mark.slow
def test_dmrg_adds_the_advice_to_its_own_warning(monkeypatch):
    monkeypatch.setattr("pl_mpsprep._mps.ground.solve.MAX_STATES", 0)
    monkeypatch.setattr("pl_mpsprep._mps.ground.solve._MAX_WORK", 0)
    monkeypatch.setattr("pl_mpsprep._mps.ground.dmrg._DEFAULT_BOND", 2)
    with pytest.warns(UserWarning, match="^DMRG .*reorder=True") as caught:
        mp.MPS.ground_state(ising(shuffled(nx.path_graph(8))))
    assert len(caught) == 1


@pytest.mark.slow
def test_a_shuffled_chain_has_the_energy_of_free_fermions():
    hamiltonian = ising(shuffled(nx.path_graph(40)))
    state = mp.MPS.ground_state(hamiltonian, max_bond=16, reorder=True)
    exact = -np.linalg.svd(np.eye(40) + np.eye(40, k=1), compute_uv=False).sum()
    assert state.expval(hamiltonian) == pytest.approx(exact, abs=1e-6)
