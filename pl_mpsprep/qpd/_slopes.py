"""How the norms of terms change, to first order, as the tensors train.

Any fixed gauge is valid, so as tensors train, the pairs and the gauge keep their present values.
The derivative is taken behind the sampled operations.

The weights γ and the present correction C₀ are held fixed, and each block is J(θ) C₀⁻¹ after its
operations. That is its isometry at the present tensors, so the estimate stays unbiased, and the
noise of its gradient is that of its value. Where a block is not in the circuit, all that is left of
it is the change δ of C₀⁻† J†J C₀⁻¹. Its expectation on the pairs is classical: the block's *drift*.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from pl_mpsprep._autograd import change
from pl_mpsprep._gradients import inexact
from pl_mpsprep._linalg import Array, ordered_product
from pl_mpsprep.qpd._blocks import Blocks
from pl_mpsprep.qpd._pairs import ALPHA, BETA, SampledPairs, Surroundings

# δ holds a correction's inverse twice, so from this condition number on rounding would spoil it.
_MAX_CONDITION = 3e6


class Slopes:
    """First-order changes under trainable tensors. All are zero, and only their gradients count.

    Attributes:
        log_norm: the change of ln ‖ψ‖².
    """

    def __init__(self, blocks: Blocks, pairs: SampledPairs) -> None:
        self._pairs = pairs
        scheme = pairs.scheme
        partition = scheme.partition
        grams = [blocks.gram(kind) for kind in range(len(partition.blocks))]
        transfers = [block.across(gram) for block, gram in zip(partition.blocks, grams)]
        squared_norm = ordered_product(transfers, partition.kinds).trace().real
        self.log_norm = change(squared_norm.log())
        self._deltas = []  # δ for each role, with the axes (α, β) of its bra and then of its ket
        for number, role in enumerate(scheme.roles.distinct):
            is_regular = np.linalg.cond(scheme.mixtures[number].correction) < _MAX_CONDITION
            if not is_regular:
                raise inexact(
                    "a block's correction is singular, as it is for too small a block_size"
                )
            inverse = torch.tensor(blocks.inverse(number))
            delta = change(inverse.mH @ grams[role.kind] @ inverse)
            levels = [2**width for width in partition.blocks[role.kind].widths]
            self._deltas.append(delta.reshape(*levels, *levels))

    @cached_property
    def drift(self) -> torch.Tensor:
        """For each term, the relative change of its squared norm: the sum of all blocks' drifts.

        That is the sum on the default pairs, mended for the blocks whose pairs the term changes.
        """
        pairs = self._pairs
        roles = pairs.scheme.roles.of_block
        terms, blocks, lefts, rights = self._changed_blocks().T
        drifts = self._drifts(
            roles=np.append(roles, roles[blocks]),
            lefts=np.append(pairs.defaults, lefts),
            rights=np.append(np.roll(pairs.defaults, -1), rights),
        )
        default_drifts, changed_drifts = drifts.split([pairs.count, len(terms)])
        total = default_drifts.sum().expand(len(pairs.changes))
        return total.index_add(0, torch.tensor(terms), changed_drifts - default_drifts[blocks])

    def _changed_blocks(self) -> Array:
        """Return a row (term, block, left state, right state) wherever a term changes a state."""
        pairs = self._pairs
        rows = []
        for term, changes in enumerate(pairs.changes):
            for block in {block for bond in changes for block in pairs.blocks_on(bond)}:
                left_bond, right_bond = pairs.bonds_of(block)
                left = changes.get(left_bond, pairs.defaults[left_bond])
                right = changes.get(right_bond, pairs.defaults[right_bond])
                rows.append((term, block, left, right))
        return np.array(rows, int).reshape(-1, 4)

    def far_drift(self, around: Surroundings) -> torch.Tensor:
        """Return for each term the part of `drift` from blocks that have no half in its circuit.

        That is the relative change of the term's squared norm, less the parts of `around.blocks`.
        """
        pairs = self._pairs
        near = around.blocks
        if not near:
            return self.drift
        left_bonds = near
        right_bonds = [(block + 1) % pairs.count for block in near]
        roles = np.tile(pairs.scheme.roles.of_block[near], len(pairs.changes))
        total = self.drift
        drifts = self._drifts(roles, pairs.at(left_bonds).ravel(), pairs.at(right_bonds).ravel())
        return total - drifts.reshape(-1, len(near)).sum(dim=1)

    def neighbour_generator(self, block: int, bonds: Sequence[int], terms: Array) -> torch.Tensor:
        """Return K as (term, row, column), such that a neighbour acts as 1 + K in some terms.

        K is on those of the block's halves that are on the circuit's `bonds`. It is δ / 2, since
        it acts on both bra and ket, averaged over the other half.
        """
        pairs = self._pairs

        def states_if_outside(bond: int) -> Array | None:
            if bond in bonds:
                return None
            return pairs.at([bond])[terms, 0]

        left_bond, right_bond = pairs.bonds_of(block)
        role = pairs.scheme.roles.of_block[block]
        delta = self._averaged(role, states_if_outside(left_bond), states_if_outside(right_bond))
        return delta.expand(len(terms), -1, -1) / 2

    def _drifts(self, roles: Array, lefts: Array, rights: Array) -> torch.Tensor:
        """Return the drift of a block of roles[k], between the states lefts[k] and rights[k]."""
        cases = np.stack([roles, lefts, rights], axis=1)
        distinct_cases, index = np.unique(cases, axis=0, return_inverse=True)
        # Those are sorted by role, and the cases of one role are computed together.
        role_starts = np.flatnonzero(np.diff(distinct_cases[:, 0])) + 1
        drifts = []
        for group in np.split(distinct_cases, role_starts):
            group_roles, group_lefts, group_rights = group.T
            averaged = self._averaged(group_roles[0], group_lefts, group_rights)
            drifts.append(averaged.flatten().real)
        return torch.cat(drifts)[index.ravel()]

    def _averaged(self, role: int, lefts: Array | None, rights: Array | None) -> torch.Tensor:
        """Return a role's δ as (case, bra, ket), averaged over its α, its β, both or neither.

        `lefts` and `rights` hold for each case the state of the bond on that side. Where one is
        None, that half of the register stays open.
        """
        # Throughout, the axes are (case, α bra, β bra, α ket, β ket). Averaged ones have size 1.
        delta = self._deltas[role][None]
        if lefts is not None:
            density = torch.tensor(self._pairs.densities(lefts, ALPHA))
            delta = torch.einsum("abcd,nca->nbd", delta[0], density)[:, None, :, None, :]
        if rights is not None:
            density = torch.tensor(self._pairs.densities(rights, BETA))
            delta = (delta * density.mT[:, None, :, None, :]).sum(dim=(2, 4), keepdim=True)
        return delta.flatten(3).flatten(1, 2)
