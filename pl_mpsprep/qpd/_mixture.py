"""One correction as a distribution over products of the 16 operations."""

from functools import cached_property

import numpy as np
from scipy.spatial.transform import Rotation

from pl_mpsprep._linalg import PAULIS, Array, dagger, kron_all, pauli_coefficients, qubits
from pl_mpsprep.qpd._basis import decompose

CHEAP_QUBITS = 4
_ROUNDING = 2e-14
_PROBES = 3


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
        self._tables: dict[float, tuple[Array, Array, Array]] = {}

    @staticmethod
    def _gamma(turns: Array, correction: Array) -> Array:
        turn = kron_all(turns)
        return decompose(turn @ correction @ dagger(turn)).reshape(-1)

    @cached_property
    def turn(self) -> Array:
        """The rotation of all qubits, as one matrix."""
        return kron_all(self.turns)

    def table(self, cover: float) -> tuple[Array, Array, Array]:
        """Return the terms, their probabilities in falling order, and their coefficients.

        A `cover` sets aside that share of probability for terms by how fast their coefficients
        can change, since one that is zero may still have a derivative.
        """
        if cover not in self._tables:
            gamma = self._gamma(self.turns, self.correction)
            gamma[np.abs(gamma) < _ROUNDING * np.abs(gamma).max()] = 0
            weights = np.abs(gamma) / self.norm
            if cover:
                speeds = self._speeds()
                weights += cover * speeds / speeds.sum()
            terms = np.argsort(-weights, kind="stable")[: np.count_nonzero(weights)]
            self._tables = {
                cover: (terms.astype(np.int32), weights[terms] / weights.sum(), gamma[terms])
            }
        return self._tables[cover]

    def _speeds(self) -> Array:
        rng, speeds = np.random.default_rng(0), np.zeros(16**self.width)
        for _ in range(_PROBES):
            nudge = rng.normal(size=(*self.correction.shape, 2)) @ [1, 1j] / len(self.correction)
            # γ is quadratic in the correction, so this difference is exactly a derivative.
            step = self._gamma(self.turns, self.correction + nudge)
            speeds += np.abs(step - self._gamma(self.turns, self.correction - nudge))
        return speeds * (speeds > _ROUNDING * speeds.max())
