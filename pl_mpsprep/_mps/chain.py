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
from pl_mpsprep._mps.canonical import Canonical, balanced, canonical, largest_bond, qubit_sites
from pl_mpsprep._mps.ring import reduced, roundest_bond, schmidt_gauge, transfer_matrix
from pl_mpsprep._mps.sectors import sectors
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensors
from pl_mpsprep._pickling import stored_as

MAX_BLOCK_BOND = 16
"""A correction is dense on two bonds, so its gates grow as χ⁴."""

_CACHED_ENTRIES = 2**22  # numbers in a chain's kept transfer matrices, above which all are dropped
_CANCELLED_NORM = 1e-9  # a ring's ‖ψ‖² below this share of its largest term is rounding error
_PADDING = -1  # in place of a sector's label, for a level that no sector uses


@stored_as("Bond")
class Bond(NamedTuple):
    """The gauge of a bond between blocks: leave · diag(pair) · enter is the identity."""

    leave: Array  # the matrix that ends the block on the left
    pair: Array  # the amplitudes of the pair on the bond
    enter: Array  # the matrix that begins the block on the right


@stored_as("Chain")
@dataclass(frozen=True, eq=False)
class Chain:
    """A ring of `wires` qubits that repeats `cell`. An open chain closes by a bond of 1.

    With several sectors the tensors are block diagonal: the first wires of a bond hold the
    sector's label, and the state is the sum of the sectors' rings with the amplitudes `weights`.
    A run of wires is given by its first wire, `start`, and the number of its wires, `size`.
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
        """Return the direct sum of sectors, from each one's cell and its amplitude in the state.

        On each bond every sector is padded to the same power of two.
        """
        period = math.lcm(*(len(part.tensors) for part in parts))
        cells = []
        spectra = []
        for part in parts:
            repeats = period // len(part.tensors)
            cells.append(part.tensors * repeats)
            spectra.append(part.schmidt_values * repeats)
        ranks = tuple(tuple(len(cell[bond]) for cell in cells) for bond in range(period))
        weights = weights / np.linalg.norm(weights)
        if len(parts) == 1:
            return cls(tuple(cells[0]), tuple(spectra[0]), ranks, weights, wires)

        sector_levels = [2 ** qubits(max(bond_ranks)) for bond_ranks in ranks]
        tensors = []
        schmidt_values = []
        for site in range(period):
            left = sector_levels[site]
            right = sector_levels[(site + 1) % period]
            stack = np.array([padded(cell[site], (left, 2, right)) for cell in cells])
            block_diagonal = np.einsum("xasb,xy->xasyb", stack, np.eye(len(parts)))
            tensors.append(block_diagonal.reshape(len(parts) * left, 2, -1))
            sector_values = [padded(spectrum[site], (left,)) for spectrum in spectra]
            schmidt_values.append(np.concatenate(sector_values))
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
        return [self.cell[wire % len(self.cell)] for wire in range(start, start + size)]

    def bond_ranks(self, start: int, size: int) -> tuple[tuple[int, ...], ...]:
        """Return the sectors' ranks on the bonds of a run of wires, both ends included."""
        return tuple(self.ranks[bond % len(self.cell)] for bond in range(start, start + size + 1))

    def labels(self, bond: int) -> Array:
        """Return the sector of each level of a bond, or -1 for a level that is padding."""
        values = self.schmidt_values[bond % len(self.cell)]
        levels_per_sector = len(values) // len(self.weights)
        sector_of_level = np.arange(len(values)) // levels_per_sector
        return np.where(values > 0, sector_of_level, _PADDING)

    def amplitudes(self, bond: int) -> Array:
        """Return the weight of the sector of each level of a bond, or 0 for padding."""
        labels = self.labels(bond)
        return np.where(labels == _PADDING, 0, self.weights[labels])

    def populated(self, start: int, size: int) -> Array:
        """Mark the inputs (α, β) of a block that the pairs can produce, flattened.

        They are those whose two levels belong to the same sector.
        """
        left = self.labels(start)[:, None]
        right = self.labels(start + size)
        return ((left != _PADDING) & (left == right)).ravel()

    def bond(self, bond: int, floor: float = 0.0, share: float = 0.5) -> Bond:
        """Return the Schmidt gauge of a bond. By default its pair holds the Schmidt values.

        A `floor` lifts the pair's small amplitudes and shrinks the blocks there to match, so that
        levels of little weight cannot dominate a correction's norm. The block on the left takes
        `share` of the shrinking.
        """
        place = bond % len(self.cell)
        key = (place, floor, share)
        if key in self._bonds:
            return self._bonds[key]
        values = self.schmidt_values[place]
        pair = values
        if len(self.weights) == 1 and values.min() < floor:
            lifted = np.maximum(values, floor)
            pair = lifted / np.linalg.norm(lifted)
        used = values > 0  # the other levels are padding, and neither block reads them
        shrinking = values / np.where(used, pair, 1)
        leave = np.where(used, shrinking**share, 0)
        enter = np.zeros_like(leave)
        enter[used] = 1 / (leave[used] * pair[used])
        return self._bonds.setdefault(key, Bond(np.diag(leave), pair, np.diag(enter)))

    def transfer(self, start: int, size: int) -> Array:
        """Return the product of the transfer matrices of a run of wires."""
        start %= len(self.cell)
        if (start, size) in self._transfers:
            return self._transfers[start, size]
        if size == 1:
            result = transfer_matrix(self.cell[start])
        else:
            stop = start + size
            middle = roundest_bond(start, stop)
            result = self.transfer(start, middle - start) @ self.transfer(middle, stop - middle)
        if len(self._transfers) * result.size > _CACHED_ENTRIES:
            self._transfers.clear()
        self._transfers[start, size] = result
        return result

    def gram(self, start: int, size: int, left: Bond, right: Bond) -> Array:
        """Return J†J of a block between two gauged bonds, on its inputs (α, β), without J."""
        left_dim = self.dim(start)
        right_dim = self.dim(start + size)
        inputs = left_dim * right_dim
        # From the axes (bra α, ket α, bra β, ket β) to the matrix (bra α β, ket α β).
        transfer = self.transfer(start, size).reshape(left_dim, left_dim, right_dim, right_dim)
        ungauged = transfer.swapaxes(1, 2).reshape(inputs, -1)
        # The Kronecker product enterᵀ ⊗ leave, which np.kron is slower to form.
        gauge = (left.enter.T[:, None, :, None] * right.leave[:, None]).reshape(inputs, -1)
        return gauge.conj().T @ ungauged @ gauge

    @cached_property
    def log_norm(self) -> float:
        """The log of ‖ψ‖², which is -inf where the sum cancels to rounding error."""
        if self.is_open:
            return 0.0
        around = self.transfer(0, self.wires)
        weights = self.amplitudes(0)
        squared_norm = (np.kron(weights.conj(), weights) @ around.diagonal()).real
        if squared_norm > _CANCELLED_NORM * np.abs(around).max():
            return math.log(squared_norm)
        return -math.inf


def open_chain(tensors: Sequence[Array], noise: float = NEGLIGIBLE) -> Chain:
    """Return any MPS as an open chain. A ring's bonds then carry its closing bond too."""
    part = canonical(qubit_sites(balanced(tensors)), noise)
    return Chain.of_sectors([part], np.ones(1), len(part.tensors))


def unrolled(chain: Chain) -> Chain:
    """Return a ring as an open chain."""
    first, *others = chain.tensors(0, chain.wires)
    weighted_first = chain.amplitudes(0)[:, None, None] * first
    return open_chain([weighted_first, *others])


def chain_of(tensors: Tensors) -> Chain | None:
    """Return the chain of an MPS, or None for a ring whose bond is too large for blocks."""
    if tensors.is_open:
        return open_chain(tensors.cell, tensors.noise)
    wires = int(tensors.offsets[-1])
    cell = reduced(balanced(tensors.cell), tensors.noise)
    closing_bond = len(cell[0])
    if largest_bond(cell) > MAX_BLOCK_BOND and closing_bond > 1:
        return None
    if len(cell) == tensors.length:  # only a uniform ring is split into sectors
        return Chain.of_sectors([_gauged_by_wire(cell)], np.ones(1), wires)
    found = sectors(cell[0], tensors.length)
    parts = [_gauged_by_wire(sector.cell) for sector in found]
    # The gauge takes a factor out of each repeat of a cell, which the sector's weight makes up for.
    scales = [math.exp(part.log_scale * wires / len(part.tensors)) for part in parts]
    weights = np.array([sector.weight for sector in found]) * scales
    return Chain.of_sectors(parts, weights, wires)


def _gauged_by_wire(cell: Sequence[Array]) -> Canonical:
    """Return a ring's cell in the Schmidt gauge, with a tensor for each wire."""
    return schmidt_gauge(reduced(qubit_sites(cell)))
