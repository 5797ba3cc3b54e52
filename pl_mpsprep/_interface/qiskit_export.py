"""Gates or a program as Qiskit's circuit. Qiskit is optional, and imported on first use."""

from importlib import import_module
from typing import Any

from pl_mpsprep._interface.exported_gates import (
    HERALD,
    HERALD_REGISTER,
    exported_name,
    herald_count,
)
from pl_mpsprep._synthesis.gates import Gates


def _imported(module: str, package: str) -> Any:
    """Return an optional module, or raise an error that names the package to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise ImportError(f"to_qiskit needs {package} here: pip install {package}") from error


def qiskit_circuit(gates: Gates, *, parameters: bool) -> Any:
    """Return gates as a `QuantumCircuit`. With `parameters`, a ParameterVector holds its angles."""
    qiskit = _imported("qiskit", "qiskit")
    circuit = qiskit.QuantumCircuit(gates.width, global_phase=gates.phase)
    if herald_count(gates):
        circuit.add_register(qiskit.ClassicalRegister(herald_count(gates), HERALD_REGISTER))
    unused_bits = iter(circuit.clbits)
    angles = [gate.angle for gate in gates.gates if gate.name not in ("CNOT", HERALD)]
    if parameters:
        angles = qiskit.circuit.ParameterVector("angles", len(angles))
    unused_angles = iter(angles)
    for gate in gates.gates:
        if gate.name == HERALD:
            circuit.measure(gate.wires[0], next(unused_bits))
        elif gate.name == "CNOT":
            circuit.cx(*gate.wires)
        else:
            rotate = getattr(circuit, exported_name(gate))
            rotate(next(unused_angles), gate.wires[0])
    return circuit


def qiskit_program(qasm: str) -> Any:
    """Return an OpenQASM 3 program as a `QuantumCircuit`, with its loops."""
    qiskit = _imported("qiskit", "qiskit")
    _imported("qiskit_qasm3_import", "qiskit-qasm3-import")
    return qiskit.qasm3.loads(qasm)
