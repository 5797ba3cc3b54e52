"""Probes: extra circuits whose values give the gradient for trainable tensors.

To first order, trainable tensors put 1 + K on each block's register, with K = Σ (a + ib) P over the
Pauli words. The derivative for b is the difference of two rotations about P, and that for a of the
two outcomes of measuring P. What K cannot do is carried by rotations in the isometry.

A *probe* is one such rotation or outcome, put between the sampled operations and the isometries.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._autograd import change
from pl_mpsprep._linalg import pauli_word
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._reading.matrices import pauli_weights
from pl_mpsprep.qpd._slopes import Slopes
from pl_mpsprep.qpd._wiring import Wiring

# The gates, in the order of time, that take each Pauli's eigenstates to those of Z.
_INTO_Z = {"X": [qml.Hadamard], "Y": [qml.Z, qml.S, qml.Hadamard], "Z": []}


class Probes(NamedTuple):
    """The probes of an experiment, which are the same for each of its circuits.

    Attributes:
        gates: those of each probe. They come in couples, and the first's value less the second's
            is a derivative.
        coefficients: (term, column). Column 0 multiplies the value of the circuit itself, and each
            other the difference of one couple. They are 1 and 0, and carry the tensors' gradient.
    """

    gates: list[list[Operator]]
    coefficients: torch.Tensor


def probes_for(wiring: Wiring, slopes: Slopes) -> Probes:
    """Return the probes for every Pauli word on each block that has a half in the circuits."""
    around = wiring.around
    term_count = len(wiring.pairs.changes)
    own_coefficient = 1 + slopes.far_drift(around)
    gates: list[list[Operator]] = []
    columns = []
    for block in around.blocks:
        wires = wiring.register_wires(block)
        generator = _generator(wiring, slopes, block)
        weights = pauli_weights(generator).expand(term_count, -1).T  # a + ib, as (word, term)
        # Word 0 is the identity, which only scales the value, and so needs no probe.
        own_coefficient = own_coefficient + 2 * weights[0].real
        for index, weight in enumerate(weights[1:], start=1):
            word = pauli_word(index, len(wires))
            gates += _measuring_probes(word, wires)
            columns.append(2 * weight.real)
            if block in around.touched:  # a neighbour's K is Hermitian, so its b is 0
                gates += _rotating_probes(word, wires)
                columns.append(weight.imag)
    return Probes(gates, torch.stack([own_coefficient, *columns], dim=1))


def _generator(wiring: Wiring, slopes: Slopes, block: int) -> torch.Tensor:
    """Return a block's K, as (term, row, column). A touched block has one K for all terms."""
    if block not in wiring.around.touched:
        every_term = np.arange(len(wiring.pairs.changes))
        return slopes.neighbour_generator(block, wiring.around.bonds, every_term)
    # 1 + K = C(θ) C₀⁻¹, where C₀ is the correction that the terms were drawn for.
    inverse = np.linalg.inv(wiring.pairs.scheme.mixture(block).correction)
    return change(wiring.realised[block].operator @ torch.tensor(inverse))[None]


class _Parity(NamedTuple):
    """Gates that turn a Pauli word into Z on one `wire`, and gates that turn it back."""

    opening: list[Operator]
    wire: int
    closing: list[Operator]

    def around(self, *gates: Operator) -> list[Operator]:
        """Return gates that do to the word what the given ones do to Z."""
        return [*self.opening, *gates, *self.closing]


def _parity(word: str, wires: Sequence[int]) -> _Parity:
    """Return gates that turn a Pauli word into Z on the last wire that it acts on, and back.

    `word` has a letter for each of `wires`.
    """
    opening = []
    support = []
    for wire, letter in zip(wires, word):
        if letter != "I":
            opening += [gate(wire) for gate in _INTO_Z[letter]]
            support.append(wire)
    opening += [qml.CNOT([control, target]) for control, target in pairwise(support)]
    closing = [qml.adjoint(gate, lazy=False) for gate in reversed(opening)]
    return _Parity(opening, support[-1], closing)


def _measuring_probes(word: str, wires: Sequence[int]) -> list[list[Operator]]:
    """Return the projections on a Pauli word's eigenvalue +1, and on its eigenvalue -1."""
    with unrecorded():
        parity = _parity(word, wires)
        wire = parity.wire
        idle_wire = wire - 1 if wire > 0 else 1
        projection = Projection([wire, idle_wire])
        return [parity.around(projection), parity.around(qml.X(wire), projection, qml.X(wire))]


def _rotating_probes(word: str, wires: Sequence[int]) -> list[list[Operator]]:
    """Return exp(iπP/4) and exp(-iπP/4), for a Pauli word P."""
    with unrecorded():
        parity = _parity(word, wires)
        angles = -math.pi / 2, math.pi / 2
        return [parity.around(qml.RZ(angle, parity.wire)) for angle in angles]
