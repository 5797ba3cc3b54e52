"""Partitions of a chain into blocks, with equal blocks told apart from distinct ones.

`Partitions` is what every search over one chain shares: its blocks, their prices, and the refusals.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array, ordered_product, square_root
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, Bond, Chain
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._planning.blocks.isometry_costs import IsometryCosts, Priced, even_sizes
from pl_mpsprep._planning.sequential import StaircaseCosts
from pl_mpsprep._synthesis.target import Style

_ROUNDING_PER_WIRE = 1e-15  # the infidelity that rounding may hide, for each wire of the chain


@stored_as("Partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """A chain cut into blocks.

    Attributes:
        sizes: the number of sites of each block. Only this includes blocks without wires.
        cuts: the first wire of each block, then the number of wires.
        blocks: the distinct blocks.
        kinds: for each block along the chain, its index in `blocks`.
    """

    sizes: Array
    cuts: Array
    blocks: list[Block]
    kinds: Array

    @property
    def chain(self) -> Chain:
        """The chain that is partitioned."""
        return self.blocks[0].chain

    @cached_property
    def counts(self) -> Array:
        """How often each distinct block occurs."""
        return np.bincount(self.kinds)

    def bond_keys(self, block: Block) -> tuple[int, int]:
        """Return the keys of a block's left and right bond, which are their places in the cell.

        Equal bonds share a key, and so a gauge.
        """
        period = len(self.chain.cell)
        stop = block.start + block.size
        return block.start % period, stop % period

    def regauged(self, bonds: dict[int, Bond]) -> "Partition":
        """Return the same blocks with other gauges on some bonds, which are given by their keys."""
        blocks = []
        for block in self.blocks:
            left, right = self.bond_keys(block)
            if left in bonds:
                block = replace(block, left=bonds[left])
            if right in bonds:
                block = replace(block, right=bonds[right])
            blocks.append(block)
        return replace(self, blocks=blocks)


def requested_sizes(block_size: int | tuple[int, ...], length: int) -> Array:
    """Return the sites of each block, for the option `block_size` on a state of `length` sites.

    If a single size does not divide the length, the blocks are made longer.

    A tuple of sizes that does not add up to the length raises `Refusal`.
    """
    if isinstance(block_size, int):
        block_count = max(1, length // block_size)
        return even_sizes(length, block_count)
    if sum(block_size) != length:
        raise Refusal(
            f"The entries of block_size add up to {sum(block_size)}, but the state has {length} "
            "sites; make them equal."
        )
    return np.array(block_size)


def trace_distance(partition: Partition) -> float:
    """Return the distance between the state and ⊗V applied to the bare pairs.

    That is the circuit of Malz et al., which leaves out every correction. The overlap is
    <pairs|⊗C|pairs>. Where rounding hides 1 - F, the distances of the corrections from the
    identity still bound the result from above.
    """
    chain = partition.chain
    transfers = [block.across(square_root(block.gram)) for block in partition.blocks]
    around_the_ring = ordered_product(transfers, partition.kinds)
    weights = chain.amplitudes(0)
    overlap = np.kron(weights.conj(), weights) @ around_the_ring.diagonal()
    fidelity = abs(overlap) ** 2 / math.exp(chain.log_norm)
    infidelity = max(0.0, 1 - fidelity)
    distance = math.sqrt(infidelity + _ROUNDING_PER_WIRE * chain.wires)

    # ‖⊗C - 1‖ ≤ Π(1 + ‖C - 1‖) - 1
    deviations = [np.abs(np.sqrt(np.abs(block.spectrum)) - 1).max() for block in partition.blocks]
    log_product = float(partition.counts @ np.log1p(deviations))
    bound = math.expm1(min(1.0, log_product))
    return min(1.0, bound, distance)


def blocks_apply(chain: Chain | None) -> bool:
    """Tell whether the block protocols can take a chain: its bond is small, and its norm not 0."""
    if chain is None or chain.dims.max() > MAX_BLOCK_BOND:
        return False
    return bool(np.isfinite(chain.log_norm))


def beyond_blocks(chain: Chain | None, alternative: str) -> Refusal:
    """Return the error for a chain that `blocks_apply` turns down. It advises the `alternative`."""
    if chain is not None and chain.dims.max() <= MAX_BLOCK_BOND:
        return Refusal(
            "The ring's terms cancel to a norm near zero, so no correction could succeed. "
            f"Use {alternative}."
        )
    found = "is larger" if chain is None else f"is {chain.dims.max()}"
    return Refusal(
        f"Blocks need dense corrections on two bonds, which are limited to a bond dimension of "
        f"{MAX_BLOCK_BOND}; this state's {found}. Use {alternative}, or pass min_fidelity."
    )


class Partitions:
    """Makes and prices the partitions of one chain.

    Attributes:
        offsets: the first wire of each site, then the number of wires.
        length: the number of sites.
        gauged: partitions in their best gauge, by the bytes of their sizes.
    """

    def __init__(self, chain: Chain, offsets: Array, style: Style) -> None:
        self.chain = chain
        self.offsets = offsets
        self.style = style
        self.length = len(offsets) - 1
        common_site_width = int(np.gcd.reduce(np.diff(offsets)))
        self.costs = IsometryCosts(chain, common_site_width, style)
        self.gauged: dict[bytes, Partition] = {}

    @cached_property
    def staircases(self) -> StaircaseCosts:
        """The depths of an open chain's end blocks."""
        return StaircaseCosts.along(self.chain, self.style)

    @property
    def has_ends(self) -> bool:
        """Whether the chain is open, and not a repeated product of cells."""
        return self.chain.is_open and len(self.chain.cell) == self.chain.wires

    def longest_ends(self, depth: float) -> tuple[int, int]:
        """Return the most sites of the left and the right end block, as staircases within a depth.

        Each is at least one site, and leaves one for the other. Without ends, both are 0.
        """
        if not self.has_ends:
            return 0, 0
        left_bond, right_bond = self.staircases.reach(depth)
        # Only whole sites count, so each bond is rounded towards its end of the chain.
        left = int(np.searchsorted(self.offsets, left_bond, side="right")) - 1
        right = self.length - int(np.searchsorted(self.offsets, right_bond))
        most = self.length - 1
        return min(max(1, left), most), min(max(1, right), most)

    def partition(self, sizes: Array) -> Partition:
        """Return the blocks with these numbers of sites, in the Schmidt gauge."""
        edge_sites = np.concatenate([[0], np.cumsum(sizes)])
        edges = self.offsets[edge_sites]
        # Sites of one level have no wires, and a block of only those is left out.
        has_wires = np.diff(edges) > 0
        cuts = np.concatenate([edges[:1], edges[1:][has_wires]])

        # Blocks are equal if they start at the same place in the cell and have as many wires.
        # These two numbers are the digits of one code.
        base = int(self.offsets[-1]) + 1
        places = cuts[:-1] % len(self.chain.cell)
        codes = places * base + np.diff(cuts)
        distinct_codes, kinds = np.unique(codes, return_inverse=True)
        blocks = []
        for code in distinct_codes.tolist():
            start, size = divmod(code, base)
            blocks.append(self.costs.block(start, size))
        return Partition(sizes, cuts, blocks, kinds)

    def cramped(self, partition: Partition, isometry: str, *, correct: bool = True) -> Block | None:
        """Return the first block that lacks the wires for its registers and ancillas, or None.

        If the protocol is to `correct` the blocks, each that is not flat needs a spare wire.
        """
        for block in partition.blocks:
            if block.is_staircase:
                continue
            if not self.costs.has_room(block, isometry):
                return block
            if correct and not block.spare and not block.is_flat:
                return block
        return None

    def too_small(self, block: Block, isometry: str, ancillas: int = 1) -> Refusal:
        """Return the error for a cramped block, which names a size with room for `ancillas`."""
        first, stop = np.searchsorted(self.offsets, [block.start, block.start + block.size])
        return Refusal(
            f"A block of {stop - first} sites is too small for the bond registers and ancillas "
            f"that isometry={isometry!r} needs under this protocol. Use block_size="
            f"{self.costs.least_sites(isometry, ancillas)} or more, or leave it out."
        )

    def price(self, block: Block, isometry: str, *, corrected: bool) -> Priced:
        """Return the price of a block's isometry, which at an end of the chain is a staircase."""
        if not (self.has_ends and block.is_staircase):
            return self.costs.price(block, isometry, corrected=corrected)
        stop = block.start + block.size
        left_width, _ = block.widths
        if left_width > 0:
            return Priced(self.staircases.depth(source=block.start, end=stop))
        return Priced(self.staircases.depth(source=stop, end=block.start))
