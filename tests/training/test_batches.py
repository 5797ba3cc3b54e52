import numpy as np
import pennylane as qml
import pytest
import scipy.sparse
import torch

import pl_mpsprep as mp
from tests import oracle

OBSERVABLES = [qml.Z(0) @ qml.X(3) + 0.5 * qml.Y(2), qml.Z(4)]
PROJECTORS = [qml.Projector(bits, [3, 1]) for bits in ([0, 0], [0, 1], [1, 0], [1, 1])]
RNG = np.random.default_rng(0)
# Generic rows, and everyday ones: of low rank, and mostly zeros.
ROWS = np.vstack([RNG.normal(size=(3, 30)), np.linspace(0.1, 1, 30), np.eye(30)[7]])


def ansatz(angles):
    qml.StronglyEntanglingLayers(angles, wires=range(5))


def expected_of(row, limits, angles):
    vector = oracle.torch_state(mp.MPS.from_vector(row, **limits).tensors)
    return oracle.expectations(vector, OBSERVABLES + PROJECTORS, lambda: ansatz(angles))


@pytest.mark.parametrize("limits", [{}, {"max_bond": 2}, {"max_error": 0.2}], ids=str)
@pytest.mark.parametrize(
    "device", ["lightning.qubit", "default.qubit", qml.device("lightning.qubit", wires=6)]
)
def test_a_batch_equals_its_single_samples(device, limits):
    start = {"angles": np.random.default_rng(1).normal(size=(1, 5, 3))}
    measured = [*OBSERVABLES, qml.probs(wires=[3, 1])]
    layer = mp.MPSLayer(None, measured, ansatz, start, device=device, dtype=torch.float64, **limits)
    x, angles = torch.tensor(ROWS, requires_grad=True), layer.weights["angles"]
    both = layer(x), torch.stack([expected_of(row, limits, angles) for row in x])
    assert torch.allclose(*both, rtol=0, atol=1e-10) and torch.allclose(layer(x.detach()), both[0])
    mix = torch.tensor(np.random.default_rng(2).normal(size=(5, 6)))
    for got, wanted in zip(*(torch.autograd.grad((v * mix).sum(), [x, angles]) for v in both)):
        assert wanted.abs().max() > 0.1 and torch.allclose(got, wanted, rtol=0, atol=1e-9)


def test_a_batch_is_one_run():
    device = qml.device("default.qubit")
    with qml.Tracker(device) as tracker:
        mp.MPSLayer(None, OBSERVABLES, device=device)(torch.tensor(ROWS))
    assert tracker.totals["simulations"] == 1


@pytest.mark.parametrize(
    "settings", [{}, {"device": "default.mixed"}, {"shots": 40_000, "seed": 0}], ids=str
)
def test_probabilities_of_all_wires(settings):
    tensors = oracle.random_tensors(3, 2)
    values = mp.MPSLayer(tensors, qml.probs(), **settings)().numpy()
    assert np.allclose(
        values, abs(oracle.state(tensors)) ** 2, atol=0.01 if "shots" in settings else 1e-10
    )


def test_a_wide_sum_needs_no_dense_matrix_on_default_qubit():
    total, angle = qml.sum(*(qml.Z(k) for k in range(17))), {"angle": [0.4]}
    layer = mp.MPSLayer(
        None, total, lambda angle: qml.RY(angle[0], 3), angle, device="default.qubit"
    )
    layer(torch.eye(1, 1 << 17)).backward()
    assert layer.weights["angle"].grad.item() == pytest.approx(-np.sin(0.4))


def test_a_batch_of_several_runs_has_the_gradients_of_its_samples():
    def ansatz(angles):
        qml.StronglyEntanglingLayers(angles, wires=range(12))

    layer = mp.MPSLayer(None, qml.Y(0) @ qml.Z(7), ansatz, {"angles": RNG.normal(size=(2, 12, 3))})
    inputs = torch.tensor(RNG.normal(size=(32, 1 << 12)), requires_grad=True)
    together, alone = layer(inputs)[5], layer(inputs[5])
    assert together.item() == pytest.approx(alone.item())
    assert torch.allclose(*(torch.autograd.grad(value, inputs)[0] for value in (together, alone)))


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize("device", ["lightning.qubit", "default.qubit"])
def test_a_deep_circuit_is_undone_on_the_device_tier_by_tier(device, trainable):
    def circuit(angles):
        qml.CNOT([4, 1])
        for row in angles:
            for wire, (first, second, third) in enumerate(row):
                qml.RY(first, wire)
                qml.T(wire) if wire % 2 else qml.RX(0.3, wire)
                qml.RZ(second, wire)
                qml.RX(third + angles[0, 0, 0], wire)
            qml.Toffoli([0, 3, 2])
            qml.Hadamard(2)
            qml.CRY(0.7, [2, 4])
        qml.SX(0)

    tensors, device = oracle.random_tensors(5, 3), qml.device(device)
    weights = {"angles": np.random.default_rng(3).normal(size=(3, 5, 3))}
    layer = mp.MPSLayer(tensors, OBSERVABLES, circuit, weights, trainable=trainable, device=device)
    vector, angles = oracle.torch_state(layer.mps.tensors), layer.weights["angles"]
    expected = oracle.expectations(vector, OBSERVABLES, lambda: circuit(angles))
    mix, sources = torch.tensor([1, -0.6], dtype=torch.float64), list(layer.parameters())
    with qml.Tracker(device) as tracker:
        slopes = torch.autograd.grad(layer() @ mix, sources)
    assert 1 < tracker.totals["simulations"] <= 4
    for got, wanted in zip(slopes, torch.autograd.grad(expected @ mix, sources), strict=True):
        assert wanted.abs().max() > 1e-3 and torch.allclose(got, wanted, rtol=0, atol=1e-10)


def test_a_list_of_sparse_rows_is_a_batch():
    rows = [scipy.sparse.coo_array(np.array(row)) for row in ([1.0, 2, 2, 4], [4.0, 0, 0, 3])]
    assert mp.MPSLayer(None, qml.Z(0))(rows).tolist() == pytest.approx([-0.6, 0.28])
