"""The default isometry and blocks: how deep they are, and that their values are right."""

import pickle
from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from demos.models import ground_state, ising
from pl_mpsprep._training.devices import Backend
from pl_mpsprep.qpd import _scheme
from pl_mpsprep.qpd._grouping import experiments_for
from tests import oracle, states
from tests.marks import slow

RING = mp.states.haar_uniform(64, 2, seed=0)


def energy(length):
    return ising(length, 1.5).observable()


@cache
def chain(length, field):
    return mp.MPS.from_quimb(ground_state(ising(length, field), bond=2)[1])


def gates_of(drawn):
    return oracle.lowered(*drawn.circuits[0].operations)


@pytest.mark.parametrize(("length", "field"), [(60, 1.5), slow(200, 1.1)])
def test_a_whole_hamiltonian_is_well_below_the_exact_depth(length, field):
    state, hamiltonian = chain(length, field), ising(length, field).observable()
    drawn = mp.qpd.sample(state, hamiltonian, samples=300, seed=0)
    exact = mp.plan(state, min_success=1).resources()
    assert drawn.isometry == "tree" and 1 < drawn.overhead <= 10
    assert drawn.cnot_depth() == oracle.cnot_depth(gates_of(drawn))[1] <= 0.6 * exact.cnot_depth
    found = mp.qpd.combine(drawn, mp.qpd.run(drawn))
    assert abs(found.value - mp.MPSLayer(state, hamiltonian)()) < 4 * found.stderr < 0.01 * length


def test_long_ends_and_placed_cuts_beat_even_trees():
    state, hamiltonian = chain(60, 1.5), energy(60)
    default, even = (mp.qpd.sample(state, hamiltonian, isometry=name) for name in ("auto", "tree"))
    assert default.cnot_depth() < 0.85 * even.cnot_depth()


def test_values_and_gradients_of_trees_are_unbiased():
    state, start = chain(60, 1.5), {"angles": [0.4, 0.9]}

    def circuit(angles):
        qml.IsingXY(angles[0], [20, 21]), qml.RY(angles[1], 29)

    exact = mp.MPSLayer(state, energy(60), circuit, start)
    layer = mp.qpd.QPDLayer(state, energy(60), circuit, start, samples=1000, seed=0)
    wanted, got = exact(), layer()
    errors = layer.gradient_stderr()["weights.angles"]
    (got + wanted).backward()
    miss = layer.weights["angles"].grad - exact.weights["angles"].grad
    assert abs(got - wanted) < 4 * layer.stderr and (miss.abs() < 4 * errors).all()
    assert (errors < 0.1 * exact.weights["angles"].grad.abs()).all()


@pytest.mark.parametrize(
    "observable", [qml.Z(0), qml.Z(38), qml.X(15) @ qml.X(47), energy(64)], ids=range(4)
)
def test_no_named_isometry_is_shallower(observable):
    default, *named = (
        mp.qpd.sample(RING, observable, isometry=name, samples=2).cnot_depth()
        for name in ("auto", "seq", "tree")
    )
    assert default <= min(named)


def test_a_cut_goes_before_a_local_word():
    state = mp.states.aklt(100)
    default, even = (
        mp.qpd.sample(state, qml.Z(50), isometry=name, seed=0) for name in ("auto", "seq")
    )
    found = mp.qpd.combine(default, mp.qpd.run(default))
    assert 25 in np.cumsum(default.blocks) and default.cnot_depth() < even.cnot_depth() / 2
    assert abs(found.value - 1 / 3) < 4 * found.stderr


def test_given_blocks_get_the_shallower_isometry_and_the_same_terms():
    def drawn(wire, **settings):
        return mp.qpd.sample(RING, qml.Z(wire), block_size=16, samples=30, seed=1, **settings)

    assert (drawn(0).isometry, drawn(14).isometry) == ("seq", "tree")
    tree, staircase = drawn(14), drawn(14, isometry="seq")
    assert np.allclose(mp.qpd.run(tree).values, mp.qpd.run(staircase).values, atol=1e-9)


def test_a_tree_is_not_taken_at_a_larger_bond():
    state = mp.states.haar_uniform(64, 3, seed=0)
    drawn = mp.qpd.sample(state, energy(64), block_size=32, max_overhead=1e30, samples=2)
    assert drawn.isometry == "seq"


def widest_run(drawn):
    experiments = experiments_for(drawn._draw, len(drawn.wires), Backend("lightning.qubit", 1))
    return max(experiment.width for experiment in experiments)


@pytest.mark.parametrize(
    ("make", "observable"),
    [
        (lambda: mp.states.haar(60, 4, seed=0), qml.Z(25) @ qml.Z(49)),
        slow(lambda: chain(200, 1.5), energy(200) + qml.Z(0) @ qml.Z(199)),
    ],
    ids=["window", "long ends"],
)
def test_the_default_fits_a_state_vector_wherever_staircases_do(make, observable):
    default, even = (
        widest_run(mp.qpd.sample(make(), observable, isometry=name, samples=2))
        for name in ("auto", "seq")
    )
    assert even <= 28 and default <= max(even, 20)


def test_the_default_fits_a_density_matrix_wherever_staircases_do():
    state = mp.MPS([torch.tensor(t, requires_grad=True) for t in oracle.random_tensors(20, 2)])
    assert len(mp.qpd.sample(state, qml.Z(0), samples=2).wires) <= 10


def test_a_narrow_device_gets_staircases_if_only_those_fit():
    state, word = mp.states.haar(30, 2, seed=0), qml.Z(10) @ qml.Z(20)
    default, even = (mp.qpd.sample(state, word, isometry=name) for name in ("auto", "seq"))
    device = qml.device("lightning.qubit", wires=len(even.wires))
    with pytest.raises(ValueError, match="Another isometry"):
        mp.qpd.run(default, device=device, shots=10)
    found = mp.qpd.expval(state, word, device=device, samples=20, shots=100, seed=0)
    assert abs(found.value - state.expval(word)) < 4 * found.stderr


def test_sampled_operations_hold_no_idle_rotation():
    for index in range(16):
        angles = [gate.data[0] for gate in mp.qpd.channel(index, 0) if gate.name[0] == "R"]
        assert all(abs(np.sin(angle / 2)) > 1e-9 for angle in angles)


@pytest.mark.parametrize("trainable", [False, True])
def test_a_short_chain_is_not_sampled(trainable):
    tensors = [torch.tensor(t, requires_grad=trainable) for t in oracle.random_tensors(8, 2)]
    drawn = mp.qpd.sample(tensors, energy(8))
    assert (len(drawn), drawn.overhead, drawn.blocks) == (1, 1, (8,))
    assert drawn.cnot_depth() <= (24 if trainable else 8)


@pytest.mark.parametrize(
    "make",
    [
        lambda: mp.MPS(oracle.random_tensors(8, 3)),
        lambda: states.heisenberg(8).compress(4),
        states.molecule,
        lambda: states.picture().compress(4),
    ],
    ids=["random", "DMRG", "molecule", "image"],
)
@pytest.mark.parametrize("wires", [(0, 1), (2, 4), (6, 7)], ids=str)
def test_an_open_chain_prepares_only_the_observed_window(make, wires):
    state = make()

    def observable(first, second):
        return qml.X(first) @ qml.X(second) + qml.Z(first) + 0.5 * qml.Y(first) @ qml.Z(second)

    drawn = pickle.loads(pickle.dumps(mp.qpd.sample(state, observable(*wires))))
    vector = torch.tensor(oracle.simulate(gates_of(drawn), range(len(drawn.wires))))
    got = oracle.expectations(vector, [observable(*map(drawn.wires.index, wires))])
    wanted = oracle.expectations(oracle.torch_state(state.tensors), [observable(*wires)])
    assert wires[0] - 3 <= min(drawn.wires) and max(drawn.wires) <= wires[1] + 3
    assert len(drawn) == 1 and torch.allclose(got, wanted, atol=1e-7)


def test_groups_of_a_long_open_chain_have_their_own_windows():
    state, words = mp.states.haar(70, 4, seed=0), [qml.Z(k) @ qml.X(k + 1) for k in range(0, 69, 4)]
    device = qml.device("lightning.qubit", wires=10)
    found = mp.qpd.expval(state, words, method="circuits", device=device)
    assert found.overhead == 1 and torch.allclose(found.value, mp.MPSLayer(state, words)())


def test_a_word_across_a_product_state_takes_only_its_own_wires():
    tensors, words = oracle.random_tensors(40, 1), [qml.Z(k) @ qml.X(39 - k) for k in range(20)]
    found = mp.qpd.expval(tensors, words, method="circuits")
    assert torch.allclose(found.value, mp.MPSLayer(tensors, words)())


def test_groups_of_trees_fit_a_narrow_device():
    words = [qml.Z(k) for k in range(1, 64, 5)]
    drawn = mp.qpd.sample(RING, words, block_size=16, samples=3, seed=0)
    narrow = mp.qpd.run(drawn, method="circuits", device=qml.device("lightning.qubit", wires=12))
    assert drawn.isometry == "tree" and np.allclose(narrow.values, mp.qpd.run(drawn).values)


@pytest.mark.parametrize("isometry", ["auto", "seq"])
def test_blocks_grow_until_their_terms_are_within_the_limit(monkeypatch, isometry):
    monkeypatch.setattr(_scheme, "_MAX_TERMS", 3 * 16**2)
    state = mp.MPS(oracle.random_tensors(60, 2, periodic=True), periodic=True)
    with pytest.raises(ValueError, match="more than the limit"):
        mp.qpd.sample(state, qml.Z(0), block_size=15)
    assert len(mp.qpd.sample(state, qml.Z(0), isometry=isometry).blocks) == 3


def test_default_blocks_at_bond_eight():
    state = mp.states.haar(60, 8, seed=0)
    found = mp.qpd.expval(state, qml.Z(0), samples=10)
    assert found.value.item() == pytest.approx(mp.MPSLayer(state, qml.Z(0))().item())


@pytest.mark.parametrize(
    ("physical", "bond", "length", "blocks"),
    [(3, 5, 8, None), (16, 4, 8, [1, 6, 1])],
    ids=["spin 1", "sampled"],
)
def test_a_bond_within_a_site_does_not_count_against_the_limit(physical, bond, length, blocks):
    tensors = oracle.random_tensors(length, bond, physical=physical)
    last_wire = 2 * (physical - 1).bit_length() - 1  # of site 1; its Z is the level's parity
    found = mp.qpd.expval(tensors, qml.Z(last_wire), block_size=blocks, samples=50, seed=0)
    signed = list(tensors)
    signed[1] = tensors[1] * (-1) ** np.arange(physical)[:, None]
    wanted = np.exp(oracle.log_overlap(tensors, signed) - oracle.log_overlap(tensors, tensors)).real
    assert (found.overhead > 1) == (blocks is not None)
    assert abs(found.value - wanted) < 4 * found.stderr + 1e-12 < abs(wanted) / 4


def test_a_bond_beyond_all_blocks_is_refused_by_the_limit_of_qpd():
    with pytest.raises(ValueError, match="bond dimension 8"):
        mp.qpd.sample(oracle.random_tensors(12, 20), qml.Z(0))
