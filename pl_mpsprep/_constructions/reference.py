"""The reference state: a fixed-point pair on each bond between blocks, all in the same sector."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import (
    CNOT,
    Isometry,
    Step,
    Unit,
    cnots,
    global_phase,
    placed,
    routine,
)
from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._synthesis.gates import Cnots, copied, path
from pl_mpsprep._synthesis.target import Shape

PAIR, SECTOR_LABEL, LABEL_COPY = "FixedPointPair", "SectorLabel", "LabelCopy"


class Pair(NamedTuple):
    """A pair's step around a bond at position 0, and the unit that it needs synthesised."""

    step: Step | None
    unit: Unit


def amplitude_shape(width: int, sectors: int) -> Shape:
    """Return the shape of the piece that writes a pair's amplitudes, given the sector's label."""
    return Shape(width, tuple(range(qubits(sectors))), sectors)


def pair(amplitudes: Array, sectors: int) -> Pair:
    """Return Σ_γ amplitudes[γ] |γ>|γ>: a state on the wires right of the bond, copied to the left.

    With several sectors, the label is already on the first wires to the right.
    """
    width, label = qubits(len(amplitudes)), qubits(sectors)
    if not width:
        return Pair(None, ())
    unit: Unit = ()
    if width > label:
        columns = np.repeat(np.eye(sectors), len(amplitudes) // sectors, axis=0)
        matrix = padded(columns * amplitudes[:, None] + 0j, (1 << width, 1 << label))
        unit = (Step(Isometry(matrix, amplitude_shape(width, sectors)), range(width)),)
    copy = [Step(CNOT, (k, -1 - k)) for k in range(width)]
    return Pair(routine([*unit, *copy], PAIR), unit)


def line_reference(
    positions: Sequence[int], pairs: Sequence[Pair], label: int, wires: int, *, ring: bool
) -> list[Step]:
    """Return what `reference` does, with CNOTs between neighbours: on a `ring`, or on a line.

    The label is handed from bond to bond, and on a line the pair that closes a state's ring has to
    cross the whole chain. Both pass through wires that are still in |0>.
    """
    occupied: set[int] = set()

    def copies(sources: Sequence[int], targets: Sequence[int]) -> Cnots:
        occupied.update(sources)
        result = []
        for source, target in reversed(list(zip(sources, targets))):
            way = path(source, target if ring else target % wires)
            result += copied([wire % wires for wire in way], occupied)
            occupied.add(target % wires)
        return result

    steps: list[Step] = []
    for here, there, (step, unit) in zip(positions, [*positions[1:], None], pairs):
        register = range(here, here + (len(step.wires) // 2 if step else 0))
        order = slice(None, None, 1 if here or ring else -1)  # the furthest target goes first
        crossing = copies(register[order], [2 * here - 1 - wire for wire in register][order])
        own = [*placed(unit, register), *cnots(crossing)]
        steps += [routine(own, PAIR)] if own else []
        if there is not None:
            steps += cnots(copies(register[:label], range(there, there + label)), LABEL_COPY)
    return steps


def labelled(weights: Array, position: int) -> tuple[Step, Unit]:
    """Return the step that weights the sectors. For a single sector that is a global phase."""
    width = qubits(len(weights))
    if not width:
        return global_phase(float(np.angle(weights[0])), position), ()
    piece = Isometry(padded(weights[:, None] + 0j, (1 << width, 1)), Shape(width, (), 1))
    unit = (Step(piece, range(position, position + width)),)
    return routine(unit, SECTOR_LABEL), unit


def reference(
    positions: Sequence[int], pairs: Sequence[Pair | None], label: int, wires: int
) -> list[Step]:
    """Return the pairs on some bonds, with the label spread from the first by a tree of CNOTs.

    A bond whose pair is None only supplies the label.
    """
    copy = routine([Step(CNOT, (k, label + k)) for k in range(label)], LABEL_COPY).operation
    steps = []
    waiting = [(0, len(positions))]
    while waiting:
        first, stop = waiting.pop()
        here = positions[first]
        if stop - first > 1:
            middle = (first + stop + 1) // 2
            if label:
                there = positions[middle]
                steps.append(Step(copy, (*range(here, here + label), *range(there, there + label))))
            waiting += [(middle, stop), (first, middle)]
        elif (made := pairs[first]) and made.step:
            steps += placed([made.step], {k: (here + k) % wires for k in made.step.wires})
    return steps
