"""Read a `qml.qchem.Molecule`, and solve its Hartree-Fock equations."""

import copy
from functools import partial
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import eigh

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem._integrals import FLAT, Integrals, fock_of, from_arrays, shells
from pl_mpsprep.qchem._record import UNCONVERGED, Counts, Record

MAX_BASIS = 30
"""PennyLane's integrals take too long beyond this many basis functions."""

_SCF_STEPS = 500  # for an open shell, at most
_CONVERGED_SLOPE = 1e-9  # at which those steps stop, in hartree
_LEVEL_SHIFT = 0.5  # hartree; raising each emptier shell by this much damps the steps


def counts(molecule: Any) -> Counts:
    """Return a molecule's orbitals, and the electrons that its multiplicity gives each spin."""
    electrons = molecule.n_electrons
    unpaired = molecule.mult - 1
    paired = electrons - unpaired
    if paired % 2 or not 0 <= unpaired <= electrons or electrons < 1:
        raise ValueError(
            f"A molecule of {electrons} electrons cannot have mult={molecule.mult}. Give "
            "Molecule its charge and its mult, which is the unpaired electrons plus 1."
        )
    return Counts(molecule.n_orbitals, up=(electrons + unpaired) // 2, down=paired // 2)


def record(molecule: Any, is_all_active: bool) -> Record:
    """Return a molecule's record, in restricted Hartree-Fock orbitals.

    If they have not converged and only some are active, the record has a doubt that says so.
    """
    size, up, down = counts(molecule)
    if size > MAX_BASIS:
        raise ValueError(
            f"A qml.qchem.Molecule is limited to {MAX_BASIS} basis functions, and this one has "
            f"{size}. Give a PySCF mean field, whose integrals are far quicker."
        )
    if qml.math.size(molecule.coordinates) != 3 * len(molecule.symbols):
        raise ValueError("The molecule's coordinates must have x, y and z for each atom.")

    # PennyLane solves closed shells only, so an open one starts from the nearest of those.
    closed = _numpy_copy(molecule)
    pairs = max(1, (up + down) // 2)
    closed.n_electrons = 2 * pairs
    closed.mult = 1
    _, orbitals, _, one, two = [np.array(part) for part in qml.qchem.scf(closed)()]
    overlap = np.array(qml.qchem.overlap_matrix(closed.basis_set)())
    nuclear = qml.qchem.nuclear_energy(closed.nuclear_charges, closed.coordinates)().item()
    atomic = Integrals(nuclear, one, two)

    orbitals, slope = _relaxed(orbitals, atomic, up, down)
    is_good_enough = is_all_active or slope < FLAT
    doubts = [] if is_good_enough else [UNCONVERGED]
    no_core = orbitals[:, :0]
    return Record(no_core, orbitals, overlap, partial(from_arrays, atomic), lambda *_: doubts)


def _relaxed(orbitals: Array, atomic: Integrals, up: int, down: int) -> tuple[Array, float]:
    """Return open-shell Hartree-Fock orbitals from a closed shell's, and their last slope.

    If the shell is closed after all, the orbitals stay as they are.
    """
    shifts = np.diag(_LEVEL_SHIFT * shells(len(atomic.one), up, down))
    for _ in range(_SCF_STEPS):
        fock = fock_of(orbitals, atomic, up, down)
        if up == down or fock.slope < _CONVERGED_SLOPE:
            break
        _, rotation = eigh(fock.matrix + shifts)
        orbitals = orbitals @ rotation
    return orbitals, fock.slope


def _as_floats(values: Any) -> Array:
    return np.array(qml.math.toarray(values), float)


def _numpy_copy(molecule: Any) -> Any:
    """Return a copy in NumPy's arrays, which nothing differentiates and which are quicker."""
    copied = copy.copy(molecule)
    copied.coordinates = _as_floats(molecule.coordinates).reshape(-1, 3)
    centres = np.repeat(copied.coordinates, molecule.n_basis, axis=0)
    functions = []
    for function, centre in zip(molecule.basis_set, centres):
        exponents = _as_floats(function.params[0])
        weights = _as_floats(function.params[1])
        if getattr(function.coeff, "requires_grad", False):  # which PennyLane normalises late
            weights = weights * qml.qchem.primitive_norm(function.l, exponents)
            weights = weights * qml.qchem.contracted_norm(function.l, exponents, weights)
        functions.append(qml.qchem.BasisFunction(function.l, exponents, weights, centre))
    copied.basis_set = functions
    return copied
