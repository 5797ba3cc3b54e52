"""Qiskit's circuits as fixed gates, without importing it. Qubit k is the wire k.

A narrow gate is its own matrix, and any other is its definition. The first qubit of Qiskit's
matrices is the least significant, so a gate's wires are its qubits in reverse.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from pl_mpsprep._linalg import PAULIS, Controls
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._reading.circuits import MAX_DECOMPOSED_WIRES, MAX_MATRIX_WIRES, NARROW
from pl_mpsprep._reading.gates import MatrixGate
from pl_mpsprep._reading.matrices import are_unitary, not_unitary
from pl_mpsprep._reading.refusals import measures, noisy, on_used_wires, unbound

_CHANNELS = ("kraus", "superop", "quantum_channel", "qerror")
_MAX_EXPONENTIAL_WIRES = 10  # Qiskit's matrix of a PauliEvolutionGate takes minutes beyond


def read(circuit: Any, *, as_transpiled: bool) -> tuple[list[MatrixGate], str | None]:
    """Return a circuit's gates with its global phase, and a name as `FixedCircuit` has."""
    if circuit.parameters:
        names = ", ".join(parameter.name for parameter in circuit.parameters)
        raise unbound(names, "Give them values by assign_parameters.")
    if circuit.num_qubits == 0:
        raise ValueError("circuit has no qubits.")
    reader = _Reader(as_transpiled=as_transpiled)
    return list(reader.circuit(circuit, range(circuit.num_qubits))), reader.preparation


class _Reader:
    """Follows which wires gates have touched, and which have been measured."""

    def __init__(self, *, as_transpiled: bool) -> None:
        self.as_transpiled = as_transpiled
        self.used: set[int] = set()
        self.measured: set[int] = set()
        self.preparation: str | None = None

    def circuit(self, circuit: Any, wires: Sequence[int]) -> Iterator[MatrixGate]:
        """Yield the gates of a circuit whose qubit k is on wires[k]."""
        wire_of = dict(zip(circuit.qubits, wires))
        angle = float(circuit.global_phase)
        for instruction in circuit.data:
            operation = instruction.operation
            if comes_from(operation, "qiskit", "GlobalPhaseGate"):
                angle += float(operation.params[0])
            else:
                yield from self.operation(operation, [wire_of[one] for one in instruction.qubits])
        if angle != 0:
            yield _checked("global phase", np.exp(1j * angle) * np.eye(2), wires[:1])

    def operation(self, operation: Any, wires: Sequence[int]) -> Iterator[MatrixGate]:
        """Yield the gates of one instruction."""
        if comes_from(operation, "qiskit", "Barrier", "Delay"):
            return
        if comes_from(operation, "qiskit", "Measure"):
            self.measured.update(wires)
            return
        if not self.measured.isdisjoint(wires):
            raise measures(f"a measure before its {operation.name}")
        if comes_from(operation, "qiskit", "IfElseOp", "WhileLoopOp", "SwitchCaseOp"):
            raise measures(operation.name)
        if operation.name in _CHANNELS:
            raise noisy(operation.name)
        if comes_from(operation, "qiskit", "Reset"):  # with which `initialize` begins
            self.preparation = "reset or initialize"
            if not self.used.isdisjoint(wires):
                raise on_used_wires(self.preparation)
            return
        yield from self._unitary(operation, wires)
        self.used.update(wires)

    def _unitary(self, operation: Any, wires: Sequence[int]) -> Iterator[MatrixGate]:
        """Yield the gates of an instruction that is neither a measurement nor a directive."""
        kind = operation.base_class.__name__ if hasattr(operation, "base_class") else ""
        if comes_from(operation, "qiskit", "AnnotatedOperation"):
            yield from self._annotated(operation, wires)
        elif comes_from(operation, "qiskit", "Clifford"):
            yield from self.circuit(operation.to_circuit(), wires)
        elif self.as_transpiled and _is_transpiled_by_definition(operation):
            yield from self.circuit(operation.definition, wires)
        elif kind == "MCXGate":
            yield MatrixGate(PAULIS[1], (wires[-1],), _controls(operation, wires))
        elif kind == "MCPhaseGate":
            shift = np.diag([1, np.exp(1j * float(operation.params[0]))])
            yield _checked(kind, shift, wires[-1:])._replace(controls=_controls(operation, wires))
        elif _is_taken_as_matrix(operation):
            yield _checked(operation.name, operation.to_matrix(), wires[::-1])
        elif operation.definition is not None:
            yield from self.circuit(operation.definition, wires)
        else:
            raise ValueError(
                f"circuit holds {operation.name}, which has neither a definition nor a matrix on "
                f"{MAX_MATRIX_WIRES} wires or fewer. Remove it, or transpile the circuit to gates."
            )

    def _annotated(self, operation: Any, wires: Sequence[int]) -> list[MatrixGate]:
        """Return the gates of an operation under its modifiers. Each control's qubits go first."""
        first = len(wires) - operation.base_op.num_qubits
        gates = list(self.operation(operation.base_op, wires[first:]))
        for modifier in operation.modifiers:
            if comes_from(modifier, "qiskit", "ControlModifier"):
                first -= modifier.num_ctrl_qubits
                controls = _controls(modifier, wires[first:])
                gates = [gate._replace(controls=(*controls, *gate.controls)) for gate in gates]
                continue
            power = -1 if comes_from(modifier, "qiskit", "InverseModifier") else modifier.power
            if power != int(power):
                raise ValueError(
                    f"circuit holds {operation.base_op.name} to the annotated power {power}. "
                    "Make it with annotated=False."
                )
            if power < 0:
                gates = [gate.inverse() for gate in reversed(gates)]
            gates *= abs(int(power))
        return gates


def _controls(controlled: Any, wires: Sequence[int]) -> Controls:
    """Return the controls of a gate or a modifier, which are on the first of the wires."""
    count = controlled.num_ctrl_qubits
    return tuple((wires[k], controlled.ctrl_state >> k & 1) for k in range(count))


def _checked(name: str, matrix: Any, wires: Sequence[int]) -> MatrixGate:
    """Return the gate of a copy of a matrix, if that is unitary."""
    copied = np.array(matrix, complex)
    if not are_unitary(copied[None]):
        raise not_unitary(name)
    return MatrixGate(copied, tuple(wires))


def _is_transpiled_by_definition(operation: Any) -> bool:
    """Tell whether an instruction's CNOTs are those of its definition, and affordable to list."""
    if comes_from(operation, "qiskit", "PauliEvolutionGate"):  # which is then its Trotter steps
        return True
    width = operation.num_qubits
    is_large_matrix = _is_bare_matrix(operation) and width > MAX_DECOMPOSED_WIRES
    return width > 2 and not is_large_matrix and operation.definition is not None


def _is_bare_matrix(operation: Any) -> bool:
    return comes_from(operation, "qiskit", "UnitaryGate", "HamiltonianGate")


def _is_taken_as_matrix(operation: Any) -> bool:
    """Tell whether to read an instruction by its matrix, and not by its definition.

    ValueError is raised for an exponential that is too wide, since its definition is another gate.
    """
    width = operation.num_qubits
    if comes_from(operation, "qiskit", "PauliEvolutionGate"):
        is_product = comes_from(operation.synthesis, "qiskit", "LieTrotter", "SuzukiTrotter")
        if is_product and _has_commuting_words(operation.operator):
            return False
        if width > _MAX_EXPONENTIAL_WIRES:
            raise ValueError(
                f"circuit holds a PauliEvolutionGate on {width} wires, whose terms may not commute."
                " To take its Trotter steps for it, pass circuit.decompose('PauliEvolution')."
            )
        return True
    if not hasattr(operation, "__array__"):
        return False
    if width <= NARROW or _is_bare_matrix(operation):
        return True
    return width <= MAX_MATRIX_WIRES and operation.definition is None


def _has_commuting_words(operator: Any) -> bool:
    """Tell whether an operator is a SparsePauliOp whose words all commute with one another."""
    if not comes_from(operator, "qiskit", "SparsePauliOp"):
        return False
    paulis = operator.paulis
    clashes = paulis.x.astype(int) @ paulis.z.astype(int).T
    return not ((clashes + clashes.T) % 2).any()
