"""The reference state: a fixed-point pair on each bond between blocks, all in the same sector.

A bond's position is the first wire to its right. Its pair is written on the wires from there on,
and copied to their mirror images on the left. With several sectors, the first of those wires hold
the sector's label.
"""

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

# The names of the stages that users see.
PAIR = "FixedPointPair"
SECTOR_LABEL = "SectorLabel"
LABEL_COPY = "LabelCopy"


class Pair(NamedTuple):
    """A pair on a bond at position 0, so that its left half has negative wires.

    Attributes:
        step: the whole stage, or None on a trivial bond.
        unit: the piece in it that writes the amplitudes, if it needs one.
    """

    step: Step | None
    unit: Unit

    @property
    def width(self) -> int:
        """The number of wires on each side of the bond."""
        if self.step is None:
            return 0
        return len(self.step.wires) // 2


def amplitude_shape(width: int, sectors: int) -> Shape:
    """Return the shape of the piece that writes a pair's amplitudes, given the sector's label."""
    return Shape(width, inputs=tuple(range(qubits(sectors))), rank=sectors)


def pair(amplitudes: Array, sectors: int) -> Pair:
    """Return Σ_γ amplitudes[γ] |γ>|γ>: a state on the wires right of the bond, copied to the left.

    With several sectors, the amplitudes are those of each in turn, in equal numbers. The label is
    then already on the first wires to the right, and picks the sector whose pair is made.
    """
    width = qubits(len(amplitudes))
    label_width = qubits(sectors)
    if width == 0:
        return Pair(None, ())
    unit: Unit = ()
    if width > label_width:
        # Column s has the amplitudes of sector s, and zeros on the levels of the others.
        in_sector = np.repeat(np.eye(sectors), len(amplitudes) // sectors, axis=0)
        columns = in_sector * amplitudes[:, None] + 0j
        matrix = padded(columns, (2**width, 2**label_width))
        unit = (Step(Isometry(matrix, amplitude_shape(width, sectors)), range(width)),)
    mirroring = [Step(CNOT, (wire, -1 - wire)) for wire in range(width)]
    return Pair(routine([*unit, *mirroring], PAIR), unit)


def labelled(weights: Array, position: int) -> tuple[Step, Unit]:
    """Return the step that makes Σ_s weights[s] |s> on the label of a bond, and its unit.

    For a single sector that is a global phase, and the unit is empty.
    """
    width = qubits(len(weights))
    if width == 0:
        return global_phase(float(np.angle(weights[0])), position), ()
    column = padded(weights[:, None] + 0j, (2**width, 1))
    piece = Isometry(column, Shape(width, inputs=(), rank=1))
    unit = (Step(piece, range(position, position + width)),)
    return routine(unit, SECTOR_LABEL), unit


def reference(
    positions: Sequence[int], pairs: Sequence[Pair | None], label: int, wires: int
) -> list[Step]:
    """Return the pairs on some bonds, with the label spread from the first by a tree of CNOTs.

    Args:
        positions: those of the bonds.
        pairs: one for each bond. A bond whose pair is None only supplies the label.
        label: the number of wires of a label.
        wires: the number of wires of the ring, around which a pair at position 0 reaches.
    """
    label_copy = routine([Step(CNOT, (k, label + k)) for k in range(label)], LABEL_COPY).operation
    steps = []
    waiting = [(0, len(positions))]  # ranges of bonds, of which only the first has the label yet
    while waiting:
        first, stop = waiting.pop()
        here = positions[first]
        if stop - first == 1:
            steps += _pair_at(pairs[first], here, wires)
            continue
        middle = (first + stop + 1) // 2
        if label > 0:
            there = positions[middle]
            both_labels = (*range(here, here + label), *range(there, there + label))
            steps.append(Step(label_copy, both_labels))
        waiting += [(middle, stop), (first, middle)]
    return steps


def _pair_at(made: Pair | None, position: int, wires: int) -> list[Step]:
    """Return a list of the pair's step, moved to the bond at `position` of a ring of `wires`.

    The list is empty if there is no pair, or if its bond is trivial.
    """
    if made is None or made.step is None:
        return []
    places = {wire: (position + wire) % wires for wire in made.step.wires}
    return placed([made.step], places)


class _NeighbourCopies:
    """Copies wires onto fresh ones by CNOTs between neighbours, on a `ring` or else on a line.

    It remembers which wires have left |0>, since passing through those takes more CNOTs.
    """

    def __init__(self, wires: int, ring: bool) -> None:
        self._wires = wires
        self._ring = ring
        self._occupied: set[int] = set()

    def copy(self, originals: Sequence[int], targets: Sequence[int]) -> Cnots:
        """Return the CNOTs that copy each original wire to its target, and note both as occupied.

        A negative target counts from the last wire. A ring gets there through its ends, and a line
        along the whole chain.
        """
        self._occupied.update(originals)
        result = []
        for original, target in zip(originals, targets):
            landing = target % self._wires
            if self._ring:
                way = [wire % self._wires for wire in path(original, target)]
            else:
                way = list(path(original, landing))
            result += copied(way, self._occupied)
            self._occupied.add(landing)
        return result


def line_reference(
    positions: Sequence[int], pairs: Sequence[Pair], label: int, wires: int, *, ring: bool
) -> list[Step]:
    """Return steps that make a pair on each bond, with CNOTs between neighbours only.

    `positions` has the first wire right of each bond, and `pairs` the pair for each. `label` is the
    number of wires of a sector's label, and `wires` that of the chain. With `ring`, the last wire
    is a neighbour of the first.

    The label is handed from bond to bond, and on a line the pair that closes a state's ring has to
    cross the whole chain. The furthest target always goes first, while its way is still in |0>.
    """
    copies = _NeighbourCopies(wires, ring)
    steps: list[Step] = []
    for number, (here, made) in enumerate(zip(positions, pairs)):
        register = range(here, here + made.width)
        crosses_the_chain = here == 0 and not ring
        originals = register if crosses_the_chain else register[::-1]
        mirror_images = [2 * here - 1 - wire for wire in originals]
        own = [*placed(made.unit, register), *cnots(copies.copy(originals, mirror_images))]
        if own:
            steps.append(routine(own, PAIR))
        if number + 1 < len(positions):
            there = positions[number + 1]
            this_label = register[:label]
            next_label = range(there, there + label)
            steps += cnots(copies.copy(this_label[::-1], next_label[::-1]), LABEL_COPY)
    return steps
