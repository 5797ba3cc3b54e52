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
from pl_mpsprep._constructions.reference import labelled, line_reference, pair, reference
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import Chain


class Blueprint(NamedTuple):
    """Every choice of a circuit.

    Attributes:
        cuts: the first wire of each block, then the number of wires.
        recipes: one for each block; equal blocks share one.
        splits: the first block of each split, then the number of blocks. A split holds the pairs
            on the left of its blocks, and corrects all its blocks but the last.
        log_amplified: for each split, or else for the whole, the log of the probability that
            amplification takes to 1. Empty where heralds are used.
    """

    chain: Chain
    cuts: Sequence[int]
    recipes: Sequence[Recipe]
    odds: Odds = Odds()
    splits: Sequence[int] = ()
    log_amplified: Sequence[float] = ()
    connectivity: Connectivity = Connectivity.all()


def build(blueprint: Blueprint) -> Circuit:
    """Return the circuit of a blueprint. Equal blocks and equal pairs are built once."""
    chain, cuts, recipes, odds, splits, log_amplified, connectivity = blueprint
    sectors, spans = len(chain.weights), list(pairwise(splits))
    built = {recipe: assemble(recipe) for recipe in dict.fromkeys(recipes)}
    distinct = {block.left.pair.tobytes(): block.left.pair for block, *_ in built}
    made = {key: pair(amplitudes, sectors) for key, amplitudes in distinct.items()}
    blocks = [built[recipe] for recipe in recipes]
    pairs = [made[recipe.block.left.pair.tobytes()] for recipe in recipes]
    wires = [range(*ends) for ends in pairwise(cuts)]
    units = [unit for block in built.values() for unit in block.units]
    units += [one.unit for one in made.values()]

    def paired(run: slice, *, weighted: bool) -> list[Step]:
        """Return the pairs on the left of some blocks. Only one run may weight the sectors."""
        weights = chain.weights if weighted else np.ones(sectors) / math.sqrt(sectors)
        label, unit = labelled(weights, cuts[run.start])
        units.append(unit)
        bonds = cuts[run], pairs[run], chain.label_width, chain.wires
        if connectivity.is_complete:
            steps = reference(*bonds)
        else:
            steps = line_reference(*bonds, ring=connectivity.joins_ends)
        return [label, *steps] if unit or weights[0] != 1 else steps

    def corrected(before: list[Step], numbers: Sequence[int], log: float | None) -> list[Step]:
        """Correct some blocks, then herald that, or else amplify it from the `log` of its odds."""
        steps = before + [step for k in numbers for step in placed(blocks[k].correction, wires[k])]
        ancillas = [cuts[k] + blocks[k].ancilla for k in numbers if blocks[k].correction]
        if log is None or not ancillas:
            return [*steps, *(Step(Herald(), (wire,)) for wire in ancillas)]
        room = range(cuts[numbers[0]], cuts[numbers[-1] + 1])
        return amplify(steps, math.exp(log / 2), (), ancillas, room, least_rounds=1)

    logs: Sequence[float | None] = log_amplified or [None] * max(1, len(spans))
    runs = [
        corrected(paired(slice(first, stop), weighted=not k), range(first, stop - 1), logs[k])
        for k, (first, stop) in enumerate(spans)
    ]
    if spans:
        attempt = corrected([], [stop - 1 for _, stop in spans], None)
    else:
        count = len(blocks)
        attempt = corrected(paired(slice(0, count), weighted=True), range(count), logs[0])
    finish = (block.isometry._replace(wires=own) for block, own in zip(blocks, wires))
    phases = tuple(routine(run) for run in runs if run), tuple(attempt), tuple(finish)
    branch = _branch(blueprint, built) if odds.log_success else Branch()
    return Circuit(chain.wires, *phases, tuple(filter(None, units)), odds, branch)


def _branch(blueprint: Blueprint, built: dict[Recipe, Assembled]) -> Branch:
    """Return the registers' state with only the amplified corrections, and with all."""
    chain, joins = blueprint.chain, {stop - 1 for stop in blueprint.splits[1:]}

    @cache
    def site(recipe: Recipe, applied: bool, tied: bool) -> Array:
        """Return the pair on a block's left, then its correction if `applied`, as a ring's site.

        Unless its two pairs are `tied` by a copied label, they may be in different sectors.
        """
        block, operator = recipe.block, built[recipe].operator
        operator = operator if applied else np.eye(len(operator))
        left, right = len(block.left.pair), len(block.right.pair)
        tensor = operator.reshape(-1, *(1 << width for width in block.widths))[:, :left, :right]
        mask = chain.populated(block.start, block.size).reshape(left, right) if tied else 1
        return (tensor * mask * block.left.pair[:, None]).swapaxes(0, 1)

    before, after, wires = [], [], []
    for k, recipe in enumerate(blueprint.recipes):
        amplified = bool(blueprint.log_amplified) and k not in joins
        before.append(site(recipe, amplified, k not in joins or len(joins) == 1))
        after.append(site(recipe, True, True))
        wires += [blueprint.cuts[k] + wire for wire in built[recipe].register]
    for ring in (before, after):
        ring[0] = chain.amplitudes(0)[:, None, None] * ring[0]
    return Branch(wires, before, after)
