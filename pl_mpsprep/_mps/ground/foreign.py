"""Qiskit's and OpenFermion's sums of Pauli words, read without importing either.

Qubit k is the wire k. Qiskit prints its words with qubit 0 last, but numbers them in the same way.
"""

from typing import Any, NamedTuple

from pl_mpsprep._mps.unreadable import comes_from


class Term(NamedTuple):
    """A word, as the letter "X", "Y" or "Z" of each of its qubits, and its coefficient."""

    letters: dict[int, str]
    coefficient: Any


class ForeignSum(NamedTuple):
    """A sum of words on the qubits from 0 up to `width`, of which some may be idle."""

    terms: list[Term]
    width: int

    @property
    def wires(self) -> list[int]:
        """The qubits that some word acts on."""
        return sorted({qubit for term in self.terms for qubit in term.letters})


def foreign_sum(operator: Any) -> ForeignSum | None:
    """Return the terms of a SparsePauliOp or a QubitOperator, or None for anything else."""
    if comes_from(operator, "qiskit", "SparsePauliOp"):
        terms = []
        for letters, qubits, coefficient in operator.to_sparse_list():
            terms.append(Term(dict(zip(qubits, letters)), coefficient))
        return ForeignSum(terms, operator.num_qubits)
    if comes_from(operator, "openfermion", "QubitOperator"):
        terms = [Term(dict(word), coefficient) for word, coefficient in operator.terms.items()]
        last_qubit = max((qubit for term in terms for qubit in term.letters), default=-1)
        return ForeignSum(terms, last_qubit + 1)
    return None
