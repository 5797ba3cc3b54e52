"""Expectation values, amplitudes and samples of an MPS, against its dense vector."""

import itertools
import math

import numpy as np
import pennylane as qml
import pytest
import torch
from qiskit.quantum_info import SparsePauliOp
from scipy.stats import chisquare

import pl_mpsprep as mp
from pl_mpsprep._mps import bits, transfer, words
from tests import oracle, states


def skewed(tensors, condition, seed=0):
    """The same state, with a gauge of that condition number on each inner bond."""
    rng = np.random.default_rng(seed)
    result = list(tensors)
    for bond in range(1, len(result)):
        size = len(result[bond])
        left, _, right = np.linalg.svd(oracle.gaussian(rng, size, size))
        gauge = left * np.geomspace(1, condition, size) @ right
        result[bond - 1] = result[bond - 1] @ gauge
        result[bond] = np.tensordot(np.linalg.inv(gauge), result[bond], 1)
    return result


(CELL,) = oracle.random_tensors(1, 2, periodic=True)
STATES = {
    "chain": lambda: mp.MPS(oracle.random_tensors(7, [2, 3, 5, 4, 3, 2])),
    "real": lambda: mp.MPS([site.real for site in oracle.random_tensors(6, 3)]),
    "ring": lambda: mp.MPS(oracle.random_tensors(6, [2, 3, 2, 4, 2, 3], periodic=True), True),
    "uniform": lambda: mp.MPS.uniform(CELL, 9),
    "product": lambda: mp.MPS.uniform(oracle.random_tensors(1, 1, physical=3)[0], 4),
    "qudits": lambda: mp.MPS(oracle.random_tensors(5, 3, physical=[3, 1, 5, 2, 4])),
    "qudit ring": lambda: mp.MPS(oracle.random_tensors(3, 2, periodic=True, physical=3), True),
    "one wire": lambda: mp.MPS(oracle.random_tensors(1, 1)),
    "aklt": lambda: mp.states.aklt(4),
    "heisenberg": lambda: states.heisenberg(8),
    "molecule": states.molecule,
    "picture": states.picture,
    "determinants": lambda: mp.MPS.from_amplitudes({"01101": 0.9j, "10010": -0.3, "11111": 0.1}),
}
each_state = pytest.mark.parametrize("make", STATES.values(), ids=STATES)


def random_words(width, count, seed=0):
    """Words of any density, from the identity to a letter on every wire."""
    rng = np.random.default_rng(seed)
    result = []
    for _ in range(count):
        wires = np.flatnonzero(rng.random(width) < rng.random()).tolist()
        word = qml.pauli.PauliWord({wire: rng.choice(list("XYZZ")) for wire in wires})
        result.append(word.operation(wire_order=[0]))
    return result


def all_rows(width):
    return np.array(list(itertools.product((0, 1), repeat=width)))


def dense_values(mps, observables):
    return oracle.expectations(oracle.torch_state(mps.tensors), observables).numpy()


@each_state
def test_words_and_their_sums(make):
    mps = make()
    observables = random_words(mps.num_wires, 25)
    expected = dense_values(mps, observables)
    assert np.allclose(mps.expval(observables), expected, rtol=0, atol=1e-12)
    weights = np.linspace(-1, 2, 25)
    total = mps.expval(qml.dot(weights, observables))
    assert type(total) is float and total == pytest.approx(weights @ expected, abs=1e-11)


@each_state
def test_amplitudes_and_log_probs(make):
    mps = make()
    rows = all_rows(mps.num_wires)
    vector = oracle.state(mps.tensors)
    assert np.allclose(mps.amplitudes(rows), vector, rtol=0, atol=1e-13)
    assert np.allclose(np.exp(mps.log_probs(rows)), abs(vector) ** 2, rtol=0, atol=1e-13)


@each_state
def test_samples_follow_the_exact_probabilities(make):
    mps = make()
    shots = 20_000
    rows = mps.sample(shots, seed=1)
    assert rows.shape == (shots, mps.num_wires)
    expected = shots * abs(oracle.state(mps.tensors)) ** 2
    counts = np.bincount(rows @ 2 ** np.arange(mps.num_wires)[::-1], minlength=len(expected))
    assert not counts[expected < 1e-9].any()
    # The rare outcomes share the bin of the likeliest, so that the statistic has its distribution.
    bins = np.where(expected < 5, expected.argmax(), np.arange(len(expected)))
    _, bins = np.unique(bins, return_inverse=True)
    assert chisquare(np.bincount(bins, counts), np.bincount(bins, expected)).pvalue > 1e-3


def test_a_seed_fixes_the_samples():
    mps = STATES["chain"]()
    assert np.array_equal(mps.sample(50, seed=0), mps.sample(50, np.random.default_rng(0)))
    assert not np.array_equal(mps.sample(50, seed=0), mps.sample(50, seed=1))
    assert not np.array_equal(mps.sample(50), mps.sample(50))


def test_chunks_change_nothing(monkeypatch):
    mps = STATES["ring"]()
    observables = random_words(6, 20)
    rows = all_rows(6)
    whole = mps.expval(observables), mps.amplitudes(rows), mps.sample(20, seed=0)
    monkeypatch.setattr(words, "_CHUNK_ENTRIES", 500)
    monkeypatch.setattr(bits, "_chunk_size", lambda entries: 7)
    chunked = mps.expval(observables), mps.amplitudes(rows), mps.sample(20, seed=0)
    assert all(np.allclose(a, b, rtol=0, atol=1e-13) for a, b in zip(whole, chunked))


def test_a_molecules_hamiltonian_in_every_form():
    rng = np.random.default_rng(0)
    fermionic = qml.fermi.FermiSentence({})
    for _ in range(12):
        p, q, r, s = rng.choice([0, 1, 3, 4, 6, 7], 4).tolist()  # 2 and 5 hold only strings
        term = rng.normal() * qml.FermiC(p) * qml.FermiC(q) * qml.FermiA(r) * qml.FermiA(s)
        fermionic += term + term.adjoint()
    on_qubits = qml.jordan_wigner(fermionic)
    terms = [("".join(w.values()), list(w), c) for w, c in on_qubits.pauli_rep.items()]
    mps = mp.MPS(oracle.random_tensors(8, 4))
    forms = [fermionic, on_qubits, on_qubits.pauli_rep, SparsePauliOp.from_sparse_list(terms, 8)]
    assert np.allclose(mps.expval(forms), dense_values(mps, [on_qubits]), rtol=0, atol=1e-12)


def test_operators_that_are_no_pauli_sums():
    mps = STATES["chain"]()
    matrix = oracle.gaussian(np.random.default_rng(0), 4, 4)
    observables = [
        qml.Hermitian(matrix + matrix.conj().T, [5, 1]),
        qml.Projector([1, 0], [2, 6]) @ qml.Hadamard(0),
    ]
    assert np.allclose(mps.expval(observables), dense_values(mps, observables))
    assert mps.expval([2.5 * qml.Identity(), 0 * qml.Z(1)]).tolist() == [2.5, 0]
    assert mps.expval([]).shape == (0,)


@pytest.mark.parametrize("periodic", [False, True])
@pytest.mark.parametrize("dtype", [torch.float64, torch.complex128])
def test_gradients_agree_with_finite_differences(periodic, dtype):
    arrays = oracle.random_tensors(3, 2, periodic=periodic, physical=[2, 3, 2])
    tensors = [torch.tensor(a if dtype.is_complex else a.real, requires_grad=True) for a in arrays]
    observables = [qml.Y(0) @ qml.Y(3), qml.X(1) @ qml.Y(2) + 0.5 * qml.Z(0), qml.Identity(0)]
    rows = [[0, 1, 0, 1], [1, 0, 1, 1], [1, 0, 0, 0]]

    def answers(*sites):
        mps = mp.MPS(sites, periodic)
        return mps.expval(observables), mps.amplitudes(rows), mps.log_probs(rows)

    assert torch.autograd.gradcheck(answers, tensors, fast_mode=True)


def test_an_amplitude_of_zero_has_its_gradient_and_spoils_no_other():
    tensors = [torch.tensor(site, requires_grad=True) for site in mp.states.w(4).tensors]
    rows = [[0, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]]
    assert torch.autograd.gradcheck(lambda *sites: mp.MPS(sites).amplitudes(rows), tensors)
    log_probs = mp.MPS(tensors).log_probs(rows)
    assert log_probs.tolist() == pytest.approx([math.log(1 / 4), -math.inf, -math.inf])
    log_probs[0].backward()
    assert all(site.grad.isfinite().all() for site in tensors)


@pytest.mark.parametrize("trainable", [True, "angles"])
def test_gradients_reach_a_layers_parameters(trainable):
    start = mp.plan(oracle.random_tensors(4, 2), protocol="sequential")
    layer = mp.MPSLayer(start, qml.Z(0), trainable=trainable)
    observable = qml.X(0) @ qml.Y(3)

    def loss():
        mps = layer.mps
        return mps.expval(observable) + mps.log_probs("0110") + mps.amplitudes("1011").abs()

    loss().backward()
    parameter = list(layer.parameters())[-1]
    step = 1e-6 * torch.tensor(np.random.default_rng(0).normal(size=parameter.shape))
    with torch.no_grad():
        parameter += step
        above = loss()
        parameter -= 2 * step
        difference = (above - loss()).item() / 2
    assert difference == pytest.approx((parameter.grad * step).sum().item(), rel=1e-6)
    assert layer.mps.sample(3).shape == (3, 4)


def test_thousands_of_wires_do_not_underflow():
    rng = np.random.default_rng(0)
    # Sites of unlike sizes, so that the norm of either half overflows or underflows.
    pairs = oracle.gaussian(rng, 2000, 2) * np.repeat([1e-3, 50], 1000)[:, None]
    tensors = [torch.tensor(pair.reshape(1, 2, 1), requires_grad=True) for pair in pairs]
    mps = mp.MPS(tensors)
    rows = mps.sample(3, seed=0)
    odds = abs(pairs) ** 2 / (abs(pairs) ** 2).sum(axis=1, keepdims=True)
    expected = np.log(odds[np.arange(2000), rows]).sum(axis=1)
    log_probs = mps.log_probs(rows)
    assert expected.max() < -800 and np.allclose(log_probs.detach(), expected, rtol=1e-12)
    log_probs.sum().backward()
    assert all(site.grad.isfinite().all() and site.grad.any() for site in tensors)


@pytest.mark.parametrize("periodic", [False, True])
def test_a_term_that_fades_along_a_row_may_still_win(periodic):
    """The state is the sum of two products, which lean to 0 and to 1."""
    length = 300
    lean = torch.tensor(1e-3, dtype=torch.float64, requires_grad=True)
    site = torch.stack([torch.diag(lean ** torch.tensor(powers)) for powers in ([0, 1], [1, 0])], 1)
    ends = site.sum(0, keepdim=True), site.sum(2, keepdim=True)
    mps = mp.MPS([ends[0], *[site] * (length - 2), ends[1]])
    if periodic:
        mps = mp.MPS.uniform(site, length)
    zeros = torch.tensor([140, 150, 160, 300])
    got = mps.log_probs(torch.arange(length) >= zeros[:, None])
    log_sums = torch.logaddexp(zeros * lean.log(), (length - zeros) * lean.log())
    wanted = 2 * log_sums - math.log(2) - length * torch.log1p(lean**2)
    assert torch.allclose(got, wanted, rtol=0, atol=1e-9)
    slopes = [torch.autograd.grad(values.sum(), lean)[0].item() for values in (got, wanted)]
    assert slopes[0] == pytest.approx(slopes[1], rel=1e-10)


@pytest.mark.parametrize("name", ["ring", "qudits", "aklt", "determinants"])
def test_a_scale_for_each_level_changes_nothing(name, monkeypatch):
    state = STATES[name]()
    tensors = [torch.tensor(site, requires_grad=True) for site in state.tensors]
    rows = all_rows(state.num_wires)

    def amplitudes_and_slopes():
        amplitudes = mp.MPS(tensors, state.periodic).amplitudes(rows)
        mixed = (amplitudes.real * torch.linspace(-1, 2, len(rows))).sum()
        return amplitudes, *torch.autograd.grad(mixed, tensors)

    plain = amplitudes_and_slopes()
    monkeypatch.setattr(bits, "_FAINT", 2)
    assert all(torch.allclose(a, b, 0, 1e-11) for a, b in zip(plain, amplitudes_and_slopes()))


def test_long_rings():
    ghz = mp.states.ghz(1500)
    rows = [[1] * 1500, [0] * 1499 + [1]]
    assert np.allclose(ghz.amplitudes(rows), [0.5**0.5, 0])
    assert ghz.expval(qml.prod(*map(qml.X, range(1500)))) == pytest.approx(1)
    assert set(ghz.sample(20, seed=0).sum(axis=1)) == {0, 1500}
    endless = mp.MPS.uniform(ghz.tensors[1], 10**9)
    assert np.allclose(endless.expval([qml.Z(7) @ qml.Z(10**8), qml.X(3) @ qml.X(99)]), [1, 0])


@pytest.mark.parametrize("periodic", [False, True])
def test_a_skewed_gauge_keeps_its_digits(periodic):
    tensors = oracle.random_tensors(6, 3, periodic=periodic)
    plain = mp.MPS(tensors, periodic)
    mps = mp.MPS(skewed(tensors, 1e4), periodic)
    observables = random_words(6, 10)
    assert np.allclose(mps.expval(observables), dense_values(plain, observables), 0, 1e-7)
    assert np.allclose(mps.amplitudes(all_rows(6)), oracle.state(tensors), 0, 1e-7)


def test_levels_of_very_unlike_scales():
    tensors = oracle.random_tensors(4, 2)
    plain = mp.MPS(tensors)
    scales = np.array([1e-120, 1e120])
    tensors[1] = tensors[1] * scales
    tensors[2] = tensors[2] / scales[:, None, None]
    observables = random_words(4, 10)
    assert np.allclose(mp.MPS(tensors).expval(observables), dense_values(plain, observables))


def test_aligning_is_skipped_only_where_it_changes_nothing(monkeypatch):
    mps = STATES["chain"]()
    observables = random_words(7, 10)
    with monkeypatch.context() as patch:
        patch.setattr(transfer, "aligned", None)
        as_given = mps.expval(observables)
    monkeypatch.setattr(transfer, "_MOST_CANCELLED", 0)
    assert np.allclose(mps.expval(observables), as_given, rtol=0, atol=1e-13)


def test_a_state_of_norm_zero_is_refused():
    zero = mp.MPS([np.array([[1.0, 1], [2, 2]]), np.array([[1.0, 3], [-1, -3]])])
    for ask in (
        lambda: zero.expval(qml.Z(0)),
        lambda: zero.log_probs("00"),
        lambda: zero.sample(1),
    ):
        with pytest.raises(ValueError, match="norm zero"):
            ask()


def test_labels():
    wires = ["b", 0, "a"]
    hamiltonian = (
        qml.Z("a") @ qml.X("b") + qml.Y(0) @ qml.Z("a") + qml.X("a") + 0.3 * qml.Z(0) + qml.X("b")
    )
    mps = mp.MPS.ground_state(hamiltonian, wires=wires)
    energies, vectors = np.linalg.eigh(qml.matrix(hamiltonian, wires))
    assert mps.expval(hamiltonian) == pytest.approx(energies[0])
    assert np.allclose(abs(mps.amplitudes(all_rows(3))), abs(vectors[:, 0]))
    with pytest.raises(ValueError, match=r"Observable 1 .* \[2\], .* are \['b', 0, 'a'\]"):
        mps.expval([qml.Z(0), qml.Z(2)])


def test_rows_in_every_form():
    mps = STATES["chain"]()
    rows = all_rows(7)[[5, 77, 100, 3]]
    expected = mps.amplitudes(rows)
    texts = ["".join(map(str, row)) for row in rows]
    for form in (rows.tolist(), rows == 1, torch.tensor(rows).float(), texts, np.array(texts)):
        assert np.array_equal(mps.amplitudes(form), expected)
    for form in (rows.reshape(2, 2, 7), [texts[:2], texts[2:]]):
        assert np.array_equal(mps.amplitudes(form), expected.reshape(2, 2))
    assert type(mps.amplitudes(texts[1])) is complex and type(mps.log_probs(rows[1])) is float
    assert mps.log_probs([]).shape == mps.amplitudes(rows[:0]).shape == (0,)


TRAINED = torch.tensor(0.5, requires_grad=True)


@pytest.mark.parametrize(
    "method, argument, message",
    [
        ("amplitudes", [[0, 1]], r"each of the state's 3 wires; got the shape \(1, 2\)"),
        ("amplitudes", 5, "a column for each"),
        ("log_probs", [[0, 1, 2]], "only 0 and 1; got 2"),
        ("log_probs", [1, -1, 1], "only 0 and 1; got -1"),
        ("log_probs", [0.5, 1, 1], "only 0 and 1; got 0.5"),
        ("log_probs", "0x1", "only 0 and 1; got '0x1'"),
        ("log_probs", "", "only 0 and 1; got ''"),
        ("log_probs", [0, 1, math.nan], "NaN"),
        ("log_probs", [[0, 1, 1], [0]], "rectangular"),
        ("sample", 0, "shots must be an integer"),
        ("sample", 2.5, "shots must be an integer"),
        ("expval", qml.Z(3), r"\[3\], which the state lacks.* 0 to 2"),
        ("expval", qml.Z(-1) @ qml.Z("a"), r"\[-1, 'a'\], which the state lacks"),
        ("expval", qml.S(0), "not Hermitian"),
        ("expval", qml.expval(qml.Z(0)), "without expval"),
        ("expval", "ZZI", "Observable 0"),
        ("expval", np.eye(8), "Observable 0"),
        ("expval", qml.s_prod(TRAINED, qml.Z(0)), "trainable coefficients"),
        ("expval", qml.Hamiltonian(TRAINED[None], [qml.Z(0)]), "trainable coefficients"),
        ("expval", qml.Hermitian(TRAINED * torch.eye(2), 0), "trainable coefficients"),
    ],
)
def test_bad_input_is_refused_by_its_cause(method, argument, message):
    with pytest.raises(ValueError, match=message):
        getattr(mp.states.w(3), method)(argument)
