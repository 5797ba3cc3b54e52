"""PennyLane's circuits in all their forms, as fixed gates that keep the global phase."""

import inspect
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import MeasurementProcess
from pennylane.operation import Channel, Operator, StatePrepBase
from pennylane.tape import QuantumScript

from pl_mpsprep._linalg import Array, completed, padded, qubits
from pl_mpsprep._mps.canonical import canonical, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import as_numpy, is_tracer, is_trainable, numbers
from pl_mpsprep._mps.unreadable import comes_from, type_name
from pl_mpsprep._operators.heralds import MaybeHeralded, StandIn
from pl_mpsprep._operators.internals import unrecorded
from pl_mpsprep._operators.stages import Projection
from pl_mpsprep._reading.circuits import calls_with_phases
from pl_mpsprep._reading.gates import MatrixGate
from pl_mpsprep._reading.matrices import Call, circuit_of
from pl_mpsprep._reading.refusals import measures, noisy, on_used_wires, unbound

_MEASURING = (qml.ops.MidMeasure, qml.ops.PauliMeasure, qml.ops.Conditional, Projection)


def unqueue(argument: Any) -> None:
    """Take an argument's operators out of the circuit that queued them as they were made, if any.

    PennyLane's wrappers do the same with their operands.
    """
    items = [argument]
    if isinstance(argument, QuantumScript):
        items += argument.circuit
    elif isinstance(argument, list | tuple):
        items += argument
    for item in items:
        qml.QueuingManager.remove(item)


def operators_of(circuit: Any) -> tuple[list[Operator], list[Hashable]]:
    """Return a circuit's operators and its wires. Its last measurements only add their wires."""
    unqueue(circuit)
    with unrecorded():
        if isinstance(circuit, QuantumScript):
            tape = circuit
        elif isinstance(circuit, Operator):
            tape = QuantumScript([circuit])
        elif isinstance(circuit, list | tuple):
            tape = QuantumScript([_checked_item(item) for item in circuit])
        elif isinstance(circuit, qml.QNode):
            return _operators_of_qnode(partial(circuit))
        elif isinstance(circuit, partial) and isinstance(circuit.func, qml.QNode):
            return _operators_of_qnode(circuit)
        elif callable(circuit) and not isinstance(circuit, torch.nn.Module):
            tape = _queued_by(circuit)
        else:
            raise ValueError(
                "circuit must be a quantum function, a tape, a list of PennyLane's operators or "
                f"Qiskit's QuantumCircuit; got {type_name(circuit)}."
            )
    return tape.operations, list(tape.wires)


def _checked_item(item: Any) -> Operator:
    """Return an entry of a list if it is an operator."""
    if isinstance(item, MeasurementProcess | qml.ops.MeasurementValue):
        raise measures(type(item).__name__)
    if not isinstance(item, Operator):
        raise ValueError(f"circuit must list PennyLane's operators, but holds {type_name(item)}.")
    return item


def _check_bound(function: Callable[..., Any]) -> None:
    """Refuse a function that still needs arguments."""
    try:
        inspect.signature(function).bind()
    except TypeError as error:
        cure = "Bind its arguments, as by functools.partial."
        raise unbound(f"it is a function that is {error}", cure) from None


def _operators_of_qnode(call: "partial[Any]") -> tuple[list[Operator], list[Hashable]]:
    """Return the operators of a QNode after its own transforms, and its device's wires if any."""
    qnode: Any = call.func
    _check_bound(partial(qnode.func, *call.args, **call.keywords))
    tape = qml.workflow.construct_tape(qnode, level="user")(*call.args, **call.keywords)
    return tape.operations, list(qml.wires.Wires.all_wires([qnode.device.wires or [], tape.wires]))


def _queued_by(function: Callable[[], Any]) -> QuantumScript:
    """Return the tape of a function. One that computes something else is no empty circuit."""
    _check_bound(function)
    with qml.queuing.AnnotatedQueue() as queue:
        returned = function()
    if not queue and returned is not None:
        raise ValueError(
            f"circuit queues no operator, and returns {type_name(returned)}. If that is a circuit, "
            "pass it. Bind a QNode's arguments by functools.partial."
        )
    return QuantumScript.from_queue(queue)


def read(operators: Iterable[Operator]) -> tuple[list[MatrixGate], complex, str | None]:
    """Return the gates of some operators, their global phase, and a name as `FixedCircuit` has."""
    calls: list[Call] = []
    used: set[Hashable] = set()
    preparation = None
    with unrecorded():
        for operator in _with_preparations_exposed(operators):
            _check(operator)
            if _needs_zeros(operator):
                preparation = operator.name
                if not used.isdisjoint(operator.wires):
                    raise on_used_wires(operator.name)
            parts = _staircase(operator) if isinstance(operator, qml.StatePrep) else [operator]
            for call in calls_with_phases(parts):
                _check(call.operator)
                if isinstance(call.operator, StandIn) and not _needs_zeros(operator):
                    raise _hides_heralds(operator.name)
                calls.append(call)
                if type(call.operator) is not qml.GlobalPhase:
                    used.update(call.operator.wires, (wire for wire, _ in call.controls))
        phase = np.exp(1j * sum(_phase_of(call) for call in calls))
        circuit = circuit_of([one for one in calls if type(one.operator) is not qml.GlobalPhase])
    if len(circuit.angles):
        raise _trains("a gate")
    return list(circuit.gates), complex(phase), preparation


def _with_preparations_exposed(operators: Iterable[Operator]) -> list[Operator]:
    """Return the operators, with the factors of each product that holds a preparation."""
    exposed = []
    for operator in operators:
        factors = []
        if type(operator) is qml.ops.Prod:
            factors = _with_preparations_exposed(reversed(operator.operands))
        if any(map(_needs_zeros, factors)):
            exposed += factors
        else:
            exposed.append(operator)
    return exposed


def _hides_heralds(name: str) -> ValueError:
    """Return the error for heralds of which it is not known that their wires start in |0…0>."""
    return ValueError(
        f"circuit holds a preparation with heralds inside its {name}. That needs its wires in "
        "|0…0>, so list it on its own, or plan it with min_success=1."
    )


def _check(operator: Operator) -> None:
    """Refuse an operator that measures, is noise, or has a parameter that is no fixed number."""
    if isinstance(operator, _MEASURING):
        raise measures(operator.name)
    if isinstance(operator, Channel):
        raise noisy(operator.name)
    for value in operator.data:
        if comes_from(value, "sympy") or comes_from(value, "qiskit"):
            raise unbound(f"its {operator.name} holds {value}", "Give each a number.")
        if is_tracer(value) or (is_trainable(value) and torch.is_grad_enabled()):
            raise _trains(operator.name)


def _trains(name: str) -> ValueError:
    """Return the error for a gate whose gradient would be lost."""
    return ValueError(
        f"circuit has {name} with parameters that require gradients, and none would reach them. "
        "Give plain numbers, or call under torch.no_grad(). MPSLayer trains a circuit."
    )


def _needs_zeros(operator: Operator) -> bool:
    """Tell whether an operator is defined only on |0…0>. A basis state is only flips."""
    if isinstance(operator, StatePrepBase):
        return not isinstance(operator, qml.BasisState)
    return isinstance(operator, MaybeHeralded) and operator._heralded


def _phase_of(call: Call) -> float:
    """Return the angle φ of a call that is the factor exp(iφ), and 0 for any other."""
    if type(call.operator) is not qml.GlobalPhase:
        return 0.0
    angle = as_numpy(numbers("A global phase", call.operator.data[0])).item()
    return angle if call.inverse else -angle


def _staircase(preparation: Operator) -> list[Operator]:
    """Return a unitary for each wire of a `StatePrep`, which is exact and as narrow as its ranks.

    PennyLane's own decomposition has a gate for each amplitude, and drops small angles.
    """
    if preparation.batch_size:
        return [preparation]  # which is refused as any other batch
    vector = as_numpy(numbers(f"The vector of {preparation.name}", preparation.data[0]))
    at_true_ranks = canonical(qubit_sites([vector.reshape(1, -1, 1)])).tensors
    wires: Sequence[Hashable] = preparation.wires.labels
    unitaries = []
    for site, tensor in enumerate(right_canonical(at_true_ranks)):
        matrix = _handing_on(tensor)
        unitaries.append(qml.QubitUnitary(matrix, wires[site : site + qubits(len(matrix))]))
    return unitaries


def _handing_on(tensor: Array) -> Array:
    """Return a unitary from a right-canonical site's left bond to its own wire and its right bond.

    The left bond stands on the first wires, and the others are in |0>.
    """
    left, _, right = tensor.shape
    isometry = padded(tensor, (left, 2, 2 ** qubits(right))).reshape(left, -1).T
    size = len(isometry)
    # Level k of the left bond is column k of the completed isometry, and must be column k · stride.
    stride = size // 2 ** qubits(left)
    columns = np.arange(size).reshape(stride, -1).T.ravel()
    return completed(isometry)[:, columns]
