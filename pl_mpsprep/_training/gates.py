"""Reduce a user's circuit to gates whose gradients every method gets right.

Lightning's adjoint method loses count of the parameters after a gate that it does not know, and
then returns zeros. So a fixed gate becomes a known one or a matrix, and a trainable gate becomes
rotations.
"""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import reduce
from typing import Any, NamedTuple

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._mps.tensors import as_numpy, as_torch
from pl_mpsprep._training.rotations import ROTATIONS, as_rotations, trains

_FIXED = {"CNOT", "CZ", "SWAP", "Toffoli", "Hadamard", "PauliX", "PauliY", "PauliZ", "S", "T"}
_NO_EFFECT = {"Identity", "GlobalPhase", "Barrier", "WireCut"}
_MAX_MATRIX_WIRES = 4


class Gates(NamedTuple):
    """Operators that hold plain numbers, and the live angle of each trainable one."""

    operators: list[Operator]
    positions: list[int]
    angles: torch.Tensor


def recorded(circuit: Callable[..., Any] | None, *args: Any, **kwargs: Any) -> list[Operator]:
    """Return the gates that a function queues."""
    if circuit is None:
        return []
    with unrecorded():
        tape = qml.tape.make_qscript(circuit)(*args, **kwargs)
    if tape.measurements:
        raise ValueError("circuit must only queue gates; pass what to measure as the observables.")
    return tape.operations


def _known(operator: Operator) -> Iterator[Operator]:
    """Yield gates that every device knows, for a rotation or any fixed gate."""
    name = operator.name
    if name in _NO_EFFECT:
        return
    is_noise = isinstance(operator, qml.operation.Channel)
    if name in ROTATIONS or name in _FIXED or name == "QubitUnitary" or is_noise:
        yield operator
    elif not operator.has_matrix or (
        operator.has_decomposition and len(operator.wires) > _MAX_MATRIX_WIRES
    ):
        for part in operator.decomposition():
            yield from _known(part)
    else:
        yield qml.QubitUnitary(np.asarray(_bound(operator, as_numpy).matrix()), operator.wires)


def _bound(operator: Operator, convert: Callable[[Any], Any]) -> Operator:
    if not any(isinstance(value, torch.Tensor) for value in operator.data):
        return operator
    data = [convert(v) if isinstance(v, torch.Tensor) else v for v in operator.data]
    return qml.ops.functions.bind_new_parameters(operator, data)


def elementary(operators: Sequence[Operator]) -> Gates:
    """Return the same circuit, up to a global phase, in double precision."""
    with unrecorded():
        split = (part for op in operators for part in as_rotations(_in_double(op)))
        parts = [part for op in split for part in _known(op)]
        positions = [k for k, part in enumerate(parts) if trains(part)]
        live = [as_torch(parts[k].data[0]).reshape(()) for k in positions]
        angles = torch.stack(live) if live else torch.zeros(0, dtype=torch.float64)
        return Gates([_bound(part, as_numpy) for part in parts], positions, angles)


def fused(operators: Sequence[Operator]) -> list[Operator]:
    """Return fixed gates with each wire's consecutive one-qubit gates as one matrix."""
    result: list[Operator] = []
    waiting: dict[Any, list[Operator]] = {}

    def flush(wires: Iterable[Any]) -> None:
        for run in filter(None, [waiting.pop(wire, None) for wire in wires]):
            matrices = (gate.matrix() for gate in reversed(run))
            result.append(
                qml.QubitUnitary(reduce(np.matmul, matrices), run[0].wires) if run[1:] else run[0]
            )

    for gate in operators:
        if len(gate.wires) == 1:
            waiting.setdefault(gate.wires[0], []).append(gate)
        else:
            flush(gate.wires)
            result.append(gate)
    flush(list(waiting))
    return result


def _in_double(operator: Operator) -> Operator:
    """Widen single-precision parameters before a decomposition computes with them."""
    narrow = (torch.float32, torch.complex64)
    if operator.name in ROTATIONS or not any(
        getattr(v, "dtype", 0) in narrow for v in operator.data
    ):
        return operator
    return _bound(operator, as_torch)
