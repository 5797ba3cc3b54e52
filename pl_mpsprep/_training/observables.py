"""Observables as sums of Pauli words, which every device and differentiation method accepts."""

import itertools
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
import torch
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._interface.internals import private_copy, unrecorded
from pl_mpsprep._linalg import Array, pauli_coefficients, pauli_word, per_axis
from pl_mpsprep._mps.tensors import as_numpy

_MAX_DENSE_WIRES = 8


class Marginal(NamedTuple):
    """The probabilities of the basis states of some wires, or with none named, of the state's."""

    wires: tuple[Any, ...]

    def map_wires(self, position: dict[Any, Any]) -> "Marginal":
        """Return the same marginal on other wires."""
        return Marginal(tuple(position[wire] for wire in self.wires))


Measured: TypeAlias = PauliSentence | Marginal


def outputs(item: Measured) -> int:
    """Return how many numbers a measurement gives."""
    return 1 << len(item.wires) if isinstance(item, Marginal) else 1


def measured(observables: Any) -> tuple[list[Measured], bool]:
    """Return what `sentences` does, where `qml.probs` may stand beside the observables."""
    listed = observables if isinstance(observables, list | tuple) else [observables]
    chosen = [isinstance(item, qml.measurements.ProbabilityMP) for item in listed]
    if not any(chosen):
        return sentences(observables)
    if any(item.obs is not None or item.mv is not None for item, c in zip(listed, chosen) if c):
        raise ValueError("Give qml.probs wires only, and put any change of basis in the circuit.")
    return [
        Marginal(item.wires.labels) if is_probs else sentences(item)[0][0]
        for item, is_probs in zip(listed, chosen)
    ], False


def as_parities(items: Sequence[Measured]) -> tuple[list[PauliSentence], Callable[[Any], Any]]:
    """Return only observables, a marginal as words of Z, and the map back from their values."""
    result: list[PauliSentence] = []
    for item in items:
        if not isinstance(item, Marginal):
            result.append(item)
            continue
        for bits in itertools.product((False, True), repeat=len(item.wires)):
            word = PauliWord(dict.fromkeys(itertools.compress(item.wires, bits), "Z"))
            result.append(PauliSentence({word: 1.0}))
    walsh = torch.tensor([[0.5, 0.5], [0.5, -0.5]], dtype=torch.float64)

    def restored(values: torch.Tensor) -> torch.Tensor:
        return torch.cat([per_axis(walsh, part) for part in values.split([*map(outputs, items)])])

    return result, restored


def sentences(observables: Any) -> tuple[list[PauliSentence], bool]:
    """Return each observable with real coefficients, and whether only one was given."""
    single = isinstance(observables, Operator)
    listed = [observables] if single else observables
    if not isinstance(listed, list | tuple) or not listed:
        listed = [None]
    if not all(isinstance(item, Operator) for item in listed):
        raise ValueError("Give an observable such as qml.Z(0), or a list of them, without expval.")
    result = []
    for number, observable in enumerate(listed):
        with unrecorded():
            plain = private_copy(observable, partial(_fixed_numbers, number))
            terms = {word: complex(value) for word, value in _sentence(plain).items()}
        if any(abs(value.imag) > 1e-12 * max(map(abs, terms.values())) for value in terms.values()):
            raise ValueError(f"Observable {number} is not Hermitian; give its Hermitian part.")
        result.append(PauliSentence({word: value.real for word, value in terms.items()}))
    return result, single


def _fixed_numbers(number: int, tensor: torch.Tensor) -> Array:
    if tensor.requires_grad:
        raise ValueError(
            f"Observable {number} has trainable coefficients, which would get no gradient. "
            "Pass its terms as separate observables and weight the results in torch."
        )
    return as_numpy(tensor).copy()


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
    weights, wires = pauli_coefficients(np.asarray(qml.matrix(observable))), observable.wires
    # Only what is rounding against the largest is left out, whatever the units.
    kept = np.flatnonzero(np.abs(weights) > 1e-15 * np.abs(weights).max()).tolist()
    return PauliSentence(
        {PauliWord(dict(zip(wires, pauli_word(k, len(wires))))): weights[k] for k in kept}
    )


def expectation(sentence: PauliSentence, wire: Any) -> qml.measurements.ExpectationMP:
    """Return the measurement of a sentence. `wire` carries any identity."""
    with unrecorded():
        words = [word.operation(wire_order=[wire]) for word in sentence] or [qml.Identity(wire)]
        return qml.expval(qml.Hamiltonian(list(sentence.values()) or [0.0], words))
