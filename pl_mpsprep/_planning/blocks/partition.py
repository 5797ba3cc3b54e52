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

_ROUNDING_PER_WIRE = 1e-15


@stored_as("Partition")
@dataclass(frozen=True, eq=False)
class Partition:
    """Block k has sizes[k] sites, starts at wire cuts[k], and equals blocks[kinds[k]].

    `cuts` leaves out blocks without wires.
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
        """Return the keys of a block's two bonds. Equal bonds share a key, and so a gauge."""
        period = len(self.chain.cell)
        return block.start % period, (block.start + block.size) % period

    def regauged(self, bonds: dict[int, Bond]) -> "Partition":
        """Return the same blocks with other gauges on some bonds."""
        blocks = []
        for block in self.blocks:
            left, right = (bonds.get(key) for key in self.bond_keys(block))
            changed = replace(block, left=left or block.left, right=right or block.right)
            blocks.append(changed if left or right else block)
        return replace(self, blocks=blocks)


def requested_sizes(block_size: int | tuple[int, ...], length: int) -> Array:
    """Return the sizes that a user asked for. A remainder makes some blocks longer."""
    if isinstance(block_size, int):
        return even_sizes(length, max(1, length // block_size))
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
    weights = chain.amplitudes(0)
    overlap = (
        np.kron(weights.conj(), weights) @ ordered_product(transfers, partition.kinds).diagonal()
    )
    infidelity = max(0.0, 1 - abs(overlap) ** 2 / math.exp(chain.log_norm))
    offsets = [np.abs(np.sqrt(np.abs(block.spectrum)) - 1).max() for block in partition.blocks]
    bound = math.expm1(min(1.0, float(partition.counts @ np.log1p(offsets))))
    return min(1.0, bound, math.sqrt(infidelity + _ROUNDING_PER_WIRE * chain.wires))


def blocks_apply(chain: Chain | None) -> bool:
    """Tell whether a chain is within the limits of the block protocols."""
    return bool(chain and chain.dims.max() <= MAX_BLOCK_BOND and np.isfinite(chain.log_norm))


def beyond_blocks(chain: Chain | None, alternative: str) -> Refusal:
    """Return the error for a chain that `blocks_apply` turns down."""
    if chain and chain.dims.max() <= MAX_BLOCK_BOND:
        return Refusal(
            "The ring's terms cancel to a norm near zero, so no correction could succeed. "
            f"Use {alternative}."
        )
    found = f"is {chain.dims.max()}" if chain else "is larger"
    return Refusal(
        f"Blocks need dense corrections on two bonds, which are limited to a bond dimension of "
        f"{MAX_BLOCK_BOND}; this state's {found}. Use {alternative}, or pass min_fidelity."
    )


class Partitions:
    """One chain, with sites that start at the wires `offsets`."""

    def __init__(self, chain: Chain, offsets: Array, style: Style) -> None:
        self.chain, self.offsets, self.style = chain, offsets, style
        self.length = len(offsets) - 1
        self.costs = IsometryCosts(chain, int(np.gcd.reduce(np.diff(offsets))), style)
        self.gauged: dict[bytes, Partition] = {}  # each in its best gauge, by its sizes

    @cached_property
    def staircases(self) -> StaircaseCosts:
        """The depths of an open chain's end blocks."""
        return StaircaseCosts.along(self.chain, self.style)

    @property
    def has_ends(self) -> bool:
        """Whether the chain is open, and not a repeated product of cells."""
        return self.chain.is_open and len(self.chain.cell) == self.chain.wires

    def partition(self, sizes: Array) -> Partition:
        """Return the blocks of the given sizes, in the Schmidt gauge."""
        cuts = self.offsets[np.concatenate([[0], np.cumsum(sizes)])]
        cuts = cuts[np.concatenate([[True], np.diff(cuts) > 0])]
        base, period = int(self.offsets[-1]) + 1, len(self.chain.cell)
        keys, kinds = np.unique(cuts[:-1] % period * base + np.diff(cuts), return_inverse=True)
        blocks = [self.costs.block(*divmod(key, base)) for key in keys.tolist()]
        return Partition(sizes, cuts, blocks, kinds)

    def cramped(self, partition: Partition, isometry: str, *, correct: bool = True) -> Block | None:
        """Return a block that lacks the wires for its registers and ancillas, if there is one."""
        for block in partition.blocks:
            if block.is_staircase:
                continue
            if not self.costs.has_room(block, isometry):
                return block
            if correct and not block.spare and not block.is_flat:
                return block
        return None

    def too_small(self, block: Block, isometry: str, ancillas: int = 1) -> Refusal:
        """Return the error for a cramped block."""
        first, stop = np.searchsorted(self.offsets, [block.start, block.start + block.size])
        return Refusal(
            f"A block of {stop - first} sites is too small for the bond registers and ancillas "
            f"that isometry={isometry!r} needs under this protocol. Use block_size="
            f"{self.costs.least_sites(isometry, ancillas)} or more, or leave it out."
        )

    def price(self, block: Block, isometry: str, *, corrected: bool) -> Priced:
        """Return the depth of a block's isometry, which at an end of the chain is a staircase."""
        if not (self.has_ends and block.is_staircase):
            return self.costs.price(block, isometry, corrected=corrected)
        bonds = block.start, block.start + block.size
        return Priced(self.staircases.depth(*(bonds if block.widths[0] else bonds[::-1])))
