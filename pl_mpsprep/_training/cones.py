"""Light cones: the gates and wires that each term of an observable can see, gathered into runs."""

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

_SHARED_SIZE = 1 << 12  # the amplitudes up to which setting up a run costs more than running it

_LARGEST_SIZE = 1 << 26

Axes = dict[int, str | None]
"""Some wires, each with a Pauli that commutes with an operator there, if one does."""
Size = Callable[[Collection[int]], float]
"""Gives the amplitudes that a run on some wires would hold."""


@stored_as("Cone")
class Cone(NamedTuple):
    """Some terms, with the wires and the gates (by their positions) that they see."""

    terms: list[Summand]
    wires: set[int]
    gates: set[int]


class ConeTooWide(ValueError):
    """One term's light cone does not fit in a state vector."""

    def __init__(self, term: Summand, labels: WireMap) -> None:
        what = term.what
        letters = dict.fromkeys(what.wires, "probs") if isinstance(what, Marginal) else what
        factors = [f"{letter}({labels[wire]!r})" for wire, letter in sorted(letters.items())]
        super().__init__(
            f"The light cone of the term {' @ '.join(factors[:6])}{' @ …' * (len(factors) > 6)} is "
            "too wide for a state vector. Use fewer layers, brickwork in place of a ladder, "
            "a smaller bond or more local terms; or else device='default.tensor'."
        )


def commuting_axes(gate: MatrixGate) -> Axes:
    """Return for each wire of a gate a Pauli that commutes with it there, however it trains."""
    axes: Axes = dict.fromkeys(gate.support)
    if gate.is_noise or isinstance(gate.source, NamedUnitary):  # whose gates may leave a frame
        return axes
    axes.update((wire, "Z") for wire, _ in gate.controls)
    # The words of its matrix, and those of its changes, must have one letter there beside I.
    words = np.flatnonzero(pauli_coefficients(gate.matrix)).tolist()
    for after, wire in enumerate(reversed(gate.wires)):
        letters = {"IXYZ"[word >> 2 * after & 3] for word in (*words, *gate.words)}
        axes[wire] = next((axis for axis in "ZXY" if letters <= {"I", axis}), None)
    return axes


class _Past:
    """A circuit, given by the axes of its gates, and read from last to first along each wire."""

    def __init__(self, gates: Iterable[Axes]) -> None:
        self._axes, self._last = list(gates), dict[int, int]()
        self._before: list[dict[int, int]] = []
        for position, axes in enumerate(self._axes):
            self._before.append({wire: self._last.get(wire, -1) for wire in axes})
            self._last.update(dict.fromkeys(axes, position))

    def behind(self, measured: Axes, most: float = math.inf) -> tuple[set[int], set[int]]:
        """Return the wires and the gates that a measurement sees. It stops above `most` wires.

        On each wire, the measurement as it has evolved may still commute with one Pauli. A gate
        that shares that Pauli on every wire that they have in common changes nothing.
        """
        seen, gates, done = dict(measured), set(), -1
        waiting = sorted(-self._last.get(wire, -1) for wire in seen)
        while waiting and len(seen) <= most and (position := -heapq.heappop(waiting)) >= 0:
            if position == done:
                continue
            axes, done = self._axes[position], position
            if any(
                wire in seen and (not axis or axis != seen[wire]) for wire, axis in axes.items()
            ):
                gates.add(position)
                seen |= {
                    wire: axis if seen.get(wire, axis) == axis else None
                    for wire, axis in axes.items()
                }
            for wire in axes.keys() & seen.keys():
                heapq.heappush(waiting, -self._before[position][wire])
        return set(seen), gates


def in_past(steps: Sequence[Any], wires: Iterable[Any]) -> list[Any]:
    """Return the operators or steps that can affect some wires, whatever they do on their own."""
    _, kept = _Past(dict.fromkeys(step.wires) for step in steps).behind(dict.fromkeys(wires))
    return [steps[k] for k in sorted(kept)]


def cones_of(
    terms: Iterator[Summand],
    gates: Iterable[Axes],
    size: Size,
    most: int,
    labels: WireMap,
) -> list[Cone]:
    """Return the terms' cones, joined along the chain for as long as a run stays cheap.

    The gates are given by their axes. No run has more than `most` wires. An error names the
    wires by their `labels`.
    """

    def joins(first: Cone, second: Cone) -> bool:
        if len(both := first.wires | second.wires) == len(first.wires):
            return True
        return len(both) <= most and size(both) <= max(
            _SHARED_SIZE, size(first.wires), size(second.wires)
        )

    past, single = _Past(gates), []
    for term in terms:
        cone = Cone([term], *past.behind(term.letters, most))
        if len(cone.wires) > most or size(cone.wires) > _LARGEST_SIZE:
            raise ConeTooWide(term, labels)
        single.append(cone)
    cones: list[Cone] = []
    for cone in sorted(single, key=lambda cone: (min(cone.wires, default=0), -len(cone.wires))):
        if cones and joins(last := cones[-1], cone):
            last.terms.extend(cone.terms)
            last.wires.update(cone.wires)
            last.gates.update(cone.gates)
        else:
            cones.append(cone)
    return cones


def measured_in(cone: Cone, position: Mapping[Any, int]) -> tuple[list[Measured], list[int]]:
    """Return what a cone measures, with its wires moved, and the output that each part adds to."""
    parts: dict[int, Any] = {}
    for output, what, weight in cone.terms:
        if isinstance(what, Marginal):
            parts[output] = Marginal(tuple(position[wire] for wire in what.wires))
        else:
            parts.setdefault(output, PauliSentence())[what.map_wires(position)] = weight
    targets = [output + k for output, part in parts.items() for k in range(outputs(part))]
    return list(parts.values()), targets
