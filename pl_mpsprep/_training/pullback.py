"""Matrix elements on a state-vector simulator, differentiable in the states that it starts from.

Many states go through the same gates in one run, as lanes: 2^b of them are one state on b more
wires. The gradient with respect to a state is 2 U†HU|ψ>, and that for the angles comes on the way
back. Nothing is factorised or dropped, so this is exact at every point and in every gauge.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._linalg import Array, dagger, padded, qubits
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._training.devices import opened, shared_out
from pl_mpsprep._training.gates import MatrixGate
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.tapes import device_operators, fused
from pl_mpsprep._training.tiers import pulled_back

_RUN_WIRES = 16  # up to which lanes share a run; beyond it a run costs more than setting it up


class Run(NamedTuple):
    """Gates and a readout, and where the gates' angles are among all the angles."""

    gates: Sequence[MatrixGate]
    indices: Sequence[int]
    readout: Readout


def evolved(device: Device, states: Array, gates: Sequence[MatrixGate]) -> Array:
    """Return states (amplitude, lane) after a device has applied the gates."""
    # Lightning holds all its wires in their own order, and default.qubit only those of the tape.
    own = device.wires.labels if device.wires and device.name == "lightning.qubit" else ()
    width, parts = qubits(len(states)), []
    most = 1 << max(0, (len(own) or min(_RUN_WIRES, len(device.wires or ()) or _RUN_WIRES)) - width)
    with unrecorded():
        operators = device_operators(fused(gates), own or range(width))
        for part in np.split(states, range(most, states.shape[1], most), axis=1):
            lanes = most if own else 1 << qubits(part.shape[1])
            vector = padded(part, (len(states), lanes)).ravel()
            start = qml.StatePrep(vector, own or range(qubits(len(vector))), validate_norm=False)
            (final,) = device.execute([QuantumScript([start, *operators], [qml.state()])])
            parts.append(np.array(final.reshape(len(states), lanes)[:, : part.shape[1]]))
    return np.concatenate(parts, axis=1) if parts[1:] else parts[0]


def _columns(states: Array) -> Array:
    """Turn (sample, amplitude, lane) into (amplitude, lane)."""
    return states.swapaxes(0, 1).reshape(states.shape[1], -1)


def _samples(columns: Array, count: int) -> Array:
    return np.ascontiguousarray(columns.reshape(len(columns), count, -1).swapaxes(0, 1))


def _forward(tasks: Sequence[tuple[Run, Array, bool]], device: Any) -> Iterator[tuple[Array, Any]]:
    """Yield the matrix elements of each run, and its last states if they are to be kept."""
    device = opened(device)
    for run, states, keep in tasks:
        ends = _samples(evolved(device, _columns(states), run.gates), len(states))
        yield run.readout.grams(ends), ends if keep else None


def _backward(tasks: Sequence[tuple[Run, Array, Any, Array]], device: Any) -> Iterator[Any]:
    """Yield each run's gradient for its states and for its angles."""
    evolve = partial(evolved, opened(device))
    for run, starts, ends, cotangents in tasks:
        pulled = run.readout.applied(ends, cotangents + dagger(cotangents))
        pulled, slopes = pulled_back(run.gates, evolve, *map(_columns, (starts, ends, pulled)))
        yield _samples(pulled, len(starts)), slopes


class _Grams(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runs: Sequence[Run], where: Any, *inputs: torch.Tensor) -> Any:
        angles, *states = inputs
        ctx.runs, ctx.where, ctx.count = runs, where, len(angles)
        keeps = [moves or bool(run.indices) for run, moves in zip(runs, ctx.needs_input_grad[3:])]
        starts = [as_numpy(state) for state in states]
        results = shared_out(_forward, list(zip(runs, starts, keeps)), *where)
        ctx.kept = {k: (starts[k], ends) for k, (_, ends) in enumerate(results) if keeps[k]}
        return tuple(torch.from_numpy(grams) for grams, _ in results)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refuse_second_order()
        tasks = [(ctx.runs[k], *kept, as_numpy(gradients[k])) for k, kept in ctx.kept.items()]
        to_states: list[torch.Tensor | None] = [None] * len(ctx.runs)
        to_angles = np.zeros(ctx.count)
        for k, (pulled, slopes) in zip(ctx.kept, shared_out(_backward, tasks, *ctx.where)):
            to_states[k] = torch.from_numpy(pulled)
            to_angles[list(ctx.runs[k].indices)] += slopes
        return None, None, torch.from_numpy(to_angles), *to_states


def grams(
    runs: Sequence[Run],
    states: Sequence[torch.Tensor],
    angles: torch.Tensor,
    device: Any,
    executor: Executor | None = None,
) -> Sequence[torch.Tensor]:
    """Return <ψ_p|U† O U|ψ_q> as (sample, output, p, q), for each run.

    Its states are (sample, amplitude, p). Any wires of the run beyond theirs start in |0>.
    """
    whole = []
    for run, own in zip(runs, states):
        spare = (1 << run.readout.width) // own.shape[1]
        own = torch.nn.functional.pad(own[:, :, None], (0, 0, 0, spare - 1)) if spare > 1 else own
        whole.append(own.reshape(len(own), -1, own.shape[-1]).to(torch.complex128))
    if len(getattr(device, "wires", None) or ()) > MAX_DENSE_WIRES:
        device = device.name  # it would hold all its wires, however few are used
    return _Grams.apply(runs, (device, executor), angles, *whole) if runs else ()
