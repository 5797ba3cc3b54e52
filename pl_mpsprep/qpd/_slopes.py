"""The derivative for the tensors, taken behind the sampled operations.

The weights γ and the present correction C₀ are held fixed, and each block is J(θ) C₀⁻¹ after its
operations. That is its isometry at the present tensors, so the estimate stays unbiased, and the
noise of its gradient is that of its value. Where a block is not in the circuit, all that is left of
it is the change δ of C₀⁻† J†J C₀⁻¹, whose expectation on the pairs is classical.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from pl_mpsprep._autograd import change
from pl_mpsprep._gradients import inexact
from pl_mpsprep._linalg import Array
from pl_mpsprep.qpd._blocks import Blocks, norm
from pl_mpsprep.qpd._pairs import SampledPairs, Surroundings

_MAX_CONDITION = 3e6


class Slopes:
    """First-order changes under trainable tensors. All are zero, and only their gradients count."""

    def __init__(self, blocks: Blocks, pairs: SampledPairs) -> None:
        scheme, self._pairs = pairs.scheme, pairs
        grams = [blocks.gram(kind) for kind in range(len(scheme.partition.blocks))]
        self.log_norm = change(norm(scheme.partition, grams).log())
        self._changes = []
        for place, (kind, _) in enumerate(scheme.kinds[0]):
            if not np.linalg.cond(scheme.mixtures[place].correction) < _MAX_CONDITION:
                raise inexact(
                    "a block's correction is singular, as it is for too small a block_size"
                )
            inverse = torch.tensor(blocks.inverse(place))
            shape = [1 << width for width in scheme.partition.blocks[kind].widths] * 2
            self._changes.append(change(inverse.mH @ grams[kind] @ inverse).reshape(shape))

    def _reduced(self, place: int, left: Array | None, right: Array | None) -> torch.Tensor:
        """Return δ for each row, averaged over the halves whose bonds' states are given."""
        delta, pairs = self._changes[place][None], self._pairs
        if left is not None:
            density = torch.tensor(pairs.densities(left, 0))
            delta = torch.einsum("abcd,nca->nbd", delta[0], density)[:, None, :, None, :]
        if right is not None:
            density = torch.tensor(pairs.densities(right, 1))
            delta = (delta * density.mT[:, None, :, None, :]).sum(dim=(2, 4), keepdim=True)
        return delta.flatten(3).flatten(1, 2)

    def _drifts(self, places: Array, lefts: Array, rights: Array) -> torch.Tensor:
        """Return the expectation of δ for blocks at some places, between some states."""
        rows, index = np.unique(
            np.stack([places, lefts, rights], axis=1), axis=0, return_inverse=True
        )
        groups = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
        parts = [
            self._reduced(group[0, 0], group[:, 1], group[:, 2]).flatten().real for group in groups
        ]
        return torch.cat(parts)[index.ravel()]

    @cached_property
    def drift(self) -> torch.Tensor:
        """For each term, the relative change of its squared norm."""
        pairs, count, places = self._pairs, self._pairs.count, self._pairs.scheme.kinds[1]
        defaults = pairs.defaults, np.roll(pairs.defaults, -1)
        entries = [
            (row, k, changes.get(k, defaults[0][k]), changes.get((k + 1) % count, defaults[1][k]))
            for row, changes in enumerate(pairs.changes)
            for k in {(bond - side) % count for bond in changes for side in (0, 1)}
        ]
        rows, blocks, *states = np.array(entries, int).reshape(-1, 4).T
        sides = (np.append(default, own) for default, own in zip(defaults, states))
        plain, moved = self._drifts(np.append(places, places[blocks]), *sides).split(
            [count, len(rows)]
        )
        total = plain.sum().expand(len(pairs.changes))
        return total.index_add(0, torch.tensor(rows), moved - plain[blocks])

    def far_drift(self, around: Surroundings) -> torch.Tensor:
        """For each term, the part of `drift` from blocks that have no half in the circuit."""
        pairs, blocks = self._pairs, [*around.touched, *around.neighbours]
        if not blocks:
            return self.drift
        sides = (pairs.at([(k + side) % pairs.count for k in blocks]).ravel() for side in (0, 1))
        places = np.tile(pairs.scheme.kinds[1][blocks], len(pairs.changes))
        return self.drift - self._drifts(places, *sides).reshape(-1, len(blocks)).sum(dim=1)

    def inserted(self, block: int, bonds: Sequence[int], rows: Array) -> torch.Tensor:
        """Return K for some terms, where a neighbour is 1 + K on its halves that are on `bonds`."""
        pairs = self._pairs
        sides = [(block + side) % pairs.count for side in (0, 1)]
        outer = (None if bond in bonds else pairs.at([bond])[rows, 0] for bond in sides)
        return self._reduced(pairs.scheme.kinds[1][block], *outer).expand(len(rows), -1, -1) / 2
