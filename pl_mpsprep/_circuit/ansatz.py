"""A circuit as a layout of CNOTs and a vector of angles.

               first, on each wire    after each CNOT, on its control    then on its target
    real       RY                     RY                                 RY
    complex    RY, RZ                 RY, RZ                             RY, RX

The complex pattern loses no freedom. Of three Euler rotations after a CNOT, the first commutes with
it (Z with the control, X with the target) and joins the gates before. On |0> it is only a phase.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._synthesis.gates import Gate, Gates, cnot_permutation, euler_angles, rotation

_SIDE_BY_SIDE = 1 << 15  # amplitudes that stay in the cache


@dataclass(frozen=True)
class Ansatz:
    """A pattern of rotations around `cnots`, the (control, target) pairs in the order of time."""

    width: int
    cnots: tuple[tuple[int, int], ...]
    is_real: bool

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
        values = iter(np.asarray(angles, float).reshape(self.size).tolist())
        gates = (
            Gate(name, on, 0.0 if name == "CNOT" else next(values)) for name, on in self.pattern
        )
        return Gates(self.width, tuple(gates))

    def states(self, angles: Array) -> Array:
        """Return the state vector of each row of angles."""
        vectors = np.zeros((len(angles), 1 << self.width), float if self.is_real else complex)
        for first in range(0, len(angles), size := max(1, _SIDE_BY_SIDE >> self.width)):
            vectors[first : first + size] = self._run(angles[first : first + size].T / 2).T
        return vectors

    def _run(self, halves: Array) -> Array:
        """Run the gates with the samples along the last axis, which numpy vectorises."""
        state = np.zeros((1 << self.width, halves.shape[1]), float if self.is_real else complex)
        state[0], turns = 1, zip(np.cos(halves), np.sin(halves))
        for name, wires in self.pattern:
            if name == "CNOT":
                state = state.take(cnot_permutation(wires[0], wires[1], self.width), axis=0)
                continue
            cos, sin = next(turns)
            low, high = state.reshape(1 << wires[0], 2, -1, len(cos)).swapaxes(0, 1)
            if name == "RZ":
                low[:], high[:] = (cos - 1j * sin) * low, (cos + 1j * sin) * high
            else:
                up, down = (-sin, sin) if name == "RY" else (-1j * sin,) * 2
                low[:], high[:] = cos * low + up * high, down * low + cos * high
        return state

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
        ansatz = cls(gates.width, cnots, only_ry if is_real is None else is_real)
        if tuple(gate[:2] for gate in gates.gates) == ansatz.pattern:
            return ansatz, np.array([gate.angle for gate in rotations], float)
        return ansatz, (_summed if ansatz.is_real else _gathered)(gates)


def _summed(gates: Gates) -> Array:
    """Return the angles of the real pattern."""
    angles, latest = [0.0] * gates.width, list(range(gates.width))
    for name, wires, angle in gates.gates:
        if name == "CNOT":
            latest[wires[0]], latest[wires[1]] = len(angles), len(angles) + 1
            angles += [0.0, 0.0]
        else:
            angles[latest[wires[0]]] += angle
    return np.array(angles)


def _gathered(gates: Gates) -> Array:
    """Return the angles of the complex pattern, from the last gate to the first."""
    later = [np.eye(2, dtype=complex)] * gates.width
    backwards: list[float] = []

    def settle(wire: int, axis: str) -> None:
        _, first, middle, last = euler_angles(later[wire].ravel().tolist(), axis)
        backwards.extend((last, middle))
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
