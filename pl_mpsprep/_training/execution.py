"""Run one circuit for the values of observables, their shot noise and their Jacobian.

Devices are called with plain numbers, and torch is attached afterwards. That keeps double
precision whatever torch's default is, and lets a circuit travel to another process.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from contextlib import nullcontext
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord
from pennylane.tape import QuantumScript
from threadpoolctl import threadpool_limits

from pl_mpsprep._autograd import change
from pl_mpsprep._interface.internals import unrecorded, without_state
from pl_mpsprep._interface.leaves import Projection
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._training.observables import expectation
from pl_mpsprep._workers import mapped

STATE_VECTOR = ("lightning.qubit", "default.qubit")
_ANALYTIC = (*STATE_VECTOR, "default.mixed", "default.tensor")  # none of these renormalises
_MAX_DEFERRED_WIRES = 22
_CHUNK = 16


class Job(NamedTuple):
    """A circuit on the wires 0 to width - 1, and the positions of its trainable rotations."""

    operators: Sequence[Operator]
    observables: Sequence[PauliSentence]
    width: int
    trainable: Sequence[int] = ()
    shots: int | None = None
    seed: int = 0


class Outcome(NamedTuple):
    """A job's result. A shot that fails a herald counts as 0 in `values`, and not in `passed`."""

    values: Array
    variances: Array
    jacobian: Array
    jacobian_variances: Array
    passed: int = 1


def device_name(device: Any) -> str:
    """Return the name of a device, given as a name or as an object."""
    if isinstance(device, Device):
        return str(device.name)
    if not isinstance(device, str):
        raise ValueError(f"device must be a PennyLane device or its name; got {device!r}.")
    return device


def capacity(device: Any) -> float:
    """Return the most wires that a device can hold."""
    limit = MAX_DENSE_WIRES if device_name(device) in STATE_VECTOR else math.inf
    return min(limit, len(getattr(device, "wires", None) or ()) or limit)


def check_device(device: Any, width: int, shots: int | None, *, projects: bool = False) -> None:
    """Refuse a device that cannot run a circuit, before any is run."""
    name = device_name(device)
    if shots is None and (name not in _ANALYTIC or getattr(device, "shots", None)):
        raise ValueError(
            f"Exact values need one of {', '.join(_ANALYTIC)}, made without shots; to sample on "
            f"{name}, pass shots= here."
        )
    if shots and name == "default.tensor":
        raise ValueError("default.tensor takes no shots; leave them out, or use lightning.qubit.")
    if getattr(device, "method", None) == "tn" and projects:
        raise ValueError(
            "default.tensor's method='tn' takes every gate for unitary, and QPD's projections are "
            "not. Use method='mps'."
        )
    if width > (limit := capacity(device)):
        raise ValueError(
            f"The circuit takes {width} wires, above the {limit} that this {name} can hold. Use "
            "device='default.tensor', or a device with more wires."
        )


def check_noise(device: Any, operators: Iterable[Operator]) -> None:
    """Refuse a noise channel on a device that holds a pure state."""
    name = device_name(device)
    channel = next((op for op in operators if isinstance(op, qml.operation.Channel)), None)
    if channel and name in (*STATE_VECTOR, "default.tensor"):
        raise ValueError(
            f"circuit holds the noise channel {channel.name}, which {name} cannot apply. Use "
            "device='default.mixed'."
        )


def opened(device: str | Device, seed: int = 0) -> Device:
    """Return a device object. Given no seed, PennyLane's would draw from numpy's global state."""
    if not isinstance(device, str):
        return device
    if device == "default.tensor":
        return qml.device(device, method="mps", cutoff=1e-24)
    return qml.device(device, seed=seed) if device in _ANALYTIC else qml.device(device)


def _on_device(
    group: Sequence[Any], task: Callable[..., Any], device: Any, shared: bool
) -> Iterator[Any]:
    # A device keeps its state between circuits, so workers cannot share one.
    device = copy.deepcopy(device) if shared else device
    # Workers that each start a simulator's own threads slow one another many times over.
    with threadpool_limits(1, "openmp") if shared else nullcontext():
        yield from task(group, device)


def shared_out(
    task: Callable[[Sequence[Any], Any], Iterable[Any]],
    items: Sequence[Any],
    device: Any,
    executor: Executor | None,
) -> list[Any]:
    """Return what a task yields for some items on a device, in chunks on an executor if given."""
    size = max(1, min(_CHUNK, len(items) // 8)) if executor else len(items) or 1
    chunks = [items[k : k + size] for k in range(0, len(items), size)]
    device = without_state(device) if executor else device
    work = partial(_on_device, task=task, device=device, shared=executor is not None)
    return mapped(work, chunks, executor, "Running", "circuit")


def tape_on(
    device: Device,
    operators: Sequence[Operator],
    measurements: Sequence[Any],
    trainable: Sequence[int] = (),
    shots: int | None = None,
) -> QuantumScript:
    """Return a tape on the device's first wires, with the given operators trainable."""
    offsets = np.cumsum([0, *(len(operator.data) for operator in operators)])
    tape = QuantumScript(operators, measurements, shots, offsets[list(trainable)].tolist())
    if not device.wires or device.wires.labels == tuple(range(len(device.wires))):
        return tape
    return qml.map_wires(tape, dict(enumerate(device.wires)))[0][0]


def evaluate(job: Job, device: str | Device) -> Outcome:
    """Run a job: by the adjoint method on a state vector, and else by parameter shifts."""
    with unrecorded():
        device = opened(device, job.seed)
        # Lightning renumbers the wires of a tape that skips one, so each is named.
        job = job._replace(operators=[*job.operators, qml.Identity(range(job.width))])
        if job.trainable and not job.shots and device.name in STATE_VECTOR:
            measurements = [expectation(observable, 0) for observable in job.observables]
            tape = tape_on(device, job.operators, measurements, job.trainable)
            (values,), (jacobian,) = device.execute_and_compute_derivatives([tape])
            values, jacobian = np.reshape(values, -1), np.reshape(jacobian, (len(measurements), -1))
            return Outcome(values, 0 * values, jacobian, 0 * jacobian)
        measure = _sampled if job.shots else _exact
        outcome = measure(job, device)
        slopes = np.zeros((2, len(outcome.values), len(job.trainable)))
        for column, position in enumerate(job.trainable):
            plus, minus = (measure(_shifted(job, position, sign), device) for sign in (1, -1))
            slopes[..., column] = (
                (plus.values - minus.values) / 2,
                (plus.variances + minus.variances) / 4,
            )
        return outcome._replace(jacobian=slopes[0], jacobian_variances=slopes[1])


def attached(outcome: Outcome, angles: torch.Tensor) -> torch.Tensor:
    """Return the values, with their Jacobian as torch's gradient."""
    values = torch.tensor(outcome.values)
    return (
        values + torch.tensor(outcome.jacobian) @ change(angles) if angles.requires_grad else values
    )


def _shifted(job: Job, position: int, sign: int) -> Job:
    operators = list(job.operators)
    angle = operators[position].data[0] + sign * math.pi / 2
    operators[position] = qml.ops.functions.bind_new_parameters(operators[position], [angle])
    return job._replace(operators=operators)


def _exact(job: Job, device: Device) -> Outcome:
    tape = tape_on(
        device, job.operators, [expectation(observable, 0) for observable in job.observables]
    )
    if device.name == "default.tensor":
        # It would contract a sum as one matrix on all of the sum's wires.
        tapes, gather = qml.transforms.split_to_single_terms(tape)
        values = gather(qml.execute(tapes, device, diff_method=None))
    else:
        values = (
            device.execute([tape]) if device.name in STATE_VECTOR else qml.execute([tape], device)
        )
    values = np.reshape(values, -1).astype(float)
    return Outcome(values, 0 * values, np.zeros(0), np.zeros(0))


def _commuting_groups(observables: Sequence[PauliSentence]) -> list[tuple[dict, list[PauliWord]]]:
    """Return groups of words that one basis measures, each with that basis."""
    groups: list[tuple[dict, list[PauliWord]]] = []
    for word in dict.fromkeys(word for sentence in observables for word in sentence):
        fits = (g for g in groups if all(g[0].get(wire, p) == p for wire, p in word.items()))
        if (group := next(fits, None)) is None:
            groups.append(group := ({}, []))
        group[0].update(word)
        group[1].append(word)
    return groups or [({}, [])]


def _sampled(job: Job, device: Device) -> Outcome:
    shots = job.shots or 0
    operators, heralds = [], []
    for operator in job.operators:
        if isinstance(operator, Projection):
            heralds.append(qml.measure(operator.wires[0]))
            operators.append(heralds[-1].measurements[0])
        else:
            operators.append(operator)
    # Deferring a measurement to a spare wire saves simulating each shot on its own.
    deferred = not device.wires and job.width + len(heralds) <= _MAX_DEFERRED_WIRES
    method = "deferred" if deferred and device.name in _ANALYTIC else None
    values, variances, passed = np.zeros(len(job.observables)), np.zeros(len(job.observables)), 0
    for basis, words in _commuting_groups(job.observables):
        wires = sorted(basis) or [0]
        turns = [g for w, p in basis.items() for g in getattr(qml, p)(w).diagonalizing_gates()]
        measurements = [qml.sample(wires=wires), *(qml.sample(herald) for herald in heralds)]
        tape = tape_on(device, operators + turns, measurements, shots=shots)
        (result,) = qml.execute([tape], device, diff_method=None, mcm_method=method)
        parts = [np.reshape(part, (shots, -1)) for part in (result if heralds else [result])]
        signs, kept = 1 - 2 * parts[0], ~np.hstack([np.zeros((shots, 1)), *parts[1:]]).any(axis=1)
        scores = np.zeros((shots, len(values)))
        for word in words:
            parity = signs[:, [wires.index(wire) for wire in word]].prod(axis=1) * kept
            scores += np.outer(parity, [sentence.get(word, 0.0) for sentence in job.observables])
        values += scores.mean(axis=0)
        # One shot has no spread, and its square bounds the variance from above.
        variances += scores.var(axis=0, ddof=1) / shots if shots > 1 else scores[0] ** 2
        passed += int(kept.sum())
    return Outcome(values, variances, np.zeros(0), np.zeros(0), passed)
