"""The spin of fermions, and the ways to read a Hamiltonian's wires as spin-orbitals.

An order is an array of all the sites, as they follow one another along the Jordan-Wigner string.
"""

from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import weighted_bits
from pl_mpsprep._mps.ground.paulis import (
    Paulis,
    combination,
    commute,
    hermitian,
    is_diagonal,
    last_bit,
    product,
    site_bit,
)

_SAME_WEIGHT = 1e-6  # by which two sites of one spin may differ in their conserved weights


class SpinReading(NamedTuple):
    """A way to read the wires as spin-orbitals, under which S_z is conserved."""

    weights: Array  # of 2 S_z: +1 on the sites that are up, and -1 on those that are down
    total: Paulis  # S², or an empty sum if that is not conserved
    alternates: bool  # up, down, up, …
    is_evident: bool  # the Hamiltonian shows that these are fermions, even without strings


def spin_squared(bits: Sequence[int], orbitals: Iterable[tuple[int, int]]) -> Paulis:
    """Return the total spin S² of fermions.

    Args:
        bits: the mask of each spin-orbital, along the Jordan-Wigner string.
        orbitals: the places in `bits` of each orbital's two spins, the earlier one first.
    """
    # These are 4 S_x, 4 S_y and 4 S_z, up to their signs.
    x: Paulis = {}
    y: Paulis = {}
    z: Paulis = {}
    for first, second in orbitals:
        up = bits[first]
        down = bits[second]
        both = up | down
        string = sum(bits[first + 1 : second])  # the mask of the Zs between the two
        x[both, string] = 1
        x[both, string | both] = -1
        y[both, string | up] = 1j
        y[both, string | down] = -1j
        z[0, up] = -1
        z[0, down] = 1
    return hermitian(combination((1 / 16, product(part, part)) for part in (x, y, z)))


def _bits_along(order: Array) -> list[int]:
    """Return the mask of each site in an order."""
    return [site_bit(site, len(order)) for site in order.tolist()]


def has_string(paulis: Paulis, order: Array) -> bool:
    """Tell whether some hop carries a Z on just the sites between its ends, as a fermion's does."""
    after = {}  # for each site's mask, that of all the sites after it in the order
    later = 0
    for bit in reversed(_bits_along(order)):
        after[bit] = later
        later |= bit
    for flips, signs in paulis:
        if flips.bit_count() != 2:
            continue
        one_end = last_bit(flips)
        other_end = flips - one_end
        between = (after[one_end] ^ after[other_end]) & ~flips
        z_sites = signs & ~flips
        if between and z_sites == between:
            return True
    return False


def spin_readings(
    paulis: Paulis, orders: Sequence[Array], conserved_weights: Array
) -> Iterator[SpinReading]:
    """Yield the readings of the wires under which a Hamiltonian conserves S_z.

    Along each order, the spins may alternate or stand in two blocks. Last, the charges themselves
    may split the sites into two equal groups. `conserved_weights` is (sites, charges), with a
    basis of the weights of all the conserved charges.
    """
    width, charge_count = conserved_weights.shape
    if width % 2 == 0:
        for order in orders:
            for alternates in (True, False):
                reading = _reading_along(paulis, order, alternates)
                if reading is not None:
                    yield reading
    if charge_count == 2:  # perhaps the numbers of up and of down electrons
        distance_from_first = np.abs(conserved_weights - conserved_weights[0]).max(axis=1)
        weights = np.where(distance_from_first < _SAME_WEIGHT, 1, -1)
        if weights.sum() == 0 and commute(paulis, weighted_bits(weights)):
            yield SpinReading(weights, total={}, alternates=False, is_evident=False)


def _reading_along(paulis: Paulis, order: Array, alternates: bool) -> SpinReading | None:
    """Read an order as up, down, up, …, or else as two blocks. Return None if S_z is not kept."""
    half = len(order) // 2
    if alternates:
        orbitals = [(2 * k, 2 * k + 1) for k in range(half)]
    else:
        orbitals = [(k, half + k) for k in range(half)]
    weights = np.zeros(len(order), int)
    for up, down in orbitals:
        weights[order[up]] = 1
        weights[order[down]] = -1
    if not commute(paulis, weighted_bits(weights)):
        return None
    bits = _bits_along(order)
    total = spin_squared(bits, orbitals)
    if not commute(paulis, total):
        return SpinReading(weights, {}, alternates, is_evident=False)
    orbital_masks = [bits[up] | bits[down] for up, down in orbitals]
    is_evident = not is_diagonal(paulis) or _is_atomic(paulis, orbital_masks)
    return SpinReading(weights, total, alternates, is_evident)


def _is_atomic(paulis: Paulis, orbital_masks: Sequence[int]) -> bool:
    """Tell whether a diagonal sum couples each orbital's two wires, and ignores their spin.

    Hubbard's atomic limit does. MaxCut on a square and a ramp of fields merely conserve an S².
    """
    for both in orbital_masks:
        has_zz = (0, both) in paulis
        spin_flip: Paulis = {(both, 0): 1, (both, both): -1}  # XX + YY
        if not (has_zz and commute(paulis, spin_flip)):
            return False
    return True
