"""Sums of Pauli words, and how to read PennyLane's operators as such without importing it.

A sum maps each word, a pair (flips, signs), to the coefficient of X^flips Z^signs. Both are bit
masks, whose most significant bit is the first wire. A wire that is in both holds XZ = -iY, so a
real matrix has real coefficients.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pl_mpsprep._checks import as_named
from pl_mpsprep._linalg import Array, per_axis
from pl_mpsprep._mps.ground.foreign import ForeignSum, foreign_sum
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._mps.unreadable import comes_from, not_an_operator

Paulis = dict[tuple[int, int], complex]

CONSTANT_WORD = (0, 0)
IDENTITY: Paulis = {CONSTANT_WORD: 1.0}

# These three are in units of the largest coefficient.
ROUNDING = 1e-13  # a smaller term is a rounding error
_ASYMMETRY = 1e-9  # how far an operator may be from Hermitian
_BROKEN = 1e-7  # the least commutator that breaks a symmetry

# From the two entries of a diagonal matrix to its coefficients of I and Z.
_WALSH = np.array([[0.5, 0.5], [0.5, -0.5]])


def site_bit(site: int, width: int) -> int:
    """Return the mask of one site among `width`. The first site has the highest bit."""
    return 2 ** (width - 1 - site)


def last_bit(mask: int) -> int:
    """Return the lowest set bit of a mask, which is that of its last site; or 0 if it is empty."""
    return mask & -mask  # In two's complement, negation inverts all the bits above that one.


def sites_in(mask: int, width: int) -> list[int]:
    """Return the sites whose bits are set, in rising order."""
    sites = []
    while mask:
        first = width - mask.bit_length()
        sites.append(first)
        mask -= site_bit(first, width)
    return sites


def signs_on(states: Array, mask: int) -> Array:
    """Return the eigenvalue ±1 of Z^mask on each basis state, which is given as an integer."""
    ones = np.bitwise_count(states & mask).astype(np.int8)
    parity = ones & 1
    return 1 - 2 * parity


def combination(parts: Iterable[tuple[complex, Paulis]]) -> Paulis:
    """Return Σ weight · part over pairs (weight, part), without the words that cancel exactly."""
    total: Paulis = defaultdict(float)
    for weight, part in parts:
        for word, value in part.items():
            total[word] += weight * value
    return {word: value for word, value in total.items() if value}


def product(left: Paulis, right: Paulis) -> Paulis:
    """Return the operator left · right."""
    total: Paulis = defaultdict(float)
    for (flips, signs), value in left.items():
        for (other_flips, other_signs), other in right.items():
            # Each Z on the left that passes an X on the right gives a factor -1.
            sign = (-1) ** (signs & other_flips).bit_count()
            total[flips ^ other_flips, signs ^ other_signs] += sign * value * other
    return total


def commute(left: Paulis, right: Paulis) -> bool:
    """Tell whether two sums commute, up to rounding."""
    # Half the commutator is the part of the product that comes from anticommuting words.
    half_commutator: Paulis = defaultdict(float)
    for (flips, signs), value in left.items():
        for (other_flips, other_signs), other in right.items():
            anticommuting_sites = (signs & other_flips) ^ (flips & other_signs)
            if anticommuting_sites.bit_count() % 2:
                sign = (-1) ** (signs & other_flips).bit_count()
                half_commutator[flips ^ other_flips, signs ^ other_signs] += sign * value * other
    worst = max(map(abs, half_commutator.values()), default=0)
    return worst < _BROKEN * largest(left) * largest(right)


def ladder(bit: int, width: int, *, creates: bool) -> Paulis:
    """Return a fermion's creation or annihilation operator on the site of the mask `bit`.

    By the Jordan-Wigner map it is (X ± XZ) / 2 there, and Z on all the earlier sites.
    """
    earlier = 2**width - 2 * bit  # the mask of all the higher bits
    xz_coefficient = 0.5 if creates else -0.5
    return {(bit, earlier): 0.5, (bit, earlier | bit): xz_coefficient}


def without_constant(paulis: Paulis) -> Paulis:
    """Return a sum without its multiple of the identity."""
    return {word: value for word, value in paulis.items() if word != CONSTANT_WORD}


def largest(paulis: Paulis) -> float:
    """Return the size of the largest coefficient but the identity's, or 1 if there is none."""
    sizes = (abs(value) for word, value in paulis.items() if word != CONSTANT_WORD)
    size = max(sizes, default=0)
    if size == 0:
        return 1.0
    return size


def hermitian(paulis: Paulis, name: str = "The operator", rounding: float = ROUNDING) -> Paulis:
    """Return a Hermitian sum, without the terms below `rounding` times the largest coefficient.

    Raises:
        ValueError: which calls the sum `name`, if it is not Hermitian up to rounding.
    """
    scale = largest(paulis)
    result = {}
    for (flips, signs), value in paulis.items():
        # XZ is anti-Hermitian, so a word with an odd number of them has an imaginary coefficient.
        y_count = (flips & signs).bit_count()
        phase = 1j if y_count % 2 else 1
        weight = value / phase
        if abs(weight.imag) > _ASYMMETRY * scale:
            raise ValueError(f"{name} is not Hermitian; give its Hermitian part.")
        if abs(weight.real) > rounding * scale:
            result[flips, signs] = weight.real * phase
    return result


def _y_phase(flips: int, signs: int) -> complex:
    """Return the factor that turns X^flips Z^signs into a word of X, Y and Z: i for each Y."""
    y_count = (flips & signs).bit_count()
    return 1j ** (y_count % 4)


def spelled(paulis: Paulis, wires: Sequence[Any]) -> Iterator[tuple[dict[Any, str], float]]:
    """Yield each word of a Hermitian sum as {wire: "X", "Y" or "Z"}, with its real weight."""
    for (flips, signs), value in paulis.items():
        x_sites = sites_in(flips, len(wires))
        z_sites = sites_in(signs, len(wires))
        letters = {}
        for site in sorted({*x_sites, *z_sites}):
            if site not in z_sites:
                letters[wires[site]] = "X"
            elif site not in x_sites:
                letters[wires[site]] = "Z"
            else:
                letters[wires[site]] = "Y"
        weight = value / _y_phase(flips, signs)
        yield letters, float(weight.real)


def is_diagonal(paulis: Paulis) -> bool:
    """Tell whether no word flips a bit."""
    return not any(flips for flips, _ in paulis)


def _has_only(letter: str, flips: int, signs: int) -> bool:
    """Tell whether a word has no other letter than the given one."""
    if letter == "X":
        return not signs
    if letter == "Y":
        return flips == signs
    if letter == "Z":
        return not flips
    raise NotImplementedError(f"There is no Pauli axis {letter!r}.")


def along(paulis: Paulis, axis: str) -> Paulis:
    """Return the words whose only letter is `axis`, "X", "Y" or "Z", with that turned into Z."""
    diagonal: Paulis = {}
    for (flips, signs), value in paulis.items():
        if _has_only(axis, flips, signs):
            weight = value / _y_phase(flips, signs)
            diagonal[0, flips | signs] = weight.real
    return diagonal


def is_chain(paulis: Paulis) -> bool:
    """Tell whether each word acts on one site, or on two neighbours."""
    for flips, signs in paulis:
        support = flips | signs
        last_site_and_neighbour = 0b11 * last_bit(support)
        if support > last_site_and_neighbour:
            return False
    return True


def read(
    name: str, operator: Any, wires: Any, rounding: float = ROUNDING
) -> tuple[Paulis, tuple[Any, ...]]:
    """Return an operator as a Hermitian sum, and the wire of each site.

    Args:
        name: what errors call the operator.
        operator: PennyLane's operator, or its word or sentence of Paulis or fermions; or what
            `foreign_sum` reads.
        wires: the wire of each site, or None for the operator's own.
        rounding: terms below this share of the largest coefficient are dropped.
    """
    foreign = foreign_sum(operator)
    if foreign is not None:
        operator = foreign
        if wires is None:
            wires = range(foreign.width)  # idle qubits too, so that qubit k is site k
    elif not _is_pennylanes(operator):
        raise not_an_operator(name, operator)
    own_wires = list(operator.wires)
    order = site_wires(wires, own_wires)
    bits = {wire: site_bit(site, len(order)) for site, wire in enumerate(order)}
    missing = [wire for wire in own_wires if wire not in bits]
    if missing:
        raise ValueError(f"{name} acts on {missing}, which wires lacks.")
    return hermitian(_as_paulis(operator, bits), name, rounding), tuple(order)


def _is_pennylanes(operator: Any) -> bool:
    """Tell whether an object is an operator of PennyLane's on qubits or fermions."""
    if comes_from(operator, "pennylane", "BoseWord", "BoseSentence"):
        return False
    is_operator = isinstance(operator, Mapping) or hasattr(operator, "pauli_rep")
    return is_operator and comes_from(operator, "pennylane")


def site_wires(wires: Any, own_wires: list[Any]) -> list[Any]:
    """Return the checked `wires`, or else an operator's own, sorted if they are all integers."""
    if wires is None:
        wires = own_wires
        if all(isinstance(wire, Integral) for wire in own_wires):
            wires = sorted(own_wires)
    if isinstance(wires, str) or not isinstance(wires, Iterable):
        raise ValueError(f"wires must list the wire of each site, in order; got {wires!r}.")
    labels = as_named(list(wires), own_wires)
    order = [int(wire) if isinstance(wire, Integral) else wire for wire in labels]
    if not order or len(set(order)) < len(order):
        raise ValueError(f"wires must name at least one wire, and none twice; got {order}.")
    return order


def _coefficient(value: Any) -> complex:
    """Return a finite scalar of any array library as a Python number."""
    if comes_from(value, "sympy") or comes_from(value, "qiskit"):  # an expression in symbols
        try:
            value = complex(value)
        except (TypeError, RuntimeError):
            raise ValueError(f"The coefficient {value} is symbolic; give it a value.") from None
    checked = numbers("A coefficient of an operator", value)
    return complex(as_numpy(checked).item())


def _word(letters: Mapping[Any, str], bits: dict[Any, int]) -> Paulis:
    """Return a word, which is given as the letter on each wire, as a sum."""
    flips = sum(bits[wire] for wire, letter in letters.items() if letter in "XY")
    signs = sum(bits[wire] for wire, letter in letters.items() if letter in "YZ")
    return {(flips, signs): _y_phase(flips, signs)}


def _as_paulis(op: Any, bits: dict[Any, int]) -> Paulis:
    """Return any operator that `read` takes as a sum, given the mask of each wire in `bits`."""
    if isinstance(op, ForeignSum):
        words = ((_coefficient(term.coefficient), _word(term.letters, bits)) for term in op.terms)
        return combination(words)
    kinds = {cls.__name__ for cls in type(op).__mro__}
    if "PauliWord" in kinds:
        return _word(op, bits)
    if "FermiWord" in kinds:  # which maps (place in the product, wire) to "+" or "-"
        total = IDENTITY
        for (_, wire), kind in sorted(op.items()):
            total = product(total, ladder(bits[wire], len(bits), creates=kind == "+"))
        return total
    if isinstance(op, Mapping):  # a sentence, which maps words to coefficients
        terms = ((_coefficient(value), _as_paulis(word, bits)) for word, value in op.items())
        return combination(terms)
    if op.pauli_rep is not None:
        return _as_paulis(op.pauli_rep, bits)
    if "Sum" in kinds:
        return combination((1, _as_paulis(part, bits)) for part in op.operands)
    if "Prod" in kinds:
        factors = (_as_paulis(part, bits) for part in op.operands)
        return reduce(product, factors, IDENTITY)
    if "SProd" in kinds:
        return combination([(_coefficient(op.scalar), _as_paulis(op.base, bits))])
    name = f"The matrix of {op.name}"
    if op.has_matrix:
        matrix = as_numpy(numbers(name, op.matrix()))
    elif op.has_sparse_matrix:
        matrix = op.sparse_matrix()
    else:
        raise ValueError(f"{op.name} has no matrix; write it in Pauli operators.")
    return _decomposed(coo_array(matrix), [bits[wire] for wire in op.wires], name)


def _decomposed(matrix: coo_array, bits: Sequence[int], name: str) -> Paulis:
    """Return a matrix as a sum of words. `bits` has the mask of each of its wires, in order.

    The entries with row XOR column = flips form X^flips times a diagonal matrix. The Walsh
    transform of that diagonal gives the coefficient of each Z^signs.
    """
    size = 2 ** len(bits)
    if matrix.shape != (size, size):
        raise ValueError(f"{name} has the shape {matrix.shape}, but its wires must be qubits.")
    masks = [0]  # for each index of the matrix, the mask of the same wires among all the sites
    for bit in reversed(bits):
        masks += [mask | bit for mask in masks]
    entries = as_numpy(numbers(name, matrix.data))
    by_flips = csr_array((entries, (matrix.row ^ matrix.col, matrix.col)), shape=matrix.shape)
    entries_per_row = np.diff(by_flips.indptr)
    floor = ROUNDING * np.abs(entries).max(initial=0)
    result: Paulis = {}
    for flips in np.flatnonzero(entries_per_row):
        diagonal = by_flips[[flips]].toarray()[0]
        coefficients = per_axis(_WALSH, diagonal)
        for signs in np.flatnonzero(abs(coefficients) > floor):
            result[masks[flips], masks[signs]] = coefficients[signs]
    return result
