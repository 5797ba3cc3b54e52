"""One correction as a signed mixture of products of the 16 operations, in its cheapest axes."""

from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy.spatial.transform import Rotation

from pl_mpsprep._linalg import PAULIS, Array, dagger, kron_all, pauli_coefficients, qubits
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._basis import decompose

CHEAP_QUBITS = 4
"""Up to these qubits a correction is decomposed so quickly that alternatives are compared."""

# Coefficients below this fraction of the largest are rounding errors, and count as 0.
_ROUNDING = 2e-14
# Qubits are turned only if that lowers ‖γ‖₁ by more than this fraction.
_LEAST_GAIN = 1e-9


@stored_as("Table")
class Table(NamedTuple):
    """The products of operations in a mixture, likeliest first. A *choice* is an index into these.

    Attributes:
        terms: each product's index in the flattened γ.
        probabilities: |γ| / ‖γ‖₁.
        signs: those of γ.
    """

    terms: Array
    probabilities: Array
    signs: Array


@stored_as("Mixture")
class Mixture:
    """The decomposition γ of turn · correction · turn†, with `turn` a rotation of each qubit.

    Rotations cost no CNOT, so they are a free part of the gauge.

    Attributes:
        width: the number of qubits.
        turns: the rotations, as (qubit, 2, 2).
        norm: ‖γ‖₁.
    """

    def __init__(self, correction: Array) -> None:
        self.correction = correction
        self.width = qubits(len(correction))
        self.turns = _principal_turns(correction)
        self.norm = _one_norm(correction, self.turns)
        if self.width <= CHEAP_QUBITS:
            no_turns = np.tile(np.eye(2), (self.width, 1, 1))
            unturned_norm = _one_norm(correction, no_turns)
            turning_helps = self.norm < unturned_norm * (1 - _LEAST_GAIN)
            if not turning_helps:
                self.turns = no_turns
                self.norm = unturned_norm

    @cached_property
    def table(self) -> Table:
        """The products whose coefficients are not zero."""
        gamma = _gamma(self.correction, self.turns)
        sizes = np.abs(gamma)
        sizes[sizes < _ROUNDING * sizes.max()] = 0
        indices = np.argsort(-sizes, kind="stable")[: np.count_nonzero(sizes)]
        signs = np.sign(gamma[indices]).astype(np.int8)
        return Table(indices.astype(np.int32), sizes[indices] / sizes.sum(), signs)


def _gamma(correction: Array, turns: Array) -> Array:
    """Return the flattened coefficients of a correction whose qubits are turned."""
    turn = kron_all(turns)
    return decompose(turn @ correction @ dagger(turn)).reshape(-1)


def _one_norm(correction: Array, turns: Array) -> float:
    return float(np.abs(_gamma(correction, turns)).sum())


def _principal_turns(correction: Array) -> Array:
    """Return for each qubit the rotation that puts the correction's main axes on X, Y and Z."""
    width = qubits(len(correction))
    coefficients = pauli_coefficients(correction).real.reshape((4,) * width)
    turns = []
    for qubit in range(width):
        # The rows are X, Y and Z on this qubit, and the columns the words on the others.
        rows = np.moveaxis(coefficients, qubit, 0).reshape(4, -1)[1:]
        if width > 1:  # words on this qubit alone are the cheapest, so they have no say in its axes
            rows = rows[:, 1:]
        _, axes = np.linalg.eigh(rows @ rows.T)
        proper_rotation = axes.T * np.sign(np.linalg.det(axes))
        x, y, z, scalar = Rotation.from_matrix(proper_rotation).as_quat()
        turns.append(scalar * PAULIS[0] - 1j * np.tensordot([x, y, z], PAULIS[1:], 1))
    return np.array(turns).reshape(width, 2, 2)
