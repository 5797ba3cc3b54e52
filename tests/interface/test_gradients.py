import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

ROUTES = [
    ("default.qubit", "backprop"),
    ("default.qubit", "adjoint"),
    ("lightning.qubit", "adjoint"),
    ("lightning.qubit", "parameter-shift"),
]
HERALDED = {"protocol": "all_at_once", "block_size": 3}
OBSERVABLE = qml.Z(0) @ qml.X(3) + 0.5 * qml.Y(2)

pytestmark = pytest.mark.usefixtures("double_precision")


def ansatz(angles):
    qml.RY(angles[0], 0)
    qml.IsingXY(angles[1], [2, 3])


def assert_same(value, expected, parameters):
    assert value.item() == pytest.approx(expected.item(), abs=1e-10)
    for got, wanted in zip(*(torch.autograd.grad(one, parameters) for one in (value, expected))):
        assert wanted.abs().max() > 1e-3
        assert torch.allclose(got, wanted, rtol=0, atol=1e-8)


@pytest.mark.parametrize(("device", "method"), ROUTES)
@pytest.mark.parametrize("options", [{}, HERALDED, {**HERALDED, "protocol": "amplified"}], ids=str)
def test_later_gates(options, device, method):
    tensors = oracle.random_tensors(6, 2, periodic=True)
    angles = torch.tensor([0.3, 1.1], requires_grad=True)

    @qml.qnode(qml.device(device, wires=6), diff_method=method)
    def circuit(angles):
        mp.MPSStatePrep(mp.MPS(tensors, periodic=True), range(6), **options)
        ansatz(angles)
        return qml.expval(OBSERVABLE)

    expected = oracle.expectations(
        oracle.torch_state(tensors), [OBSERVABLE], lambda: ansatz(angles)
    )
    assert_same(circuit(angles), expected[0], [angles])


@pytest.mark.parametrize(("device", "method"), ROUTES)
def test_earlier_gate_on_another_wire_of_a_heralded_circuit(device, method):
    tensors = oracle.random_tensors(6, 2, periodic=True)
    angle = torch.tensor(0.7, requires_grad=True)

    def gates(angle, prepare=lambda: None):
        qml.RY(angle, 6)
        prepare()
        qml.CNOT([6, 0])

    @qml.qnode(qml.device(device, wires=7), diff_method=method)
    def circuit(angle):
        gates(angle, lambda: mp.MPSStatePrep(mp.MPS(tensors, True), range(6), **HERALDED))
        return qml.expval(OBSERVABLE)

    vector = oracle.torch_state([*tensors[:-1], np.kron(tensors[-1], [[1], [0]])])
    assert_same(
        circuit(angle), oracle.expectations(vector, [OBSERVABLE], lambda: gates(angle))[0], [angle]
    )


def test_trainable_gate_on_the_wires_before_a_herald_is_refused():
    with qml.queuing.AnnotatedQueue(), pytest.raises(ValueError, match="must start in"):
        qml.RY(torch.tensor(0.0, requires_grad=True), 0)
        mp.MPSStatePrep(mp.states.haar(9, 2, seed=0), range(9), **HERALDED)


@pytest.mark.parametrize(("device", "method"), ROUTES)
@pytest.mark.parametrize(
    ("tensors", "periodic"),
    [
        (oracle.random_tensors(4, [2, 3, 3]), False),
        ([t.real for t in oracle.random_tensors(4, 2)], False),
        (oracle.random_tensors(4, 2, periodic=True), True),
        (oracle.random_tensors(2, 2, physical=3), False),
    ],
    ids=["complex", "real", "ring", "qutrits"],
)
def test_tensors_train_in_a_plain_qnode(tensors, periodic, device, method):
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in tensors]
    angles, width = (
        torch.tensor([0.3, 1.1], requires_grad=True),
        mp.MPS(tensors, periodic).num_wires,
    )

    @qml.qnode(qml.device(device, wires=width), diff_method=method)
    def circuit(tensors, angles):
        mp.MPSStatePrep(mp.MPS(tensors, True) if periodic else tensors, range(width))
        ansatz(angles)
        return qml.expval(OBSERVABLE)

    expected = oracle.expectations(
        oracle.torch_state(tensors), [OBSERVABLE], lambda: ansatz(angles)
    )
    assert_same(circuit(tensors, angles), expected[0], [*tensors, angles])


@pytest.mark.parametrize("graph", [False, True])
@pytest.mark.parametrize("wrap", [qml.adjoint, lambda op: qml.ctrl(op, 4)], ids=["adjoint", "ctrl"])
def test_tensors_train_under_adjoint_and_control(wrap, graph):
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in oracle.random_tensors(4, 2)]
    projector = qml.Hermitian(np.diag(np.eye(16)[0 if wrap is qml.adjoint else 15]), range(4))

    @qml.qnode(qml.device("lightning.qubit", wires=5), diff_method="adjoint")
    def circuit(tensors):
        for wire in range(4) if wrap is qml.adjoint else [4]:
            qml.X(wire)
        wrap(mp.MPSStatePrep(tensors, range(4)))
        return qml.expval(projector)

    with qml.decomposition.toggle_graph_ctx(graph):
        assert_same(circuit(tensors), oracle.torch_state(tensors)[15].abs() ** 2, tensors)


def test_uniform_tensor_with_degenerate_schmidt_values():
    tensor = torch.tensor(mp.states.aklt(2).tensors[0] + 0j, requires_grad=True)

    @qml.qnode(qml.device("lightning.qubit", wires=8))
    def circuit():
        mp.MPSStatePrep(mp.MPS.uniform(tensor, 4), range(8))
        return qml.expval(OBSERVABLE)

    expected = oracle.expectations(oracle.torch_state([tensor] * 4), [OBSERVABLE])
    assert_same(circuit(), expected[0], [tensor])


@pytest.mark.parametrize("lowered", [False, True])
def test_state_gradient_includes_the_phase(lowered):
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in oracle.random_tensors(4, 2)]
    probe = torch.tensor(oracle.gaussian(np.random.default_rng(0), 16))

    @qml.qnode(qml.device("default.qubit", wires=4))
    def circuit():
        mp.MPSStatePrep(tensors, range(4))
        return qml.state()

    vector = (mp.lower(circuit) if lowered else circuit)()
    assert_same((probe @ vector).real, (probe @ oracle.torch_state(tensors)).real, tensors)


def test_template_inside_a_torch_layer():
    @qml.qnode(qml.device("lightning.qubit", wires=4))
    def circuit(inputs, angles):
        mp.MPSStatePrep(mp.MPS.from_vector(inputs), range(4))
        ansatz(angles)
        return qml.expval(OBSERVABLE)

    layer = qml.qnn.TorchLayer(circuit, {"angles": 2}, {"angles": torch.tensor([0.3, 1.1])})
    x = torch.tensor(np.random.default_rng(0).normal(size=16), requires_grad=True)
    expected = oracle.expectations(x / x.norm() + 0j, [OBSERVABLE], lambda: ansatz(layer.angles))
    assert_same(layer(x), expected[0], [x, layer.angles])


def test_inexact_routes_are_refused():
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in oracle.random_tensors(6, 2)]
    with pytest.raises(ValueError, match="MPSLayer"):
        mp.MPSStatePrep(tensors, range(6), **HERALDED)
    with torch.no_grad():
        assert not mp.MPSStatePrep(tensors, range(6), **HERALDED).data

    product = torch.eye(64)[0].requires_grad_()
    with pytest.raises(ValueError, match="MPSLayer"):
        mp.MPSStatePrep(mp.MPS.from_vector(product), range(6)).decomposition()

    @qml.qnode(qml.device("default.qubit", wires=6))
    def circuit(tensors):
        mp.MPSStatePrep(tensors, range(6))
        return qml.expval(OBSERVABLE)

    with pytest.raises(RuntimeError, match="first derivatives"):
        torch.autograd.grad(circuit(tensors), tensors, create_graph=True)
    with pytest.raises(ValueError, match="To train it, use a torch tensor"):
        qml.grad(lambda x: circuit([x, *oracle.random_tensors(6, 2)[1:]]))(qml.numpy.eye(2))
