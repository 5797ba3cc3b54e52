"""Matrix gates as operators for a plain simulator."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operation, Operator
from scipy.linalg import schur

from pl_mpsprep._interface.internals import NamedUnitary
from pl_mpsprep._linalg import PAULIS, dagger, pauli_word
from pl_mpsprep._training.gates import Controls, MatrixCircuit, MatrixGate, WireMap

_ROTATIONS = (qml.RX, qml.RY, qml.RZ)
_FOLDED_WIRES = 6  # up to which controls become part of a matrix
_FLIP = PAULIS[1]
_ROUNDING = 1e-14  # within which a gate is the identity, as the rotations of a staircase are


def fused(gates: Iterable[MatrixGate]) -> list[MatrixGate]:
    """Return fixed gates with each wire's consecutive one-qubit gates as one."""
    result: list[MatrixGate] = []
    latest: dict[int, int] = {}  # where a wire's last gate stands, if it is on that wire alone
    for gate in gates:
        if len(support := gate.support) > 1:
            for wire in support:
                latest.pop(wire, None)
            result.append(gate)
        elif (place := latest.setdefault(support[0], len(result))) < len(result):
            result[place] = MatrixGate(gate.matrix @ result[place].matrix, support)
        else:
            result.append(MatrixGate(gate.matrix, support))
    return result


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


@lru_cache(maxsize=1024, typed=True)
def _cnot(control: Hashable, target: Hashable) -> Operator:
    """Making one takes longer than applying it to a light cone."""
    return qml.CNOT([control, target])


def _simulated(gate: MatrixGate) -> Operator:
    wires, values = list(gate.support), [value for _, value in gate.controls]
    if not _is_flip(gate):
        return qml.QubitUnitary(np.ascontiguousarray(gate.whole_matrix()), wires)
    return _cnot(*wires) if values == [1] else qml.MultiControlledX(wires, values)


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
