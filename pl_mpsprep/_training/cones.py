"""Light cones: the gates and wires that each term of an observable can see, gathered into runs."""

import heapq
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from pennylane.operation import Operator
from pennylane.pauli import PauliSentence, PauliWord

from pl_mpsprep._interface.internals import unrecorded
from pl_mpsprep._training.gates import Gates
from pl_mpsprep._training.observables import Marginal, Measured, outputs
from pl_mpsprep._training.pullback import Run
from pl_mpsprep._training.readout import Readout
from pl_mpsprep._training.rotations import AXES

_AXES = AXES | {"PauliX": "X", "PauliY": "Y", "PauliZ": "Z"}
_AXES |= dict.fromkeys(["CZ", "S", "T", "PhaseShift", "ControlledPhaseShift"], "Z")
_SHARED_SIZE = 1 << 12  # the amplitudes up to which setting up a run costs more than running it

_LARGEST_SIZE = 1 << 26

Labels = Sequence[Any] | Mapping[int, Any]
Size = Callable[[Collection[int]], float]
"""Gives the amplitudes that a run on some wires would hold."""


class Term(NamedTuple):
    """A Pauli word with its weight, or a marginal, and the first output that it adds to."""

    output: int
    what: PauliWord | Marginal
    weight: float = 1.0


class Cone(NamedTuple):
    """Some terms, with the wires and the gates (by their positions) that they see."""

    terms: list[Term]
    wires: set[int]
    gates: set[int]


class TooWide(ValueError):
    """One term's light cone does not fit in a state vector."""

    def __init__(self, term: Term, labels: Labels) -> None:
        what = term.what
        letters = dict.fromkeys(what.wires, "probs") if isinstance(what, Marginal) else what
        factors = [f"{letter}({labels[wire]!r})" for wire, letter in sorted(letters.items())]
        super().__init__(
            f"The light cone of the term {' @ '.join(factors[:6])}{' @ …' * (len(factors) > 6)} is "
            "too wide for a state vector. Use fewer layers, brickwork in place of a ladder, "
            "a smaller bond or more local terms; or else device='default.tensor'."
        )


def terms_of(items: Sequence[Measured]) -> Iterator[Term]:
    """Yield every term of some observables and marginals."""
    output = 0
    for item in items:
        if isinstance(item, Marginal):
            yield Term(output, item)
        else:
            yield from (Term(output, word, weight) for word, weight in item.items())
        output += outputs(item)


def _axes(gate: Operator) -> dict[int, str | None]:
    """Return for each wire of a gate the Pauli that commutes with it there, if one does."""
    letters = "ZX" if gate.name == "CNOT" else [_AXES.get(gate.name)] * len(gate.wires)
    return dict(zip(gate.wires.labels, letters))


class _Past:
    """A circuit, read from its last gate to its first along each wire."""

    def __init__(self, operators: Sequence[Operator]) -> None:
        self._axes, self._last = [_axes(gate) for gate in operators], dict[int, int]()
        self._before: list[dict[int, int]] = []
        for position, axes in enumerate(self._axes):
            self._before.append({wire: self._last.get(wire, -1) for wire in axes})
            self._last.update(dict.fromkeys(axes, position))

    def cone(self, term: Term, most: int) -> Cone | None:
        """Return a term's cone, unless it has more than `most` wires.

        On each wire, the term as it has evolved may still commute with one Pauli. A gate that
        shares that Pauli on every wire that they have in common changes nothing.
        """
        seen: dict[int, str | None] = (
            dict.fromkeys(term.what.wires, "Z")
            if isinstance(term.what, Marginal)
            else dict(term.what)
        )
        waiting, gates, done = [-self._last.get(wire, -1) for wire in seen], set(), -1
        heapq.heapify(waiting)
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
        return Cone([term], set(seen), gates) if len(seen) <= most else None


def cones_of(
    terms: Iterator[Term],
    operators: Sequence[Operator],
    size: Size,
    most: int,
    labels: Labels,
) -> list[Cone]:
    """Return the terms' cones, joined along the chain for as long as a run stays cheap.

    No run has more than `most` wires. An error names the wires by their `labels`.
    """

    def joins(first: Cone, second: Cone) -> bool:
        if len(both := first.wires | second.wires) == len(first.wires):
            return True
        return len(both) <= most and size(both) <= max(
            _SHARED_SIZE, size(first.wires), size(second.wires)
        )

    past, single = _Past(operators), []
    for term in terms:
        if (cone := past.cone(term, most)) is None or size(cone.wires) > _LARGEST_SIZE:
            raise TooWide(term, labels)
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


def run_of(cone: Cone, gates: Gates, indices: dict[int, int]) -> tuple[Run, list[int]]:
    """Return a cone's run, on its own wires in order, and where its outputs go.

    `indices` has the angle of each trainable position. The run's last output is the norm.
    """
    position, order = {wire: k for k, wire in enumerate(sorted(cone.wires))}, sorted(cone.gates)
    with unrecorded():
        operators = [gates.operators[k].map_wires(position) for k in order]
    items, targets = measured_in(cone, position)
    live = [(own, indices[k]) for own, k in enumerate(order) if k in indices]
    readout = Readout([*items, PauliSentence({PauliWord({}): 1.0})], len(position))
    return Run(operators, [own for own, _ in live], [index for _, index in live], readout), targets
