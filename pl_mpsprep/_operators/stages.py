"""The one way down from a circuit's steps to PennyLane's operators.

    stages              the named operators of a preparation, which draw like the paper's figures
    operators           what a stage decomposes into: small matrices for simulators
    gate_operators      what those lower to: CNOTs and rotations

Devices accept operators by name. The innermost keep the name QubitUnitary, so simulators apply
their matrices and never pay for synthesis, while `decomposition()` gives the compiled gates.
"""

import math
import uuid
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._circuit.branch import Unitary, outline
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Damping,
    Fixed,
    Herald,
    Isometry,
    Routine,
    Step,
    Tangent,
    leaves,
    with_neighbours,
)
from pl_mpsprep._linalg import Array, dagger, widened
from pl_mpsprep._operators.internals import (
    NamedUnitary,
    OwnOperation,
    Wrappable,
    add_rule,
    with_parameters,
)
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gates

GATES = {"CNOT": qml.CNOT, "RX": qml.RX, "RY": qml.RY, "RZ": qml.RZ}
_ZERO_STATE = "ZeroState"
_LABELS = {_ZERO_STATE: "|0⟩", "FixedPointPair": "Pair", "BlockIsometry": "Isometry"}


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


@stored_as("Piece")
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


@stored_as("ControllablePiece")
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


@stored_as("HeraldMeasurement")
class HeraldMeasurement(qml.ops.MidMeasure):
    """A measurement that must read 0. A device that refuses it quotes it, and so names the cure."""

    def __repr__(self) -> str:
        return f"{super().__repr__()} (a herald; min_success=1 plans a circuit without any)"


@stored_as("StandIn")
class StandIn(NamedUnitary):
    """Part of what a herald does to the prepared state, as a unitary; see `_circuit.branch`.

    The first part of each herald has the `probability` of passing it, and lowers to a measurement
    of its first wire. The others lower to nothing. An inverse can only be simulated.
    """

    def __init__(
        self, unitary: Unitary, probability: float | None, inverse: bool, wires: Any
    ) -> None:
        matrix = widened(dagger(unitary.matrix) if inverse else unitary.matrix, len(wires))
        super().__init__(np.ascontiguousarray(matrix), wires, unitary, probability, inverse)
        self.probability = probability

    def decomposition(self) -> list[Operator]:
        if self.arguments[2]:
            raise heralded_error("qml.adjoint")
        if self.probability is None:
            return []
        return [HeraldMeasurement([self.wires[0]], postselect=0, meas_uid=str(uuid.uuid4()))]

    def adjoint(self) -> "StandIn":
        unitary, probability, inverse = self.arguments
        return StandIn(unitary, probability, not inverse, self.wires)


@stored_as("Projection")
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


class MaybeHeralded(Wrappable):
    """An operator that refuses to be inverted or controlled if it measures."""

    grad_method = None
    is_rigid = True
    _heralded = False

    def wrapped_by(self, wrapper: Operator) -> None:
        if self._heralded:
            raise heralded_error("qml.adjoint, qml.ctrl or qml.pow")


@stored_as("Part")
@dataclass(frozen=True)
class Part:
    """A step of a circuit on its own wires. Its `identity` stands for it in hashes and equality."""

    name: str
    identity: str
    compiler: Compiler = field(compare=False, repr=False)
    step: Step = field(compare=False, repr=False)
    unitaries: tuple[Unitary, ...] = field(default=(), compare=False, repr=False)
    probability: float = 1.0
    controlled: bool = False


@stored_as("StageOperator")
class StageOperator(MaybeHeralded):
    """One named stage. It decomposes straight into innermost operators."""

    resource_keys = {"stage"}

    def __init__(self, *angles: Any, wires: Any, part: Part) -> None:
        self._hyperparameters = {"part": part}
        self._heralded = isinstance(part.step.operation, Herald)
        super().__init__(*angles, wires=wires)
        self.name = part.name

    @property
    def resource_params(self) -> dict[str, bool]:
        # Any key but num_wires makes graph decomposition hand the hyperparameters to the rule.
        return {"stage": True}

    @staticmethod
    def compute_decomposition(*angles: Any, wires: Any, part: Part) -> list[Operator]:
        if part.name == _ZERO_STATE:
            # A device without wires of its own orders them by first use.
            return [qml.Identity(wire) for wire in wires]
        if isinstance(part.step.operation, Herald):
            return [
                StandIn(
                    unitary, None if k else part.probability, False, wires.subset(unitary.wires)
                )
                for k, unitary in enumerate(part.unitaries)
            ]
        if isinstance(part.step.operation, Tangent):
            kind = {"line": part.compiler.style.line, "controlled": part.controlled}
            return tangent_operators(part.step, angles[0], wires.labels, **kind)
        return operators(part.compiler, [part.step], wires.labels, controlled=part.controlled)

    def wrapped_by(self, wrapper: Operator) -> None:
        super().wrapped_by(wrapper)
        if isinstance(wrapper, qml.ops.Controlled):
            self._hyperparameters = {"part": replace(self.hyperparameters["part"], controlled=True)}

    def adjoint(self) -> "StageOperator":
        part = self.hyperparameters["part"]
        step = part.step._replace(inverse=not part.step.inverse)
        undone = replace(part, identity=part.identity + "†", step=step)
        return StageOperator(*self.data, wires=self.wires, part=undone)

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        inverse = self.hyperparameters["part"].step.inverse
        return base_label or _LABELS.get(self.name, self.name) + "†" * inverse


# The generic rule would wrap each innermost operator in a lazy Adjoint, and lightning's adjoint
# method gets the gradient of Adjoint(PauliRot) wrong. Declaring no cost makes this rule win.
@qml.register_resources({}, exact=False)
def _inverse_rule(*_: Any, base: StageOperator, **__: Any) -> None:
    base.adjoint()


add_rule(StageOperator, dict.fromkeys([*GATES.values(), qml.GlobalPhase], 1))
qml.add_decomps("Adjoint(StageOperator)", _inverse_rule)
qml.ops.functions.bind_new_parameters.register(StageOperator, with_parameters)


def stages(compiler: Compiler, identity: str, wires: Sequence[Hashable]) -> list[Operator]:
    """Return the stages of a circuit's successful branch, with wire k on wires[k]."""
    circuit = compiler.circuit
    steps = outline(compiler)
    # The adjoint method of default.qubit opens only what trains, and takes the rest for matrices.
    # So if any stage has angles, the fixed ones hold some too, which they ignore.
    idle = [s.step.operation.angles for s in steps if isinstance(s.step.operation, Tangent)][:1]
    start = Part(_ZERO_STATE, "", compiler, Step(Routine(()), ()))
    result: list[Operator] = [StageOperator(*idle, wires=wires, part=start)]
    # Only the product of the heralds' probabilities is ever reported.
    probability = math.exp(circuit.odds.log_success / max(1, sum(bool(s.unitaries) for s in steps)))
    for number, (step, unitaries) in enumerate(steps):
        operation, labels = step.operation, [wires[k] for k in step.wires]
        if isinstance(operation, Fixed):
            result += gate_operators(compiler.gates(step), labels)
            continue
        name = operation.name if isinstance(operation, Routine) else type(operation).__name__
        local = step._replace(wires=range(len(step.wires)))
        part = Part(name, f"{identity}:{number}", compiler, local, unitaries, probability)
        angles = [operation.angles] if isinstance(operation, Tangent) else idle
        result.append(StageOperator(*angles, wires=labels, part=part))
    return result
