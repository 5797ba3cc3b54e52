"""The peers that make Qiskit's circuits, and how those are lowered and counted."""

from collections.abc import Sequence

import numpy as np
from qiskit import QuantumCircuit, transpile
from qiskit.transpiler import CouplingMap


def qiskit_circuit(sites: Sequence[np.ndarray], layers: int | None = None) -> QuantumCircuit:
    """Return mps-to-circuit's circuit for right-canonical tensors: exact, or of some layers."""
    from mps_to_circuit import mps_to_circuit  # which has no release for Python 3.13

    tensors = [sites[0][0], *sites[1:-1], sites[-1][..., 0]]
    settings = {"method": "approximate", "num_layers": layers} if layers else {}
    return mps_to_circuit(tensors, shape="lpr", **settings)


def transpiled(circuit: QuantumCircuit, *, line: bool = False) -> QuantumCircuit:
    """Lower a circuit at Qiskit's level 3, and route it if it is to run on a line."""
    width = circuit.num_qubits
    routing = {"coupling_map": CouplingMap.from_line(width), "initial_layout": range(width)}
    settings = {"basis_gates": ["cx", "u"], "optimization_level": 3, "seed_transpiler": 0}
    no_routing = {"routing_method": "none"}  # or a SWAP is dropped, and the qubits end permuted
    return transpile(circuit, **settings, **(routing if line else no_routing))


def qiskit_cnots(circuit: QuantumCircuit) -> tuple[int, int]:
    """Return the number of CNOTs and their depth."""
    return circuit.count_ops().get("cx", 0), circuit.depth(lambda gate: gate.name == "cx")
