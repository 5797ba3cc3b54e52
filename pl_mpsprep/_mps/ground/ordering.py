"""An order of the sites in which a Hamiltonian's couplings are short, and the move to that order.

An order lists the given sites in their new sequence. The load of a bond is the sum of the
couplings that cross it, and an order's cost is the norm of its loads.

Qubits are only renumbered. Fermions are exchanged, so that their Jordan-Wigner strings follow the
new order: that is a CZ on each two sites that pass each other.
"""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import coo_array, csr_array
from scipy.sparse.csgraph import connected_components, laplacian, reverse_cuthill_mckee

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.canonical import largest_bond
from pl_mpsprep._mps.evolution import SWAP, after_gates, exchanges
from pl_mpsprep._mps.ground.paulis import Paulis, largest, last_bit, site_bit, sites_in

_PASSES = 20  # of moves of single sites, at most
_REAL_GAIN = 1e-9  # the share of a cost that a move must save, so that rounding decides nothing
_WORTHWHILE = 0.98  # the share of the given order's cost below which another order replaces it
_START_BOND = 128  # a start is only a first guess, so it is cut to this on its way
_FERMIONIC_SWAP = SWAP @ np.diag([1, 1, 1, -1])


def _string(flips: int) -> int:
    """Return the mask of the Zs that Jordan-Wigner puts before some flips of fermions."""
    string = 0
    while flips:
        bit = last_bit(flips)
        string ^= -2 * bit  # all the higher bits
        flips -= bit
    return string


class Couplings:
    """How strongly a Hamiltonian joins each two sites.

    A word on k sites gives each two of them 1 / (k - 1) of its coefficient's size. The strings of
    fermions do not count, since they follow the order.
    """

    def __init__(self, paulis: Paulis, width: int, *, is_fermionic: bool) -> None:
        scale = largest(paulis)
        matrix = np.zeros((width, width))
        for (flips, signs), value in paulis.items():
            if is_fermionic:
                signs = (signs ^ _string(flips)) % 2**width
            sites = sites_in(flips | signs, width)
            if len(sites) > 1:
                matrix[np.ix_(sites, sites)] += abs(value) / scale / (len(sites) - 1)
        np.fill_diagonal(matrix, 0)
        self._graph = csr_array(matrix)
        self._pairs = coo_array(np.triu(matrix))
        self._given = np.arange(width)

    def best_order(self) -> list[int]:
        """Return the cheapest order that is found, or the given one if that is about as cheap."""
        by_breadth = reverse_cuthill_mckee(self._graph, symmetric_mode=True)
        starts = (self._given, by_breadth, self._spectral_order())
        best = min((self._improved(start) for start in starts), key=self._cost)
        if self.relative_cost(best) > _WORTHWHILE:
            return self._given.tolist()
        if best[0] > best[-1]:  # its mirror image costs the same
            best = best[::-1]
        return best.tolist()

    def relative_cost(self, order: Sequence[int] | Array) -> float:
        """Return an order's cost as a share of the given order's."""
        if self._pairs.nnz == 0:
            return 1.0
        return self._cost(np.asarray(order)) / self._cost(self._given)

    def _cost(self, order: Array) -> float:
        return float(np.linalg.norm(self._loads(order)))

    def _loads(self, order: Array) -> Array:
        """Return the load of the bond after each place. The last is zero."""
        place = np.empty_like(order)
        place[order] = self._given
        ends = place[self._pairs.row], place[self._pairs.col]
        opened = np.bincount(np.minimum(*ends), self._pairs.data, len(order))
        closed = np.bincount(np.maximum(*ends), self._pairs.data, len(order))
        return np.cumsum(opened - closed)

    def _spectral_order(self) -> Array:
        """Return the connected parts one after another, each sorted by its Fiedler vector."""
        count, part_of = connected_components(self._graph, directed=False)
        parts = []
        for part in range(count):
            sites = np.flatnonzero(part_of == part)
            if len(sites) > 2:
                matrix = laplacian(self._graph[sites][:, sites].toarray())
                _, fiedler = eigh(matrix, subset_by_index=(1, 1))
                sites = sites[np.argsort(fiedler[:, 0], kind="stable")]
            parts.append(sites)
        return np.concatenate(parts)

    def _improved(self, order: Array) -> Array:
        """Move each site in turn to its best place, until none moves."""
        for _ in range(_PASSES):
            before = order
            for site in before:
                order = self._with_site_moved(order, site)
            if order is before:
                break
        return order

    def _with_site_moved(self, order: Array, site: int) -> Array:
        """Return the order with one site at its best place, or the same object if it is there."""
        others = order[order != site]
        # A bond's load depends only on which side of it the site is. So two orders give them all.
        if_later = self._loads(np.append(others, site)) ** 2
        if_earlier = self._loads(np.append(site, others)) ** 2
        bonds_before = np.cumsum(if_later) - if_later
        bonds_after = np.cumsum(if_earlier[::-1])[::-1]
        squared_costs = bonds_before + bonds_after  # for each place of the site
        best_place = np.argmin(squared_costs)
        present = squared_costs[order == site].item()
        if squared_costs[best_place] < (1 - _REAL_GAIN) * present:
            return np.insert(others, best_place, site)
        return order


class Reordering:
    """Takes operators and states to an order of the sites."""

    def __init__(self, order: Sequence[int], *, is_fermionic: bool) -> None:
        self._order = order
        self._is_fermionic = is_fermionic
        width = len(order)
        places = np.argsort(order).tolist()
        self._new_bits = [site_bit(place, width) for place in places]  # of each given site
        self._passed = [0] * width  # for each given site, the new mask of the fermions it passes
        if is_fermionic:
            for site, place in enumerate(places):
                earlier_before = sum(self._new_bits[:site])
                earlier_now = 2**width - 2 * site_bit(place, width)
                self._passed[site] = earlier_before ^ earlier_now

    def of_sum(self, paulis: Paulis) -> Paulis:
        """Return the same operator in the new order."""
        width = len(self._order)
        result = {}
        for (flips, signs), value in paulis.items():
            new_flips = 0
            new_signs = 0
            for site in sites_in(flips, width):
                if new_signs & self._new_bits[site]:  # its X passes a Z of the earlier flips
                    value = -value
                new_flips |= self._new_bits[site]
                new_signs ^= self._passed[site]
            for site in sites_in(signs, width):
                new_signs ^= self._new_bits[site]
            result[new_flips, new_signs] = value
        return result

    def of_start(self, chain: list[Array]) -> list[Array]:
        """Return about the same right-canonical chain in the new order. It may be empty."""
        if not chain:
            return chain
        is_basis_state = all(np.count_nonzero(tensor) == 1 for tensor in chain)
        if is_basis_state and largest_bond(chain) == 1:
            return [chain[site] for site in self._order]
        swap = _FERMIONIC_SWAP if self._is_fermionic else SWAP
        swaps = [(swap, pair) for pair in exchanges(self._order)]
        moved, _ = after_gates(chain, swaps, _START_BOND)
        return moved
