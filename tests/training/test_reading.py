"""What the drawn circuits of test_differential.py leave out: wide gates, copies and refusals."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.training.forms import PLAIN

LAYERS = [mp.MPSLayer, mp.qpd.QPDLayer]
TENSORS = oracle.random_tensors(8, 2)
OBSERVABLES = [qml.sum(*(qml.X(k) @ qml.Y((k + 1) % 8) + 0.3 * qml.Z(k) for k in range(8)))]


def chain(width):
    return qml.sum(*(qml.Z(k) @ qml.Z(k + 1) for k in range(width - 1)))


def assert_exact(circuit, start):
    layer, vector = (
        mp.MPSLayer(TENSORS, OBSERVABLES, circuit, {"p": start}),
        oracle.torch_state(TENSORS),
    )
    turn = np.random.default_rng(0).normal(size=np.shape(start))
    wanted, plus, minus = (
        oracle.expectations(vector, OBSERVABLES, lambda h=h: circuit(start + h * turn)).item()
        for h in (0, 1e-6, -1e-6)
    )
    (slopes,) = torch.autograd.grad(value := layer(), layer.weights["p"])
    assert value.item() == pytest.approx(wanted, abs=1e-10)
    assert np.vdot(slopes.numpy(), turn) == pytest.approx((plus - minus) / 2e-6, abs=1e-7)


def test_gates_of_one_class_made_together_keep_their_own_angles():
    def circuit(p):
        for number, (row, (width, form)) in enumerate(zip(p, [*PLAIN.values()] * 2)):
            form(row, [(number + k) % 8 for k in range(width)])

    assert {"RX", "CRot", "U3", "PSWAP", "DoubleExcitationMinus", "Toffoli"} < PLAIN.keys()
    assert_exact(circuit, np.random.default_rng(0).normal(size=(2 * len(PLAIN), 3)))


WIDE = {
    "PCPhase": lambda p: qml.PCPhase(p[0], dim=77, wires=range(8)),
    "PauliRot": lambda p: qml.PauliRot(p[0], "XYZIZXYZ", range(8)),
    "controls": lambda p: qml.ctrl(qml.IsingXY(p[0], [6, 7]), range(6), [0, 1, 1, 0, 1, 1]),
    "commuting": lambda p: qml.evolve(chain(8), p[0]),
    "evolve": lambda p: qml.evolve(chain(7) + qml.X(0), p[0]),
    "dropped at zero": lambda p: qml.FABLE(
        qml.math.stack([p[0], 0 * p[0]] * 2).reshape(2, 2), range(3)
    ),
}


@pytest.mark.parametrize("angle", [0.0, 0.83])
@pytest.mark.parametrize("name", WIDE)
def test_wide_gates_and_decompositions(name, angle):
    assert_exact(WIDE[name], np.array([angle]))


@pytest.mark.parametrize("dimension", [0, 1, 43, 64, 127, 128])
def test_a_wide_projected_phase_keeps_its_phase_under_a_control(dimension):
    def circuit(p):
        qml.ops.Controlled(qml.PCPhase(p[0], dimension, [3, 0, 6, 1, 7, 2, 5]), [4], [0])

    assert_exact(circuit, np.array([0.83]))


def test_later_changes_to_the_callers_numbers_have_no_effect():
    angle, matrix = torch.tensor(0.3, requires_grad=True), qml.RX(0.5, 0).matrix()

    def circuit():
        qml.exp(0.5 * qml.Y(1), -1j * angle), qml.QubitUnitary(matrix, 0)

    wanted = oracle.expectations(oracle.torch_state(TENSORS), OBSERVABLES, circuit)
    (slope,) = torch.autograd.grad(wanted, angle)
    drawn = mp.qpd.sample(TENSORS, OBSERVABLES, circuit=circuit, block_size=8)
    assert angle == 0.3
    with torch.no_grad():
        angle += 1
    matrix[:] = np.eye(2)
    value = mp.qpd.combine(drawn, mp.qpd.run(drawn)).value
    assert torch.allclose(value, wanted) and torch.allclose(
        *torch.autograd.grad(value, angle), slope
    )


def test_noise_runs_on_default_mixed():
    def circuit(p):
        qml.RY(p[0], 0), qml.BitFlip(0.1, 0)

    layer = mp.MPSLayer(
        [np.eye(2, 1)[None]] * 2, qml.Z(0), circuit, {"p": [0.3]}, device="default.mixed"
    )
    (slope,) = torch.autograd.grad(value := layer(), layer.weights["p"])
    assert (value.item(), -slope.item()) == pytest.approx((0.8 * np.cos(0.3), 0.8 * np.sin(0.3)))


class Opaque(qml.operation.Operation):
    @staticmethod
    def compute_matrix(angle):
        return qml.RX.compute_matrix(qml.math.toarray(angle))


@pytest.mark.filterwarnings("ignore:To copy construct")
@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (lambda p: qml.evolve(chain(9) + qml.X(0), p[0]), "trainable Evolution on 9 wires"),
        (lambda p: qml.exp(qml.X(0), p[0]), "Exp is not"),
        (lambda p: qml.exp(qml.X(0), p[0] - 0.3), "not leave it unitary"),
        (lambda p: qml.exp(qml.X(0), -0.4), "Exp is not"),
        (lambda p: qml.QubitUnitary(torch.eye(2) * p / 0.3, 0), "not leave it unitary"),
        (lambda p: qml.BlockEncode(p * torch.eye(2), [0, 1]), "trainable BlockEncode"),
        (lambda p: Opaque(p[0], 0), "trainable Opaque.*cannot follow"),
        (lambda p: qml.DepolarizingChannel(0.1, 0), "DepolarizingChannel.*default.mixed"),
        (lambda p: qml.DepolarizingChannel(p[0], 0), "cannot be trained"),
        (lambda p: qml.measure(0), "must be unitary"),
        (lambda p: qml.StatePrep([0, 1], 0), "holds StatePrep"),
        (lambda p: mp.qpd.channel(12, 0), "projection"),
        (lambda p: qml.RX(p, 0), "batch of parameters"),
    ],
)
@pytest.mark.parametrize("make", LAYERS)
def test_a_gate_that_cannot_run_is_named(make, circuit, message):
    with pytest.raises(ValueError, match=message):
        make(oracle.random_tensors(2, 2), qml.Z(0), circuit, {"p": [0.3]})()


def test_an_earlier_decomposition_does_not_hide_a_dropped_gate():
    class Turns(qml.operation.Operation):
        @staticmethod
        def compute_decomposition(angles, wires):
            return [qml.RY(angle, wire) for angle, wire in zip(angles, wires) if angle != 0]

    for start in ([0.3, 0.2], [0.0, 0.4, 0.5]):
        assert_exact(lambda p: Turns(p, wires=range(3)), np.array(start))
