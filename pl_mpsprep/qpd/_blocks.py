"""Each kind of block's J as torch tensors, one for each wire."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from pl_mpsprep._gradients import inexact
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.live import wire_sites
from pl_mpsprep._mps.tensors import Tensor, as_numpy
from pl_mpsprep._mps.transfer import Strand
from pl_mpsprep._pickling import stored_as
from pl_mpsprep.qpd._isometries import Live, register_levels
from pl_mpsprep.qpd._live_chain import DEGENERATE_GAUGE, LiveChain
from pl_mpsprep.qpd._scheme import Scheme

# How far a live J†J may be from the planner's, as a fraction of its largest eigenvalue.
_GRAM_TOLERANCE = 1e-6
# A correction's inverse leaves out singular values below this fraction of the largest.
_SINGULAR = 1e-9


@stored_as("Blocks")
class Blocks:
    """The blocks of a scheme, as functions of a trainable `cell` of tensors if there is one.

    A term's value needs J C₀⁻¹, where C₀ is the correction that was sampled: `strand` times
    `inverse`. A sampled operation can reach levels that no pair fills, where that says nothing. So
    for a fixed block that is not full, `strand` has its circuit's tensors and `inverse` is 1.

    Attributes:
        lives: for each kind of block, how it depends on the cell; or None without a cell.
    """

    def __init__(self, scheme: Scheme, cell: Sequence[Tensor] | None) -> None:
        self._scheme = scheme
        blocks = scheme.partition.blocks
        self.lives: list[Live | None] = [None] * len(blocks)
        if cell:
            chain = LiveChain(cell, scheme.partition.chain)
            self.lives = [chain.block(block) for block in blocks]

    @cached_property
    def _strands(self) -> dict[int, Strand]:
        """The strands made so far, by kind. It is a property because a pickle may lack it."""
        return {}

    def strand(self, kind: int) -> Strand:
        """Return the tensors of a kind of block, one for each wire, with their transfer maps."""
        if kind not in self._strands:
            self._strands[kind] = Strand(wire_sites(self._tensors(kind), most=2))
        return self._strands[kind]

    def _tensors(self, kind: int) -> list[torch.Tensor]:
        """Return the tensors whose product is J, or those of the circuit that stands in for it."""
        live = self.lives[kind]
        if live:
            return live.tensors(live.cell)
        if kind in self._scheme.completions:
            fixed = self._scheme.completions[kind]
        else:
            fixed = self._scheme.partition.blocks[kind].tensors()
        return [torch.tensor(tensor) for tensor in fixed]

    def gram(self, kind: int) -> torch.Tensor:
        """Return the live J†J. Raise if it is not the one that the terms were drawn for."""
        block = self._scheme.partition.blocks[kind]
        gram = self.strand(kind).gram()
        tolerance = _GRAM_TOLERANCE * block.spectrum[-1]
        if not np.allclose(as_numpy(gram), block.gram, rtol=0, atol=tolerance):
            raise inexact(DEGENERATE_GAUGE)
        return gram

    def inverse(self, role: int) -> Array:
        """Return C₀⁻¹ for a role's number, from the wires of the register to the levels (α, β).

        C₀ is the correction that was sampled. For a fixed, touched block whose pairs do not fill
        its register, the result is the identity, since its strand is its circuit's own tensors.
        """
        kind = self._scheme.roles.distinct[role].kind
        correction = self._scheme.mixtures[role].correction
        if not self.lives[kind] and kind in self._scheme.completions:
            return np.eye(len(correction), dtype=complex)
        levels = register_levels(self._scheme.partition.blocks[kind])
        return np.linalg.pinv(correction, rcond=_SINGULAR)[levels]
