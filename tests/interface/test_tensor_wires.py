"""Wires given as a tensor, whose entries PennyLane takes for other labels than their numbers."""

import numpy as np
import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from tests import oracle

ORDER = [2, 0, 1]
TENSORS = oracle.random_tensors(3, 2)
ON_SITE_1 = float(oracle.expectations(torch.tensor(oracle.state(TENSORS)), [qml.Z(1)]))


@pytest.mark.parametrize("make", [mp.MPSLayer, mp.qpd.QPDLayer])
@pytest.mark.parametrize("tensor", [qml.numpy.array, torch.tensor])
def test_layers_follow_the_spelling_of_the_observable(make, tensor):
    entries = list(tensor(ORDER))
    for wires, wire in ((tensor(ORDER), 0), (entries, 0), (entries, entries[1])):
        assert float(make(TENSORS, qml.Z([wire]), wires=wires)()) == pytest.approx(ON_SITE_1)
    for wires in (None, ORDER, entries):
        with pytest.raises(ValueError, match=r"entry of a tensor.*tolist"):
            make(TENSORS, qml.Z([entries[1]]) @ qml.Z(1), wires=wires)()


@pytest.mark.parametrize("tensor", [qml.numpy.array, torch.tensor])
def test_a_ground_state_takes_the_numbers(tensor):
    state = mp.MPS.ground_state(qml.Z(0) - qml.Z(1) - qml.Z(2), wires=tensor(ORDER))
    assert state.wires == (2, 0, 1)
    assert np.allclose(abs(state.to_vector()), np.eye(8)[0b010])


def test_templates_keep_the_entries_and_warn():
    wires = qml.numpy.array(ORDER)
    plan = mp.plan(TENSORS)
    for make in (
        lambda: mp.MPSStatePrep(TENSORS, wires),
        lambda: mp.MPSAnsatz(plan.angles, plan, wires),
        lambda: mp.MPSEmbedding(oracle.state(TENSORS), wires),
    ):
        with pytest.warns(UserWarning, match="tolist"):
            assert make().wires.index(qml.Z(wires[1]).wires) == 1
