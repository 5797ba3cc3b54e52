"""A whole circuit of any library's as fixed matrices on its own wires, global phase included."""

from collections.abc import Hashable
from typing import Any, NamedTuple

from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep._reading import qiskit_circuits, tapes
from pl_mpsprep._reading.gates import MatrixGate


class FixedCircuit(NamedTuple):
    """Unitary gates, without the measurements that end the circuit.

    Attributes:
        gates: in the order of time, each on one wire or more. A gate's `whole_matrix()` is on its
            `support`, and is large if it has many controls.
        wires: all that the circuit names, by their first use; or all that Qiskit's or a device has.
        phase: a factor on the whole circuit, beside those in the matrices.
        preparation: the name of an operator whose gates are right only on |0…0>, if there is one.
    """

    gates: list[MatrixGate]
    wires: list[Hashable]
    phase: complex = 1
    preparation: str | None = None


def fixed_circuit(circuit: Any, *, as_transpiled: bool = False) -> FixedCircuit:
    """Read a quantum function, a QNode, a tape, one or more operators, or Qiskit's circuit.

    Qiskit's gates are those of its `Statevector`, or `as_transpiled` those that a device would run.

    Raises:
        ValueError: for anything else, and for a circuit that measures before its end, has noise,
            or has parameters that are unbound or require gradients.
    """
    if comes_from(circuit, "qiskit", "QuantumCircuit"):
        gates, preparation = qiskit_circuits.read(circuit, as_transpiled=as_transpiled)
        return FixedCircuit(gates, list(range(circuit.num_qubits)), preparation=preparation)
    operators, wires = tapes.operators_of(circuit)
    gates, phase, preparation = tapes.read(operators)
    return FixedCircuit(gates, wires, phase, preparation)
