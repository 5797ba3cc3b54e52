"""What a start has to keep: the operators that the caller names, or those that can be inferred."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import csr_array

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.charges import weighted_bits
from pl_mpsprep._mps.ground.moments import moments
from pl_mpsprep._mps.ground.paulis import (
    IDENTITY,
    Paulis,
    combination,
    commute,
    is_diagonal,
    largest,
    read,
    site_bit,
    sites_in,
    without_constant,
)
from pl_mpsprep._mps.ground.spins import has_string, spin_readings
from pl_mpsprep._mps.unreadable import comes_from

SHARP = 1e-6
"""A condition whose mean square is below this is met."""

SPREAD = 0.05
"""The mean square by which a start, say a fitted one, may miss a charge that is inferred."""

_MOMENT_ROUNDING = 1e-9  # the mean square that rounding alone may give a condition
_TIE = 1e-9  # by which a bit's 1 must beat its 0 in norm, so that rounding does not decide
_CONSERVED = 1e-12  # the squared norm of a commutator that counts as zero


class Start(NamedTuple):
    """The state from which the caller wants the search to set out."""

    chain: list[Array]  # right-canonical tensors of qubits; empty if there is no start
    bits: Array  # a likely basis state of it; all zeros if there is no start

    @classmethod
    def of(cls, chain: list[Array], width: int) -> "Start":
        """Return a chain with its bits. Each is the likelier one, given those before it."""
        bits = np.zeros(width, int)
        bond_state = np.ones(1)  # given the bits so far
        for site, tensor in enumerate(chain):
            branches = np.tensordot(bond_state, tensor, 1)  # (bit, right bond)
            norms = np.linalg.norm(branches, axis=1)
            bit = 1 if norms[1] > norms[0] + _TIE else 0
            bits[site] = bit
            bond_state = branches[bit] / norms[bit]
        return cls(chain, bits)


class SymmetrySector(NamedTuple):
    """Conditions by the name of their operator, each scaled to a largest coefficient of 1/2."""

    conditions: dict[str, Paulis]
    is_inferred: bool = False  # the caller has not named the operators
    is_partial: bool = False  # the Hamiltonian may conserve a charge or a spin that is not here
    is_guessed: bool = False  # a spin is kept, though the wires may not be fermions


def _condition(operator: Paulis, start: Start, spread: float = SHARP) -> Paulis | None:
    """Return an operator less its eigenvalue on the start, or None if it has no eigenvalue there.

    The result is scaled to a largest coefficient of 1/2. A diagonal operator takes its value on
    the start's bits. The start's chain may miss that by the mean square `spread`, in units of the
    least change that one of the operator's words can make.
    """
    scale = 2 * largest(operator)
    words = {word: value / scale for word, value in without_constant(operator).items()}
    mean, square = moments(start.chain, words)
    if is_diagonal(words):
        eigenvalue = _value_on(words, start.bits)
        least_change = 2 * min(abs(value) for value in words.values())
        allowed = max(spread * least_change**2, _MOMENT_ROUNDING)
    else:
        eigenvalue = mean
        allowed = SHARP
    deviation = square - 2 * mean * eigenvalue + eigenvalue**2  # ⟨(O - eigenvalue)²⟩
    if deviation < allowed:
        return combination([(1, words), (-eigenvalue, IDENTITY)])
    return None


def _value_on(diagonal: Paulis, bits: Array) -> float:
    """Return the eigenvalue of a diagonal sum on the basis state of some bits."""
    digits = "".join(str(bit) for bit in bits)
    state = int(digits, 2)
    return sum(
        value.real * (-1) ** (signs & state).bit_count() for (_, signs), value in diagonal.items()
    )


def given(conserve: Any, paulis: Paulis, labels: Sequence[Any], start: Start) -> SymmetrySector:
    """Return the sector of the start under the caller's operators.

    Args:
        conserve: one operator, or any number of them.
        paulis: the Hamiltonian, which must commute with each.
        labels: the wire of each site.
        start: which must be an eigenstate of each.
    """
    # A sum of operators is iterable too, but stands for one.
    is_one = isinstance(conserve, Mapping | str) or hasattr(conserve, "pauli_rep")
    is_foreign = comes_from(conserve, "qiskit") or comes_from(conserve, "openfermion")
    if is_one or is_foreign or not isinstance(conserve, Iterable):
        conserve = [conserve]
    conditions = {}
    for index, item in enumerate(conserve):
        name = f"conserve[{index}]"
        operator, _ = read(name, item, labels)
        if not start.chain:
            raise ValueError("conserve keeps the eigenvalues of a start; give start too.")
        if not commute(paulis, operator):
            raise ValueError(
                f"The Hamiltonian does not conserve {name}: the two do not commute. Write both "
                "under the same mapping and order of the wires, or leave that operator out."
            )
        if not without_constant(operator):
            continue  # Every state keeps a constant.
        condition = _condition(operator, start)
        if condition is None:
            raise ValueError(
                f"{name} has no definite value on the start. Give a start that is one of its "
                "eigenstates, or leave that operator out."
            )
        conditions[name] = condition
    return SymmetrySector(conditions)


def _conserved_weights(paulis: Paulis, width: int) -> Array:
    """Return an orthonormal basis, (sites, charges), of the w for which Σ w[k] Z_k is conserved.

    The commutator with the Hamiltonian is linear in w, so this is the null space of a matrix. That
    has a row for each word of the commutator, and a column for each site.
    """
    scale = largest(paulis)
    row_of_word: dict[tuple[int, int], int] = {}
    # A first entry of zero makes the matrix complex, and valid even if no word flips a bit.
    entries = [0j]
    rows = [0]
    columns = [0]
    for (flips, signs), value in paulis.items():
        for site in sites_in(flips, width):  # where the word anticommutes with Z
            word_times_z = (flips, signs ^ site_bit(site, width))
            row = row_of_word.setdefault(word_times_z, len(row_of_word))
            entries.append(value / scale)
            rows.append(row)
            columns.append(site)
    commutator = csr_array((entries, (rows, columns)), shape=(len(row_of_word) + 1, width))
    gram = (commutator.T.conj() @ commutator).real.toarray()
    values, vectors = np.linalg.eigh(gram)
    return vectors[:, values < _CONSERVED]


def _is_controlled(paulis: Paulis) -> bool:
    """Tell whether other wires decide on some flip, as they do where a mapping hides a charge.

    That is so if two words flip the same sites, but differ in their Zs on the other sites.
    """
    controls_by_flips = defaultdict(set)
    for flips, signs in paulis:
        if flips:
            controls_by_flips[flips].add(signs & ~flips)
    return any(len(controls) > 1 for controls in controls_by_flips.values())


def _string_orders(labels: Sequence[Any]) -> list[Array]:
    """Return the orders that a Jordan-Wigner string may take: of the sites, or of sorted labels."""
    orders = [np.arange(len(labels))]
    if all(isinstance(label, int) for label in labels) and list(labels) != sorted(labels):
        orders.append(np.argsort(labels))
    return orders


def inferred(
    paulis: Paulis, labels: Sequence[Any], start: Start, *, is_fermionic: bool
) -> SymmetrySector:
    """Return the sector of the start under the number of ones, and under the spin of fermions.

    Each is kept only if the Hamiltonian conserves it, and the start has a value of it. The wires
    are taken for spin-orbitals if the Hamiltonian conserves their total spin. They also are if it
    conserves their S_z, and either has Jordan-Wigner strings or was given as fermions, which
    `is_fermionic` says. `labels` has the wire of each site.
    """
    width = len(labels)
    orders = _string_orders(labels)
    if any(has_string(paulis, order) for order in orders):
        is_fermionic = True
    conserved_weights = _conserved_weights(paulis, width)
    operators = {}
    is_guessed = False

    number = weighted_bits(np.ones(width))
    if commute(paulis, number):
        operators["the number of ones"] = number
        has_other_charges = conserved_weights.shape[1] > 1
        is_partial = has_other_charges and not is_diagonal(paulis)
    else:
        is_partial = _is_controlled(paulis)

    readings = spin_readings(paulis, orders, conserved_weights)
    credible = [reading for reading in readings if is_fermionic or reading.is_evident]
    if credible:
        spin = max(credible, key=lambda reading: (bool(reading.total), reading.alternates))
        operators["S_z"] = weighted_bits(spin.weights)
        if spin.total:
            operators["the total spin"] = spin.total
        if spin.total or spin.alternates:
            is_partial = False
        # Blocks without strings are also a ladder of spins, whose lowest state has the least S_z.
        may_be_ladder = not (is_fermionic or spin.alternates)
        unpaired = abs(int(start.bits @ spin.weights))
        is_guessed = may_be_ladder and unpaired > 1

    conditions = {}
    for name, operator in operators.items():
        condition = _condition(operator, start, SPREAD)
        if condition is not None:
            conditions[name] = condition
    return SymmetrySector(
        conditions, is_inferred=True, is_partial=is_partial, is_guessed=is_guessed
    )
