from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from multiprocessing import get_context

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep._training import patches, views
from tests import oracle, states
from tests.marks import slow

WIDTH = 10


def brickwork(angles, closed=False):
    width = angles.shape[1]
    for layer, row in enumerate(angles):
        for wire in range(layer % 2, width - (not closed), 2):
            qml.RY(row[wire], wire)
            qml.CNOT([wire, (wire + 1) % width])
            qml.IsingXY(row[(wire + 1) % width], [wire, (wire + 1) % width])


def commuting(angles):
    for wire, angle in enumerate(angles[0][:-1]):
        qml.IsingZZ(angle, [wire, wire + 1])
        qml.CZ([wire, wire + 1])
    for wire, angle in enumerate(angles[1]):
        qml.RX(angle, wire)


def energy(width):
    pairs = (qml.Z(k) @ qml.Y(k + 1) * np.cos(k) for k in range(width - 1))
    return qml.sum(*pairs, *(0.7 * qml.X(k) for k in range(width)), 2 * qml.I(0))


def padded_product():
    tensors = oracle.random_tensors(WIDTH, 1)
    return [
        np.pad(t, ((0, k > 0), (0, 0), (0, k < WIDTH - 1)) * np.ones(1, int))
        for k, t in enumerate(tensors)
    ]


STATES = {
    "chain": mp.MPS(oracle.random_tensors(WIDTH, 3)),
    "wide bonds": mp.MPS(oracle.random_tensors(WIDTH, 12)),
    "ring": mp.MPS(oracle.random_tensors(WIDTH, 2, periodic=True), periodic=True),
    "uniform": mp.states.aklt(WIDTH // 2),
    "qudits": mp.MPS(oracle.random_tensors(6, 2, physical=[3, 1, 2, 5, 4, 3])),
    "rank-deficient": mp.MPS(padded_product()),
    "GHZ": mp.states.ghz(WIDTH),
    "Heisenberg": states.heisenberg(WIDTH).compress(4),
}


@pytest.fixture
def only_cones(monkeypatch):
    """Make the whole vector look too large, and each cone a run of its own."""
    monkeypatch.setattr(views, "_ALWAYS_WHOLE", 0)
    monkeypatch.setattr(views, "_SET_UP", -(1 << 40))
    monkeypatch.setattr(views, "vector_values", None)
    monkeypatch.setattr("pl_mpsprep._training.cones._SHARED_SIZE", 1)


@pytest.mark.usefixtures("only_cones")
@pytest.mark.parametrize(
    ("circuit", "device"),
    [
        (lambda angles: brickwork(angles, closed=True), "lightning.qubit"),
        (commuting, "default.qubit"),
    ],
)
@pytest.mark.parametrize("name", STATES)
def test_values_and_gradients_are_those_of_the_whole_vector(name, circuit, device):
    observables = [energy(WIDTH), qml.X(1) @ qml.Z(7), qml.Z(4)]
    projectors = [qml.Projector(bits, [5, 4]) for bits in ([0, 0], [0, 1], [1, 0], [1, 1])]
    start = {"angles": np.random.default_rng(0).normal(size=(2, WIDTH))}
    measured = [*observables, qml.probs(wires=[5, 4])]
    layer = mp.MPSLayer(STATES[name], measured, circuit, start, trainable=True, device=device)
    vector, angles = oracle.torch_state(layer.mps.tensors), layer.weights["angles"]
    terms = [*observables[0].operands, *observables[1:], *projectors]
    parts = oracle.expectations(vector, terms, lambda: circuit(angles))
    both = layer(), torch.cat([parts[:-6].sum()[None], parts[-6:]])
    assert torch.allclose(*both, rtol=0, atol=1e-10)
    mix = torch.linspace(-1, 2, 7)
    for got, wanted in zip(
        *(torch.autograd.grad((v * mix).sum(), [*layer.parameters()]) for v in both)
    ):
        assert torch.allclose(got, wanted, rtol=0, atol=1e-9)


@pytest.mark.usefixtures("only_cones")
def test_extra_wires_in_a_cone():
    def circuit(w):
        qml.CRY(w[0], [3, "extra"])

    observables = [qml.Z("extra") @ qml.X(2), qml.Z("idle")]
    layer = mp.MPSLayer(STATES["chain"], observables, circuit, {"w": [0.9]})
    vector = torch.kron(oracle.torch_state(layer.mps.tensors), torch.tensor([1, 0, 0, 0]))
    wires = [*range(WIDTH), "extra", "idle"]
    assert torch.allclose(
        layer(), oracle.expectations(vector, observables, lambda: circuit([0.9]), wires)
    )


@pytest.mark.parametrize("periodic", [False, True])
def test_long_state_takes_this_route_by_itself(periodic):
    tensors = oracle.random_tensors(300, 2, periodic=periodic)
    layer = mp.MPSLayer(
        mp.MPS(tensors, periodic), [qml.Z(0), qml.Z(170)], lambda: [qml.H(0), qml.H(170)]
    )
    for wire, value in zip((0, 170), layer().tolist(), strict=True):
        flipped = [t[:, ::-1] if k == wire else t for k, t in enumerate(tensors)]
        log = oracle.log_overlap(tensors, flipped) - oracle.log_overlap(tensors, tensors)
        assert value == pytest.approx(np.exp(log).real, abs=1e-10)
    assert mp.MPSLayer(mp.states.aklt(10**5), qml.Z(0))().item() == pytest.approx(1 / 3)


def test_a_skewed_gauge_costs_a_cone_no_more_digits_than_the_whole_vector():
    rng, plain = np.random.default_rng(0), oracle.random_tensors(4, 2)
    turns = np.linalg.qr(oracle.gaussian(rng, 3, 2, 2, 2))[0]
    gauges = [np.eye(1), *(left * [1, 1e-4] @ right for left, right in turns), np.eye(1)]
    skewed = [
        np.tensordot(np.linalg.inv(a), t, 1) @ b for t, a, b in zip(plain, gauges, gauges[1:])
    ]
    observables, idle = [qml.Z(1) @ qml.Z(2)], [np.eye(2, 1)[None]] * 26
    layer = mp.MPSLayer(
        skewed + idle, observables, lambda p: qml.IsingXY(p[0], [2, 3]), {"p": [1.0]}
    )
    p = layer.weights["p"]
    wanted = oracle.expectations(
        oracle.torch_state(plain), observables, lambda: qml.IsingXY(p[0], [2, 3])
    )
    assert torch.allclose(got := layer(), wanted, rtol=0, atol=1e-7)
    assert torch.allclose(*(torch.autograd.grad(v, p)[0] for v in (got, wanted)), rtol=0, atol=1e-7)


def test_a_cone_that_is_too_wide_names_its_term():
    def ladder():
        for wire in range(39):
            qml.CRX(0.3, [f"q{wire}", f"q{wire + 1}"])

    wires = [f"q{wire}" for wire in range(40)]
    layer = mp.MPSLayer(mp.states.w(40), qml.Z("q0") + qml.Y("q39"), ladder, wires=wires)
    with pytest.raises(ValueError, match=r"term Y\('q39'\).*brickwork.*default.tensor"):
        layer()


@pytest.mark.parametrize(
    "pool", [ThreadPoolExecutor, slow(lambda n: ProcessPoolExecutor(n, get_context("spawn")))]
)
def test_an_executor_gives_the_same_numbers(pool):
    def both_passes(executor):
        start = {"angles": np.random.default_rng(0).normal(size=(2, 30))}
        mps = oracle.random_tensors(30, 2)
        layer = mp.MPSLayer(mps, energy(30), brickwork, start, trainable=True, executor=executor)
        gradients = torch.autograd.grad(value := layer(), [*layer.parameters()])
        return torch.cat([value[None], *(one.flatten() for one in gradients)])

    with pool(1) as executor:
        assert torch.allclose(both_passes(executor), both_passes(None), rtol=0, atol=1e-13)


def scattered(angles):
    """Gates on some wires only: neighbours, a distant pair, and wires beside the state."""
    qml.IsingXY(angles[0], [0, 1])
    qml.RY(angles[1], 2)
    qml.CRX(angles[2], [4, 6])
    qml.CRY(angles[3], [9, "extra"])
    qml.RX(angles[4], "alone")


def scattered_words(count):
    rng = np.random.default_rng(0)
    wires = [*range(WIDTH), "extra", "alone"]
    letters = qml.X, qml.Y, qml.Z
    words = []
    for length in rng.integers(2, 8, count):
        chosen = rng.choice(len(wires), length, replace=False)
        words.append(qml.prod(*(letters[rng.integers(3)](wires[k]) for k in chosen)))
    return words, wires


def assert_as_the_vector(layer, observables, circuit, wires):
    zeros = torch.eye(2 ** (len(wires) - layer.mps.num_wires))[0]
    vector = torch.kron(oracle.torch_state(layer.mps.tensors), zeros)
    wanted = oracle.expectations(vector, observables, lambda: circuit(**layer.weights), wires)
    got = layer()
    assert torch.allclose(got, wanted, rtol=0, atol=1e-11)
    mix = torch.linspace(-1, 2, len(got))
    slopes = [torch.autograd.grad((v * mix).sum(), [*layer.parameters()]) for v in (got, wanted)]
    assert all(torch.allclose(a, b, rtol=0, atol=1e-9) for a, b in zip(*slopes))


@pytest.mark.usefixtures("only_cones")
@pytest.mark.parametrize("name", STATES)
def test_words_of_bare_letters_and_separate_cones(name):
    words, wires = scattered_words(16)
    start = {"angles": [0.3, -1.1, 0.8, 2.0, 0.6]}
    layer = mp.MPSLayer(STATES[name], words, scattered, start, trainable=True)
    assert_as_the_vector(layer, words, scattered, wires)


@pytest.mark.usefixtures("only_cones")
@pytest.mark.parametrize("copies", [0, 10**9], ids=["carried", "transfer maps"])
def test_both_ways_across_the_gaps_of_a_cone(copies, monkeypatch):
    def circuit(angles):
        qml.CRY(angles[0], [2, 5])
        qml.IsingXY(angles[1], [5, 7])
        qml.CRX(angles[2], [1, "extra"])
        qml.CRY(angles[3], ["extra", 8])

    monkeypatch.setattr(patches, "_CARRIED_COPIES", copies)
    words = [qml.X(7), qml.Y(0) @ qml.Z(5) @ qml.X(9), qml.Y(1) @ qml.X(3) @ qml.Z(8)]
    start = {"angles": [0.3, -1.1, 0.8, 2.0]}
    layer = mp.MPSLayer(STATES["wide bonds"], words, circuit, start, trainable=True)
    assert_as_the_vector(layer, words, circuit, [*range(WIDTH), "extra"])


def test_distant_words_at_a_large_bond():
    """A transfer map of this bond would take 1.6 GB."""
    tensors = oracle.random_tensors(40, [2, 4, *[100] * 5, *[3] * 26, *[100] * 4, 4, 2])
    log_norm = oracle.log_overlap(tensors, tensors)

    def overlap(letters):
        matrices = {wire: qml.matrix(letter(0)) for wire, letter in letters.items()}
        changed = [matrices.get(wire, np.eye(2)) @ site for wire, site in enumerate(tensors)]
        return np.exp(oracle.log_overlap(tensors, changed) - log_norm).real

    def circuit():
        qml.H(5)
        qml.CNOT([6, 35])

    words = [qml.Z(4) @ qml.Y(7), qml.Z(5) @ qml.X(36), qml.Z(35), qml.prod(*map(qml.Z, range(7)))]
    before = [
        {4: qml.Z, 7: qml.Y},
        {5: qml.X, 36: qml.X},
        {6: qml.Z, 35: qml.Z},
        {**dict.fromkeys(range(7), qml.Z), 5: qml.X},
    ]
    *values, even, odd, _, _ = mp.MPSLayer(
        tensors, [*words, qml.probs([4, 36])], circuit
    )().tolist()
    assert values == pytest.approx([overlap(letters) for letters in before], abs=1e-12)
    assert even + odd == pytest.approx((1 + overlap({4: qml.Z})) / 2, abs=1e-12)


def test_a_string_across_a_long_chain_behind_rotations():
    def circuit(angles):
        for wire, angle in enumerate(angles):
            qml.RZ(angle, wire)

    parity = qml.prod(*map(qml.X, range(60)))
    layer = mp.MPSLayer(mp.states.ghz(60), parity, circuit, {"angles": [0.02] * 60})
    (value := layer()).backward()
    assert value.item() == pytest.approx(np.cos(1.2))
    assert np.allclose(layer.weights["angles"].grad, -np.sin(1.2))


@pytest.mark.usefixtures("only_cones")
def test_distant_words_behind_a_plans_own_angles():
    def circuit(angles):
        qml.IsingXY(angles[0], [0, 1])
        qml.RX(angles[1], 8)

    start = mp.plan(oracle.random_tensors(WIDTH, 2), protocol="sequential")
    words = [qml.Z(2) @ qml.Y(7), qml.X(1) @ qml.Z(4) @ qml.Z(8)]
    layer = mp.MPSLayer(start, words, circuit, {"angles": [0.7, -0.4]}, trainable="angles")
    assert_as_the_vector(layer, words, circuit, list(range(WIDTH)))


@pytest.mark.usefixtures("only_cones")
@pytest.mark.parametrize("levels", [2, 3])
def test_a_uniform_ring_gives_each_translate_of_a_word_its_own_weight(levels):
    def circuit(angles):
        qml.RY(angles[0], 6)

    cell = oracle.random_tensors(2, 3, periodic=True, physical=[levels] * 2)[0]
    ring = mp.MPS.uniform(cell, WIDTH if levels == 2 else WIDTH // 2)
    words = [energy(WIDTH), qml.X(3) - 2 * qml.X(4), qml.Z(1) @ qml.X(9), qml.X(3) @ qml.Z(6)]
    layer = mp.MPSLayer(ring, words, circuit, {"angles": [0.4]}, trainable=True)
    assert_as_the_vector(layer, words, circuit, list(range(WIDTH)))
