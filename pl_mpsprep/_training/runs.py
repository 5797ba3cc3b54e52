"""Matrix elements on a state-vector simulator, differentiable in the states that it starts from.

Many states go through the same gates in one run, as *lanes*: 2^b of them are one state on b more
wires. The gradient with respect to a state is 2 U†HU|ψ>, and that for the angles comes on the way
back. Nothing is factorised or dropped, so this is exact at every point and in every gauge.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._linalg import Array, dagger, padded, qubits
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._reading.gates import MatrixGate, device_operators
from pl_mpsprep._training.devices import Backend, declared_wires
from pl_mpsprep._training.pullback import pulled_back
from pl_mpsprep._training.readout import Readout

_RUN_WIRES = 16  # up to which lanes share a run; beyond it a run costs more than setting it up


class Run(NamedTuple):
    """Gates and a readout, with the `indices` of the gates' angles among all the angles."""

    gates: Sequence[MatrixGate]
    indices: Sequence[int]
    readout: Readout


class _ForwardTask(NamedTuple):
    """A run with its states (sample, amplitude, lane), and whether a backward pass may follow."""

    run: Run
    starts: Array
    needs_gradient: bool


class _BackwardTask(NamedTuple):
    """A run, its states before and after the gates, and the gradient for its matrix elements."""

    run: Run
    starts: Array
    ends: Array
    gradient: Array


def evolved(device: Device, states: Array, gates: Sequence[MatrixGate]) -> Array:
    """Return states (amplitude, lane) after a device has applied the gates.

    The lanes go through in parts. Each part is one vector, whose last wires number its lanes.
    """
    amplitudes, lanes = states.shape
    width = qubits(amplitudes)
    device_wires = declared_wires(device)
    # Lightning holds all its wires in their own order, and default.qubit only those of the tape.
    holds_all_wires = bool(device_wires) and device.name == "lightning.qubit"
    if holds_all_wires:
        most_wires = len(device_wires)
    elif device_wires:
        most_wires = min(_RUN_WIRES, len(device_wires))
    else:
        most_wires = _RUN_WIRES
    most_lanes = 2 ** max(0, most_wires - width)

    parts = []
    with unrecorded():
        gate_wires = device_wires if holds_all_wires else range(width)
        operators = device_operators(gates, gate_wires)
        for first_lane in range(0, lanes, most_lanes):
            part = states[:, first_lane : first_lane + most_lanes]
            used_lanes = part.shape[1]
            if holds_all_wires:
                padded_lanes = most_lanes
                wires: Sequence[Any] = device_wires
            else:
                padded_lanes = 2 ** qubits(used_lanes)
                wires = range(width + qubits(used_lanes))
            vector = padded(part, (amplitudes, padded_lanes)).ravel()
            start = qml.StatePrep(vector, wires, validate_norm=False)
            (final,) = device.execute([QuantumScript([start, *operators], [qml.state()])])
            parts.append(np.array(final.reshape(amplitudes, padded_lanes)[:, :used_lanes]))
    if len(parts) == 1:  # which saves a copy
        return parts[0]
    return np.concatenate(parts, axis=1)


def _as_columns(states: Array) -> Array:
    """Turn (sample, amplitude, lane) into (amplitude, lane), with the samples' lanes end to end."""
    return states.swapaxes(0, 1).reshape(states.shape[1], -1)


def _as_samples(columns: Array, count: int) -> Array:
    """Undo `_as_columns`, for `count` samples."""
    return np.ascontiguousarray(columns.reshape(len(columns), count, -1).swapaxes(0, 1))


def _forward(task: _ForwardTask, device: Device) -> tuple[Array, Array | None]:
    """Return the matrix elements of a run, and its last states if a gradient will need them."""
    samples = len(task.starts)
    ends = _as_samples(evolved(device, _as_columns(task.starts), task.run.gates), samples)
    elements = task.run.readout.grams(ends)
    if not task.needs_gradient:
        return elements, None
    return elements, ends


def _backward(task: _BackwardTask, device: Device) -> tuple[Array, Array]:
    """Return a run's gradient for its first states, and that for its angles."""
    # With G for the gradient for ψ†Oψ, that for the last states ψ is Σ O ψ (G + G†).
    for_ends = task.run.readout.applied(task.ends, task.gradient + dagger(task.gradient))
    for_starts, slopes = pulled_back(
        task.run.gates,
        partial(evolved, device),
        _as_columns(task.starts),
        _as_columns(task.ends),
        _as_columns(for_ends),
    )
    return _as_samples(for_starts, len(task.starts)), slopes


class _Grams(torch.autograd.Function):
    """The matrix elements of some runs, as a function of the angles and of each run's states."""

    @staticmethod
    def forward(
        ctx: Any, runs: Sequence[Run], backend: Backend, angles: torch.Tensor, *states: torch.Tensor
    ) -> Any:
        """Return each run's matrix elements, and keep in `ctx` what `backward` will need."""
        _, _, _, *states_train = ctx.needs_input_grad
        tasks = []
        for run, starts, state_trains in zip(runs, states, states_train):
            needs_gradient = state_trains or len(run.indices) > 0
            tasks.append(_ForwardTask(run, as_numpy(starts), needs_gradient))
        results = backend.shared_out(_forward, tasks)

        ctx.runs = runs
        ctx.backend = backend
        ctx.angle_count = len(angles)
        ctx.kept = {}  # by the number of a run, its states before and after the gates
        for number, (_, ends) in enumerate(results):
            if ends is not None:
                ctx.kept[number] = (tasks[number].starts, ends)
        return tuple(torch.from_numpy(elements) for elements, _ in results)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Return the gradient for each argument of `forward`, from that for each run's result."""
        refuse_second_order()
        tasks = []
        for number, (starts, ends) in ctx.kept.items():
            tasks.append(_BackwardTask(ctx.runs[number], starts, ends, as_numpy(gradients[number])))
        results = ctx.backend.shared_out(_backward, tasks)

        for_states: list[torch.Tensor | None] = [None] * len(ctx.runs)
        for_angles = np.zeros(ctx.angle_count)
        for number, (for_starts, slopes) in zip(ctx.kept, results):
            for_states[number] = torch.from_numpy(for_starts)
            for_angles[list(ctx.runs[number].indices)] += slopes
        return None, None, torch.from_numpy(for_angles), *for_states


def _widened(states: torch.Tensor, width: int) -> torch.Tensor:
    """Return complex states (sample, amplitude, lane) on `width` wires, new last ones in |0>."""
    samples, amplitudes, lanes = states.shape
    new_levels = 2**width // amplitudes
    if new_levels > 1:
        # An axis for the new wires goes before the lanes. Only its first level is filled.
        states = torch.nn.functional.pad(states[:, :, None], (0, 0, 0, new_levels - 1))
    return states.reshape(samples, -1, lanes).to(torch.complex128)


def grams(
    runs: Sequence[Run], states: Sequence[torch.Tensor], angles: torch.Tensor, backend: Backend
) -> Sequence[torch.Tensor]:
    """Return <ψ_p|U† O U|ψ_q> as (sample, output, p, q), for each run.

    Each run has its `states` ψ as (sample, amplitude, p). Any wires of the run beyond theirs start
    in |0>. The `angles` are those of the whole circuit, which the runs' `indices` refer to.
    """
    if not runs:
        return ()
    starts = [_widened(given, run.readout.width) for run, given in zip(runs, states)]
    if len(declared_wires(backend.device)) > MAX_DENSE_WIRES:
        # It would hold all its wires, so a new device of the same kind takes its place.
        backend = replace(backend, device=backend.name)
    return _Grams.apply(runs, backend, angles, *starts)
