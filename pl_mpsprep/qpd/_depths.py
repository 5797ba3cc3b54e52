"""The CNOT depth of the circuits that some blocks would give, from their ranks alone.

A circuit keeps only those pieces of its blocks that can affect an observed wire. So a word near the
start of a staircase is reached sooner than through a tree, and any other later.
"""

import math
from functools import lru_cache
from typing import NamedTuple

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.skeleton import Ranks, Slot, skeleton
from pl_mpsprep._planning.blocks.partition import Partition
from pl_mpsprep._planning.piece_costs import label_depth, pair_cost, times_after
from pl_mpsprep._synthesis.isometry import MAX_WIDTH
from pl_mpsprep._synthesis.target import Shape, Style
from pl_mpsprep._training.cones import in_past
from pl_mpsprep.qpd._scheme import wires_by_block


class Build(NamedTuple):
    """How blocks are built: as "seq" or "tree", and whether they carry the tensors' gradient."""

    isometry: str
    trains: bool


class _Network(NamedTuple):
    """All that decides a block's pieces, and the wires that they must reach, in its own order."""

    ranks: Ranks
    is_tree: bool
    trains: bool
    targets: tuple[int, ...]


def estimated_depth(partition: Partition, build: Build, observed: tuple[int, ...]) -> float:
    """Return the depth of the pairs, and of the blocks as far as some wires need them.

    It is infinite if a touched block lacks the wires for its registers, or has a piece that is too
    wide to synthesise.
    """
    depths = []
    for number, own_wires in wires_by_block(partition, observed).items():
        block = partition.blocks[partition.kinds[number]]
        if block.size < sum(block.widths):
            return math.inf
        depths.append(_depth(_as_built(block, build, own_wires)))
    sectors = len(partition.chain.weights)
    return label_depth(sectors, len(partition.kinds), spacing=0, style=Style()) + max(depths)


def reached_width(block: Block, build: Build, wires: tuple[int, ...]) -> int:
    """Return how many wires of a block its isometry takes to reach some, counted from its first."""
    return _width(_as_built(block, build, wires))


def _as_built(block: Block, build: Build, wires: tuple[int, ...]) -> _Network:
    """Return the network that `realise` makes of a block.

    A fixed block with only a right bond grows from there, so it is mirrored.
    """
    if build.trains:
        return _Network(block.ranks, build.isometry == "tree", True, wires)
    is_tree = build.isometry == "tree" and not block.is_staircase
    left_width, right_width = block.widths
    if left_width == 0 and right_width > 0:
        mirrored_wires = tuple(block.size - 1 - wire for wire in wires)
        return _Network(block.ranks[::-1], is_tree, False, mirrored_wires)
    return _Network(block.ranks, is_tree, False, wires)


@lru_cache(maxsize=4096)
def _width(network: _Network) -> int:
    """Return the wires of the pieces that lead to the targets."""
    slots = skeleton(network.ranks, tree=network.is_tree).slots
    reached = set(network.targets)
    for slot in in_past(slots, network.targets):
        reached.update(slot.wires)
    return len(reached)


@lru_cache(maxsize=4096)
def _depth(network: _Network) -> float:
    """Return the depth of a block's deeper pair, and of the pieces that lead to the targets."""
    ranks = network.ranks
    slots = skeleton(ranks, tree=network.is_tree).slots
    if any(len(slot.wires) > MAX_WIDTH for slot in slots):
        return math.inf
    times: dict[int, int] = {}
    for slot in in_past(slots, network.targets):
        ready = [times.get(wire, 0) for wire in slot.wires]
        times.update(zip(slot.wires, times_after(_shape(slot, network), Style(), ready)))
    pair_depth = max(pair_cost(bond, Style()).depth for bond in (ranks[0], ranks[-1]))
    return pair_depth + max(times.values(), default=0)


def _shape(slot: Slot, network: _Network) -> Shape:
    """Return a piece's shape. One that trains leaves no frame, and in a staircase is a unitary."""
    if not network.trains:
        return slot.shape
    if network.is_tree:
        return slot.shape._replace(free=())
    width = slot.shape.width
    return Shape(width, tuple(range(width)), 2**width)
