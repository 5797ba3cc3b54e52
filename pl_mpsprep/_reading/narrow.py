"""A circuit of any library's as matrices on one or two wires, up to a global phase."""

from collections.abc import Iterator
from typing import Any

import pennylane as qml
import torch
from pennylane.operation import Operator

from pl_mpsprep._operators.heralds import StandIn
from pl_mpsprep._operators.internals import NamedUnitary, unrecorded
from pl_mpsprep._reading.circuits import MAX_DECOMPOSED_WIRES, gates_of
from pl_mpsprep._reading.fixed import fixed_circuit
from pl_mpsprep._reading.gates import MatrixGate

_BRICK_WIRES = 2


def narrow_gates(circuit: Any) -> list[MatrixGate]:
    """Read what `fixed_circuit` does, and decompose wider gates. Tensors count by their values.

    Our own preparations give their real gates, which have fewer CNOTs than their matrices need.
    """
    with torch.no_grad():
        fixed = fixed_circuit(circuit, as_transpiled=True)
    gates = []
    with torch.no_grad(), unrecorded():
        for gate in fixed.gates:
            if len(gate.support) > _BRICK_WIRES or isinstance(gate.source, NamedUnitary):
                gates += gates_of(_narrow_parts(_operator_of(gate)))
            else:
                gates.append(gate)
    return gates


def _operator_of(gate: MatrixGate) -> Operator:
    """Return a gate as an operator, by its own name if it has one."""
    operator = gate.source
    if operator is None:
        operator = qml.QubitUnitary(gate.matrix, gate.wires)
    if not gate.controls:
        return operator
    wires, values = zip(*gate.controls)
    return qml.ctrl(operator, wires, values)


def _narrow_parts(operator: Operator) -> Iterator[Operator]:
    """Yield an operator's parts on one or two wires, in the order of time."""
    width = len(operator.wires)
    is_ours = isinstance(operator, NamedUnitary)
    if isinstance(operator, StandIn):
        raise ValueError(
            "circuit holds a preparation with heralds, which are measurements. Plan that with "
            "min_success=1."
        )
    if width <= _BRICK_WIRES and not is_ours:
        yield operator
        return
    is_large_matrix = type(operator) is qml.QubitUnitary and width > MAX_DECOMPOSED_WIRES
    if is_large_matrix or not operator.has_decomposition:
        raise ValueError(
            f"circuit holds a gate on {width} wires ({operator.name}) that is too wide to fit. "
            "Decompose it into gates on one or two wires."
        )
    for part in operator.decomposition():
        yield from _narrow_parts(part)
