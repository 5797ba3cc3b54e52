"""A tree whose derivatives are those of trainable tensors, at bond 2.

Each subtree is a matrix M from its two bonds to its ports, and M = B R with B its present polar
factor. As the tensors change, R = B† M takes the part of δM along B, and goes on to the subtree
above. The rest is δB R, and rotations by zero after the fixed piece B carry that δB. So no
factorisation is differentiated, but each present R must have an inverse.
"""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch

from pl_mpsprep._autograd import change
from pl_mpsprep._circuit.description import Isometry, Step, Tangent
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._constructions.skeleton import Slot, Subtree, skeleton
from pl_mpsprep._linalg import (
    TO_PAULIS,
    dagger,
    joined,
    pauli_coefficients,
    pauli_word,
    polar,
    spread,
)
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._mps.tensors import Tensors, as_numpy

# δB holds R's inverse, which from this condition number on magnifies the errors of synthesis.
_MAX_CONDITION = 1e5


def suits_live_trees(tensors: Tensors, chain: Chain) -> bool:
    """Tell whether a state has one wire a site, and inner bonds of dimension and rank 2."""
    if chain.label_width or [site.shape for site in tensors.cell] != [t.shape for t in chain.cell]:
        return False
    return chain.dim(0) <= 2 and bool((chain.dims[1:] == 2).all())


def is_invertible(block: Block) -> bool:
    """Tell whether each subtree of a block depends well enough on every level of its two bonds."""
    tensors = [torch.tensor(tensor) for tensor in block.tensors()]
    matrices = _matrices(block, tensors).values()
    return all(np.linalg.cond(as_numpy(matrix)) < _MAX_CONDITION for matrix in matrices)


def live_tree(block: Block, tensors: Sequence[torch.Tensor]) -> tuple[list[Step], torch.Tensor]:
    """Return the steps of V, and the live R on the block's register, with J = V R.

    At the present `tensors`, which are the block's, V is J's polar factor.
    """
    matrices = _matrices(block, tensors)
    subtrees, slots = skeleton(block.ranks, tree=True)
    steps = [step for slot in slots for step in _steps(slot, matrices[slot.subtree])]
    return steps, _remainder(matrices[subtrees[-1]])


def _matrices(block: Block, tensors: Sequence[torch.Tensor]) -> dict[Subtree, torch.Tensor]:
    """Return M for each subtree that has a piece, with the axes (ports, left and right bond)."""
    sites = _regauged(tensors)
    subtrees, _ = skeleton(block.ranks, tree=True)
    remainders: dict[Subtree, torch.Tensor] = {}  # each with the axes (left, levels, right)
    matrices = {}
    for subtree in subtrees:
        if not subtree.parts:
            remainders[subtree] = sites[subtree.start]
            continue
        merged = reduce(joined, [remainders.pop(part) for part in subtree.parts])
        if subtree.is_register or subtree is subtrees[-1]:
            left, _, right = merged.shape
            matrices[subtree] = merged.transpose(0, 1).flatten(1)
            merged = _remainder(matrices[subtree]).reshape(-1, left, right).transpose(0, 1)
        remainders[subtree] = merged
    return matrices


def _regauged(tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return a chain in a fixed gauge in which all its tensors but the last are now isometries.

    So the user's own gauge cannot make a subtree ill-conditioned.
    """
    sites = [tensor.to(torch.complex128) for tensor in tensors]
    for place in range(len(sites) - 1):
        _, triangle = torch.linalg.qr(sites[place].detach().flatten(0, 1))
        sites[place] = sites[place] @ torch.linalg.inv(triangle)
        sites[place + 1] = torch.tensordot(triangle, sites[place + 1], 1)
    return sites


def _remainder(matrix: torch.Tensor) -> torch.Tensor:
    """Return R = B† M, in which B is fixed."""
    return torch.tensor(dagger(polar(as_numpy(matrix)))) @ matrix


def _steps(slot: Slot, matrix: torch.Tensor) -> list[Step]:
    """Return the piece B of a subtree's M, and the rotations that carry δB."""
    present = as_numpy(matrix)
    basis = polar(present)
    width = len(slot.wires)
    embedding = spread(np.eye(len(basis)), slot.outputs, width)
    # The rotations act on the piece's outputs, so it may leave no frame on those.
    piece = Step(Isometry(embedding @ basis, slot.shape._replace(free=())), slot.wires)
    if basis.shape[0] == basis.shape[1]:  # nothing lies off a unitary
        return [piece]

    # The generator is G - G†, with G = δB B†, and each Pauli's angle is 4 Re tr(iGP) / 2^n.
    off_basis = embedding @ (np.eye(len(basis)) - basis @ dagger(basis))
    inverse = np.linalg.pinv(present) @ dagger(embedding)
    generator = torch.tensor(off_basis) @ change(matrix) @ torch.tensor(inverse)
    angles = pauli_coefficients(4j * generator, torch.tensor(TO_PAULIS)).real
    words = tuple(pauli_word(index, width) for index in range(1, len(angles)))
    return [piece, Step(Tangent(words, angles[1:]), slot.wires)]
