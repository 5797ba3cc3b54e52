"""A block of a chain, as the map J = V C from its two bonds to its wires.

α is the left bond and β the right one. V is an isometry, and C = sqrt(J†J) the correction.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pl_mpsprep._constructions.factor import Factored, factored
from pl_mpsprep._constructions.skeleton import Ranks, end_registers
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.chain import Bond, Chain
from pl_mpsprep._pickling import stored_as

FLAT = 1e-11
"""A block needs no correction if every eigenvalue of its J†J is so close to 1."""

SINGULAR = 3e-7
"""An inverse leaves out singular values below this fraction of the largest. They hold a part of
the state whose weight is the square of this."""


@stored_as("Block")
@dataclass(frozen=True, eq=False)
class Block:
    """The `size` wires of a chain from `start`.

    Attributes:
        left, right: the gauges of its two bonds.
        offset: the number that its steps give to its first wire. It is 0 but for a part of a block.
    """

    chain: Chain
    start: int
    size: int
    left: Bond
    right: Bond
    offset: int = 0

    @property
    def wires(self) -> range:
        """The block's wires, as its steps number them."""
        return range(self.offset, self.offset + self.size)

    @cached_property
    def widths(self) -> tuple[int, int]:
        """The numbers of wires that α and β take."""
        return self.chain.width(self.start), self.chain.width(self.start + self.size)

    @property
    def register(self) -> tuple[int, ...]:
        """The wires of α and then β."""
        return tuple(self.offset + wire for wire in end_registers(self.size, *self.widths))

    @property
    def spare(self) -> range:
        """The wires between α and β, which start in |0>."""
        left_width, right_width = self.widths
        return range(self.wires.start + left_width, self.wires.stop - right_width)

    def part(self, first: int, stop: int) -> "Block":
        """Return the block of the wires from `first` to `stop`, counted from this block's first.

        A bond that it shares with this block keeps its gauge, and a new one has the Schmidt gauge.
        """
        left = self.left
        if first > 0:
            left = self.chain.bond(self.start + first)
        right = self.right
        if stop < self.size:
            right = self.chain.bond(self.start + stop)
        return Block(self.chain, self.start + first, stop - first, left, right, self.offset + first)

    @property
    def is_staircase(self) -> bool:
        """Whether J is an isometry by the gauge alone: on an open chain, with a trivial bond."""
        return self.chain.is_open and 0 in self.widths

    @cached_property
    def ranks(self) -> Ranks:
        """The ranks of the block's bonds."""
        return self.chain.bond_ranks(self.start, self.size)

    def tensors(self) -> list[Array]:
        """Return the tensors whose product is J: one for each wire, with the gauges at the ends."""
        tensors = self.chain.tensors(self.start, self.size)
        tensors[0] = np.tensordot(self.left.enter, tensors[0], 1)
        tensors[-1] = tensors[-1] @ self.right.leave
        return tensors

    def factored(self, *, tree: bool = False, gathered: bool = False) -> Factored:
        """Return J = V R. The keywords choose the kind of V, as in `skeleton`."""
        return factored(self.tensors(), self.ranks, self.wires, tree=tree, gathered=gathered)

    @cached_property
    def gram(self) -> Array:
        """J†J, a matrix on (α, β) whose square root is the paper's correction C."""
        if self.is_staircase:
            return np.eye(len(self.left.pair) * len(self.right.pair), dtype=complex)
        return self.chain.gram(self.start, self.size, self.left, self.right)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of J†J on the inputs that pairs can produce, in ascending order."""
        populated = self.chain.populated(self.start, self.size)
        return np.linalg.eigvalsh(self.gram[np.ix_(populated, populated)])

    def across(self, operator: Any) -> Any:
        """Return an operator on (α, β), with the pair on its right, as a transfer matrix.

        The product of these along the chain gives <pairs|⊗ operators|pairs>. The operator may be
        numpy or torch.
        """
        left_dim = len(self.left.pair)
        right_dim = len(self.right.pair)
        # The indices (α, β; α', β') are regrouped as (α, α'; β, β').
        regrouped = operator.reshape((left_dim, right_dim, left_dim, right_dim)).swapaxes(1, 2)
        transfer = regrouped.reshape(left_dim**2, -1)
        weights = np.outer(self.right.pair, self.right.pair).ravel()
        if torch.is_tensor(operator):
            return transfer * torch.tensor(weights)
        return transfer * weights

    @property
    def is_flat(self) -> bool:
        """Whether C is the identity to rounding error, so that the block needs no correction."""
        return bool(np.abs(self.spectrum - 1).max() < FLAT)


def schmidt_block(chain: Chain, start: int, size: int) -> Block:
    """Return the block of `size` wires from `start`, in the Schmidt gauge."""
    return Block(chain, start, size, chain.bond(start), chain.bond(start + size))
