"""The depth of a block's isometry by each construction, with its inner choices made.

`seq` and `tree` are *direct*: they are the block's factors as they stand. The amplified ones have
a choice of body, which trades the depth of one call against the number of rounds.

C = U S W† is a block's correction, which an amplified isometry inverts.
"""

import math
from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from pl_mpsprep._constructions.amplification import (
    LEAST_AMPLITUDE,
    MAX_ROUNDS,
    reflection_of,
    rounds_for,
)
from pl_mpsprep._constructions.amplified_isometries import SEQ_AA_ANCILLAS, handover_shape
from pl_mpsprep._constructions.assembly import is_amplified
from pl_mpsprep._constructions.block import SINGULAR, Block, schmidt_block
from pl_mpsprep._constructions.block_encoding import rotation_shape
from pl_mpsprep._constructions.skeleton import joint_rank, skeleton
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._planning import piece_costs as costs
from pl_mpsprep._synthesis.isometry import MAX_WIDTH
from pl_mpsprep._synthesis.target import Shape, Style

# The share of the reflections that runs beside staircases, whose wires come free one by one.
_OVERLAP = 0.28
_LEAST_REFLECTIONS = 7  # the depth of a CZ on two ancillas, and of a sign on three wires
_EVERY_SIZE = 32  # below this, each size is tried
_SIZES_PER_OCTAVE = 8  # above it, so many for each doubling


class Priced(NamedTuple):
    """An isometry's depth, infinite if it cannot be built, and its inner cuts."""

    depth: float
    cuts: tuple[int, ...] = ()


class _Body(NamedTuple):
    """One way to fill a block with an amplified isometry.

    Attributes:
        cuts: its inner bonds, counted from the block's first wire.
        parts: the smaller blocks whose corrections are amplified, and whose isometries run once.
        depth: of one call of the body, without the W† and the damping of C⁻¹.
        ancillas: the number of wires that must read 0.
        idle: the number of wires that the body leaves in |0>, as work wires for reflections.
        stairs: the part of `depth` that is in staircases.
    """

    cuts: tuple[int, ...]
    parts: list[Block]
    depth: float
    ancillas: int
    idle: int
    stairs: float = 0.0


def trial_sizes(first: int, last: int) -> Iterator[int]:
    """Yield sizes from `first` to `last`: every small one, eight in each octave, and the last."""
    size = first
    while size < last:
        yield size
        stride = 1
        if size >= _EVERY_SIZE:
            octave_start = 2 ** (size.bit_length() - 1)
            stride = octave_start // _SIZES_PER_OCTAVE
        size = (size // stride + 1) * stride  # the next multiple of the stride
    if last >= first:
        yield last


def even_sizes(total: int, count: int) -> Array:
    """Return `count` sizes that add up to `total` and differ by at most one, the larger first."""
    size, left_over = divmod(total, count)
    sizes = np.full(count, size)
    sizes[:left_over] += 1
    return sizes


def _rounds(block: Block, body: _Body) -> int:
    """Return the rounds that a body needs. It succeeds with the amplitude 1 / (‖C⁻¹‖ Π‖part‖)."""
    spectrum = block.spectrum
    inverted = spectrum[spectrum > SINGULAR**2 * spectrum[-1]]
    log_squared_norms = sum(math.log(part.spectrum[-1]) for part in body.parts)
    amplitude = math.sqrt(inverted[0]) * math.exp(-log_squared_norms / 2)
    return rounds_for(max(LEAST_AMPLITUDE, amplitude))


class IsometryCosts:
    """Prices blocks of one chain. Inner cuts fall on multiples of `site_width` wires."""

    def __init__(self, chain: Chain, site_width: int, style: Style) -> None:
        self._chain = chain
        self._site_width = site_width
        self._style = style
        self._period = len(chain.cell)
        self._blocks: dict[tuple[int, int], Block] = {}
        self._prices: dict[tuple[Block, str, bool], Priced] = {}

    def block(self, start: int, size: int) -> Block:
        """Return a block in the Schmidt gauge, the same object for equal blocks."""
        start %= self._period
        if (start, size) not in self._blocks:
            self._blocks[start, size] = schmidt_block(self._chain, start, size)
        return self._blocks[start, size]

    def least_sites(self, isometry: str, ancillas: int = 1) -> int:
        """Return a block size, in sites, that has room for an isometry at any bond of the chain.

        A direct isometry is given `ancillas` spare wires. An amplified one has its own needs.
        """
        registers = 2 * max(self._chain.width(bond) for bond in range(self._period))

        def sites_with(spare: int) -> int:
            return math.ceil((registers + spare) / self._site_width)

        if not is_amplified(isometry):
            return max(1, sites_with(ancillas))
        if isometry == "seq_aa":  # the middle, and one site for a staircase
            return sites_with(SEQ_AA_ANCILLAS) + 1
        if isometry == "ren_aa":  # two sub-blocks, of which one also has the ancilla of C⁻¹
            return sites_with(1) + sites_with(2)
        raise NotImplementedError(f"isometry={isometry!r} has no least block size.")

    def has_room(self, block: Block, isometry: str) -> bool:
        """Tell whether a block has the wires that an isometry needs."""
        if is_amplified(isometry):
            return next(self._bodies(block, isometry), None) is not None
        return block.size >= sum(block.widths)

    def least_depth(self, block: Block, isometry: str) -> float:
        """Return a lower bound on the depth of a block's isometry, which needs no spectrum."""
        if not is_amplified(isometry):
            return self.price(block, isometry).depth
        shallowest = next(self._bodies(block, isometry), None)
        if shallowest is None:
            return math.inf
        body_depth = shallowest.depth + costs.damping_depth(sum(block.widths))
        once = min(self._direct_depth(part) for part in shallowest.parts)
        # A single round calls the body three times.
        return 3 * body_depth + _LEAST_REFLECTIONS + once

    def price(self, block: Block, isometry: str, *, corrected: bool = True) -> Priced:
        """Return the price of a block's isometry, which follows a correction if `corrected`."""
        key = (block, isometry, corrected)
        if key not in self._prices:
            if is_amplified(isometry) and not block.is_staircase:
                self._prices[key] = self._amplified_price(block, isometry, corrected)
            else:
                self._prices[key] = self._direct_price(block, isometry == "tree", corrected)
        return self._prices[key]

    def _direct_price(self, block: Block, tree: bool, corrected: bool) -> Priced:
        """Return the price of `seq` or `tree`, with any moves that come before it."""
        depth = self._direct_depth(block, tree)
        # On a line the registers are gathered once: for the correction, or else here.
        if self._style.line and not corrected and not block.is_staircase:
            depth += costs.gathering_depth(block.ranks)
        return Priced(depth)

    def _direct_depth(self, block: Block, tree: bool = False) -> float:
        """Return the depth of a block's `seq` isometry, or with `tree` of its tree.

        It is infinite if the block has fewer wires than its two bonds take, or if one of its pieces
        is too wide to synthesise.
        """
        if block.size < sum(block.widths):
            return math.inf
        gathered = self._style.line
        if block.is_staircase:  # whatever the other blocks are
            tree = False
            gathered = False
        ranks = block.ranks
        left_width, _ = block.widths
        if left_width == 0 and not gathered:  # it grows from its right bond
            ranks = ranks[::-1]
        slots = skeleton(ranks, tree=tree, open_end=False, gathered=gathered).slots
        if max(len(slot.wires) for slot in slots) > MAX_WIDTH:
            return math.inf
        return costs.isometry_depth(ranks, self._style, tree=tree, gathered=gathered)

    def _amplified_price(self, block: Block, isometry: str, corrected: bool) -> Priced:
        """Return the price of an amplified isometry, with the body that makes it shallowest."""
        best = Priced(math.inf)
        single_round_bodies = 0
        for body in self._bodies(block, isometry):
            rounds = _rounds(block, body)
            if rounds <= MAX_ROUNDS:
                # Without a correction before it, C⁻¹ needs a W† of its own.
                rotates = not corrected and not block.is_flat
                depth = self._amplified_depth(block, body, rounds, rotates)
                best = min(best, Priced(depth, body.cuts))
            # Once a single round is enough, one more body is tried only to gain a work wire.
            if rounds <= 1:
                single_round_bodies += 1
            if single_round_bodies > 1 or (single_round_bodies == 1 and body.idle > 0):
                break
        return best

    def _amplified_depth(self, block: Block, body: _Body, rounds: int, rotates: bool) -> float:
        """Return the depth of so many rounds on a body, and of the isometries that follow them.

        If it `rotates`, the body begins with a W†.
        """
        width = sum(block.widths)
        body_depth = body.depth + costs.damping_depth(width)
        if rotates and width > 0:
            body_depth += costs.piece_cost(rotation_shape(width, 2**width), self._style).depth
        fresh = block.size - width - body.idle
        about_success = reflection_of(math.pi, body.ancillas, body.idle, width)
        about_start = reflection_of(math.pi, fresh, body.idle, width)
        reflections = costs.reflection_depth(about_success) + costs.reflection_depth(about_start)
        reflections -= min(2 * body.stairs, _OVERLAP * reflections)
        once = max(self._direct_depth(part) for part in body.parts)
        return (2 * rounds + 1) * body_depth + rounds * reflections + once

    def _bodies(self, block: Block, isometry: str) -> Iterator[_Body]:
        """Yield the ways to fill a block, from the shallowest to the likeliest to succeed."""
        width = sum(block.widths)
        if width == 0 or block.size < width:
            return
        if isometry == "seq_aa":
            yield from self._seq_aa_bodies(block)
        elif isometry == "ren_aa":
            yield from self._ren_aa_bodies(block)
        else:
            raise NotImplementedError(f"isometry={isometry!r} has no body to price.")

    def _seq_aa_bodies(self, block: Block) -> Iterator[_Body]:
        """Yield the bodies of `seq_aa` whose middle has room for the ancillas, smallest first."""
        ranks = block.ranks
        style = self._style
        sites = block.size // self._site_width
        handover = handover_shape(block, joint_rank(ranks[0], ranks[-1]))
        for middle_sites in trial_sizes(1, sites - 1):
            left_sites = (sites - middle_sites) // 2
            first = left_sites * self._site_width
            stop = first + middle_sites * self._site_width
            middle = self.block(block.start + first, stop - first)
            idle = len(middle.spare) - SEQ_AA_ANCILLAS
            if idle < 0 or sum(middle.widths) == 0:
                continue
            # The ranks of each side, from its end of the block inwards. A side may have no wires.
            sides = [ranks[: first + 1], ranks[stop:][::-1]]
            stairs = max(
                costs.isometry_depth(side, style, open_end=True) for side in sides if len(side) > 1
            )
            depth = stairs + costs.piece_cost(handover, style).depth
            depth += costs.correction_depth(middle.ranks, style, inner=True)
            yield _Body((first, stop), [middle], depth, SEQ_AA_ANCILLAS, idle, stairs)

    def _sub_block_counts(self, block: Block) -> list[int]:
        """Return the numbers of sub-blocks that `ren_aa` tries on a block, the largest first."""
        sites = block.size // self._site_width
        least_size = max(1, (min(block.widths) + 1) // self._site_width)
        counts = set()
        for size in trial_sizes(least_size, sites // 2):
            counts.add(math.floor(sites / size))
            counts.add(math.ceil(sites / size))
        return sorted(counts, reverse=True)

    def _ren_aa_bodies(self, block: Block) -> Iterator[_Body]:
        """Yield the bodies of `ren_aa` whose sub-blocks have room for ancillas, smallest first."""
        ranks = block.ranks
        style = self._style
        sites = block.size // self._site_width
        width = sum(block.widths)
        undo_shape = Shape(width, tuple(range(width)), joint_rank(ranks[0], ranks[-1]))
        undo = costs.piece_cost(undo_shape, style).depth
        for count in self._sub_block_counts(block):
            stops = even_sizes(sites, count).cumsum() * self._site_width
            edges = [0, *stops.tolist()]
            parts = [self.block(block.start + start, end - start) for start, end in pairwise(edges)]
            # Each part needs an ancilla, and one of them also that of C⁻¹.
            spare = [len(part.spare) for part in parts]
            if min(spare) < 1 or max(spare) < 2:
                continue
            ancillas = count + 1
            cuts = tuple(edges[1:-1])
            depth = undo
            if self._chain.label_width:
                # The fresh pairs wait for α's label. Without sectors they are made meanwhile.
                depth += qubits(count)
                depth += max(costs.pair_cost(ranks[cut], style).depth for cut in cuts)
            depth += max(costs.correction_depth(part.ranks, style, inner=True) for part in parts)
            yield _Body(cuts, parts, depth, ancillas, idle=sum(spare) - ancillas)
