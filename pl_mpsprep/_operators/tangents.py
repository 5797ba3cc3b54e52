"""A `Tangent` as operators: Pauli rotations by zero, through which tensors get their gradients."""

from collections.abc import Hashable, Iterable, Sequence
from typing import Any, NamedTuple

import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._circuit.description import Step, Tangent

_ONE_WIRE_ROTATIONS = {"X": qml.RX, "Y": qml.RY, "Z": qml.RZ}


class _Bridge(NamedTuple):
    """A CZ or a CNOT from one place in a Pauli word, its `control`, to the place before."""

    gate: type[Operator]
    control: int

    def operator(self, wires: Sequence[Hashable]) -> Operator:
        """Return the gate, with place k of the word on wires[k]."""
        return self.gate([wires[self.control], wires[self.control - 1]])


def tangent_operators(
    step: Step,
    angles: Iterable[Any],
    wires: Sequence[Hashable],
    *,
    line: bool,
    controlled: bool = False,
) -> list[Operator]:
    """Return a tangent's rotations. Their angles are zero, so their order does not matter.

    Args:
        step: the tangent, or its inverse. Its own wires are not read.
        angles: one for each of its Pauli words.
        wires: one for each letter of a word.
        line: whether a rotation may only join neighbouring wires.
        controlled: whether the result will stand under `qml.ctrl`.
    """
    tangent = step.operation
    if not isinstance(tangent, Tangent):
        raise NotImplementedError(f"A {type(tangent).__name__} has no Pauli rotations.")
    result = []
    for word, angle in zip(tangent.words, angles):
        if step.inverse:
            angle = -angle
        bridges: list[_Bridge] = []
        if line:
            word, bridges = _without_inner_identities(word)
        result += [bridge.operator(wires) for bridge in bridges]
        rotation = _pauli_rotation(word, angle, wires)
        if controlled:
            # This also takes `rotation` off PennyLane's queue, if it queues other gates for it.
            result += _with_one_wire_rotations(rotation)
        else:
            result.append(rotation)
        result += [bridge.operator(wires) for bridge in reversed(bridges)]
    return result


def _pauli_rotation(word: str, angle: Any, wires: Sequence[Hashable]) -> Operator:
    """Return exp(-i angle word / 2), on only those of the wires whose letter is not I."""
    letters = word.replace("I", "")
    active_wires = [wire for letter, wire in zip(word, wires) if letter != "I"]
    if letters in _ONE_WIRE_ROTATIONS:
        return _ONE_WIRE_ROTATIONS[letters](angle, active_wires)
    return qml.PauliRot(angle, letters, active_wires)


def _without_inner_identities(word: str) -> tuple[str, list[_Bridge]]:
    """Return a Pauli word with Z for each I between its other letters, and the gates that do that.

    Conjugated by those gates in their order, `word` becomes the new one. A CZ turns X I into X Z,
    and a CNOT from the second wire turns Y I and Z I into Y Z and Z Z.
    """
    start = len(word) - len(word.lstrip("I"))
    stop = len(word.rstrip("I"))
    letters = list(word)
    bridges = []
    for place in range(start, stop):
        if letters[place] == "I":
            letters[place] = "Z"
            gate = qml.CZ if letters[place - 1] == "X" else qml.CNOT
            bridges.append(_Bridge(gate, control=place))
    return "".join(letters), bridges


def _with_one_wire_rotations(operator: Operator) -> list[Operator]:
    """Return an operator as gates whose rotations each act on one wire, and queue those instead.

    PennyLane cannot differentiate a rotation of several wires under a control.
    """
    if operator.name not in ("PauliRot", "MultiRZ"):
        return [operator]
    qml.QueuingManager.remove(operator)
    gates = []
    with qml.QueuingManager.stop_recording():
        for factor in operator.decomposition():
            gates += _with_one_wire_rotations(factor)
    return [gate.queue() for gate in gates]
