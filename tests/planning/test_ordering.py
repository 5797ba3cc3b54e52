"""The planner finds a better order of the wires, and users see only a better circuit."""

import pickle

import networkx as nx
import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._checks import Refusal
from pl_mpsprep._circuit import sweep
from pl_mpsprep._circuit.verifier import log_projection
from pl_mpsprep._interface.plan import ansatz_of, joined_gates, request_of
from pl_mpsprep._interface.planning import revised
from pl_mpsprep._mps.swaps import reordered
from pl_mpsprep._planning import ordering, problem
from pl_mpsprep._planning.choice import choose
from pl_mpsprep._planning.options import Options
from pl_mpsprep._state.mps import frozen
from tests import oracle, states

BRIEF = {"effort": 0.02}
SHUFFLE = 3, 7, 0, 5, 2, 6, 1, 4


def shuffled(vector):
    return vector.reshape((2,) * 8).transpose(SHUFFLE).ravel()


def chain_vector(seed):
    return shuffled(oracle.state(oracle.random_tensors(8, 2, seed=seed)))


def interleaved(first, second):
    """Return two chains on alternate wires."""
    sites = []
    for even, odd in zip(first, second):
        sites.append(np.kron(even, np.eye(len(odd))[:, None]))
        sites.append(np.kron(np.eye(even.shape[2])[:, None], odd))
    return sites


def run(plan):
    wires = range(plan.num_wires)
    return oracle.simulate(oracle.lowered(mp.MPSStatePrep(plan, wires)), wires)


@pytest.fixture(scope="module")
def short():
    mps = mp.MPS.from_vector(chain_vector(0))
    return mps, mp.plan(mps, max_cnots=14, **BRIEF)


@pytest.fixture(scope="module")
def long():
    halves = [oracle.random_tensors(20, 2, seed=seed) for seed in (0, 1)]
    mps = mp.MPS(interleaved(*halves))
    return mps, mp.plan(mps, max_cnots=76, **BRIEF)


def test_a_shuffled_chain_gets_the_circuit_of_a_chain(short):
    mps, plan = short
    oracle.assert_within(mps, plan, max_cnots=14)
    assert ansatz_of(plan).order and plan.fidelity > 0.98


def test_min_fidelity_is_met_in_the_new_order():
    mps = mp.MPS.from_vector(shuffled(states.ising(8).to_vector()))
    _, plan = oracle.assert_within(mps, min_fidelity=0.99, objective="cnots", **BRIEF)
    assert ansatz_of(plan).order and plan.resources().cnot_count <= 14


@pytest.mark.parametrize("connectivity", ["line", "ring"])
def test_lines_and_rings_keep_the_given_order(short, connectivity):
    mps, _ = short
    _, plan = oracle.assert_within(mps, max_cnots=14, connectivity=connectivity, **BRIEF)
    assert not ansatz_of(plan).order


def test_on_a_graph_the_new_order_lies_along_its_edges(short):
    mps, _ = short
    grid = nx.convert_node_labels_to_integers(nx.grid_2d_graph(3, 3))
    plan = mp.plan(mps, max_cnots=14, connectivity=grid, **BRIEF)
    gates, _ = oracle.assert_within(mps, plan, max_cnots=14)
    pairs = [op.wires for op in gates if op.name == "CNOT"]
    assert all(grid.has_edge(plan.qubits[a], plan.qubits[b]) for a, b in pairs)
    assert ansatz_of(plan).order and plan.fidelity > 0.98


def test_a_good_order_needs_no_trial(monkeypatch):
    monkeypatch.delattr(ordering, "search")
    assert not ansatz_of(mp.plan(states.heisenberg(8), max_cnots=10, **BRIEF)).order


def test_an_order_that_loses_its_trial_or_is_out_of_reach_changes_nothing(short, monkeypatch):
    tensors, options = request_of(short[1])

    def gates(module, name, value):
        with monkeypatch.context() as patch:
            patch.setattr(module, name, value)
            return choose(tensors, options, None).compiler.all_gates()

    never_tried = gates(ordering, "_MAX_WIRES", 0)
    assert not never_tried.order
    assert gates(ordering, "_trial", lambda *_: 0.0) == never_tried
    assert gates(problem, "_SWAPPING_WORK", 0) == never_tried


def test_sites_of_several_wires_are_taken_apart():
    mps = mp.MPS.from_vector(chain_vector(0))
    pairs = zip(mps.tensors[::2], mps.tensors[1::2])
    joined = [np.tensordot(a, b, 1).reshape(len(a), 4, -1) for a, b in pairs]
    _, plan = oracle.assert_within(mp.MPS(joined), max_cnots=14, **BRIEF)
    assert ansatz_of(plan).order and plan.fidelity > 0.98


@pytest.mark.parametrize("trainable", [False, "angles"])
def test_layers_follow_the_order(short, trainable):
    _, plan = short
    observable = qml.Z(0) @ qml.X(3) + qml.Y(2)
    layer = mp.MPSLayer(plan, [observable, qml.probs([6, 1])], trainable=trainable)
    vector = run(plan)
    value = np.vdot(vector, qml.matrix(observable, range(8)) @ vector).real
    weights = np.einsum(abs(vector.reshape((2,) * 8)) ** 2, range(8), [6, 1])
    assert np.allclose(layer().detach(), [value, *weights.ravel()])


def test_exports_act_on_the_users_wires(short):
    qiskit = pytest.importorskip("qiskit")
    from qiskit.quantum_info import Statevector

    _, plan = short
    circuits = (
        plan.to_qiskit(),
        plan.to_qiskit(parameters=True).assign_parameters(plan.angles),
        qiskit.QuantumCircuit.from_qasm_str(plan.to_qasm(version=2)),
    )
    for circuit in circuits:
        vector = Statevector(circuit).reverse_qargs().data
        assert abs(np.vdot(vector, run(plan))) == pytest.approx(1)


def test_a_plot_spans_the_users_wires(long):
    figure = pytest.importorskip("matplotlib.figure")
    axes = mp.plot.layout(long[1], figure.Figure().subplots())
    assert abs(np.subtract(*axes.get_ylim())) >= 39


def test_a_long_chain_is_verified_stored_and_refitted(long, tmp_path):
    mps, plan = long
    simulated = oracle.ChainSimulator(oracle.lowered(mp.MPSStatePrep(plan, range(40))), 40)
    fidelity = mp.MPS(simulated.sites).fidelity(mps)
    plan.save(tmp_path / "saved")
    for one in (plan, mp.Plan.load(tmp_path / "saved"), pickle.loads(pickle.dumps(plan))):
        assert [one.fidelity, one.verify()] == pytest.approx([fidelity] * 2)
        assert ansatz_of(one) == ansatz_of(plan)
    assert fidelity > 0.9
    blank = plan.with_angles(plan.angles + 0.1)
    assert mp.plan(mps, like=blank, **BRIEF).fidelity > 0.9 > blank.fidelity


def test_a_revision_keeps_the_order(short):
    mps, plan = short
    rough = plan.with_angles(plan.angles + 0.02)
    shorter = revised(mps, {"guess": rough, "max_cnots": 12, **BRIEF})
    oracle.assert_within(mps, shorter, max_cnots=12)
    assert ansatz_of(shorter).order == ansatz_of(plan).order


def test_light_cones_of_a_long_chain_follow_the_order(long):
    _, plan = long
    observable = qml.Z(20) @ qml.X(22) + qml.Y(3) @ qml.Z(38)

    def circuit(*_):
        qml.CNOT([20, 21])

    simulated = oracle.ChainSimulator(
        [*oracle.lowered(mp.MPSStatePrep(plan, range(40))), qml.CNOT([20, 21])], 40
    )
    expected = mp.MPS(simulated.sites).expval(observable)
    fixed, trained = (
        mp.MPSLayer(plan, observable, circuit=circuit, trainable=kind) for kind in (False, "angles")
    )
    assert [fixed().item(), trained().item()] == pytest.approx([expected] * 2)

    (slopes,) = torch.autograd.grad(trained(), trained.angles)
    step = 1e-6 * slopes / slopes.norm()
    trained.angles.data += step
    assert trained().item() - expected == pytest.approx((slopes @ step).item(), rel=1e-3)


@pytest.mark.parametrize("is_real", [True, False])
def test_a_shared_layout_is_reordered_and_decodes_on_the_users_wires(is_real):
    rng = np.random.default_rng(0)
    tensors = [site.real if is_real else site for site in oracle.random_tensors(8, 2)]
    rows = [
        shuffled(oracle.state([site + 0.05 * rng.normal(size=site.shape) for site in tensors]))
        for _ in range(3)
    ]
    layout = mp.data.shared_plan(rows, max_cnots=14, effort=0.005)
    angles, fidelities = mp.data.encode(rows, layout)
    assert ansatz_of(layout).order and fidelities.min() > 0.95
    for row, own, fidelity in zip(rows, angles, fidelities):
        assert abs(np.vdot(row, run(layout.with_angles(own)))) ** 2 == pytest.approx(fidelity)
        assert abs(np.vdot(row, mp.data.decode(own, layout))) ** 2 == pytest.approx(fidelity)


def relabelled(tensors, order):
    """Return the state of some tensors, with their site order[k] as its site k and that label."""
    vector = oracle.state(tensors).reshape((2,) * len(order)).transpose(order)
    return mp.MPS.from_vector(vector.ravel())._labelled(order)


def test_like_goes_by_site_with_a_warning_and_a_guess_by_label():
    tensors = oracle.random_tensors(5, 2)
    layout = mp.plan(relabelled(tensors, range(5)), max_cnots=7, **BRIEF)
    state = relabelled(tensors, (2, 4, 0, 3, 1))
    with pytest.warns(UserWarning) as caught:
        plan = mp.plan(state, like=layout, **BRIEF)
        mp.MPSStatePrep(state, state.wires, like=layout, **BRIEF)
        mp.warm_start(qml.Z(0), state, like=layout, **BRIEF)
        mp.MPSLayer(state, qml.Z(0), like=layout, **BRIEF)
        mp.MPSLayer(None, qml.Z(0), like=layout, **BRIEF)([state])
    assert sum("is laid site by site" in str(one.message) for one in caught) == 5
    row = mp.data.decode(plan.angles, layout)
    assert abs(np.vdot(oracle.state(state.tensors), row)) ** 2 == pytest.approx(plan.fidelity)

    guessed = mp.plan(state, guess=layout, max_cnots=7, effort=1e-6)
    assert guessed.fidelity > layout.fidelity - 1e-9


@pytest.fixture
def truncated(monkeypatch):
    """Return two chains on alternate wires, cut in that order, and beyond exact swaps."""
    monkeypatch.setattr(problem, "_SWAPPING_WORK", 1e7)
    halves = [states.ising(12).compress(4).tensors, oracle.random_tensors(12, 2)]
    mps = mp.MPS(interleaved(*halves)).compress(6)
    with pytest.raises(Refusal):
        reordered(mps.tensors, [*range(0, 24, 2), *range(1, 24, 2)], 1e7)
    return mps


def true_fidelity(plan, mps):
    wires = range(plan.num_wires)
    simulated = oracle.ChainSimulator(oracle.lowered(mp.MPSStatePrep(plan, wires)), len(wires))
    return mp.MPS(simulated.sites).fidelity(mps)


def test_a_truncated_chain_is_reordered_and_measured_exactly(truncated):
    plan = mp.plan(truncated, max_cnots=40, **BRIEF)
    assert ansatz_of(plan).order and plan.fidelity > 0.8
    assert [plan.fidelity, plan.verify()] == pytest.approx([true_fidelity(plan, truncated)] * 2)
    blank = plan.with_angles(plan.angles + 0.1)
    for again in ({"like": blank}, {"guess": blank, "max_cnots": 40}):
        assert mp.plan(truncated, **again, **BRIEF).fidelity > 0.8 > blank.fidelity


@pytest.mark.slow
def test_a_circuit_too_wide_to_measure_leaves_the_given_order(truncated, monkeypatch):
    monkeypatch.setattr(problem, "is_narrow", lambda gates: False)
    tensors, options = frozen(truncated), Options.parse({"max_cnots": 40, **BRIEF})
    gates = choose(tensors, options, None).compiler.all_gates()
    monkeypatch.setattr(ordering, "_MAX_WIRES", 0)
    assert gates == choose(tensors, options, None).compiler.all_gates()


def test_both_contractions_of_a_reordered_circuit_agree(short, monkeypatch):
    mps, plan = short
    gates = joined_gates(plan)
    assert sweep.is_narrow(gates)
    direct = log_projection(gates, frozen(mps)), oracle.state(sweep.prepared_state(gates))
    monkeypatch.setattr(sweep, "NARROW_CUT", -1)
    assert np.exp(log_projection(gates, frozen(mps))) == pytest.approx(np.exp(direct[0]))
    assert np.allclose(oracle.state(sweep.prepared_state(gates)), direct[1])
