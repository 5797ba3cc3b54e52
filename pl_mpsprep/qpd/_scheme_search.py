"""Choose the size of the blocks and their gauge, by the sampling overhead."""

import math
from collections.abc import Hashable, Iterator
from threading import Lock
from typing import NamedTuple

from cachetools import LRUCache, cached

from pl_mpsprep._linalg import one_thread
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
# A scheme holds its mixtures, which can be large, so only these many are remembered.
_REMEMBERED_SCHEMES = 2


class SizedScheme(NamedTuple):
    """A block size or the size of each block, and the scheme; or None if nothing is to correct."""

    block_size: int | tuple[int, ...]
    scheme: Scheme | None


def _cache_key(tensors: Tensors, *others: Hashable) -> tuple[Hashable, ...]:
    return tensors.digest, *others


@cached(LRUCache(_REMEMBERED_SCHEMES), key=_cache_key, lock=Lock())
def scheme_for(
    tensors: Tensors,
    observed: tuple[int, ...],
    isometry: str,
    max_overhead: float,
    block_size: int | tuple[int, ...] | None,
) -> SizedScheme:
    """Return the scheme for some `observed` wires, remembered for the next call of a training loop.

    Without a `block_size`, it has the smallest blocks that keep within `max_overhead`.
    """
    with one_thread():
        schemes = _Schemes(tensors, observed, isometry)
        if block_size is None:
            return schemes.smallest(max_overhead)
        return SizedScheme(block_size, schemes.of_size(block_size))


class _Schemes:
    """Makes one state's schemes for some observed wires."""

    def __init__(self, tensors: Tensors, observed: tuple[int, ...], isometry: str) -> None:
        chain = chain_of(tensors)
        if not (chain and blocks_apply(chain)):
            raise beyond_blocks(chain, "MPSStatePrep")
        self._partitions = Partitions(chain, tensors.offsets, Style())
        self._observed = observed
        self._isometry = isometry
        widest_bond = max(chain.width(bond) for bond in range(len(chain.cell)))
        self._correction_width = 2 * widest_bond
        check_width(self._correction_width)

    def of_size(self, block_size: int | tuple[int, ...]) -> Scheme | None:
        """Return the scheme of least overhead on the requested blocks.

        None means that no block needs a correction, so that the sequential circuit will do.

        `Refusal` is raised if the sizes do not add up to the length, or if one of several blocks is
        too small for its registers.
        """
        partitions = self._partitions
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
        if self._correction_width > CHEAP_QUBITS or chain.label_width or not any(is_corrected):
            return
        yield optimised(partition, is_corrected)
        floor = schmidt_floor(chain.wires)
        least_schmidt_value = min(min(values) for values in chain.schmidt_values)
        if least_schmidt_value < floor:
            yield Gauges(partition, is_corrected, floor).start

    def smallest(self, max_overhead: float) -> SizedScheme:
        """Return the smallest block size whose overhead is within a limit.

        The size grows by half until one is within it, and is then found by bisection. If none is,
        the whole chain is one block, with no scheme.
        """
        length = self._partitions.length
        least_size = min(length, self._partitions.costs.least_sites("seq", ancillas=0))
        too_small = least_size - 1
        large_enough = length + 1  # none is known yet
        best = None
        while large_enough - too_small > 1:
            if large_enough > length:
                size = min(length, too_small + 1 + too_small // 2)
            else:
                size = (too_small + large_enough) // 2
            scheme = self.of_size(size)
            if scheme is None or scheme.overhead <= max_overhead:
                large_enough = size
                best = scheme
            else:
                too_small = size
        return SizedScheme(min(large_enough, length), best)
