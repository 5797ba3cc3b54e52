"""Run whole circuits from |0…0>, for values that torch can differentiate.

`device_values` is the plain route: real gates and the user's own operators, as a QNode runs them.
`matrix_values` is the shortcut for plain simulators. Both take circuits that differ only in their
fixed *heads*, and return a tensor (circuit, row, output). Its first row holds the values, and any
others the deviations of `measuring.sampled_values`. The last output is the share that passed.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from itertools import chain, count
from typing import NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import change
from pl_mpsprep._interface.lowering import GATE_SET
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._operators.internals import private_copy, unrecorded
from pl_mpsprep._reading.circuits import gates_of, innermost, matrix_circuit
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate, Turn, trainable_operators
from pl_mpsprep._reading.observables import Marginal, Measured, measured, measurement_of
from pl_mpsprep._training.devices import Backend, opened, seeded, simulator
from pl_mpsprep._training.measuring import (
    Meter,
    exact_values,
    is_projection,
    preprocessed,
    sampled_values,
)
from pl_mpsprep._training.pullback import evolved, pulled_back
from pl_mpsprep._training.readout import Readout


class Head(NamedTuple):
    """The fixed gates that open one circuit, on the wires 0, 1, …, and that circuit's shots."""

    operators: Sequence[Operator]
    shots: int | None


class _Shifts(NamedTuple):
    """Gates and their shifted copies. Row k of `weights` makes of those the slope of angle k."""

    tails: Sequence[Sequence[Operator]]
    weights: Array
    angles: torch.Tensor


def device_values(
    heads: Sequence[Head],
    preparation: Sequence[Operator],
    operators: Sequence[Operator],
    measurements: Sequence[MeasurementProcess],
    labels: Sequence[Hashable],
    backend: Backend,
    *,
    discards: bool,
) -> torch.Tensor:
    """Run the real gates of each head and of a preparation, and then a user's operators.

    The first two are on the wires 0, 1, …, and the rest is on the `labels` of those wires.
    """
    with unrecorded():
        heads = [head._replace(operators=_lowered(head.operators)) for head in heads]
        preparation = _lowered(preparation, "PauliRot")
        wires, spare = backend.placement(labels, _most_projections(heads, preparation))
        heads = [head._replace(operators=_moved(head.operators, wires)) for head in heads]
        preparation, position = _moved(preparation, wires), dict(zip(labels, wires))
        if any(label not in (None, wire) for label, wire in position.items()):
            operators = innermost(operators, position)
            measurements = [measurement.map_wires(position) for measurement in measurements]
        meter = Meter(measurements, [*map(measured, measurements)], wires, spare, discards)
        if backend.shots:
            device = opened(backend.device, [*wires, *spare])
            operators = [own for one in operators for own in _as_sent(one, wires, device)]
            shifts = _shifts(preparation, operators, wires, keeps_idle=bool(simulator(device)))
        else:
            tail = [*_lowered(preparation), *operators]
    if backend.shots:
        return _shifted_values(heads, shifts, meter, backend)

    def run(head: Head, device: Device) -> torch.Tensor:
        with unrecorded():
            return exact_values([*head.operators, *tail], meter, device)

    here = Backend(backend.device)  # torch's graph cannot travel to a worker
    values = torch.stack(here.shared_out(run, heads, [*wires, *spare]))[:, None]
    return values.detach() + change(values)


def matrix_values(
    heads: Sequence[Head],
    circuit: MatrixCircuit,
    items: Sequence[Measured],
    width: int,
    backend: Backend,
    *,
    discards: bool,
) -> torch.Tensor:
    """Run each head and then a circuit's matrices, all on the wires 0 to width - 1."""
    circuit = circuit if torch.is_grad_enabled() else circuit.fixed()
    if backend.gives_amplitudes and len(circuit.angles):
        sweep = partial(_swept, circuit.gates, items, width)
        return _attached(np.array(backend.shared_out(sweep, heads))[:, None], circuit.angles)
    sources = [gate.source for gate in circuit.gates]
    wires, spare = backend.placement(range(width), _most_projections(heads, sources))
    items = [item.map_wires(dict(enumerate(wires))) for item in items]
    with unrecorded():
        if wires != list(range(width)):
            heads = [head._replace(operators=_moved(head.operators, wires)) for head in heads]
        # Lightning renumbers the wires of a tape that skips one, so each is named.
        tail = [*trainable_operators(circuit, wires), qml.Identity(wires)]
        shifts = _shifts([], tail, wires)
        measurements = [own for item in items for own in _measurements(item, wires[0], backend)]
    meter = Meter(measurements, items, wires, spare, discards)
    return _shifted_values(heads, shifts, meter, backend)


def _lowered(operators: Sequence[Operator], *kept: str) -> list[Operator]:
    """Return the gates that `lower` gives, but for those of the `kept` names."""
    (tape,), _ = qml.transforms.decompose(QuantumScript(operators), gate_set={*GATE_SET, *kept})
    return tape.operations


def _moved(operators: Sequence[Operator], wires: Sequence[Hashable]) -> list[Operator]:
    position = dict(enumerate(wires))
    return [operator.map_wires(position) for operator in operators]


def _most_projections(heads: Sequence[Head], tail: Sequence[Operator | None]) -> int:
    return max(sum(map(is_projection, [*head.operators, *tail])) for head in heads)


def _measurements(item: Measured, wire: Hashable, backend: Backend) -> list[MeasurementProcess]:
    if isinstance(item, Marginal) and backend.name == "default.tensor":  # which has no probs
        levels = np.ndindex((2,) * len(item.wires))
        return [qml.expval(qml.Projector(bits, item.wires)) for bits in levels]
    return [measurement_of(item, wire)]


def _as_sent(operator: Operator, wires: Sequence[Hashable], device: Device) -> list[Operator]:
    """Return a user's operator, or its matrices where PennyLane cannot shift it or decompose it."""
    with suppress(Exception):  # it has many ways to fail
        (tail, *_), *_ = _shifts([], [operator], wires)
        if preprocessed(QuantumScript(tail, [qml.sample(wires=wires)], 1), device):
            return [operator]
    return _lowered(
        trainable_operators(matrix_circuit([operator]), {wire: wire for wire in wires}), "Turn"
    )


def _shifts(
    preparation: Sequence[Operator],
    operators: Sequence[Operator],
    wires: Sequence[Hashable],
    keeps_idle: bool = False,
) -> _Shifts:
    """Return PennyLane's parameter shifts. They run once, however often a gradient is asked for.

    A rotation that only carries a derivative would cost CNOTs for nothing, so it is left out where
    it is not shifted. A simulator of noise `keeps_idle` those of a preparation, as a QNode does.
    """
    tape = QuantumScript([*preparation, *operators], [qml.expval(qml.Identity(wires))])
    (tape,), _ = qml.gradients.param_shift.expand_transform(tape)
    # The rotations that carry a SpecialUnitary's derivative vanish from plain numbers, at angle 0.
    # A QNode sends them, so that values and shifts have the same noise.
    (tape,), _ = qml.devices.preprocess.decompose(tape, lambda op: "TmpPauliRot" not in op.name)
    every = tape.get_parameters(trainable_only=False)
    live = sorted(qml.math.get_trainable_indices(every)) if torch.is_grad_enabled() else []
    angles = torch.cat([torch.zeros(0).double(), *(as_torch(every[k]).flatten() for k in live)])
    # PennyLane's own conversion rebinds, which drops the control values of a controlled matrix.
    numbers = private_copy(tape.operations, lambda tensor: as_numpy(tensor).copy()[()])
    plain = QuantumScript(numbers, tape.measurements)
    plain.trainable_params = live
    # The fallback is a difference quotient, which of sampled values would be only noise.
    shifted, slopes = qml.gradients.param_shift(plain, fallback_fn=None) if live else ([], np.array)
    # The slopes are linear in the results, so those of unit vectors are the weights.
    weights = np.reshape(
        slopes(np.eye(len(shifted))) if shifted else [], (len(angles), len(shifted))
    )

    def realised(place: int, operator: Operator) -> list[Operator]:
        if type(operator) is Turn:
            return operator.decomposition() if operator.data[0] else []
        if type(operator) is qml.PauliRot and place < len(preparation):
            return _lowered([operator]) if operator.data[0] or keeps_idle else []
        return [operator]

    tails = [[*chain(*map(realised, count(), own.operations))] for own in (plain, *shifted)]
    return _Shifts(tails, weights, change(angles))


def _shifted_values(
    heads: Sequence[Head], shifts: _Shifts, meter: Meter, backend: Backend
) -> torch.Tensor:
    """Run each head before each tail, in plain numbers, and attach the slopes afterwards."""
    rng = backend.seeds if backend.shots else None
    jobs = [(head, tail, rng and rng.integers(1 << 62)) for head in heads for tail in shifts.tails]
    found = backend.shared_out(partial(_numbers, meter), jobs, [*meter.wires, *meter.spare])
    table = np.moveaxis(np.reshape(found, (len(heads), -1, *found[0].shape)), 1, -1)
    slopes = table[..., 1:] @ shifts.weights.T
    return _attached(np.concatenate([table[..., :1], slopes], axis=-1), shifts.angles)


def _numbers(meter: Meter, job: tuple[Head, Sequence[Operator], int], device: Device) -> Array:
    (head, shots), tail, seed = job
    with unrecorded(), seeded(device, seed):
        if shots:
            return sampled_values([*head, *tail], meter, shots, device)
        return as_numpy(exact_values([*head, *tail], meter, device))[None]


def _attached(numbers: Array, angles: torch.Tensor) -> torch.Tensor:
    """Return values with their derivatives, from a last axis of a value and its slopes."""
    table = torch.tensor(numbers)
    return table[..., 0] + table[..., 1:] @ angles


def _swept(
    tail: Sequence[MatrixGate], items: Sequence[Measured], width: int, head: Head, device: Device
) -> Array:
    """Return each observable's value and slopes, by a sweep back through the gates."""
    # Projections cannot be undone, and all come before the first gate that trains.
    first = next(k for k, gate in enumerate(tail) if len(gate.words))
    evolve, gates = partial(evolved, device), tail[first:]
    start = evolve(np.eye(1 << width, 1, dtype=complex), [*gates_of(head.operators), *tail[:first]])
    end = evolve(start, gates)
    numbers = np.zeros((len(items) + 1, 1 + sum(len(gate.words) for gate in gates)))
    for row, observable in zip(numbers, items):
        if observable:
            (image,) = Readout([observable], width).applied(end[None], np.ones((1, 1, 1, 1)))
            row[0] = np.vdot(end, image).real
            row[1:] = pulled_back(gates, evolve, start, end, 2 * image)[1]
    return numbers
