"""The basis states that meet diagonal conditions, and the lowest of them.

A basis state is an integer whose most significant bit is the first wire. Both searches grow such
states a site at a time. A prefix is a state whose bits are set up to the current site, and are zero
beyond. For each diagonal operator, a prefix has the partial sum of the words that end within it. A
condition's sum must finish at zero.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import as_integers, weighted_bits
from pl_mpsprep._mps.ground.paulis import (
    CONSTANT_WORD,
    Paulis,
    combination,
    largest,
    last_bit,
    signs_on,
    site_bit,
    without_constant,
)

_BEAM = 2**12  # the prefixes that go on, once the search has given up a proof
_EQUAL = 1e-9  # by which two values of a condition may differ
_SUM_DECIMALS = 10  # to which the partial sums of interchangeable prefixes agree
_TIE_BREAK = 1e-12  # the energy of a bit that differs from the start, for a largest coefficient 1
_ENERGY_ROW = 0  # in `lowest_bits`, the energy is the first operator


class Minimum(NamedTuple):
    """The lowest basis state that a search has found."""

    bits: Array
    energy: float  # without the constant, in units of the largest coefficient
    is_proven: bool  # no state that meets the conditions is lower


class _Term(NamedTuple):
    """A word of Zs in one of the operators."""

    operator: int
    signs: int
    value: float


class _Site(NamedTuple):
    """What setting one more bit does to the partial sums."""

    bit: int  # the site's mask
    terms: list[_Term]  # those that end here
    slack: Array  # for each operator, the most that later terms can add or take away


class _Prefixes(NamedTuple):
    """The prefixes that are still in the search."""

    states: Array
    sums: Array  # (operators, prefixes)

    @classmethod
    def empty(cls, operators: int, width: int) -> "_Prefixes":
        """Return the one prefix of no sites."""
        return cls(as_integers([0], width), np.zeros((operators, 1)))

    def taken(self, which: Array) -> "_Prefixes":
        """Return the prefixes that indices or a Boolean mask pick."""
        return _Prefixes(self.states[which], self.sums[:, which])


def _sites(operators: Sequence[Paulis], width: int) -> list[_Site]:
    """Sort the diagonal words of some operators by their last site. Constants go to the first."""
    terms: list[list[_Term]] = [[] for _ in range(width)]
    slack = np.zeros((width, len(operators)))
    for index, paulis in enumerate(operators):
        for (flips, signs), value in paulis.items():
            if flips:
                continue
            last_site = 0
            if signs:
                last_site = width - last_bit(signs).bit_length()
            terms[last_site].append(_Term(index, signs, value.real))
            slack[:last_site, index] += abs(value)
    return [_Site(site_bit(site, width), terms[site], slack[site]) for site in range(width)]


def _extended(prefixes: _Prefixes, site: _Site) -> _Prefixes:
    """Follow each prefix by a 0 and by a 1, and drop those whose sums can no longer reach zero."""
    states = np.stack([prefixes.states, prefixes.states | site.bit], axis=1).ravel()
    sums = prefixes.sums.repeat(2, axis=1)
    for term in site.terms:
        sums[term.operator] += term.value * signs_on(states, term.signs)
    can_reach_zero: Array = np.abs(sums) <= site.slack[:, None] + _EQUAL
    return _Prefixes(states, sums).taken(np.all(can_reach_zero, axis=0))


def _sharpened(conditions: Sequence[Paulis]) -> list[Paulis]:
    """Return the conditions, and the sum and the difference of each two that share a word.

    These allow the same states, but N ± 2 S_z rule out a prefix sooner than N and S_z do.
    """
    sharpened = list(conditions)
    for one, other in itertools.combinations(conditions, 2):
        shared_words = (one.keys() & other.keys()) - {CONSTANT_WORD}
        if shared_words:
            sharpened.append(combination([(1, one), (1, other)]))
            sharpened.append(combination([(1, one), (-1, other)]))
    return sharpened


def basis_with(conditions: Sequence[Paulis], width: int, most: int) -> Array | None:
    """Return the sorted basis states that meet some conditions, or None past `most` prefixes."""
    conditions = _sharpened(conditions)
    prefixes = _Prefixes.empty(len(conditions), width)
    for site in _sites(conditions, width):
        prefixes = _extended(prefixes, site)
        if len(prefixes.states) > most:
            return None
    return prefixes.states


def lowest_bits(
    paulis: Paulis, conditions: Sequence[Paulis], near: Array, most: int = _BEAM
) -> Minimum:
    """Minimise the diagonal words of a sum over the basis states that meet some conditions.

    This is dynamic programming: of the prefixes that later words cannot tell apart, only the lowest
    goes on. If more than `most` remain, it becomes a beam search, which proves nothing.

    `near` has the bits of a state that meets the conditions. Of equally low states the nearest to
    it wins. If the beam loses every prefix, `near` is returned, with an infinite energy.
    """
    width = len(near)
    scale = largest(paulis)
    energy = {word: value / scale for word, value in without_constant(paulis).items()}
    distance_from_near = weighted_bits(1 - 2 * near)
    energy = combination([(1, energy), (_TIE_BREAK, distance_from_near)])
    operators = [energy, *_sharpened(conditions)]
    sites = _sites(operators, width)
    for site in sites:
        site.slack[_ENERGY_ROW] = np.inf  # The energy need not finish at zero.

    prefixes = _Prefixes.empty(len(operators), width)
    is_proven = True
    for site, read_later in zip(sites, _bits_read_later(sites)):
        prefixes = _extended(prefixes, site)
        if len(prefixes.states) == 0:
            return Minimum(near, np.inf, is_proven=False)
        kept = _lowest_of_each_kind(prefixes, read_later)
        if len(kept) > most:
            most = _BEAM
            is_proven = False
            by_energy = np.argsort(prefixes.sums[_ENERGY_ROW, kept], kind="stable")
            kept = kept[by_energy[:most]]
        prefixes = prefixes.taken(kept)
    energies = prefixes.sums[_ENERGY_ROW]
    lowest = prefixes.states[energies.argmin()]
    digits = f"{lowest:0{width}b}"
    return Minimum(np.array(list(digits), int), energies.min(), is_proven)


def _bits_read_later(sites: Sequence[_Site]) -> list[int]:
    """Return, for each site, the mask of all the bits in the terms that end after it."""
    masks = []
    mask = 0
    for site in reversed(sites):
        masks.append(mask)
        for term in site.terms:
            mask |= term.signs
    return masks[::-1]


def _lowest_of_each_kind(prefixes: _Prefixes, read_later: int) -> Array:
    """Return the indices of the prefixes that are lowest in energy among their kind.

    Prefixes of one kind agree in the conditions' sums, and in the bits of the mask `read_later`.
    """
    energies = prefixes.sums[_ENERGY_ROW]
    condition_sums = prefixes.sums[_ENERGY_ROW + 1 :].round(_SUM_DECIMALS)
    # The patterns of bits are numbered, since they may be too long for NumPy's integers.
    _, pattern_numbers = np.unique(prefixes.states & read_later, return_inverse=True)
    keys = [*condition_sums, pattern_numbers]
    order = np.lexsort([energies, *keys])  # by kind, and within a kind by energy
    changes = [np.diff(key[order], prepend=np.nan) != 0 for key in keys]
    is_first_of_kind = np.any(changes, axis=0)
    return order[is_first_of_kind]


def amplitudes_on(chain: list[Array], basis: Array) -> Array:
    """Return a chain's amplitudes on some sorted basis states.

    Basis states with the same first bits, their prefix, share the product of those bits' tensors.
    """
    prefixes = np.zeros(1, basis.dtype)
    products = np.ones((1, 1))  # (prefixes, bond)
    for site, tensor in enumerate(chain):
        later_sites = len(chain) - 1 - site
        longer = basis >> later_sites
        is_new = np.diff(longer, prepend=-1) != 0
        longer = longer[is_new]
        parents = np.searchsorted(prefixes, longer // 2)
        last_bits = (longer % 2).astype(int)
        products = np.tensordot(products, tensor, 1)[parents, last_bits]
        prefixes = longer
    return products[:, 0]
