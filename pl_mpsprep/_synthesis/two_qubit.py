"""Two-qubit unitaries in closed form, up to a global phase.

Any of them is (A⊗B) exp(i(a XX + b YY + c ZZ)) (C⊗D), which takes three CNOTs, and two when b is
a multiple of π/2. A diagonal factor can always make it one.
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import PAULIS, Array, dagger
from pl_mpsprep._synthesis.gates import Draft, rotation
from pl_mpsprep._synthesis.multiplexer import controlled_z

_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)
DOUBLES = np.array([np.kron(pauli, pauli) for pauli in PAULIS[1:]])
_SIGNS = np.einsum("ji,kjl,li->ki", _MAGIC.conj(), DOUBLES, _MAGIC).real
_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
_S = np.diag([1, 1j])
_ZZ = np.array([1, -1, -1, 1])


class _Cartan(NamedTuple):
    after: Array
    angles: Array
    before: Array


def cartan(unitary: Array) -> _Cartan:
    """Decompose a unitary, with the YY angle the nearest of the three to a multiple of π/2."""
    magic = dagger(_MAGIC) @ unitary @ _MAGIC / np.linalg.det(unitary) ** 0.25
    symmetric = magic.T @ magic
    # Its real and imaginary parts commute. Any mix of them that keeps distinct eigenvalues apart
    # has the shared eigenvectors.
    least = np.inf
    for mix in (0.7, 1.9, 2.9, 0.2, 1.3, 2.4):
        trial = np.linalg.eigh((symmetric * np.exp(1j * mix)).real)[1]
        diagonal = trial.T @ symmetric @ trial
        error = np.abs(diagonal - np.diag(diagonal.diagonal())).max()
        if error < least:
            least, basis, phases = error, trial, np.angle(diagonal.diagonal()) / 2
        if least < 1e-13:
            break
    phases[0] -= phases.sum()
    order = _ORDERS[np.abs(np.sin(phases[_ORDERS] @ _SIGNS[1] / 2)).argmin()]
    basis, phases = basis[:, order], phases[order]
    basis[:, 0] *= np.sign(np.linalg.det(basis))
    after = magic @ basis * np.exp(-1j * phases)
    return _Cartan(
        _MAGIC @ after @ dagger(_MAGIC), _SIGNS @ phases / 4, _MAGIC @ basis.T @ dagger(_MAGIC)
    )


def split_product(product: Array) -> list[Array]:
    """Return the two one-qubit unitaries of a Kronecker product, each up to a phase."""
    outer = product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    row, column = divmod(int(np.abs(outer).argmax()), 4)
    factors = outer[:, column], outer[row]
    return [factor.reshape(2, 2) * np.sqrt(2) / np.linalg.norm(factor) for factor in factors]


def append_product(draft: Draft, product: Array) -> None:
    """Append a Kronecker product of one-qubit unitaries on the wires 0 and 1, up to a phase."""
    for wire, factor in enumerate(split_product(product)):
        draft.single(wire, factor)


def two_qubit(unitary: Array) -> Draft:
    """Return at most three CNOTs, and one-qubit gates, that make the unitary."""
    after, (a, b, c), before = cartan(unitary)
    draft = Draft(2)
    append_product(draft, before)
    # A CNOT turns XX, YY and ZZ into X⊗I, -X⊗Z and I⊗Z.
    if abs(np.sin(2 * b)) < 1e-11:
        after = after @ DOUBLES[1] if round(2 * b / np.pi) % 2 else after
        draft.cnot(0, 1)
    else:
        draft.single(1, _S.conj())
        draft.cnot(0, 1)
        draft.single(1, _S)
        draft.single(0, rotation("RX", 2 * b) @ _S)
        controlled_z(draft, 0, 1)
    draft.single(0, rotation("RX", -2 * a))
    draft.single(1, rotation("RZ", -2 * c))
    draft.cnot(0, 1)
    append_product(draft, after)
    return draft


def two_qubit_up_to_phases(unitary: Array) -> tuple[Draft, Array]:
    """Return two CNOTs that make diag(phases) @ unitary, and the phases."""
    after, angles, _ = cartan(unitary)
    # Two CNOTs are enough where sin 2a sin 2b sin 2c vanishes. That product is a sinusoid in the
    # angle of exp(iψ ZZ), and this form of its coefficients stays accurate for small a, b and c.
    weights = np.einsum("ij,kji->k", dagger(after) * _ZZ @ after, DOUBLES).real / 4
    sines, cosines = np.sin(2 * angles), np.cos(2 * angles)
    slope = np.sum(weights * cosines * sines[[1, 2, 0]] * sines[[2, 0, 1]])
    phases = np.exp(0.5j * np.arctan2(-sines.prod(), slope) * _ZZ)
    return two_qubit(phases[:, None] * unitary), phases
