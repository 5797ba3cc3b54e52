"""A block of a chain, as the map J = V C from its two bonds to its wires.

The correction C is block-encoded with only the gates that its herald needs. With C = U S W†, only
W† and a multiplexed RY come before the herald. U joins the next isometry.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch

from pl_mpsprep._circuit.description import Damping, Isometry, Step
from pl_mpsprep._constructions.factor import Factored, Ranks, end_registers, factored
from pl_mpsprep._linalg import Array, dagger, orthonormalised, padded, svd
from pl_mpsprep._mps.chain import Bond, Chain
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._synthesis.target import Shape

FLAT = 1e-11
SINGULAR = 3e-7
"""An inverse leaves out singular values below this fraction of the largest. They hold a part of
the state whose weight is the square of this."""

_EMPTY = 1e-13


@stored_as("Block")
@dataclass(frozen=True, eq=False)
class Block:
    """The wires of a chain from `start`, which steps number from `offset`."""

    chain: Chain
    start: int
    size: int
    left: Bond
    right: Bond
    offset: int = 0

    @property
    def wires(self) -> range:
        """The block's wires."""
        return range(self.offset, self.offset + self.size)

    @cached_property
    def widths(self) -> tuple[int, int]:
        """The wires that α and β take."""
        return self.chain.width(self.start), self.chain.width(self.start + self.size)

    @property
    def register(self) -> tuple[int, ...]:
        """The wires of α and then β."""
        return tuple(self.offset + wire for wire in end_registers(self.size, *self.widths))

    @property
    def spare(self) -> range:
        """The wires between α and β, which start in |0>."""
        return range(self.wires.start + self.widths[0], self.wires.stop - self.widths[1])

    def part(self, first: int, stop: int) -> "Block":
        """Return the block of some of these wires, in the Schmidt gauge at any new bond."""
        left = self.chain.bond(self.start + first) if first else self.left
        right = self.chain.bond(self.start + stop) if stop < self.size else self.right
        return Block(self.chain, self.start + first, stop - first, left, right, self.offset + first)

    @property
    def is_staircase(self) -> bool:
        """Whether J is an isometry by the gauge alone, as at the ends of an open chain."""
        return self.chain.is_open and 0 in self.widths

    @cached_property
    def ranks(self) -> Ranks:
        """The ranks of the block's bonds."""
        return self.chain.bond_ranks(self.start, self.size)

    def tensors(self) -> list[Array]:
        """Return the tensors whose product is J."""
        tensors = self.chain.tensors(self.start, self.size)
        tensors[0] = np.tensordot(self.left.enter, tensors[0], 1)
        tensors[-1] = tensors[-1] @ self.right.leave
        return tensors

    def factored(self, **kind: bool) -> Factored:
        """Return J = V R, with V of a kind that `skeleton` knows."""
        return factored(self.tensors(), self.ranks, self.wires, **kind)

    @cached_property
    def gram(self) -> Array:
        """J†J, whose square root is the paper's correction C."""
        if self.is_staircase:
            return np.eye(len(self.left.pair) * len(self.right.pair), dtype=complex)
        return self.chain.gram(self.start, self.size, self.left, self.right)

    @cached_property
    def spectrum(self) -> Array:
        """The eigenvalues of J†J on the inputs that pairs can produce, in ascending order."""
        populated = self.chain.populated(self.start, self.size)
        return np.linalg.eigvalsh(self.gram[np.ix_(populated, populated)])

    def across(self, operator: Any) -> Any:
        """Return an operator on (α, β), with the pair on its right, as a map from bond to bond.

        The operator may be numpy or torch.
        """
        left, right = self.left.pair, self.right.pair
        weights = np.outer(right, right).ravel()
        # The indices (α, β; α', β') are regrouped as (α, α'; β, β').
        regrouped = operator.reshape((len(left), len(right)) * 2).swapaxes(1, 2)
        transfer = regrouped.reshape(len(left) ** 2, -1)
        return transfer * (torch.tensor(weights) if torch.is_tensor(operator) else weights)

    @property
    def is_flat(self) -> bool:
        """Whether C is the identity to rounding error, so that the block needs no correction."""
        return bool(np.abs(self.spectrum - 1).max() < FLAT)


def schmidt_block(chain: Chain, start: int, size: int) -> Block:
    """Return a block in the Schmidt gauge."""
    return Block(chain, start, size, chain.bond(start), chain.bond(start + size))


def rotation_shape(width: int, rank: int, *, inner: bool = True) -> Shape:
    """Return the shape of W†.

    Inside a block's isometry, the piece after the damping undoes its phases. A block's own
    correction is exact instead, so that each stage that users see can be lowered on its own.
    """
    return Shape(width, tuple(range(width)), rank, free_phases=inner)


@dataclass(frozen=True)
class BlockEncoding:
    """matrix = norm · rest · diag(amplitudes) · rotation, with no rotation if none is needed."""

    rotation: Array | None
    amplitudes: Array
    rest: Array
    norm: float

    def steps(
        self, register: Sequence[int], ancilla: int, scale: float = 1.0, *, inner: bool = True
    ) -> list[Step]:
        """Return steps that apply scale · diag(amplitudes) · rotation if the ancilla reads 0."""
        steps = [Step(Damping(np.minimum(1, scale * self.amplitudes)), (*register, ancilla))]
        if self.rotation is not None:
            shape = rotation_shape(len(register), int(self.rotation.any(axis=1).sum()), inner=inner)
            steps.insert(0, Step(Isometry(self.rotation, shape), tuple(register)))
        return steps


def has_orthogonal_columns(gram: Array) -> bool:
    """Tell whether M†M shows the columns of M to be orthogonal, but for those that are empty."""
    norms = np.sqrt(np.abs(gram.diagonal()))
    kept = norms > _EMPTY * norms.max()
    cosines = gram[np.ix_(kept, kept)] / np.outer(norms[kept], norms[kept])
    return bool(np.abs(cosines - np.eye(len(cosines))).max() < 1e-10)


def block_encoding(matrix: Array, *, after_frames: bool = False) -> BlockEncoding:
    """Split a matrix whose columns are the basis states of a register.

    Orthogonal columns need no W†, unless it has to undo the frames of earlier pieces.
    """
    rows, size = matrix.shape
    norms = np.linalg.norm(matrix, axis=0)
    if not after_frames and has_orthogonal_columns(dagger(matrix) @ matrix):
        kept = norms > _EMPTY * norms.max()
        rest = np.zeros((rows, size), dtype=complex)
        rest[:, kept] = orthonormalised(matrix[:, kept])
        return BlockEncoding(None, norms * kept / norms.max(), rest, float(norms.max()))
    left, values, right = svd(matrix)
    amplitudes = padded(values / values[0], (size,))
    return BlockEncoding(
        padded(right, (size, size)), amplitudes, padded(left, (rows, size)), values[0]
    )
