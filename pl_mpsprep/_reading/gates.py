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

    def whole_matrix(self) -> Array:
        """Return the matrix on all of `support`."""
        if not self.controls:
            return self.matrix
        size, count = len(self.matrix), len(self.controls)
        first = size * sum(bit << count - k for k, (_, bit) in enumerate(self.controls, 1))
        whole = np.eye(size << count, dtype=complex)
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


def device_operators(gates: Iterable[MatrixGate], labels: WireMap) -> list[Operator]:
    """Return the operators of some gates, with wire k on labels[k]."""
    result: list[Operator] = []
    for gate in (gate.moved(labels) for gate in gates):
        source, wires = gate.source, list(gate.wires)
        if gate.is_noise:
            result.append(qml.QubitChannel(list(gate.matrix), wires))
        elif not gate.controls and isinstance(source, NamedUnitary):
            result.append(source.map_wires(dict(zip(source.wires, wires))))
        elif not gate.controls and source and type(source) in _ROTATIONS:
            result.append(type(source)(float(source.data[0]), wires))
        elif np.abs(gate.matrix - np.eye(len(gate.matrix))).max() > _ROUNDING:
            result += map(_simulated, _unfolded(gate))
    return result


@stored_as("Turn")
class Turn(Operation):
    """A rotation about a Pauli `word`, where its first wires have the control `values`."""

    def __init__(self, angle: Any, wires: Any, word: str, values: Sequence[int]) -> None:
        self._hyperparameters = {"word": word, "values": values}
        super().__init__(angle, wires=wires)

    @property
    def parameter_frequencies(self) -> list[tuple[float, ...]]:
        # Under controls a generator has the eigenvalue 0 beside ±1/2.
        return [(0.5, 1) if self.hyperparameters["values"] else (1,)]

    @staticmethod
    def compute_decomposition(
        angle: Any, wires: Any, word: str, values: Sequence[int]
    ) -> list[Operator]:
        own, controls = tuple(range(len(values), len(wires))), tuple(enumerate(values))
        gate = MatrixGate(qml.PauliRot.compute_matrix(angle, word), own, controls)
        return device_operators([gate], wires)


def trainable_operators(circuit: MatrixCircuit, labels: WireMap) -> list[Operator]:
    """Return what `device_operators` does, with each gate behind the rotations of its angles."""
    result, angles = list[Operator](), iter(circuit.angles)
    for gate in circuit.gates:
        wires, values = list(gate.moved(labels).support), [value for _, value in gate.controls]
        words = (pauli_word(int(word), len(gate.wires)) for word in gate.words)
        result += [Turn(next(angles), wires, word, values) for word in words]
        result += device_operators([gate], labels)
    return result


def _is_flip(gate: MatrixGate) -> bool:
    return bool(gate.controls) and np.array_equal(gate.matrix, _FLIP)


def _simulated(gate: MatrixGate) -> Operator:
    wires, values = list(gate.support), [value for _, value in gate.controls]
    if not _is_flip(gate):
        return qml.QubitUnitary(np.ascontiguousarray(gate.whole_matrix()), wires)
    return qml.CNOT(wires) if values == [1] else qml.MultiControlledX(wires, values)


def _unfolded(gate: MatrixGate) -> Iterator[MatrixGate]:
    """Yield the same gate such that only flips have many controls: a phase for each eigenvector."""
    if not gate.controls or len(gate.support) <= _FOLDED_WIRES or _is_flip(gate):
        yield gate
        return
    triangle, basis = schur(gate.matrix, "complex")
    yield MatrixGate(dagger(basis), gate.wires)
    for bits, phase in zip(np.ndindex((2,) * len(gate.wires)), np.angle(triangle.diagonal())):
        if phase:
            yield from _phase(phase, (*gate.controls, *zip(gate.wires, bits)))
    yield MatrixGate(basis, gate.wires)


def _phase(phase: float, pattern: Controls) -> Iterator[MatrixGate]:
    """Yield exp(i phase) on the states that match a pattern."""
    for count, (wire, value) in reversed(list(enumerate(pattern))):
        # The last wire's projector is (1 ± Z) / 2. A flip turns the sense of a second half around.
        half = np.diag(np.exp((-1) ** value * phase * np.array([0.25j, -0.25j])))
        flip = [MatrixGate(_FLIP, (wire,), pattern[:count])]
        yield from [MatrixGate(half, (wire,)), *flip, MatrixGate(half.conj(), (wire,)), *flip]
        phase /= 2
    yield MatrixGate(np.exp(1j * phase) * np.eye(2), (pattern[0][0],))
