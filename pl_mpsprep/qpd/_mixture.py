"""One correction as a distribution over products of the 16 operations."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pl_mpsprep._linalg import PAULIS, Array, dagger, kron_all, pauli_coefficients, qubits
from pl_mpsprep.qpd._basis import decompose

CHEAP_QUBITS = 4
_ROUNDING = 2e-14


class Table(NamedTuple):
    """Terms by their index, their probabilities in falling order, and their coefficients' signs."""

    terms: Array
    probabilities: Array
    signs: Array


def _principal_turns(correction: Array) -> Array:
    """Return for each qubit the rotation that puts the correction's main axes on X, Y and Z."""
    width = qubits(len(correction))
    tensor = pauli_coefficients(correction).real.reshape((4,) * width)
    turns = []
    for qubit in range(width):
        # Words on this qubit alone are the cheapest, so they have no say in its axes.
        rows = np.moveaxis(tensor, qubit, 0).reshape(4, -1)[1:, int(width > 1) :]
        axes = np.linalg.eigh(rows @ rows.T)[1]
        *vector, scalar = Rotation.from_matrix(axes.T * np.sign(np.linalg.det(axes))).as_quat()
        turns.append(scalar * PAULIS[0] - 1j * np.tensordot(vector, PAULIS[1:], 1))
    return np.array(turns).reshape(width, 2, 2)


class Mixture:
    """The decomposition of turn · correction · turn†, with `turn` a rotation of each qubit.

    Rotations cost no CNOT, so they are a free part of the gauge.
    """

    def __init__(self, correction: Array) -> None:
        self.correction, self.width = correction, qubits(len(correction))
        options = [_principal_turns(correction)]
        if self.width <= CHEAP_QUBITS:
            options.insert(0, np.tile(np.eye(2), (self.width, 1, 1)))
        norms = [float(np.abs(self._gamma(turns, correction)).sum()) for turns in options]
        best = int(norms[-1] < norms[0] * (1 - 1e-9))
        self.turns, self.norm = options[best], norms[best]

    @staticmethod
    def _gamma(turns: Array, correction: Array) -> Array:
        turn = kron_all(turns)
        return decompose(turn @ correction @ dagger(turn)).reshape(-1)

    @cached_property
    def table(self) -> Table:
        """The terms whose coefficients are not zero."""
        gamma = self._gamma(self.turns, self.correction)
        sizes = np.abs(gamma) * (np.abs(gamma) >= _ROUNDING * np.abs(gamma).max())
        terms = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        signs = np.sign(gamma[terms]).astype(np.int8)
        return Table(terms.astype(np.int32), sizes[terms] / sizes.sum(), signs)
