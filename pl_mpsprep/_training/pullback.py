"""Matrix elements on a state-vector simulator, differentiable in the states that it starts from.

Many states go through the same gates in one run, as lanes: 2^b of them are one state on b more
wires. The gradient with respect to a state is 2 U†HU|ψ>, and that for the angles comes on the way
back. Nothing is factorised or dropped, so this is exact at every point and in every gauge.

The slopes of the angles come a tier of gates side by side at a time.
Let ψ be the state before a gate, and λ the gradient for it. The angle of a word P there has the
slope Im tr(PT) / 2, where T is |ψ><λ| traced down to the gate's wires. So the device undoes one
tier after another on ψ and λ. Within a tier, one pass over the amplitudes gives T for a group of a
few wires, and small matrices carry that through all the gates of the group.
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.tape import QuantumScript

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._linalg import (
    Array,
    apply_on,
    dagger,
    padded,
    pauli_coefficients,
    qubits,
    wires_first,
)
from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._reading.gates import MatrixGate, device_operators
from pl_mpsprep._training.devices import Backend
from pl_mpsprep._training.readout import Readout

_RUN_WIRES = 16  # up to which lanes share a run; beyond it a run costs more than setting it up
_GROUP_WIRES = 4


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
        operators = device_operators(gates, own or range(width))
        for part in np.split(states, range(most, states.shape[1], most), axis=1):
            lanes = most if own else 1 << qubits(part.shape[1])
            vector = padded(part, (len(states), lanes)).ravel()
            start = qml.StatePrep(vector, own or range(qubits(len(vector))), validate_norm=False)
            (final,) = device.execute([QuantumScript([start, *operators], [qml.state()])])
            parts.append(np.array(final.reshape(len(states), lanes)[:, : part.shape[1]]))
    return np.concatenate(parts, axis=1) if parts[1:] else parts[0]


class _Group(NamedTuple):
    wires: frozenset[int]
    positions: list[int]


class _Tier(NamedTuple):
    """The group on each wire, and the positions of the fixed gates that follow the groups."""

    groups: dict[int, _Group]
    fixed: list[int]


def _joined(groups: Sequence[_Group]) -> _Group:
    wires = frozenset[int]().union(*(group.wires for group in groups))
    return _Group(wires, sorted({k for group in groups for k in group.positions}))


def _tiers(gates: Sequence[MatrixGate]) -> list[_Tier]:
    """Return a circuit's tiers from last to first. Each gate is in the latest that can take it."""
    tiers, reached = list[_Tier](), dict[int, int]()
    for position in reversed(range(len(gates))):
        own = _Group(frozenset(gates[position].support), [position])
        number = max(reached.get(wire, 0) for wire in own.wires)
        known = tiers[number].groups if tiers else {}
        group = _joined([own, *(met := [known[wire] for wire in own.wires if wire in known])])
        if met and len(group.wires) > _GROUP_WIRES:
            number, group, met = number + 1, own, []
        if number == len(tiers):
            tiers.append(_Tier({}, []))
        reached.update(dict.fromkeys(own.wires, number))
        if met or len(gates[position].words):
            tiers[number].groups.update(dict.fromkeys(group.wires, group))
        else:
            tiers[number].fixed.append(position)
    return tiers


def _packed(tier: _Tier) -> list[_Group]:
    """Return a tier's groups, with small neighbours sharing a pass."""
    result: list[_Group] = []
    for wire, group in sorted(tier.groups.items()):
        if wire == min(group.wires):
            fits = result and len(result[-1].wires) + len(group.wires) <= _GROUP_WIRES
            result.append(_joined([result.pop(), group]) if fits else group)
    return result


def _transition(gate: MatrixGate, states: Array, pulled: Array) -> Array:
    views = (wires_first(part, gate.wires, gate.controls) for part in (states, pulled))
    kets, bras = (view.reshape(len(gate.matrix), -1) for view in views)
    return kets @ dagger(bras)


def _group_slopes(gates: Sequence[MatrixGate], states: Array, pulled: Array) -> Iterator[Array]:
    """Yield the slopes of each gate of a group, from ψ and λ before the first."""
    if len(gates) > 1:
        wires = sorted({wire for gate in gates for wire in gate.support})
        identity = np.eye(1 << len(wires))
        states, pulled = _transition(MatrixGate(identity, tuple(wires)), states, pulled), identity
        gates = [gate.moved({wire: k for k, wire in enumerate(wires)}) for gate in gates]
    for number, gate in enumerate(gates, 1):
        if len(gate.words):
            traces = pauli_coefficients(_transition(gate, states, pulled)) * len(gate.matrix)
            yield traces[gate.words].imag / 2
        if number < len(gates):
            applied = partial(apply_on, gate.matrix, gate.wires, controls=gate.controls)
            states, pulled = applied(states), applied(pulled)


def pulled_back(
    gates: Sequence[MatrixGate],
    evolved: Callable[[Array, Sequence[MatrixGate]], Array],
    starts: Array,
    ends: Array,
    pulled: Array,
) -> tuple[Array, Array]:
    """Return the gradients for the first states and for the angles, from that for the last states.

    States are (amplitude, lane), and `evolved` runs gates on them.
    """
    states, slopes, tiers = ends, dict[int, Array](), _tiers(gates)
    for tier in tiers:
        groups = _packed(tier)
        positions = sorted([*tier.fixed, *(k for group in groups for k in group.positions)])
        undoing = [gates[k].inverse() for k in reversed(positions)]
        if tier is tiers[-1]:
            states, pulled = starts, evolved(pulled, undoing)
        else:
            states, pulled = np.hsplit(evolved(np.hstack([states, pulled]), undoing), 2)
        for _, own in groups:
            found = _group_slopes([gates[k] for k in own], states, pulled)
            slopes.update(zip([k for k in own if len(gates[k].words)], found))
    return pulled, np.concatenate([np.zeros(0), *(slopes[k] for k in sorted(slopes))])


def _columns(states: Array) -> Array:
    """Turn (sample, amplitude, lane) into (amplitude, lane)."""
    return states.swapaxes(0, 1).reshape(states.shape[1], -1)


def _samples(columns: Array, count: int) -> Array:
    return np.ascontiguousarray(columns.reshape(len(columns), count, -1).swapaxes(0, 1))


def _forward(task: tuple[Run, Array, bool], device: Device) -> tuple[Array, Array | None]:
    """Return the matrix elements of a run, and its last states if they are to be kept."""
    run, states, keep = task
    ends = _samples(evolved(device, _columns(states), run.gates), len(states))
    return run.readout.grams(ends), ends if keep else None


def _backward(task: tuple[Run, Array, Array, Array], device: Device) -> tuple[Array, Array]:
    """Return a run's gradient for its states and for its angles."""
    (run, starts, ends, cotangents), evolve = task, partial(evolved, device)
    pulled = run.readout.applied(ends, cotangents + dagger(cotangents))
    pulled, slopes = pulled_back(run.gates, evolve, *map(_columns, (starts, ends, pulled)))
    return _samples(pulled, len(starts)), slopes


class _Grams(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runs: Sequence[Run], backend: Backend, *inputs: torch.Tensor) -> Any:
        angles, *states = inputs
        ctx.runs, ctx.backend, ctx.count = runs, backend, len(angles)
        keeps = [moves or bool(run.indices) for run, moves in zip(runs, ctx.needs_input_grad[3:])]
        starts = [as_numpy(state) for state in states]
        results = backend.shared_out(_forward, list(zip(runs, starts, keeps)))
        ctx.kept = {k: (starts[k], ends) for k, (_, ends) in enumerate(results) if keeps[k]}
        return tuple(torch.from_numpy(grams) for grams, _ in results)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refuse_second_order()
        tasks = [(ctx.runs[k], *kept, as_numpy(gradients[k])) for k, kept in ctx.kept.items()]
        to_states: list[torch.Tensor | None] = [None] * len(ctx.runs)
        to_angles = np.zeros(ctx.count)
        for k, (pulled, slopes) in zip(ctx.kept, ctx.backend.shared_out(_backward, tasks)):
            to_states[k] = torch.from_numpy(pulled)
            to_angles[list(ctx.runs[k].indices)] += slopes
        return None, None, torch.from_numpy(to_angles), *to_states


def grams(
    runs: Sequence[Run], states: Sequence[torch.Tensor], angles: torch.Tensor, backend: Backend
) -> Sequence[torch.Tensor]:
    """Return <ψ_p|U† O U|ψ_q> as (sample, output, p, q), for each run.

    Its states are (sample, amplitude, p). Any wires of the run beyond theirs start in |0>.
    """
    whole = []
    for run, own in zip(runs, states):
        spare = (1 << run.readout.width) // own.shape[1]
        own = torch.nn.functional.pad(own[:, :, None], (0, 0, 0, spare - 1)) if spare > 1 else own
        whole.append(own.reshape(len(own), -1, own.shape[-1]).to(torch.complex128))
    if len(getattr(backend.device, "wires", None) or ()) > MAX_DENSE_WIRES:
        backend = replace(backend, device=backend.name)  # it would hold all its wires
    return _Grams.apply(runs, backend, angles, *whole) if runs else ()
