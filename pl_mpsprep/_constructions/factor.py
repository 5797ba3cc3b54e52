"""A block as J = V R, with V a network of small isometries and R a small remainder.

`factored` fills the block's `skeleton` with numbers, by a sweep of orthogonal factorisations along
the block. J†J is never formed, since that would square the condition number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step
from pl_mpsprep._constructions.skeleton import Ranks, Slot, Subtree, skeleton
from pl_mpsprep._linalg import Array, joined, padded, qubits, spread, svd
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.target import copies


@dataclass(frozen=True)
class Factored:
    """J = V · remainder.

    Attributes:
        remainder: a matrix from the basis states of the input wires to the root's register.
        slots: the isometries of V, in the order of the circuit.
        bases: the matrix of each, from its subtree's register to the states of its ports.
        wires: the circuit's wire for each wire of the block.
    """

    remainder: Array
    slots: list[Slot]
    bases: dict[Subtree, Array]
    wires: Sequence[int]

    def steps(self, first: Array) -> list[Step]:
        """Return the steps of V · first, for a partial isometry `first` onto the root's levels."""
        steps: list[Step] = []
        for slot in self.slots:
            basis = self.bases[slot.subtree]
            # A root without wires has no slot, and its phase then falls to the first piece.
            if not steps:
                basis = basis @ first
            wires = tuple(self.wires[k] for k in slot.wires)
            steps.append(Step(_piece(basis, slot), wires))
        return steps


def _piece(basis: Array, slot: Slot) -> Isometry:
    """Return a matrix onto a slot's ports as an isometry from its input wires to all its wires."""
    shape = slot.shape
    input_states = 2 ** len(shape.inputs)
    matrix = spread(padded(basis, (len(basis), input_states)), slot.outputs, len(slot.wires))
    if shape.may_copy and copies(matrix):
        shape = shape._replace(copies=True)
    return Isometry(matrix, shape)


def factored(
    tensors: list[Array],
    ranks: Ranks,
    wires: Sequence[int],
    *,
    tree: bool = False,
    open_end: bool = False,
    gathered: bool = False,
) -> Factored:
    """Return J = V R for a block. The keywords choose the kind of V, as in `skeleton`.

    Args:
        tensors: those whose product is J, one for each wire, with the axes (left, wire, right).
        ranks: the ranks of their bonds.
        wires: the wires on which the steps are to act.
    """
    has_only_right_bond = len(tensors[0]) == 1 and tensors[-1].shape[2] > 1
    if has_only_right_bond and not (gathered or open_end):
        # A staircase grows away from the only bond that it has.
        tensors = mirrored(tensors)
        ranks = ranks[::-1]
        wires = wires[::-1]
    subtrees, slots = skeleton(ranks, tree=tree, open_end=open_end, gathered=gathered)
    root = subtrees[-1]

    remainders: dict[Subtree, Array] = {}  # each with the axes (left bond, levels, right bond)
    bases: dict[Subtree, Array] = {}
    for subtree in subtrees:
        if not subtree.parts:
            remainders[subtree] = _bare_tensor(subtree, tensors)
            continue
        merged = remainders.pop(subtree.parts[0])
        for part in subtree.parts[1:]:
            merged = joined(merged, remainders.pop(part))
        if subtree.is_register or subtree is root:
            bases[subtree], merged = _onto_register(merged, subtree)
        remainders[subtree] = merged
    return Factored(_from_input_wires(remainders[root], root.rank), slots, bases, wires)


def _bare_tensor(subtree: Subtree, tensors: list[Array]) -> Array:
    """Return the tensor of a subtree without parts: a wire's own, or that of an open end."""
    if not subtree.is_register:
        return tensors[subtree.start]
    # An open end writes the block's right bond onto a register.
    right_bond = tensors[-1].shape[2]
    return np.eye(right_bond, 2**subtree.width)[:, :, None]


def _onto_register(merged: Array, subtree: Subtree) -> tuple[Array, Array]:
    """Split a subtree's tensor, with the axes (left bond, levels, right bond), in two.

    Return an isometry from the subtree's register to those levels, and the tensor that remains.
    That has the register as its middle axis.
    """
    left, levels, right = merged.shape
    matrix = merged.swapaxes(0, 1).reshape(levels, -1)
    # Columns of equal norm keep levels with tiny Schmidt values as accurate as the others.
    norms = np.linalg.norm(matrix, axis=0)
    vectors, _, _ = svd(matrix / np.where(norms > 0, norms, 1))
    basis = vectors[:, : subtree.rank]
    if levels == 1:
        basis = np.ones((1, 1))  # a subtree without wires has no gate to carry a phase
    remainder = padded(basis.conj().T @ matrix, (2**subtree.width, left * right))
    return basis, remainder.reshape(-1, left, right).swapaxes(0, 1)


def _from_input_wires(remainder: Array, rank: int) -> Array:
    """Return the root's tensor, with the axes (α, register, β), as a matrix of `rank` rows.

    Its columns are the basis states of the wires of α and β, so each bond is padded to fill those.
    """
    by_level = remainder[:, :rank].swapaxes(0, 1)
    levels, left, right = by_level.shape
    shape = (levels, 2 ** qubits(left), 2 ** qubits(right))
    return padded(by_level, shape).reshape(levels, -1)
