"""Plans on a device's graph: every CNOT is on an edge, and each edge has its own rate."""

import dataclasses
import itertools
import pickle
from collections import Counter

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import rustworkx as rx
from qiskit import transpile
from qiskit.circuit.library import CZGate, ECRGate, Measure, RZZGate, SXGate
from qiskit.providers.fake_provider import GenericBackendV2
from qiskit.transpiler import CouplingMap, InstructionProperties, Target

import pl_mpsprep as mp
from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._interface.plan import plan_of
from pl_mpsprep._planning.options import Options
from pl_mpsprep._planning.placing import placed
from pl_mpsprep._state.mps import frozen
from tests import oracle, states

GRID = list(CouplingMap.from_grid(3, 4, bidirectional=False).get_edges())
CHAIN = mp.MPS(oracle.random_tensors(6, 2))


def random_rates(edges, seed=0):
    rng = np.random.default_rng(seed)
    return {edge: rng.uniform(0.001, 0.03) for edge in edges}


RATES = random_rates(GRID) | {(5, 6): 1, (1, 5): 1}
NOISE = mp.Noise(cnot=RATES)
LIVE = [edge for edge in GRID if RATES[edge] < 1]


def used_edges(plan):
    """Count the lowered CNOTs by the qubits that they join."""
    gates = oracle.lowered(mp.MPSStatePrep(plan, list(plan.qubits)))
    return Counter(tuple(sorted(op.wires)) for op in gates if op.name == "CNOT")


def assert_on(plan, edges, mps):
    assert len(set(plan.qubits)) == plan.num_wires
    assert set(used_edges(plan)) <= {tuple(sorted(edge)) for edge in edges}
    oracle.assert_within(mps, plan)


def survival(counts, rates):
    return np.prod([(1 - rates[edge]) ** count for edge, count in counts.items()])


def with_cnots(cnots, width, order=()):
    """Return a plan without a graph, of random gates around some CNOTs."""
    ansatz = Ansatz(width, tuple(cnots), is_real=False)
    gates = ansatz.gates(np.random.default_rng(0).normal(0, 0.3, ansatz.size)).laid_on(order)
    return plan_of(gates, frozen(mp.MPS(oracle.random_tensors(width, 2))), Options(max_cnots=99))


def test_every_form_of_a_graph_gives_the_same_plan():
    as_rustworkx = rx.PyGraph()
    as_rustworkx.extend_from_edge_list(GRID)
    forms = [np.array(GRID), iter(GRID), [edge[::-1] for edge in GRID], CouplingMap(GRID)]
    forms += [nx.Graph(GRID), nx.MultiDiGraph(GRID + GRID), as_rustworkx]
    plan = mp.plan(CHAIN, connectivity=GRID)
    assert_on(plan, GRID, CHAIN)
    assert [mp.plan(CHAIN, connectivity=form) for form in forms] == [plan] * len(forms)
    assert mp.plan(CHAIN).qubits is None and mp.plan(CHAIN, connectivity="line").qubits is None


def test_qubits_keep_their_names(tmp_path):
    lattice = nx.grid_2d_graph(2, 3)
    plan = mp.plan(CHAIN, connectivity=lattice)
    plan.save(tmp_path / "saved")
    assert sorted(plan.qubits) == sorted(lattice) and nx.is_path(lattice, plan.qubits)
    assert mp.Plan.load(tmp_path / "saved").qubits == plan.qubits
    assert "qubits  " in str(plan)


@pytest.mark.parametrize("options", [{}, {"protocol": "all_at_once", "block_size": 2}])
def test_a_ring_finds_a_cycle(options):
    ring = mp.states.aklt(4)
    plan = mp.plan(ring, connectivity=GRID, **options)
    assert_on(plan, GRID, ring)
    assert plan.resources() == mp.plan(ring, connectivity="ring", **options).resources()


def test_a_lone_wire_avoids_a_qubit_whose_edges_are_dead():
    noise = mp.Noise(cnot={(0, 1): 1, (1, 2): 0.01})
    assert mp.plan(mp.MPS.from_vector([1, 2]), noise=noise).qubits == (1,)


def test_a_complete_graph_is_as_good_as_all():
    mps = mp.states.haar(5, 4, seed=0)
    plan = mp.plan(mps, connectivity=nx.complete_graph(7))
    assert plan.resources() == mp.plan(mps).resources()


@pytest.mark.parametrize("make", [states.molecule, states.picture, lambda: states.heisenberg(8)])
def test_each_edge_counts_with_its_own_rate(make, brief_search):
    mps = make()
    plan = mp.plan(mps, noise=NOISE, effort=0.2)
    assert_on(plan, LIVE, mps)
    expected = plan.fidelity * survival(used_edges(plan), RATES)
    assert plan.expected_fidelity == pytest.approx(expected, abs=1e-12)


@pytest.mark.parametrize("seed", range(3))
def test_no_path_is_better_than_the_chosen_one(seed):
    rates = random_rates(GRID, seed)
    plan = mp.plan(CHAIN, noise=mp.Noise(cnot=rates), protocol="sequential", min_fidelity=1)
    counts = used_edges(plan)
    along = [counts[tuple(sorted(pair))] for pair in itertools.pairwise(plan.qubits)]
    graph = nx.Graph(GRID)
    best = 0
    for ends in itertools.permutations(graph, 2):
        for path in nx.all_simple_paths(graph, *ends, cutoff=5):
            edges = [tuple(sorted(pair)) for pair in itertools.pairwise(path)]
            if len(edges) == 5:
                best = max(best, survival(dict(zip(edges, along)), rates))
    assert plan.expected_fidelity == pytest.approx(best, abs=1e-12)


def test_a_layout_in_another_order_is_placed_by_its_cnots():
    cnots = [(0, 1), (1, 2), (2, 3), (3, 0), (3, 4), (4, 5), (5, 2)]
    layout = with_cnots(cnots, 6, order=(3, 0, 5, 1, 4, 2))
    plan = mp.plan(CHAIN, like=layout, noise=NOISE, effort=0.05)
    assert_on(plan, LIVE, CHAIN)
    expected = plan.fidelity * survival(used_edges(plan), RATES)
    assert plan.expected_fidelity == pytest.approx(expected, abs=1e-12)
    assert plan.with_angles(0.9 * plan.angles).qubits == plan.qubits

    # It stays there for as long as its edges live.
    assert mp.plan(CHAIN, like=plan, connectivity=GRID, effort=0.05).qubits == plan.qubits
    lost = next(iter(used_edges(plan)))
    later = mp.Noise(cnot=random_rates(GRID) | {lost: 1})
    assert_on(mp.plan(CHAIN, like=plan, noise=later, effort=0.05), set(GRID) - {lost}, CHAIN)


def test_a_shuffled_chain_is_laid_along_its_own_order():
    vector = oracle.state(oracle.random_tensors(8, 2)).reshape((2,) * 8)
    mps = mp.MPS.from_vector(vector.transpose(3, 7, 0, 5, 2, 6, 1, 4).ravel())
    plan = mp.plan(mps, noise=NOISE, max_cnots=14, effort=0.02)
    assert_on(plan, LIVE, mps)
    assert plan.fidelity > 0.95 and not nx.is_path(nx.Graph(GRID), plan.qubits)
    expected = plan.fidelity * survival(used_edges(plan), RATES)
    assert plan.expected_fidelity == pytest.approx(expected, abs=1e-12)


def test_a_layout_that_fits_nowhere_is_refused():
    with pytest.raises(ValueError, match="an edge for each CNOT of like="):
        mp.plan(CHAIN, like=with_cnots([(0, 1), (1, 2), (0, 2)], 6), connectivity=GRID)


def test_a_cnot_off_the_graph_is_caught():
    ansatz = Ansatz(6, ((0, 2),), is_real=False)
    options = placed(Options.parse({"connectivity": GRID}), 6)
    with pytest.raises(ArithmeticError, match="a graph does not join"):
        plan_of(ansatz.gates(np.zeros(ansatz.size)), frozen(CHAIN), options).resources()


@pytest.mark.parametrize("options", [{"connectivity": GRID}, {"noise": NOISE, "effort": 0.05}])
def test_files_pickles_and_layers_keep_the_placement(options, tmp_path, brief_search):
    plan = mp.plan(CHAIN, **options)
    pickled = pickle.loads(pickle.dumps(plan))
    plan.save(tmp_path / "saved")
    layer = pickle.loads(pickle.dumps(mp.MPSLayer(plan, qml.Z(0))))
    layer.load_state_dict(mp.MPSLayer(plan, qml.Z(0)).state_dict())
    for twin in (pickled, mp.Plan.load(tmp_path / "saved"), layer.plan):
        assert twin == plan and twin.qubits == plan.qubits
        assert twin.expected_fidelity == plan.expected_fidelity


def test_a_placement_may_permute_the_labels_without_a_warning():
    state = mp.MPS.from_circuit([qml.RX(0.3, 0), qml.CNOT([0, 1]), qml.CRY(0.7, [1, 2])])
    plan = mp.plan(state, connectivity=[(1, 0), (0, 2)])
    assert set(used_edges(plan)) == {(0, 1), (0, 2)}
    assert mp.MPSAnsatz(plan.angles, plan, plan.qubits).wires.labels == plan.qubits
    with pytest.warns(UserWarning, match="permutes it"):
        mp.MPSStatePrep(plan, (0, 2, 1))


@pytest.mark.parametrize("labels", [(0, 1, 2), (1, 2, 0)])
@pytest.mark.parametrize("edges", [[(1, 0), (0, 2)], [(7, 5), (5, 9)]])
@pytest.mark.parametrize("trainable", [False, "angles"])
def test_a_layer_on_the_plans_qubits_has_each_label_on_its_own(labels, edges, trainable):
    gates = [qml.RX(0.3, 0), qml.CNOT([0, 1]), qml.RY(0.9, 1), qml.RY(0.4, 2), qml.CNOT([1, 2])]
    plan = mp.plan(mp.MPS.from_circuit(gates, wires=labels), connectivity=edges)
    observables = [qml.Z(qubit) for qubit in plan.qubits]
    layer = mp.MPSLayer(plan, observables, wires=plan.qubits, trainable=trainable)
    weights = abs(oracle.simulate(gates, range(3)).reshape(2, 2, 2)) ** 2
    expected = [np.einsum(weights, range(3), [wire]) @ [1, -1] for wire in range(3)]
    assert np.allclose(layer().detach(), expected)
    joined = {frozenset(op.wires) for op in layer.tape().operations if op.name == "CNOT"}
    assert joined == set(map(frozenset, edges))


def test_a_plan_off_a_graph_keeps_its_labels_under_empty_wires():
    plan = mp.plan(mp.MPS.from_circuit([qml.X(0)], wires=(1, 0)))
    assert mp.MPSLayer(plan, qml.Z(0), wires=[])().item() == pytest.approx(-1)


def test_qubits_that_go_by_label_are_not_taken_for_sites():
    state = mp.MPS.from_circuit([qml.H(0), qml.CNOT([0, 1]), qml.CNOT([1, 2])], wires=(1, 0, 2))
    plan = mp.plan(state, connectivity=[(7, 5), (5, 9)])
    with pytest.warns(UserWarning, match="plan.qubits goes by the state's labels"):
        mp.MPSStatePrep(plan, plan.qubits)
    plan = mp.plan(state, connectivity=[(0, 1), (1, 2)])
    with pytest.raises(ValueError, match=r"both plan\.wires and plan\.qubits"):
        mp.MPSLayer(plan, qml.Z(0), wires=plan.qubits)


def test_rates_by_edge_pass_through_the_functions_of_dataclasses():
    assert dataclasses.asdict(NOISE)["cnot"] == dict(NOISE.cnot)
    assert mp.Noise(**dataclasses.asdict(NOISE)) == mp.Noise(*dataclasses.astuple(NOISE)) == NOISE
    assert dataclasses.replace(NOISE, idle=0.01) == mp.Noise(RATES, idle=0.01)


def test_the_rates_lack_any_key_that_is_no_edge():
    assert (1, 0) in NOISE.cnot and 5 not in NOISE.cnot
    assert NOISE.cnot.get(None) is None


@pytest.mark.slow
def test_the_other_planners_place_their_plans(brief_search):
    options = {"noise": NOISE, "effort": 0.02}
    for plan in mp.frontier(CHAIN, **options):
        assert_on(plan, LIVE, CHAIN)
    waves = np.cos(np.outer([1.0, 1.5, 2.0], np.arange(16)))
    hamiltonian = qml.sum(*(qml.X(k) @ qml.X(k + 1) + qml.Z(k) for k in range(4)))
    shared = mp.data.shared_plan(waves, max_cnots=5, **options)
    warm = mp.warm_start(hamiltonian, max_energy_error=0.05, connectivity=LIVE, effort=0.02)
    for plan in (shared, warm):
        assert set() < set(used_edges(plan)) <= set(LIVE)


@pytest.mark.parametrize("labels", [None, (2, 0, 1, 5, 3, 4), "abcdef"])
def test_qubits_are_the_initial_layout(labels):
    backend = GenericBackendV2(12, coupling_map=[list(edge) for edge in GRID], seed=0)
    mps = CHAIN._labelled(labels and tuple(labels))
    plan = mp.plan(mps, noise=mp.Noise.from_qiskit(backend), min_fidelity=1, min_success=1)
    routed = transpile(plan.to_qiskit(), backend, initial_layout=plan.qubits, optimization_level=0)
    assert routed.count_ops()["cx"] == plan.resources().cnot_count


def test_qiskits_errors_are_converted():
    def errors(by_qubits):
        return {qubits: InstructionProperties(error=error) for qubits, error in by_qubits.items()}

    target = Target(num_qubits=6)
    target.add_instruction(CZGate(), errors({(0, 1): 0.008, (1, 0): 0.016, (2, 3): 1.0}))
    target.add_instruction(ECRGate(), errors({(2, 1): 0.004, (3, 4): None, (4, 5): 0.01}))
    target.add_instruction(RZZGate(0.1), errors({(0, 1): 1.0}))
    target.add_instruction(SXGate(), errors({(0,): 0.001, (5,): 1.0}))
    target.add_instruction(Measure(), errors({(0,): 0.01, (1,): 0.02, (2,): 0.3}))
    noise = mp.Noise.from_qiskit(target)
    assert noise.cnot == {(0, 1): 0.02, (1, 2): 0.005, (2, 3): 1, (3, 4): 1, (4, 5): 1}
    assert (noise.cnot[2, 1], noise.measure, noise.idle) == (0.005, 0.02, 0)
    assert eval(repr(noise), {"Noise": mp.Noise}) == noise


@pytest.mark.parametrize(
    ("graph", "longest"),
    [(nx.star_graph(8), 3), (nx.path_graph(5), 5), (nx.empty_graph(9), 1), ([(0, 1), (2, 3)], 2)],
)
def test_a_graph_without_room_says_what_would_fit(graph, longest):
    with pytest.raises(ValueError, match=f"up to {longest} wires would fit"):
        mp.plan(CHAIN, connectivity=graph)
    fitting = mp.MPS(oracle.random_tensors(longest, 2))
    assert len(mp.plan(fitting, connectivity=graph).qubits) == longest


@pytest.mark.parametrize(
    ("graph", "width"), [(CouplingMap.from_grid(7, 7), 49), (CouplingMap.from_heavy_hex(5), 44)]
)
def test_a_path_may_take_most_of_a_device(graph, width):
    path = mp.plan(mp.states.ghz(width), connectivity=graph, protocol="sequential").qubits
    assert len(set(path)) == width and nx.is_path(nx.Graph(list(graph.get_edges())), path)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"connectivity": 5}, "a list of edges"),
        ({"connectivity": RATES}, r"Noise\(cnot=rates\)"),
        ({"connectivity": []}, "has no qubits"),
        ({"connectivity": [0, 1]}, "pair of two different qubits"),
        ({"connectivity": [(1, 1)]}, "pair of two different qubits"),
        ({"connectivity": [(0, 1.5)]}, "names the qubit 1.5"),
        ({"connectivity": [(0, 1), ("a", "b")]}, "in one way"),
        ({"connectivity": GRID, "isometry": "tree"}, "cannot be laid on a graph"),
        ({"connectivity": [(0, 11)], "noise": NOISE}, r"disagree.*\(0, 11\)"),
        ({"connectivity": "line", "noise": NOISE}, "disagree"),
        ({"noise": mp.Noise(cnot={(0, 1): 1})}, "0 live edges"),
    ],
)
def test_bad_graphs_are_refused(options, message):
    with pytest.raises(ValueError, match=message):
        mp.plan(CHAIN, **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: mp.Noise(cnot={(0, 1): 1.2}), r"edge \(0, 1\) must be a number from 0 to 1"),
        (lambda: mp.Noise(cnot={(0, 1): float("nan")}), "from 0 to 1"),
        (lambda: mp.Noise(cnot={(0, 1): 0.1, (1, 0): 0.2}), "two rates"),
        (lambda: mp.Noise(cnot={0: 0.1}), "pair of two different qubits"),
        (lambda: mp.Noise(cnot={}), "no edges"),
        (lambda: mp.Noise.from_qiskit(CouplingMap(GRID)), "got CouplingMap"),
        (lambda: mp.Noise.from_qiskit(GenericBackendV2(2, noise_info=False)), "reports no error"),
    ],
)
def test_bad_rates_are_refused(make, message):
    with pytest.raises(ValueError, match=message):
        make()
