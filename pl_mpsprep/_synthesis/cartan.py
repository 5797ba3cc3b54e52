"""Unitaries on two wires, in closed form.

Up to a phase, a two-qubit unitary is (A⊗B) exp(i(a XX + b YY + c ZZ)) (C⊗D). That takes three
CNOTs, and two when b is a multiple of π/2. A diagonal factor can always make it one.
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import PAULIS, Array, dagger
from pl_mpsprep._synthesis.gates import Draft, rotation

# In this basis, A⊗B is a real rotation, and XX, YY and ZZ are diagonal.
_MAGIC = np.array([[1, 1j, 0, 0], [0, 0, 1j, 1], [0, 0, 1j, -1], [1, -1j, 0, 0]]) / np.sqrt(2)
_XX_YY_ZZ = np.array([np.kron(pauli, pauli) for pauli in PAULIS[1:]])
_YY = _XX_YY_ZZ[1]
_ZZ_DIAGONAL = np.array([1, -1, -1, 1])
# The diagonals of XX, YY and ZZ in the magic basis, as rows.
_MAGIC_SIGNS = np.einsum("ji,kjl,li->ki", _MAGIC.conj(), _XX_YY_ZZ, _MAGIC).real
# Orders of the four eigenvectors, which give each of the three angles its turn as b.
_ORDERS = np.array([[0, 1, 2, 3], [0, 2, 3, 1], [0, 3, 1, 2]])
_S_GATE = np.diag([1, 1j])

_MIXING_ANGLES = (0.7, 1.9, 2.9, 0.2, 1.3, 2.4)  # arbitrary, and spread between 0 and π
_DIAGONAL_ENOUGH = 1e-13  # entries off the diagonal that are only rounding
_NEGLIGIBLE_SINE = 1e-11  # of 2b; below this the third CNOT is left out
_NEGLIGIBLE_ANGLE = 1e-10  # within which an angle counts as a multiple of π/4


class _Cartan(NamedTuple):
    """A unitary as after · exp(i(a XX + b YY + c ZZ)) · before, up to a phase."""

    after: Array  # A⊗B
    angles: Array  # (a, b, c)
    before: Array  # C⊗D


def _real_eigenbasis(symmetric: Array) -> tuple[Array, Array]:
    """Return real eigenvectors of a symmetric unitary, as columns, and its eigenvalues.

    Its real and imaginary parts commute. Any mix of them that keeps distinct eigenvalues apart has
    the shared eigenvectors. So a few mixes are tried, and the best is kept.
    """
    least_error = np.inf
    for mixing_angle in _MIXING_ANGLES:
        mixed = (symmetric * np.exp(1j * mixing_angle)).real
        _, trial = np.linalg.eigh(mixed)
        in_trial_basis = trial.T @ symmetric @ trial
        diagonal = in_trial_basis.diagonal()
        error = np.abs(in_trial_basis - np.diag(diagonal)).max()
        if error < least_error:
            least_error = error
            eigenvectors = trial
            eigenvalues = diagonal
        if least_error < _DIAGONAL_ENOUGH:
            break
    return eigenvectors, eigenvalues


def _cartan(unitary: Array) -> _Cartan:
    """Decompose a 4 × 4 unitary, with b the nearest of the three angles to a multiple of π/2."""
    # In the magic basis it is L · diag(exp(i phases)) · basisᵀ, with L and basis real rotations.
    magic = dagger(_MAGIC) @ unitary @ _MAGIC / np.linalg.det(unitary) ** 0.25
    basis, eigenvalues = _real_eigenbasis(magic.T @ magic)
    phases = np.angle(eigenvalues) / 2
    phases[0] -= phases.sum()  # the sum is a multiple of π, and must be zero

    twice_b_by_order = phases[_ORDERS] @ _MAGIC_SIGNS[1] / 2
    order = _ORDERS[np.abs(np.sin(twice_b_by_order)).argmin()]
    basis = basis[:, order]
    phases = phases[order]
    basis[:, 0] *= np.sign(np.linalg.det(basis))

    left_rotation = (magic @ basis) * np.exp(-1j * phases)
    return _Cartan(
        after=_MAGIC @ left_rotation @ dagger(_MAGIC),
        angles=_MAGIC_SIGNS @ phases / 4,
        before=_MAGIC @ basis.T @ dagger(_MAGIC),
    )


def _append_product(draft: Draft, product: Array) -> None:
    """Append to `draft` the gates A on wire 0 and B on wire 1, given A⊗B up to a phase."""
    # Regrouped, A⊗B is the outer product of A's four entries with B's. So the column through its
    # largest entry is a multiple of A, and the row is one of B.
    outer = product.reshape(2, 2, 2, 2).transpose(0, 2, 1, 3).reshape(4, 4)
    row, column = divmod(int(np.abs(outer).argmax()), 4)
    for wire, factor in enumerate([outer[:, column], outer[row]]):
        draft.single(wire, factor.reshape(2, 2) * np.sqrt(2) / np.linalg.norm(factor))


def two_qubit(unitary: Array) -> Draft:
    """Return at most three CNOTs, and one-qubit gates, that make the unitary up to a phase."""
    after, angles, before = _cartan(unitary)
    a, b, c = angles
    draft = Draft(2)
    _append_product(draft, before)
    # A CNOT turns XX, YY and ZZ into X⊗I, -X⊗Z and I⊗Z.
    if abs(np.sin(2 * b)) < _NEGLIGIBLE_SINE:
        # Up to a phase, exp(ib YY) is then the identity or YY, which is a product.
        quarter_turns = round(2 * b / np.pi)
        if quarter_turns % 2 == 1:
            after = after @ _YY
        draft.cnot(0, 1)
    else:
        draft.single(1, _S_GATE.conj())
        draft.cnot(0, 1)
        draft.single(1, _S_GATE)
        draft.single(0, rotation("RX", 2 * b) @ _S_GATE)
        draft.cz(0, 1)
    draft.single(0, rotation("RX", -2 * a))
    draft.single(1, rotation("RZ", -2 * c))
    draft.cnot(0, 1)
    _append_product(draft, after)
    return draft


def two_qubit_in_fewest(unitary: Array) -> Draft:
    """Return what `two_qubit` does, but with one CNOT or none where that is enough."""
    after, angles, before = _cartan(unitary)
    # A quarter turn about XX, YY or ZZ is that product of Paulis, up to a phase.
    quarter_turns = np.round(2 * angles / np.pi)
    for paulis in _XX_YY_ZZ[quarter_turns % 2 == 1]:
        after = after @ paulis
    rests = angles - quarter_turns * np.pi / 2
    _, middle, largest = np.argsort(np.abs(rests))
    angle = rests[largest]
    is_product = abs(angle) < _NEGLIGIBLE_ANGLE
    is_eighth_turn = abs(abs(angle) - np.pi / 4) < _NEGLIGIBLE_ANGLE
    if abs(rests[middle]) > _NEGLIGIBLE_ANGLE or not (is_product or is_eighth_turn):
        return two_qubit(unitary)

    draft = Draft(2)
    _append_product(draft, before)
    if is_eighth_turn:
        # In the eigenbasis of P, exp(±iπ/4 PP) is a CZ and then RZ(∓π/2) on each wire.
        basis = np.linalg.eigh(PAULIS[1 + largest]).eigenvectors
        undoing = basis @ rotation("RZ", -2 * angle)
        _append_product(draft, dagger(np.kron(basis, basis)))
        draft.cz(0, 1)
        _append_product(draft, np.kron(undoing, undoing))
    _append_product(draft, after)
    return draft


def two_qubit_up_to_phases(unitary: Array) -> tuple[Draft, Array]:
    """Return gates with two CNOTs that make diag(phases) @ unitary, and the four phases.

    The diagonal is exp(iψ ZZ). Two CNOTs are enough where sin 2a sin 2b sin 2c vanishes, and as a
    function of ψ that product is offset · cos 2ψ + slope · sin 2ψ.
    """
    after, angles, _ = _cartan(unitary)
    # The parts of (A⊗B)† ZZ (A⊗B) along XX, YY and ZZ: how fast ψ moves a, b and c.
    turned_zz = (dagger(after) * _ZZ_DIAGONAL) @ after
    speeds = np.einsum("ij,kji->k", turned_zz, _XX_YY_ZZ).real / 4
    # This form of the coefficients, by the product rule, stays accurate for small a, b and c.
    sines = np.sin(2 * angles)
    cosines = np.cos(2 * angles)
    offset = sines.prod()
    slope = np.sum(speeds * cosines * sines[[1, 2, 0]] * sines[[2, 0, 1]])
    twice_psi = np.arctan2(-offset, slope)
    phases = np.exp(0.5j * twice_psi * _ZZ_DIAGONAL)
    return two_qubit(phases[:, None] * unitary), phases
