"""The one form of a circuit here: matrices that are fixed, and angles that carry their derivatives.

A gate is M exp(-i Σ a_k P_k / 2), under its controls. M is the operator's matrix as it is now, and
the P_k are the Pauli words along which training can move it. The angles a_k are zero, and torch
knows their derivatives. So every route needs only values, and a slope for each angle.
"""

from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from pennylane.operation import Operator

from pl_mpsprep._linalg import Array, dagger, qubits

Controls = tuple[tuple[Any, int], ...]
"""Wires, each with the value under which a gate acts."""
WireMap = Mapping[Any, Hashable] | Sequence[Hashable]
"""Gives each wire another label."""


class MatrixGate(NamedTuple):
    """A unitary, or a stack of Kraus operators.

    Attributes:
        words: the P_k, as indices of `pauli_coefficients`.
        source: our own copy of an operator with this matrix, whose wires stand for `wires`.
    """

    matrix: Array
    wires: tuple[Any, ...]
    controls: Controls = ()
    words: Sequence[int] = ()
    source: Operator | None = None

    @property
    def support(self) -> tuple[Any, ...]:
        """The controls' wires, and then the gate's own."""
        return (*(wire for wire, _ in self.controls), *self.wires)

    @property
    def is_noise(self) -> bool:
        """Whether this is a channel."""
        return self.matrix.ndim == 3

    def moved(self, position: WireMap) -> "MatrixGate":
        """Return the same gate on other wires."""
        wires = tuple(position[wire] for wire in self.wires)
        controls = tuple((position[wire], value) for wire, value in self.controls)
        return MatrixGate(self.matrix, wires, controls, self.words, self.source)

    def inverse(self) -> "MatrixGate":
        """Return the fixed gate that undoes this one."""
        return MatrixGate(dagger(self.matrix), self.wires, self.controls)

    def rows(self, states: Array) -> Array:
        """Return a view of states (amplitude, lane) where the controls hold, own wires first."""
        width, support = qubits(len(states)), self.support
        order = [*support, *(axis for axis in range(width + 1) if axis not in support)]
        tensor = states.reshape((2,) * width + (-1,)).transpose(order)
        return tensor[tuple(value for _, value in self.controls)]

    def applied(self, states: Array) -> Array:
        """Return states (amplitude, lane) after the gate."""
        rows = self.rows(result := np.array(states, complex, order="C"))
        rows[...] = (self.matrix @ rows.reshape(len(self.matrix), -1)).reshape(rows.shape)
        return result

    def whole_matrix(self) -> Array:
        """Return the matrix on all of `support`."""
        local = self.moved({wire: k for k, wire in enumerate(self.support)})
        return local.applied(np.eye(1 << len(self.support))) if self.controls else self.matrix


@dataclass(frozen=True, eq=False)
class MatrixCircuit:
    """Gates, and the angles of all their words in the same order."""

    gates: Sequence[MatrixGate]
    angles: torch.Tensor

    @cached_property
    def _starts(self) -> list[int]:
        return np.cumsum([0, *(len(gate.words) for gate in self.gates)]).tolist()

    @property
    def wires(self) -> list[Any]:
        """The wires of the gates, by their first use."""
        return list(dict.fromkeys(wire for gate in self.gates for wire in gate.support))

    def indices(self, positions: Iterable[int]) -> list[int]:
        """Return where the angles of some gates are."""
        return [index for k in positions for index in range(*self._starts[k : k + 2])]

    def part(self, positions: Sequence[int]) -> "MatrixCircuit":
        """Return some of the gates."""
        return MatrixCircuit(
            [self.gates[k] for k in positions], self.angles[self.indices(positions)]
        )

    def moved(self, position: Mapping[Any, Hashable]) -> "MatrixCircuit":
        """Return the same circuit on other wires."""
        return MatrixCircuit([gate.moved(position) for gate in self.gates], self.angles)

    def fixed(self) -> "MatrixCircuit":
        """Return the same circuit with nothing to train."""
        gates = [gate._replace(words=()) for gate in self.gates]
        return MatrixCircuit(gates, self.angles.new_zeros(0))

    def __add__(self, later: "MatrixCircuit") -> "MatrixCircuit":
        return MatrixCircuit([*self.gates, *later.gates], torch.cat([self.angles, later.angles]))
