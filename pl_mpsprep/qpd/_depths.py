"""The CNOT depth of the circuits that some blocks would give, from their ranks alone.

A circuit keeps only those pieces of its blocks that can affect an observed wire. So a word near the
start of a staircase is reached sooner than through a tree, and any other later.
"""

import math
from functools import lru_cache

import numpy as np

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.skeleton import Ranks, Slot, skeleton
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep._planning.piece_costs import label_depth, pair_cost, times_after
from pl_mpsprep._synthesis.isometry import MAX_WIDTH
from pl_mpsprep._synthesis.target import Style
from pl_mpsprep._training.cones import in_past
from pl_mpsprep.qpd._scheme import blocks_of


def estimated_depth(partition: Partition, isometry: str, observed: tuple[int, ...]) -> float:
    """Return the depth of the pairs, and of "seq" or "tree" as far as some sorted wires need it.

    It is infinite if a touched block lacks the wires for its registers, or has a piece that is too
    wide to synthesise.
    """
    wires = np.array(observed)
    depths = []
    for number in blocks_of(partition, observed):
        block = partition.blocks[partition.kinds[number]]
        if block.size < sum(block.widths):
            return math.inf
        edges = partition.cuts[[number, number + 1]]
        first, stop = wires.searchsorted(edges)
        own_wires = tuple((wires[first:stop] - edges[0]).tolist())
        depths.append(_block_depth(*_as_built(block, isometry, own_wires)))
    sectors = len(partition.chain.weights)
    return label_depth(sectors, len(partition.kinds), spacing=0, style=Style()) + max(depths)


def reached_width(block: Block, isometry: str, wires: tuple[int, ...]) -> int:
    """Return how many wires of a block its isometry takes to reach some, counted from its first."""
    ranks, is_tree, targets = _as_built(block, isometry, wires)
    reached = set(targets)
    for slot in in_past(skeleton(ranks, tree=is_tree).slots, targets):
        reached.update(slot.wires)
    return len(reached)


def _as_built(
    block: Block, isometry: str, wires: tuple[int, ...]
) -> tuple[Ranks, bool, tuple[int, ...]]:
    """Return a block's ranks, whether it is a tree, and some of its wires, as `factored` sees them.

    A block with only a right bond grows from there, so it is mirrored.
    """
    is_tree = isometry == "tree" and not block.is_staircase
    left_width, right_width = block.widths
    if left_width == 0 and right_width > 0:
        return block.ranks[::-1], is_tree, tuple(block.size - 1 - wire for wire in wires)
    return block.ranks, is_tree, wires


@lru_cache(maxsize=4096)
def _block_depth(ranks: Ranks, is_tree: bool, wires: tuple[int, ...]) -> float:
    """Return the depth of a block's deeper pair, and of the pieces that lead to some wires."""
    slots = skeleton(ranks, tree=is_tree).slots
    if any(len(slot.wires) > MAX_WIDTH for slot in slots):
        return math.inf
    pair_depth = max(pair_cost(bond, Style()).depth for bond in (ranks[0], ranks[-1]))
    return pair_depth + _depth_of(in_past(slots, wires))


def _depth_of(slots: list[Slot]) -> int:
    """Return the depth of some pieces, each as early as it can run."""
    times: dict[int, int] = {}
    for slot in slots:
        ready = [times.get(wire, 0) for wire in slot.wires]
        times.update(zip(slot.wires, times_after(slot.shape, Style(), ready)))
    return max(times.values(), default=0)
