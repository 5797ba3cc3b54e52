"""The check that a circuit's CNOTs join only wires that its connectivity joins."""

from collections.abc import Callable, Iterable
from functools import cache

from pl_mpsprep._circuit.description import Amplified, Circuit, Herald, Routine, Step, Tangent
from pl_mpsprep._connectivity import Connectivity, positions_of
from pl_mpsprep._synthesis.gates import Gates

_Pairs = set[tuple[int, ...]]


def order_of(circuit: Circuit) -> tuple[int, ...]:
    """Return the wire at each position along a path of qubits, or nothing if that is 0, 1, …."""
    gates = circuit.fitted_gates
    return () if gates is None else gates.order


def check_wiring(
    circuit: Circuit, connectivity: Connectivity, gates_of: Callable[[object], Gates]
) -> None:
    """Raise an error if a CNOT joins wires that it may not. That would be a fault of the library.

    `gates_of` returns the gates of an innermost operation. Each distinct one is read once.
    """
    if connectivity.is_complete:
        return

    @cache
    def own_pairs(operation: object) -> _Pairs:
        if isinstance(operation, Routine | Amplified):
            return pairs_in(operation.steps)
        if isinstance(operation, Herald | Tangent):
            return set()
        return set(gates_of(operation).cnots)

    def pairs_in(steps: Iterable[Step]) -> _Pairs:
        return {
            (step.wires[control], step.wires[target])
            for step in steps
            for control, target in own_pairs(step.operation)
        }

    order = () if connectivity.graph is None else order_of(circuit)
    positions = positions_of(order, circuit.width)
    for control, target in pairs_in(circuit.steps):
        if not connectivity.joins(positions[control], positions[target], circuit.width):
            raise ArithmeticError(
                f"This circuit has a CNOT on wires {control} and {target}, which a "
                f"{connectivity.name} does not join. That is a fault of pl_mpsprep."
            )
