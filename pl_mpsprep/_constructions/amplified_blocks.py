"""A block's isometry by amplification. The body begins with C⁻¹, so it is proportional to one.

SeqAA grows most of the block at bond χ from both ends, and only its middle at bond χ². Its body
has the two staircases, and the correction of the middle sites.

RenAA prepares the block as a short chain of its own, with every sub-block in parallel. Its body
makes fresh pairs between the sub-blocks, and corrects each.

The isometries of the middle, or of the sub-blocks, then run once.
"""

from itertools import pairwise

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step, Unit, placed
from pl_mpsprep._constructions.amplification import amplify, damped
from pl_mpsprep._constructions.block import Block, Built
from pl_mpsprep._constructions.encoding import Encoding, encode
from pl_mpsprep._constructions.factor import grown
from pl_mpsprep._constructions.reference import pair, reference
from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.target import Register, Shape

ANCILLAS = 2


def handover_shape(widths: tuple[int, int], dims: tuple[int, int], rank: int) -> Shape:
    """Return the shape of the rest of C⁻¹, whose frames on α and β the staircases undo."""
    wires = tuple(range(sum(widths)))
    halves = zip((wires[: widths[0]], wires[widths[0] :]), dims)
    return Shape(len(wires), wires, rank, tuple(Register(*half) for half in halves if half[0]))


def seq_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> Built:
    """Return the steps of J · inverse, with the middle between the two `cuts`."""
    first, stop = cuts
    middle = block.part(first, stop)
    tensors, ranks = block.tensors(), block.ranks
    # Each staircase ends in the middle's gauge.
    sides = (
        (tensors[:first], middle.left.leave * middle.left.pair, ranks, block.wires),
        (
            mirrored(tensors[stop:]),
            middle.right.enter.T * middle.right.pair,
            ranks[::-1],
            block.wires[::-1],
        ),
    )
    stairs: list[Step] = []
    remainders = []
    for (sites, gauge, bonds, wires), width in zip(sides, block.widths):
        remainder = np.eye(1 << width)
        if sites:
            side = grown([*sites[:-1], sites[-1] @ gauge], bonds[: len(sites) + 1], wires)
            stairs += side.steps(np.eye(len(side.remainder)))
            remainder = side.remainder
        remainders.append(padded(remainder, (1 << width, 1 << width)))

    undo = encode(np.kron(*remainders) @ inverse)
    inner = middle.factored()
    correction = encode(inner.remainder, after_frames=True)
    amplitude, scale = damped(1 / (undo.norm * correction.norm))
    ancillas = middle.spare[:ANCILLAS]
    shape = handover_shape(block.widths, (sum(ranks[0]), sum(ranks[-1])), len(undo.amplitudes))
    body = [
        *undo.steps(block.register, ancillas[0], scale),
        Step(Isometry(undo.rest, shape), block.register),
        *stairs,
        *correction.steps(middle.register, ancillas[1]),
    ]
    rest = inner.steps(correction.rest)
    amplified = amplify(body, amplitude, block.register, ancillas, block.wires)
    return Built([*amplified, *rest], [(*body, *rest)])


def ren_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> Built:
    """Return the steps of J · inverse, with sub-blocks that meet at the `cuts`."""
    chain = block.chain
    parts = [block.part(first, stop) for first, stop in pairwise((0, *cuts, block.size))]
    pairs = [pair(part.left.pair, len(chain.weights)) for part in parts[1:]]
    units: list[Unit] = [made.unit for made in pairs]
    known: dict[tuple[int, int], tuple[Encoding, list[Step], list[Step]]] = {}
    corrections: list[Step] = []
    rest: list[Step] = []
    undo = encode(inverse)
    norm = undo.norm
    for part in parts:
        key = part.start % len(chain.cell), part.size
        if key not in known:
            alone = Block(chain, part.start, part.size, part.left, part.right)
            inner = alone.factored()
            encoding = encode(inner.remainder)
            steps = encoding.steps(alone.register, alone.spare[0]), inner.steps(encoding.rest)
            known[key] = (encoding, *steps)
            units.append((*steps[0], *steps[1]))
        norm *= known[key][0].norm
        corrections += placed(known[key][1], part.wires)
        rest += placed(known[key][2], part.wires)

    amplitude, scale = damped(1 / norm)
    ancilla = max(parts, key=lambda part: len(part.spare)).spare[1]
    width = len(block.register)
    shape = Shape(width, tuple(range(width)), 1 << width)
    undoing = [
        *undo.steps(block.register, ancilla, scale),
        Step(Isometry(undo.rest, shape), block.register),
    ]
    fresh = reference((0, *cuts), [None, *pairs], chain.label_width, block.size)
    ancillas = sorted([ancilla, *(part.spare[0] for part in parts)])
    body = [*undoing, *fresh, *corrections]
    amplified = amplify(body, amplitude, block.register, ancillas, block.wires)
    return Built([*amplified, *rest], [tuple(undoing), *units])
