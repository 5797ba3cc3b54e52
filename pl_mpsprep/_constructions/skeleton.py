"""The small isometries that make up a block's isometry, from bond dimensions alone.

Runs of wires merge two at a time, and a merge that needs fewer wires than its parts is an
isometry from the merged register to theirs. Peeling one wire at a time gives the staircase `seq`;
halving gives the `tree` of Malz et al. The planner prices the same slots that the builder fills.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pl_mpsprep._linalg import qubits
from pl_mpsprep._synthesis.routing import Cnots, moved, path
from pl_mpsprep._synthesis.target import Register, Shape

Ranks = tuple[tuple[int, ...], ...]
"""For each bond of a block, both ends included, the rank in each sector."""


@dataclass(frozen=True, eq=False)
class Node:
    """The wires from `start` to `stop`, whose state lives on `width` wires."""

    start: int
    stop: int
    rank: int
    width: int
    parts: tuple["Node", ...] = ()
    is_register: bool = False  # its basis is arbitrary, and a later isometry reads it

    def ports(self) -> list["Node"]:
        """Return the nodes that this node's isometry writes to."""
        found, waiting = [], list(self.parts)
        while waiting:
            node = waiting.pop(0)
            if node.is_register or not node.parts:
                found.append(node)
            else:
                waiting[:0] = node.parts
        return found


class Slot(NamedTuple):
    """One isometry: its wires in the block, and those among them that its rows index."""

    node: Node
    wires: tuple[int, ...]
    outputs: tuple[int, ...]
    shape: Shape


class Skeleton(NamedTuple):
    """Every node, parts first, and every isometry in the order of the circuit."""

    nodes: list[Node]
    slots: list[Slot]


def end_registers(size: int, left: int, right: int) -> tuple[int, ...]:
    """Return the wires of α and then β, given their widths."""
    return (*range(left), *range(size - 1, size - 1 - right, -1))


def gathered_register(size: int, left: int, right: int) -> range:
    """Return the wires at which α and β meet on a line, with one to spare after them if there is.

    From the middle, the isometry grows both ways at once. But its first piece is then on twice the
    register's wires, so a wider register stays at the block's start.
    """
    room = max(0, size - left - right - 1)
    start = min(room, size // 2 - left) if left == right == 1 else 0
    return range(start, start + left + right)


def gathering(size: int, left: int, right: int) -> Cnots:
    """Return the CNOTs that bring α and β from the ends of a block to `gathered_register`."""
    ends, places = sorted(end_registers(size, left, right)), gathered_register(size, left, right)
    moves = [moved(path(end, place)) for end, place in zip(ends, places)]
    return [cnot for move in (*reversed(moves[:left]), *moves[left:]) for cnot in move]


def register_width(ranks: tuple[int, ...]) -> int:
    """Return the wires of a bond: a label for its sector, then the level within."""
    return qubits(len(ranks)) + qubits(max(ranks))


@lru_cache(maxsize=4096)
def skeleton(
    ranks: Ranks, *, tree: bool = False, open_end: bool = False, gathered: bool = False
) -> Skeleton:
    """Return the isometries of a block.

    With `open_end` the right bond is no input: it comes out as a register after the block's wires.
    With `gathered` the inputs are side by side, and so are the wires of every isometry.
    """
    size, left, right = len(ranks) - 1, register_width(ranks[0]), register_width(ranks[-1])
    nodes: list[Node] = []

    def merged(start: int, stop: int, parts: tuple[Node, ...]) -> Node:
        ends = (1,) * len(ranks[0]) if open_end else ranks[stop]
        bound = sum(a * b for a, b in zip(ranks[start], ends))
        rank = min(bound, math.prod(part.rank for part in parts))
        narrower = qubits(rank) < sum(part.width for part in parts)
        nodes.append(Node(start, stop, rank, qubits(rank), parts, narrower))
        return nodes[-1]

    def wire(position: int) -> Node:
        nodes.append(Node(position, position + 1, 2, 1))
        if open_end or (size > 1 and not ranks[position] == ranks[position + 1] == (1,)):
            return nodes[-1]
        return merged(position, position + 1, (nodes[-1],))

    def halves(start: int, stop: int) -> Node:
        if stop - start == 1:
            return wire(start)
        cut = _cut(ranks, start, stop)
        return merged(start, stop, (halves(start, cut), halves(cut, stop)))

    inputs = end_registers(size, left, 0 if open_end else right)
    inputs = tuple(gathered_register(size, left, right)) if gathered else inputs
    middle = inputs[0] + left if gathered and inputs and inputs[0] else 0
    if tree:
        root = halves(0, size)
    else:
        if open_end:
            nodes.append(root := Node(size, size + right, sum(ranks[-1]), right, is_register=True))
        else:
            root = wire(size - 1)
        for position in reversed(range(middle, root.start)):
            root = merged(position, root.stop, (wire(position), root))
    if middle:
        before = wire(0)
        for position in range(1, middle):
            before = merged(0, position + 1, (before, wire(position)))
        root = merged(0, size, (before, root))
    return Skeleton(nodes, _slots(root, inputs, gapless=gathered))


def _cut(ranks: Ranks, start: int, stop: int) -> int:
    """Return a narrow bond near the middle, preferring halves that fill whole registers."""
    middle = (start + stop) // 2
    near = range(max(start + 1, middle - 1), min(stop, middle + 2))
    return min(near, key=lambda k: (register_width(ranks[k]), abs(2 * k - start - stop), k % 2))


def _slots(root: Node, inputs: tuple[int, ...], *, gapless: bool) -> list[Slot]:
    """Give each register wires: those that its parent holds, then the nearest fresh ones."""
    slots, waiting = [], [(root, inputs)]
    while waiting:
        node, held = waiting.pop()
        registers = []
        for port in node.ports():
            span = range(port.start, port.stop)
            inward = span[::-1] if port.start == node.start else span
            kept = [wire for wire in held if wire in span]
            chosen = [*kept, *(wire for wire in inward[: 2 * port.width] if wire not in kept)]
            registers.append((port, tuple(sorted(chosen[: port.width]))))
        outputs = [wire for _, register in registers for wire in register]
        wires = tuple(sorted({*held, *outputs}))
        wires = tuple(range(wires[0], wires[-1] + 1)) if gapless and wires else wires
        free = tuple(
            Register(tuple(map(wires.index, register)), port.rank)
            for port, register in registers
            if port.is_register and register
        )
        if wires:
            shape = Shape(len(wires), tuple(map(wires.index, held)), node.rank, free)
            slots.append(Slot(node, wires, tuple(map(wires.index, outputs)), shape))
        waiting += [pair for pair in registers if pair[0].parts]
    return slots
