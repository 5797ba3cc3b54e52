"""Integrals as Pauli words on the wires up, down, up, …, and their full CI ground state."""

import itertools

import numpy as np
import pennylane as qml
from pennylane.operation import Operator

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.diagonalisation import lowest_vector
from pl_mpsprep._mps.ground.matrices import matrix_on
from pl_mpsprep._mps.ground.paulis import (
    IDENTITY,
    Paulis,
    combination,
    hermitian,
    ladder,
    product,
    site_bit,
    spelled,
)
from pl_mpsprep._mps.ground.spins import spin_squared
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import Integrals


def _hop(p: int, q: int, width: int) -> Paulis:
    """Return E_pq = Σ_spin a†_p a_q, which moves an electron from orbital q to orbital p."""
    parts = []
    for spin in (0, 1):
        create = ladder(site_bit(2 * p + spin, width), width, creates=True)
        annihilate = ladder(site_bit(2 * q + spin, width), width, creates=False)
        parts.append((1, product(create, annihilate)))
    return combination(parts)


def qubit_form(integrals: Integrals) -> Paulis:
    """Return constant + Σ one E_pq + ½ Σ two (E_pq E_rs - δ_qr E_ps); E_pq = Σ_spin a†_p a_q."""
    constant, one, two = integrals
    size = len(one)
    hops = {(p, q): _hop(p, q, 2 * size) for p, q in itertools.product(range(size), repeat=2)}

    def one_body(matrix: Array) -> Paulis:
        """Return Σ matrix[p, q] E_pq."""
        return combination((matrix[pair].item(), hop) for pair, hop in hops.items())

    delta_term = two.trace(axis1=1, axis2=2) / 2  # ½ Σ_q (pq|qs)
    parts = [(constant, IDENTITY), (1.0, one_body(one - delta_term))]
    # (pq|rs) is symmetric in p and q, so E_pq and E_qp share one product with the sum over r, s.
    for p, q in itertools.combinations_with_replacement(range(size), 2):
        directions = {(p, q), (q, p)}  # only one if p == q
        left = combination((0.5, hops[pair]) for pair in directions)
        right = one_body((two[p, q] + two[p, q].T) / 2)
        parts.append((1.0, product(left, right)))
    return hermitian(combination(parts))


def as_operator(integrals: Integrals) -> Operator:
    """Return integrals as PennyLane's operator, whose wires are 0, 1, 2, … in order."""

    def last_wire(term: tuple[dict[int, str], float]) -> int:
        letters, _ = term
        return max(letters, default=-1)

    wires = range(2 * len(integrals.one))
    # PennyLane lists an operator's wires as they first appear in its terms.
    terms = sorted(spelled(qubit_form(integrals), wires), key=last_wire)
    sentence = {qml.pauli.PauliWord(letters): weight for letters, weight in terms}
    with qml.QueuingManager.stop_recording():
        return qml.pauli.PauliSentence(sentence).operation(wire_order=[0])


def full_ci(integrals: Integrals, space: Space, like: Array | None) -> Array:
    """Return the lowest CI matrix of the spin nearest to that of `like`, or else with S = S_z."""
    signs = space.on_wires.signs
    entries = np.argsort(space.indices)  # the entry of the CI matrix for each sorted basis state
    basis = space.indices[entries]
    if like is None:
        is_hartree_fock = entries == 0  # the first entry of a CI matrix
        start = is_hartree_fock.astype(float)
    else:
        start = (like.ravel() * signs)[entries]
    # Where spin states lie close together, as in stretched bonds, a solver leaves them mixed.
    condition = _spin_condition(space, basis, start)
    ci = np.empty(len(entries))
    ci[entries] = lowest_vector(qubit_form(integrals), basis, start, [condition])
    return (ci * signs).reshape(space.shape)


def _spin_condition(space: Space, basis: Array, state: Array) -> Paulis:
    """Return S² less the eigenvalue nearest to its mean in `state`, a vector on `basis`."""
    width = 2 * space.orbitals
    bits = [2**k for k in range(width)]
    orbitals = [(k, k + 1) for k in range(0, width, 2)]
    total_spin = spin_squared(bits, orbitals)
    mean = state @ matrix_on(total_spin, basis) @ state / (state @ state)
    least_spin = abs(space.up - space.down) / 2
    spins = np.arange(space.orbitals) + least_spin
    eigenvalues = (spins * (spins + 1)).tolist()
    nearest = min(eigenvalues, key=lambda eigenvalue: abs(eigenvalue - mean))
    return combination([(1, total_spin), (-nearest, IDENTITY)])
