"""Basis states under diagonal conditions, and chains that keep their charges.

A basis state is an integer whose most significant bit is the first wire. A charge is a number
Σ weights[k] · bit k, or its parity. Weights have a row for each site and a column for each charge.
"""

import itertools
from collections import defaultdict
from collections.abc import Iterator, Sequence
from functools import reduce
from operator import or_

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.ground.paulis import Paulis, combination, largest, signs_on, sites_in

INT64_WIRES = 62
"""On more wires a basis state is one of Python's own integers, which are far slower."""

_BEAM = 1 << 12
_EQUAL = 1e-9  # two values of a condition


def as_integers(states: Sequence[int], width: int) -> Array:
    """Return basis states as an array of a type that holds them."""
    return np.array(states, int if width <= INT64_WIRES else object)


def fields(weights: Array) -> Paulis:
    """Return Σ weights[k] · bit k, less a constant."""
    return {(0, 1 << k): -weight / 2 for k, weight in enumerate(weights[::-1].tolist()) if weight}


def charges_in(conditions: Sequence[Paulis], width: int) -> tuple[Array, Array]:
    """Return the weights of the diagonal conditions that are charges, and which are parities."""
    columns, is_parity = [], []
    for condition in conditions:
        words, column = {s: value.real for (_, s), value in condition.items() if s}, np.zeros(width)
        for signs, value in words.items():
            column[sites_in(signs, width)] = value
        if len(words) == 1 or all(signs.bit_count() == 1 for signs in words):
            unit = min(words.values(), key=abs)
            multiples = np.outer(range(1, 13), column / unit)
            for whole in multiples[np.abs(multiples - multiples.round()).max(axis=1) < _EQUAL][:1]:
                columns.append(whole.round())
                is_parity.append(len(words) == 1)
    return np.array(columns, int).reshape(-1, width).T, np.array(is_parity, bool)


def _growth(sums: Sequence[Paulis], width: int) -> Iterator[tuple[int, list, Array]]:
    """Yield each site's bit, the diagonal words that end there, and what later ones can add."""
    ending, slack = defaultdict(list), np.zeros((width + 1, len(sums)))
    for column, paulis in enumerate(sums):
        for (flips, signs), value in paulis.items():
            if not flips:
                site = width - (signs & -signs).bit_length() if signs else 0
                ending[site].append((column, signs, value.real))
                slack[:site, column] += abs(value)
    return ((1 << width - 1 - site, ending[site], slack[site]) for site in range(width))


def _extended(
    states: Array, sums: Array, bit: int, words: list, slack: Array
) -> tuple[Array, Array]:
    """Give each beginning of a basis state one more bit, and drop those that cannot end well."""
    states, sums = np.stack([states, states | bit], axis=1).ravel(), sums.repeat(2, axis=1)
    for row, signs, value in words:
        sums[row] += value * signs_on(states, signs)
    kept = (np.abs(sums) <= slack[:, None] + _EQUAL).all(axis=0)
    return states[kept], sums[:, kept]


def _sharpened(conditions: Sequence[Paulis]) -> list[Paulis]:
    """Add sums and differences, since N ± 2 S_z rule out a beginning sooner than N and S_z do."""
    pairs = itertools.combinations(conditions, 2)
    linked = [(one, other) for one, other in pairs if any(map(any, one.keys() & other.keys()))]
    return [*conditions, *(combination([(1, a), (s, b)]) for a, b in linked for s in (1, -1))]


def basis_with(conditions: Sequence[Paulis], width: int, most: int) -> Array | None:
    """Return the sorted basis states that meet some conditions, or None if they are too many."""
    conditions = _sharpened(conditions)
    states, sums = as_integers([0], width), np.zeros((len(conditions), 1))
    for step in _growth(conditions, width):
        states, sums = _extended(states, sums, *step)
        if len(states) > most:
            return None
    return states


def lowest_bits(
    paulis: Paulis, conditions: Sequence[Paulis], near: Array, most: int = _BEAM
) -> tuple[Array, float, bool]:
    """Minimise the diagonal words over the basis states that meet some conditions.

    This is dynamic programming: of the beginnings that later words cannot tell apart, only the
    lowest goes on. If more than `most` remain, it becomes a beam search, which proves nothing.
    Of equally low states it takes the nearest to `near`, which meets the conditions.

    Returns:
        The bits, their energy in units of the largest coefficient, and whether none is lower.
    """
    width, is_proven = len(near), True
    energy = {word: value / largest(paulis) for word, value in paulis.items() if any(word)}
    energy = combination([(1, energy), (1e-12, fields(1 - 2 * near))])
    steps = list(_growth([energy, *_sharpened(conditions)], width))
    states, sums = as_integers([0], width), np.zeros((len(steps[0][2]), 1))
    needed = [0]  # the bits that the words of the last 0, 1, 2, … sites read
    for _, words, slack in steps[::-1]:
        slack[0] = np.inf  # the energy is no condition
        needed.append(reduce(or_, (signs for _, signs, _ in words), needed[-1]))
    for step, mask in zip(steps, needed[-2::-1]):
        states, sums = _extended(states, sums, *step)
        if not len(states):
            return near, np.inf, False
        keys = [*sums[1:].round(10), np.unique(states & mask, return_inverse=True)[1]]
        order = np.lexsort([sums[0], *keys])
        kept = order[np.any([np.diff(key[order], prepend=np.nan) != 0 for key in keys], axis=0)]
        if len(kept) > most:
            most, is_proven = _BEAM, False
            kept = kept[np.argsort(sums[0, kept], kind="stable")[:most]]
        states, sums = states[kept], sums[:, kept]
    return np.array(list(f"{states[sums[0].argmin()]:0{width}b}"), int), sums[0].min(), is_proven


def factorised(
    basis: Array,
    amplitudes: Array,
    weights: Array,
    max_bond: int | None,
    noise: float,
    is_parity: Array | bool = False,
) -> tuple[list[Array], float]:
    """Return left-canonical tensors of a normalised state of definite charges, and 1 - fidelity.

    Each charge on a bond has its own SVD, so a cut through equal Schmidt values mixes none.
    """
    tensors, rest, charges = [], amplitudes[None], np.zeros((1, weights.shape[1]), int)
    for site, weight in enumerate(weights):
        shift = len(weights) - 1 - site
        bits = (basis >> shift).astype(int)
        basis, columns = np.unique(basis & (1 << shift) - 1, return_inverse=True)
        matrix = np.zeros((2 * len(rest), len(basis)), rest.dtype)
        matrix.reshape(len(rest), 2, -1)[:, bits, columns] = rest
        charges = np.stack([charges, charges + weight], axis=1).reshape(len(matrix), -1)
        charges, levels = np.where(is_parity, charges % 2, charges), []
        for charge in sorted(set(map(tuple, charges.tolist()))):
            rows = (charges == charge).all(axis=1)
            block = matrix[rows]
            left, values, _ = svd(block[:, block.any(axis=0)])
            vectors = np.zeros((len(values), len(matrix)), rest.dtype)
            vectors[:, rows] = left.T
            levels += [(value, charge, vector) for value, vector in zip(values, vectors)]
        levels.sort(key=lambda level: -level[0])
        _, kept, vectors = zip(*(v for v in levels[:max_bond] if v[0] > noise * levels[0][0]))
        charges, isometry = np.array(kept, int), np.transpose(vectors)
        tensors.append(isometry.reshape(len(rest), 2, -1))
        rest = dagger(isometry) @ matrix
    overlap = rest.item()
    tensors[-1] = tensors[-1] * overlap / abs(overlap)
    return tensors, max(0.0, 1 - abs(overlap) ** 2)
