"""Trees of trainable tensors: their gradients, their depth, and where staircases stand in."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep.qpd._building import WholeExperiment
from tests import oracle, states
from tests.marks import noisy, slow

FEW = {"samples": 2, "heavy": 1, "max_overhead": 1e30, "seed": 0}


def trainable(tensors):
    cell = [torch.tensor(np.array(tensor), requires_grad=True) for tensor in tensors]
    return cell, mp.MPS(cell, periodic=len(tensors[0]) > 1)


def gradient(value, cell):
    return torch.cat([part.flatten() for part in torch.autograd.grad(value, cell)])


def unshifted_gates(drawn):
    """Return the gates that a device gets for the first circuit's value."""
    preparation = WholeExperiment(drawn._draw).preparation
    tape = qml.tape.QuantumScript(preparation.heads()[0] + preparation.shared_gates())
    (tape,), _ = qml.transforms.decompose(tape, gate_set={*oracle.GATES, "PauliRot"})
    return [gate for gate in tape.operations if gate.name != "PauliRot"]


def test_all_terms_give_the_dense_gradient():
    cell, state = trainable(oracle.random_tensors(11, 2))
    observable = qml.Z(0) @ qml.X(6) + qml.Y(3)
    settings = {"block_size": [2, 7, 2], "isometry": "tree", "max_overhead": 1e30}
    found = mp.qpd.expval(state, observable, samples=10**6, **settings)
    (wanted,) = oracle.expectations(oracle.torch_state(cell), [observable])
    assert found.stderr == 0 and torch.allclose(found.value, wanted)
    assert torch.allclose(gradient(found.value, cell), gradient(wanted, cell), atol=1e-8)


def skewed():
    """Return a chain in a gauge that makes one level of each bond 10⁵ times smaller."""
    tensors = oracle.random_tensors(10, 2)
    scales = np.array([1, 1e-5])
    for bond in range(1, 10):
        tensors[bond - 1] = tensors[bond - 1] * scales
        tensors[bond] = tensors[bond] / scales[:, None, None]
    return tensors


@pytest.mark.parametrize(
    ("make", "blocks", "wires"),
    [
        (lambda: oracle.random_tensors(12, 2, periodic=True), [7, 5], (1, 5)),
        (lambda: oracle.random_tensors(13, 2), [5, 3, 5], (0, 12)),
        slow(lambda: states.ising(12).compress(2).tensors, [2, 8, 2], (0, 7)),
        slow(lambda: oracle.random_tensors(9, 2), [1, 2, 5, 1], (0, 2)),
        slow(skewed, [1, 8, 1], (0, 3)),
    ],
    ids=["ring", "ends", "DMRG", "tiny blocks", "skewed"],
)
@noisy
def test_circuits_give_the_gradient_of_the_contraction(make, blocks, wires):
    cell, state = trainable(make())
    observable = qml.Z(wires[0]) @ qml.X(wires[1]) + qml.Y(wires[1])
    settings = {"block_size": blocks, "isometry": "tree", **FEW}
    by_circuits, contracted = (
        mp.qpd.expval(state, observable, method=method, **settings).value
        for method in ("circuits", "contraction")
    )
    assert torch.allclose(by_circuits, contracted)
    assert torch.allclose(gradient(by_circuits, cell), gradient(contracted, cell), atol=1e-7)


@pytest.mark.slow
@noisy
def test_real_gates_give_that_gradient_too():
    cell, state = trainable(oracle.random_tensors(7, 2))
    device = qml.add_noise(qml.device("default.qubit"), qml.NoiseModel({}))
    settings = {"block_size": [3, 3, 1], "isometry": "tree", **FEW}
    by_gates = mp.qpd.expval(state, qml.X(0), device=device, **settings)
    contracted = mp.qpd.expval(state, qml.X(0), **settings)
    assert by_gates.method == "circuits"
    assert torch.allclose(gradient(by_gates.value, cell), gradient(contracted.value, cell))


def test_the_default_is_a_tree_and_tells_the_depth_that_a_device_gets():
    _, ring = trainable(oracle.random_tensors(16, 2, periodic=True))
    _, short = trainable(oracle.random_tensors(6, 2))
    tree, staircase = (
        mp.qpd.sample(ring, qml.Z(7), block_size=8, isometry=name, **FEW)
        for name in ("auto", "seq")
    )
    assert tree.isometry == "tree" and tree.cnot_depth() < 0.4 * staircase.cnot_depth()
    for drawn in (tree, staircase, mp.qpd.sample(short, qml.Z(5))):
        assert drawn.cnot_depth() == oracle.cnot_depth(unshifted_gates(drawn))[1]


def forgetful():
    """Return a ring whose first four sites do not depend on every pair of their bonds' levels."""
    tensors = oracle.random_tensors(16, 2, periodic=True)
    return [tensor * np.eye(2)[:, None] for tensor in tensors[:4]] + tensors[4:]


@pytest.mark.parametrize("tensors", [forgetful(), mp.states.aklt(16).tensors], ids=["rank", "AKLT"])
def test_other_tensors_get_staircases_and_refuse_a_tree(tensors):
    _, state = trainable(tensors)
    assert mp.qpd.sample(state, qml.Z(7), block_size=8, **FEW).isometry == "seq"
    with pytest.raises(ValueError, match="no gradient for these tensors"):
        mp.qpd.sample(state, qml.Z(7), block_size=8, isometry="tree", **FEW)
