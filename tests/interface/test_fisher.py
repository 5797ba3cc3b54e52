"""`quantum_fisher` behind and through our templates, against differences of plain states."""

from functools import cache

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

CHAIN, RING = oracle.random_tensors(3, 2), oracle.random_tensors(8, 2, periodic=True)
VECTOR, WIRES = oracle.state(CHAIN), range(3)


@cache
def layout():
    return mp.plan(CHAIN)


def fisher(state, point):
    """Return 4 Re(<∂ψ|∂ψ> - <∂ψ|ψ><ψ|∂ψ>) by central differences."""
    steps = 1e-5 * np.eye(len(point))
    slopes = np.array([(state(point + step) - state(point - step)) / 2e-5 for step in steps])
    phases = slopes.conj() @ state(point)
    return 4 * (slopes.conj() @ slopes.T - np.outer(phases, phases.conj())).real


def amplified(angles=(0.4, 0.9)):
    unitary = qml.RY(2 * np.arccos(0.3), 2) @ qml.RX(angles[0], 0) @ qml.RY(angles[1], 1)
    return mp.OAAI(unitary, 0.3, [2], [2])


def turned(angles=(0.4, 0.9)):
    return oracle.simulate([qml.RX(angles[0], 0), qml.RY(angles[1], 1)], WIRES)


def heralded():
    return mp.MPSStatePrep(mp.MPS(RING, True), range(8), protocol="all_at_once", block_size=[4, 4])


PREPARATIONS = {
    "state": (lambda: mp.MPSStatePrep(CHAIN, WIRES), VECTOR),
    "heralded": (heralded, oracle.state(RING)),
    "embedding": (lambda: mp.MPSEmbedding(VECTOR, WIRES), VECTOR),
    "ansatz": (lambda: mp.MPSAnsatz(layout().angles, layout(), WIRES), VECTOR),
    "amplified": (amplified, turned()),
    "controlled": (
        lambda: qml.ctrl(mp.MPSStatePrep(CHAIN, WIRES), 3, [0]),
        np.kron(VECTOR, [1, 0]),
    ),
}


@pytest.mark.parametrize("is_first", [True, False])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
@pytest.mark.parametrize("name", PREPARATIONS)
def test_gates_behind_a_template(name, device, is_first):
    prepare, vector = PREPARATIONS[name]
    last = len(vector).bit_length() - 1

    def gates(p):
        return [qml.RY(p[0], 0), qml.CNOT([0, 1]), qml.CNOT([last, 1]), qml.RX(p[1], 1)]

    @qml.qnode(qml.device(device, wires=last + 2))
    def node(p):
        for step in (prepare, lambda: qml.RY(p[2], last))[:: 1 if is_first else -1]:
            step()
        gates(p)
        return qml.expval(qml.Z(0))

    def state(p):
        return oracle.simulate(
            [qml.RY(p[2], last), *gates(p)], range(last + 1), np.kron(vector, [1, 0])
        )

    point = np.array([0.3, 0.7, 1.1])
    got = qml.gradients.quantum_fisher(node)(qml.numpy.array(point))
    assert np.allclose(got, fisher(state, point), atol=1e-7)


def chain_with(first):
    return [first.reshape(1, 2, 2), *CHAIN[1:]]


def ansatz(angles):
    return mp.MPSAnsatz(angles, layout(), WIRES)


@pytest.mark.usefixtures("double_precision")
@pytest.mark.parametrize(
    ("template", "state", "size"),
    [
        (ansatz, lambda p: oracle.simulate(oracle.lowered(ansatz(p)), WIRES), 18),
        (lambda p: mp.MPSEmbedding(p, WIRES), lambda p: p / np.linalg.norm(p), 8),
        (lambda p: mp.MPSStatePrep(chain_with(p), WIRES), lambda p: oracle.state(chain_with(p)), 4),
        (amplified, turned, 2),
    ],
    ids=["ansatz", "embedding", "state", "amplified"],
)
def test_parameters_of_a_template(template, state, size):
    @qml.qnode(qml.device("default.qubit"))
    def node(p):
        template(p)
        return qml.expval(qml.Z(0))

    point = np.random.default_rng(0).normal(size=size)
    got = qml.gradients.quantum_fisher(node)(torch.tensor(point, requires_grad=True))
    assert np.allclose(got.detach().numpy(), fisher(state, point), atol=1e-7)
