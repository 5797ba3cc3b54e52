"""Expectation values on a state-vector simulator, differentiable in the state that it starts from.

The gradient with respect to |ψ> is 2 U†HU|ψ>, which one more run gives. Nothing is factorised, so
this is exact at every point of the tensors behind |ψ>.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.devices import Device
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from pl_mpsprep._autograd import refuse_second_order
from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._training.execution import tape_on
from pl_mpsprep._training.gates import Gates
from pl_mpsprep._training.observables import expectation

_MAX_SPARSE_WIRES = 20


class Simulator:
    """A device with its observables, on the wires 0 to width - 1."""

    def __init__(self, device: Device, observables: Sequence[PauliSentence], width: int) -> None:
        self._device, self._observables, self._wires = device, observables, list(range(width))
        self._measurements = [expectation(sentence, 0) for sentence in observables]

    def __call__(self, states: torch.Tensor, gates: Gates) -> torch.Tensor:
        """Return the values for each row of `states`, whose missing last wires are in |0>."""
        spare = (1 << len(self._wires)) // states.shape[1]
        states = torch.nn.functional.pad(states[..., None], (0, spare - 1)) if spare > 1 else states
        with unrecorded():
            return _Expectations.apply(
                states.flatten(1).to(torch.complex128), gates.angles, self, gates
            )

    @cached_property
    def _actions(self) -> list[Callable[[Array], Array]]:
        if len(self._wires) <= _MAX_SPARSE_WIRES:
            return [one.to_mat(self._wires, format="csr").dot for one in self._observables]
        return [lambda v, one=one: one.dot(v, self._wires)[0] for one in self._observables]  # type: ignore[misc]

    def _tape(self, state: Array, gates: list[Operator], *rest: Any) -> qml.tape.QuantumScript:
        start = qml.StatePrep(state, self._wires, validate_norm=False)
        return tape_on(self._device, [start, *gates], *rest)

    def values(self, state: Array, gates: Gates, keep: bool) -> tuple[Array, Array | None]:
        """Return the expectation values, and the final state if it is to be kept."""
        measurements = [*self._measurements, qml.state()] if keep else self._measurements
        result = self._device.execute([self._tape(state, gates.operators, measurements)])[0]
        if keep:
            return np.array(result[:-1], dtype=float), self._own(result[-1])
        return np.reshape(result, -1).astype(float), None

    def _own(self, state: Array) -> Array:
        """Drop any wires of the device beyond ours."""
        return np.array(state.reshape(1 << len(self._wires), -1)[:, 0])

    def angle_gradient(self, state: Array, gates: Gates, weights: Array) -> Array:
        """Return the gradient of Σ weights · values with respect to the trainable angles."""
        positions = [position + 1 for position in gates.positions]
        tape = self._tape(state, gates.operators, self._measurements, positions)
        cotangent = tuple(weights) if len(weights) > 1 else weights[0]
        return np.reshape(self._device.compute_vjp([tape], [cotangent])[0], -1)

    def state_gradient(self, final: Array, undoing: list[Operator], weights: Array) -> Array:
        """Return 2 U†H|final>, with H = Σ weights · observables."""
        pulled = np.asarray(sum(2 * w * action(final) for w, action in zip(weights, self._actions)))
        if not undoing:
            return pulled
        return self._own(self._device.execute([self._tape(pulled, undoing, [qml.state()])])[0])


class _Expectations(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, states: torch.Tensor, *rest: Any) -> torch.Tensor:
        _, ctx.simulator, ctx.gates = rest
        ctx.states = as_numpy(states)
        runs = [ctx.simulator.values(row, ctx.gates, ctx.needs_input_grad[0]) for row in ctx.states]
        ctx.finals = [final for _, final in runs]
        return torch.tensor(np.array([values for values, _ in runs]))

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        refuse_second_order()
        simulator, gates, weights = ctx.simulator, ctx.gates, as_numpy(gradient)
        to_states = to_angles = None
        with unrecorded():
            if ctx.needs_input_grad[0]:
                undoing = [qml.adjoint(gate, lazy=False) for gate in reversed(gates.operators)]
                rows = [
                    simulator.state_gradient(f, undoing, w) for f, w in zip(ctx.finals, weights)
                ]
                to_states = torch.from_numpy(np.array(rows))
            if ctx.needs_input_grad[1]:
                rows = [simulator.angle_gradient(s, gates, w) for s, w in zip(ctx.states, weights)]
                to_angles = torch.from_numpy(np.sum(rows, axis=0))
        return to_states, to_angles, None, None
