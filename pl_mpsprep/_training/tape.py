"""A layer's whole circuit as one tape, in plain numbers, for other tools to take."""

import copy
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import pennylane as qml
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._interface.plan import remembered
from pl_mpsprep._operators.internals import private_copy, unrecorded
from pl_mpsprep._planning.options import Options
from pl_mpsprep._reading.observables import with_wires_named
from pl_mpsprep._state.mps import MPS, frozen
from pl_mpsprep._training.preparation import Source, source_template
from pl_mpsprep._training.shifts import lowered, plain_numbers
from pl_mpsprep._types import Labels


def whole_tape(
    source: Source,
    settings: Mapping[str, Any],
    operators: Sequence[Operator],
    measurements: Sequence[MeasurementProcess],
    wires: Labels,
) -> QuantumScript:
    """Return the tape of a source's real gates, a user's own gates, and the measurements.

    It has no `GlobalPhase`, which `qml.to_openqasm` would write as a gate that OpenQASM 2 lacks.

    Args:
        source: what prepares the state.
        settings: the options by which a bare state is planned.
        operators, measurements: the user's own, on the user's labels. They are copied.
        wires: the labels that the state goes on.
    """
    if isinstance(source, MPS):
        source = remembered(frozen(source), Options.parse(settings))
    with unrecorded():
        label_of = dict(enumerate(wires))
        preparation = [gate.map_wires(label_of) for gate in lowered([source_template(source)])]
        gates = [gate for gate in (*preparation, *operators) if type(gate) is not qml.GlobalPhase]
        gates = private_copy(gates, plain_numbers)
        explicit = copy.deepcopy(with_wires_named(measurements, wires))
        # A tape has only the wires that it uses, in the order of their first use.
        opening = [qml.Identity(wire) for wire in _all_wires(wires, [*gates, *explicit])]
    return QuantumScript([*opening, *gates], explicit)


def _all_wires(wires: Labels, steps: Sequence[Operator | MeasurementProcess]) -> Sequence[Hashable]:
    """Return the state's wires and then any others; or 0, 1, … if the labels are just those."""
    labels = dict.fromkeys(wires)
    for step in steps:
        labels.update(dict.fromkeys(step.wires))
    numbers = range(len(labels))
    if set(labels) == set(numbers):
        return numbers
    return list(labels)
