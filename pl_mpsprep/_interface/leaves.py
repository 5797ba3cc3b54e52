"""The innermost PennyLane operators: small matrices for simulators, which lower to our gates.

Devices accept operators by name. These keep the name QubitUnitary, so simulators apply their
matrices and never pay for synthesis, while `decomposition()` gives the compiled gates.
"""

import uuid
from collections.abc import Hashable, Iterable, Sequence
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._circuit.branch import Move
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Damping,
    Isometry,
    Step,
    Tangent,
    leaves,
    with_neighbours,
)
from pl_mpsprep._interface.internals import NamedUnitary, OwnOperation
from pl_mpsprep._linalg import Array, dagger, widened
from pl_mpsprep._synthesis.gates import Gates

GATES = {"CNOT": qml.CNOT, "RX": qml.RX, "RY": qml.RY, "RZ": qml.RZ}


def gate_operators(gates: Gates, wires: Sequence[Hashable]) -> list[Operator]:
    """Return gates as PennyLane operators, with wire k on wires[k]."""
    operators = [
        GATES[name](*() if name == "CNOT" else (angle,), [wires[k] for k in on])
        for name, on, angle in gates.gates
    ]
    if gates.phase:
        operators.append(qml.GlobalPhase(-gates.phase, wires=[wires[0]]))
    return operators


def tangent_operators(
    step: Step,
    angles: Iterable[Any],
    wires: Sequence[Hashable],
    *,
    line: bool,
    controlled: bool = False,
) -> list[Operator]:
    """Return a tangent's rotations. Their angles are zero, so their order does not matter."""
    operators = []
    words = step.operation.words if isinstance(step.operation, Tangent) else ()
    for word, angle in zip(words, angles):
        word, bridges = _without_gaps(word) if line else (word, [])
        letters = word.replace("I", "")
        on = [wire for letter, wire in zip(word, wires) if letter != "I"]
        angle = -angle if step.inverse else angle
        operators += [gate([wires[k], wires[k - 1]]) for gate, k in bridges]
        single = GATES.get(f"R{letters}")
        rotation = single(angle, on) if single else qml.PauliRot(angle, letters, on)
        operators += _on_single_wires(rotation) if controlled else [rotation]
        operators += [gate([wires[k], wires[k - 1]]) for gate, k in reversed(bridges)]
    return operators


def _without_gaps(word: str) -> tuple[str, list[tuple[Any, int]]]:
    """Return a word on neighbouring wires, and the gates that turn `word` into it.

    Each is controlled by a wire of a gap, which gains a Z, and acts on the wire before.
    """
    letters, bridges = list(word), []
    for k in range(len(word) - len(word.lstrip("I")), len(word.rstrip("I"))):
        if letters[k] == "I":
            letters[k] = "Z"
            bridges.append((qml.CZ if letters[k - 1] == "X" else qml.CNOT, k))
    return "".join(letters), bridges


def _on_single_wires(operator: Operator) -> list[Operator]:
    """Unfold rotations of several wires, which PennyLane cannot differentiate under a control."""
    if operator.name not in ("PauliRot", "MultiRZ"):
        return [operator]
    qml.QueuingManager.remove(operator)
    with qml.QueuingManager.stop_recording():
        parts = [gate for part in operator.decomposition() for gate in _on_single_wires(part)]
    return [part.queue() for part in parts]


def operators(
    compiler: Compiler,
    steps: Iterable[Step],
    wires: Sequence[Hashable],
    *,
    controlled: bool = False,
) -> list[Operator]:
    """Return the operators of steps that hold no herald, with wire k on wires[k]."""
    result: list[Operator] = []
    for step in leaves(steps):
        leaf = step.operation
        if isinstance(leaf, Isometry | Damping):
            on = with_neighbours(step.wires, compiler.spans[leaf], len(wires))
            result.append(Piece(compiler, step._replace(wires=()), [wires[k] for k in on]))
            if controlled:
                qml.QueuingManager.remove(piece := result.pop())
                result.append(ControllablePiece(piece.matrix(), piece.wires, piece))
        elif isinstance(leaf, Tangent):
            labels = [wires[k] for k in step.wires]
            result += tangent_operators(
                step, leaf.angles.unbind(), labels, line=compiler.style.line
            )
        else:
            result += gate_operators(compiler.gates(step), [wires[k] for k in step.wires])
    return result


class Piece(NamedUnitary):
    """An isometry or a damping, completed to a unitary."""

    def __init__(self, compiler: Compiler, step: Step, wires: Any) -> None:
        matrix = compiler.unitary(step.operation)  # type: ignore[arg-type]
        super().__init__(dagger(matrix).copy() if step.inverse else matrix, wires, compiler, step)

    def decomposition(self) -> list[Operator]:
        compiler, step = self.arguments
        return gate_operators(compiler.gates(step), self.wires.labels)

    def adjoint(self) -> "Piece":
        compiler, step = self.arguments
        return Piece(compiler, step._replace(inverse=not step.inverse), self.wires)


class ControllablePiece(OwnOperation):
    """A piece for use under `qml.ctrl`.

    That would turn a real QubitUnitary into a ControlledQubitUnitary, whose synthesis by PennyLane
    drops small angles, and which lightning's adjoint method cannot undo. So lightning gets gates.
    """

    def __init__(self, matrix: Array, wires: Any, piece: Piece) -> None:
        self._hyperparameters = {"piece": piece}
        super().__init__(matrix, wires=wires)

    @staticmethod
    def compute_matrix(matrix: Array, piece: Piece) -> Array:
        return matrix

    @staticmethod
    def compute_decomposition(matrix: Array, wires: Any, piece: Piece) -> list[Operator]:
        compiler, step = piece.arguments
        return gate_operators(compiler.gates(step), wires.labels)


class HeraldMeasurement(qml.ops.MidMeasure):
    """A measurement that must read 0. A device that refuses it quotes it, and so names the cure."""

    def __repr__(self) -> str:
        return f"{super().__repr__()} (a herald; min_success=1 plans a circuit without any)"


class StandIn(NamedUnitary):
    """Part of what a herald does to the prepared state, as a unitary; see `_circuit.branch`.

    The first part of each herald has the `probability` of passing it, and lowers to a measurement
    of its first wire. The others lower to nothing. An inverse can only be simulated.
    """

    def __init__(self, move: Move, probability: float | None, inverse: bool, wires: Any) -> None:
        matrix = widened(dagger(move.matrix) if inverse else move.matrix, len(wires))
        super().__init__(np.ascontiguousarray(matrix), wires, move, probability, inverse)
        self.probability = probability

    def decomposition(self) -> list[Operator]:
        if self.arguments[2]:
            raise heralded_error("qml.adjoint")
        if self.probability is None:
            return []
        return [HeraldMeasurement([self.wires[0]], postselect=0, meas_uid=str(uuid.uuid4()))]

    def adjoint(self) -> "StandIn":
        move, probability, inverse = self.arguments
        return StandIn(move, probability, not inverse, self.wires)


class Projection(NamedUnitary):
    """QPD's |0><0| on the first wire. It keeps its loss of norm, and lowers to a measurement.

    default.tensor takes every one-wire matrix for unitary and then reports wrong values, so a
    second, idle wire comes along.
    """

    def __init__(self, wires: Any) -> None:
        super().__init__(widened(np.diag([1, 0j]), len(wires)), wires)

    def decomposition(self) -> list[Operator]:
        return qml.measure(self.wires[0], postselect=0).measurements

    def adjoint(self) -> Operator:
        raise ValueError("qml.adjoint cannot act on a projection of qpd.channel, which measures.")


def heralded_error(what: str) -> ValueError:
    """Return the error for an attempt to invert or control a measurement."""
    return ValueError(
        f"{what} cannot act on a heralded MPSStatePrep, which measures. Pass min_success=1 for a "
        "circuit without measurements."
    )
