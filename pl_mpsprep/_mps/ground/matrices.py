"""The action of a sum of Pauli words on amplitudes, with a stored matrix or without.

A basis is a sorted array of basis states, each an integer whose highest bit is the first wire. A
vector has an amplitude for each of them. What an operator sends outside the basis is dropped.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import cache

import numpy as np
from scipy.sparse import csr_array

from pl_mpsprep._cache import jitted
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.paulis import ROUNDING, Paulis, largest, signs_on

LinearMap = Callable[[Array], Array]

_BATCH = 1024  # rows that the kernel takes through all the words at once, to stay in the cache
_CANCELLED = 1e-13  # an entry below this is zero, for an operator whose largest coefficient is 1


def matrix_on(paulis: Paulis, basis: Array) -> csr_array:
    """Return the sparse matrix of an operator between the states of a basis."""
    terms_by_flips = defaultdict(list)
    for (flips, signs), value in paulis.items():
        terms_by_flips[flips].append((signs, value))
    floor = ROUNDING * largest(paulis)
    all_values = [np.zeros(0)]
    all_rows = [np.zeros(0, np.int32)]
    all_columns = [np.zeros(0, np.int32)]
    for flips, terms in terms_by_flips.items():
        # The row of each flipped state. One past the end wraps round, and then fails to match.
        rows = np.searchsorted(basis, basis ^ flips) % len(basis)
        columns = np.flatnonzero(basis[rows] == (basis ^ flips))
        states = basis[columns]
        values = np.asarray(sum(value * signs_on(states, signs) for signs, value in terms))
        is_kept = np.abs(values) > floor
        columns = columns[is_kept]
        all_values.append(values[is_kept])
        all_rows.append(rows[columns].astype(np.int32))
        all_columns.append(columns.astype(np.int32))
    places = (np.concatenate(all_rows), np.concatenate(all_columns))
    return csr_array((np.concatenate(all_values), places), shape=(len(basis), len(basis)))


def matrix_free(paulis: Paulis, basis: Array) -> LinearMap:
    """Return a function that applies an operator to a vector, and stores only its diagonal."""
    diagonal = sum(
        value * signs_on(basis, signs) for (flips, signs), value in paulis.items() if not flips
    )
    words = sorted((flips, signs) for flips, signs in paulis if flips)
    # The kernel applies X before Z, and X Z = -Z X on each wire that has both.
    values = np.array(
        [paulis[flips, signs] * (-1) ** (flips & signs).bit_count() for flips, signs in words]
    )
    flip_masks = np.array([flips for flips, _ in words], int)
    sign_masks = np.array([signs for _, signs in words], int)

    def apply(vector: Array) -> Array:
        out = diagonal * vector
        _compiled_add_flips()(basis, flip_masks, sign_masks, values, vector, out)
        return out

    return apply


@cache
def _compiled_add_flips() -> Callable[..., None]:
    """Return `_add_flips` under numba, which is loaded only on this first use."""
    return jitted(_add_flips)


def _add_flips(
    basis: Array, flips: Array, signs: Array, values: Array, vector: Array, out: Array
) -> None:
    """Add Σ_t values[t] Z^signs[t] X^flips[t] · vector to `out`.

    Terms with equal flips must stand together. They share one matrix entry in each row, which is
    summed first, and then multiplied by the amplitude of the flipped state.
    """
    size = len(basis)
    entries = np.zeros(_BATCH, values.dtype)
    is_power_of_two = (size & (size - 1)) == 0
    is_own_index = basis[-1] == size - 1 and is_power_of_two  # The basis is 0, 1, 2, …
    for first in range(0, size, _BATCH):
        states = basis[first : first + _BATCH]
        sums = out[first : first + _BATCH]
        for term, flip in enumerate(flips):
            mask = signs[term]
            value = values[term]
            for row in range(len(states)):
                rest = states[row] & mask
                ones = 0
                while rest:  # This count of the set bits compiles to one instruction.
                    rest &= rest - 1  # clears the lowest of them
                    ones += 1
                parity = ones & 1
                entries[row] += value * (1 - 2 * parity)
            if term + 1 < len(flips) and flips[term + 1] == flip:
                continue  # The entries are not complete yet.

            if is_own_index and flip < size:
                for row in range(len(states)):
                    sums[row] += entries[row] * vector[np.uint64(states[row] ^ flip)]
                    entries[row] = 0
                continue

            # Otherwise each flipped state has to be looked up in the basis.
            column = first
            for row in range(len(states)):
                entry = entries[row]
                entries[row] = 0
                flipped = states[row] ^ flip
                if abs(entry.real) + abs(entry.imag) > _CANCELLED:
                    # A flip keeps most neighbours together, so bisect only around the last hit.
                    # Distinct integers are no more places apart than they differ in value.
                    guess = min(column + 1, size - 1)
                    reach = abs(basis[guess] - flipped)
                    low = max(0, guess - reach)
                    high = min(size - 1, guess + reach)
                    while low < high:
                        middle = (low + high) >> 1  # halved, without the sign check of // 2
                        if basis[middle] < flipped:
                            low = middle + 1
                        else:
                            high = middle
                    column = low
                    if basis[column] == flipped:
                        sums[row] += entry * vector[column]
