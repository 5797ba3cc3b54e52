"""Sums of Pauli words, and how to read PennyLane's operators as such without importing it.

A sum maps (flips, signs) to the coefficient of X^flips Z^signs. Both are bit masks, whose most
significant bit is the first wire. Since Y = iXZ, a real matrix has real coefficients.
"""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import reduce
from numbers import Integral
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from pl_mpsprep._linalg import Array, per_axis
from pl_mpsprep._mps.importers import comes_from
from pl_mpsprep._mps.tensors import as_numpy, numbers

Paulis = dict[tuple[int, int], complex]

IDENTITY: Paulis = {(0, 0): 1.0}

_ROUNDING = 1e-13  # of the largest coefficient
_ASYMMETRY = 1e-9  # likewise: how far an operator may be from Hermitian
_BROKEN = 1e-7  # likewise: the least commutator that breaks a symmetry
_WALSH = np.array([[0.5, 0.5], [0.5, -0.5]])


def combination(parts: Iterable[tuple[complex, Paulis]]) -> Paulis:
    """Return Σ weight · part."""
    total: Paulis = defaultdict(float)
    for weight, part in parts:
        for word, value in part.items():
            total[word] += weight * value
    return {word: value for word, value in total.items() if value}


def product(left: Paulis, right: Paulis) -> Paulis:
    """Return left · right."""
    total: Paulis = defaultdict(float)
    for (flips, signs), value in left.items():
        for (other_flips, other_signs), other in right.items():
            sign = (-1) ** (signs & other_flips).bit_count()
            total[flips ^ other_flips, signs ^ other_signs] += sign * value * other
    return total


def ladder(bit: int, width: int, *, creates: bool) -> Paulis:
    """Return a fermion's creation or annihilation operator, by the Jordan-Wigner map."""
    before = (1 << width) - 2 * bit
    return {(bit, before): 0.5, (bit, before | bit): 0.5 if creates else -0.5}


def largest(paulis: Paulis) -> float:
    """Return the size of the largest coefficient but the identity's, or 1 if there is none."""
    return max((abs(value) for word, value in paulis.items() if any(word)), default=0) or 1.0


def hermitian(paulis: Paulis, name: str = "The operator", rounding: float = _ROUNDING) -> Paulis:
    """Return a Hermitian sum without the terms that are only `rounding`, and refuse any other."""
    scale, result = largest(paulis), {}
    for (flips, signs), value in paulis.items():
        phase = 1j if (flips & signs).bit_count() % 2 else 1
        if abs((value / phase).imag) > _ASYMMETRY * scale:
            raise ValueError(f"{name} is not Hermitian; give its Hermitian part.")
        if abs(value := (value / phase).real) > rounding * scale:
            result[flips, signs] = value * phase
    return result


def sites_in(mask: int, width: int) -> list[int]:
    """Return the sites whose bits are set, in rising order."""
    sites = []
    while mask:
        sites.append(width - mask.bit_length())
        mask ^= 1 << mask.bit_length() - 1
    return sites


def spelled(paulis: Paulis, wires: Sequence[Any]) -> Iterator[tuple[dict[Any, str], float]]:
    """Yield each word of a Hermitian sum as a letter for each of its wires, with its weight."""
    for (flips, signs), value in paulis.items():
        xs, zs = (sites_in(mask, len(wires)) for mask in (flips, signs))
        letters = {wires[k]: "IXZY"[(k in xs) + 2 * (k in zs)] for k in sorted(xs + zs)}
        yield letters, float((value / 1j ** ((flips & signs).bit_count() % 4)).real)


def is_diagonal(paulis: Paulis) -> bool:
    """Tell whether no word flips a bit."""
    return not any(flips for flips, _ in paulis)


def along(paulis: Paulis, axis: str) -> Paulis:
    """Return the words that have no letter but "X", "Y" or "Z", with that letter turned into Z."""
    return {
        (0, flips | signs): (value / 1j ** ((flips & signs).bit_count() % 4)).real
        for (flips, signs), value in paulis.items()
        if {"X": not signs, "Y": flips == signs, "Z": not flips}[axis]
    }


def is_chain(paulis: Paulis) -> bool:
    """Tell whether each word acts on one site, or on two neighbours."""
    supports = (flips | signs for flips, signs in paulis)
    return all(mask <= 3 * (mask & -mask) for mask in supports)


def commute(left: Paulis, right: Paulis) -> bool:
    """Tell whether two sums commute."""
    total: Paulis = defaultdict(float)
    for (flips, signs), value in left.items():
        for (other_flips, other_signs), other in right.items():
            if (signs & other_flips ^ flips & other_signs).bit_count() & 1:
                sign = (-1) ** (signs & other_flips).bit_count()
                total[flips ^ other_flips, signs ^ other_signs] += sign * value * other
    return max(map(abs, total.values()), default=0) < _BROKEN * largest(left) * largest(right)


def spin_squared(order: Sequence[int], orbitals: Iterable[tuple[int, int]]) -> Paulis:
    """Return the total spin S² of fermions.

    Args:
        order: the bit of each spin-orbital, along the Jordan-Wigner string.
        orbitals: the places in it of each orbital's two spins, the earlier one first.
    """
    x, y, z = parts = [Paulis() for _ in range(3)]
    for first, second in orbitals:
        up, down, string = order[first], order[second], sum(order[first + 1 : second])
        x |= {(up | down, string): 1, (up | down, string | up | down): -1}
        y |= {(up | down, string | up): 1j, (up | down, string | down): -1j}
        z |= {(0, up): -1, (0, down): 1}
    return hermitian(combination((1 / 16, product(part, part)) for part in parts))


def signs_on(states: Array, mask: int) -> Array:
    """Return the eigenvalue of Z^mask on each basis state."""
    return 1 - 2 * (np.bitwise_count(states & mask).astype(np.int8) & 1)


def matrix_on(paulis: Paulis, basis: Array) -> csr_array:
    """Return the matrix between some basis states, which are sorted integers."""
    groups = defaultdict(list)
    for (flips, signs), value in paulis.items():
        groups[flips].append((signs, value))
    floor, entries = _ROUNDING * largest(paulis), [(np.zeros(0), *np.zeros((2, 0), np.int32))]
    for flips, terms in groups.items():
        rows = np.searchsorted(basis, basis ^ flips) % len(basis)
        columns = np.flatnonzero(basis[rows] == basis ^ flips)
        states = basis[columns]
        values = sum(value * signs_on(states, signs) for signs, value in terms)
        kept = np.abs(values) > floor
        indices = np.array([rows[columns[kept]], columns[kept]], np.int32)
        entries.append((np.asarray(values)[kept], *indices))
    data, *places = map(np.concatenate, zip(*entries))
    return csr_array((data, tuple(places)), shape=(len(basis),) * 2)


def read(
    name: str, operator: Any, wires: Any, rounding: float = _ROUNDING
) -> tuple[Paulis, tuple[Any, ...]]:
    """Return an operator as a Hermitian sum, and the wire of each site."""
    if not comes_from(operator, "pennylane") or not (
        isinstance(operator, Mapping) or hasattr(operator, "pauli_rep")
    ):
        raise ValueError(
            f"{name} must be a PennyLane operator, such as qml.X(0) @ qml.X(1) + qml.Z(0); got "
            f"{type(operator).__name__}. Wrap a matrix in qml.Hermitian or qml.SparseHamiltonian."
        )
    if type(operator).__name__ in ("BoseWord", "BoseSentence"):
        raise ValueError(f"{name} is bosonic; put it on qubits first, as by qml.binary_mapping.")
    own = list(operator.wires)
    if wires is None and all(isinstance(wire, Integral) for wire in own):
        wires = sorted(own)
    if wires is not None and (isinstance(wires, str) or not isinstance(wires, Iterable)):
        raise ValueError(f"wires must list the wire of each site, in order; got {wires!r}.")
    order = [int(w) if isinstance(w, Integral) else w for w in (own if wires is None else wires)]
    bits = {wire: 1 << place for place, wire in enumerate(reversed(order))}
    if not order or len(bits) < len(order):
        raise ValueError(f"wires must name at least one wire, and none twice; got {order}.")
    if missing := [wire for wire in own if wire not in bits]:
        raise ValueError(f"{name} acts on {missing}, which wires lacks.")
    return hermitian(_paulis(operator, bits), name, rounding), tuple(order)


def _number(value: Any) -> complex:
    return complex(as_numpy(numbers("A coefficient of an operator", value)).item())


def _paulis(op: Any, bits: dict[Any, int]) -> Paulis:
    kinds = {cls.__name__ for cls in type(op).__mro__}
    if "PauliWord" in kinds:
        flips, signs = (sum(bits[w] for w in op if op[w] in pair) for pair in ("XY", "YZ"))
        return {(flips, signs): 1j ** ((flips & signs).bit_count() % 4)}
    if "FermiWord" in kinds:
        steps = sorted(op.items())
        factors = (ladder(bits[w], len(bits), creates=kind == "+") for (_, w), kind in steps)
        return reduce(product, factors, IDENTITY)
    if isinstance(op, Mapping):
        return combination((_number(value), _paulis(word, bits)) for word, value in op.items())
    if op.pauli_rep is not None:
        return _paulis(op.pauli_rep, bits)
    if "Sum" in kinds:
        return combination((1, _paulis(part, bits)) for part in op.operands)
    if "Prod" in kinds:
        return reduce(product, (_paulis(part, bits) for part in op.operands), IDENTITY)
    if "SProd" in kinds:
        return combination([(_number(op.scalar), _paulis(op.base, bits))])
    if not op.has_matrix and not op.has_sparse_matrix:
        raise ValueError(f"{op.name} has no matrix; write it in Pauli operators.")
    name = f"The matrix of {op.name}"
    matrix = as_numpy(numbers(name, op.matrix())) if op.has_matrix else op.sparse_matrix()
    return _decomposed(coo_array(matrix), [bits[wire] for wire in op.wires], name)


def _decomposed(matrix: coo_array, bits: Sequence[int], name: str) -> Paulis:
    """Return the Pauli words of a matrix: a Walsh transform for each pattern of flips."""
    if matrix.shape != (1 << len(bits),) * 2:
        raise ValueError(f"{name} has the shape {matrix.shape}, but its wires must be qubits.")
    masks = [0]
    for bit in reversed(bits):
        masks += [mask | bit for mask in masks]
    data = as_numpy(numbers(name, matrix.data))
    by_flips = csr_array((data, (matrix.row ^ matrix.col, matrix.col)), shape=matrix.shape)
    result: Paulis = {}
    floor = _ROUNDING * np.abs(data).max(initial=0)
    for flips in np.flatnonzero(np.diff(by_flips.indptr)):
        values = per_axis(_WALSH, by_flips[[flips]].toarray()[0])
        result |= {(masks[flips], masks[k]): values[k] for k in np.flatnonzero(abs(values) > floor)}
    return result
