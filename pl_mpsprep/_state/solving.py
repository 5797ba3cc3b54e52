"""The states that have to be computed: a Hamiltonian's lowest, and a circuit's."""

from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import one_thread
from pl_mpsprep._mps.canonical import balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.ground.paulis import read
from pl_mpsprep._mps.ground.solve import Solution, ground_chain
from pl_mpsprep._mps.ground.starts import product_state
from pl_mpsprep._mps.simulation.gates import Gate
from pl_mpsprep._mps.simulation.sweeping import simulated
from pl_mpsprep._mps.tensors import LARGE_BOND, Tensors, narrowed
from pl_mpsprep._reading.fixed import fixed_circuit
from pl_mpsprep._reading.gates import MatrixGate
from pl_mpsprep._reading.refusals import on_used_wires
from pl_mpsprep._state.labels import circuit_labels, shared_labels
from pl_mpsprep._types import Labels


class Given(NamedTuple):
    """The state that a caller gives as a start. Without one, both fields are None."""

    tensors: Tensors | None = None
    labels: Labels | None = None


def lowest_state(
    hamiltonian: Any,
    wires: Any,
    start: Given,
    conserve: Any,
    max_bond: int | None,
    *,
    reorder: bool,
) -> Solution:
    """Return the result of `MPS.ground_state`."""
    paulis, labels = read("hamiltonian", hamiltonian, wires)
    if reorder and wires is None and set(start.labels or ()) == set(labels):
        paulis, labels = read("hamiltonian", hamiltonian, start.labels)
    shared_labels([labels, start.labels])  # refuses the same labels in another order
    is_fermionic = type(hamiltonian).__name__ in ("FermiSentence", "FermiWord")
    solution = ground_chain(
        paulis,
        labels,
        start.tensors,
        conserve,
        max_bond,
        is_fermionic=is_fermionic,
        reorder=reorder,
    )
    if is_fermionic and list(solution.labels) != list(labels):
        solution.doubts.append(
            "The fermions are mapped along the new order of the sites, so this state does not suit "
            "qml.jordan_wigner(hamiltonian). For a state that does, give that operator in place of "
            "the fermionic one."
        )
    return solution


def final_state(
    circuit: Any, wires: Any, start: Given, max_bond: int | None, max_error: float | None
) -> Solution:
    """Return the result of `MPS.from_circuit`."""
    fixed = fixed_circuit(circuit)
    if start.tensors is None:
        labels = circuit_labels(fixed.wires, wires, None, None)
        sites = product_state([0] * len(labels))
    elif fixed.preparation is not None:
        raise on_used_wires(fixed.preparation)
    else:
        labels = circuit_labels(fixed.wires, wires, start.labels, int(start.tensors.offsets[-1]))
        sites = qubit_sites(balanced(narrowed(start.tensors.sites)))

    position = {label: site for site, label in enumerate(labels)}
    phase = MatrixGate(fixed.phase * np.eye(2), labels[:1])
    gates = []
    for gate in (phase, *fixed.gates):
        moved = gate.moved(position)
        (matrix,) = narrowed([moved.matrix])
        gates.append(Gate(matrix, moved.wires, moved.controls))
    with one_thread(unless=max_bond is not None and max_bond > LARGE_BOND):
        tensors, error = simulated(right_canonical(sites), gates, max_bond, max_error)
    return Solution(tensors, labels, error, doubts=[])
