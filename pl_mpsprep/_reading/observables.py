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

_MAX_DENSE_WIRES = 8  # of an observable's matrix, which on n wires may have 4^n Pauli words


@stored_as("Marginal")
class Marginal(NamedTuple):
    """The probabilities of the basis states of `wires`. If that is empty, of the state's wires."""

    wires: tuple[Any, ...]

    def map_wires(self, position: dict[Any, Any]) -> "Marginal":
        """Return the same marginal on other wires."""
        return Marginal(tuple(position[wire] for wire in self.wires))


Measured: TypeAlias = PauliSentence | Marginal


def outputs(item: Measured) -> int:
    """Return how many numbers a measurement gives."""
    if isinstance(item, Marginal):
        return 2 ** len(item.wires)
    return 1


@stored_as("Summand")
class Summand(NamedTuple):
    """A Pauli word with its weight, or a marginal, and the first output that it adds to."""

    output: int
    what: PauliWord | Marginal
    weight: float = 1.0

    @property
    def letters(self) -> dict[Any, Any]:
        """The Pauli that is measured on each wire."""
        if isinstance(self.what, Marginal):
            return dict.fromkeys(self.what.wires, "Z")
        return dict(self.what)


def summands(items: Sequence[Measured]) -> Iterator[Summand]:
    """Yield a summand for each Pauli word of each observable, and for each marginal."""
    output = 0
    for item in items:
        if isinstance(item, Marginal):
            yield Summand(output, item)
        else:
            for word, weight in item.items():
                yield Summand(output, word, weight)
        output += outputs(item)


def checked_measurements(observables: Any, *, probs: bool) -> list[MeasurementProcess]:
    """Return a measurement for a user's observable, or for each in a list.

    Each is the expectation value of our own copy. If `probs`, `qml.probs` is allowed among them.
    """
    if not isinstance(observables, list | tuple):
        observables = [observables]
    if not observables:
        raise not_an_observable()
    result: list[MeasurementProcess] = []
    with unrecorded():
        for number, item in enumerate(observables):
            if isinstance(item, Operator):
                copy = private_copy(item, partial(fixed_numbers, number))
                result.append(ExpectationMP(copy))
            elif probs and isinstance(item, ProbabilityMP):
                if item.obs is not None or item.mv is not None:
                    raise ValueError(
                        "Give qml.probs wires only, and put any change of basis in the circuit."
                    )
                result.append(item)
            else:
                raise not_an_observable()
    return result


def with_wires_named(
    measurements: Sequence[MeasurementProcess], wires: Sequence[Any]
) -> list[MeasurementProcess]:
    """Return the measurements, with a state's `wires` for each `qml.probs` that names none."""
    with unrecorded():
        return [
            measurement if measurement.wires or measurement.obs is not None else qml.probs(wires)
            for measurement in measurements
        ]


def not_an_observable() -> ValueError:
    return ValueError("Give an observable such as qml.Z(0), or a list of them, without expval.")


def measured(measurement: MeasurementProcess) -> Measured:
    """Return a measurement as a marginal, or as Pauli words with real coefficients."""
    if isinstance(measurement, ProbabilityMP):
        return Marginal(measurement.wires.labels)
    if not isinstance(measurement, ExpectationMP):
        raise NotImplementedError(f"The measurement {type(measurement).__name__} is not handled.")
    observable = measurement.obs
    wire_order = observable.wires
    if not wire_order:  # a constant, which may be read on any wire
        wire_order = [0]
    with unrecorded():
        check_matrices(observable)
        name = f"An observable ({observable.name})"
        # However small a term is, the larger ones may have no value or no slope.
        words, wires = paulis.read(name, observable, wire_order, rounding=0)
    return PauliSentence({PauliWord(word): value for word, value in paulis.spelled(words, wires)})


def check_matrices(observable: Operator) -> None:
    """Refuse a part that is known only by a matrix, if that has too many Pauli words."""
    if observable.pauli_rep is not None:
        return
    if isinstance(observable, qml.ops.CompositeOp):
        for operand in observable.operands:
            check_matrices(operand)
    elif isinstance(observable, qml.ops.SProd):
        check_matrices(observable.base)
    elif len(observable.wires) > _MAX_DENSE_WIRES:
        raise ValueError(
            f"An observable given by its matrix is limited to {_MAX_DENSE_WIRES} wires; write "
            f"{observable.name} as a sum of Pauli words."
        )


def fixed_numbers(number: int, tensor: torch.Tensor) -> Array:
    """Return a numpy copy of a tensor. If it trains, raise, naming observable `number`."""
    if tensor.requires_grad:
        raise ValueError(
            f"Observable {number} has trainable coefficients, which would get no gradient. "
            "Pass its terms as separate observables and weight the results in torch."
        )
    return as_numpy(tensor).copy()


def measurement_of(item: Measured, wire: Any, factor: Operator | None = None) -> MeasurementProcess:
    """Return an observable or a marginal as PennyLane's measurement, which undoes `measured`.

    A constant term becomes the identity on `wire`. Any `factor` multiplies each Pauli word.
    """
    with unrecorded():
        if isinstance(item, Marginal):
            return qml.probs(item.wires)
        if len(item) == 0:  # PennyLane cannot measure a sum of no terms
            coefficients = [0.0]
            words = [qml.Identity(wire)]
        else:
            coefficients = list(item.values())
            words = [word.operation(wire_order=[wire]) for word in item]
        if factor is not None:
            words = [word @ factor for word in words]
        return qml.expval(qml.Hamiltonian(coefficients, words))
