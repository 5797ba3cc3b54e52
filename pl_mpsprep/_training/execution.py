"""Run one whole circuit from |0…0> on a device, for values, their slopes and their shot noise.

Devices are called with plain numbers, and torch is attached afterwards. That keeps double
precision whatever torch's default is, and lets a circuit travel to another process.
"""

import math
from collections.abc import Callable, Hashable, Iterator, Sequence
from functools import partial
from itertools import accumulate, chain
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence
from pennylane.tape import QuantumScript

from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._linalg import Array, pauli_word
from pl_mpsprep._training.devices import STATE_VECTOR, gives_amplitudes, opened, placement
from pl_mpsprep._training.gates import MatrixGate
from pl_mpsprep._training.observables import expectation
from pl_mpsprep._training.pullback import evolved
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.shots import REPLICAS, Sampler
from pl_mpsprep._training.tapes import device_operators
from pl_mpsprep._training.tiers import pulled_back

# Each is (shift, weight), and counts once more with both signs turned. Under controls a generator
# has the eigenvalue 0 beside ±1/2, which takes a second pair.
_SHIFTS = [(math.pi / 2, 0.5)]
_CONTROLLED_SHIFTS = [(math.pi / 2, (2 + 2**0.5) / 8), (3 * math.pi / 2, (2**0.5 - 2) / 8)]


class Job(NamedTuple):
    """Gates on the wires 0, 1, …, which the user knows by `labels`.

    A shot that fails a projection counts as 0, unless the job `discards` it.
    """

    gates: Sequence[MatrixGate]
    observables: Sequence[PauliSentence]
    labels: Sequence[Hashable]
    shots: int | None = None
    seed: int = 0
    discards: bool = False


class Outcome(NamedTuple):
    """A job's result.

    Attributes:
        numbers: for each observable, its value and then its slope for each angle.
        variances: those of the values, from shots.
        noise: along a first axis, draws that have the covariance of the numbers.
        passed: the shots that passed every projection.
    """

    numbers: Array
    variances: Any = 0.0
    noise: Any = 0.0
    passed: int = 1


def evaluate(job: Job, device: str | Device) -> Outcome:
    """Run a job. Slopes come from amplitudes if the device gives them, and else from shifts."""
    if gives_amplitudes(device, job.shots) and any(len(gate.words) for gate in job.gates):
        return Outcome(_with_slopes(job, opened(device)))
    with unrecorded():
        if not job.shots:
            return Outcome(np.column_stack(list(_exact_columns(job, opened(device)))))
        sampler = Sampler(job.gates, job.labels, device, job.shots, job.seed, job.discards)
        first, *others = (
            [(weight, sampler.measured(job.observables, circuit)) for weight, circuit in column]
            for column in _columns(job.gates, sampler.operators)
        )
        stacked = np.stack([sum(w * got.rows for w, got in own) for own in (first, *others)], -1)
        ((_, plain),) = first
        return Outcome(stacked[0], plain.variances, stacked[1 : 1 + REPLICAS], plain.passed)


def _columns(
    gates: Sequence[MatrixGate], operators_of: Callable[[MatrixGate], list[Operator]]
) -> Iterator[list[tuple[float, list[Operator]]]]:
    """Yield the value and each slope as weighted circuits."""
    parts = [*map(operators_of, gates)]
    plain, starts = [*chain(*parts)], accumulate(map(len, parts), initial=0)
    yield [(1.0, plain)]
    for start, gate in zip(starts, gates):
        for word in gate.words:
            letters, column = pauli_word(int(word), len(gate.wires)), []
            for shift, weight in _CONTROLLED_SHIFTS if gate.controls else _SHIFTS:
                for sign in (1, -1):
                    turn = qml.PauliRot(sign * shift, letters, range(len(letters)))
                    own = operators_of(
                        MatrixGate(turn.matrix(), gate.wires, gate.controls, (), turn)
                    )
                    column.append((sign * weight, plain[:start] + own + plain[start:]))
            yield column


def _exact_columns(job: Job, device: Device) -> Iterator[Array]:
    wires = placement(device, job.labels, len(job.labels))
    moved = (observable.map_wires(dict(enumerate(wires))) for observable in job.observables)
    measurements = [expectation(observable, wires[0]) for observable in moved]
    for column in _columns(job.gates, lambda gate: device_operators([gate], wires)):
        # Lightning renumbers the wires of a tape that skips one, so each is named.
        tapes = ((w, QuantumScript([*own, qml.Identity(wires)], measurements)) for w, own in column)
        yield np.sum([weight * _executed(tape, device) for weight, tape in tapes], axis=0)


def _executed(tape: QuantumScript, device: Device) -> Array:
    if device.name in STATE_VECTOR:
        values = device.execute([tape])
    elif device.name == "default.tensor":  # which would take a sum as one matrix on all its wires
        tapes, gather = qml.transforms.split_to_single_terms(tape)
        values = gather(qml.execute(tapes, device, diff_method=None))
    else:
        values = qml.execute([tape], device)
    return np.reshape(values, -1).astype(float)


def _with_slopes(job: Job, device: Device) -> Array:
    # Projections cannot be undone, and all come before the first gate that trains.
    first = next(k for k, gate in enumerate(job.gates) if len(gate.words))
    evolve, width, gates = partial(evolved, device), len(job.labels), job.gates[first:]
    start = evolve(np.eye(1 << width, 1, dtype=complex), job.gates[:first])
    end = evolve(start, gates)
    numbers = np.zeros((len(job.observables), 1 + sum(len(gate.words) for gate in gates)))
    for row, observable in zip(numbers, job.observables):
        if observable:
            (image,) = Readout([observable], width).applied(end[None], np.ones((1, 1, 1, 1)))
            row[0] = np.vdot(end, image).real
            row[1:] = pulled_back(gates, evolve, start, end, 2 * image)[1]
    return numbers
