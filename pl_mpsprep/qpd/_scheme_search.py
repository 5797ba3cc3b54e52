"""Find the gauge of some blocks, and the least size of even blocks, by the sampling overhead."""

import math
from collections.abc import Iterator
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.chain import chain_of
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.blocks.gauge import Gauges, optimised, schmidt_floor
from pl_mpsprep._planning.blocks.partition import (
    Partition,
    Partitions,
    beyond_blocks,
    blocks_apply,
    requested_sizes,
)
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep.qpd._basis import check_width
from pl_mpsprep.qpd._mixture import CHEAP_QUBITS
from pl_mpsprep.qpd._scheme import Scheme, blocks_of

# Gauges tie if the logarithms of their overheads agree to these decimals. The first then wins.
_TIE_DECIMALS = 9

_Size = TypeVar("_Size", bound=int | tuple[int, ...])


class SizedScheme(NamedTuple, Generic[_Size]):
    """A block size or the size of each block, and the scheme; or None if nothing is to correct."""

    block_size: _Size
    scheme: Scheme | None


class Schemes:
    """Makes one state's schemes for some observed wires.

    Attributes:
        partitions: those of the state's chain.
        least_size: the fewest sites that hold a block's registers.
        is_cheap: whether a correction is decomposed so quickly that many can be compared.
    """

    def __init__(self, tensors: Tensors, observed: tuple[int, ...], isometry: str) -> None:
        chain = chain_of(tensors)
        if chain:
            # Blocks are cut between sites, so a bond within a site is never in a register.
            cuts = np.unique(tensors.offsets % len(chain.cell))
            check_width(2 * qubits(int(chain.dims[cuts].max())))
        if not (chain and blocks_apply(chain)):
            raise beyond_blocks(chain, "MPSStatePrep")
        self.partitions = Partitions(chain, tensors.offsets, Style())
        self._observed = observed
        self._isometry = isometry
        # This counts every bond. It decides the gauge, and so which terms a seed gives.
        self.is_cheap = 2 * qubits(int(chain.dims.max())) <= CHEAP_QUBITS
        least_sites = self.partitions.costs.least_sites("seq", ancillas=0)
        self.least_size = min(self.partitions.length, least_sites)

    def of_size(self, block_size: int | tuple[int, ...]) -> Scheme | None:
        """Return the scheme of least overhead on the requested blocks.

        None means that no block needs a correction, so that the sequential circuit will do.

        `Refusal` is raised if the sizes do not add up to the length, if one of several blocks is
        too small for its registers, or if the corrections have too many terms.
        """
        partitions = self.partitions
        partition = partitions.partition(requested_sizes(block_size, partitions.length))
        cramped = partitions.cramped(partition, "seq", correct=False)
        if cramped and len(partition.sizes) > 1:
            raise partitions.too_small(cramped, "seq", ancillas=0)
        if cramped or all(block.is_staircase for block in partition.blocks):
            return None
        touched = blocks_of(partition, self._observed)
        schemes = [Scheme(gauged, touched, self._isometry) for gauged in self._gauges(partition)]
        return min(schemes, key=lambda scheme: round(math.log(scheme.overhead), _TIE_DECIMALS))

    def _gauges(self, partition: Partition) -> Iterator[Partition]:
        """Yield a partition in its Schmidt gauge, and then in the others that are worth a try."""
        yield partition
        chain = partition.chain
        is_corrected = [not block.is_flat for block in partition.blocks]
        if self._isometry == "bell":  # a Bell state matches only the Schmidt gauge
            return
        if not self.is_cheap or chain.label_width or not any(is_corrected):
            return
        yield optimised(partition, is_corrected)
        floor = schmidt_floor(chain.wires)
        least_schmidt_value = min(min(values) for values in chain.schmidt_values)
        if least_schmidt_value < floor:
            yield Gauges(partition, is_corrected, floor).start

    def within(self, block_size: _Size, max_overhead: float) -> SizedScheme[_Size] | None:
        """Return some blocks with their scheme, or None past the overhead or a limit."""
        try:
            scheme = self.of_size(block_size)
        except Refusal:
            return None
        if scheme is not None and scheme.overhead > max_overhead:
            return None
        return SizedScheme(block_size, scheme)

    def smallest(self, max_overhead: float) -> SizedScheme[int]:
        """Return the smallest block size that is within an overhead, and within the limits.

        The size grows by half until one is so, and is then found by bisection. If none is,
        the whole chain is one block, with no scheme.
        """
        length = self.partitions.length
        too_small = self.least_size - 1
        large_enough = length + 1  # none is known yet
        best = SizedScheme(length, None)
        while large_enough - too_small > 1:
            if large_enough > length:
                size = min(length, too_small + 1 + too_small // 2)
            else:
                size = (too_small + large_enough) // 2
            found = self.within(size, max_overhead)
            if found is None:
                too_small = size
            else:
                large_enough = size
                best = found
        return best
