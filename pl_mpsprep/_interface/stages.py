"""The named operators that a preparation decomposes into, which draw like the paper's figures."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._circuit.branch import Move, outline
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import Fixed, Herald, Routine, Step, Tangent
from pl_mpsprep._interface.internals import Wrappable, add_rule, with_parameters
from pl_mpsprep._interface.leaves import (
    GATES,
    StandIn,
    gate_operators,
    heralded_error,
    operators,
    tangent_operators,
)

_ZERO_STATE = "ZeroState"
_LABELS = {_ZERO_STATE: "|0⟩", "FixedPointPair": "Pair", "BlockIsometry": "Isometry"}


class MaybeHeralded(Wrappable):
    """An operator that refuses to be inverted or controlled if it measures."""

    grad_method = None
    _heralded = False

    def wrapped_by(self, wrapper: Operator) -> None:
        if self._heralded:
            raise heralded_error("qml.adjoint, qml.ctrl or qml.pow")


@dataclass(frozen=True)
class Part:
    """A step of a circuit on its own wires. Its `identity` stands for it in hashes and equality."""

    name: str
    identity: str
    compiler: Compiler = field(compare=False, repr=False)
    step: Step = field(compare=False, repr=False)
    moves: tuple[Move, ...] = field(default=(), compare=False, repr=False)
    probability: float = 1.0
    controlled: bool = False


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
                StandIn(move, None if k else part.probability, False, wires.subset(move.wires))
                for k, move in enumerate(part.moves)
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
    probability = math.exp(circuit.odds.log_success / max(1, sum(bool(s.moves) for s in steps)))
    for number, (step, moves) in enumerate(steps):
        operation, labels = step.operation, [wires[k] for k in step.wires]
        if isinstance(operation, Fixed):
            result += gate_operators(compiler.gates(step), labels)
            continue
        name = operation.name if isinstance(operation, Routine) else type(operation).__name__
        local = step._replace(wires=range(len(step.wires)))
        part = Part(name, f"{identity}:{number}", compiler, local, moves, probability)
        angles = [operation.angles] if isinstance(operation, Tangent) else idle
        result.append(StageOperator(*angles, wires=labels, part=part))
    return result
