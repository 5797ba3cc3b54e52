"""Circuits for Qiskit, which is optional and imported on first use. Wire k is qubit k."""

from importlib import import_module
from typing import Any

from pl_mpsprep._synthesis.gates import Gates


def _imported(module: str, package: str) -> Any:
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"to_qiskit needs {package} here: pip install {package}") from error


def qiskit_circuit(gates: Gates, *, parameters: bool) -> Any:
    """Return the gates, or their rotations with one vector of `parameters` for the angles."""
    qiskit = _imported("qiskit", "qiskit")
    circuit = qiskit.QuantumCircuit(gates.width, global_phase=gates.phase)
    angles = [gate.angle for gate in gates.gates if gate.name != "CNOT"]
    values = iter(qiskit.circuit.ParameterVector("angles", len(angles)) if parameters else angles)
    for name, wires, _ in gates.gates:
        if name == "CNOT":
            circuit.cx(*wires)
        else:
            getattr(circuit, name.lower())(next(values), wires[0])
    return circuit


def qiskit_program(qasm: str) -> Any:
    """Return an OpenQASM 3 program, with its loops."""
    qiskit = _imported("qiskit", "qiskit")
    _imported("qiskit_qasm3_import", "qiskit-qasm3-import")
    return qiskit.qasm3.loads(qasm)
