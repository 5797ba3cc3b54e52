"""The peers' input, qml.MPSPrep, and how PennyLane's circuits are lowered and counted."""

from collections.abc import Sequence

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

GATES = {"CNOT", "RX", "RY", "RZ", "GlobalPhase", "MidMeasureMP"}


def lowered(*operators: Operator) -> list[Operator]:
    """Return CNOTs, rotations and measurements."""
    (tape,), _ = qml.transforms.decompose(qml.tape.QuantumScript(operators), gate_set=GATES)
    return tape.operations


def cnots(gates: Sequence[Operator]) -> tuple[int, int]:
    """Return the number of CNOTs and their depth."""
    times: dict[object, int] = {}
    pairs = [gate.wires.labels for gate in gates if gate.name == "CNOT"]
    for pair in pairs:
        times.update(dict.fromkeys(pair, 1 + max(times.get(wire, 0) for wire in pair)))
    return len(pairs), max(times.values(), default=0)


def right_canonical(tensors: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return an open chain in the one gauge that the peers read correctly, with no excess rank."""
    sites = [np.array(tensor, dtype=complex) for tensor in tensors]
    for _ in range(2):
        for k in range(len(sites) - 1):
            basis, rest = np.linalg.qr(sites[k].reshape(-1, sites[k].shape[2]))
            sites[k] = basis.reshape(len(sites[k]), 2, -1)
            sites[k + 1] = np.tensordot(rest / np.linalg.norm(rest), sites[k + 1], 1)
        sites = [site.T for site in reversed(sites)]
    sites[0] = sites[0] / np.linalg.norm(sites[0])
    return sites


def mps_prep(sites: Sequence[np.ndarray]) -> qml.MPSPrep:
    """Return PennyLane's template for right-canonical tensors, with its work wires."""
    length, work = len(sites), (max(len(site) for site in sites) - 1).bit_length()
    tensors = [sites[0][0], *sites[1:-1], sites[-1][..., 0]]
    return qml.MPSPrep(tensors, range(length), work_wires=range(length, length + work))
