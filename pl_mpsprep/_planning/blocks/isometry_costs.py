"""The depth of a block's isometry by each construction, with its inner choices made."""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._constructions.amplification import MAX_ROUNDS, reflection_of, rounds_for
from pl_mpsprep._constructions.assembly import AMPLIFIED, ANCILLAS, handover_shape
from pl_mpsprep._constructions.block import SINGULAR, Block, rotation_shape, schmidt_block
from pl_mpsprep._constructions.factor import skeleton
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._synthesis.isometry import MAX_WIDTH
from pl_mpsprep._synthesis.target import Shape, Style

# The share of the reflections that runs beside staircases, whose wires come free one by one.
_OVERLAP = 0.28
_LEAST_REFLECTIONS = 7  # a CZ on two ancillas, and a sign on three wires
_EVERY_SIZE = 32


class Priced(NamedTuple):
    """An isometry's depth, infinite if it cannot be built, and its inner cuts."""

    depth: float
    cuts: tuple[int, ...] = ()


class _Body(NamedTuple):
    """One way to fill a block: what is amplified after C⁻¹, and what runs once."""

    cuts: tuple[int, ...]
    corrected: list[Block]
    depth: float
    ancillas: int
    idle: int
    stairs: float = 0.0


def trial_sizes(first: int, last: int) -> Iterator[int]:
    """Yield every small size, then eight in each octave, and the last."""
    size = first
    while size < last:
        yield size
        step = 1 if size < _EVERY_SIZE else 1 << (size.bit_length() - 4)
        size = (size // step + 1) * step
    if last >= first:
        yield last


def even_sizes(total: int, count: int) -> np.ndarray:
    """Return `count` sizes that add up to `total` and differ by at most one."""
    return total // count + (np.arange(count) < total % count)


class IsometryCosts:
    """Prices blocks of one chain. Inner cuts fall on multiples of `unit` wires, a site's width."""

    def __init__(self, chain: Chain, unit: int, style: Style) -> None:
        self._chain, self._unit, self._style = chain, unit, style
        self._period = len(chain.cell)
        self._blocks: dict[tuple[int, int], Block] = {}
        self._prices: dict[tuple[Block, str, bool], Priced] = {}

    def block(self, start: int, size: int) -> Block:
        """Return a block in the Schmidt gauge, the same object for equal blocks."""
        key = start % self._period, size
        if key not in self._blocks:
            self._blocks[key] = schmidt_block(self._chain, *key)
        return self._blocks[key]

    def least_sites(self, isometry: str, ancillas: int = 1) -> int:
        """Return a block size, in sites, that has room for the construction at any bond."""
        registers = 2 * max(map(self._chain.width, range(self._period)))

        def sites(spare: int) -> int:
            return -(-(registers + spare) // self._unit)

        needs = {"seq_aa": sites(ANCILLAS) + 1, "ren_aa": sites(1) + sites(2)}
        return max(1, needs.get(isometry, sites(ancillas)))

    def has_room(self, block: Block, isometry: str) -> bool:
        """Tell whether a block has the wires that an isometry needs."""
        if isometry in AMPLIFIED:
            return any(self._bodies(block, isometry))
        return block.size >= sum(block.widths)

    def least_depth(self, block: Block, isometry: str) -> float:
        """Return a bound that needs no spectrum."""
        if isometry not in AMPLIFIED:
            return self.price(block, isometry).depth
        body = next(self._bodies(block, isometry), None)
        if not body:
            return math.inf
        call = body.depth + costs.damping_depth(sum(block.widths))
        return 3 * call + _LEAST_REFLECTIONS + min(map(self._plain, body.corrected))

    def price(self, block: Block, isometry: str, *, corrected: bool = True) -> Priced:
        """Return the depth of the block's isometry."""
        key = block, isometry, corrected
        if key not in self._prices:
            if isometry in AMPLIFIED and not block.is_staircase:
                self._prices[key] = self._amplified(block, isometry, corrected)
            else:
                # On a line the registers are gathered once: for the correction, or else here.
                gathers = self._style.line and not (corrected or block.is_staircase)
                moves = costs.gathering_depth(block.ranks) if gathers else 0
                self._prices[key] = Priced(moves + self._plain(block, isometry == "tree"))
        return self._prices[key]

    def _plain(self, block: Block, tree: bool = False) -> float:
        if block.size < sum(block.widths):
            return math.inf
        tree, gathered = (kind and not block.is_staircase for kind in (tree, self._style.line))
        ranks = block.ranks if block.widths[0] or gathered else block.ranks[::-1]
        slots = skeleton(ranks, tree=tree, gathered=gathered).slots
        if max(len(slot.wires) for slot in slots) > MAX_WIDTH:
            return math.inf
        return costs.isometry_depth(ranks, self._style, tree=tree, gathered=gathered)

    def _amplified(self, block: Block, isometry: str, corrected: bool) -> Priced:
        best, enough = Priced(math.inf), 0
        for body in self._bodies(block, isometry):
            spectrum = block.spectrum
            smallest = spectrum[spectrum > SINGULAR**2 * spectrum[-1]][0]
            log_norms = sum(math.log(part.spectrum[-1]) for part in body.corrected)
            rounds = rounds_for(max(1e-9, math.sqrt(smallest) * math.exp(-log_norms / 2)))
            if rounds <= MAX_ROUNDS:
                # Without a correction before it, C⁻¹ needs a W† of its own.
                rotate = not corrected and not block.is_flat
                best = min(best, Priced(self._total(block, body, rounds, rotate), body.cuts))
            # Past one round a larger middle gains only a work wire.
            if (enough := enough + (rounds <= 1)) > (body.idle == 0):
                break
        return best

    def _total(self, block: Block, body: _Body, rounds: int, rotate: bool = False) -> float:
        width = sum(block.widths)
        call = body.depth + costs.damping_depth(width)
        if rotate and width:
            call += costs.piece_cost(rotation_shape(width, 1 << width), self._style).depth
        tested = body.ancillas, block.size - width - body.idle
        leaves = (reflection_of(math.pi, size, body.idle, width) for size in tested)
        reflections = sum(map(costs.reflection_depth, leaves))
        reflections -= min(2 * body.stairs, _OVERLAP * reflections)
        once = max(map(self._plain, body.corrected))
        return (2 * rounds + 1) * call + rounds * reflections + once

    def _bodies(self, block: Block, isometry: str) -> Iterator[_Body]:
        """Yield the ways to fill a block, from the shallowest to the likeliest to succeed."""
        if block.size >= sum(block.widths) > 0:
            yield from self._seq_aa(block) if isometry == "seq_aa" else self._ren_aa(block)

    def _seq_aa(self, block: Block) -> Iterator[_Body]:
        ranks, sites, style = block.ranks, block.size // self._unit, self._style
        rank = sum(a * b for a, b in zip(ranks[0], ranks[-1]))
        handover = handover_shape(block.widths, (sum(ranks[0]), sum(ranks[-1])), rank)
        for kept in trial_sizes(1, sites - 1):
            first = (sites - kept) // 2 * self._unit
            stop = first + kept * self._unit
            middle = self.block(block.start + first, stop - first)
            if len(middle.spare) < ANCILLAS or not sum(middle.widths):
                continue
            sides = (side for side in (ranks[: first + 1], ranks[stop:][::-1]) if len(side) > 1)
            stairs = max(costs.isometry_depth(side, style, open_end=True) for side in sides)
            depth = stairs + costs.piece_cost(handover, style).depth
            depth += costs.correction_depth(middle.ranks, style, inner=True)
            yield _Body(
                (first, stop), [middle], depth, ANCILLAS, len(middle.spare) - ANCILLAS, stairs
            )

    def _ren_aa(self, block: Block) -> Iterator[_Body]:
        ranks, sites, style = block.ranks, block.size // self._unit, self._style
        width, rank = sum(block.widths), sum(a * b for a, b in zip(ranks[0], ranks[-1]))
        undo = costs.piece_cost(Shape(width, tuple(range(width)), rank), style).depth
        sizes = trial_sizes(max(1, (min(block.widths) + 1) // self._unit), sites // 2)
        counts = (count for size in sizes for count in (-(-sites // size), sites // size))
        for count in sorted(set(counts), reverse=True):
            edges = [0, *(even_sizes(sites, count).cumsum() * self._unit).tolist()]
            parts = [self.block(block.start + a, b - a) for a, b in pairwise(edges)]
            spare = [len(part.spare) for part in parts]
            if min(spare) < 1 or max(spare) < 2:
                continue
            pairs = max(costs.pair_cost(ranks[edge], style).depth for edge in edges[1:-1])
            # With sectors, the fresh pairs wait for α's label.
            depth = undo + (pairs + qubits(count) if self._chain.label_width else 0)
            depth += max(costs.correction_depth(part.ranks, style, inner=True) for part in parts)
            yield _Body(tuple(edges[1:-1]), parts, depth, count + 1, sum(spare) - count - 1)
