"""One block's correction and isometry, by any construction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Routine, Step, Unit, routine
from pl_mpsprep._constructions.block import Block, Built
from pl_mpsprep._constructions.encoding import SINGULAR, encode, polar
from pl_mpsprep._constructions.factor import Factored
from pl_mpsprep._constructions.ren_aa import ren_aa
from pl_mpsprep._constructions.seq_aa import seq_aa
from pl_mpsprep._linalg import Array, orthonormalised, padded

_AMPLIFIED = {"seq_aa": seq_aa, "ren_aa": ren_aa}


class Recipe(NamedTuple):
    """How to build a block. `cuts` are the inner bonds of an amplified isometry."""

    block: Block
    corrected: bool
    isometry: str = "seq"
    cuts: tuple[int, ...] = ()


class Assembled(NamedTuple):
    """A block's stages on wires counted from its first, and what a passed correction applies."""

    correction: Step | None
    ancilla: int
    isometry: Step
    units: list[Unit]
    register: tuple[int, ...]
    operator: Array


def _staircase(block: Block) -> tuple[Factored, Array]:
    """Factor a block that is an isometry already, and return the unitary left of its remainder."""
    chain, stop = block.chain, block.start + block.size
    schmidt = replace(block, left=chain.bond(block.start), right=chain.bond(stop))
    factors = schmidt.factored()
    # In the Schmidt gauge rounding spoils only the last columns, which carry almost no weight.
    remainder = factors.remainder
    exact = orthonormalised(remainder[:, : len(remainder)])
    turn = np.kron((block.left.enter * schmidt.left.pair).T, block.right.leave)
    return factors, padded(exact @ turn[: len(remainder)], remainder.shape)


def assemble(recipe: Recipe) -> Assembled:
    """Build a block."""
    block, corrected, isometry, cuts = recipe
    correction: list[Step] = []
    operator = np.eye(1 << len(block.register))
    if block.is_staircase:
        factors, first = _staircase(block)
    elif corrected:
        factors = block.factored(tree=isometry == "tree")
        encoding = encode(factors.remainder)
        correction = encoding.steps(block.register, block.spare[0], inner=False)
        rotation = operator if encoding.rotation is None else encoding.rotation
        first, operator = encoding.rest, encoding.amplitudes[:, None] * rotation
    else:
        factors = block.factored(tree=isometry == "tree")
        first = polar(factors.remainder)
    if isometry in _AMPLIFIED:
        inverse = np.linalg.pinv(factors.remainder, rcond=SINGULAR) @ first
        built = _AMPLIFIED[isometry](block, inverse, cuts)
    else:
        built = Built(steps := factors.steps(first), [tuple(steps)])
    name = "Staircase" if block.is_staircase else "BlockIsometry"
    return Assembled(
        routine(correction, "Correction") if corrected else None,
        block.widths[0],
        Step(Routine(tuple(built.steps), name), block.wires),
        [*((step,) for step in correction), *built.units],
        block.register,
        operator,
    )
