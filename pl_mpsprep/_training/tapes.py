"""Gates as operators for a device: matrices for a simulator, CNOTs and rotations for any other."""

from collections.abc import Hashable, Iterable, Iterator, Sequence
from functools import lru_cache
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator
from scipy.linalg import schur

from pl_mpsprep._interface.internals import NamedUnitary
from pl_mpsprep._interface.leaves import gate_operators
from pl_mpsprep._linalg import PAULIS, Array, apply_on, dagger
from pl_mpsprep._synthesis.isometry import synthesise
from pl_mpsprep._synthesis.target import Shape, Target
from pl_mpsprep._training.gates import Controls, MatrixGate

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


def device_operators(
    gates: Iterable[MatrixGate], labels: Sequence[Hashable], *, lowered: bool = False
) -> list[Operator]:
    """Return the operators of some gates, with wire k on labels[k]."""
    result: list[Operator] = []
    for gate in (gate.moved(labels) for gate in gates):
        source, wires = gate.source, list(gate.wires)
        if gate.is_noise:
            result.append(qml.QubitChannel(list(gate.matrix), wires))
        elif not gate.controls and isinstance(source, NamedUnitary):
            own = source.map_wires(dict(zip(source.wires, wires)))
            result += _basic(own) if lowered else [own]
        elif not gate.controls and source and type(source) in _ROTATIONS:
            result.append(type(source)(float(source.data[0]), wires))
        elif np.abs(gate.matrix - np.eye(len(gate.matrix))).max() > _ROUNDING:
            for part in _unfolded(gate):
                result += _lowered(part) if lowered else [_simulated(part)]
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


def _basic(operator: Operator) -> list[Operator]:
    """Return an operator's own decomposition, down to CNOTs, rotations and measurements."""
    if type(operator) in (qml.CNOT, *_ROTATIONS) or isinstance(operator, qml.ops.MidMeasure):
        return [operator]
    parts = () if type(operator) is qml.GlobalPhase else operator.decomposition()
    return [gate for part in parts for gate in _basic(part)]


def _lowered(gate: MatrixGate) -> list[Operator]:
    """Return PennyLane's decomposition if it has the gate's matrix, and else our own synthesis."""
    if _is_flip(gate):
        return _basic(_simulated(gate))
    matrix, wires = gate.whole_matrix(), gate.support
    if gate.source:
        controls = [f"control {k}" for k in range(len(gate.controls))]
        own, values = [*controls, *gate.source.wires], [value for _, value in gate.controls]
        try:
            parts = _basic(qml.ctrl(gate.source, controls, values) if controls else gate.source)
        except Exception:  # PennyLane has none, or fails at it
            parts = []
        if _have_matrix(parts, own, matrix):
            return [part.map_wires(dict(zip(own, wires))) for part in parts]
    shape = Shape(len(wires), tuple(range(len(wires))), len(matrix))
    left, _, right = np.linalg.svd(matrix)  # it may have been made in single precision
    gates, _ = synthesise(Target(shape, np.eye(len(matrix)), left @ right), "analytic", 0)
    return [basic for part in gate_operators(gates, wires) for basic in _basic(part)]


def _have_matrix(parts: Sequence[Operator], wires: list[Any], matrix: Array) -> bool:
    """Tell whether some operators multiply to a matrix, up to a global phase."""
    if not all(wire in wires for part in parts for wire in part.wires):
        return False
    rest = dagger(matrix)
    for part in parts:
        rest = apply_on(part.matrix(), [*map(wires.index, part.wires)], rest)
    return bool(np.abs(rest - rest[0, 0] * np.eye(len(rest))).max() < 1e-9)
