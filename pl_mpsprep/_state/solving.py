"""The states that have to be computed: a Hamiltonian's lowest, and a circuit's."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._linalg import Array, one_thread
from pl_mpsprep._mps.canonical import balanced, largest_bond, qubit_sites, right_canonical
from pl_mpsprep._mps.ground.paulis import read
from pl_mpsprep._mps.ground.solve import ground_chain
from pl_mpsprep._mps.ground.starts import product_state
from pl_mpsprep._mps.simulation.gates import Gate
from pl_mpsprep._mps.simulation.sweeping import simulated
from pl_mpsprep._mps.tensors import LARGE_BOND, Tensors, narrowed
from pl_mpsprep._reading.fermions import is_fermionic
from pl_mpsprep._reading.fixed import fixed_circuit
from pl_mpsprep._reading.gates import MatrixGate
from pl_mpsprep._reading.refusals import on_used_wires
from pl_mpsprep._reading.tapes import unqueue
from pl_mpsprep._state.labels import circuit_labels, possible_strings, shared_labels
from pl_mpsprep._types import Labels


class Given(NamedTuple):
    """The state that a caller gives as a start. Without one, all fields are empty."""

    tensors: Tensors | None = None
    labels: Labels | None = None
    strings: tuple[Labels, ...] = ()


class Found(NamedTuple):
    """A computed state.

    Attributes:
        error: the fidelity that is known to be lost to the limits on the bond.
        strings: the orders that the strings of fermions may follow, if more is known of them than
            the labels tell.
        doubts: warnings for the user.
    """

    tensors: list[Array]
    labels: Labels
    error: float
    strings: tuple[Labels, ...]
    doubts: Sequence[str] = ()


def bits_as_tensors(start: Any) -> Any:
    """Return the tensors of a string or another sequence of bits, and anything else as it is."""
    if isinstance(start, str):
        bits = [{"0": 0, "1": 1}.get(letter) for letter in start]
    elif _is_flat_sequence(start):
        bits = start
    else:
        return start
    if len(bits) == 0 or any(bit not in (0, 1) for bit in bits):
        raise ValueError(
            'start must be a bit for each wire, as "1100", or a state. For amplitudes use '
            "MPS.from_vector."
        )
    return product_state(bits)


def _is_flat_sequence(value: Any) -> bool:
    """Tell whether a value is a list, a tuple or an array with one axis, and holds only scalars."""
    is_sequence = isinstance(value, list | tuple) or getattr(value, "ndim", 0) == 1
    if not is_sequence:
        return False
    return not any(isinstance(item, list | tuple | Operator) or np.ndim(item) > 0 for item in value)


def lowest_state(
    hamiltonian: Any,
    wires: Any,
    start: Given,
    conserve: Any,
    max_bond: int | None,
    *,
    reorder: bool,
) -> Found:
    """Return the result of `MPS.ground_state`."""
    unqueue(hamiltonian)
    paulis, labels = read("hamiltonian", hamiltonian, wires)
    strings = possible_strings(labels)  # which an operator on qubits takes to any other order
    if set(start.labels or ()) == set(labels):
        strings = tuple(dict.fromkeys([*strings, *start.strings]))  # it may be mapped to suit those
        if reorder and wires is None:
            paulis, labels = read("hamiltonian", hamiltonian, start.labels)
    shared_labels([labels, start.labels])  # refuses the same labels in another order
    solution = ground_chain(
        paulis,
        labels,
        start.tensors,
        conserve,
        max_bond,
        is_fermionic=is_fermionic(hamiltonian),
        reorder=reorder,
    )
    sites = tuple(solution.labels)
    doubts = solution.doubts
    if is_fermionic(hamiltonian):
        strings = (sites,)
        doubts = [*doubts, *_doubts_of_strings(labels, sites, start)]
    return Found(solution.tensors, sites, solution.error, strings, doubts)


def _doubts_of_strings(given: Labels, sites: Labels, start: Given) -> Iterator[str]:
    """Yield warnings for fermions that were read in the given order, and solved on these sites."""
    if sites != given:
        yield (
            "The fermions are mapped along the new order of the sites, so this state does not suit "
            "qml.jordan_wigner(hamiltonian). For a state that does, give that operator in place of "
            "the fermionic one."
        )
    is_entangled = start.tensors is not None and largest_bond(start.tensors.cell) > 1
    if is_entangled and start.labels == given and given not in start.strings:
        yield (
            "The fermions are mapped along the start's sites, but its own strings follow another "
            "order, so its spin may be misread. Give the operator on qubits that it was found for."
        )


def final_state(
    circuit: Any, wires: Any, start: Given, max_bond: int | None, max_error: float | None
) -> Found:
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
    strings = start.strings if labels == start.labels else ()
    return Found(tensors, labels, error, strings)
