"""One block's correction and isometry, by any construction.

`seq` and `tree` are the block's factors as they stand. The other two amplify a body that begins
with C⁻¹, and so is proportional to an isometry.

SeqAA grows most of the block at bond χ from both ends, and only its middle at bond χ². Its body
has the two staircases, and the correction of the middle sites.

RenAA prepares the block as a short chain of its own, with every sub-block in parallel. Its body
makes fresh pairs between the sub-blocks, and corrects each.

The isometries of the middle, or of the sub-blocks, then run once.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Routine, Step, Unit, cnots, placed, routine
from pl_mpsprep._constructions.amplification import amplify, damped
from pl_mpsprep._constructions.block import SINGULAR, Block, block_encoding
from pl_mpsprep._constructions.factor import Factored, factored, gathered_register, gathering
from pl_mpsprep._constructions.reference import pair, reference
from pl_mpsprep._linalg import Array, orthonormalised, padded, polar
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.target import Register, Shape

AMPLIFIED = ("seq_aa", "ren_aa")
ANCILLAS = 2

_Built = tuple[list[Step], list[Unit]]  # an isometry, and its pieces by their units


class Recipe(NamedTuple):
    """How to build a block. `cuts` are the inner bonds of an amplified isometry."""

    block: Block
    corrected: bool
    isometry: str = "seq"
    cuts: tuple[int, ...] = ()
    line: bool = False


class Assembled(NamedTuple):
    """A block's stages, on wires counted from its first.

    Once the correction has passed, it has applied `operator` to (α, β), which are on `register`.
    """

    correction: list[Step]
    ancilla: int
    isometry: Step
    units: list[Unit]
    register: tuple[int, ...]
    operator: Array


def _end_factors(block: Block) -> tuple[Factored, Array]:
    """Factor a block that is an isometry already, and return the unitary left of its remainder."""
    chain, stop = block.chain, block.start + block.size
    schmidt = replace(block, left=chain.bond(block.start), right=chain.bond(stop))
    factors = schmidt.factored()
    # In the Schmidt gauge rounding spoils only the last columns, which carry almost no weight.
    remainder = factors.remainder
    exact = orthonormalised(remainder[:, : len(remainder)])
    turn = np.kron((block.left.enter * schmidt.left.pair).T, block.right.leave)
    return factors, padded(exact @ turn[: len(remainder)], remainder.shape)


def _side_by_side(block: Block) -> tuple[Factored, tuple[int, ...], Array]:
    """Factor a block whose α and β are moved side by side. Their wires keep their order.

    Also return the new wires of (α, β), and the state of those in order for each state of (α, β).
    """
    places = gathered_register(block.size, *block.widths)
    order = np.argsort(np.argsort(block.register))
    states = np.arange(1 << len(places)).reshape((2,) * len(places)).transpose(order).ravel()
    factors = block.factored(gathered=True)
    factors = replace(factors, remainder=factors.remainder[:, np.argsort(states)])
    return factors, tuple(places[k] for k in order), states


def assemble(recipe: Recipe) -> Assembled:
    """Build a block."""
    block, corrected, isometry, cuts, line = recipe
    register = wires = block.register
    ancilla, states = block.widths[0], np.arange(1 << len(register))
    moves: list[Step] = []
    if block.is_staircase:
        factors, first = _end_factors(block)
    elif line:
        factors, register, states = _side_by_side(block)
        wires, ancilla = tuple(sorted(register)), max(register, default=-1) + 1
        moves = cnots(gathering(block.size, *block.widths), "Gather")
    else:
        factors = block.factored(tree=isometry == "tree")
    correction: list[Step] = []
    operator = np.eye(len(states))
    if corrected and not block.is_staircase:
        encoding = block_encoding(factors.remainder)
        correction = encoding.steps(wires, ancilla, inner=False)
        rotation = operator if encoding.rotation is None else encoding.rotation
        first = encoding.rest
        operator = (encoding.amplitudes[:, None] * rotation)[np.ix_(states, states)]
    elif not block.is_staircase:
        first = polar(factors.remainder)
    if isometry in AMPLIFIED:
        inverse = np.linalg.pinv(factors.remainder, rcond=SINGULAR) @ first
        steps, units = (_seq_aa if isometry == "seq_aa" else _ren_aa)(block, inverse, cuts)
    else:
        units = [tuple(steps := factors.steps(first))]
    name = "Staircase" if block.is_staircase else "BlockIsometry"
    return Assembled(
        [*moves, routine(correction, "Correction")] if corrected else [],
        ancilla,
        Step(Routine((*(() if corrected else moves), *steps), name), block.wires),
        [*((step,) for step in correction), *units],
        register if corrected else block.register,
        operator,
    )


def handover_shape(widths: tuple[int, int], dims: tuple[int, int], rank: int) -> Shape:
    """Return the shape of the rest of C⁻¹, whose frames on α and β the staircases undo."""
    wires = tuple(range(sum(widths)))
    halves = zip((wires[: widths[0]], wires[widths[0] :]), dims)
    return Shape(len(wires), wires, rank, tuple(Register(*half) for half in halves if half[0]))


def _seq_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> _Built:
    """Return the steps of J · inverse, with the middle between the two `cuts`."""
    first, stop = cuts
    middle = block.part(first, stop)
    tensors, ranks = block.tensors(), block.ranks
    # Each staircase ends in the middle's gauge.
    left, right = middle.left, middle.right
    sides = (
        (tensors[:first], left.leave * left.pair, ranks, block.wires),
        (mirrored(tensors[stop:]), right.enter.T * right.pair, ranks[::-1], block.wires[::-1]),
    )
    stairs: list[Step] = []
    remainders = []
    for (sites, gauge, bonds, wires), width in zip(sides, block.widths):
        remainder = np.eye(1 << width)
        if sites:
            side = factored(
                [*sites[:-1], sites[-1] @ gauge], bonds[: len(sites) + 1], wires, open_end=True
            )
            stairs += side.steps(np.eye(len(side.remainder)))
            remainder = side.remainder
        remainders.append(padded(remainder, (1 << width, 1 << width)))

    undo = block_encoding(np.kron(*remainders) @ inverse)
    inner = middle.factored()
    correction = block_encoding(inner.remainder, after_frames=True)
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
    return [*amplified, *rest], [(*body, *rest)]


def _ren_aa(block: Block, inverse: Array, cuts: tuple[int, ...]) -> _Built:
    """Return the steps of J · inverse, with sub-blocks that meet at the `cuts`."""
    chain = block.chain
    parts = [block.part(first, stop) for first, stop in pairwise((0, *cuts, block.size))]
    pairs = [pair(part.left.pair, len(chain.weights)) for part in parts[1:]]
    units: list[Unit] = [made.unit for made in pairs]
    known: dict[tuple[int, int], tuple[float, list[Step], list[Step]]] = {}
    corrections: list[Step] = []
    rest: list[Step] = []
    undo = block_encoding(inverse)
    norm = undo.norm
    for part in parts:
        key = part.start % len(chain.cell), part.size
        if key not in known:
            alone = Block(chain, part.start, part.size, part.left, part.right)
            inner = alone.factored()
            encoding = block_encoding(inner.remainder)
            steps = encoding.steps(alone.register, alone.spare[0]), inner.steps(encoding.rest)
            known[key] = (encoding.norm, *steps)
            units.append((*steps[0], *steps[1]))
        norm *= known[key][0]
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
    return [*amplified, *rest], [tuple(undoing), *units]
