"""Fill a skeleton with numbers: J = V R, with V a network of small isometries and R small.

This is a sweep of orthogonal factorisations along the block. J†J is never formed, since that
would square the condition number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pl_mpsprep._circuit.description import Isometry, Step
from pl_mpsprep._constructions.skeleton import Node, Ranks, Slot, skeleton
from pl_mpsprep._linalg import Array, joined, padded, qubits, spread, svd
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._synthesis.target import copies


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


def _factor(tensors: list[Array], ranks: Ranks, wires: Sequence[int], **kind: bool) -> Factored:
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
            other = remainders.pop(part)
            merged = joined(merged, other)
        if node.is_register or node is nodes[-1]:
            bases[node], merged = _compressed(merged, node)
        remainders[node] = merged
    root = remainders[nodes[-1]][:, : nodes[-1].rank].swapaxes(0, 1)
    shape = (len(root), 1 << qubits(root.shape[1]), 1 << qubits(root.shape[2]))
    return Factored(padded(root, shape).reshape(len(root), -1), slots, bases, wires)


def _compressed(merged: Array, node: Node) -> tuple[Array, Array]:
    left, rows, right = merged.shape
    matrix = merged.swapaxes(0, 1).reshape(rows, -1)
    # Columns of equal norm keep levels with tiny Schmidt values as accurate as the others.
    norms = np.linalg.norm(matrix, axis=0)
    basis = svd(matrix / np.where(norms > 0, norms, 1))[0][:, : node.rank]
    if rows == 1:
        basis = np.ones((1, 1))  # a node without wires has no gate to carry a phase
    remainder = padded(basis.conj().T @ matrix, (1 << node.width, left * right))
    return basis, remainder.reshape(-1, left, right).swapaxes(0, 1)


def factored(
    tensors: list[Array],
    ranks: Ranks,
    wires: Sequence[int],
    *,
    tree: bool = False,
    gathered: bool = False,
) -> Factored:
    """Factor a block from both its bonds. A staircase grows away from the only bond it has."""
    if len(tensors[0]) == 1 < tensors[-1].shape[2] and not gathered:
        tensors, ranks, wires = mirrored(tensors), ranks[::-1], wires[::-1]
    return _factor(tensors, ranks, wires, tree=tree, gathered=gathered)


def grown(tensors: list[Array], ranks: Ranks, wires: Sequence[int]) -> Factored:
    """Factor sites that grow from their left bond, and hand their right bond to a later piece."""
    return _factor(tensors, ranks, wires, open_end=True)
