"""The protocols: the order in which pairs, corrections, heralds and isometries are put together.

They share every stage, and differ only in how a failed correction is dealt with.

- sequential, approximate: no block is corrected.
- all_at_once: one herald for each correction, and any failure restarts everything.
- split: runs of pairs are corrected and retried on their own, then joined by the other corrections.
- amplified, and amplified splits: amplitude amplification takes the place of heralds.
"""

import math
from collections.abc import Sequence
from functools import cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Branch, Circuit, Herald, Odds, Step, placed, routine
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._constructions.amplification import amplify
from pl_mpsprep._constructions.assembly import Assembled, Recipe, assemble
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.reference import Pair, labelled, line_reference, pair, reference
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import Chain


class Blueprint(NamedTuple):
    """Every choice of a circuit.

    Attributes:
        protocol: its name, by which `build` puts the stages in order.
        cuts: the first wire of each block, then the number of wires.
        recipes: one for each block; equal blocks share one.
        splits: the first block of each split, then the number of blocks. A split holds the pairs
            on the left of its blocks, and corrects all its blocks but the last.
        log_amplified: for each split, or else for the whole, the log of the probability that
            amplification takes to 1. Empty where heralds are used.
    """

    protocol: str
    chain: Chain
    cuts: Sequence[int]
    recipes: Sequence[Recipe]
    odds: Odds = Odds()
    splits: Sequence[int] = ()
    log_amplified: Sequence[float] = ()
    connectivity: Connectivity = Connectivity.all()

    @property
    def joins(self) -> list[int]:
        """The last block of each split, whose correction joins that split to the next."""
        return [stop - 1 for stop in self.splits[1:]]


def build(blueprint: Blueprint) -> Circuit:
    """Return the circuit of a blueprint."""
    # Each call of `stages.pairs`, here or in `_splits`, also adds to `stages.units`.
    stages = _Stages(blueprint)
    every_block = range(len(blueprint.recipes))
    splits: tuple[Step, ...] = ()
    if blueprint.protocol in ("sequential", "approximate", "all_at_once"):
        # "sequential" and "approximate" correct no block, so their attempt is only the pairs.
        attempt = stages.heralded(stages.pairs(every_block), every_block)
    elif blueprint.protocol == "amplified":
        (log_success,) = blueprint.log_amplified
        attempt = stages.amplified(stages.pairs(every_block), every_block, log_success)
    elif blueprint.protocol == "split":
        splits = _splits(blueprint, stages)
        attempt = stages.heralded([], blueprint.joins)
    else:
        raise NotImplementedError(f"protocol={blueprint.protocol!r} has no construction.")

    branch = Branch()
    if blueprint.odds.log_success != 0:  # some herald can fail
        branch = _branch(blueprint, stages.assembled)
    return Circuit(
        width=blueprint.chain.wires,
        splits=splits,
        attempt=tuple(attempt),
        finish=stages.isometries(),
        units=tuple(unit for unit in stages.units if unit),
        odds=blueprint.odds,
        branch=branch,
    )


class _Stages:
    """The stages of a blueprint's blocks, on the chain's wires. Blocks go by their numbers.

    Equal blocks and equal pairs are built once.

    Attributes:
        assembled: each distinct block, by its recipe.
        units: all that is to be synthesised. Each call of `pairs` adds the unit of its label.
    """

    def __init__(self, blueprint: Blueprint) -> None:
        self._chain = blueprint.chain
        self._cuts = blueprint.cuts
        self._connectivity = blueprint.connectivity
        recipes = blueprint.recipes
        self.assembled = {recipe: assemble(recipe) for recipe in dict.fromkeys(recipes)}
        self._blocks = [self.assembled[recipe] for recipe in recipes]

        distinct_pairs: dict[bytes, Pair] = {}
        for recipe in self.assembled:
            amplitudes = recipe.block.left.pair
            if amplitudes.tobytes() not in distinct_pairs:
                distinct_pairs[amplitudes.tobytes()] = pair(amplitudes, len(self._chain.weights))
        self._left_pairs = [distinct_pairs[recipe.block.left.pair.tobytes()] for recipe in recipes]

        self.units = [unit for block in self.assembled.values() for unit in block.units]
        self.units += [made.unit for made in distinct_pairs.values()]

    def _wires(self, number: int) -> range:
        return range(self._cuts[number], self._cuts[number + 1])

    def pairs(self, numbers: range) -> list[Step]:
        """Return the steps that make the pair on the left of each of some consecutive blocks.

        The unit of their label is appended to `self.units`. The sectors must get their weights only
        once, so they do if `numbers` starts at block 0, and otherwise get equal ones.
        """
        chain = self._chain
        sectors = len(chain.weights)
        weights = chain.weights
        if numbers.start > 0:
            weights = np.ones(sectors) / math.sqrt(sectors)
        positions = self._cuts[numbers.start : numbers.stop]
        pairs = self._left_pairs[numbers.start : numbers.stop]
        weighting, unit = labelled(weights, positions[0])
        self.units.append(unit)

        if self._connectivity.is_complete:
            steps = reference(positions, pairs, chain.label_width, chain.wires)
        else:
            ring = self._connectivity.joins_ends
            steps = line_reference(positions, pairs, chain.label_width, chain.wires, ring=ring)
        if sectors == 1 and weights[0] == 1:  # not even a global phase is needed
            return steps
        return [weighting, *steps]

    def _corrections(self, numbers: Sequence[int]) -> tuple[list[Step], list[int]]:
        """Return the corrections and the ancillas of some blocks, skipping uncorrected ones."""
        steps = []
        ancillas = []
        for number in numbers:
            block = self._blocks[number]
            if block.correction:
                steps += placed(block.correction, self._wires(number))
                ancillas.append(self._cuts[number] + block.ancilla)
        return steps, ancillas

    def heralded(self, before: list[Step], numbers: Sequence[int]) -> list[Step]:
        """Return the steps `before`, then the corrections of some blocks, then their heralds."""
        corrections, ancillas = self._corrections(numbers)
        heralds = [Step(Herald(), (wire,)) for wire in ancillas]
        return before + corrections + heralds

    def amplified(self, before: list[Step], numbers: range, log_success: float) -> list[Step]:
        """Return the steps `before` and the corrections of some blocks, made certain.

        `log_success` is the log of the probability with which they would pass their heralds.
        """
        corrections, ancillas = self._corrections(numbers)
        if not ancillas:
            return before
        amplitude = math.exp(log_success / 2)
        wires = range(self._cuts[numbers.start], self._cuts[numbers.stop])
        return amplify(before + corrections, amplitude, (), ancillas, wires, least_rounds=1)

    def isometries(self) -> tuple[Step, ...]:
        """Return the isometry of every block."""
        return tuple(
            block.isometry._replace(wires=self._wires(number))
            for number, block in enumerate(self._blocks)
        )


def _splits(blueprint: Blueprint, stages: _Stages) -> tuple[Step, ...]:
    """Return a step for each split that does anything: its pairs, and its inner corrections."""
    splits = []
    for number, (first, stop) in enumerate(pairwise(blueprint.splits)):
        pairs = stages.pairs(range(first, stop))
        inner_blocks = range(first, stop - 1)
        if blueprint.log_amplified:
            steps = stages.amplified(pairs, inner_blocks, blueprint.log_amplified[number])
        else:
            steps = stages.heralded(pairs, inner_blocks)
        if steps:
            splits.append(routine(steps))
    return tuple(splits)


def _register_site(block: Block, operator: Array, same_sector: bool) -> Array:
    """Return the pair on a block's left, then an operator on the block's register, as a tensor.

    Its axes are (left bond, state of the register, right bond). With `same_sector`, the entries
    whose two bonds lie in different sectors are zero.
    """
    left_dim = len(block.left.pair)
    right_dim = len(block.right.pair)
    left_width, right_width = block.widths
    by_bond = operator.reshape(-1, 2**left_width, 2**right_width)[:, :left_dim, :right_dim]
    if same_sector:
        allowed = block.chain.populated(block.start, block.size).reshape(left_dim, right_dim)
    else:
        allowed = np.ones((left_dim, right_dim), dtype=bool)
    return (by_bond * allowed * block.left.pair[:, None]).swapaxes(0, 1)


def _branch(blueprint: Blueprint, assembled: dict[Recipe, Assembled]) -> Branch:
    """Return the state of the blocks' registers, as a ring with one site for each block.

    It is given twice: with only the amplified corrections, and once the heralded ones pass too.
    """

    @cache
    def site(recipe: Recipe, *, corrected: bool, same_sector: bool) -> Array:
        operator = assembled[recipe].operator
        if not corrected:
            operator = np.eye(len(operator))
        return _register_site(recipe.block, operator, same_sector)

    joins = set(blueprint.joins)
    before = []
    after = []
    wires = []
    for number, recipe in enumerate(blueprint.recipes):
        is_join = number in joins
        is_amplified = bool(blueprint.log_amplified) and not is_join
        # Each split draws its own sector, so the two pairs of a block between splits may differ.
        is_between_splits = is_join and len(joins) > 1
        before.append(site(recipe, corrected=is_amplified, same_sector=not is_between_splits))
        after.append(site(recipe, corrected=True, same_sector=True))
        wires += [blueprint.cuts[number] + wire for wire in assembled[recipe].register]
    sector_weights = blueprint.chain.amplitudes(0)[:, None, None]
    for ring in (before, after):
        ring[0] = sector_weights * ring[0]
    return Branch(wires, before, after)
