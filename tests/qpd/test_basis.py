from functools import reduce

import numpy as np
import pennylane as qml
import pytest

import pl_mpsprep as mp
from pl_mpsprep.qpd import OPERATIONS
from tests import oracle

ONE, X, Y, Z = (qml.matrix(op(0)) for op in (qml.I, qml.X, qml.Y, qml.Z))
LISTED = [ONE, X, Y, Z]
LISTED += [m / np.sqrt(2) for m in (ONE + 1j * X, ONE + 1j * Y, ONE + 1j * Z, Y + Z, Z + X, X + Y)]
LISTED += [m / 2 for m in (ONE + X, ONE + Y, ONE + Z, Y + 1j * Z, Z + 1j * X, X + 1j * Y)]


@pytest.mark.parametrize("index", range(16))
def test_gates_make_the_listed_channel(index):
    gates = oracle.lowered(*mp.qpd.channel(index, 0))
    matrix = np.array([oracle.simulate(gates, [0], column) for column in np.eye(2)]).T
    assert np.allclose(OPERATIONS[index], LISTED[index])
    assert np.allclose(np.kron(matrix, matrix.conj()), np.kron(LISTED[index], LISTED[index].conj()))
    assert sum(op.name == "MidMeasureMP" for op in gates) == (index >= 10)


@pytest.mark.parametrize("width", [1, 2, 3])
def test_decomposition_rebuilds_the_map(width):
    rng = np.random.default_rng(0)
    correction, density = (oracle.gaussian(rng, 2**width, 2**width) for _ in range(2))
    total = 0
    for indices, gamma in np.ndenumerate(mp.qpd.decompose(correction)):
        product = reduce(np.kron, [LISTED[index] for index in indices])
        total += gamma * product @ density @ product.conj().T
    assert np.allclose(total, correction @ density @ correction.conj().T)


def test_limits():
    with pytest.raises(ValueError, match="bond dimension 8"):
        mp.qpd.decompose(np.eye(128))
    with pytest.raises(ValueError, match="bond dimension 8.*MPSStatePrep"):
        mp.qpd.expval(mp.states.haar(40, 9, seed=0), qml.Z(0))
    with pytest.raises(ValueError, match="matrix"):
        mp.qpd.decompose(np.eye(3))
