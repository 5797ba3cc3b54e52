"""Observables as sums of Pauli words, which every device and differentiation method accepts."""

import operator
from functools import reduce
from typing import Any

import pennylane as qml
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence

from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._mps.tensors import as_numpy, is_trainable

_MAX_DENSE_WIRES = 8


def sentences(observables: Any) -> tuple[list[PauliSentence], bool]:
    """Return each observable with real coefficients, and whether only one was given."""
    single = isinstance(observables, Operator)
    listed = [observables] if single else observables
    if not isinstance(listed, list | tuple) or not listed:
        listed = [None]
    if not all(isinstance(one, Operator) for one in listed):
        raise ValueError("Give an observable such as qml.Z(0), or a list of them, without expval.")
    result = []
    for number, observable in enumerate(listed):
        if any(map(is_trainable, observable.data)):
            raise ValueError(
                f"Observable {number} has trainable coefficients, which would get no gradient. "
                "Pass its terms as separate observables and weight the results in torch."
            )
        for value in observable.data:
            as_numpy(value)  # refuses coefficients that torch follows in another mode
        with unrecorded():
            terms = {word: complex(value) for word, value in _sentence(observable).items()}
        if any(abs(value.imag) > 1e-12 * max(map(abs, terms.values())) for value in terms.values()):
            raise ValueError(f"Observable {number} is not Hermitian; give its Hermitian part.")
        result.append(PauliSentence({word: value.real for word, value in terms.items()}))
    return result, single


def _sentence(observable: Operator) -> PauliSentence:
    if observable.pauli_rep is not None:
        return observable.pauli_rep
    if isinstance(observable, qml.ops.Sum):
        return reduce(operator.add, map(_sentence, observable.operands))
    if isinstance(observable, qml.ops.Prod):
        return reduce(operator.matmul, map(_sentence, observable.operands))
    if isinstance(observable, qml.ops.SProd):
        return _sentence(observable.base) * complex(observable.scalar)
    if len(observable.wires) > _MAX_DENSE_WIRES:
        raise ValueError(
            f"An observable given by its matrix is limited to {_MAX_DENSE_WIRES} wires; write "
            f"{observable.name} as a sum of Pauli words."
        )
    matrix = qml.math.unwrap([qml.matrix(observable)])[0]
    return qml.pauli_decompose(
        matrix, wire_order=observable.wires, pauli=True, check_hermitian=False
    )


def expectation(sentence: PauliSentence, wire: Any) -> qml.measurements.ExpectationMP:
    """Return the measurement of a sentence. `wire` carries any identity."""
    with unrecorded():
        words = [word.operation(wire_order=[wire]) for word in sentence] or [qml.Identity(wire)]
        return qml.expval(qml.Hamiltonian(list(sentence.values()) or [0.0], words))
