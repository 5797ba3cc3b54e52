"""The one form of a circuit here: matrices that are fixed, and angles that carry their derivatives.

A gate is M exp(-i Σ a_k P_k / 2), under its controls. M is the operator's matrix as it is now, and
the P_k are the Pauli words along which training can move it. The angles a_k are zero, and torch
knows their derivatives. So every route needs only values, and a slope for each angle.

A plain simulator gets these matrices as operators, and each angle as a `Turn`.
"""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operation, Operator
from scipy.linalg import schur

from pl_mpsprep._linalg import PAULIS, Array, Controls, dagger, pauli_word
from pl_mpsprep._operators.internals import NamedUnitary
from pl_mpsprep._pickling import stored_as

_ROTATIONS = (qml.RX, qml.RY, qml.RZ)
_FOLDED_WIRES = 6  # up to which controls become part of a matrix
_FLIP = PAULIS[1]
_ROUNDING = 1e-14  # within which a gate is the identity, as the rotations of a staircase are

WireMap = Mapping[Any, Hashable] | Sequence[Hashable]
"""Gives each wire another label."""


@stored_as("MatrixGate")
class MatrixGate(NamedTuple):
    """A unitary, or a stack of Kraus operators.

    Attributes:
        matrix: M, on the `wires` alone. Kraus operators are stacked along a first axis.
        controls: further wires, each with the value under which the gate acts.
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

    @property
    def trains(self) -> bool:
        """Whether the gate has any angles."""
        return len(self.words) > 0

    def moved(self, position: WireMap) -> "MatrixGate":
        """Return the same gate, with each wire at its `position`."""
        wires = tuple(position[wire] for wire in self.wires)
        controls = tuple((position[wire], value) for wire, value in self.controls)
        return MatrixGate(self.matrix, wires, controls, self.words, self.source)

    def inverse(self) -> "MatrixGate":
        """Return the fixed gate that undoes this one."""
        return MatrixGate(dagger(self.matrix), self.wires, self.controls)

    def whole_matrix(self) -> Array:
        """Return the matrix on all of `support`: the identity, but where the controls hold."""
        if not self.controls:
            return self.matrix
        size = len(self.matrix)
        control_number = 0  # the controls' values, read as a binary number
        for _, value in self.controls:
            control_number = 2 * control_number + value
        first = control_number * size
        whole = np.eye(2 ** len(self.controls) * size, dtype=complex)
        whole[first : first + size, first : first + size] = self.matrix
        return whole


@stored_as("MatrixCircuit")
@dataclass(frozen=True, eq=False)
class MatrixCircuit:
    """Gates, and the angles of all their words in the same order."""

    gates: Sequence[MatrixGate]
    angles: torch.Tensor

    @cached_property
    def _starts(self) -> list[int]:
        """The index of each gate's first angle, and then the number of all angles."""
        counts = [len(gate.words) for gate in self.gates]
        return np.cumsum([0, *counts]).tolist()

    @property
    def wires(self) -> list[Any]:
        """The wires of the gates, by their first use."""
        return list(dict.fromkeys(wire for gate in self.gates for wire in gate.support))

    def indices(self, positions: Iterable[int]) -> list[int]:
        """Return the indices in `angles` that belong to the gates at some positions."""
        indices: list[int] = []
        for position in positions:
            indices += range(self._starts[position], self._starts[position + 1])
        return indices

    def part(self, positions: Sequence[int]) -> "MatrixCircuit":
        """Return the gates at some positions, with their angles."""
        gates = [self.gates[position] for position in positions]
        return MatrixCircuit(gates, self.angles[self.indices(positions)])

    def moved(self, position: Mapping[Any, Hashable]) -> "MatrixCircuit":
        """Return the same circuit on other wires."""
        return MatrixCircuit([gate.moved(position) for gate in self.gates], self.angles)

    def fixed(self) -> "MatrixCircuit":
        """Return the same circuit with nothing to train."""
        gates = [gate._replace(words=()) for gate in self.gates]
        return MatrixCircuit(gates, self.angles.new_zeros(0))

    def __add__(self, later: "MatrixCircuit") -> "MatrixCircuit":
        return MatrixCircuit([*self.gates, *later.gates], torch.cat([self.angles, later.angles]))


def device_operators(gates: Iterable[MatrixGate], labels: WireMap) -> list[Operator]:
    """Return operators that a plain simulator applies as the gates, with wire k on labels[k].

    Our own pieces and the one-qubit rotations keep their classes. Any other identity is left out.
    """
    result: list[Operator] = []
    for given in gates:
        gate = given.moved(labels)
        original: Any = gate.source
        wires = list(gate.wires)
        if gate.is_noise:
            result.append(qml.QubitChannel(list(gate.matrix), wires))
        elif not gate.controls and isinstance(original, NamedUnitary):
            result.append(original.map_wires(dict(zip(original.wires, wires))))
        elif not gate.controls and type(original) in _ROTATIONS:
            rotation = type(original)
            result.append(rotation(float(original.data[0]), wires))
        elif _differs_from_identity(gate.matrix):
            result += [_as_operator(part) for part in _unfolded(gate)]
    return result


@stored_as("Turn")
class Turn(Operation):
    """A rotation about a Pauli `word`, where its first wires have the control `values`."""

    def __init__(self, angle: Any, wires: Any, word: str, values: Sequence[int]) -> None:
        self._hyperparameters = {"word": word, "values": values}
        super().__init__(angle, wires=wires)

    @property
    def parameter_frequencies(self) -> list[tuple[float, ...]]:
        """The gaps between the generator's eigenvalues, from which PennyLane makes a shift rule."""
        if self.hyperparameters["values"]:  # under controls it has the eigenvalue 0 beside ±1/2
            return [(0.5, 1)]
        return [(1,)]

    @staticmethod
    def compute_decomposition(
        angle: Any, wires: Any, word: str, values: Sequence[int]
    ) -> list[Operator]:
        """Return the rotation as operators for a plain simulator."""
        controls = tuple(enumerate(values))
        targets = tuple(range(len(values), len(wires)))
        gate = MatrixGate(qml.PauliRot.compute_matrix(angle, word), targets, controls)
        return device_operators([gate], wires)


def trainable_operators(circuit: MatrixCircuit, labels: WireMap) -> list[Operator]:
    """Return operators for a plain simulator, with wire k on labels[k].

    Each gate comes as a `Turn` for each of its angles, and then its fixed matrix.
    """
    result: list[Operator] = []
    angles = iter(circuit.angles)
    for gate in circuit.gates:
        wires = list(gate.moved(labels).support)
        control_values = [value for _, value in gate.controls]
        for word in gate.words:
            letters = pauli_word(int(word), len(gate.wires))
            result.append(Turn(next(angles), wires, letters, control_values))
        result += device_operators([gate], labels)
    return result


def _differs_from_identity(matrix: Array) -> bool:
    return np.abs(matrix - np.eye(len(matrix))).max() > _ROUNDING


def _is_controlled_flip(gate: MatrixGate) -> bool:
    return bool(gate.controls) and np.array_equal(gate.matrix, _FLIP)


def _as_operator(gate: MatrixGate) -> Operator:
    """Return a gate as a controlled X if it is one, and else as one matrix with its controls."""
    wires = list(gate.support)
    if not _is_controlled_flip(gate):
        return qml.QubitUnitary(np.ascontiguousarray(gate.whole_matrix()), wires)
    control_values = [value for _, value in gate.controls]
    if control_values == [1]:
        return qml.CNOT(wires)
    return qml.MultiControlledX(wires, control_values)


def _unfolded(gate: MatrixGate) -> Iterator[MatrixGate]:
    """Yield gates that make up a gate, such that only flips have many controls.

    With many controls its whole matrix would be large. So it is applied in its own eigenbasis,
    where it is a controlled phase for each eigenvector.
    """
    if not gate.controls or len(gate.support) <= _FOLDED_WIRES or _is_controlled_flip(gate):
        yield gate
        return
    triangle, eigenvectors = schur(gate.matrix, "complex")
    phases = np.angle(triangle.diagonal())
    basis_states = np.ndindex((2,) * len(gate.wires))
    yield MatrixGate(dagger(eigenvectors), gate.wires)
    for bits, phase in zip(basis_states, phases):
        if phase != 0:
            wire_values = (*gate.controls, *zip(gate.wires, bits))
            yield from _controlled_phase(phase, wire_values)
    yield MatrixGate(eigenvectors, gate.wires)


def _controlled_phase(phase: float, wire_values: Controls) -> Iterator[MatrixGate]:
    """Yield one-qubit gates and flips that multiply by exp(i phase) where all `wire_values` hold.

    The last wire's projector is (1 ± Z) / 2. With Π for that of the wires before it,

        exp(iφ Π (1 ± Z) / 2) = exp(±iφ Π Z / 2) exp(iφ Π / 2).

    The first factor is a controlled rotation. The second is the same task, with a wire fewer and
    half the phase.
    """
    for last in reversed(range(len(wire_values))):
        wire, value = wire_values[last]
        sign = (-1) ** value
        half_rotation = np.diag(np.exp(sign * phase * np.array([0.25j, -0.25j])))
        flip = MatrixGate(_FLIP, (wire,), controls=wire_values[:last])
        # The two halves cancel, unless the flips act and turn the second one's sense around.
        yield MatrixGate(half_rotation, (wire,))
        yield flip
        yield MatrixGate(half_rotation.conj(), (wire,))
        yield flip
        phase /= 2
    # What is left of the phase holds for every state.
    first_wire, _ = wire_values[0]
    yield MatrixGate(np.exp(1j * phase) * np.eye(2), (first_wire,))
