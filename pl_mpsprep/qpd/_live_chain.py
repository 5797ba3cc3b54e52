"""The planner's blocks as functions of the user's trainable tensors.

The planner's chain is the same state as the user's tensors, but in another gauge, and cut to its
true ranks. On each bond, fixed matrices lead from the one to the other. A block is then the user's
own tensors between two of those matrices, so torch can follow it.
"""

from collections.abc import Sequence
from functools import reduce
from itertools import pairwise

import numpy as np
import torch

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._gradients import inexact
from pl_mpsprep._linalg import Array, joined, qubits
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.ring import mirrored, transfer_matrix
from pl_mpsprep._mps.tensors import Tensor, as_numpy, as_torch
from pl_mpsprep.qpd._isometries import Live

DEGENERATE_GAUGE = "the state's gauge is degenerate, as it is when it has several sectors"
"""The reason to give `inexact` if the user's tensors do not match the planner's."""

# Outside a bond's true rank, entries up to this fraction of a tensor's largest are rounding errors.
_LEAK = 1e-10


class LiveChain:
    """Finds the planner's `chain` inside the user's `cell` of tensors.

    Sites are counted along the cell, and bond k is on the left of site k.
    """

    def __init__(self, cell: Sequence[Tensor], chain: Chain) -> None:
        if chain.label_width:
            raise inexact("the state has several sectors, which a small change would mix")
        self._cell = [unit_scale(as_torch(tensor)) for tensor in cell]
        self._live_sites = wire_sites(self._cell)
        self._sites = [as_numpy(tensor) for tensor in self._live_sites]
        self._first_wires = np.cumsum([0, *(qubits(site.shape[1]) for site in self._sites)])

        # The planner's tensor for each of those sites, in its two canonical forms.
        self._left_canonical = []
        right_canonical = []
        for start, stop in pairwise(self._first_wires.tolist()):
            tensor = reduce(joined, chain.tensors(start, stop - start))
            self._left_canonical.append(tensor)
            left_pair = chain.bond(start).pair
            right_pair = chain.bond(stop).pair
            right_canonical.append(tensor * right_pair / left_pair[:, None, None])

        # On each bond, `_into` is a matrix (planner's, user's), and `_out` is its right inverse.
        self._into = _left_overlaps(self._left_canonical, self._sites)
        right_overlaps = _left_overlaps(mirrored(right_canonical), mirrored(self._sites))
        self._out = []
        for bond, into in enumerate(self._into):
            out = right_overlaps[-bond].T  # in the mirror, bond k is bond -k
            self._out.append(out @ np.linalg.pinv(into @ out))

    def block(self, block: Block) -> Live:
        """Return the map from the trainable tensors to the tensors of a block's J.

        It raises if a bond at the block's ends is cut to a rank that would lose part of the
        gradient.
        """
        period = len(self._sites)
        first = self._site_at(block.start)
        stop = self._site_at(block.start + block.size)
        sites = [site % period for site in range(first, stop)]
        last_bond = stop % period
        self._check_rank(first)
        self._check_rank(last_bond)
        enter = torch.tensor(block.left.enter @ self._into[first])
        leave = torch.tensor(self._out[last_bond] @ block.right.leave)
        scales = {site: self._scale(site) for site in set(sites)}

        def tensors(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
            live_sites = self._live_sites if cell is self._cell else wire_sites(cell)
            block_tensors = [live_sites[site] * scales[site] for site in sites]
            block_tensors[0] = torch.tensordot(enter, block_tensors[0], 1)
            block_tensors[-1] = block_tensors[-1] @ leave
            return block_tensors

        return Live(self._cell, tensors)

    def _site_at(self, wire: int) -> int:
        """Return the site that starts at a wire, counting on through the repeats of the cell."""
        repeats, wire_in_cell = divmod(wire, int(self._first_wires[-1]))
        return repeats * len(self._sites) + int(self._first_wires.searchsorted(wire_in_cell))

    def _scale(self, site: int) -> float:
        """Return the factor that gives a site the planner's norm, so that no block overflows."""
        right_bond = (site + 1) % len(self._sites)
        regauged = np.tensordot(self._into[site], self._sites[site], 1) @ self._out[right_bond]
        norm = np.linalg.norm(regauged)
        if norm == 0:
            raise inexact(DEGENERATE_GAUGE)
        return float(np.linalg.norm(self._left_canonical[site]) / norm)

    def _check_rank(self, bond: int) -> None:
        """Refuse a bond where cutting back to the true rank would lose part of the gradient."""
        dimension, rank = self._out[bond].shape
        if dimension == rank:
            return
        lost = np.eye(dimension) - self._out[bond] @ self._into[bond]  # projects on what is cut
        before = self._sites[bond - 1]
        after = self._sites[bond]
        if _leaks(before @ lost, before) or _leaks(np.tensordot(lost, after, 1), after):
            wire = self._first_wires[bond]
            raise inexact(f"the bond before wire {wire} is of lower rank than its tensors reach")


def _leaks(lost_part: Array, tensor: Array) -> bool:
    """Tell whether the part of a tensor that is cut off is more than a rounding error."""
    return bool(np.abs(lost_part).max() > _LEAK * np.abs(tensor).max())


def _left_overlaps(bras: Sequence[Array], kets: Sequence[Array]) -> list[Array]:
    """Return for the bond before each site the overlap of all that lies left of it.

    Each is a matrix (bra, ket) of norm 1. The two chains have the axes (left, physical, right).
    """
    overlap = _first_overlap(bras, kets)
    overlaps = []
    for bra, ket in zip(bras, kets):
        normalised = overlap / np.linalg.norm(overlap)
        overlaps.append(normalised)
        overlap = np.einsum("asb,asd->bd", bra.conj(), np.tensordot(normalised, ket, 1))
    return overlaps


def _first_overlap(bras: Sequence[Array], kets: Sequence[Array]) -> Array:
    """Return the overlap on bond 0. On a ring, that is the fixed point of going once around."""
    bra_dimension = len(bras[0])
    ket_dimension = len(kets[0])
    if bra_dimension * ket_dimension == 1:
        return np.ones((1, 1), dtype=complex)
    transfer = np.eye(bra_dimension * ket_dimension)
    for bra, ket in zip(bras, kets):
        transfer = transfer @ transfer_matrix(ket, bra)
        transfer /= np.abs(transfer).max()
    values, vectors = np.linalg.eig(transfer.T)
    leading = np.abs(values).argmax()
    return vectors[:, leading].reshape(bra_dimension, ket_dimension)
