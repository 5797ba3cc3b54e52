"""What every search over one chain shares: its partitions, their prices, and the refusals."""

from functools import cached_property

import numpy as np

from pl_mpsprep._constructions.assembly import AMPLIFIED
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import MAX_BLOCK_BOND, Chain
from pl_mpsprep._planning.blocks.gauge import optimised
from pl_mpsprep._planning.blocks.isometry_costs import IsometryCosts, Priced
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep._planning.blocks.protocol_costs import PricedPartition
from pl_mpsprep._planning.sequential import Staircases
from pl_mpsprep._synthesis.target import Style


def blocks_apply(chain: Chain | None) -> bool:
    """Tell whether a chain is within the limits of the block protocols."""
    return bool(chain and chain.dims.max() <= MAX_BLOCK_BOND and np.isfinite(chain.log_norm))


def beyond_blocks(chain: Chain | None, alternative: str) -> ValueError:
    """Return the error for a chain that `blocks_apply` turns down."""
    if chain and chain.dims.max() <= MAX_BLOCK_BOND:
        return ValueError(
            "The ring's terms cancel to a norm near zero, so no correction could succeed. "
            f"Use {alternative}."
        )
    found = f"is {chain.dims.max()}" if chain else "is larger"
    return ValueError(
        f"Blocks need dense corrections on two bonds, which are limited to a bond dimension of "
        f"{MAX_BLOCK_BOND}; this state's {found}. Use {alternative}, or pass min_fidelity."
    )


class Partitions:
    """One chain, with sites that start at the wires `offsets`."""

    def __init__(self, chain: Chain, offsets: Array, style: Style) -> None:
        self.chain, self.offsets, self.style = chain, offsets, style
        self.length = len(offsets) - 1
        self.costs = IsometryCosts(chain, int(np.gcd.reduce(np.diff(offsets))), style)
        self._gauged: dict[bytes, Partition] = {}

    @cached_property
    def staircases(self) -> Staircases:
        """The depths of an open chain's end blocks."""
        return Staircases.along(self.chain, self.style)

    @property
    def has_ends(self) -> bool:
        """Whether the chain is open, and not a repeated product of cells."""
        return self.chain.is_open and len(self.chain.cell) == self.chain.wires

    def partition(self, sizes: Array) -> Partition:
        """Return the blocks of the given sizes, in the Schmidt gauge."""
        return Partition.of(sizes, self.offsets, self.costs)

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

    def too_small(self, block: Block, isometry: str, ancillas: int = 1) -> ValueError:
        """Return the error for a cramped block."""
        first, stop = np.searchsorted(self.offsets, [block.start, block.start + block.size])
        return ValueError(
            f"A block of {stop - first} sites is too small for the bond registers and ancillas "
            f"that isometry={isometry!r} needs under this protocol. Use block_size="
            f"{self.costs.least_sites(isometry, ancillas)} or more, or leave it out."
        )

    def priced(
        self, partition: Partition, isometry: str, *, correct: bool = True
    ) -> PricedPartition:
        """Price a partition, in the best gauge that the isometry allows."""
        corrected = [correct and not block.is_flat for block in partition.blocks]
        prices = [
            self._end_price(block) or self.costs.price(block, isometry, corrected=needed)
            for block, needed in zip(partition.blocks, corrected)
        ]
        # An amplified isometry inverts C, and its staircases need the Schmidt gauge.
        if any(corrected) and isometry not in AMPLIFIED:
            if (key := partition.sizes.tobytes()) not in self._gauged:
                self._gauged[key] = optimised(partition, corrected)
            partition = self._gauged[key]
        return PricedPartition(partition, isometry, corrected, prices, self.style)

    def _end_price(self, block: Block) -> Priced | None:
        if not (self.has_ends and block.is_staircase):
            return None
        bonds = block.start, block.start + block.size
        return Priced(self.staircases.depth(*(bonds if block.widths[0] else bonds[::-1])))
