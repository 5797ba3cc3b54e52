"""The true trace distance of the circuit of Malz et al., which leaves out every correction."""

import math

import numpy as np

from pl_mpsprep._linalg import ordered_product, square_root
from pl_mpsprep._planning.blocks.partition import Partition

_ROUNDING_PER_WIRE = 1e-15


def trace_distance(partition: Partition) -> float:
    """Return the distance between the state and ⊗V applied to the bare pairs.

    Their overlap is <pairs|⊗C|pairs>. Where rounding hides 1 - F, the distances of the
    corrections from the identity still bound the result from above.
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
