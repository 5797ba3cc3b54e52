"""What is measured: the user's observables, and the same as sums of Pauli words."""

import operator
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pennylane as qml
import torch
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._interface.internals import private_copy, unrecorded
from pl_mpsprep._linalg import Array, pauli_coefficients, pauli_word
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


class Summand(NamedTuple):
    """A Pauli word with its weight, or a marginal, and the first output that it adds to."""

    output: int
    what: PauliWord | Marginal
    weight: float = 1.0

    @property
    def letters(self) -> dict[Any, Any]:
        """The Pauli that is measured on each wire."""
        what = self.what
        return dict.fromkeys(what.wires, "Z") if isinstance(what, Marginal) else dict(what)


def summands(items: Sequence[Measured]) -> Iterator[Summand]:
    """Yield every term of some observables and marginals."""
    output = 0
    for item in items:
        if isinstance(item, Marginal):
            yield Summand(output, item)
        else:
            yield from (Summand(output, word, weight) for word, weight in item.items())
        output += outputs(item)


def checked_measurements(observables: Any, *, probs: bool) -> list[MeasurementProcess]:
    """Return measurements of our own copies of some observables, or of `qml.probs` if allowed."""
    listed = observables if isinstance(observables, list | tuple) else [observables]
    result: list[MeasurementProcess] = []
    with unrecorded():
        for number, item in enumerate(listed or [None]):
            if isinstance(item, Operator):
                result.append(ExpectationMP(private_copy(item, partial(_fixed_numbers, number))))
            elif not (probs and isinstance(item, ProbabilityMP)):
                raise ValueError(
                    "Give an observable such as qml.Z(0), or a list of them, without expval."
                )
            elif item.obs is not None or item.mv is not None:
                raise ValueError(
                    "Give qml.probs wires only, and put any change of basis in the circuit."
                )
            else:
                result.append(item)
    return result


def measured(measurement: MeasurementProcess) -> Measured:
    """Return a measurement as a marginal, or as Pauli words with real coefficients."""
    if isinstance(measurement, ProbabilityMP):
        return Marginal(measurement.wires.labels)
    with unrecorded():
        terms = {word: complex(value) for word, value in _sentence(measurement.obs).items()}
    if any(abs(value.imag) > 1e-12 * max(map(abs, terms.values())) for value in terms.values()):
        raise ValueError(
            f"The observable {measurement.obs!r:.60} is not Hermitian; give its Hermitian part."
        )
    return PauliSentence({word: value.real for word, value in terms.items()})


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


def measurement_of(item: Measured, wire: Any, factor: Operator | None = None) -> MeasurementProcess:
    """Undo `measured`. `wire` carries any identity, and a `factor` multiplies each word."""
    with unrecorded():
        if isinstance(item, Marginal):
            return qml.probs(item.wires)
        words = [word.operation(wire_order=[wire]) for word in item] or [qml.Identity(wire)]
        words = [word @ factor for word in words] if factor else words
        return qml.expval(qml.Hamiltonian(list(item.values()) or [0.0], words))
