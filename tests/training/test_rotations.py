"""Every gate with parameters, against finite differences of its own matrix."""

import inspect

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle
from tests.marks import slow

HAMILTONIAN = qml.X(0) @ qml.Z(1) + 0.7 * qml.Y(0) - 0.4 * qml.Z(1)
COMMUTING = qml.X(0) @ qml.X(1) + 0.7 * qml.Z(0) @ qml.Z(1) + 0.2 * qml.I(0)
ANGLES = [0.0, np.pi, 2 * np.pi, 0.83]


def _plain_gates():
    for cls in dict.fromkeys(one for one in vars(qml).values() if inspect.isclass(one)):
        home = cls.__module__.startswith(("pennylane.ops.qubit", "pennylane.ops.op_math"))
        sizes = getattr(cls, "num_params", None), getattr(cls, "num_wires", None)
        if home and all(isinstance(size, int) and size for size in sizes):
            yield cls.__name__, (sizes[0], lambda p, c=cls: c(*p, wires=range(c.num_wires)))


GATES = dict(sorted(dict(_plain_gates()).items())) | {
    "GlobalPhase": (1, lambda p: qml.GlobalPhase(p[0], wires=0)),
    "MultiRZ": (1, lambda p: qml.MultiRZ(p[0], range(3))),
    "PauliRot": (1, lambda p: qml.PauliRot(p[0], "XIY", range(3))),
    "PCPhase": (1, lambda p: qml.PCPhase(p[0], dim=3, wires=range(3))),
    "SpecialUnitary": (3, lambda p: qml.SpecialUnitary(p, 0)),
    "Diagonal": (2, lambda p: qml.DiagonalQubitUnitary(qml.math.exp(1j * p), 0)),
    "SelectPauliRot": (2, lambda p: qml.SelectPauliRot(p, [0], 1, "Y")),
    "evolve": (1, lambda p: qml.evolve(HAMILTONIAN, p[0])),
    "evolve, commuting": (1, lambda p: qml.evolve(COMMUTING, p[0])),
    "exp of weights": (2, lambda p: qml.exp(p[0] * qml.X(0) + p[1] * qml.Z(0), 1j)),
    "TrotterProduct": (1, lambda p: qml.TrotterProduct(HAMILTONIAN, p[0], n=2, order=2)),
    "ApproxTimeEvolution": (1, lambda p: qml.ApproxTimeEvolution(HAMILTONIAN, p[0], 2)),
    "adjoint": (3, lambda p: qml.adjoint(qml.CRot(*p, [0, 1]))),
    "pow": (1, lambda p: qml.pow(qml.CRY(p[0], [0, 1]), 3)),
    "prod": (2, lambda p: qml.prod(qml.RX(p[0], 0), qml.PSWAP(p[1], [0, 1]))),
    "template": (2, lambda p: qml.BasicEntanglerLayers(p[None], range(2))),
}


def assert_exact(make, plain, count, tensors, controls=0, angles=ANGLES):
    """Compare a layer whose gate is on the last wires, under controls on the first."""
    width, values = len(tensors), [1, 0, 1][:controls]
    own = range(len(plain(np.ones(count)).wires))
    observable = qml.sum(*(qml.X(k) @ qml.Y((k + 1) % width) for k in range(width)), qml.Z(0))
    vector, matrix = oracle.state(tensors), observable.sparse_matrix(range(width))

    def circuit(p):
        gate = qml.map_wires(plain(p), {k: width - len(own) + k for k in own}, True, True)
        if controls:
            qml.ctrl(gate, range(controls), values)

    def value(p):
        final = vector.reshape(*[2] * controls, -1, 2 ** len(own)).copy()
        final[tuple(values)] = final[tuple(values)] @ qml.matrix(plain(p), own).T
        return np.vdot(final, matrix @ final.ravel()).real

    layer = make(tensors, observable, circuit, {"p": np.zeros(count)})
    weights = layer.weights["p"]
    for start in np.outer(angles, np.ones(count)):
        weights.data[:] = torch.tensor(start)
        result = layer() + 0 * weights.sum()
        slopes = [(value(start + h) - value(start - h)) / 2e-5 for h in 1e-5 * np.eye(count)]
        assert result.item() == pytest.approx(value(start), abs=1e-10)
        assert torch.autograd.grad(result, weights)[0].tolist() == pytest.approx(slopes, abs=1e-7)


def test_the_list_holds_pennylanes_gates():
    assert {"RX", "CRot", "U3", "PSWAP", "DoubleExcitationMinus", "FermionicSWAP"} < GATES.keys()


@pytest.mark.parametrize("make", [mp.MPSLayer, mp.qpd.QPDLayer])
@pytest.mark.parametrize("name", GATES)
def test_gate_under_any_controls_at_any_angle(name, make):
    count, plain = GATES[name]
    own = len(plain(np.ones(count)).wires)
    for controls in range(min(4, 7 - own)):
        tensors = oracle.random_tensors(max(2, own + controls), 2)
        assert_exact(make, plain, count, tensors, controls, ANGLES[:: 1 if own < 4 else 3])


def test_sampled_circuits_train_a_controlled_rotation_at_zero():
    def make(tensors, *model):
        return mp.qpd.QPDLayer(mp.MPS(tensors, True), *model, block_size=4, samples=256)

    tensors = oracle.random_tensors(4, 2, periodic=True)
    assert_exact(make, lambda p: qml.RX(p[0], 0), 1, tensors, controls=2, angles=[0.0])


@pytest.mark.parametrize("angle", ANGLES)
@pytest.mark.parametrize("width", [5, slow(9)])
def test_wide_projected_phase_fixed_or_trained(width, angle):
    def gate(p):
        return qml.PCPhase(p[0], dim=11, wires=range(width))

    tensors = oracle.random_tensors(width, 2)
    assert_exact(mp.MPSLayer, gate, 1, tensors, angles=[angle])
    vector = torch.tensor(oracle.state(tensors))
    expected = oracle.expectations(vector, [qml.X(width - 1)], lambda: gate([angle]))
    assert torch.allclose(
        mp.MPSLayer(tensors, [qml.X(width - 1)], lambda: gate([angle]))(), expected
    )


def _wide_evolution(p):
    qml.evolve(qml.sum(qml.X(0), *(qml.Z(k) @ qml.Z(k + 1) for k in range(9))), p[0])


@pytest.mark.parametrize(
    ("circuit", "message"),
    [
        (_wide_evolution, "trainable Evolution on 10 wires"),
        (lambda p: qml.exp(qml.X(0), p[0]), "Exp is not"),
        (lambda p: qml.DepolarizingChannel(0.1, 0), "DepolarizingChannel.*default.mixed"),
    ],
)
@pytest.mark.parametrize("make", [mp.MPSLayer, mp.qpd.QPDLayer])
def test_a_gate_that_cannot_run_is_named(make, circuit, message):
    with pytest.raises(ValueError, match=message):
        make(oracle.random_tensors(2, 2), qml.Z(0), circuit, {"p": [0.3]})()
