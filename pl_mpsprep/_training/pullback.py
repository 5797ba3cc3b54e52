"""Matrix elements on a state-vector simulator, differentiable in the states that it starts from.

Many states go through the same gates in one run, as lanes: 2^b of them are one state on b more
wires. The gradient with respect to a state is 2 U†HU|ψ>, which one more run gives. That for the
angles comes on the way if they form tiers, and else from the device's adjoint method. Nothing that
is differentiated is factorised, so this is exact at every point of the tensors behind the states.
"""

from collections.abc import Iterator, Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.operation import Operator

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._linalg import Array, dagger, padded, qubits
from pl_mpsprep._mps.dense import MAX_DENSE_WIRES
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._training.execution import opened, shared_out, tape_on
from pl_mpsprep._training.gates import fused
from pl_mpsprep._training.observables import expectation
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.tiers import Tier, tier_slopes, tiers_of

_RUN_WIRES = 16  # up to which lanes share a run; beyond it a run costs more than setting it up
_MEASURED_SIZE = 1 << 18  # above which the device measures faster than numpy
_FUSED_SIZE = 1 << 17  # from which a pass over the amplitudes costs more than a gate's matrix
_NEGLIGIBLE = 1e-14


class Run(NamedTuple):
    """Gates and a readout. The trainable gates are at `positions`, their angles at `indices`."""

    operators: Sequence[Operator]
    positions: Sequence[int]
    indices: Sequence[int]
    readout: Readout


class _Lanes:
    """Runs columns of states through one device."""

    def __init__(self, device: Device, run: Run) -> None:
        self._device, self._run, width = device, run, run.readout.width
        self._most = 1 << max(0, min(_RUN_WIRES, len(device.wires or ()) or _RUN_WIRES) - width)
        # Lightning takes a sparse observable only on all the wires of the device.
        self._least = 1 << len(device.wires) - width if device.wires else 1

    def _chunks(self, count: int) -> Iterator[tuple[slice, int]]:
        for first in range(0, count, self._most):
            size = min(self._most, count - first)
            yield slice(first, first + size), max(self._least, 1 << qubits(size))

    def _tape(self, states: Array, lanes: int, gates: Sequence[Operator], *rest: Any) -> Any:
        vector = padded(states, (len(states), lanes)).ravel()
        start = qml.StatePrep(vector, range(qubits(len(vector))), validate_norm=False)
        return tape_on(self._device, [start, *gates], *rest)

    def evolved(self, states: Array, gates: Sequence[Operator]) -> Array:
        """Return the states after the gates."""
        parts, gates = [], fused(gates) if states.size >= _FUSED_SIZE else gates
        for span, lanes in self._chunks(states.shape[1]):
            (final,) = self._device.execute(
                [self._tape(states[:, span], lanes, gates, [qml.state()])]
            )
            parts.append(np.array(final.reshape(len(states), lanes)[:, : span.stop - span.start]))
        return np.concatenate(parts, axis=1)

    def values(self, state: Array) -> Array:
        """Return the expectation values of one state, as the device measures them."""
        measurements = [expectation(item, 0) for item in self._run.readout.items]
        tape = self._tape(state, 1, self._run.operators, measurements)
        return np.reshape(self._device.execute([tape])[0], -1)

    def _undone(self, states: Array, positions: Sequence[int]) -> Array:
        gates = [qml.adjoint(self._run.operators[k], lazy=False) for k in reversed(positions)]
        return self.evolved(states, gates) if gates else states

    def gradients(self, starts: Any, ends: Array | None, weights: Array) -> tuple[Any, Array]:
        """Return the gradient of Σ weights[lane] · values for the first states and the angles.

        The former needs the last states, `ends`, and may be None without them.
        """
        operators, positions, _, readout = self._run
        if tiers := tiers_of(operators, positions):
            states = self.evolved(starts, operators) if ends is None else ends
            return self._tier_by_tier(tiers, starts, states, readout.applied(states, 2 * weights))
        slopes = self._adjoint(starts, weights) if positions else np.zeros(0)
        if ends is None:
            return None, slopes
        return self._undone(readout.applied(ends, 2 * weights), range(len(operators))), slopes

    def _tier_by_tier(
        self, tiers: list[Tier], starts: Array, states: Array, pulled: Array
    ) -> tuple[Array, Array]:
        slopes: dict[int, float] = {}
        for tier in tiers:
            gates = tier.turns + tier.fixed
            if tier is tiers[-1]:
                states, pulled = starts, self._undone(pulled, gates)
            else:
                states, pulled = np.hsplit(self._undone(np.hstack([states, pulled]), gates), 2)
            slopes |= tier_slopes(self._run.operators, tier, states, pulled)
        return pulled, np.array([slopes[position] for position in self._run.positions])

    def _adjoint(self, states: Array, weights: Array) -> Array:
        """Return the gradient for the angles by the device's adjoint method."""
        run, total = self._run, np.zeros(len(self._run.positions))
        for span, lanes in self._chunks(states.shape[1]):
            rows = weights[span][np.arange(lanes) % (span.stop - span.start)]
            sparse = self._device.name == "default.qubit"
            measurement = qml.expval(run.readout.observable(rows, sparse=sparse))
            trainable = [position + 1 for position in run.positions]
            tape = self._tape(states[:, span], lanes, run.operators, [measurement], trainable)
            total += np.reshape(self._device.compute_derivatives([tape])[0], -1)
        return total


def _columns(states: Array) -> Array:
    return states.swapaxes(0, 1).reshape(states.shape[1], -1)


def _forward(tasks: Sequence[tuple[Run, Array, bool]], device: Any) -> Iterator[tuple[Array, Any]]:
    """Yield the matrix elements of each run, and its final states if they are to be kept."""
    device = opened(device)
    for run, states, keep in tasks:
        count, size, lanes = states.shape
        result: tuple[Array, Array | None]
        with unrecorded():
            if count == lanes == 1 and size > _MEASURED_SIZE and not keep and run.readout.is_plain:
                result = _Lanes(device, run).values(states[0]).reshape(1, -1, 1, 1) + 0j, None
            else:
                finals = _Lanes(device, run).evolved(_columns(states), run.operators)
                finals = finals.reshape(size, count, lanes).swapaxes(0, 1)
                result = run.readout.grams(np.ascontiguousarray(finals)), finals if keep else None
        yield result


def _diagonalised(cotangents: Array) -> tuple[Array, Array, Array]:
    """Write Σ_o tr(W_o F†O_oF) as a sum over lanes v of <Fv|Σ_o w_o O_o|Fv>.

    Return each lane's sample, its v and its w. Where the W_o are multiples of one matrix, as they
    are for an environment, there are no more lanes than before.
    """
    count, outputs, lanes, _ = cotangents.shape
    if lanes == 1:
        return np.arange(count), np.ones((count, 1)), cotangents[:, :, 0, 0].real
    hermitian = np.ascontiguousarray((cotangents + dagger(cotangents)) / 2)
    left, sizes, right = np.linalg.svd(hermitian.view(float).reshape(count, outputs, -1), False)
    samples, parts = np.nonzero(sizes > _NEGLIGIBLE * sizes.max())
    values, vectors = np.linalg.eigh(right[samples, parts].view(complex).reshape(-1, lanes, lanes))
    values = values * sizes[samples, parts, None]
    part, lane = np.nonzero(np.abs(values) > _NEGLIGIBLE * np.abs(values).max(initial=0))
    # The sign that the SVD leaves open is made the same for all the lanes of a definite matrix.
    weights = left[samples, :, parts][part] * np.sign(values[part, lane, None])
    return samples[part], vectors[part, :, lane] * np.abs(values[part, lane, None]) ** 0.5, weights


def _backward(tasks: Sequence[tuple[Run, Array, Any, Array]], device: Any) -> Iterator[Any]:
    """Yield each run's gradient for its states, if its final ones were kept, and for its angles."""
    device = opened(device)
    for run, states, finals, cotangents in tasks:
        samples, mixes, weights = _diagonalised(cotangents)
        to_states, to_angles = None if finals is None else 0 * states, np.zeros(len(run.positions))
        if len(samples):
            starts, ends = (
                None if own is None else (own[samples] @ mixes[:, :, None])[..., 0].T
                for own in (states, finals)
            )
            with unrecorded():
                pulled, to_angles = _Lanes(device, run).gradients(starts, ends, weights)
            for sample in () if to_states is None else np.unique(samples):
                own = samples == sample
                to_states[sample] = pulled[:, own] @ mixes[own].conj()  # type: ignore[index]
        yield to_states, to_angles


class _Grams(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, runs: Sequence[Run], where: Any, *inputs: torch.Tensor) -> Any:
        angles, *states = inputs
        ctx.runs, ctx.where, ctx.count = runs, where, len(angles)
        ctx.states = [as_numpy(state) for state in states]
        results = shared_out(
            _forward, list(zip(runs, ctx.states, ctx.needs_input_grad[3:])), *where
        )
        ctx.finals = [finals for _, finals in results]
        return tuple(torch.from_numpy(grams) for grams, _ in results)

    @staticmethod
    def backward(ctx: Any, *gradients: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refuse_second_order()
        runs = [
            run if ctx.needs_input_grad[2] else run._replace(positions=(), indices=())
            for run in ctx.runs
        ]
        tasks = list(zip(runs, ctx.states, ctx.finals, map(as_numpy, gradients)))
        results, to_angles = shared_out(_backward, tasks, *ctx.where), np.zeros(ctx.count)
        for run, (_, slopes) in zip(runs, results):
            to_angles[list(run.indices)] += slopes
        to_states = (None if result is None else torch.from_numpy(result) for result, _ in results)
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
