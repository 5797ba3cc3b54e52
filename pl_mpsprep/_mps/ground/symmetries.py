"""What a start has to keep: the operators that the caller names, or those that can be inferred."""

import itertools
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import as_integers, factorised, fields
from pl_mpsprep._mps.ground.paulis import (
    IDENTITY,
    Paulis,
    combination,
    commute,
    is_diagonal,
    largest,
    read,
    sites_in,
    spin_squared,
)

SHARP = 1e-6
"""A condition whose mean square is below this is met."""

SPREAD = 0.05
"""The mean square by which a start, say a fitted one, may miss a charge that is inferred."""

_EMPTY_SITE = np.eye(2).reshape(1, 2, 2, 1)
_LETTERS = np.array([[[1, 0], [0, 1]], [[1, 0], [0, -1]], [[0, 1], [1, 0]], [[0, -1], [1, 0]]])
_ONE_BY_ONE = ["einsum_path", (0, 1), (0, 3), (0, 2), (0, 1)]


class Start(NamedTuple):
    """A right-canonical chain of qubits, or none; and a basis state in it, or else all zeros."""

    chain: list[Array]
    bits: Array

    @classmethod
    def of(cls, chain: list[Array], width: int) -> "Start":
        """Take each bit as the likelier one, given those before."""
        row, bits = np.ones(1), np.zeros(width, int)
        for site, tensor in enumerate(chain):
            rows = np.tensordot(row, tensor, 1)
            sizes = np.linalg.norm(rows, axis=1)
            bits[site] = sizes[1] > sizes[0] + 1e-9
            row = rows[bits[site]] / sizes[bits[site]]
        return cls(chain, bits)


class SymmetrySector(NamedTuple):
    """Conditions by the name of their operator, each scaled to a largest coefficient of 1/2."""

    conditions: dict[str, Paulis]
    is_inferred: bool = False
    is_partial: bool = False  # the Hamiltonian may conserve a charge or a spin that is not here
    is_guessed: bool = False  # a spin is kept, though the wires may not be fermions


def moments(chain: Sequence[Array], paulis: Paulis) -> tuple[float, float]:
    """Return the mean and the mean square of an operator on a normalised chain."""
    # With two bits for each site's letter, the coefficients are a state, whose chain is an MPO.
    width, values = len(chain), np.array(list(paulis.values()))
    words = [2 * int(f"{flips:b}", 4) + int(f"{signs:b}", 4) for flips, signs in paulis]
    size, no_charges = float(np.linalg.norm(values)), np.zeros((2 * width, 0), int)
    halves = factorised(as_integers(words, 2 * width), values / size, no_charges, None, 1e-12)[0]
    edges = [np.ones((1, 1, 1, 1))] * 2
    for tensor, flip, sign in zip(chain, halves[::2], halves[1::2]):
        letters = np.tensordot(flip, sign, 1).reshape(len(flip), 4, -1)
        site = np.einsum("lkr,kpq->lpqr", letters, _LETTERS)
        steps = zip(edges, (_EMPTY_SITE, site))
        factors = [(edge, tensor, site, second, tensor.conj()) for edge, second in steps]
        edges = [
            np.einsum("abcd,dpe,cqpf,brqg,arh->hgfe", *f, optimize=_ONE_BY_ONE) for f in factors
        ]
    return size * edges[0].item().real, size**2 * edges[1].item().real


def _condition(operator: Paulis, start: Start, spread: float = SHARP) -> Paulis | None:
    """Return an operator less its eigenvalue on the start, or None if it has none.

    A diagonal operator takes its value on the start's bits, which its chain may miss by the mean
    square `spread`, in units of the operator's least step.
    """
    scale = 2 * largest(operator)
    words = {word: value / scale for word, value in operator.items() if any(word)}
    mean, square = moments(start.chain, words)
    value, allowed = mean, SHARP
    if is_diagonal(words):
        state = int("".join(map(str, start.bits)), 2)
        value = sum(c.real * (-1) ** (signs & state).bit_count() for (_, signs), c in words.items())
        allowed = max(spread * (2 * min(map(abs, words.values()))) ** 2, 1e-9)
    is_definite = square - 2 * mean * value + value**2 < allowed
    return combination([(1, words), (-value, IDENTITY)]) if is_definite else None


def given(conserve: Any, paulis: Paulis, labels: Sequence[Any], start: Start) -> SymmetrySector:
    """Return the sector of the start under the caller's operators."""
    # A sum of operators is iterable too, but stands for one.
    is_one = isinstance(conserve, Mapping | str) or hasattr(conserve, "pauli_rep")
    items = [conserve] if is_one or not isinstance(conserve, Iterable) else conserve
    conditions = {}
    for k, item in enumerate(items):
        operator = read(name := f"conserve[{k}]", item, labels)[0]
        if not start.chain:
            raise ValueError("conserve keeps the eigenvalues of a start; give start too.")
        if not commute(paulis, operator):
            raise ValueError(
                f"The Hamiltonian does not conserve {name}: the two do not commute. Write both "
                "under the same mapping and order of the wires, or leave that operator out."
            )
        if any(map(any, operator)):
            if (condition := _condition(operator, start)) is None:
                raise ValueError(
                    f"{name} has no definite value on the start. Give a start that is one of its "
                    "eigenstates, or leave that operator out."
                )
            conditions[name] = condition
    return SymmetrySector(conditions)


def _conserved_weights(paulis: Paulis, width: int) -> Array:
    """Return orthonormal columns that span the weights of all the conserved charges."""
    words: dict[tuple[int, int], int] = {}  # those of [sum, Σ weights[k] Z_k]
    scale, entries = largest(paulis), [(0j, 0, 0)]
    for (flips, signs), value in paulis.items():
        for site in sites_in(flips, width):
            row = words.setdefault((flips, signs ^ 1 << width - 1 - site), len(words))
            entries.append((value / scale, row, site))
    data, *places = zip(*entries)
    changes = csr_array((data, tuple(places)), shape=(len(words) + 1, width))
    values, vectors = np.linalg.eigh((changes.T.conj() @ changes).real.toarray())
    return vectors[:, values < 1e-12]


def _bits(order: Array) -> list[int]:
    return [1 << len(order) - 1 - site for site in order.tolist()]


def _has_string(paulis: Paulis, order: list[int]) -> bool:
    """Tell whether some hop carries a Z on just the wires between its ends, as a fermion's does."""
    after = dict(zip(order[::-1], itertools.accumulate([0, *order[::-1]])))
    return any(
        signs & ~flips == (after[flips & -flips] ^ after[flips & flips - 1]) & ~flips != 0
        for flips, signs in paulis
        if flips.bit_count() == 2
    )


def _is_controlled(paulis: Paulis) -> bool:
    """Tell whether other wires decide on some flip, as they do where a mapping hides a charge."""
    controls = defaultdict(set)
    for flips, signs in paulis:
        controls[flips].add(signs & ~flips)
    return any(flips and len(masks) > 1 for flips, masks in controls.items())


class _Spin(NamedTuple):
    """A way to read the wires as spin-orbitals, under which S_z is conserved."""

    weights: Array  # of 2 S_z
    total: Paulis  # S², or nothing if that is not conserved
    alternates: bool  # up, down, up, …
    is_evident: bool  # the Hamiltonian shows that these are fermions, even without strings


def _is_atomic(paulis: Paulis, orbitals: list[int]) -> bool:
    """Tell whether a diagonal sum couples each orbital's two wires, and ignores their spin.

    Hubbard's atomic limit does. MaxCut on a square and a ramp of fields merely conserve an S².
    """
    return all(
        (0, both) in paulis and commute(paulis, {(both, 0): 1, (both, both): -1})
        for both in orbitals
    )


def _spins(paulis: Paulis, orders: list[Array], free: Array) -> Iterator[_Spin]:
    """Try the spins in turn and in two blocks along some orders of the sites, and then any way."""
    width, half = len(free), len(free) // 2
    for order, alternates in itertools.product(orders if width == 2 * half else [], (True, False)):
        pairs = [(2 * k, 2 * k + 1) if alternates else (k, half + k) for k in range(half)]
        weights = np.zeros(width, int)
        weights[order[np.array(pairs)]] = 1, -1
        if commute(paulis, fields(weights)):
            total = spin_squared(bits := _bits(order), pairs)
            total = total if commute(paulis, total) else {}
            orbitals = [bits[up] | bits[down] for up, down in pairs]
            is_evident = not is_diagonal(paulis) or _is_atomic(paulis, orbitals)
            yield _Spin(weights, total, alternates, is_evident and bool(total))
    if free.shape[1] == 2:
        weights = np.where(np.abs(free - free[0]).max(axis=1) < 1e-6, 1, -1)
        if not weights.sum() and commute(paulis, fields(weights)):
            yield _Spin(weights, {}, alternates=False, is_evident=False)


def inferred(
    paulis: Paulis, labels: Sequence[Any], start: Start, *, is_fermionic: bool
) -> SymmetrySector:
    """Return the sector of the start under the number of ones, and under the spin of fermions.

    The wires are taken for spin-orbitals if the Hamiltonian conserves their total spin, or if it
    conserves their S_z and has the strings of Jordan-Wigner, along the sites or the sorted labels.
    """
    orders = [np.arange(len(labels))]
    if all(isinstance(label, int) for label in labels) and list(labels) != sorted(labels):
        orders.append(np.argsort(labels))
    is_fermionic |= any(_has_string(paulis, _bits(order)) for order in orders)
    free, number = _conserved_weights(paulis, len(labels)), fields(np.ones(len(labels)))
    operators, is_partial, is_guessed = {}, _is_controlled(paulis), False
    if commute(paulis, number):
        operators["the number of ones"] = number
        is_partial = free.shape[1] > 1 and not is_diagonal(paulis)
    spins = [spin for spin in _spins(paulis, orders, free) if is_fermionic or spin.is_evident]
    if spins:
        spin = max(spins, key=lambda spin: (bool(spin.total), spin.alternates))
        operators |= {"S_z": fields(spin.weights), "the total spin": spin.total}
        is_partial &= not (spin.total or spin.alternates)
        # Blocks without strings are also a ladder of spins, whose lowest state has the least S_z.
        unpaired = abs(int(start.bits @ spin.weights))
        is_guessed = not (is_fermionic or spin.alternates) and unpaired > 1
    found = {name: _condition(op, start, SPREAD) for name, op in operators.items() if op}
    return SymmetrySector({name: c for name, c in found.items() if c}, True, is_partial, is_guessed)
