"""Light cones: the gates and wires that each summand of an observable can see.

Summands whose cones are small, or nearly the same, share one run on a simulator.
"""

import heapq
import math
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from pennylane.pauli import PauliSentence

from pl_mpsprep._linalg import pauli_coefficients
from pl_mpsprep._operators.internals import NamedUnitary
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._reading.gates import MatrixGate, WireMap
from pl_mpsprep._reading.observables import Marginal, Measured, Summand, outputs

_SHARED_SIZE = 2**12  # the amplitudes up to which setting up a run costs more than running it
_LARGEST_SIZE = 2**26  # the amplitudes that one summand's run may hold, which take 1 GiB
_NAMED_FACTORS = 6  # the factors of a summand that an error spells out
_NO_GATE = -1  # the position before a circuit's first gate

Axes = dict[int, str | None]
"""The wires of an operator, each with a Pauli that commutes with it there, or None if none does."""
Size = Callable[[Collection[int]], float]
"""Gives the amplitudes that a run on some wires would hold."""


@stored_as("Cone")
class Cone(NamedTuple):
    """Some summands, its `terms`, with the wires and the gates (by position) that they see."""

    terms: list[Summand]
    wires: set[int]
    gates: set[int]


class ConeTooWide(ValueError):
    """One summand's light cone does not fit in a state vector."""

    def __init__(self, summand: Summand, labels: WireMap) -> None:
        letters = summand.letters
        if isinstance(summand.what, Marginal):
            letters = dict.fromkeys(summand.what.wires, "probs")
        factors = [f"{letter}({labels[wire]!r})" for wire, letter in sorted(letters.items())]
        if len(factors) > _NAMED_FACTORS:
            factors = [*factors[:_NAMED_FACTORS], "…"]
        super().__init__(
            f"The light cone of the term {' @ '.join(factors)} is "
            "too wide for a state vector. Use fewer layers, brickwork in place of a ladder, "
            "a smaller bond or more local terms; or else device='default.tensor'."
        )


def commuting_axes(gate: MatrixGate) -> Axes:
    """Return for each wire of a gate a Pauli that commutes with it there, however it trains."""
    axes: Axes = dict.fromkeys(gate.support)
    # The real gates of one of our own pieces may differ from its matrix by a frame.
    if gate.is_noise or isinstance(gate.source, NamedUnitary):
        return axes
    for wire, _ in gate.controls:
        axes[wire] = "Z"
    # The Pauli words that make up its matrix, and those along which it trains.
    words = np.flatnonzero(pauli_coefficients(gate.matrix)).tolist()
    words.extend(gate.words)
    # A word is a number in base 4, whose last digit is the letter on the last wire.
    for digit, wire in enumerate(reversed(gate.wires)):
        place_value = 4**digit
        letters = {"IXYZ"[word // place_value % 4] for word in words}
        axes[wire] = _commuting_pauli(letters)
    return axes


def _commuting_pauli(letters: set[str]) -> str | None:
    """Return a Pauli that commutes with all these letters, if there is one."""
    for pauli in "ZXY":
        if letters <= {"I", pauli}:
            return pauli
    return None


def _surely_commute(gate: Axes, measurement: Axes) -> bool:
    """Tell whether two operators commute with the same Pauli on each wire that they share."""
    for wire, pauli in gate.items():
        if wire in measurement and (pauli is None or pauli != measurement[wire]):
            return False
    return True


class Past:
    """A circuit, given by the axes of its gates, and read from last to first along each wire."""

    def __init__(self, gates: Iterable[Axes]) -> None:
        self._axes = list(gates)
        self._last: dict[int, int] = {}  # the position of the last gate on each wire
        self._before: list[dict[int, int]] = []  # for each gate, the one before it on each wire
        for position, axes in enumerate(self._axes):
            self._before.append({wire: self._last.get(wire, _NO_GATE) for wire in axes})
            self._last.update(dict.fromkeys(axes, position))

    def behind(self, measured: Axes, most: float = math.inf) -> tuple[set[int], set[int]]:
        """Return the wires, and the positions of the gates, that a measurement sees.

        The measurement is carried back through the circuit. A gate that commutes with it is passed
        over, and any other spreads it to all that gate's wires. Once it has more than `most` wires
        the search stops, and the result is incomplete.
        """
        evolved = dict(measured)
        gates = set()
        # A heap of the next gate on each wire. Positions are negated, so the latest comes first.
        waiting = sorted(-self._last.get(wire, _NO_GATE) for wire in evolved)
        previous = _NO_GATE
        while waiting and len(evolved) <= most:
            position = -heapq.heappop(waiting)
            if position == _NO_GATE:
                break
            if position == previous:  # the same gate, reached along another of its wires
                continue
            previous = position
            axes = self._axes[position]
            if not _surely_commute(axes, evolved):
                gates.add(position)
                for wire, pauli in axes.items():
                    if wire not in evolved:
                        evolved[wire] = pauli
                    elif evolved[wire] != pauli:
                        evolved[wire] = None
            for wire in axes.keys() & evolved.keys():
                heapq.heappush(waiting, -self._before[position][wire])
        return set(evolved), gates


def in_past(steps: Sequence[Any], wires: Iterable[Any]) -> list[Any]:
    """Return, in order, those operators or steps of a circuit that can affect some wires.

    Only their wires are looked at, so none is taken to commute with another.
    """
    past = Past(dict.fromkeys(step.wires) for step in steps)
    _, positions = past.behind(dict.fromkeys(wires))
    return [steps[position] for position in sorted(positions)]


def cones_of(
    summands: Iterator[Summand],
    gates: Iterable[Axes],
    size: Size,
    most: int,
    labels: WireMap,
) -> list[Cone]:
    """Return the summands' cones, joined along the chain for as long as a run stays cheap.

    Args:
        summands: what is measured.
        gates: the circuit, as the `commuting_axes` of each gate.
        size: gives the amplitudes of a run on some wires.
        most: the most wires that a run may have.
        labels: the user's name for each wire, for the error.

    Raises:
        ConeTooWide: if a single summand needs more wires or amplitudes than a run may have.
    """
    past = Past(gates)
    single_cones = []
    for summand in summands:
        cone = Cone([summand], *past.behind(summand.letters, most))
        if not fits(cone.wires, size, most):
            raise ConeTooWide(summand, labels)
        single_cones.append(cone)
    return shared(single_cones, size, most)


def fits(wires: Collection[int], size: Size, most: int) -> bool:
    """Tell whether a run may be made on some wires."""
    return len(wires) <= most and size(wires) <= _LARGEST_SIZE


def is_small(wires: Collection[int], size: Size, most: int) -> bool:
    """Tell whether setting up a run on some wires costs more than running it."""
    return len(wires) <= most and size(wires) <= _SHARED_SIZE


def shared(single_cones: Iterable[Cone], size: Size, most: int) -> list[Cone]:
    """Return cones joined along the chain for as long as a run stays cheap. They are used up."""
    # From left to right, and among those that start on one wire, the widest first.
    ordered = sorted(single_cones, key=lambda cone: (min(cone.wires, default=0), -len(cone.wires)))
    cones: list[Cone] = []
    for cone in ordered:
        if cones and _can_share_a_run(cones[-1], cone, size, most):
            last = cones[-1]
            last.terms.extend(cone.terms)
            last.wires.update(cone.wires)
            last.gates.update(cone.gates)
        else:
            cones.append(cone)
    return cones


def _can_share_a_run(first: Cone, second: Cone, size: Size, most: int) -> bool:
    """Tell whether one run for two cones is small, or no larger than that of one of them."""
    if second.wires <= first.wires:
        return True
    wires = first.wires | second.wires
    if len(wires) > most:
        return False
    return size(wires) <= max(_SHARED_SIZE, size(first.wires), size(second.wires))


def measured_in(cone: Cone, position: Mapping[Any, int]) -> tuple[list[Measured], list[int]]:
    """Return a cone's summands as observables and marginals, and where their values go.

    Each wire moves to its `position`. The second list has an entry for each number that those
    measurements give: the output of the whole circuit to which that number adds.
    """
    by_output: dict[int, Any] = {}
    for output, what, weight in cone.terms:
        if isinstance(what, Marginal):
            by_output[output] = Marginal(tuple(position[wire] for wire in what.wires))
        else:
            sentence = by_output.setdefault(output, PauliSentence())
            sentence[what.map_wires(position)] = weight
    targets: list[int] = []
    for first_output, item in by_output.items():
        targets += range(first_output, first_output + outputs(item))
    return list(by_output.values()), targets
