"""A user's observables as sums of Pauli words on the sites of one state."""

import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any

from pennylane.measurements import MeasurementProcess
from pennylane.operation import Operator

from pl_mpsprep._mps.ground import paulis
from pl_mpsprep._mps.ground.foreign import foreign_sum
from pl_mpsprep._mps.tensors import is_trainable
from pl_mpsprep._mps.words import Sentence
from pl_mpsprep._operators.internals import private_copy, unrecorded
from pl_mpsprep._reading.fermions import is_fermionic, on_qubits
from pl_mpsprep._reading.observables import check_matrices, fixed_numbers, not_an_observable
from pl_mpsprep._types import Labels

_NAMED_WIRES = 8  # that an error spells out


def site_sentences(
    observables: Sequence[Any], labels: Labels | None, width: int, string_orders: Sequence[Labels]
) -> list[Sentence]:
    """Return each observable as words on the wires 0 to `width` - 1, which have these `labels`.

    `string_orders` are those that the strings of fermions may follow, if there are labels.

    Raises:
        ValueError: if one is no Hermitian operator on those wires, or has trainable coefficients.
    """
    wires = range(width) if labels is None else labels
    position = None if labels is None else {label: k for k, label in enumerate(labels)}
    sentences: list[Sentence] = []
    with unrecorded():
        for number, observable in enumerate(observables):
            _check(observable, number)
            name = f"Observable {number}"
            named = _named_wires(observable)
            sites = _sites(named, position, width)
            strays = [wire for wire in named if wire not in sites]
            if strays:
                raise _unknown_wires(name, strays, labels, width)
            if is_fermionic(observable):
                terms = on_qubits(name, observable, string_orders or [wires]).items()
                sites = {wire: site for site, wire in enumerate(wires)}  # strings cross idle ones
            else:
                terms = _terms(name, observable, list(sites) or wires[:1])
            sentence = {}
            for letters, weight in terms:
                word = sorted((sites[wire], letter) for wire, letter in letters.items())
                sentence[tuple(word)] = weight
            sentences.append(sentence)
    return sentences


def _terms(
    name: str, observable: Any, wires: Sequence[Hashable]
) -> Iterable[tuple[Mapping[Hashable, str], float]]:
    """Return the words of a Hermitian operator on some wires, each with its real weight."""
    if isinstance(observable, Operator) and observable.pauli_rep is not None:
        terms = observable.pauli_rep.items()
        if all(isinstance(weight, float) and math.isfinite(weight) for _, weight in terms):
            return terms  # there is nothing to convert or to check
    # However small a term is, the larger ones may have no value or no slope.
    return paulis.spelled(*paulis.read(name, observable, wires, rounding=0))


def _check(observable: Any, number: int) -> None:
    """Refuse a measurement, too large a matrix, and coefficients that would lose their gradient."""
    if isinstance(observable, MeasurementProcess):
        raise not_an_observable()
    if isinstance(observable, Operator):
        check_matrices(observable)
        if observable.pauli_rep is None:
            private_copy(observable, partial(fixed_numbers, number))
            return
        observable = observable.pauli_rep
    if isinstance(observable, Mapping):
        for coefficient in filter(is_trainable, observable.values()):
            fixed_numbers(number, coefficient)


def _named_wires(observable: Any) -> list[Hashable]:
    """Return the wires that an operator acts on. Anything else has none, and is refused later."""
    operator = foreign_sum(observable) or observable
    return list(getattr(operator, "wires", None) or ())


def _sites(
    wires: Sequence[Any], position: Mapping[Hashable, int] | None, width: int
) -> dict[Hashable, int]:
    """Return the site of each of these wires that a state has, by its labels or else by number."""
    if position is not None:
        return {wire: position[wire] for wire in wires if wire in position}
    numbers = {wire: int(wire) for wire in wires if isinstance(wire, Integral)}
    return {wire: site for wire, site in numbers.items() if 0 <= site < width}


def _unknown_wires(
    name: str, strays: Sequence[Hashable], labels: Labels | None, width: int
) -> ValueError:
    """Return the error for an observable on wires that a state lacks."""
    problem = f"{name} acts on the wires {_listed(strays)}, which the state lacks."
    if labels is None:
        return ValueError(f"{problem} It has no labels, so its wires are 0 to {width - 1}.")
    return ValueError(
        f"{problem} Its wires are {_listed(labels)}. To name its sites by number, drop the labels "
        "by MPS(state.tensors)."
    )


def _listed(wires: Sequence[Hashable]) -> str:
    """Return the first few of some wires as a text."""
    names = [repr(wire) for wire in wires[:_NAMED_WIRES]]
    if len(wires) > _NAMED_WIRES:
        names.append("…")
    return f"[{', '.join(names)}]"
