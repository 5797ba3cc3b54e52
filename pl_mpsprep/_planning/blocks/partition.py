"""A partition of a chain into blocks, with equal blocks told apart from distinct ones."""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array, ordered_product, square_root
from pl_mpsprep._mps.chain import Bond, Chain
from pl_mpsprep._planning.blocks.isometry_costs import IsometryCosts, even_sizes

_ROUNDING_PER_WIRE = 1e-15


@dataclass(frozen=True, eq=False)
class Partition:
    """Block k has sizes[k] sites, starts at wire cuts[k], and equals blocks[kinds[k]]."""

    sizes: Array
    cuts: Array
    blocks: list[Block]
    kinds: Array

    @classmethod
    def of(cls, sizes: Array, offsets: Array, source: IsometryCosts) -> "Partition":
        """Return the partition in the Schmidt gauge. `cuts` leaves out blocks without wires."""
        cuts = offsets[np.concatenate([[0], np.cumsum(sizes)])]
        cuts = cuts[np.concatenate([[True], np.diff(cuts) > 0])]
        base = int(offsets[-1]) + 1
        keys, kinds = np.unique(
            cuts[:-1] % source.period * base + np.diff(cuts), return_inverse=True
        )
        return cls(sizes, cuts, [source.block(*divmod(key, base)) for key in keys.tolist()], kinds)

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
        raise ValueError(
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
