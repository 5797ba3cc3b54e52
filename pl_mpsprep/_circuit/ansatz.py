"""A circuit as a layout of CNOTs and a vector of angles.

               first, on each wire    after each CNOT, on its control    then on its target
    real       RY                     RY                                 RY
    complex    RY, RZ                 RY, RZ                             RY, RX

The complex pattern loses no freedom. Of three Euler rotations after a CNOT, the first commutes with
it (Z with the control, X with the target) and joins the gates before. On |0> it is only a phase.
"""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.gates import Gate, Gates, euler_angles, rotation

_SIDE_BY_SIDE = 1 << 15  # amplitudes that stay in the cache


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
        return (self.width + 2 * len(self.cnots)) * (1 if self.is_real else 2)

    @cached_property
    def pattern(self) -> tuple[tuple[str, tuple[int, ...]], ...]:
        """The name and wires of every gate, in order. Each but a CNOT takes the next angle."""

        def turns(wire: int, axis: str) -> Iterator[tuple[str, tuple[int, ...]]]:
            return ((name, (wire,)) for name in (("RY",) if self.is_real else ("RY", axis)))

        pattern = [turn for wire in range(self.width) for turn in turns(wire, "RZ")]
        for control, target in self.cnots:
            pattern += [("CNOT", (control, target)), *turns(control, "RZ"), *turns(target, "RX")]
        return tuple(pattern)

    def gates(self, angles: Array) -> Gates:
        """Return the circuit at `size` angles. Rotations by zero are kept."""
        return self.filled(np.asarray(angles, float).reshape(self.size).tolist())

    def filled(self, angles: Iterable[Any]) -> Gates:
        """Return the circuit with angles of any type, such as those that train, or batches."""
        values = iter(angles)
        gates = (
            Gate(name, on, 0.0 if name == "CNOT" else next(values)) for name, on in self.pattern
        )
        return Gates(self.width, tuple(gates), order=self.order)

    def states(self, angles: Array) -> Array:
        """Return the state vector of each row of angles."""
        vectors = np.zeros((len(angles), 1 << self.width), float if self.is_real else complex)
        vectors[:, 0] = 1
        for first in range(0, len(angles), size := max(1, _SIDE_BY_SIDE >> self.width)):
            rows = slice(first, first + size)
            states = self.filled(angles[rows].T).apply(vectors[rows].T).T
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
        if is_real and not only_ry:
            raise ValueError("A real layout has only RY and CNOT, but these gates have RX or RZ.")
        cnots = tuple((int(control), int(target)) for control, target in gates.cnots)
        ansatz = cls(gates.width, cnots, only_ry if is_real is None else is_real, gates.order)
        if tuple(gate[:2] for gate in gates.gates) == ansatz.pattern:
            return ansatz, np.array([gate.angle for gate in rotations], float)
        return ansatz, _angles(gates, ansatz.is_real)


def _angles(gates: Gates, is_real: bool) -> Array:
    """Return the angles of a pattern, from the last gate to the first."""
    later = [np.eye(2, dtype=complex)] * gates.width
    backwards: list[float] = []

    def settle(wire: int, axis: str) -> None:
        if is_real:
            first, turns = 0.0, [2 * np.arctan2(*later[wire][::-1, 0].real)]
        else:
            _, first, *turns = euler_angles(later[wire].ravel().tolist(), axis)
        backwards.extend(reversed(turns))
        later[wire] = rotation(axis, first)

    for name, wires, angle in reversed(gates.gates):
        if name == "CNOT":
            settle(wires[1], "RX")
            settle(wires[0], "RZ")
        else:
            later[wires[0]] = later[wires[0]] @ rotation(name, angle)
    for wire in reversed(range(gates.width)):
        settle(wire, "RZ")
    return np.array(backwards[::-1])
