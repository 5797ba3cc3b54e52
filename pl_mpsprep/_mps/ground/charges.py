"""Charges, and chains that keep them.

A basis state is an integer whose most significant bit is the first wire. A charge is a number
Σ weights[k] · bit k, or its parity. Weights have a row for each site and a column for each charge.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.ground.paulis import Paulis, site_bit, sites_in

INT64_WIRES = 62
"""On more wires a basis state is one of Python's own integers, which are far slower."""

_MAX_DENOMINATOR = 12  # of a charge's weights, in units of the smallest one
_INTEGER_TOLERANCE = 1e-9  # how far a weight may be from a whole number


class Charges(NamedTuple):
    """The charges that a solver conserves."""

    weights: Array  # integers, (sites, charges)
    is_parity: Array  # for each charge, whether it counts only modulo 2


class Factorised(NamedTuple):
    """A state as left-canonical tensors, one for each wire."""

    tensors: list[Array]
    infidelity: float  # 1 - fidelity with the state that was cut


class SchmidtVector(NamedTuple):
    """A left Schmidt vector of definite charges."""

    value: float
    charge: tuple[int, ...]
    vector: Array


def as_integers(states: Sequence[int], width: int) -> Array:
    """Return basis states of `width` wires as an array of a type that holds them."""
    dtype = int if width <= INT64_WIRES else object
    return np.array(states, dtype)


def weighted_bits(weights: Array) -> Paulis:
    """Return the operator Σ weights[k] · bit k less its constant, where bit k = (1 - Z_k) / 2."""
    width = len(weights)
    operator: Paulis = {}
    for site in reversed(range(width)):
        weight = weights[site].item()
        if weight:
            operator[0, site_bit(site, width)] = -weight / 2
    return operator


def charges_in(conditions: Sequence[Paulis], width: int) -> Charges:
    """Return the charges that some diagonal conditions fix. Other conditions are passed over.

    A single word of Zs fixes a parity. A sum of single Zs fixes a number, if its coefficients are
    in ratios of small integers.
    """
    columns = []
    parities = []
    for condition in conditions:
        words = {signs: value.real for (_, signs), value in condition.items() if signs}
        is_parity = len(words) == 1
        is_number = all(signs.bit_count() == 1 for signs in words)
        if not (is_parity or is_number):
            continue
        coefficients = np.zeros(width)
        for signs, value in words.items():
            coefficients[sites_in(signs, width)] = value
        smallest = min(words.values(), key=abs)
        weights = _least_whole_multiple(coefficients / smallest)
        if weights is not None:
            columns.append(weights)
            parities.append(is_parity)
    return Charges(np.array(columns, int).reshape(-1, width).T, np.array(parities, bool))


def _least_whole_multiple(ratios: Array) -> Array | None:
    """Return the least multiple of a vector whose entries are whole, if a small one is."""
    for factor in range(1, _MAX_DENOMINATOR + 1):
        multiple = factor * ratios
        if np.abs(multiple - multiple.round()).max() < _INTEGER_TOLERANCE:
            return multiple.round()
    return None


def factorised(
    basis: Array,
    amplitudes: Array,
    weights: Array,
    max_bond: int | None,
    noise: float,
    is_parity: Array | bool = False,
) -> Factorised:
    """Split a normalised state of definite charges into a chain, by SVDs from the left.

    Each charge on a bond has its own SVD, so a cut through equal Schmidt values mixes none.

    Args:
        basis: distinct basis states.
        amplitudes: one for each of them.
        weights: of the charges, (sites, charges).
        max_bond: the most Schmidt values to keep on a bond, or None for all.
        noise: Schmidt values below this share of the largest are dropped.
        is_parity: for each charge, whether it counts only modulo 2.
    """
    tensors = []
    # What is not yet split has a row for each level of the bond, and a column for each ending: a
    # basis state of the remaining sites.
    rest = amplitudes[None]
    endings = basis
    bond_charges = np.zeros((1, weights.shape[1]), int)
    for site, weight in enumerate(weights):
        bond = len(rest)
        later_sites = len(weights) - 1 - site
        later_mask = 2**later_sites - 1
        bits = (endings >> later_sites).astype(int)
        endings, columns = np.unique(endings & later_mask, return_inverse=True)

        # This site's bit moves from the columns to the rows, where a 1 adds its weight.
        matrix = np.zeros((2 * bond, len(endings)), rest.dtype)
        matrix.reshape(bond, 2, -1)[:, bits, columns] = rest
        row_charges = np.stack([bond_charges, bond_charges + weight], axis=1).reshape(2 * bond, -1)
        row_charges = np.where(is_parity, row_charges % 2, row_charges)

        levels = schmidt_vectors(matrix, row_charges)
        floor = noise * levels[0].value
        kept = [level for level in levels[:max_bond] if level.value > floor]
        bond_charges = np.array([level.charge for level in kept], int)
        isometry = np.transpose([level.vector for level in kept])
        tensors.append(isometry.reshape(bond, 2, -1))
        rest = dagger(isometry) @ matrix
    overlap = rest.item()  # of the chain with the state, whose phase the last tensor takes
    tensors[-1] = tensors[-1] * overlap / abs(overlap)
    return Factorised(tensors, max(0.0, 1 - abs(overlap) ** 2))


def schmidt_vectors(matrix: Array, row_charges: Array) -> list[SchmidtVector]:
    """Return a matrix's left singular vectors, largest first, from an SVD for each charge.

    `row_charges` is (rows, charges). Rows of different charges must share no column.
    """
    levels = []
    distinct_charges = {tuple(charge) for charge in row_charges.tolist()}
    for charge in sorted(distinct_charges):
        has_charge = (row_charges == charge).all(axis=1)
        rows = matrix[has_charge]
        is_used_column = rows.any(axis=0)
        left, values, _ = svd(rows[:, is_used_column])
        vectors = np.zeros((len(values), len(matrix)), matrix.dtype)
        vectors[:, has_charge] = left.T
        for value, vector in zip(values, vectors):
            levels.append(SchmidtVector(value, charge, vector))
    levels.sort(key=lambda level: -level.value)
    return levels
