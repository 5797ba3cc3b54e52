"""A circuit as a layout of CNOTs and a vector of angles.

               first, on each wire    after each CNOT, on its control    then on its target
    real       RY                     RY                                 RY
    complex    RY, RZ                 RY, RZ                             RY, RX

The complex pattern loses no freedom. Of three Euler rotations after a CNOT, the first commutes with
it (Z with the control, X with the target) and joins the gates before. On |0> it is only a phase.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.gates import Gate, Gates, euler_angles, rotation

_SIDE_BY_SIDE = 2**15  # the amplitudes of a batch of states that stays in the processor's cache

_NameAndWires = tuple[str, tuple[int, ...]]


@dataclass(frozen=True)
class Ansatz:
    """A pattern of rotations around `cnots`, the (control, target) pairs in the order of time.

    `order` is that of contraction, as for `Gates`. It has no bearing on what the angles mean.
    """

    width: int
    cnots: tuple[tuple[int, int], ...]
    is_real: bool
    order: tuple[int, ...] = ()

    @property
    def size(self) -> int:
        """The number of angles."""
        one_qubit_gates = self.width + 2 * len(self.cnots)
        return one_qubit_gates * self._angles_each

    @property
    def _angles_each(self) -> int:
        """The angles of a one-qubit gate."""
        return 1 if self.is_real else 2

    @cached_property
    def pattern(self) -> tuple[_NameAndWires, ...]:
        """The name and wires of every gate, in order. Each but a CNOT takes the next angle."""
        pattern: list[_NameAndWires] = []
        for wire in range(self.width):
            pattern += self._rotations(wire, "RZ")
        for control, target in self.cnots:
            pattern.append(("CNOT", (control, target)))
            pattern += self._rotations(control, "RZ")
            pattern += self._rotations(target, "RX")
        return tuple(pattern)

    def _rotations(self, wire: int, axis: str) -> list[_NameAndWires]:
        """Return one of the pattern's one-qubit gates: RY, and then `axis` unless it is real."""
        if self.is_real:
            return [("RY", (wire,))]
        return [("RY", (wire,)), (axis, (wire,))]

    def gates(self, angles: Array) -> Gates:
        """Return the circuit at `size` angles. Rotations by zero are kept."""
        return self.filled(np.asarray(angles, float).reshape(self.size).tolist())

    def filled(self, angles: Iterable[Any]) -> Gates:
        """Return the circuit with angles of any type, such as those that train, or batches."""
        remaining = iter(angles)
        gates = []
        for name, wires in self.pattern:
            if name == "CNOT":
                gates.append(Gate(name, wires))
            else:
                gates.append(Gate(name, wires, next(remaining)))
        return Gates(self.width, tuple(gates), order=self.order)

    def angles_from_its_order(self, angles: Array) -> Array:
        """Return this layout's rows of angles, given those of its gates `along_order`.

        Only the first rotations differ, since they are listed wire by wire.
        """
        if not self.order:
            return angles
        count = self.width * self._angles_each
        firsts = angles[:, :count].reshape(len(angles), self.width, -1)
        by_wire = firsts[:, np.argsort(self.order)].reshape(len(angles), count)
        return np.hstack([by_wire, angles[:, count:]])

    def states(self, angles: Array) -> Array:
        """Return the state vector of each row of angles, as rows."""
        dtype = float if self.is_real else complex
        vectors = np.zeros((len(angles), 2**self.width), dtype)
        vectors[:, 0] = 1
        batch_size = max(1, _SIDE_BY_SIDE // 2**self.width)
        for first in range(0, len(angles), batch_size):
            rows = slice(first, first + batch_size)
            batched_gates = self.filled(angles[rows].T)
            states = batched_gates.apply(vectors[rows].T).T
            vectors[rows] = states.real if self.is_real else states
        return vectors

    @classmethod
    def of(cls, gates: Gates, is_real: bool | None = None) -> tuple["Ansatz", Array]:
        """Return the gates' layout, and angles that make their state up to a global phase.

        The layout is real if every rotation is RY, unless `is_real` is False. Gates that follow
        the pattern already give back their own angles, to the last bit.
        """
        rotations = [gate for gate in gates.gates if gate.name != "CNOT"]
        only_ry = all(gate.name == "RY" for gate in rotations)
        if is_real is None:
            is_real = only_ry
        if is_real and not only_ry:
            raise ValueError("A real layout has only RY and CNOT, but these gates have RX or RZ.")
        cnots = tuple((int(control), int(target)) for control, target in gates.cnots)
        ansatz = cls(gates.width, cnots, is_real, gates.order)
        own_pattern = tuple((gate.name, gate.wires) for gate in gates.gates)
        if own_pattern == ansatz.pattern:
            return ansatz, np.array([gate.angle for gate in rotations], float)
        return ansatz, _pattern_angles(gates, is_real)


def _pattern_angles(gates: Gates, is_real: bool) -> Array:
    """Return the angles at which the pattern of some gates' CNOTs makes their state.

    It works from the last gate to the first, since each one-qubit gate hands its first Euler
    rotation back through the CNOT before it.
    """
    # For each wire, the product of the later rotations that have no angles yet.
    unsettled = [np.eye(2, dtype=complex)] * gates.width
    backwards: list[float] = []

    def settle(wire: int, axis: str) -> None:
        matrix = unsettled[wire]
        if is_real:
            cos, sin = matrix[:, 0].real
            backwards.append(2 * np.arctan2(sin, cos))
            handed_back = 0.0
        else:
            euler = euler_angles(matrix.ravel().tolist(), axis)
            backwards.extend([euler.last, euler.middle])
            handed_back = euler.first
        unsettled[wire] = rotation(axis, handed_back)

    for name, wires, angle in reversed(gates.gates):
        if name == "CNOT":
            control, target = wires
            settle(target, "RX")
            settle(control, "RZ")
        else:
            wire = wires[0]
            unsettled[wire] = unsettled[wire] @ rotation(name, angle)
    for wire in reversed(range(gates.width)):
        settle(wire, "RZ")
    return np.array(backwards[::-1])
