"""Run whole circuits from |0…0>, for values that torch can differentiate.

`device_values` works on any device: it runs real gates and the user's own operators, as a QNode
does. `matrix_values` is the shortcut for plain simulators. Both take circuits that differ only in
their fixed *heads*; the rest of each is the *tail*. Both return a tensor (head, row, output). Its
first row holds the values, and any others the deviations of `measuring.sampled_values`. With shots,
the last output is the share of them that passed every projection.
"""

from collections.abc import Hashable, Sequence
from contextlib import suppress
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import change
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._reading.circuits import gates_of, innermost, matrix_circuit
from pl_mpsprep._reading.gates import MatrixCircuit, MatrixGate, trainable_operators
from pl_mpsprep._reading.observables import Marginal, Measured, measured, measurement_of
from pl_mpsprep._training.devices import Backend, opened, seeded, simulator
from pl_mpsprep._training.measuring import exact_values, sampled_values
from pl_mpsprep._training.meter import Meter, preprocessed
from pl_mpsprep._training.projections import count_projections
from pl_mpsprep._training.pullback import pulled_back
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.runs import evolved
from pl_mpsprep._training.shifts import Shifts, lowered, parameter_shifts

_SEED_RANGE = 2**62  # below which each circuit's seed is drawn


class Head(NamedTuple):
    """The fixed gates that open one circuit, on the wires 0, 1, …, and that circuit's shots."""

    operators: Sequence[Operator]
    shots: int | None


class _Job(NamedTuple):
    """One circuit for a device, in plain numbers, and the seed of its shots."""

    head: Head
    tail: Sequence[Operator]
    seed: Any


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
    """Return (head, row, output), from real gates: a head, a preparation and a user's circuit.

    Args:
        heads: the opening of each circuit, on the wires 0, 1, ….
        preparation: our own operators that follow each head, on the same wires. They may train.
        operators: the user's own, which come last, on the `labels`.
        measurements: the user's own, on the `labels`.
        labels: the user's name for each of the wires 0, 1, …, or None if it has none.
        backend: where to run.
        discards: whether a shot that fails a projection is left out, as in `Meter`.
    """
    with unrecorded():
        heads = [head._replace(operators=lowered(head.operators)) for head in heads]
        preparation = lowered(preparation, kept=["PauliRot"])

        wires, spare = backend.placement(labels, _most_projections(heads, preparation))
        heads = _moved_heads(heads, wires)
        preparation = _moved(preparation, wires)
        position = dict(zip(labels, wires))
        if any(label is not None and label != wire for label, wire in position.items()):
            operators = innermost(operators, position)
            measurements = [measurement.map_wires(position) for measurement in measurements]

        items = [measured(measurement) for measurement in measurements]
        meter = Meter(measurements, items, wires, spare, discards)

    if not backend.shots:
        with unrecorded():
            tail = [*lowered(preparation), *operators]
        return _followed_values(heads, tail, meter, backend)

    with unrecorded():
        device = opened(backend.device, meter.all_wires)
        sent = []
        for operator in operators:
            sent += _as_sent(operator, wires, device)
        shifts = parameter_shifts(preparation, sent, wires, keeps_idle=bool(simulator(device)))
    return _shifted_values(heads, shifts, meter, backend)


def matrix_values(
    heads: Sequence[Head],
    circuit: MatrixCircuit,
    items: Sequence[Measured],
    width: int,
    backend: Backend,
    *,
    discards: bool,
) -> torch.Tensor:
    """Return (head, row, output), from each head and then a circuit's matrices, on a plain device.

    The heads, the circuit and the `items` to measure are all on the wires 0 to width - 1.
    `discards` says whether a shot that fails a projection is left out, as in `Meter`.
    """
    if not torch.is_grad_enabled():
        circuit = circuit.fixed()
    if backend.gives_amplitudes and len(circuit.angles):
        sweep = partial(_swept, circuit.gates, items, width)
        tables = np.array(backend.shared_out(sweep, heads))
        return _attached(tables[:, None], circuit.angles)

    tail_operators = [gate.source for gate in circuit.gates]
    wires, spare = backend.placement(range(width), _most_projections(heads, tail_operators))
    position = dict(enumerate(wires))
    items = [item.map_wires(position) for item in items]
    with unrecorded():
        if wires != list(range(width)):
            heads = _moved_heads(heads, wires)
        # Lightning renumbers the wires of a tape that skips one, so each is named.
        tail = [*trainable_operators(circuit, wires), qml.Identity(wires)]
        shifts = parameter_shifts([], tail, wires)
        measurements = []
        for item in items:
            measurements += _measurements(item, wires[0], backend)
    meter = Meter(measurements, items, wires, spare, discards)
    return _shifted_values(heads, shifts, meter, backend)


def _moved(operators: Sequence[Operator], wires: Sequence[Hashable]) -> list[Operator]:
    """Return the operators with each wire k moved to wires[k]."""
    position = dict(enumerate(wires))
    return [operator.map_wires(position) for operator in operators]


def _moved_heads(heads: Sequence[Head], wires: Sequence[Hashable]) -> list[Head]:
    """Return the heads with each wire k moved to wires[k]."""
    return [head._replace(operators=_moved(head.operators, wires)) for head in heads]


def _most_projections(heads: Sequence[Head], tail: Sequence[Operator | None]) -> int:
    """Return the most projections that any head has together with the tail."""
    return max(count_projections([*head.operators, *tail]) for head in heads)


def _measurements(item: Measured, wire: Hashable, backend: Backend) -> list[MeasurementProcess]:
    """Return what gives an item's outputs on a plain device. `wire` carries any constant term."""
    if isinstance(item, Marginal) and backend.name == "default.tensor":  # which has no probs
        basis_states = np.ndindex((2,) * len(item.wires))
        return [qml.expval(qml.Projector(bits, item.wires)) for bits in basis_states]
    return [measurement_of(item, wire)]


def _as_sent(operator: Operator, wires: Sequence[Hashable], device: Device) -> list[Operator]:
    """Return what a device with shots gets for one of the user's operators.

    That is the operator itself if PennyLane can shift it and the device takes it. Otherwise it is
    the real gates of its matrices, with a `Turn` for each angle that trains.
    """
    with suppress(Exception):  # PennyLane has many ways to fail
        unshifted = parameter_shifts([], [operator], wires).tails[0]
        trial = QuantumScript(unshifted, [qml.sample(wires=wires)], shots=1)
        if preprocessed(trial, device):
            return [operator]
    same_wires = {wire: wire for wire in wires}
    as_matrices = trainable_operators(matrix_circuit([operator]), same_wires)
    return lowered(as_matrices, kept=["Turn"])


def _followed_values(
    heads: Sequence[Head], tail: Sequence[Operator], meter: Meter, backend: Backend
) -> torch.Tensor:
    """Return (head, 1, output) without shots, from each head followed by the tail.

    PennyLane runs each circuit as a QNode would, so the gradient is that of its own method.
    """

    def run(head: Head, device: Device) -> torch.Tensor:
        with unrecorded():
            return exact_values([*head.operators, *tail], meter, device)

    without_workers = Backend(backend.device)  # torch's graph cannot travel to a worker
    results = without_workers.shared_out(run, heads, meter.all_wires)
    values = torch.stack(results)[:, None]
    # The same values and first derivatives, but a second derivative is refused.
    return values.detach() + change(values)


def _shifted_values(
    heads: Sequence[Head], shifts: Shifts, meter: Meter, backend: Backend
) -> torch.Tensor:
    """Return (head, row, output), with the slopes that parameter shifts give.

    Each head runs before each of `shifts.tails` in plain numbers, and torch gets the slopes
    afterwards. With shots, this draws a seed for each circuit from `backend.seeds`, which moves
    that generator on.
    """
    seeds = backend.seeds
    if seeds is None and isinstance(backend.device, str):
        # Dask runs equal jobs only once, so without seeds of their own they would share shots.
        seeds = np.random.default_rng()
    jobs = []
    for head in heads:
        for tail in shifts.tails:
            seed = None
            if backend.shots and seeds is not None:
                seed = seeds.integers(_SEED_RANGE)
            jobs.append(_Job(head, tail, seed))
    results = backend.shared_out(partial(_job_values, meter), jobs, meter.all_wires)

    by_tail = np.reshape(results, (len(heads), len(shifts.tails), *results[0].shape))
    table = np.moveaxis(by_tail, 1, -1)  # (head, row, output, tail)
    unshifted = table[..., :1]
    slopes = table[..., 1:] @ shifts.weights.T
    return _attached(np.concatenate([unshifted, slopes], axis=-1), shifts.angles)


def _job_values(meter: Meter, job: _Job, device: Device) -> Array:
    """Run one circuit, and return (row, output). Without shots there is a single row."""
    operators = [*job.head.operators, *job.tail]
    with unrecorded(), seeded(device, job.seed):
        if job.head.shots:
            return sampled_values(operators, meter, job.head.shots, device)
        return as_numpy(exact_values(operators, meter, device))[None]


def _attached(numbers: Array, angles: torch.Tensor) -> torch.Tensor:
    """Return values that torch can differentiate by the `angles`, which are all zero.

    The last axis of `numbers` holds a value, and then its slope for each angle.
    """
    table = torch.tensor(numbers)
    values = table[..., 0]
    slopes = table[..., 1:]
    return values + slopes @ angles


def _swept(
    tail: Sequence[MatrixGate], items: Sequence[Measured], width: int, head: Head, device: Device
) -> Array:
    """Return a row for each observable: its value, and then its slope for each angle of the tail.

    The slopes come from a sweep back through the gates. A last row of zeros takes the place of the
    share of shots that passed.

    The circuit is the head and then the tail, from |0…0> on `width` wires. A marginal among the
    `items` raises NotImplementedError.
    """
    if any(isinstance(item, Marginal) for item in items):
        raise NotImplementedError("A sweep through a whole circuit does not handle a Marginal.")
    # Projections cannot be undone, but all come before the first gate that trains.
    first_trained = next(position for position, gate in enumerate(tail) if gate.trains)
    fixed_gates = [*gates_of(head.operators), *tail[:first_trained]]
    swept_gates = tail[first_trained:]

    evolve = partial(evolved, device)
    start = evolve(np.eye(2**width, 1, dtype=complex), fixed_gates)  # from |0…0>, as one column
    end = evolve(start, swept_gates)

    angle_count = sum(len(gate.words) for gate in swept_gates)
    table = np.zeros((len(items) + 1, 1 + angle_count))
    unit_weight = np.ones((1, 1, 1, 1))
    for row, observable in zip(table, items):
        if not observable:  # a sum of no words
            continue
        (image,) = Readout([observable], width).applied(end[None], unit_weight)  # O|ψ>
        row[0] = np.vdot(end, image).real
        _, slopes = pulled_back(swept_gates, evolve, start, end, 2 * image)
        row[1:] = slopes
    return table
