"""PennyLane's caches go by an operator's hash alone, so it covers all that the operator does."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

CHAIN = oracle.random_tensors(3, 2)


@pytest.mark.parametrize("convert", [np.array, torch.tensor])
@pytest.mark.parametrize("device", ["default.qubit", "lightning.qubit"])
def test_long_features_that_differ_in_the_middle(device, convert):
    rows = np.ones((2, 1024))
    rows[1, 100:500] = -1
    operators = [mp.MPSEmbedding(convert(row), range(10)) for row in rows]
    tapes = [qml.tape.QuantumScript([op], [qml.expval(qml.X(0))]) for op in operators]
    values = qml.execute(tapes, qml.device(device, wires=10), cache=True)
    assert np.allclose(values, [2 * row[:512] @ row[512:] / 1024 for row in rows])


def test_long_batches_behind_a_gate_that_differ_in_the_middle():
    batches = np.ones((2, 300, 2))
    batches[1, 150] = 1, -1
    circuits = ([qml.X(1), mp.MPSEmbedding(batch, [0])] for batch in batches)
    tapes = [qml.tape.QuantumScript(ops, [qml.expval(qml.X(0))]) for ops in circuits]
    assert np.allclose(qml.execute(tapes, qml.device("default.qubit"), cache=True), batches[..., 1])


def trainable():
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in CHAIN]
    return mp.MPSStatePrep(tensors, range(3))


def rebound(op, shift):
    return qml.ops.functions.bind_new_parameters(op, [data + shift for data in op.data])


def amplified(unitary):
    return mp.OAAI(unitary, 0.5, [0], [0])


NEIGHBOURS = {
    "embedding": lambda x: mp.MPSEmbedding(torch.tensor([1, 2 + x], dtype=torch.float64), [0]),
    "ansatz": lambda x: mp.MPSAnsatz(
        torch.tensor(mp.plan(CHAIN).angles + x), mp.plan(CHAIN), range(3)
    ),
    "state": lambda x: mp.MPSStatePrep([CHAIN[0] + x, *CHAIN[1:]], range(3)),
    "trainable": lambda x: rebound(trainable(), x),
    "stage": lambda x: rebound(trainable().decomposition()[1], x),
    "amplified_gate": lambda x: amplified(qml.RY(1 + x, 0)),
    "amplified_state": lambda x: amplified(NEIGHBOURS["state"](x)),
    "options": lambda x: mp.MPSEmbedding([1, 2], [0], connectivity="line" if x else "all"),
}


@pytest.mark.parametrize("make", NEIGHBOURS.values(), ids=NEIGHBOURS)
def test_only_equal_operators_share_a_hash(make):
    for wrap in (lambda op: op, qml.adjoint, lambda op: qml.ctrl(op, 5)):
        first, again, other = (qml.tape.QuantumScript([wrap(make(x))]) for x in (0, 0, 1e-12))
        assert first.hash == again.hash != other.hash
