"""Test a reflection's gates on basis states, however many wires it has."""

import cmath
import itertools
import random

import numpy as np

from pl_mpsprep._linalg import PAULIS, Array, apply_on
from pl_mpsprep._synthesis.gates import Gates, rotation

_PROBES = 6
_CNOT = np.eye(4)[[0, 1, 3, 2]]


def measured_phase(gates: Gates, size: int, clean: int) -> float:
    """Return the phase that a reflection's gates give |0…0>, having seen them spare other states.

    The other states are a seeded sample of the hardest kind, with only one or two bits set.
    """
    rng = random.Random(0)
    singles = rng.sample(range(size), min(size, _PROBES))
    states = {0, *(1 << bit for bit in singles), *(1 << bit | 1 << singles[0] for bit in singles)}
    borrowed = [0] if gates.width == size + clean else [0, 1 << (size + clean)]
    phase = cmath.phase(_diagonal_entry(gates, 0))
    for state, extra in itertools.product(states, borrowed):
        expected = 1 if state else cmath.exp(1j * phase)
        if abs(_diagonal_entry(gates, state | extra) - expected) > 1e-9:
            raise ArithmeticError(f"A reflection's gates fail on the basis state {state:b}.")
    return phase


class _NearlyProduct:
    """A product state but for a few entangled wires, which is all that a reflection makes."""

    def __init__(self, bits: list[int]) -> None:
        self._alone: dict[int, Array] = dict(enumerate(np.eye(2, dtype=complex)[bits]))
        self._wires: list[int] = []
        self._joint: Array = np.ones(1, dtype=complex)

    def single(self, matrix: Array, wire: int) -> None:
        if wire in self._alone:
            self._alone[wire] = matrix @ self._alone[wire]
        else:
            self._joint = apply_on(matrix, [self._wires.index(wire)], self._joint)

    def cnot(self, control: int, target: int) -> None:
        if control in self._alone and np.abs(self._alone[control]).min() < 1e-12:
            self.single(PAULIS[int(abs(self._alone[control][1]) > 0.5)], target)
            return
        for wire in {control, target} & self._alone.keys():
            self._wires.append(wire)
            self._joint = np.kron(self._joint, self._alone.pop(wire))
        self._joint = apply_on(_CNOT, [*map(self._wires.index, (control, target))], self._joint)
        for wire in (control, target):
            rows = self._joint.reshape(1 << self._wires.index(wire), 2, -1).swapaxes(0, 1)
            left, values, right = np.linalg.svd(rows.reshape(2, -1), full_matrices=False)
            if values[1:].sum() < 1e-12:
                self._wires.remove(wire)
                self._alone[wire], self._joint = left[:, 0], values[0] * right[0]

    def amplitude(self, bits: list[int]) -> complex:
        joint = self._joint.reshape((2,) * len(self._wires))[tuple(bits[w] for w in self._wires)]
        return joint * np.prod([vector[bits[wire]] for wire, vector in self._alone.items()])


def _diagonal_entry(gates: Gates, state: int) -> complex:
    """Return <state|gates|state>, with wire k as bit k."""
    bits = [state >> wire & 1 for wire in range(gates.width)]
    running = _NearlyProduct(bits)
    for name, wires, angle in gates.gates:
        if name == "CNOT":
            running.cnot(*wires)
        else:
            running.single(rotation(name, angle), wires[0])
    return running.amplitude(bits) * cmath.exp(1j * gates.phase)
