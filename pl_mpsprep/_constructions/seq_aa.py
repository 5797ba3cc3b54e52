"""SeqAA: grow most of a block at bond χ from both ends, and only its middle at bond χ².

The body applies C⁻¹, the two staircases, and the correction of the middle sites. It is
proportional to an isometry, so it can be amplified; the middle's own isometry then runs once.
"""

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step
from pl_mpsprep._constructions.amplification import amplify, damped
from pl_mpsprep._constructions.block import Block, Built
from pl_mpsprep._constructions.encoding import encode
from pl_mpsprep._constructions.factor import grown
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
