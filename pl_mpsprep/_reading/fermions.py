"""Fermionic operators on a state's wires, whose Jordan-Wigner strings need an order of those."""

from collections.abc import Hashable, Sequence
from typing import Any

from pennylane.fermi import FermiSentence, FermiWord
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._mps.ground import paulis


def is_fermionic(operator: Any) -> bool:
    """Tell whether an operator is a word or a sentence of fermions."""
    return isinstance(operator, FermiWord | FermiSentence)


def on_qubits(name: str, operator: Any, string_orders: Sequence[Sequence[Hashable]]) -> Any:
    """Return a fermionic operator as Pauli words on the same wires, and any other as it is.

    Args:
        name: what errors call the operator.
        string_orders: all the wires, in each order that the state's strings may follow.

    Raises:
        ValueError: if those orders give different operators.
    """
    if not is_fermionic(operator):
        return operator
    first, *others = (_mapped(name, operator, order) for order in string_orders)
    if any(other != first for other in others):
        raise ValueError(
            f"{name} is fermionic, and the state's wires are out of order. Nothing tells whether "
            "its Jordan-Wigner strings follow their numbers or their order, so map the operator to "
            "qubits first, as the state was mapped. qml.jordan_wigner(operator) follows the "
            "numbers. For the order, number each orbital by its place in it, and give "
            "wire_map=dict(enumerate(wires)) too."
        )
    return first


def _mapped(name: str, operator: Any, order: Sequence[Hashable]) -> PauliSentence:
    """Return the Pauli words of a fermionic operator whose strings follow some order."""
    # However small a term is, the larger ones may have no value or no slope.
    words = paulis.spelled(*paulis.read(name, operator, order, rounding=0))
    return PauliSentence({PauliWord(letters): weight for letters, weight in words})
