"""`data.kernel` against dense vectors, for every kind of state and batch."""

import numpy as np
import pandas as pd
import pennylane as qml
import pytest
import torch
from qiskit.quantum_info import Statevector
from quimb.tensor import MPS_ghz_state
from scipy import sparse
from sklearn.datasets import load_digits
from sklearn.svm import SVC

import pl_mpsprep as mp
from pl_mpsprep._mps import pairs
from pl_mpsprep.data import _kernel, kernel
from tests import oracle


@pytest.fixture(params=["large blocks", "small blocks"])
def blocks(request, monkeypatch):
    if request.param == "small blocks":
        monkeypatch.setattr(pairs, "_STACKED_LEVELS", 8)
        monkeypatch.setattr(_kernel, "_BLOCK_ROWS", 2)


def dense_kernel(first, second):
    bras, kets = (rows / np.linalg.norm(rows, axis=1, keepdims=True) for rows in (first, second))
    return abs(bras.conj() @ kets.T) ** 2


def vectors_of(states):
    return np.array([oracle.state(state.tensors) for state in states])


def varied_states():
    """States on six wires."""
    rng = np.random.default_rng(0)
    cell = oracle.gaussian(rng, 2, 2, 2)
    chains = [
        oracle.random_tensors(6, bond, seed=k) for k, bond in enumerate([4, 1, 3, 4, 2, 5, 3])
    ]
    rings = [oracle.random_tensors(6, bond, periodic=True, seed=9 + bond) for bond in (2, 3)]
    uneven = [
        oracle.gaussian(rng, *shape) for shape in [(1, 5, 3), (3, 1, 2), (2, 2, 2), (2, 3, 1)]
    ]
    heisenberg = sum(P(k) @ P(k + 1) for k in range(5) for P in (qml.X, qml.Y, qml.Z))
    return [
        *map(mp.MPS, chains),
        *(mp.MPS(ring, periodic=True) for ring in rings),
        mp.MPS(oracle.random_tensors(3, 3, physical=3)),
        mp.MPS(uneven),
        mp.MPS([1e-200 * site.real for site in chains[0]]),
        mp.MPS.uniform(cell, 6),
        mp.MPS.uniform(cell.conj(), 6),
        mp.MPS.uniform(oracle.gaussian(rng, 2, 3, 2), 3),
        mp.MPS([np.ones((1, 2, 1))] * 6),
        mp.MPS.from_amplitudes({"010101": 1}),
        mp.states.ghz(6),
        mp.MPS.ground_state(heisenberg),
        mp.data.from_image(load_digits().images[0], max_bond=3),
    ]


def test_states_of_any_shapes_meet(blocks):
    states = varied_states()
    vectors = vectors_of(states)
    wanted = dense_kernel(vectors, vectors)
    matrix = kernel(states)
    assert isinstance(matrix, np.ndarray) and np.allclose(matrix, wanted, rtol=0, atol=1e-12)
    assert np.array_equal(matrix, matrix.T) and matrix.max() <= 1
    assert np.allclose(kernel(states[::3], states[1:]), wanted[::3, 1:], rtol=0, atol=1e-12)
    assert np.allclose(kernel(7 * vectors[:3], states), wanted[:3], rtol=0, atol=1e-12)


def test_a_skewed_gauge_and_a_ring_that_nearly_cancels():
    skew = np.array([[1, 1], [1, 1 + 1e-3]])
    ring = oracle.random_tensors(5, 2, periodic=True)
    skewed = [np.einsum("ab,bsc,cd->asd", np.linalg.inv(skew), site, skew) for site in ring]
    cancelling = oracle.direct_sum(ring[0], -ring[0] + 1e-4 * ring[1])
    states = [mp.MPS(ring, True), mp.MPS(skewed, True), mp.MPS.uniform(cancelling, 5)]
    vectors = np.array([oracle.state(ring), oracle.state(ring), oracle.state([cancelling] * 5)])
    assert np.allclose(kernel(states), dense_kernel(vectors, vectors), rtol=0, atol=1e-8)


def test_long_states_neither_overflow_nor_underflow():
    angles = np.array([0.3, 0.301, 0.303])
    sites = [np.array([np.cos(angle), np.sin(angle)]).reshape(1, 2, 1) for angle in angles]
    one_wire = np.cos(angles[:, None] - angles) ** 2
    rings = [mp.MPS.uniform(np.kron(site, np.eye(2)[:, None]), 10**6 + 1) for site in sites]
    assert np.allclose(kernel(rings), one_wire ** (10**6 + 1), rtol=1e-7, atol=0)
    # Each bond of ones doubles the amplitudes, which in all would overflow.
    wide = [torch.tensor(site * np.ones((2, 1, 2)), requires_grad=True) for site in sites[:2]]
    chains = [mp.MPS([site[:1], *[site] * 598, site[..., :1]]) for site in wide]
    assert np.allclose(kernel(chains).detach(), one_wire[:2, :2] ** 600, rtol=1e-9, atol=0)


def test_vectors(blocks):
    rng = np.random.default_rng(0)
    first = oracle.gaussian(rng, 5, 7)
    second = rng.normal(size=(3, 7))
    assert np.allclose(kernel(1e200 * first), dense_kernel(first, first))
    assert np.allclose(kernel(first, second), dense_kernel(first, second))
    mixed = [second[0], first[0], second[1]]
    assert np.allclose(kernel(mixed), dense_kernel(np.array(mixed), np.array(mixed)))


def refilled(rows):
    buffer = np.zeros(rows.shape[1])
    for row in rows:
        buffer[:] = row
        yield buffer


def test_any_container():
    rows = np.random.default_rng(0).integers(1, 9, size=(3, 4))
    states = mp.data.from_vectors(rows)
    of_objects = np.fromiter(states, object)
    for batch in (
        rows.tolist(),
        rows.astype(object),
        torch.tensor(rows).float(),
        pd.DataFrame(rows),
        sparse.csr_array(rows),
        refilled(rows),
        torch.utils.data.DataLoader(rows, batch_size=2),
        [Statevector(row).reverse_qargs() for row in rows],
        iter(states),
        dict(enumerate(states)).values(),
        of_objects,
        pd.Series(of_objects, index=[5, 6, 7]),
        [list(state.tensors) for state in states],
    ):
        assert np.allclose(kernel(batch, rows), dense_kernel(rows, rows)), type(batch)
    assert np.allclose(kernel([MPS_ghz_state(2)], np.eye(4)), [[0.5, 0, 0, 0.5]])
    assert kernel([], rows).shape == (0, 3) and kernel(states, []).shape == (3, 0)


@pytest.mark.parametrize("periodic", [False, True])
def test_gradients_of_states_agree_with_finite_differences(periodic, blocks):
    first, second = (oracle.random_tensors(3, 2, periodic=periodic, seed=k) for k in range(2))
    orthogonal = [mp.MPS.from_amplitudes({bits: 1}) for bits in ("000", "111")]

    def of(site, other):
        trained = mp.MPS([first[0], site, first[2]], periodic)
        return kernel([trained, *orthogonal, mp.MPS([other, *second[1:]], periodic)])

    leaves = [torch.tensor(site, requires_grad=True) for site in (first[1], second[0])]
    assert torch.autograd.gradcheck(of, leaves, fast_mode=True)
    with torch.no_grad():
        assert isinstance(of(*leaves), np.ndarray)


def test_gradients_of_vectors_agree_with_finite_differences(blocks):
    rows = torch.tensor(oracle.gaussian(np.random.default_rng(0), 3, 4), requires_grad=True)
    for others in (None, np.eye(4), [mp.states.w(2)]):
        assert torch.autograd.gradcheck(lambda x, y=others: kernel(x, y), [rows], fast_mode=True)


def test_the_gradient_of_many_blocks_is_that_of_dense_vectors(blocks):
    rng = np.random.default_rng(0)
    fixed = torch.tensor(oracle.gaussian(rng, 4, 8))
    rows = torch.tensor(oracle.gaussian(rng, 3, 8), requires_grad=True)
    weights = torch.tensor(rng.normal(size=(9, 9)))
    samples = [*fixed, *rows, rows[0], 2 * rows[1] + rows[2]]
    units = torch.nn.functional.normalize(torch.stack(samples))
    dense = (units.conj() @ units.T).abs() ** 2
    (expected,) = torch.autograd.grad(dense, rows, weights, retain_graph=True)
    for batch in (samples, [mp.MPS.from_vector(sample) for sample in samples]):
        (found,) = torch.autograd.grad(kernel(batch), rows, weights, retain_graph=True)
        assert torch.allclose(found, expected, atol=1e-9)


def graph_size(value):
    seen = set()
    waiting = [value.grad_fn]
    while waiting:
        node = waiting.pop()
        if node is not None and node not in seen:
            seen.add(node)
            waiting += [following for following, _ in node.next_functions]
    return len(seen)


def test_the_graph_grows_with_the_states_and_not_with_their_pairs(monkeypatch):
    monkeypatch.setattr(pairs, "_STACKED_LEVELS", 1)

    def state(seed):
        sites = oracle.random_tensors(3, 2, seed=seed)
        return mp.MPS([torch.tensor(site, requires_grad=True) for site in sites])

    few, many = (graph_size(kernel(list(map(state, range(count))))) for count in (2, 8))
    assert few < many <= 4 * few


def test_a_second_derivative_or_a_changed_sample_is_refused():
    rows = torch.tensor([[1.0, 2], [3, 1]], requires_grad=True)
    with pytest.raises(RuntimeError, match="Only first derivatives"):
        torch.autograd.grad(kernel(rows).sum(), rows, create_graph=True)
    samples = [2 * row for row in rows]
    total = kernel(samples).sum()
    samples[0] += 1
    with pytest.raises(RuntimeError, match="modified by an inplace operation"):
        total.backward()


@pytest.mark.parametrize("kind", [np.array, torch.tensor])
def test_a_changed_sample_that_does_not_train_is_refused_too(kind):
    buffer = kind([[1.0, 2], [3, 1]])
    total = kernel(torch.tensor([[2.0, 1]], requires_grad=True), buffer).sum()
    buffer[0, 0] = 9
    with pytest.raises(RuntimeError, match="changed in place"):
        total.backward()


def test_the_gradient_is_finite_where_an_overlap_vanishes():
    sites = [torch.tensor([1.0, 0]).reshape(1, 2, 1).requires_grad_() for _ in range(20)]
    kernel([mp.MPS(sites)], [mp.MPS.from_amplitudes({"1" * 20: 1})]).sum().backward()
    assert all((site.grad == 0).all() for site in sites)


def test_labels_are_those_of_fidelity():
    def ground(*wires):
        return mp.MPS.ground_state(qml.Z(wires[0]) + qml.X(wires[1]), wires=wires)

    assert np.allclose(kernel([ground("a", "b"), ground(0, 1), ground("a", "b")]), 1)
    with pytest.raises(ValueError, match="different orders"):
        kernel([ground("a", "b")], [ground(0, 1), ground("b", "a")])


@pytest.mark.parametrize(
    ("first", "second", "message"),
    [
        (mp.states.w(2), None, "first is one state"),
        ([mp.states.w(2)] * 3, [mp.states.w(3)], "take 2 and 3 wires"),
        ([mp.states.w(2)], [[1] * 5], "take 2 and 3 wires"),
        ([[1, 2, 3]], [[1, 2, 3, 4]], "3 features.*second has 4"),
        ([[1, 2]], [[1, 2], [0, 0]], "second. Item 1.*norm zero"),
        ([[1, 2], [1, np.nan]], None, "first. Item 1.*NaN"),
        ([[1, 2], [1, 2, 3]], None, "Item 1.*3 features"),
        ([np.ones(4), mp.states.w(2)], None, "Item 0.*from_vector"),
        (np.ones((2, 4, 4)), None, "flatten_image"),
        (np.ones(4), None, "single vector in a list"),
    ],
)
def test_bad_batches_are_refused_by_name(first, second, message):
    with pytest.raises(ValueError, match=message):
        kernel(first, second)


def test_scikit_learn_takes_it_as_a_function_of_states():
    images, labels = load_digits(n_class=2, return_X_y=True)
    states = mp.data.from_vectors(images[:30], max_bond=2)
    classifier = SVC(kernel=kernel).fit(states[:20], labels[:20])
    assert classifier.score(states[20:], labels[20:30]) == 1
