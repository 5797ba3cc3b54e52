"""Each distinct block's J as torch tensors, one for each wire, whether they train or not."""

from collections.abc import Sequence
from functools import reduce

import numpy as np
import torch

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.live import wire_sites
from pl_mpsprep._mps.tensors import Tensor
from pl_mpsprep._training.windows import extended, unit_transfer
from pl_mpsprep.qpd._isometries import levels
from pl_mpsprep.qpd._live import LiveChain, check_gram
from pl_mpsprep.qpd._scheme import Scheme


class Blocks:
    """The blocks of a scheme, as functions of a trainable `cell` if there is one.

    A fixed block that is not full has its circuit's tensors in place of J C₀⁻¹.
    """

    def __init__(self, scheme: Scheme, cell: Sequence[Tensor] | None) -> None:
        self._scheme, self._plain = scheme, scheme.partition.blocks
        chain = LiveChain(cell, scheme.partition.chain) if cell else None
        self.lives = [chain.block(block) if chain else None for block in self._plain]
        self._sites: dict[int, list[torch.Tensor]] = {}
        self._transfers: dict[tuple[int, bool], list[torch.Tensor]] = {}

    def sites(self, kind: int) -> list[torch.Tensor]:
        """Return the tensors whose product is J."""
        if kind not in self._sites:
            if live := self.lives[kind]:
                tensors = live.tensors(live.cell)
            else:
                fixed = self._scheme.completions.get(kind) or self._plain[kind].tensors()
                tensors = [torch.tensor(tensor) for tensor in fixed]
            self._sites[kind] = wire_sites(tensors, most=2)
        return self._sites[kind]

    def transfer(self, kind: int, first: int, stop: int) -> torch.Tensor:
        """Return the map of some of a block's wires, with the axes (bra, ket, bra, ket)."""
        sites = self.sites(kind)
        if first and stop < len(sites):
            return reduce(extended, sites[first:stop], unit_transfer(len(sites[first])))
        # Every cone in a block needs a map from each of its ends, so those are kept.
        backwards = bool(first)
        start = unit_transfer(sites[-1].shape[2] if backwards else len(sites[0]))
        known = self._transfers.setdefault((kind, backwards), [start])
        while len(known) <= stop - first:
            site = sites[-len(known)].permute(2, 1, 0) if backwards else sites[len(known) - 1]
            known.append(extended(known[-1], site))
        return known[stop - first].permute(2, 3, 0, 1) if backwards else known[stop]

    def gram(self, kind: int) -> torch.Tensor:
        """Return J†J."""
        block, whole = self._plain[kind], self.transfer(kind, 0, self._plain[kind].size)
        return check_gram(block, whole.swapaxes(1, 2).flatten(2).flatten(0, 1))

    def inverse(self, place: int) -> Array:
        """Return C₀⁻¹, from the wires of a block's register to the levels (α, β)."""
        kind, correction = self._scheme.kinds[0][place][0], self._scheme.mixtures[place].correction
        if not self.lives[kind] and kind in self._scheme.completions:
            return np.eye(len(correction), dtype=complex)
        return np.linalg.pinv(correction, rcond=1e-9)[levels(self._plain[kind])]
