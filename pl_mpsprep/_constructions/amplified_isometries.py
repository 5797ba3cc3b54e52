"""The isometries `seq_aa` and `ren_aa`, which build V as J · C⁻¹.

Each amplifies a body that begins with C⁻¹. The whole is then proportional to an isometry, so it
succeeds with the same amplitude on every input.

`seq_aa` grows most of the block at bond χ from both ends, and only its middle at bond χ². Its body
has the two staircases, and the correction of the middle sites.

`ren_aa` prepares the block as a short chain of its own, with every sub-block in parallel. Its body
makes fresh pairs between the sub-blocks, and corrects each.

The isometries of the middle, or of the sub-blocks, then run once.
"""

from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step, Unit, placed
from pl_mpsprep._constructions.amplification import amplify, damped
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.block_encoding import block_encoding
from pl_mpsprep._constructions.factor import factored
from pl_mpsprep._constructions.reference import pair, reference
from pl_mpsprep._constructions.skeleton import Ranks
from pl_mpsprep._linalg import Array, padded
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.target import Register, Shape

SEQ_AA_ANCILLAS = 2
"""One for C⁻¹, and one for the correction of the middle."""


class BuiltIsometry(NamedTuple):
    """The steps of a block's isometry, and its pieces by the units that are synthesised."""

    steps: list[Step]
    units: list[Unit]


def handover_shape(block: Block, rank: int) -> Shape:
    """Return the shape of the piece of `seq_aa` that ends C⁻¹, and hands α and β to the staircases.

    It acts on `rank` levels. It may leave a frame on each of α and β, which the staircases undo.
    """
    left_width, right_width = block.widths
    wires = tuple(range(left_width + right_width))
    alpha = Register(wires[:left_width], sum(block.ranks[0]))
    beta = Register(wires[left_width:], sum(block.ranks[-1]))
    free = tuple(register for register in (alpha, beta) if register.wires)
    return Shape(len(wires), wires, rank, free)


def _staircase_to_middle(
    tensors: Sequence[Array], gauge: Array, ranks: Ranks, wires: Sequence[int], width: int
) -> tuple[list[Step], Array]:
    """Return the steps that grow one side of a block inwards, and the matrix that must come first.

    Args:
        tensors: those of that side, from the block's end to its middle. There may be none.
        gauge: the matrix that takes their last bond to the middle's gauge.
        ranks, wires: those of the whole block, from the same end.
        width: the number of wires of the bond at that end, on which the matrix acts.
    """
    levels = 2**width
    if not tensors:
        return [], np.eye(levels)
    gauged = [*tensors[:-1], tensors[-1] @ gauge]
    factors = factored(gauged, ranks[: len(tensors) + 1], wires, open_end=True)
    steps = factors.steps(np.eye(len(factors.remainder)))
    return steps, padded(factors.remainder, (levels, levels))


def seq_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> BuiltIsometry:
    """Return the isometry J · inverse of a block, whose middle lies between the two `cuts`."""
    first, stop = cuts
    middle = block.part(first, stop)
    tensors = block.tensors()
    left_width, right_width = block.widths
    left_stairs, left_remainder = _staircase_to_middle(
        tensors[:first],
        middle.left.leave * middle.left.pair,
        block.ranks,
        block.wires,
        left_width,
    )
    right_stairs, right_remainder = _staircase_to_middle(
        mirrored(tensors[stop:]),
        middle.right.enter.T * middle.right.pair,
        block.ranks[::-1],
        block.wires[::-1],
        right_width,
    )

    # What the staircases leave undone is applied together with the inverse.
    undo = block_encoding(np.kron(left_remainder, right_remainder) @ inverse)
    handover = Isometry(undo.rest, handover_shape(block, len(undo.amplitudes)))
    middle_factors = middle.factored()
    correction = block_encoding(middle_factors.remainder, after_frames=True)
    amplitude, scale = damped(1 / (undo.norm * correction.norm))
    ancillas = middle.spare[:SEQ_AA_ANCILLAS]
    body = [
        *undo.steps(block.register, ancillas[0], scale),
        Step(handover, block.register),
        *left_stairs,
        *right_stairs,
        *correction.steps(middle.register, ancillas[1]),
    ]
    once = middle_factors.steps(correction.rest)
    amplified = amplify(body, amplitude, block.register, ancillas, block.wires)
    return BuiltIsometry(steps=[*amplified, *once], units=[(*body, *once)])


class _SubBlock(NamedTuple):
    """A sub-block of `ren_aa` as steps, whose product is its J divided by `norm`."""

    norm: float
    correction: list[Step]
    isometry: list[Step]


def _sub_block(part: Block) -> _SubBlock:
    """Return a part's steps on wires counted from its own first, so that equal parts share them.

    The ancilla is its first spare wire.
    """
    alone = Block(part.chain, part.start, part.size, part.left, part.right)
    factors = alone.factored()
    encoding = block_encoding(factors.remainder)
    correction = encoding.steps(alone.register, alone.spare[0])
    return _SubBlock(encoding.norm, correction, factors.steps(encoding.rest))


def ren_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> BuiltIsometry:
    """Return the isometry J · inverse of a block, with sub-blocks that meet at the `cuts`."""
    chain = block.chain
    parts = [block.part(first, stop) for first, stop in pairwise((0, *cuts, block.size))]
    undo = block_encoding(inverse)

    distinct: dict[tuple[int, int], _SubBlock] = {}  # by their place in the cell and their size
    norm = undo.norm
    corrections: list[Step] = []
    once: list[Step] = []
    for part in parts:
        key = (part.start % len(chain.cell), part.size)
        if key not in distinct:
            distinct[key] = _sub_block(part)
        built = distinct[key]
        norm *= built.norm
        corrections += placed(built.correction, part.wires)
        once += placed(built.isometry, part.wires)

    amplitude, scale = damped(1 / norm)
    roomiest = max(parts, key=lambda part: len(part.spare))
    undo_ancilla = roomiest.spare[1]
    width = len(block.register)
    unitary = Shape(width, inputs=tuple(range(width)), rank=2**width)
    undoing = [
        *undo.steps(block.register, undo_ancilla, scale),
        Step(Isometry(undo.rest, unitary), block.register),
    ]
    pairs = [pair(part.left.pair, len(chain.weights)) for part in parts[1:]]
    # The block's left bond has its pair already, and only supplies the sector's label.
    pairing = reference((0, *cuts), [None, *pairs], chain.label_width, block.size)
    body = [*undoing, *pairing, *corrections]
    ancillas = sorted([undo_ancilla, *(part.spare[0] for part in parts)])
    amplified = amplify(body, amplitude, block.register, ancillas, block.wires)

    units = [tuple(undoing)]
    units += [made.unit for made in pairs]
    units += [(*built.correction, *built.isometry) for built in distinct.values()]
    return BuiltIsometry([*amplified, *once], units)
