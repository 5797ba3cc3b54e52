"""A molecule's integrals, from PennyLane or PySCF, and operators made of them.

Two-electron integrals are (pq|rs), in the chemists' order.
"""

import copy
import itertools
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import eigh

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.paulis import Paulis, combination, hermitian, ladder, product
from pl_mpsprep._mps.importers import comes_from

MAX_BASIS = 30
"""PennyLane's integrals take too long beyond this many basis functions."""

_SCF_STEPS = 500


@dataclass(frozen=True)
class MeanField:
    """Canonical orbitals, as columns over the atomic ones, and the Hamiltonian's parts."""

    orbitals: Array
    overlap: Array
    nuclear: float
    one: Array
    repulsion: Callable[[Array], Array]  # the two-electron integrals between some orbitals
    is_converged: bool


def transformed(integrals: Array, orbitals: Array) -> Array:
    """Return integrals between other real orbitals."""
    for _ in range(integrals.ndim):
        integrals = np.tensordot(integrals, orbitals, (0, 0))
    return integrals


def counts(molecule: Any) -> tuple[int, int, int]:
    """Return the orbitals, the up electrons and the down electrons, without any integral."""
    if isinstance(molecule, qml.qchem.Molecule):
        electrons, unpaired = molecule.n_electrons, molecule.mult - 1
        if (electrons - unpaired) % 2 or not 0 <= unpaired <= electrons or electrons < 1:
            raise ValueError(
                f"A molecule of {electrons} electrons cannot have mult={molecule.mult}. Give "
                "Molecule its charge and its mult, which is the unpaired electrons plus 1."
            )
        return molecule.n_orbitals, (electrons + unpaired) // 2, (electrons - unpaired) // 2
    if not comes_from(molecule, "pyscf") or not hasattr(molecule, "get_fock"):
        raise ValueError(
            "molecule must be a qml.qchem.Molecule, or a PySCF mean field such as "
            f"scf.RHF(mol).run(); got {type(molecule).__name__}."
        )
    down, up = sorted(getattr(molecule, "nelec", None) or molecule.mol.nelec)
    return _pyscf_orbitals(molecule).shape[1], int(up), int(down)


def mean_field(molecule: Any) -> MeanField:
    """Return the mean field of what `counts` accepts, and leave that as it was."""
    is_pennylane = isinstance(molecule, qml.qchem.Molecule)
    return _from_pennylane(molecule) if is_pennylane else _from_pyscf(molecule)


def _pyscf_orbitals(field: Any) -> Array:
    """Return the orbitals, fullest first. Those of an unrestricted field are its alpha ones."""
    if field.mo_coeff is None:
        raise ValueError("The PySCF mean field has no orbitals yet; call its run() first.")
    if not hasattr(field, "mo_occ") or not hasattr(field, "get_ovlp"):
        raise ValueError(
            f"Give the mean field itself, not a {type(field).__name__}, and name the active space "
            "by active_electrons and active_orbitals."
        )
    orbitals, filling = np.asarray(field.mo_coeff), np.asarray(field.mo_occ)
    orbitals, filling = (orbitals[0], filling[0]) if orbitals.ndim == 3 else (orbitals, filling)
    if np.iscomplexobj(orbitals) or hasattr(field, "cell") or field.istype("GHF"):
        raise ValueError("The mean field must be a molecule's RHF, ROHF or UHF, in real orbitals.")
    return orbitals[:, np.argsort(-filling, kind="stable")]


def _from_pyscf(field: Any) -> MeanField:
    from pyscf import ao2mo

    def repulsion(orbitals: Array) -> Array:
        source = field.mol if field._eri is None else field._eri  # a model sets its own
        return ao2mo.restore(1, ao2mo.full(source, orbitals), orbitals.shape[1])

    parts = field.get_ovlp(), field.energy_nuc(), field.get_hcore()
    return MeanField(_pyscf_orbitals(field), *parts, repulsion, is_converged=True)


def _plain(molecule: Any) -> Any:
    """Return a copy in NumPy's arrays, which nothing differentiates and which are quicker."""
    plain, functions = copy.copy(molecule), []
    plain.coordinates = np.array(qml.math.toarray(molecule.coordinates), float).reshape(-1, 3)
    centres = np.repeat(plain.coordinates, molecule.n_basis, axis=0)
    for function, centre in zip(molecule.basis_set, centres):
        alpha, weights = (np.array(qml.math.toarray(p), float) for p in function.params[:2])
        if getattr(function.coeff, "requires_grad", False):  # which PennyLane normalises late
            weights = weights * qml.qchem.primitive_norm(function.l, alpha)
            weights = weights * qml.qchem.contracted_norm(function.l, alpha, weights)
        functions.append(qml.qchem.BasisFunction(function.l, alpha, weights, centre))
    plain.basis_set = functions
    return plain


def _from_pennylane(molecule: Any) -> MeanField:
    size, up, down = counts(molecule)
    if size > MAX_BASIS:
        raise ValueError(
            f"A qml.qchem.Molecule is limited to {MAX_BASIS} basis functions, and this one has "
            f"{size}. Give a PySCF mean field, whose integrals are far quicker."
        )
    if qml.math.size(molecule.coordinates) != 3 * len(molecule.symbols):
        raise ValueError("The molecule's coordinates must have x, y and z for each atom.")
    # PennyLane solves closed shells only, so an open one starts from the nearest of those.
    closed = _plain(molecule)
    closed.n_electrons, closed.mult = 2 * max(1, (up + down) // 2), 1
    _, orbitals, _, one, two = map(np.array, qml.qchem.scf(closed)())
    overlap = np.array(qml.qchem.overlap_matrix(closed.basis_set)())
    nuclear = qml.qchem.nuclear_energy(closed.nuclear_charges, closed.coordinates)().item()
    for _ in range(_SCF_STEPS):
        fock, slope = _fock(orbitals, one, two, up, down)
        if up == down or slope < 1e-9:
            break
        # Raising the emptier levels by half a hartree damps the steps.
        shifts = np.add(np.arange(size) >= up, np.arange(size) >= down, dtype=float) / 2
        orbitals = orbitals @ eigh(fock + np.diag(shifts))[1]
    return MeanField(orbitals, overlap, nuclear, one, partial(transformed, two), slope < 1e-4)


def _fock(orbitals: Array, one: Array, two: Array, up: int, down: int) -> tuple[Array, float]:
    """Return Roothaan's open-shell Fock matrix, and its largest entry between two shells."""
    densities = [orbitals[:, :count] @ orbitals[:, :count].T for count in (up, down)]
    shared = one + np.tensordot(two, sum(densities))
    alpha, beta = (
        orbitals.T @ (shared - np.tensordot(two, density, ((1, 2), (0, 1)))) @ orbitals
        for density in densities
    )
    shell = np.searchsorted([down, up], np.arange(len(one)), side="right")  # closed, open, empty
    total, across = np.add.outer(shell, shell), np.not_equal.outer(shell, shell)
    fock = np.select([total == 1, total == 3], [beta, alpha], (alpha + beta) / 2)
    return fock, np.abs(fock * across).max()


def qubit_form(core: int, constant: float, one: Array, two: Array | None = None) -> Paulis:
    """Return constant + Σ one E_pq + ½ Σ two (E_pq E_rs - δ_qr E_ps), where E_pq = Σ_spin a†_p a_q.

    The first `core` orbitals are taken as full, and get no wires.
    """
    full, rest = slice(core), slice(core, None)
    constant += 2 * one[full, full].trace()
    if two is not None:
        field = 2 * two[:, :, full, full].trace(0, 2, 3) - two[:, full, full].trace(0, 1, 2)
        constant, two = constant + field[full, full].trace(), two[rest, rest, rest, rest]
        one = (one + field)[rest, rest] - two.trace(0, 1, 2) / 2
    else:
        one = one[rest, rest]
    width = 2 * len(one)

    def hop(p: int, q: int) -> Paulis:
        bits = [(1 << width - 1 - 2 * p - spin, 1 << width - 1 - 2 * q - spin) for spin in (0, 1)]
        return combination(
            (1, product(ladder(to, width, creates=True), ladder(away, width, creates=False)))
            for to, away in bits
        )

    hops = {pair: hop(*pair) for pair in itertools.product(range(len(one)), repeat=2)}

    def one_body(matrix: Array) -> Paulis:
        return combination((matrix[pair].item(), hop) for pair, hop in hops.items())

    parts = [(constant, {(0, 0): complex(1)}), (1.0, one_body(one))]
    if two is not None:  # which is symmetric in p and q, so half of the products do
        for p, q in itertools.combinations_with_replacement(range(len(one)), 2):
            both = combination((0.5, hops[pair]) for pair in {(p, q), (q, p)})
            parts.append((1.0, product(both, one_body((two[p, q] + two[p, q].T) / 2))))
    return hermitian(combination(parts))


def as_operator(paulis: Paulis, width: int) -> qml.operation.Operator:
    """Return a Hermitian sum as PennyLane's operator, whose wires are 0, 1, 2, … in order."""
    sentence = {}
    for (flips, signs), value in sorted(paulis.items(), key=lambda item: _last_wire(*item[0])):
        letters = ("IZXY"[2 * (flips >> k & 1) + (signs >> k & 1)] for k in reversed(range(width)))
        word = qml.pauli.PauliWord(dict(enumerate(letters)))
        sentence[word] = (value / 1j ** (flips & signs).bit_count()).real
    with qml.QueuingManager.stop_recording():
        return qml.pauli.PauliSentence(sentence).operation(wire_order=[0])


def _last_wire(flips: int, signs: int) -> float:
    used = flips | signs
    return -(used & -used) or -np.inf
