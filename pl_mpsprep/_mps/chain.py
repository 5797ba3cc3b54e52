"""An MPS as the protocols see it: qubit sites in the Schmidt gauge, with blocks between bonds.

A block between the bonds a and b is the map J = enter_a · A…A · leave_b from (α, β) to its wires.
The state is ⊗J applied to one pair Σ_γ pair_γ |γ>|γ> on each bond between blocks.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, padded, qubits
from pl_mpsprep._mps.canonical import Canonical, balanced, canonical, qubit_sites
from pl_mpsprep._mps.ring import reduced, schmidt_gauge, sectors, transfer_matrix
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensors
from pl_mpsprep._pickling import stored_as

MAX_BLOCK_BOND = 16
"""A correction is dense on two bonds, so its gates grow as χ⁴."""

_CACHED_ENTRIES = 1 << 22


@stored_as("Bond")
class Bond(NamedTuple):
    """The gauge of a bond between blocks: leave · diag(pair) · enter is the identity."""

    leave: Array
    pair: Array
    enter: Array


@stored_as("Chain")
@dataclass(frozen=True, eq=False)
class Chain:
    """A ring of `wires` qubits that repeats `cell`. An open chain closes by a bond of 1.

    With several sectors the tensors are block diagonal: the first wires of a bond hold the
    sector's label, and the state is the sum of the sectors' rings with the amplitudes `weights`.
    """

    cell: tuple[Array, ...]
    schmidt_values: tuple[Array, ...]  # normalised within each sector
    ranks: tuple[tuple[int, ...], ...]  # of each bond of the cell, in each sector
    weights: Array
    wires: int
    _bonds: dict[tuple[int, float, float], Bond] = field(default_factory=dict, repr=False)
    _transfers: dict[tuple[int, int], Array] = field(default_factory=dict, repr=False)

    @classmethod
    def of_sectors(cls, parts: Sequence[Canonical], weights: Array, wires: int) -> "Chain":
        """Return the direct sum of sectors."""
        period = math.lcm(*(len(part.tensors) for part in parts))
        cells = [part.tensors * (period // len(part.tensors)) for part in parts]
        spectra = [part.schmidt_values * (period // len(part.tensors)) for part in parts]
        ranks = tuple(tuple(len(cell[k]) for cell in cells) for k in range(period))
        weights = weights / np.linalg.norm(weights)
        if len(parts) == 1:
            return cls(tuple(cells[0]), tuple(spectra[0]), ranks, weights, wires)
        sizes = [1 << qubits(max(rank)) for rank in ranks]
        tensors, schmidt_values = [], []
        for k, (left, right) in enumerate(zip(sizes, sizes[1:] + sizes[:1])):
            stack = np.array([padded(cell[k], (left, 2, right)) for cell in cells])
            summed = np.einsum("xasb,xy->xasyb", stack, np.eye(len(parts)))
            tensors.append(summed.reshape(len(parts) * left, 2, -1))
            schmidt_values.append(
                np.concatenate([padded(spectrum[k], (left,)) for spectrum in spectra])
            )
        return cls(tuple(tensors), tuple(schmidt_values), ranks, weights, wires)

    @property
    def is_open(self) -> bool:
        """Whether bond 0 is trivial. The gauge is then exact, and not only a fixed point."""
        return len(self.cell[0]) == 1

    @property
    def label_width(self) -> int:
        """The wires that hold a sector's label."""
        return qubits(len(self.weights))

    @cached_property
    def dims(self) -> Array:
        """The dimension of each bond of the cell."""
        return np.array([len(tensor) for tensor in self.cell])

    def dim(self, bond: int) -> int:
        """Return the dimension of a bond."""
        return len(self.cell[bond % len(self.cell)])

    def width(self, bond: int) -> int:
        """Return the wires of a bond's register."""
        return qubits(self.dim(bond))

    def tensors(self, start: int, size: int) -> list[Array]:
        """Return the tensors of a run of wires."""
        return [self.cell[k % len(self.cell)] for k in range(start, start + size)]

    def bond_ranks(self, start: int, size: int) -> tuple[tuple[int, ...], ...]:
        """Return the sectors' ranks on the bonds of a run of wires, both ends included."""
        return tuple(self.ranks[k % len(self.cell)] for k in range(start, start + size + 1))

    def labels(self, bond: int) -> Array:
        """Return the sector of each level of a bond, or -1 for a level that is padding."""
        values = self.schmidt_values[bond % len(self.cell)]
        return np.where(values > 0, np.arange(len(values)) * len(self.weights) // len(values), -1)

    def amplitudes(self, bond: int) -> Array:
        """Return the weight of the sector of each level of a bond."""
        return np.append(self.weights, 0)[self.labels(bond)]

    def populated(self, start: int, size: int) -> Array:
        """Mark the inputs (α, β) of a block that the pairs can produce."""
        left, right = self.labels(start)[:, None], self.labels(start + size)
        return ((left >= 0) & (left == right)).ravel()

    def bond(self, bond: int, floor: float = 0.0, share: float = 0.5) -> Bond:
        """Return the Schmidt gauge of a bond.

        A `floor` lifts the pair's small amplitudes and shrinks the blocks there to match, so that
        levels of little weight cannot dominate a correction's norm. The block on the left takes
        `share` of the shrinking.
        """
        if (key := (bond % len(self.cell), floor, share)) in self._bonds:
            return self._bonds[key]
        values = self.schmidt_values[key[0]]
        used = values > 0
        pair = values
        if len(self.weights) == 1 and values.min() < floor:
            pair = np.maximum(values, floor) / np.linalg.norm(np.maximum(values, floor))
        leave = used * (values / np.where(used, pair, 1)) ** share
        enter = used / np.where(used, leave * pair, 1)
        return self._bonds.setdefault(key, Bond(np.diag(leave), pair, np.diag(enter)))

    def transfer(self, start: int, size: int) -> Array:
        """Return the product of the transfer matrices of a run of wires."""
        period = len(self.cell)
        start %= period
        if (start, size) in self._transfers:
            return self._transfers[start, size]
        if size == 1:
            result = transfer_matrix(self.cell[start])
        else:
            # Cutting at the roundest position lets overlapping runs share their parts.
            last = start + size - 1
            shift = (start ^ last).bit_length() - 1
            first = (last >> shift << shift) - start
            result = self.transfer(start, first) @ self.transfer(start + first, size - first)
        if len(self._transfers) * result.size > _CACHED_ENTRIES:
            self._transfers.clear()
        self._transfers[start, size] = result
        return result

    def gram(self, start: int, size: int, left: Bond, right: Bond) -> Array:
        """Return J†J of a block, without forming J."""
        a, b = self.dim(start), self.dim(start + size)
        plain = self.transfer(start, size).reshape(a, a, b, b).swapaxes(1, 2).reshape(a * b, -1)
        gauge = (left.enter.T[:, None, :, None] * right.leave[:, None]).reshape(a * b, -1)
        return gauge.conj().T @ plain @ gauge

    @cached_property
    def log_norm(self) -> float:
        """The log of ‖ψ‖², which is -inf where the sum cancels to rounding error."""
        if self.is_open:
            return 0.0
        around = self.transfer(0, self.wires)
        weights = self.amplitudes(0)
        norm = (np.kron(weights.conj(), weights) @ around.diagonal()).real
        return math.log(norm) if norm > 1e-9 * np.abs(around).max() else -math.inf


def open_chain(tensors: Sequence[Array], noise: float = NEGLIGIBLE) -> Chain:
    """Return any MPS as an open chain. A ring's bonds then carry its closing bond too."""
    part = canonical(qubit_sites(balanced(tensors)), noise)
    return Chain.of_sectors([part], np.ones(1), len(part.tensors))


def unrolled(chain: Chain) -> Chain:
    """Return a ring as an open chain."""
    first, *others = chain.tensors(0, chain.wires)
    return open_chain([chain.amplitudes(0)[:, None, None] * first, *others])


def chain_of(tensors: Tensors) -> Chain | None:
    """Return the chain of an MPS, or None for a ring whose bond is too large for blocks."""
    wires = int(tensors.offsets[-1])
    if tensors.is_open:
        return open_chain(tensors.cell, tensors.noise)
    cell = reduced(balanced(tensors.cell), tensors.noise)
    if max(map(len, cell)) > MAX_BLOCK_BOND and len(cell[0]) > 1:
        return None
    if len(cell) == tensors.length:
        return Chain.of_sectors([schmidt_gauge(reduced(qubit_sites(cell)))], np.ones(1), wires)
    found = sectors(cell[0], tensors.length)
    parts = [schmidt_gauge(reduced(qubit_sites(sector.cell))) for sector in found]
    scales = [math.exp(part.log_scale * wires / len(part.tensors)) for part in parts]
    return Chain.of_sectors(parts, np.array([sector.weight for sector in found]) * scales, wires)
