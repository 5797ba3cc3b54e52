"""Reduce a user's circuit to gates whose gradients every method gets right.

Lightning's adjoint method loses count of the parameters after a gate that it does not know, and
then returns zeros. So a fixed gate becomes a known one or a matrix, and a trainable gate becomes
rotations.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._mps.tensors import as_numpy, as_torch, is_trainable

_ROTATIONS = {"RX", "RY", "RZ", "PhaseShift", "ControlledPhaseShift", "MultiRZ"}
_ROTATIONS |= {"IsingXX", "IsingYY", "IsingZZ"}  # all with a two-term shift rule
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
    tape = qml.tape.make_qscript(circuit)(*args, **kwargs)
    if tape.measurements:
        raise ValueError("circuit must only queue gates; pass what to measure as the observables.")
    return tape.operations


def _trains(operator: Operator) -> bool:
    return torch.is_grad_enabled() and any(map(is_trainable, operator.data))


def _plain(value: Any) -> Any:
    return as_numpy(value) if isinstance(value, torch.Tensor) else value


def _elementary(operator: Operator) -> Iterator[Operator]:
    name, trains = operator.name, _trains(operator)
    if name in _NO_EFFECT:
        return
    if isinstance(operator, qml.ops.MidMeasure | qml.ops.Conditional | qml.operation.StatePrepBase):
        raise ValueError(f"circuit must be unitary gates, but it holds {name}; remove it.")
    if operator.batch_size:
        raise ValueError(
            f"circuit gives {name} a batch of parameters; give it those of one sample."
        )
    known = name in _FIXED or name == "QubitUnitary" or isinstance(operator, qml.operation.Channel)
    if name in _ROTATIONS or (known and not trains):
        yield operator
    elif trains and (known or name in ("ControlledQubitUnitary", "BlockEncode")):
        raise ValueError(
            f"A trainable {name} has no exact gradient on this route. Build it from rotations, or "
            "use qml.SpecialUnitary."
        )
    elif (
        trains
        or not operator.has_matrix
        or (operator.has_decomposition and len(operator.wires) > _MAX_MATRIX_WIRES)
    ):
        for part in operator.decomposition():
            yield from _elementary(part)
    else:
        yield qml.QubitUnitary(_plain(operator.matrix()), operator.wires)


def _bound(operator: Operator, convert: Callable[[Any], Any]) -> Operator:
    if not any(isinstance(value, torch.Tensor) for value in operator.data):
        return operator
    data = [convert(v) if isinstance(v, torch.Tensor) else v for v in operator.data]
    return qml.ops.functions.bind_new_parameters(operator, data)


def elementary(operators: Sequence[Operator]) -> Gates:
    """Return the same circuit, up to a global phase, in double precision."""
    with qml.QueuingManager.stop_recording():
        parts = [part for one in operators for part in _elementary(_in_double(one))]
        positions = [k for k, part in enumerate(parts) if _trains(part)]
        live = [as_torch(parts[k].data[0]).reshape(()) for k in positions]
        angles = torch.stack(live) if live else torch.zeros(0, dtype=torch.float64)
        return Gates([_bound(part, as_numpy) for part in parts], positions, angles)


def _in_double(operator: Operator) -> Operator:
    """Widen single-precision parameters before a decomposition computes with them."""
    narrow = (torch.float32, torch.complex64)
    if operator.name in _ROTATIONS or not any(
        getattr(v, "dtype", 0) in narrow for v in operator.data
    ):
        return operator
    return _bound(operator, as_torch)
