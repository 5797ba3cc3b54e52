import copy
import io
import json
from pathlib import Path

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

TENSORS = oracle.random_tensors(4, 3)
OBSERVABLES = [
    qml.Z(0) @ qml.X(3) + 0.5 * qml.Y(2) - 2 * qml.I(0),
    qml.Hermitian(np.array([[1, 2j], [-2j, 3]]), 1) @ qml.Z(2),
    qml.Projector([0, 1], [3, 0]),
]
WEIGHTS = {"angles": [0.3, 1.1, -0.6]}


def ansatz(angles):
    qml.BlockEncode(np.array([[0.2, 0.4], [0.1, 0.3]]), [0, 1])
    qml.Rot(*angles, 0)
    qml.DiagonalQubitUnitary(np.exp(1j * np.arange(4)), [1, 2])
    qml.CRX(angles[1], [0, 3])
    qml.adjoint(qml.S(2))
    qml.DoubleExcitation(angles[2], range(4))


def assert_same(values, expected, parameters, tolerance=1e-8):
    assert torch.allclose(values, expected.to(values.dtype), rtol=0, atol=tolerance)
    mix = torch.linspace(0.5, 2, values.numel()).reshape(values.shape)
    for got, wanted in zip(
        *(torch.autograd.grad((one * mix).sum(), parameters) for one in (values, expected))
    ):
        assert wanted.abs().max() > 1e-3
        assert torch.allclose(got, wanted, rtol=0, atol=tolerance)


def expected_of(layer, circuit=ansatz):
    vector = oracle.torch_state(layer.mps.tensors)
    return oracle.expectations(
        vector, OBSERVABLES, lambda: circuit(layer.weights["angles"].double())
    )


@pytest.mark.parametrize("trainable", [False, True])
@pytest.mark.parametrize(
    "device",
    ["lightning.qubit", "default.qubit", qml.device("lightning.qubit", wires=["a", 3, "b", 0, 1])],
    ids=["lightning", "default", "object"],
)
def test_values_and_gradients(device, trainable):
    layer = mp.MPSLayer(TENSORS, OBSERVABLES, ansatz, WEIGHTS, trainable=trainable, device=device)
    assert len(list(layer.parameters())) == 1 + 4 * trainable
    assert_same(layer(), expected_of(layer), list(layer.parameters()))


@pytest.mark.parametrize("device", ["default.mixed", "default.tensor"])
def test_other_devices_use_the_template(device):
    def circuit(angles):
        qml.CRX(angles[0], [0, 3])

    tensors = oracle.random_tensors(4, 2)
    layer = mp.MPSLayer(tensors, OBSERVABLES, circuit, WEIGHTS, trainable=True, device=device)
    assert_same(layer(), expected_of(layer, circuit), list(layer.parameters()))


def test_shots_are_seeded_and_near_the_exact_values():
    def circuit(angles):
        qml.RY(angles[0], 1)

    layer, twin = (
        mp.MPSLayer(TENSORS, OBSERVABLES, circuit, WEIGHTS, shots=40_000, seed=1) for _ in range(2)
    )
    values = layer()
    assert torch.equal(values, twin()) and not torch.equal(values, layer())
    assert_same(values, expected_of(layer, circuit), list(layer.parameters()), tolerance=0.08)


def test_inputs_go_to_the_circuit_sample_by_sample():
    def circuit(inputs, angles):
        qml.AngleEmbedding(inputs * angles[:2], [0, 3])

    layer = mp.MPSLayer(TENSORS, OBSERVABLES, circuit, WEIGHTS, trainable=True)
    x = torch.tensor(np.random.default_rng(0).normal(size=(2, 2, 2)), requires_grad=True)
    rows = [
        expected_of(layer, lambda angles, row=row: circuit(row, angles)) for row in x.flatten(0, 1)
    ]
    assert_same(layer(x), torch.stack(rows).reshape(2, 2, 3), [x, *layer.parameters()])


@pytest.mark.parametrize(("dtype", "tolerance"), [(torch.float32, 1e-4), (torch.float64, 1e-8)])
def test_classical_network_first(dtype, tolerance):
    layer = mp.MPSLayer(None, OBSERVABLES, ansatz, WEIGHTS)
    model = torch.nn.Sequential(torch.nn.Linear(3, 13), layer, torch.nn.Linear(3, 2)).to(dtype)
    x = torch.tensor(np.random.default_rng(0).normal(size=(5, 3)), dtype=dtype)
    vectors = [oracle.torch_state([row[None, :, None]]) for row in model[0](x)]
    angles = layer.weights["angles"].double()
    middle = torch.stack(
        [oracle.expectations(v, OBSERVABLES, lambda: ansatz(angles)) for v in vectors]
    )
    assert model(x).dtype == dtype
    assert_same(model(x), model[2](middle.to(dtype)), list(model.parameters()), tolerance)


def test_fixed_data_is_compressed_once(monkeypatch):
    batch = torch.tensor(np.random.default_rng(0).normal(size=(3, 16)))
    states = mp.data.from_vectors(batch, max_bond=2)
    layer = mp.MPSLayer(None, qml.Z(0), max_bond=2, dtype=torch.float64)
    first = layer(batch)
    monkeypatch.setattr("pl_mpsprep._mps.features.compress", None)
    assert first.shape == (3,) and layer(states[0]).shape == ()
    assert torch.equal(layer(batch.flip(0)), first.flip(0)) and torch.equal(layer(states), first)


def test_labelled_and_extra_wires():
    def circuit(angles):
        qml.CRY(angles[0], ["b", "extra"])

    observables = [qml.Z("extra") @ qml.X("a")]
    layer = mp.MPSLayer(TENSORS, observables, circuit, WEIGHTS, wires=list("dbca"), trainable=True)
    vector = torch.kron(oracle.torch_state(layer.mps.tensors), torch.tensor([1, 0]))
    wires = [*"dbca", "extra"]
    expected = oracle.expectations(
        vector, observables, lambda: circuit(layer.weights["angles"]), wires
    )
    assert_same(layer(), expected, list(layer.parameters()))


@pytest.mark.parametrize("make", [mp.MPSLayer, mp.qpd.QPDLayer])
def test_a_small_term_counts_beside_a_large_one_of_value_zero(make):
    zeros, uneven = [np.eye(2, 1)[None]] * 2, 1e15 * qml.X(0) + qml.Z(1)
    layer = make(zeros, uneven, lambda p: qml.RY(p[0], 1), {"p": [0.4]})
    (slope,) = torch.autograd.grad(value := layer(), layer.weights["p"])
    assert (value.item(), slope.item()) == pytest.approx((np.cos(0.4), -np.sin(0.4)))


def test_training_leaves_the_callers_tensors_alone():
    tensor = torch.tensor(oracle.random_tensors(1, 2, periodic=True)[0], requires_grad=True)
    before = tensor.detach().clone()
    layer = mp.MPSLayer(mp.MPS.uniform(tensor, 4), qml.X(0) @ qml.X(1), trainable=True).float()
    optimiser = torch.optim.Adam(layer.parameters(), lr=0.1)
    for _ in range(60):
        optimiser.zero_grad()
        layer().backward()
        optimiser.step()
    assert layer().dtype == torch.float32 and layer() < -0.98
    assert torch.equal(tensor, before) and tensor.grad is None


def test_state_dict_and_copies_restore_the_outputs():
    layer = mp.MPSLayer(TENSORS, OBSERVABLES, ansatz, WEIGHTS, trainable=True)
    other = mp.MPSLayer(oracle.random_tensors(4, 3, seed=9), OBSERVABLES, ansatz, {"angles": 3})
    assert not torch.allclose(layer(), other())
    torch.save(layer.state_dict(), buffer := io.BytesIO())
    other.load_state_dict(torch.load(io.BytesIO(buffer.getvalue()), weights_only=True))
    assert torch.equal(layer(), other()) and torch.equal(layer(), copy.deepcopy(layer)())


def test_format_1_stays_loadable():
    stored = json.loads((Path(__file__).parent / "state_dict_format_1.json").read_text())
    state = {key: torch.tensor(np.array(value)) for key, value in stored.items()}
    blank = [np.ones((1, 2, 2), complex), np.ones((2, 2, 1))]
    for make in (mp.MPSLayer, mp.qpd.QPDLayer):
        layer = make(
            blank, [qml.Z(0), qml.Y(0) @ qml.X(1)], lambda turn: qml.RX(turn[0], 1), {"turn": 1}
        )
        layer.load_state_dict(state)
        # The state is 0.6|00> + 0.8i|11>, and the turn commutes with both observables.
        assert layer().tolist() == pytest.approx([-0.28, 0.96])
        assert layer.weights["turn"].item() == 0.5 and layer.state_dict().keys() == state.keys()
    with pytest.raises(ValueError, match="format 2.*Upgrade"):
        layer.load_state_dict({**state, "format_version": torch.tensor(2)})


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mp.MPSLayer(TENSORS, qml.expval(qml.Z(0))), "without expval"),
        (lambda: mp.MPSLayer(TENSORS, 1j * qml.Z(0)), "not Hermitian"),
        (lambda: mp.MPSLayer(TENSORS, np.nan * qml.Z(0)), "NaN"),
        (lambda: mp.MPSLayer(TENSORS, 2 * qml.Projector([0] * 9, range(9))), "limited to 8"),
        (lambda: mp.MPSLayer(TENSORS, qml.Z(0), print, {"p": np.ma.masked_all(2)}), "masked"),
        (
            lambda: mp.MPSLayer(TENSORS, torch.ones((), requires_grad=True) * qml.Z(0)),
            "trainable coeff",
        ),
        (lambda: mp.MPSLayer(TENSORS, qml.Z(0))(torch.ones(2)), "named inputs"),
        (lambda: mp.MPSLayer(TENSORS, qml.Z(0), wires=[0, 1])(), "check wires"),
        (lambda: mp.MPSLayer(TENSORS, qml.Z(0), protocl="split"), "Unknown option"),
        (
            lambda: mp.MPSLayer(None, qml.Z(0))(torch.tensor([[1.0, 2], [0, 0]])),
            "Sample 1.*norm zero",
        ),
        (lambda: mp.MPSLayer(None, qml.Z(0))(), "needs inputs"),
        (lambda: mp.MPSLayer(mp.states.ghz(40), qml.probs())(), "default.tensor"),
        (lambda: mp.MPSLayer(None, qml.Z(0), wires=[0])(torch.ones(3)), "check wires"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
