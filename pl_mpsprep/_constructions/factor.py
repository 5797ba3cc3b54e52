"""A block as J = V R, with V a network of small isometries and R small.

The network's `skeleton` follows from bond dimensions alone, so the planner prices the same slots
that the builder fills. Runs of wires merge two at a time, and a merge that needs fewer wires than
its parts is an isometry from the merged register to theirs. Peeling one wire at a time gives the
staircase `seq`; halving gives the `tree` of Malz et al.

`factored` fills it with numbers, by a sweep of orthogonal factorisations along the block. J†J is
never formed, since that would square the condition number.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step
from pl_mpsprep._linalg import Array, joined, padded, qubits, spread, svd
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.gates import Cnots, moved, path
from pl_mpsprep._synthesis.target import Register, Shape, copies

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


@dataclass(frozen=True)
class Factored:
    """J = V · remainder. The columns of `remainder` are the basis states of the input wires."""

    remainder: Array
    slots: list[Slot]
    bases: dict[Node, Array]
    wires: Sequence[int]

    def steps(self, first: Array) -> list[Step]:
        """Return the steps of V · first, for a partial isometry `first`."""
        steps: list[Step] = []
        for node, wires, outputs, shape in self.slots:
            # A root without wires has no slot, and its phase then falls to the first piece.
            basis = self.bases[node] if steps else self.bases[node] @ first
            matrix = spread(
                padded(basis, (len(basis), 1 << len(shape.inputs))), outputs, len(wires)
            )
            if shape.may_copy and copies(matrix):
                shape = shape._replace(copies=True)
            steps.append(Step(Isometry(matrix, shape), tuple(self.wires[k] for k in wires)))
        return steps


def factored(tensors: list[Array], ranks: Ranks, wires: Sequence[int], **kind: bool) -> Factored:
    """Factor a block by a `kind` of skeleton. A staircase grows away from the only bond it has."""
    is_directed = kind.get("gathered") or kind.get("open_end")
    if len(tensors[0]) == 1 < tensors[-1].shape[2] and not is_directed:
        tensors, ranks, wires = mirrored(tensors), ranks[::-1], wires[::-1]
    nodes, slots = skeleton(ranks, **kind)
    remainders: dict[Node, Array] = {}  # each with the axes (left bond, register, right bond)
    bases: dict[Node, Array] = {}
    for node in nodes:
        if not node.parts:
            last = tensors[-1].shape[2]
            end = np.eye(last, 1 << node.width)[:, :, None]
            remainders[node] = end if node.is_register else tensors[node.start]
            continue
        merged = remainders.pop(node.parts[0])
        for part in node.parts[1:]:
            merged = joined(merged, remainders.pop(part))
        if node.is_register or node is nodes[-1]:
            bases[node], merged = _onto_register(merged, node)
        remainders[node] = merged
    root = remainders[nodes[-1]][:, : nodes[-1].rank].swapaxes(0, 1)
    shape = (len(root), 1 << qubits(root.shape[1]), 1 << qubits(root.shape[2]))
    return Factored(padded(root, shape).reshape(len(root), -1), slots, bases, wires)


def _onto_register(merged: Array, node: Node) -> tuple[Array, Array]:
    left, rows, right = merged.shape
    matrix = merged.swapaxes(0, 1).reshape(rows, -1)
    # Columns of equal norm keep levels with tiny Schmidt values as accurate as the others.
    norms = np.linalg.norm(matrix, axis=0)
    basis = svd(matrix / np.where(norms > 0, norms, 1))[0][:, : node.rank]
    if rows == 1:
        basis = np.ones((1, 1))  # a node without wires has no gate to carry a phase
    remainder = padded(basis.conj().T @ matrix, (1 << node.width, left * right))
    return basis, remainder.reshape(-1, left, right).swapaxes(0, 1)
