"""One block's correction and isometry, by any construction."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Routine, Step, Unit, cnots, routine
from pl_mpsprep._constructions.amplified_blocks import ren_aa, seq_aa
from pl_mpsprep._constructions.block import Block, Built
from pl_mpsprep._constructions.encoding import SINGULAR, encode, polar
from pl_mpsprep._constructions.factor import Factored
from pl_mpsprep._constructions.skeleton import gathered_register, gathering
from pl_mpsprep._linalg import Array, orthonormalised, padded

_AMPLIFIED = {"seq_aa": seq_aa, "ren_aa": ren_aa}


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


def _gathered(block: Block) -> tuple[Factored, tuple[int, ...], Array]:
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
        factors, first = _staircase(block)
    elif line:
        factors, register, states = _gathered(block)
        wires, ancilla = tuple(sorted(register)), max(register, default=-1) + 1
        moves = cnots(gathering(block.size, *block.widths), "Gather")
    else:
        factors = block.factored(tree=isometry == "tree")
    correction: list[Step] = []
    operator = np.eye(len(states))
    if corrected and not block.is_staircase:
        encoding = encode(factors.remainder)
        correction = encoding.steps(wires, ancilla, inner=False)
        rotation = operator if encoding.rotation is None else encoding.rotation
        first, operator = (
            encoding.rest,
            (encoding.amplitudes[:, None] * rotation)[np.ix_(states, states)],
        )
    elif not block.is_staircase:
        first = polar(factors.remainder)
    if isometry in _AMPLIFIED:
        inverse = np.linalg.pinv(factors.remainder, rcond=SINGULAR) @ first
        built = _AMPLIFIED[isometry](block, inverse, cuts)
    else:
        built = Built(steps := factors.steps(first), [tuple(steps)])
    name = "Staircase" if block.is_staircase else "BlockIsometry"
    return Assembled(
        [*moves, routine(correction, "Correction")] if corrected else [],
        ancilla,
        Step(Routine((*(() if corrected else moves), *built.steps), name), block.wires),
        [*((step,) for step in correction), *built.units],
        register if corrected else block.register,
        operator,
    )
