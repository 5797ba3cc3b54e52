"""The protocols: the order in which pairs, corrections, heralds and isometries are put together.

They share every stage, and differ only in how a failed correction is dealt with.

- sequential, approximate: no block is corrected.
- all_at_once: one herald for each correction, and any failure restarts everything.
- split: runs of pairs are corrected and retried on their own, then joined by the other corrections.
- amplified, and amplified splits: amplitude amplification takes the place of heralds.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache
from itertools import pairwise

import numpy as np

from pl_mpsprep._circuit.description import (
    Branch,
    Circuit,
    Herald,
    Odds,
    Step,
    Unit,
    placed,
    routine,
)
from pl_mpsprep._constructions.amplification import amplify
from pl_mpsprep._constructions.assembly import Recipe, assemble
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.reference import Pair, labelled, line_reference, pair, reference
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import Chain


@dataclass(frozen=True)
class Blueprint:
    """Every choice of a circuit.

    Attributes:
        cuts: the first wire of each block, then the number of wires.
        recipes: one for each block; equal blocks share one.
        splits: the first block of each split, then the number of blocks. A split holds the pairs
            on the left of its blocks, and corrects all its blocks but the last.
        log_amplified: for each split, or else for the whole, the log of the probability that
            amplification takes to 1. Empty where heralds are used.
        connectivity: the option of that name.
    """

    chain: Chain
    cuts: Sequence[int]
    recipes: Sequence[Recipe]
    odds: Odds = field(default_factory=Odds)
    splits: Sequence[int] = ()
    log_amplified: Sequence[float] = ()
    connectivity: str = "all"


class _Builder:
    """Places the stages of each block on the chain's wires, and builds equal ones once."""

    def __init__(self, blueprint: Blueprint) -> None:
        self._chain, self._cuts = blueprint.chain, blueprint.cuts
        self._connectivity = blueprint.connectivity
        distinct = dict.fromkeys(blueprint.recipes)
        self._built = built = {recipe: assemble(recipe) for recipe in distinct}
        pairs: dict[bytes, Pair] = {}
        for block, *_ in distinct:
            if (key := block.left.pair.tobytes()) not in pairs:
                pairs[key] = pair(block.left.pair, len(self._chain.weights))
        self._blocks = [built[recipe] for recipe in blueprint.recipes]
        self._pairs = [pairs[recipe.block.left.pair.tobytes()] for recipe in blueprint.recipes]
        self.units: list[Unit] = [unit for block in built.values() for unit in block.units]
        self.units += [made.unit for made in pairs.values()]

    def wires(self, first: int, stop: int) -> range:
        return range(self._cuts[first], self._cuts[stop])

    def reference(self, blocks: range, *, weighted: bool) -> list[Step]:
        chain = self._chain
        even = np.ones(len(chain.weights)) / math.sqrt(len(chain.weights))
        label, unit = labelled(chain.weights if weighted else even, self._cuts[blocks.start])
        self.units.append(unit)
        part = slice(blocks.start, blocks.stop)
        bonds = self._cuts[part], self._pairs[part], chain.label_width, chain.wires
        if self._connectivity == "all":
            pairs = reference(*bonds)
        else:
            pairs = line_reference(*bonds, ring=self._connectivity == "ring")
        return [label, *pairs] if unit or (weighted and chain.weights[0] != 1) else pairs

    def corrections(self, blocks: Sequence[int]) -> tuple[list[Step], list[int]]:
        steps, ancillas = [], []
        for k in blocks:
            if correction := self._blocks[k].correction:
                steps += placed(correction, self.wires(k, k + 1))
                ancillas.append(self._cuts[k] + self._blocks[k].ancilla)
        return steps, ancillas

    def branch(self, blueprint: Blueprint) -> Branch:
        """Return the registers' state with only the amplified corrections, and with all."""
        joins = {stop - 1 for stop in blueprint.splits[1:]}
        made = cache(self._site)
        before, after, wires = [], [], []
        for k, recipe in enumerate(blueprint.recipes):
            amplified = bool(blueprint.log_amplified) and k not in joins
            before.append(made(recipe, amplified, k not in joins or len(joins) == 1))
            after.append(made(recipe, True, True))
            wires += [self._cuts[k] + wire for wire in self._blocks[k].register]
        for ring in (before, after):
            ring[0] = self._chain.amplitudes(0)[:, None, None] * ring[0]
        return Branch(wires, before, after)

    def _site(self, recipe: Recipe, applied: bool, tied: bool) -> Array:
        operator = self._built[recipe].operator
        return _register_tensor(recipe.block, operator if applied else np.eye(len(operator)), tied)

    def isometries(self) -> tuple[Step, ...]:
        return tuple(
            block.isometry._replace(wires=self.wires(k, k + 1))
            for k, block in enumerate(self._blocks)
        )


def _register_tensor(block: Block, operator: Array, tied: bool) -> Array:
    """Return the pair on a block's left, then `operator` on its register, as one site of a ring.

    Unless its two pairs are `tied` by a copied label, they may be in different sectors.
    """
    left, right = len(block.left.pair), len(block.right.pair)
    tensor = operator.reshape(-1, *(1 << width for width in block.widths))[:, :left, :right]
    mask = block.chain.populated(block.start, block.size).reshape(left, right) if tied else 1
    return (tensor * mask * block.left.pair[:, None]).swapaxes(0, 1)


def _heralded(steps: list[Step], ancillas: list[int]) -> list[Step]:
    return [*steps, *(Step(Herald(), (wire,)) for wire in ancillas)]


def build(blueprint: Blueprint) -> Circuit:
    """Return the circuit of a blueprint."""
    builder, count = _Builder(blueprint), len(blueprint.recipes)

    def corrected(number: int, first: int, stop: int, last: int) -> list[Step]:
        steps, ancillas = builder.corrections(range(first, last))
        steps = builder.reference(range(first, stop), weighted=not number) + steps
        if not (blueprint.log_amplified and ancillas):
            return _heralded(steps, ancillas)
        amplitude = math.exp(blueprint.log_amplified[number] / 2)
        return amplify(steps, amplitude, (), ancillas, builder.wires(first, last), least_rounds=1)

    if blueprint.splits:
        spans = list(pairwise(blueprint.splits))
        parts = (corrected(k, first, stop, stop - 1) for k, (first, stop) in enumerate(spans))
        splits = tuple(routine(steps) for steps in parts if steps)
        attempt = _heralded(*builder.corrections([stop - 1 for _, stop in spans]))
    else:
        splits, attempt = (), corrected(0, 0, count, count)
    units = tuple(unit for unit in builder.units if unit)
    branch = builder.branch(blueprint) if blueprint.odds.log_success else Branch()
    phases = splits, tuple(attempt), builder.isometries()
    return Circuit(blueprint.chain.wires, *phases, units, blueprint.odds, branch)
