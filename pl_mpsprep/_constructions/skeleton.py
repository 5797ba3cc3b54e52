"""The network of small isometries that makes up a block, from its bonds' ranks alone.

Runs of a block's wires merge two at a time, up to the root, which is the whole block. Each run,
with its merges, is a *subtree*. One whose state fits on fewer wires than its parts take is
held in a register, and one isometry takes that register to the parts. Adding one wire at a time
gives the staircase `seq`; halving gives the `tree` of Malz et al.

No matrix is needed for this, so the planner prices the same slots that `factor` later fills.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

from pl_mpsprep._linalg import qubits
from pl_mpsprep._synthesis.gates import Cnots, moved, path
from pl_mpsprep._synthesis.target import Register, Shape

Ranks = tuple[tuple[int, ...], ...]
"""For each bond of a block, both ends included, the rank in each sector."""


@dataclass(frozen=True, eq=False)
class Subtree:
    """The wires of a block from `start` to `stop`.

    Attributes:
        rank: the dimension of the space that their state can lie in.
        width: the number of wires that hold so many levels.
        parts: the subtrees that were merged into this one, from left to right.
        is_register: whether its state is packed into `width` wires. The basis there is arbitrary,
            since a later isometry reads it.
    """

    start: int
    stop: int
    rank: int
    width: int
    parts: tuple["Subtree", ...] = ()
    is_register: bool = False

    def ports(self) -> list["Subtree"]:
        """Return the registers and single wires that this subtree's isometry writes to.

        They come from left to right. A merged part that is no register has no isometry of its own,
        so its parts stand in for it.
        """
        found = []
        waiting = list(self.parts)
        while waiting:
            subtree = waiting.pop(0)
            if subtree.is_register or not subtree.parts:
                found.append(subtree)
            else:
                waiting = [*subtree.parts, *waiting]
        return found


class Slot(NamedTuple):
    """The place of one isometry, which takes a subtree's register to its ports.

    Attributes:
        wires: the wires of the block on which it acts, in ascending order.
        outputs: the positions among `wires` of the ports' wires, which its rows index.
    """

    subtree: Subtree
    wires: tuple[int, ...]
    outputs: tuple[int, ...]
    shape: Shape


class Skeleton(NamedTuple):
    """Every subtree, each after its parts, and every isometry in the order of the circuit."""

    subtrees: list[Subtree]
    slots: list[Slot]


def register_width(ranks: tuple[int, ...]) -> int:
    """Return the wires of a bond, given its rank in each sector: a label, then the level within."""
    return qubits(len(ranks)) + qubits(max(ranks))


def joint_rank(left: tuple[int, ...], right: tuple[int, ...]) -> int:
    """Return the number of states of two bonds in the same sector, given their ranks in each."""
    return sum(left_rank * right_rank for left_rank, right_rank in zip(left, right))


def end_registers(size: int, left: int, right: int) -> tuple[int, ...]:
    """Return the wires of α and then β in a block of `size` wires, given their widths.

    Each is counted from its own end of the block inwards.
    """
    alpha = range(left)
    beta = reversed(range(size - right, size))
    return (*alpha, *beta)


def gathered_register(size: int, left: int, right: int) -> range:
    """Return the wires at which α and β, of these widths, meet in a block on a line.

    From the middle, the isometry grows both ways at once. But its first piece is then on twice the
    register's wires, so a register of more than one wire for each bond stays at the block's start.
    """
    start = 0
    if left == 1 and right == 1:
        last_start = max(0, size - left - right - 1)  # leaves a wire after them for the ancilla
        start = min(last_start, size // 2 - left)
    return range(start, start + left + right)


def gathering(size: int, left: int, right: int) -> Cnots:
    """Return the CNOTs that bring α and β from the ends of a block to `gathered_register`."""
    ends = sorted(end_registers(size, left, right))
    places = gathered_register(size, left, right)
    moves = [moved(path(end, place)) for end, place in zip(ends, places)]
    # On each side the innermost wire goes first, to clear the way for the others.
    in_order = [*reversed(moves[:left]), *moves[left:]]
    return [cnot for move in in_order for cnot in move]


class _Subtrees:
    """Makes the subtrees of one block, and lists them in `made`, each after its parts."""

    def __init__(self, ranks: Ranks, open_end: bool) -> None:
        self._ranks = ranks
        self._open_end = open_end
        self._size = len(ranks) - 1
        self.made: list[Subtree] = []

    def _listed(self, subtree: Subtree) -> Subtree:
        self.made.append(subtree)
        return subtree

    def merged(self, *parts: Subtree) -> Subtree:
        """Return neighbouring subtrees as one, listed in `made`; a register if it saves a wire."""
        start = parts[0].start
        stop = parts[-1].stop
        if self._open_end:  # the right bond is an output, so only the left one bounds the rank
            bond_states = sum(self._ranks[start])
        else:
            bond_states = joint_rank(self._ranks[start], self._ranks[stop])
        rank = min(bond_states, math.prod(part.rank for part in parts))
        width = qubits(rank)
        saves_a_wire = width < sum(part.width for part in parts)
        return self._listed(Subtree(start, stop, rank, width, parts, is_register=saves_a_wire))

    def wire(self, position: int) -> Subtree:
        """Return the subtree of one wire, and list it in `made`.

        Only a merged subtree gets an isometry. So a wire that is the whole block, or that shares no
        entanglement, is wrapped in a merged subtree whose only part it is.
        """
        bare = self._listed(Subtree(position, position + 1, rank=2, width=1))
        if self._open_end:
            return bare
        is_unentangled = self._ranks[position] == (1,) and self._ranks[position + 1] == (1,)
        if self._size == 1 or is_unentangled:
            return self.merged(bare)
        return bare

    def tree(self, start: int, stop: int) -> Subtree:
        """Return the subtree of some wires, merged from two halves that are made likewise."""
        if stop - start == 1:
            return self.wire(start)
        cut = _halving_bond(self._ranks, start, stop)
        return self.merged(self.tree(start, cut), self.tree(cut, stop))

    def staircase_from(self, start: int) -> Subtree:
        """Return the subtree from a wire to the block's end, merged wire by wire from that end."""
        if self._open_end:
            right_bond = self._ranks[-1]
            width = register_width(right_bond)
            end = Subtree(self._size, self._size + width, sum(right_bond), width, is_register=True)
            subtree = self._listed(end)
        else:
            subtree = self.wire(self._size - 1)
        for position in reversed(range(start, subtree.start)):
            subtree = self.merged(self.wire(position), subtree)
        return subtree

    def staircase_before(self, stop: int) -> Subtree:
        """Return the subtree of the block's first `stop` wires, merged wire by wire from wire 0."""
        subtree = self.wire(0)
        for position in range(1, stop):
            subtree = self.merged(subtree, self.wire(position))
        return subtree


def _halving_bond(ranks: Ranks, start: int, stop: int) -> int:
    """Return the bond at which a tree cuts a subtree: its middle one, or a neighbour of that.

    The narrowest is taken, then the most central, and then one at an even position, whose halves
    tend to fill whole registers.
    """

    def preference(bond: int) -> tuple[int, int, int]:
        imbalance = abs((bond - start) - (stop - bond))
        return register_width(ranks[bond]), imbalance, bond % 2

    middle = (start + stop) // 2
    near = [bond for bond in (middle - 1, middle, middle + 1) if start < bond < stop]
    return min(near, key=preference)


@lru_cache(maxsize=4096)
def skeleton(
    ranks: Ranks, *, tree: bool = False, open_end: bool = False, gathered: bool = False
) -> Skeleton:
    """Return the subtrees and the isometries of a block whose bonds have these ranks.

    Args:
        tree: merge halves, and not one wire at a time.
        open_end: the right bond is no input, but comes out as a register after the block's wires.
        gathered: the inputs are side by side, and so are the wires of every isometry.
    """
    size = len(ranks) - 1
    left = register_width(ranks[0])
    right = register_width(ranks[-1])
    fork = 0  # the bond from which staircases grow both ways, or 0 if only one grows
    if gathered:
        register = gathered_register(size, left, right)
        inputs = tuple(register)
        if register.start > 0:
            fork = register.start + left
    elif open_end:
        inputs = tuple(range(left))
    else:
        inputs = end_registers(size, left, right)

    # Each subtree that the calls below make is also appended to `subtrees.made`.
    subtrees = _Subtrees(ranks, open_end)
    root = subtrees.tree(0, size) if tree else subtrees.staircase_from(fork)
    if fork > 0:
        root = subtrees.merged(subtrees.staircase_before(fork), root)
    return Skeleton(subtrees.made, _slots(root, inputs, gapless=gathered))


def _slots(root: Subtree, inputs: tuple[int, ...], *, gapless: bool) -> list[Slot]:
    """Return the slots of the root, whose state comes in on `inputs`, and of all registers in it.

    Each comes before those of its ports. A `gapless` slot also takes the wires between its own.
    """
    slots = []
    waiting = [(root, inputs)]
    while waiting:
        subtree, held = waiting.pop()
        port_wires = {port: _port_wires(subtree, port, held) for port in subtree.ports()}
        if held or any(port_wires.values()):
            slots.append(_slot(subtree, held, port_wires, gapless=gapless))
        waiting += [(port, wires) for port, wires in port_wires.items() if port.parts]
    return slots


def _port_wires(subtree: Subtree, port: Subtree, held: tuple[int, ...]) -> tuple[int, ...]:
    """Return the wires to which a subtree's isometry writes one of its ports.

    Of the port's own wires, it takes those `held` by the subtree's register, and then the fresh
    ones that are nearest to the other ports.
    """
    own = range(port.start, port.stop)
    kept = [wire for wire in held if wire in own]
    is_leftmost = port.start == subtree.start
    nearest_first = own[::-1] if is_leftmost else own
    # Twice the width always has enough fresh wires, and spares a walk along a long port.
    fresh = [wire for wire in nearest_first[: 2 * port.width] if wire not in kept]
    chosen = (kept + fresh)[: port.width]
    return tuple(sorted(chosen))


def _slot(
    subtree: Subtree,
    held: tuple[int, ...],
    port_wires: dict[Subtree, tuple[int, ...]],
    *,
    gapless: bool,
) -> Slot:
    """Return the slot of the isometry from a subtree's register, on `held`, to its ports' wires."""
    outputs = [wire for written in port_wires.values() for wire in written]
    wires = tuple(sorted({*held, *outputs}))
    if gapless:
        wires = tuple(range(wires[0], wires[-1] + 1))

    def positions(some: tuple[int, ...] | list[int]) -> tuple[int, ...]:
        return tuple(wires.index(wire) for wire in some)

    # A register may come out in any frame, which the isometry that reads it undoes.
    free = tuple(
        Register(positions(written), port.rank)
        for port, written in port_wires.items()
        if port.is_register and written
    )
    shape = Shape(len(wires), positions(held), subtree.rank, free)
    return Slot(subtree, wires, positions(outputs), shape)
