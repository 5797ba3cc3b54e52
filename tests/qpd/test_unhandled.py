"""A case that is accepted but not built must raise, and not be taken for another."""

import pennylane as qml
import pytest
import torch

import pl_mpsprep as mp
from pl_mpsprep.qpd import _running, _sampling
from pl_mpsprep.qpd._isometries import realise
from tests import oracle


def test_a_new_isometry_is_not_built_as_another(monkeypatch):
    monkeypatch.setattr(_sampling, "ISOMETRIES", ("new",))
    with pytest.raises(NotImplementedError, match="isometry 'new'"):
        mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, isometry="new")


def test_a_trainable_tree_is_not_built_as_a_staircase():
    tensors = [torch.tensor(tensor, requires_grad=True) for tensor in oracle.random_tensors(7, 2)]
    corrections = mp.qpd.sample(tensors, qml.Z(3), block_size=[2, 3, 2])._draw.corrections
    with pytest.raises(NotImplementedError, match="'tree' of trainable"):
        realise(corrections.pairs.scheme.block(1), "tree", corrections.blocks.lives[1])


def test_a_new_method_is_not_run_as_another(monkeypatch):
    monkeypatch.setattr(_running, "METHODS", ("new",))
    samples = mp.qpd.sample(mp.states.aklt(8), qml.Z(0), block_size=4, samples=4)
    with pytest.raises(NotImplementedError, match="method 'new'"):
        mp.qpd.run(samples, method="new")
