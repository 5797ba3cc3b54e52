"""The one way down from a circuit's steps to PennyLane's operators.

    stages              the named operators of a preparation, which draw like the paper's figures
    operators           what a stage decomposes into: small matrices for simulators
    gate_operators      what those lower to: CNOTs and rotations

Devices accept operators by name. The innermost keep the name QubitUnitary, so simulators apply
their matrices and never pay for synthesis, while `decomposition()` gives the compiled gates.

PennyLane queues an operator when it is made, so each function makes them in the order of time.
"""

import math
from collections.abc import Hashable, Iterable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._circuit.branch import Unitary, outline
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import (
    Damping,
    Fixed,
    Herald,
    Isometry,
    Reflection,
    Routine,
    Step,
    Tangent,
    leaves,
    with_neighbours,
)
from pl_mpsprep._linalg import Array, dagger, widened
from pl_mpsprep._operators.heralds import MaybeHeralded, StandIn
from pl_mpsprep._operators.internals import NamedUnitary, OwnOperation, add_rule, with_parameters
from pl_mpsprep._operators.tangents import tangent_operators
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gates

GATES = {"CNOT": qml.CNOT, "RX": qml.RX, "RY": qml.RY, "RZ": qml.RZ}

_ZERO_STATE = "ZeroState"
"""The name of the first stage, which stands for |0…0> and does nothing."""

_STAGE_NAMES: dict[type, str] = {
    Isometry: "Isometry",
    Damping: "Damping",
    Reflection: "Reflection",
    Tangent: "Tangent",
    Herald: "Herald",
}
"""The name of the stage of each kind of step that may stand outside a named routine."""

_DRAWN_AS = {_ZERO_STATE: "|0⟩", "FixedPointPair": "Pair", "BlockIsometry": "Isometry"}


def gate_operators(gates: Gates, wires: Sequence[Hashable]) -> list[Operator]:
    """Return gates as PennyLane operators, with wire k on wires[k]."""
    result = []
    for name, places, angle in gates.gates:
        labels = [wires[k] for k in places]
        if name == "CNOT":
            result.append(qml.CNOT(labels))
        elif name in GATES:
            result.append(GATES[name](angle, labels))
        else:
            raise NotImplementedError(f"The gate {name} has no PennyLane operator.")
    if gates.phase:
        # PennyLane's GlobalPhase(φ) is exp(-iφ).
        result.append(qml.GlobalPhase(-gates.phase, wires=[wires[0]]))
    return result


def operators(
    compiler: Compiler,
    steps: Iterable[Step],
    wires: Sequence[Hashable],
    *,
    controlled: bool = False,
) -> list[Operator]:
    """Return the innermost operators of steps that hold no herald. Nothing is synthesised.

    A herald among the steps raises NotImplementedError.

    Args:
        compiler: that of the circuit to which the steps belong.
        steps: in the order of time.
        wires: wire k of the steps goes on wires[k].
        controlled: whether the result will stand under `qml.ctrl`.
    """
    result: list[Operator] = []
    for step in leaves(steps):
        leaf = step.operation
        if isinstance(leaf, Isometry | Damping):
            # Its matrix is as wide as the widest piece of its unit; see `Compiler.unitary`.
            places = with_neighbours(step.wires, compiler.unit_widths[leaf], len(wires))
            piece = Piece(compiler, step._replace(wires=()), [wires[k] for k in places])
            if controlled:
                qml.QueuingManager.remove(piece)
                result.append(ControllablePiece(piece.matrix(), piece.wires, piece))
            else:
                result.append(piece)
        elif isinstance(leaf, Tangent):
            labels = [wires[k] for k in step.wires]
            angles = leaf.angles.unbind()
            result += tangent_operators(step, angles, labels, line=compiler.style.line)
        elif isinstance(leaf, Fixed | Reflection):
            labels = [wires[k] for k in step.wires]
            result += gate_operators(compiler.gates(step), labels)
        else:
            raise NotImplementedError(f"A step of the kind {type(leaf).__name__} has no operators.")
    return result


@stored_as("Piece")
class Piece(NamedUnitary):
    """An isometry or a damping, completed to a unitary.

    The `step` says which piece of the compiler's circuit it is, and whether it is inverted. The
    step's own wires are not read.
    """

    def __init__(self, compiler: Compiler, step: Step, wires: Any) -> None:
        matrix = compiler.unitary(step.operation)  # type: ignore[arg-type]
        if step.inverse:
            matrix = dagger(matrix).copy()
        super().__init__(matrix, wires, compiler, step)

    def decomposition(self) -> list[Operator]:
        """Return the piece's CNOTs and rotations. This synthesises the circuit, once."""
        compiler, step = self.arguments
        return gate_operators(compiler.gates(step), self.wires.labels)

    def adjoint(self) -> "Piece":
        compiler, step = self.arguments
        return Piece(compiler, step._replace(inverse=not step.inverse), self.wires)


@stored_as("ControllablePiece")
class ControllablePiece(OwnOperation):
    """A piece for use under `qml.ctrl`, which is not a QubitUnitary by class or by name.

    `qml.ctrl` would turn one into a ControlledQubitUnitary, whose synthesis by PennyLane drops
    small angles, and which lightning's adjoint method cannot undo. So lightning gets gates.
    """

    def __init__(self, matrix: Array, wires: Any, piece: Piece) -> None:
        self._hyperparameters = {"piece": piece}
        super().__init__(matrix, wires=wires)

    @staticmethod
    def compute_matrix(matrix: Array, piece: Piece) -> Array:
        return matrix

    @staticmethod
    def compute_decomposition(matrix: Array, wires: Any, piece: Piece) -> list[Operator]:
        """Return the piece's CNOTs and rotations on the given wires."""
        compiler, step = piece.arguments
        return gate_operators(compiler.gates(step), wires.labels)


@stored_as("Projection")
class Projection(NamedUnitary):
    """QPD's |0><0| on the first wire. It keeps its loss of norm, and lowers to a measurement.

    default.tensor takes every one-wire matrix for unitary and then reports wrong values, so a
    second, idle wire comes along.
    """

    def __init__(self, wires: Any) -> None:
        onto_zero = np.diag([1, 0j])
        super().__init__(widened(onto_zero, len(wires)), wires)

    def decomposition(self) -> list[Operator]:
        """Return a measurement of the first wire that keeps only the shots which read 0."""
        return qml.measure(self.wires[0], postselect=0).measurements

    def adjoint(self) -> Operator:
        """Raise ValueError, since a projection has no inverse."""
        raise ValueError("qml.adjoint cannot act on a projection of qpd.channel, which measures.")


@stored_as("Part")
@dataclass(frozen=True)
class Part:
    """The part of a circuit that one `StageOperator` runs.

    Attributes:
        name: that of the operator.
        identity: a text that stands for the compiler and the step in hashes and equality.
        step: on wires 0, 1, …, which are places among the operator's own.
        unitaries: for a herald, those that simulators apply in its place.
        probability: for a herald, that it passes.
        controlled: whether the operator stands under `qml.ctrl`.
    """

    name: str
    identity: str
    compiler: Compiler = field(compare=False, repr=False)
    step: Step = field(compare=False, repr=False)
    unitaries: tuple[Unitary, ...] = field(default=(), compare=False, repr=False)
    probability: float = 1.0
    controlled: bool = False


@stored_as("StageOperator")
class StageOperator(MaybeHeralded):
    """One named stage. It decomposes straight into innermost operators.

    It has at most one parameter, a vector of angles, which only a tangent's stage reads.
    """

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
        """Return the stage's innermost operators."""
        if part.name == _ZERO_STATE:
            # A device without wires of its own orders them by first use.
            return [qml.Identity(wire) for wire in wires]
        if isinstance(part.step.operation, Herald):
            return _stand_ins(part, wires)
        if isinstance(part.step.operation, Tangent):
            return tangent_operators(
                part.step,
                angles[0],
                wires.labels,
                line=part.compiler.style.line,
                controlled=part.controlled,
            )
        return operators(part.compiler, [part.step], wires.labels, controlled=part.controlled)

    def wrapped_by(self, wrapper: Operator) -> None:
        """Raise ValueError if this is a herald. Under a control, mark this stage as controlled.

        The mark changes this operator in place, so that it decomposes into operators that
        `qml.ctrl` can take.
        """
        super().wrapped_by(wrapper)
        if isinstance(wrapper, qml.ops.Controlled):
            self._hyperparameters = {"part": replace(self.hyperparameters["part"], controlled=True)}

    def adjoint(self) -> "StageOperator":
        """Return the stage that undoes this one."""
        part = self.hyperparameters["part"]
        step = part.step._replace(inverse=not part.step.inverse)
        undone = replace(part, identity=part.identity + "†", step=step)
        return StageOperator(*self.data, wires=self.wires, part=undone)

    def label(self, decimals: Any = None, base_label: str | None = None, cache: Any = None) -> str:
        if base_label:
            return base_label
        label = _DRAWN_AS.get(self.name, self.name)
        if self.hyperparameters["part"].step.inverse:
            label += "†"
        return label


def _stand_ins(herald: Part, wires: qml.wires.Wires) -> list[Operator]:
    """Return an operator for each unitary of a herald. The first one carries its probability."""
    result = []
    for number, unitary in enumerate(herald.unitaries):
        probability = herald.probability if number == 0 else None
        labels = wires.subset(unitary.wires)
        result.append(StandIn(unitary, probability, inverse=False, wires=labels))
    return result


@qml.register_resources({}, exact=False)
def _inverse_rule(*_: Any, base: StageOperator, **__: Any) -> None:
    """Queue a stage's own inverse, as graph decomposition's rule for Adjoint(StageOperator).

    The generic rule would wrap each innermost operator in a lazy Adjoint, and lightning's adjoint
    method gets the gradient of Adjoint(PauliRot) wrong. Declaring no cost makes this rule win.
    """
    base.adjoint()


add_rule(StageOperator, dict.fromkeys([*GATES.values(), qml.GlobalPhase], 1))
qml.add_decomps("Adjoint(StageOperator)", _inverse_rule)
qml.ops.functions.bind_new_parameters.register(StageOperator, with_parameters)


def stages(compiler: Compiler, identity: str, wires: Sequence[Hashable]) -> list[Operator]:
    """Return the stages of a circuit's successful branch, after one that stands for |0…0>.

    Fixed gates outside any named routine come as they are, and not as a stage.

    Args:
        compiler: the circuit.
        identity: a text that only circuits of the same gates share.
        wires: wire k of the circuit goes on wires[k].
    """
    outlined = outline(compiler)
    ignored_angles = _ignored_angles(stage.step for stage in outlined)
    # Only the product of the heralds' probabilities is ever reported, so each gets the same.
    herald_count = sum(1 for stage in outlined if stage.unitaries)
    probability = math.exp(compiler.circuit.odds.log_success / max(1, herald_count))

    no_step = Step(Routine(()), ())
    start = Part(_ZERO_STATE, "", compiler, no_step)
    result: list[Operator] = [StageOperator(*ignored_angles, wires=wires, part=start)]
    for number, (step, unitaries) in enumerate(outlined):
        labels = [wires[k] for k in step.wires]
        if isinstance(step.operation, Fixed):
            result += gate_operators(compiler.gates(step), labels)
            continue
        part = Part(
            name=_stage_name(step),
            identity=f"{identity}:{number}",
            compiler=compiler,
            step=step._replace(wires=range(len(step.wires))),
            unitaries=unitaries,
            probability=probability,
        )
        if isinstance(step.operation, Tangent):
            result.append(StageOperator(step.operation.angles, wires=labels, part=part))
        else:
            result.append(StageOperator(*ignored_angles, wires=labels, part=part))
    return result


def _ignored_angles(steps: Iterable[Step]) -> list[torch.Tensor]:
    """Return the parameters for stages that read none: the first tangent's angles, if there is one.

    The adjoint method of default.qubit decomposes only operators that train, and asks the others
    for their matrices, which stages lack. So if any stage has angles, all must hold some.
    """
    for step in steps:
        if isinstance(step.operation, Tangent):
            return [step.operation.angles]
    return []


def _stage_name(step: Step) -> str:
    """Return the name of a step's operator: a routine's own, or else that of the kind of step."""
    if isinstance(step.operation, Routine):
        return step.operation.name
    kind = type(step.operation)
    if kind not in _STAGE_NAMES:
        raise NotImplementedError(f"A step of the kind {kind.__name__} has no stage.")
    return _STAGE_NAMES[kind]
