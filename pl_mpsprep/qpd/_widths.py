"""How many wires the circuits of some blocks take, and how many the default may take.

Shallower circuits can be wider: a long end block or a window holds every wire that it crosses. A
simulator pays for width exponentially, so the default keeps to what can run wherever the smallest
even staircases can.
"""

import math
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from pl_mpsprep._mps.live import MAX_DENSE_WIRES
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep.qpd._depths import Build, reached_width
from pl_mpsprep.qpd._scheme import wires_by_block

# Up to these wires a circuit is quick on a density matrix, and on a state vector.
_QUICK_MIXED_WIRES = 10
_QUICK_VECTOR_WIRES = 20
# Above these, a density matrix does not fit in memory.
_MAX_MIXED_WIRES = 13


class Widths(NamedTuple):
    """The wires of the whole circuits, and the most that the light cone of one word takes."""

    whole: float
    cone: float

    def fits(self, limits: "Widths") -> bool:
        """Tell whether neither width is above its limit."""
        return self.whole <= limits.whole and self.cone <= limits.cone


ALWAYS_ALLOWED = Widths(_QUICK_MIXED_WIRES, _QUICK_VECTOR_WIRES)
"""The least limits that `limits_beside` gives."""

UNLIMITED = Widths(math.inf, math.inf)


def limits_beside(staircases: Widths) -> Widths:
    """Return the widths that the default may take, given those of the smallest even staircases.

    A density matrix runs only whole circuits, and a state vector also runs cones.
    """
    cone_limit = _vector_limit(staircases.cone)
    if staircases.whole <= _MAX_MIXED_WIRES:
        return Widths(max(staircases.whole, _QUICK_MIXED_WIRES), cone_limit)
    return Widths(_vector_limit(staircases.whole), cone_limit)


def _vector_limit(width: float) -> float:
    """Return the wires that a state vector bears as well as `width`. Any will do if it cannot."""
    if width > MAX_DENSE_WIRES:
        return math.inf
    return max(width, _QUICK_VECTOR_WIRES)


def blocks_width(partition: Partition, build: Build, wires: Collection[int]) -> int:
    """Return the wires of the pairs, and of the blocks as far as some wires need them."""
    touched = wires_by_block(partition, wires)
    width = 0
    for number, own_wires in touched.items():
        width += reached_width(partition.blocks[partition.kinds[number]], build, own_wires)
    return width + _other_halves(partition, touched)


def _other_halves(partition: Partition, touched: Collection[int]) -> int:
    """Return the wires of those halves of pairs that the circuits have beyond some blocks."""
    kinds = partition.kinds
    if partition.chain.label_width:  # sectors entangle all the pairs
        registers = np.array([sum(block.widths) for block in partition.blocks])[kinds]
        return int(np.delete(registers, list(touched)).sum())
    width = 0
    for number in touched:
        half_widths = partition.blocks[kinds[number]].widths
        for neighbour, half_width in zip((number - 1, number + 1), half_widths):
            if neighbour % len(kinds) not in touched:
                width += half_width
    return width
