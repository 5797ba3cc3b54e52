"""Circuits with projections: measurements on the way that must read 0.

A projection runs in the first way that the device allows:

    without shots   as it stands, if it is a herald and the device can postselect;
                    as the matrix |0><0| on a simulator, whose state then loses norm;
    else            copied by a CNOT to a spare wire, its *flag*, which is measured at the end;
    with shots      in place, if there are no spare wires.

`measuring` makes that choice.
"""

from collections.abc import Hashable, Iterable, Sequence

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript

from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._reading.observables import Marginal, measurement_of, outputs
from pl_mpsprep._training.devices import simulator
from pl_mpsprep._training.meter import Meter, executed


def is_projection(operator: Operator | None) -> bool:
    """Tell whether an operator is a projection, as a matrix or lowered to a measurement."""
    return isinstance(operator, Projection | qml.ops.MidMeasure)


def count_projections(operators: Iterable[Operator | None]) -> int:
    """Return how many of the operators are projections."""
    return sum(1 for operator in operators if is_projection(operator))


def with_matrices(operators: Sequence[Operator], meter: Meter, device: Device) -> list[Operator]:
    """Return the circuit with each projection as the matrix |0><0|."""
    # default.tensor is right only for a projection that comes with an idle wire.
    width = 2 if simulator(device) == "default.tensor" else 1
    result = []
    for operator in operators:
        if is_projection(operator):
            own_wires_first = list(dict.fromkeys([*operator.wires, *meter.wires]))
            result.append(Projection(own_wires_first[:width]))
        else:
            result.append(operator)
    return result


def with_flags(
    operators: Sequence[Operator], meter: Meter, device: Device
) -> tuple[list[Operator], Sequence[Hashable]]:
    """Return the circuit with each projection as a CNOT onto a spare wire, and those flags.

    ValueError is raised if the meter has fewer spare wires than there are projections.
    """
    count = count_projections(operators)
    if count > len(meter.spare):
        raise short_of_wires(count, meter, device)
    flags = meter.spare[:count]
    unused_flags = iter(flags)
    result = []
    for operator in operators:
        if is_projection(operator):
            result.append(qml.CNOT([operator.wires[0], next(unused_flags)]))
        else:
            result.append(operator)
    return result, flags


def short_of_wires(count: int, meter: Meter, device: Device) -> ValueError:
    """Return the error for a device that cannot measure mid-way, and lacks `count` flags."""
    ending = "; or plan with min_success=1." if meter.discards else "."
    return ValueError(
        f"{device.name} cannot run a circuit that measures mid-way. With "
        f"{len(meter.wires) + count} wires it would measure only at the end{ending}"
    )


def projected_values(
    operators: Sequence[Operator],
    flags: Sequence[Hashable],
    meter: Meter,
    shots: Sequence[int] | None,
    device: Device,
) -> torch.Tensor:
    """Return (bin of shots, output) for a circuit that loses norm, or whose flags must read 0.

    With Π for passing, an observable O + c gives <ΠO> / <Π> + c if the meter discards, and else
    <ΠO> + c. The last output is <Π>, or 1 where there are no flags and nothing is discarded.

    Args:
        operators: a circuit from `with_matrices` or from `with_flags`.
        flags: those of `with_flags`, or none.
        meter: what to measure.
        shots: the shots of each bin, or None for one row of exact values.
        device: where to run.
    """
    measurements, constants = _passing_measurements(meter, flags)
    rows = executed(QuantumScript(operators, measurements, shots), device)

    # A marginal has the flags as its last wires, so it has a column for each of their patterns.
    flag_patterns = 2 ** len(flags)
    parts = []
    start = 0
    for item in meter.items:
        if isinstance(item, Marginal):
            stop = start + outputs(item) * flag_patterns
            parts.append(rows[:, start:stop:flag_patterns])  # where every flag reads 0
        else:
            stop = start + 1
            parts.append(rows[:, start:stop])
        start = stop
    values = torch.cat(parts, dim=1)
    passed = rows[:, start, None]  # the column after all the items

    if meter.discards:
        values = values / passed
    values = values + torch.tensor(constants, dtype=torch.float64)
    return torch.cat([values, passed], dim=1)


def _passing_measurements(
    meter: Meter, flags: Sequence[Hashable]
) -> tuple[list[MeasurementProcess], list[float]]:
    """Return measurements to which only passing shots add, and each output's constant term.

    There is one for each of the meter's items, without its constant. If there are flags or the
    meter discards, one more gives the probability of passing.
    """
    all_flags_zero = None
    if flags:
        all_flags_zero = qml.Projector([0] * len(flags), flags)

    measurements = []
    constants: list[float] = []
    for given, item in zip(meter.measurements, meter.items):
        if isinstance(item, Marginal):
            constants += [0.0] * outputs(item)
            if flags:
                measurements.append(qml.probs([*item.wires, *flags]))
            else:
                measurements.append(given)
            continue
        # A transform may add a constant term as it stands, whatever the norm, so it is kept apart.
        constant = item.get(PauliWord({}), 0.0)
        constants.append(constant)
        if flags or constant:
            rest = PauliSentence({word: weight for word, weight in item.items() if len(word) > 0})
            measurements.append(measurement_of(rest, meter.wires[0], all_flags_zero))
        else:
            measurements.append(given)

    if flags:
        measurements.append(qml.expval(all_flags_zero))
    elif meter.discards:
        squared_norm = qml.Hermitian(np.eye(2), meter.wires[:1])
        measurements.append(qml.expval(squared_norm))
    return measurements, constants
