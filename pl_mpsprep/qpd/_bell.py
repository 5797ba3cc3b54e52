"""The paper's O(qχ³) isometry: a staircase at bond χ, a Bell measurement, and amplification.

The staircase grows the whole block from α and leaves its last bond on work wires. Projecting that
bond and β on a Bell state applies K₀ = J N⁻¹ / sqrt(2^b), where N is what the staircase could not
absorb. K₀ is only nearly proportional to an isometry, so amplification gives K = K₀ f(K₀†K₀), and
the operator K⁺J = f⁻¹ N sqrt(2^b), which is close to C, has to be applied before it.
"""

import cmath
import math
from collections.abc import Sequence

import numpy as np
import torch

from pl_mpsprep._circuit.description import CNOT, Fixed, Step, amplification_gain
from pl_mpsprep._constructions.amplification import amplify, phases, rounds_for
from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import completed, padded
from pl_mpsprep._mps.live import wire_sites
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._synthesis.gates import Gate, Gates

_TO_Z = Fixed(Gates(1, (Gate("RY", (0,), -math.pi / 2),)))


class Bell:
    """The circuit around one block. Its work wires follow the block's own."""

    def __init__(self, block: Block) -> None:
        self._block, (self._left, right) = block, block.widths
        self._levels = 1 << right
        self._amplitude = 1 / math.sqrt(max(block.ranks[-1]) * self._levels)
        self._rounds = rounds_for(self._amplitude)
        self._phase, self._correction = phases(self._amplitude, self._rounds)
        self.flags = range(block.size, block.size + 2 * right)
        self.register = (*range(self._left), *self.flags[right:])
        self.width = self.flags.stop + (self._phase != math.pi)

    def filling(self, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
        """Return rows of J's first tensor for the unused states of α's wires, and 0 for the rest.

        The amplification acts on all of them, so even unused ones need a definite image.
        """
        block, (first, *others) = self._block, tensors
        used = padded(block.left.pair, (1 << self._left,)) > 0
        result = torch.zeros((len(used), *first.shape[1:]), dtype=torch.complex128)
        if used.all():
            return result
        # Rows orthogonal to the used ones, in the metric of the sites after the first.
        metric = torch.eye(tensors[-1].shape[2], dtype=torch.complex128)
        for tensor in reversed(others):
            metric = torch.einsum("asb,bc,dsc->ad", tensor.detach(), metric, tensor.detach().conj())
        values, vectors = np.linalg.eigh(metric.numpy())
        root = (vectors * np.sqrt(np.abs(values)))[:, values > 1e-12 * values[-1]]
        taken = (as_numpy(first)[block.left.pair > 0] @ root).reshape(used.sum(), -1)
        if taken.shape[1] < len(used):
            raise ValueError(
                f"isometry='bell' cannot fill the bond before wire {block.start}, whose dimension "
                "does not fill its wires and falls right after it. Use isometry='seq'."
            )
        rows = completed(np.linalg.qr(taken.T)[0]).T[len(taken) : len(used)]
        rows = rows.reshape(len(rows), first.shape[1], -1) @ np.linalg.pinv(root)
        result[torch.tensor(~used)] = torch.tensor(rows * np.linalg.norm(taken[0]))
        return result

    def open_ended(self, tensors: Sequence[torch.Tensor]) -> list[torch.Tensor]:
        """Return the chain of the staircase: the block, then its last bond as more wires."""
        end = torch.eye(tensors[-1].shape[2], self._levels)[:, :, None]
        return [*tensors, *wire_sites([end], most=2)]

    def steps(self, staircase: Sequence[Step]) -> list[Step]:
        """Return the amplified circuit. It has succeeded when every flag reads 0."""
        half = len(self.flags) // 2
        body = list(staircase)
        for bond, beta in zip(self.flags[:half], self.flags[half:]):
            body += [Step(CNOT, (bond, beta)), Step(_TO_Z, (bond,))]
        return amplify(body, self._amplitude, self.register, self.flags, range(self.width))

    def operator(self, gram: torch.Tensor, remainder: torch.Tensor) -> torch.Tensor:
        """Return K⁺J on the register, from J†J there and the staircase's remainder N."""
        scale = torch.kron(remainder.contiguous(), torch.eye(self._levels)) * self._levels**0.5
        inverse = torch.linalg.inv(scale)
        identity = torch.eye(len(gram), dtype=gram.dtype)
        gain = amplification_gain(
            inverse.mH @ gram @ inverse, identity, (self._phase,) * 2, self._rounds
        )
        return torch.linalg.solve(gain * cmath.exp(1j * self._correction), scale)
