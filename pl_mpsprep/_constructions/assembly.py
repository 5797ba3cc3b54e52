"""One block's correction and isometry, by any construction.

`seq` and `tree` are the block's factors as they stand. The other two isometries are in
`amplified_isometries`.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Routine, Step, Unit, cnots, routine
from pl_mpsprep._constructions.amplified_isometries import BuiltIsometry, ren_aa, seq_aa
from pl_mpsprep._constructions.block import SINGULAR, Block
from pl_mpsprep._constructions.block_encoding import block_encoding
from pl_mpsprep._constructions.factor import Factored
from pl_mpsprep._constructions.skeleton import gathered_register, gathering
from pl_mpsprep._linalg import Array, orthonormalised, padded, polar


class Recipe(NamedTuple):
    """How to build a block.

    Attributes:
        corrected: whether the correction C is applied. If not, the block is V alone.
        isometry: the construction of V.
        cuts: the inner bonds of an amplified isometry, counted from the block's first wire.
        line: whether CNOTs may join only neighbours.
    """

    block: Block
    corrected: bool
    isometry: str = "seq"
    cuts: tuple[int, ...] = ()
    line: bool = False


class Assembled(NamedTuple):
    """A block's stages, on wires counted from its first.

    Attributes:
        correction: the steps before the herald. There are none if the block is not corrected.
        ancilla: the wire that must read 0 after them.
        isometry: the stage that follows.
        units: the pieces of both, for synthesis.
        register: the wires of α and then β, after the correction.
        operator: the matrix that the correction has applied to them, once it has passed.
    """

    correction: list[Step]
    ancilla: int
    isometry: Step
    units: list[Unit]
    register: tuple[int, ...]
    operator: Array


class _Inputs(NamedTuple):
    """Where a block's pieces find α and β.

    Attributes:
        moves: the steps that bring them there from the block's ends.
        register: the wires of α and then β.
        wires: the same wires, in the order in which the pieces' matrices index them.
        states: for each state of `register`, its index as a state of `wires`.
        ancilla: a wire next to them that is in |0>.
    """

    moves: list[Step]
    register: tuple[int, ...]
    wires: tuple[int, ...]
    states: Array
    ancilla: int


class _Correction(NamedTuple):
    """A block's remainder in two parts: `steps` apply `operator`, and its isometry does `rest`."""

    steps: list[Step]
    operator: Array
    rest: Array


def is_amplified(isometry: str) -> bool:
    """Return True for `seq_aa` and `ren_aa`, and False for `seq` and `tree`. Any other raises."""
    if isometry in ("seq_aa", "ren_aa"):
        return True
    if isometry in ("seq", "tree"):
        return False
    raise NotImplementedError(f"isometry={isometry!r} has no construction.")


def assemble(recipe: Recipe) -> Assembled:
    """Return the steps of a block's correction and isometry."""
    block = recipe.block
    if block.is_staircase:
        name = "Staircase"
        inputs = _at_the_ends(block)
        factors, rest = _staircase_factors(block)
        correction = _no_correction(rest, inputs)
    else:
        name = "BlockIsometry"
        inputs, factors = _inputs_and_factors(recipe)
        if recipe.corrected:
            correction = _correction(factors.remainder, inputs)
        else:
            correction = _no_correction(polar(factors.remainder), inputs)
    isometry = _isometry(recipe, factors, correction.rest)

    # The moves belong to whichever stage comes first.
    if recipe.corrected:
        before_herald = [*inputs.moves, routine(correction.steps, "Correction")]
        after_herald = tuple(isometry.steps)
        register = inputs.register
    else:
        before_herald = []
        after_herald = (*inputs.moves, *isometry.steps)
        register = block.register
    correction_units: list[Unit] = [(step,) for step in correction.steps]
    return Assembled(
        correction=before_herald,
        ancilla=inputs.ancilla,
        isometry=Step(Routine(after_herald, name), block.wires),
        units=correction_units + isometry.units,
        register=register,
        operator=correction.operator,
    )


def _at_the_ends(block: Block) -> _Inputs:
    """Return α and β where the pairs leave them, at the two ends of the block."""
    register = block.register
    left_width, _ = block.widths
    states = np.arange(2 ** len(register))
    return _Inputs(moves=[], register=register, wires=register, states=states, ancilla=left_width)


def _side_by_side(block: Block) -> _Inputs:
    """Return α and β moved next to each other, as a line needs. No wire overtakes another."""
    places = gathered_register(block.size, *block.widths)
    width = len(places)
    # For each wire of the block's register, how many of the others lie to its left.
    order = np.argsort(np.argsort(block.register))
    register = tuple(places[k] for k in order)
    by_wire = np.arange(2**width).reshape((2,) * width)
    return _Inputs(
        moves=cnots(gathering(block.size, *block.widths), "Gather"),
        register=register,
        wires=tuple(places),
        states=by_wire.transpose(order).ravel(),
        ancilla=places.stop,
    )


def _inputs_and_factors(recipe: Recipe) -> tuple[_Inputs, Factored]:
    """Return where a block that is no staircase takes α and β, and its factors from there."""
    block = recipe.block
    if not recipe.line:
        return _at_the_ends(block), block.factored(tree=recipe.isometry == "tree")
    if recipe.isometry != "seq":
        raise NotImplementedError(f"isometry={recipe.isometry!r} has no construction on a line.")
    inputs = _side_by_side(block)
    factors = block.factored(gathered=True)
    reordered = factors.remainder[:, np.argsort(inputs.states)]
    return inputs, replace(factors, remainder=reordered)


def _staircase_factors(block: Block) -> tuple[Factored, Array]:
    """Factor a block whose J is an isometry already. Also return R with J = V R, made exact.

    The factors are found in the Schmidt gauge, and R includes the change to the block's own.
    """
    chain = block.chain
    schmidt = replace(
        block, left=chain.bond(block.start), right=chain.bond(block.start + block.size)
    )
    factors = schmidt.factored()
    remainder = factors.remainder
    rank = len(remainder)
    # In the Schmidt gauge rounding spoils only the last columns, which carry almost no weight.
    unitary = orthonormalised(remainder[:, :rank])
    change_of_gauge = np.kron((block.left.enter * schmidt.left.pair).T, block.right.leave)
    return factors, padded(unitary @ change_of_gauge[:rank], remainder.shape)


def _correction(remainder: Array, inputs: _Inputs) -> _Correction:
    """Return the S W† of a block's remainder U S W† as steps, and leave U to its isometry."""
    encoding = block_encoding(remainder)
    steps = encoding.steps(inputs.wires, inputs.ancilla, inner=False)
    rotation = encoding.rotation
    if rotation is None:
        rotation = np.eye(len(inputs.states))
    on_wires = encoding.amplitudes[:, None] * rotation
    on_register = on_wires[np.ix_(inputs.states, inputs.states)]
    return _Correction(steps, on_register, encoding.rest)


def _no_correction(rest: Array, inputs: _Inputs) -> _Correction:
    """Return the correction that does nothing, before an isometry that begins with `rest`."""
    return _Correction(steps=[], operator=np.eye(len(inputs.states)), rest=rest)


def _isometry(recipe: Recipe, factors: Factored, rest: Array) -> BuiltIsometry:
    """Return V · rest by the recipe's construction, for a block with the factors J = V R."""
    if not is_amplified(recipe.isometry):
        steps = factors.steps(rest)
        return BuiltIsometry(steps, units=[tuple(steps)])
    # V · rest = J · R⁻¹ · rest
    inverse = np.linalg.pinv(factors.remainder, rcond=SINGULAR) @ rest
    if recipe.isometry == "seq_aa":
        return seq_aa(recipe.block, inverse, recipe.cuts)
    if recipe.isometry == "ren_aa":
        return ren_aa(recipe.block, inverse, recipe.cuts)
    raise NotImplementedError(f"isometry={recipe.isometry!r} has no body to amplify.")
