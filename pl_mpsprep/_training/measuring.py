"""Measure one circuit on a device, with its projections, and with shots the error of each value.

A projection is a measurement that must read 0. It runs in the first way that the device allows:

    without shots   as it stands, if it is a herald and the device can postselect;
                    as the matrix |0><0| on a simulator, whose state then loses norm;
    else            copied by a CNOT to a spare wire, its flag, which is measured at the end;
    with shots      in place, if there are no spare wires.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.exceptions import DeviceError, WireError
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript
from torch.overrides import TorchFunctionMode

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._reading.observables import (
    Marginal,
    Measured,
    Summand,
    measurement_of,
    outputs,
    summands,
)
from pl_mpsprep._training.devices import STATE_VECTOR, is_plain, simulator

BINS = 48
"""The parts into which shots are cut. Their spread gives the error of values and gradients."""

_DEVICE_BINS = 16  # as many, where the device evaluates each part
_INTO_Z = {"X": (qml.RY, -np.pi / 2), "Y": (qml.RX, np.pi / 2)}
_ONE = np.ones(1)


class Meter(NamedTuple):
    """What to measure, in PennyLane's form and in ours, on the wires of a device.

    Attributes:
        discards: whether a run that fails a projection is left out. If not it counts as 0, but for
            constant terms, and the error of each value is wanted too.
    """

    measurements: Sequence[MeasurementProcess]
    items: Sequence[Measured]
    wires: Sequence[Hashable]
    spare: Sequence[Hashable]
    discards: bool


def is_projection(operator: Operator) -> bool:
    """Tell whether an operator is a projection, as a matrix or lowered."""
    return isinstance(operator, Projection | qml.ops.MidMeasure)


def exact_values(operators: Sequence[Operator], meter: Meter, device: Device) -> torch.Tensor:
    """Return the outputs without shots, and a last entry of 1. Torch follows live parameters."""
    tape = QuantumScript(operators, meter.measurements)
    if is_plain(device) or not any(map(is_projection, operators)):
        return _executed(tape, device)[0]
    if meter.discards:
        with suppress(DeviceError, WireError, ValueError):
            return _executed(tape, device)[0]
    if not simulator(device):
        raise ValueError(
            f"{device.name} cannot apply a projection to its state; to sample, pass shots= here."
        )
    # default.tensor is right only for a projection that comes with an idle wire.
    width = 1 + (simulator(device) == "default.tensor")
    matrices = [
        Projection([*dict.fromkeys([*op.wires, *meter.wires])][:width]) if is_projection(op) else op
        for op in operators
    ]
    count = sum(map(is_projection, operators))
    tapes = preprocessed(tape.copy(operations=matrices), device)
    if tapes and all(sum(type(op) is Projection for op in own) == count for own in tapes):
        return _projected(matrices, (), meter, None, device)[0]
    return _projected(*_with_flags(operators, meter, device), meter, None, device)[0]


def sampled_values(
    operators: Sequence[Operator], meter: Meter, shots: int, device: Device
) -> Array:
    """Return the outputs and the share of shots that passed, over `BINS` rows of deviations.

    The products of two columns' deviations add up to an estimate of their covariance.
    """
    count = sum(map(is_projection, operators))
    # Samples give errors and take any flags on any hardware, or need no spare wire. But they are
    # not what the user measures, so they serve only if the device's transforms cannot tell.
    needs_samples = count > len(meter.spare) if simulator(device) else count or not meter.discards
    by_samples = is_plain(device) or (needs_samples and _samples_alike(meter, device))
    bins = 1 if meter.discards else min(shots, BINS if by_samples else _DEVICE_BINS)
    sizes = (shots + np.arange(bins)) // bins
    if by_samples:
        scores = _scores(operators, meter, shots, device)
        means = np.add.reduceat(scores, sizes.cumsum() - sizes) / sizes[:, None]
    elif count:
        flagged = _with_flags(operators, meter, device)
        means = as_numpy(_projected(*flagged, meter, sizes.tolist(), device))
    else:
        tape = QuantumScript(operators, meter.measurements, sizes.tolist())
        means = as_numpy(_executed(tape, device))
    if meter.discards:
        if not means[0, -1]:
            raise RuntimeError(
                f"Every one of {shots} shots failed a herald. Use more shots, or a higher "
                "min_success."
            )
        return means
    rows = np.zeros((1 + BINS, means.shape[1]))
    rows[0] = sizes @ means / shots
    # One shot has no spread, and its square bounds the variance from above.
    spread = (means - rows[0]) / (bins - 1) ** 0.5 if bins > 1 else means
    rows[1 : 1 + bins] = spread * np.sqrt(sizes / shots)[:, None]
    return rows


class _Numerics(TorchFunctionMode):
    """Mends two of PennyLane's uses of torch.

    Lightning returns Python floats, which would get torch's default precision. And default.mixed
    squares the root of each probability, which makes the whole gradient NaN if one is zero.
    """

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func is torch.as_tensor and args and type(args[0]) is float:
            args = (np.float64(args[0]), *args[1:])
        elif func is torch.sqrt:
            args = (args[0] + 1e-300, *args[1:])
        return func(*args, **kwargs or {})


def _executed(tape: QuantumScript, device: Device) -> torch.Tensor:
    """Return what a QNode would, with a row for each bin of shots and a last column of ones."""
    if simulator(device) in STATE_VECTOR and is_plain(device):
        bins = device.execute([tape])
    elif tape.shots.has_partitioned_shots:
        # Some transforms, `add_noise` among them, cannot read a shot vector. They get one bin.
        program, config = device.preprocess()
        tapes, gather = program([tape.copy(shots=tape.shots.total_shots)])
        results = device.execute([own.copy(shots=tape.shots) for own in tapes], config)
        bins = [gather(own)[0] for own in zip(*results)]
    else:
        tapes, gather = [tape], itemgetter(0)
        if simulator(device) == "default.tensor":  # which takes a sum as one matrix on its wires
            tapes, gather = qml.transforms.split_to_single_terms(tape)
        for own in tapes:
            parameters = own.get_parameters(trainable_only=False)
            own.trainable_params = qml.math.get_trainable_indices(parameters)
        with _Numerics():
            bins = [gather(qml.execute(tapes, device, diff_method="best"))]
    rows = ([*row, _ONE] if len(tape.measurements) > 1 else [row, _ONE] for row in bins)
    return torch.stack([torch.cat([as_torch(x).real.flatten() for x in row]) for row in rows])


def preprocessed(tape: QuantumScript, device: Device) -> Sequence[QuantumScript]:
    """Return what a device's transforms make of a tape, or nothing if they refuse it."""
    with suppress(DeviceError, ValueError):
        return device.preprocess()[0]([tape])[0]
    return ()


def _samples_alike(meter: Meter, device: Device) -> bool:
    """Tell whether a device's transforms add the same gates for samples as for other results."""
    wires = [*meter.wires, *meter.spare]
    kinds = qml.sample(wires=wires), qml.probs(wires), qml.expval(qml.prod(*map(qml.Z, wires)))
    first, *others = (
        [tape.operations for tape in preprocessed(QuantumScript([], [kind], 1), device)]
        for kind in kinds
    )
    return len(first) == 1 and all(other in (first, []) for other in others)


def _with_flags(
    operators: Sequence[Operator], meter: Meter, device: Device
) -> tuple[list[Operator], Sequence[Hashable]]:
    """Return the circuit with each projection copied to a spare wire, and those wires."""
    if (count := sum(map(is_projection, operators))) > len(meter.spare):
        raise _short_of_wires(count, meter, device)
    flags = iter(meter.spare)
    copied = [qml.CNOT([op.wires[0], next(flags)]) if is_projection(op) else op for op in operators]
    return copied, meter.spare[:count]


def _short_of_wires(count: int, meter: Meter, device: Device) -> ValueError:
    return ValueError(
        f"{device.name} cannot run a circuit that measures mid-way. With "
        f"{len(meter.wires) + count} wires it would measure only at the end"
        + ("; or plan with min_success=1." if meter.discards else ".")
    )


def _projected(
    operators: Sequence[Operator],
    flags: Sequence[Hashable],
    meter: Meter,
    shots: Sequence[int] | None,
    device: Device,
) -> torch.Tensor:
    """Return the rows of a circuit that loses norm, or whose flags must read 0."""
    unit = qml.Projector([0] * len(flags), flags) if flags else None
    measurements, constants = [], []
    for given, item in zip(meter.measurements, meter.items):
        if isinstance(item, Marginal):
            measurements.append(qml.probs([*item.wires, *flags]) if flags else given)
            constants += [0.0] * outputs(item)
            continue
        # A transform may add a constant term as it stands, whatever the norm.
        rest = PauliSentence({word: weight for word, weight in item.items() if word})
        constants.append(item.get(PauliWord({}), 0.0))
        own = flags or constants[-1]
        measurements.append(measurement_of(rest, meter.wires[0], unit) if own else given)
    if flags or meter.discards:
        measurements.append(qml.expval(unit or qml.Hermitian(np.eye(2), meter.wires[:1])))
    rows = _executed(QuantumScript(operators, measurements, shots), device)
    sizes = [outputs(item) << len(flags) * isinstance(item, Marginal) for item in meter.items]
    parts, passed = rows[:, : sum(sizes)].split(sizes, dim=1), rows[:, sum(sizes), None]
    values = torch.cat([part[:, :: 1 << len(flags)] for part in parts], dim=1)
    values = values / passed if meter.discards else values
    return torch.cat([values + torch.tensor(constants, dtype=torch.float64), passed], dim=1)


def _commuting_groups(items: Sequence[Measured]) -> list[tuple[dict[Any, str], list[Summand]]]:
    """Return groups of terms that one basis measures, each with that basis."""
    groups: list[tuple[dict[Any, str], list[Summand]]] = []
    for term in summands(items):
        letters = term.letters.items()
        fits = (g for g in groups if all(g[0].get(wire, p) == p for wire, p in letters))
        if (group := next(fits, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(letters)
        group[1].append(term)
    return groups or [({}, [])]


def _scores(operators: Sequence[Operator], meter: Meter, shots: int, device: Device) -> Array:
    """Return what each shot gives for each output, and whether it passed, from sampled bits."""
    flags: Sequence[Hashable] = ()
    if sum(map(is_projection, operators)) <= len(meter.spare):
        operators, flags = _with_flags(operators, meter, device)
    scores = np.zeros((shots, sum(map(outputs, meter.items)) + 1))
    for basis, terms in (groups := _commuting_groups(meter.items)):
        read = list(basis or meter.wires[:1])
        turns = [_INTO_Z[p][0](_INTO_Z[p][1], [wire]) for wire, p in basis.items() if p != "Z"]
        bits = _bits([*operators, *turns], [*read, *flags], meter, shots, device)
        kept = ~bits[:, len(read) :].any(axis=1)
        if meter.discards and not kept.any():
            return 0 * scores
        scores[:, -1] += kept / len(groups)
        share = kept / kept.mean() if meter.discards else kept
        for term in terms:
            own = bits[:, [*map(read.index, term.letters)]]
            if isinstance(term.what, Marginal):
                levels = own @ (1 << np.arange(own.shape[1])[::-1])
                scores[np.arange(shots), term.output + levels] += share
            else:
                parity = (1 - 2 * own).prod(axis=1)
                scores[:, term.output] += term.weight * (parity * share if term.what else 1)
    return scores


def _bits(
    operators: Sequence[Operator], read: list[Hashable], meter: Meter, shots: int, device: Device
) -> Array:
    """Return for each shot the bits of some wires, and then those of any projections in place."""
    gates = [
        qml.measure([op.wires[0]]).measurements[0] if is_projection(op) else op for op in operators
    ]
    in_place = [qml.sample(qml.ops.MeasurementValue([op])) for op in gates if is_projection(op)]
    tape = QuantumScript(gates, [qml.sample(wires=read), *in_place], shots)
    try:
        (result,) = qml.execute([tape], device, diff_method=None)
    except Exception as error:  # each plugin has its own way to refuse
        if not in_place:
            raise
        raise _short_of_wires(len(in_place), meter, device) from error
    parts = result if in_place else [result]
    return np.hstack([np.reshape(part, (shots, -1)) for part in parts]).astype(int)
