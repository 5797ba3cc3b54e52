"""Test a reflection's gates on basis states, however many wires they have.

A basis state is an integer here, with wire k as its bit of value 2^k.
"""

import cmath
import itertools
import math
import random
from collections.abc import Sequence

import numpy as np

from pl_mpsprep._linalg import PAULIS, Array, apply_on
from pl_mpsprep._synthesis.gates import CNOT_MATRIX, Gates, rotation

_PROBES = 6  # the wires that are set in the sampled states
_TOLERANCE = 1e-9  # on a diagonal entry of the gates' matrix
_NEGLIGIBLE = 1e-12  # an amplitude or a Schmidt value that is only rounding
_X = PAULIS[1]


def measured_phase(gates: Gates, size: int, clean: int) -> float:
    """Return the phase that a reflection's gates give |0…0>, having seen them spare other states.

    The other states are a seeded sample of the hardest kind, with only one or two bits set.

    Args:
        gates: on the tested wires, then the clean work wires, then any borrowed ones.
        size: the number of tested wires.
        clean: the number of clean work wires.

    Raises:
        ArithmeticError: if the gates are wrong on a state.
    """
    probed_wires = random.Random(0).sample(range(size), min(size, _PROBES))
    one_bit_states = [2**wire for wire in probed_wires]
    with_first_bit_too = [state | one_bit_states[0] for state in one_bit_states]
    states = {0, *one_bit_states, *with_first_bit_too}
    borrowed_states = [0]
    first_borrowed = size + clean
    if gates.width > first_borrowed:
        borrowed_states.append(2**first_borrowed)

    phase = cmath.phase(_diagonal_entry(gates, 0))
    for state, borrowed in itertools.product(states, borrowed_states):
        expected = cmath.exp(1j * phase) if state == 0 else 1
        if abs(_diagonal_entry(gates, state + borrowed) - expected) > _TOLERANCE:
            raise ArithmeticError(f"A reflection's gates fail on the basis state {state:b}.")
    return phase


def _diagonal_entry(gates: Gates, state: int) -> complex:
    """Return <state|gates|state> for a basis state."""
    bits = [(state >> wire) % 2 for wire in range(gates.width)]
    evolved = _NearProduct(bits)
    for name, wires, angle in gates.gates:
        if name == "CNOT":
            evolved.apply_cnot(*wires)
        else:
            evolved.apply_single(rotation(name, angle), wires[0])
    return evolved.amplitude(bits) * cmath.exp(1j * gates.phase)


class _NearProduct:
    """A state that is a product but for a few entangled wires, as is all that a reflection makes.

    It starts as the basis state with the given bit on each wire.
    """

    def __init__(self, bits: list[int]) -> None:
        # The state of each wire that is not entangled.
        self._alone: dict[int, Array] = dict(enumerate(np.eye(2, dtype=complex)[bits]))
        self._entangled: list[int] = []
        self._joint: Array = np.ones(1, dtype=complex)  # the state of those, in that order

    def apply_single(self, matrix: Array, wire: int) -> None:
        """Apply a one-qubit gate."""
        if wire in self._alone:
            self._alone[wire] = matrix @ self._alone[wire]
        else:
            self._joint = apply_on(matrix, [self._entangled.index(wire)], self._joint)

    def apply_cnot(self, control: int, target: int) -> None:
        """Apply a CNOT, and take each of its wires out of the joint state if it then can be."""
        if control in self._alone and np.abs(self._alone[control]).min() < _NEGLIGIBLE:
            # A control in a basis state makes the gate an X or nothing.
            if abs(self._alone[control][1]) > 0.5:
                self.apply_single(_X, target)
            return
        wires = (control, target)
        for wire in self._alone.keys() & wires:
            self._entangled.append(wire)
            self._joint = np.kron(self._joint, self._alone.pop(wire))
        positions = [self._entangled.index(wire) for wire in wires]
        self._joint = apply_on(CNOT_MATRIX, positions, self._joint)
        for wire in wires:
            self._separate_if_possible(wire)

    def _separate_if_possible(self, wire: int) -> None:
        """Take a wire out of the joint state, unless it is entangled with the others there."""
        position = self._entangled.index(wire)
        by_own_bit = self._joint.reshape(2**position, 2, -1).swapaxes(0, 1).reshape(2, -1)
        own, schmidt_values, others = np.linalg.svd(by_own_bit, full_matrices=False)
        if schmidt_values[1:].sum() < _NEGLIGIBLE:
            self._entangled.remove(wire)
            self._alone[wire] = own[:, 0]
            self._joint = schmidt_values[0] * others[0]

    def amplitude(self, bits: Sequence[int]) -> complex:
        """Return the amplitude of the basis state with the given bit on each wire."""
        by_wire = self._joint.reshape((2,) * len(self._entangled))
        joint_amplitude = by_wire[tuple(bits[wire] for wire in self._entangled)]
        factors = (vector[bits[wire]] for wire, vector in self._alone.items())
        return joint_amplitude * math.prod(factors)
