from dataclasses import replace

import numpy as np
import pytest

import pl_mpsprep as mp
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._fitting.moves import Fitter
from pl_mpsprep._fitting.network import Target
from pl_mpsprep._fitting.residue import layer_for, undone
from pl_mpsprep._mps.canonical import right_canonical
from tests import oracle


def applied(bricks, vector):
    vector = vector.reshape([2] * bricks.width)
    for pair, (before, core, after) in zip(bricks.pairs, bricks.factors):
        gate = (after @ core @ before).reshape(2, 2, 2, 2)
        vector = np.moveaxis(np.tensordot(gate, vector, ([2, 3], pair)), [0, 1], pair)
    return vector.ravel()


def test_undoing_inverts_bricks_of_any_reach():
    pairs = np.array([[0, 1], [2, 5], [1, 3], [5, 6], [0, 3], [3, 4]])
    factors = np.linalg.qr(oracle.gaussian(np.random.default_rng(0), len(pairs), 3, 4, 4))[0]
    bricks = replace(Bricks.identities(7, pairs, 3), factors=factors)
    tensors = oracle.random_tensors(7, 3)
    rest, _ = undone(bricks, tensors)
    assert np.allclose(applied(bricks, oracle.state(rest)), oracle.state(tensors))


@pytest.mark.parametrize(
    "bonds", [[2], [2, 2], [2, 2, 2, 2, 2], [1, 2, 1, 2, 2], [1, 1, 1]], ids=str
)
def test_layer_prepares_a_chain_of_bond_two_from_any_centre(bonds):
    tensors = oracle.random_tensors(len(bonds) + 1, bonds)
    for centre in range(len(bonds)):
        layer = layer_for(right_canonical(tensors), centre, 1e-12)
        vector = applied(layer, np.eye(2**layer.width)[0])
        assert abs(np.vdot(oracle.state(tensors), vector)) == pytest.approx(1)


def test_one_layer_finds_an_excitation_at_any_distance():
    mps = mp.MPS.from_amplitudes({"110000000000": 1, "000000000011": -0.3j})
    fitter = Fitter(Target(right_canonical(mps.tensors)), 1, 1e8, [0])
    reference = Bricks.identities(12, np.array([[0, 1]]))
    reference.factors[0, 0] = np.eye(4)[::-1]
    vector = applied(fitter.completed(reference, 1e-3), np.eye(1, 2**12)[0])
    assert abs(np.vdot(oracle.state(mps.tensors), vector)) == pytest.approx(1)
