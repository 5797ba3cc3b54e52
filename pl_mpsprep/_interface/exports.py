"""A circuit for other tools, with wire k as qubit k unless `exported_qubits` moves it.

This checks the request and chooses a writer. A circuit goes out either as one pass, in which each
herald is a plain measurement, or with loops that retry.
"""

from typing import Any, NamedTuple

from pl_mpsprep._checks import one_of
from pl_mpsprep._circuit.compiler import Compiler
from pl_mpsprep._circuit.description import heralds
from pl_mpsprep._interface.exported_gates import one_pass
from pl_mpsprep._interface.qasm import to_qasm2, to_straight_qasm3
from pl_mpsprep._interface.qasm_loops import to_qasm3
from pl_mpsprep._interface.qiskit_export import qiskit_circuit, qiskit_program
from pl_mpsprep._interface.serialising import plain_label
from pl_mpsprep._synthesis.gates import Gates
from pl_mpsprep._types import Labels


class ExportedQubits(NamedTuple):
    """The qubit of each wire, and the qubits' labels if their numbers do not tell those."""

    qubits: tuple[int, ...]
    labels: Labels | None


def exported_qubits(labels: Labels | None, width: int) -> ExportedQubits:
    """Put each wire on its label if those are the integers from 0, and else wire k on qubit k."""
    if labels is None or set(labels) != set(range(width)):
        return ExportedQubits(tuple(range(width)), labels)
    # A label may only equal its number, as one of NumPy's does.
    numbers: dict[Any, int] = {number: number for number in range(width)}
    return ExportedQubits(tuple(numbers[label] for label in labels), None)


def qasm_of(
    compiler: Compiler, labels: Labels | None, *, reference: str, version: int, herald_mode: str
) -> str:
    """Return the text of `Plan.to_qasm`, for a circuit whose wires have these labels."""
    is_measured = one_of("reference", reference, ("tree", "measured")) == "measured"
    postselects = _postselects(herald_mode)
    if version not in (2, 3):
        raise ValueError(f"version must be 2 or 3; got {version!r}.")
    if is_measured and version == 2:
        raise ValueError("reference='measured' measures, so it needs version=3.")
    if is_measured and postselects:
        raise ValueError(
            "reference='measured' has gates that depend on measurements, and heralds='postselect' "
            "allows no control flow. Use reference='tree'."
        )
    if version == 2 and not postselects and heralds(compiler.circuit.steps):
        raise ValueError(
            "This plan has heralds, and version 2 has no loops to retry them. Pass "
            "heralds='postselect', or plan with min_success=1 for a circuit without them."
        )
    qubits, listed_labels = exported_qubits(labels, compiler.circuit.width)
    if version == 2:
        program = to_qasm2(one_pass(compiler).laid_on(qubits))
    elif postselects:
        program = to_straight_qasm3(one_pass(compiler).laid_on(qubits))
    else:
        program = to_qasm3(compiler, qubits, measured_reference=is_measured)
    return program + _qasm_legend(listed_labels)


def qiskit_of(
    compiler: Compiler, labels: Labels | None, *, herald_mode: str, open_gates: Gates | None
) -> Any:
    """Return the circuit of `Plan.to_qiskit`, for a circuit whose wires have these labels.

    Any `open_gates` are exported in place of the compiler's, with a parameter for each angle.
    """
    postselects = _postselects(herald_mode)
    qubits, listed_labels = exported_qubits(labels, compiler.circuit.width)
    if open_gates is not None:
        circuit = qiskit_circuit(open_gates.laid_on(qubits), parameters=True)
    elif heralds(compiler.circuit.steps) and not postselects:
        circuit = qiskit_program(to_qasm3(compiler, qubits, measured_reference=False))
    else:
        circuit = qiskit_circuit(one_pass(compiler).laid_on(qubits), parameters=False)
    if listed_labels:
        circuit.metadata["wires"] = plain_label(listed_labels)
    return circuit


def _postselects(herald_mode: str) -> bool:
    """Tell whether a user's argument `heralds` asks for one pass. Raise for an unknown value."""
    return one_of("heralds", herald_mode, ("loop", "postselect")) == "postselect"


def _qasm_legend(labels: Labels | None) -> str:
    """Return a comment line for each qubit that gives its label, in ASCII; or no text."""
    if labels is None:
        return ""
    return "".join(f"// q[{k}] is {label!a}\n" for k, label in enumerate(labels))
