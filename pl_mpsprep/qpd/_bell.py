"""The paper's O(qχ³) isometry: a staircase, a Bell measurement and amplification.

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
from pl_mpsprep._linalg import Array, completed, padded
from pl_mpsprep._mps.live import wire_sites
from pl_mpsprep._mps.tensors import as_numpy
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.gates import Gate, Gates

_PLUS_TO_ZERO = Fixed(Gates(1, (Gate("RY", (0,), -math.pi / 2),)))
# Eigenvalues of a metric up to this fraction of the largest count as 0.
_NULL_DIRECTION = 1e-12


@stored_as("Bell")
class Bell:
    """The circuit around one block, on wires from 0. Its work wires follow the block's own.

    Attributes:
        flags: the wires of the staircase's last bond, and then those of β. All must read 0.
        register: the wires of α, which are the block's first, and then those of β.
        width: the number of wires in all.
    """

    def __init__(self, block: Block) -> None:
        self._block = block
        self._alpha_width, beta_width = block.widths
        self._levels = 2**beta_width
        self._amplitude = 1 / math.sqrt(max(block.ranks[-1]) * self._levels)  # of the projection
        self._rounds = rounds_for(self._amplitude)
        self._phase, self._global_phase = phases(self._amplitude, self._rounds)
        self.flags = range(block.size, block.size + 2 * beta_width)
        self.register = (*range(self._alpha_width), *self.flags[beta_width:])
        self.width = self.flags.stop
        if self._phase != math.pi:  # a reflection by another phase gets a spare wire
            self.width += 1

    def filling(self, tensors: Sequence[torch.Tensor]) -> torch.Tensor:
        """Return rows of J's first tensor for the unused states of α's wires, and 0 for the rest.

        The amplification acts on all of them, so even unused ones need a definite image. The new
        rows are orthogonal to the used ones and as long, in the metric of the later `tensors`.

        ValueError is raised if the later tensors leave too few directions for that many rows.
        """
        pair = self._block.left.pair
        first = tensors[0]
        is_used = padded(pair, (2**self._alpha_width,)) > 0
        result = torch.zeros((len(is_used), *first.shape[1:]), dtype=torch.complex128)
        if is_used.all():
            return result
        root = _metric_root(tensors)
        used_rows = (as_numpy(first)[pair > 0] @ root).reshape(is_used.sum(), -1)
        if used_rows.shape[1] < len(is_used):
            raise ValueError(
                f"isometry='bell' cannot fill the bond before wire {self._block.start}, whose "
                "dimension does not fill its wires and falls right after it. Use isometry='seq'."
            )
        used_basis, _ = np.linalg.qr(used_rows.T)
        new_rows = completed(used_basis).T[len(used_rows) : len(is_used)]
        new_rows = new_rows.reshape(len(new_rows), first.shape[1], -1) @ np.linalg.pinv(root)
        result[torch.tensor(~is_used)] = torch.tensor(new_rows * np.linalg.norm(used_rows[0]))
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
            # This takes the Bell state of the two wires to |00>.
            body += [Step(CNOT, (bond, beta)), Step(_PLUS_TO_ZERO, (bond,))]
        return amplify(body, self._amplitude, self.register, self.flags, range(self.width))

    def operator(self, gram: torch.Tensor, remainder: torch.Tensor) -> torch.Tensor:
        """Return K⁺J on the register, from J†J there and the staircase's remainder N on α."""
        # K₀ = J · scale⁻¹
        scale = torch.kron(remainder.contiguous(), torch.eye(self._levels)) * self._levels**0.5
        inverse = torch.linalg.inv(scale)
        success = inverse.mH @ gram @ inverse  # K₀†K₀
        identity = torch.eye(len(gram), dtype=gram.dtype)
        gain = amplification_gain(success, identity, (self._phase, self._phase), self._rounds)
        return torch.linalg.solve(gain * cmath.exp(1j * self._global_phase), scale)


def _metric_root(tensors: Sequence[torch.Tensor]) -> Array:
    """Return R, such that R R† holds the overlaps of what all but the first tensor make of a bond.

    That is the bond after the first tensor. R has a column for each direction that they keep.
    """
    metric = torch.eye(tensors[-1].shape[2], dtype=torch.complex128)
    for tensor in reversed(tensors[1:]):
        metric = torch.einsum("asb,bc,dsc->ad", tensor.detach(), metric, tensor.detach().conj())
    values, vectors = np.linalg.eigh(metric.numpy())
    is_kept = values > _NULL_DIRECTION * values[-1]
    return (vectors * np.sqrt(np.abs(values)))[:, is_kept]
