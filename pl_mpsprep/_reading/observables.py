"""What is measured: the user's observables, and the same as sums of Pauli words."""

from collections.abc import Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import pennylane as qml
import torch
from pennylane.measurements import ExpectationMP, MeasurementProcess, ProbabilityMP
from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground import paulis
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._operators.internals import private_copy, unrecorded
from pl_mpsprep._pickling import stored_as

_MAX_DENSE_WIRES = 8


@stored_as("Marginal")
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


@stored_as("Summand")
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
    observable = measurement.obs
    with unrecorded():
        _check_matrices(observable)
        name = f"An observable ({observable.name})"
        # However small a term is, the larger ones may have no value or no slope.
        words, wires = paulis.read(name, observable, observable.wires or [0], rounding=0)
    return PauliSentence({PauliWord(word): value for word, value in paulis.spelled(words, wires)})


def _check_matrices(observable: Operator) -> None:
    """Refuse a part that is known only by a matrix, if that has too many Pauli words."""
    if observable.pauli_rep is not None:
        return
    if isinstance(observable, qml.ops.CompositeOp):
        for operand in observable.operands:
            _check_matrices(operand)
    elif isinstance(observable, qml.ops.SProd):
        _check_matrices(observable.base)
    elif len(observable.wires) > _MAX_DENSE_WIRES:
        raise ValueError(
            f"An observable given by its matrix is limited to {_MAX_DENSE_WIRES} wires; write "
            f"{observable.name} as a sum of Pauli words."
        )


def _fixed_numbers(number: int, tensor: torch.Tensor) -> Array:
    if tensor.requires_grad:
        raise ValueError(
            f"Observable {number} has trainable coefficients, which would get no gradient. "
            "Pass its terms as separate observables and weight the results in torch."
        )
    return as_numpy(tensor).copy()


def measurement_of(item: Measured, wire: Any, factor: Operator | None = None) -> MeasurementProcess:
    """Undo `measured`. `wire` carries any identity, and a `factor` multiplies each word."""
    with unrecorded():
        if isinstance(item, Marginal):
            return qml.probs(item.wires)
        words = [word.operation(wire_order=[wire]) for word in item] or [qml.Identity(wire)]
        words = [word @ factor for word in words] if factor else words
        return qml.expval(qml.Hamiltonian(list(item.values()) or [0.0], words))
