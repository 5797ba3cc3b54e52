"""Each distinct block's J as torch tensors, one for each wire, and its derivative if they train.

Any fixed gauge is valid, so as tensors train, the pairs and the gauge keep their present values.
The derivative is taken behind the sampled operations.

The weights γ and the present correction C₀ are held fixed, and each block is J(θ) C₀⁻¹ after its
operations. That is its isometry at the present tensors, so the estimate stays unbiased, and the
noise of its gradient is that of its value. Where a block is not in the circuit, all that is left of
it is the change δ of C₀⁻† J†J C₀⁻¹, whose expectation on the pairs is classical.
"""

from collections.abc import Sequence
from functools import cached_property, reduce
from itertools import pairwise

import numpy as np
import torch

from pl_mpsprep._autograd import change
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._gradients import inexact
from pl_mpsprep._linalg import Array, joined, ordered_product, qubits
from pl_mpsprep._mps.chain import Chain
from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.ring import mirrored, transfer_matrix
from pl_mpsprep._mps.tensors import Tensor, as_numpy, as_torch
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._isometries import Live, levels
from pl_mpsprep.qpd._pairs import SampledPairs, Surroundings
from pl_mpsprep.qpd._scheme import Scheme

_MAX_CONDITION = 3e6
_DEGENERATE = "the state's gauge is degenerate, as it is when it has several sectors"


def _overlaps(bras: Sequence[Array], kets: Sequence[Array]) -> list[Array]:
    """Return for each bond the overlap of all that lies left of it, as a matrix (bra, ket)."""
    overlap = np.ones((1, 1), dtype=complex)
    if len(bras[0]) * len(kets[0]) > 1:
        around = np.eye(len(bras[0]) * len(kets[0]))
        for bra, ket in zip(bras, kets):
            around = around @ transfer_matrix(ket, bra)
            around /= np.abs(around).max()
        values, vectors = np.linalg.eig(around.T)
        overlap = vectors[:, np.abs(values).argmax()].reshape(len(bras[0]), -1)
    result = []
    for bra, ket in zip(bras, kets):
        result.append(overlap / np.linalg.norm(overlap))
        overlap = np.einsum("asb,asd->bd", bra.conj(), np.tensordot(result[-1], ket, 1))
    return result


class LiveChain:
    """Finds the planner's chain inside the user's tensors."""

    def __init__(self, cell: Sequence[Tensor], chain: Chain) -> None:
        if chain.label_width:
            raise inexact("the state has several sectors, which a small change would mix")
        self._cell = [unit_scale(as_torch(tensor)) for tensor in cell]
        self._sites = wire_sites(self._cell)
        self._raw = [as_numpy(tensor) for tensor in self._sites]
        self._starts = np.cumsum([0, *(qubits(tensor.shape[1]) for tensor in self._raw)])
        spans = list(pairwise(self._starts.tolist()))
        self._lefts = lefts = [reduce(joined, chain.tensors(a, b - a)) for a, b in spans]
        rights = [
            tensor * chain.bond(b).pair / chain.bond(a).pair[:, None, None]
            for tensor, (a, b) in zip(lefts, spans)
        ]
        self._into = _overlaps(lefts, self._raw)
        backwards = _overlaps(mirrored(rights), mirrored(self._raw))
        outs = [backwards[-k].T for k in range(len(spans))]
        self._out = [out @ np.linalg.pinv(into @ out) for into, out in zip(self._into, outs)]

    def _check(self, bond: int) -> None:
        """Refuse a bond where cutting back to the true rank would lose part of the gradient."""
        lost = np.eye(len(self._out[bond])) - self._out[bond] @ self._into[bond]
        before, after = self._raw[bond - 1], self._raw[bond]
        leaks = (before @ lost, before), (np.tensordot(lost, after, 1), after)
        square = self._out[bond].shape[0] == self._out[bond].shape[1]
        if not square and any(np.abs(a).max() > 1e-10 * np.abs(b).max() for a, b in leaks):
            raise inexact(
                f"the bond before wire {self._starts[bond]} is of lower rank than its tensors reach"
            )

    def block(self, block: Block) -> Live:
        """Return the map from the trainable tensors to the tensors of a block's J."""
        period, wires = len(self._raw), int(self._starts[-1])
        first, stop = (
            wire // wires * period + int(self._starts.searchsorted(wire % wires))
            for wire in (block.start, block.start + block.size)
        )
        sites, last = [k % period for k in range(first, stop)], stop % period
        self._check(first)
        self._check(last)
        enter = torch.tensor(block.left.enter @ self._into[first])
        leave = torch.tensor(self._out[last] @ block.right.leave)
        # Each site is scaled to match the planner's, so that a long block cannot overflow.
        sizes = {
            k: np.linalg.norm(
                np.tensordot(self._into[k], self._raw[k], 1) @ self._out[(k + 1) % period]
            )
            for k in set(sites)
        }
        if not all(sizes.values()):
            raise inexact(_DEGENERATE)
        scales = {k: np.linalg.norm(self._lefts[k]) / size for k, size in sizes.items()}

        def tensors(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
            live = self._sites if cell is self._cell else wire_sites(cell)
            chain = [live[k] * float(scales[k]) for k in sites]
            chain[0] = torch.tensordot(enter, chain[0], 1)
            return [*chain[:-1], chain[-1] @ leave]

        return Live(self._cell, tensors)


@stored_as("Blocks")
class Blocks:
    """The blocks of a scheme, as functions of a trainable `cell` if there is one.

    A fixed block that is not full has its circuit's tensors in place of J C₀⁻¹.
    """

    def __init__(self, scheme: Scheme, cell: Sequence[Tensor] | None) -> None:
        self._scheme, self._plain = scheme, scheme.partition.blocks
        chain = LiveChain(cell, scheme.partition.chain) if cell else None
        self.lives = [chain.block(block) if chain else None for block in self._plain]

    @cached_property
    def _strands(self) -> dict[int, Strand]:
        return {}

    def strand(self, kind: int) -> Strand:
        """Return the tensors whose product is J."""
        if kind not in self._strands:
            if live := self.lives[kind]:
                tensors = live.tensors(live.cell)
            else:
                fixed = self._scheme.completions.get(kind) or self._plain[kind].tensors()
                tensors = [torch.tensor(tensor) for tensor in fixed]
            self._strands[kind] = Strand(wire_sites(tensors, most=2))
        return self._strands[kind]

    def gram(self, kind: int) -> torch.Tensor:
        """Return the live J†J, if it is the one that the terms were drawn for."""
        block, gram = self._plain[kind], self.strand(kind).gram()
        if not np.allclose(as_numpy(gram), block.gram, rtol=0, atol=1e-6 * block.spectrum[-1]):
            raise inexact(_DEGENERATE)
        return gram

    def inverse(self, place: int) -> Array:
        """Return C₀⁻¹, from the wires of a block's register to the levels (α, β)."""
        kind, correction = self._scheme.kinds[0][place][0], self._scheme.mixtures[place].correction
        if not self.lives[kind] and kind in self._scheme.completions:
            return np.eye(len(correction), dtype=complex)
        return np.linalg.pinv(correction, rcond=1e-9)[levels(self._plain[kind])]


class Slopes:
    """First-order changes under trainable tensors. All are zero, and only their gradients count."""

    def __init__(self, blocks: Blocks, pairs: SampledPairs) -> None:
        scheme, partition, self._pairs = pairs.scheme, pairs.scheme.partition, pairs
        grams = [blocks.gram(kind) for kind in range(len(partition.blocks))]
        transfers = [block.across(gram) for block, gram in zip(partition.blocks, grams)]
        self.log_norm = change(ordered_product(transfers, partition.kinds).trace().real.log())
        self._changes = []
        for place, (kind, _) in enumerate(scheme.kinds[0]):
            if not np.linalg.cond(scheme.mixtures[place].correction) < _MAX_CONDITION:
                raise inexact(
                    "a block's correction is singular, as it is for too small a block_size"
                )
            inverse = torch.tensor(blocks.inverse(place))
            shape = [1 << width for width in partition.blocks[kind].widths] * 2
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
