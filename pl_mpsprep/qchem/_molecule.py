"""From a molecule to its Hamiltonian and its ground state, in one chosen basis."""

import warnings
from collections.abc import Iterable
from typing import Any, Literal

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._checks import one_of
from pl_mpsprep._linalg import Array, one_thread, square_root
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._state.mps import MPS
from pl_mpsprep.qchem import _orbitals, _sources
from pl_mpsprep.qchem._active_space import active_space, core_and_active_for, core_beside
from pl_mpsprep.qchem._from_pyscf import is_cas
from pl_mpsprep.qchem._hamiltonian import as_operator, full_ci
from pl_mpsprep.qchem._integrals import Integrals, from_arrays, transformed
from pl_mpsprep.qchem._record import CoreAndActive


def ground_state(
    molecule: Any,
    orbitals: Literal["auto", "canonical", "natural", "lowdin", "turned"]
    | Iterable[Iterable[Any]] = "auto",
    *,
    active_electrons: int | None = None,
    active_orbitals: int | None = None,
) -> tuple[Operator, MPS, Array]:
    """Return a molecule's qubit Hamiltonian, its full CI ground state, and the orbitals of both.

    Unless the orbitals are "canonical", the Hamiltonian is not `qml.qchem.molecular_hamiltonian`'s:
    it has the same spectrum, in another basis. `observable` brings other operators into that basis.

    The state is the lowest of the molecule's own electron number and multiplicity, with S_z = S;
    a CASCI or CASSCF object gives the spin of its lowest root. Orbital k is on the wires 2k (up)
    and 2k + 1 (down). It warns if the source has not converged, or if the integrals do not give
    back the source's own energy, as with a solvent.

    Args:
        molecule: a `qml.qchem.Molecule`; a PySCF mean field that has been run; a CASCI or CASSCF
            object; or the path of an FCIDUMP file, which is unpacked if it ends in .gz.
        orbitals: "canonical", the source's own; "natural"; "lowdin", one on each atomic orbital;
            "turned", the least entangled found; or "auto", whichever a short circuit fits best. Or
            a matrix of active orbitals: this geometry's are used as given, and a nearby one's are
            carried over.
        active_electrons: the electrons to keep. The others fill the lowest canonical orbitals.
        active_orbitals: how many canonical orbitals above those to keep.

    Returns:
        The Hamiltonian in hartree, the state, and the coefficients of the orbitals, with a row for
        each atomic orbital, or each orbital of a file, and a column for each active one.

    Raises:
        ValueError: above 12 active orbitals or 65,536 determinants; for orbitals that are complex
            or not orthonormal; for a file that is unrestricted, cut off or above 64 orbitals,
            or whose integrals do not tell which orbitals to keep; for a CAS with an unknown solver.

    >>> hydrogen = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    >>> hamiltonian, mps, orbitals = mp.qchem.ground_state(hydrogen, "natural")
    >>> vector = mps.to_vector()
    >>> print(round((vector @ qml.matrix(hamiltonian) @ vector).real, 5))
    -1.13728
    """
    counts = _sources.counts(molecule)
    frozen, space = active_space(counts, active_electrons, active_orbitals)
    is_all_active = space.orbitals == counts.orbitals
    if is_cas(molecule) and not is_all_active:
        raise ValueError(
            f"The {type(molecule).__name__} has its own active space; leave out active_electrons "
            "and active_orbitals."
        )
    active_places = None
    if isinstance(orbitals, str):
        one_of("orbitals", orbitals, _orbitals.SETS)
        active_places = range(frozen, frozen + space.orbitals)
    else:
        orbitals = _checked_coefficients(orbitals)
    with one_thread():
        record = _sources.record_of(
            molecule, is_all_active=is_all_active, active_places=active_places
        )
        core, active, _ = np.hsplit(record.orbitals, [frozen, frozen + space.orbitals])
        if not isinstance(orbitals, str):
            core, active = core_and_active_for(
                orbitals, record, counts.down, CoreAndActive(core, active)
            )

        integrals = record.hamiltonian(np.hstack([record.core, core]), active)
        constant, one, two = integrals
        if not np.allclose(one, one.T) or not np.allclose(two, two.swapaxes(0, 1)):
            raise ValueError("The molecule's integrals lack the symmetries of real orbitals.")
        ci = full_ci(integrals, space, record.ci)
        for doubt in record.doubts(CoreAndActive(core, active), ci):
            warnings.warn(doubt, stacklevel=2)

        if isinstance(orbitals, str):
            on_atoms = square_root(record.overlap) @ active
            rotation = _orbitals.named(orbitals, space, ci, on_atoms)
        else:
            overlaps = active.T @ record.overlap @ orbitals
            rotation = _orbitals.continued(space, ci, overlaps)
        rotated = Integrals(constant, transformed(one, rotation), transformed(two, rotation))
        state = _orbitals.state_in(space, ci, rotation)
        return as_operator(rotated), state, active @ rotation


def observable(molecule: Any, orbitals: Any, integrals: Any) -> Operator:
    """Return a spin-free operator, such as a dipole's, on the wires of some orbitals.

    Args:
        molecule: what `ground_state` was given.
        orbitals: what it returned.
        integrals: between the atomic orbitals, or those of a file. A one-electron operator has a
            Hermitian matrix, and a two-electron one has (pq|rs), symmetric in p, q and in r, s.

    Returns:
        The operator. Electrons outside an active space add their constant, and the nuclei nothing.

    Raises:
        ValueError: for integrals of another shape or symmetry, or another molecule's active space.

    >>> hydrogen = qml.qchem.Molecule(["H", "H"], np.array([[0, 0, 0], [0, 0, 1.4]]))
    >>> _, mps, orbitals = mp.qchem.ground_state(hydrogen, "natural")
    >>> heights = qml.qchem.moment_matrix(hydrogen.basis_set, 1, 2)()
    >>> vector, total = mps.to_vector(), mp.qchem.observable(hydrogen, orbitals, heights)
    >>> print(round((vector @ qml.matrix(total) @ vector).real, 5))
    1.4
    """
    counts = _sources.counts(molecule)
    active = _checked_coefficients(orbitals)
    atomic_count, active_count = active.shape
    given = _checked_integrals(integrals, atomic_count)
    core = active[:, :0]  # none
    if active_count < atomic_count:
        record = _sources.record_of(molecule, is_all_active=False)
        core = core_beside(record, counts.down, active)
    if given.ndim == 4:
        atomic = Integrals(0.0, one=np.zeros((atomic_count,) * 2), two=given)
        return as_operator(from_arrays(atomic, core, active))
    core_value = 2 * transformed(given, core).trace()  # Each core orbital holds two electrons.
    one = transformed(given, active)
    return as_operator(Integrals(core_value, one, two=np.zeros((active_count,) * 4)))


def _checked_coefficients(orbitals: Any) -> Array:
    """Return the user's orbitals as a real matrix."""
    array = as_numpy(numbers("orbitals", orbitals))
    if array.ndim != 2 or np.iscomplexobj(array):
        raise ValueError("orbitals must be a real matrix, as ground_state returns.")
    return array


def _checked_integrals(integrals: Any, size: int) -> Array:
    """Return the user's one- or two-electron integrals over `size` atomic orbitals, as an array."""
    given = as_numpy(numbers("integrals", integrals))
    if given.ndim not in (2, 4) or set(given.shape) != {size}:
        raise ValueError(
            f"integrals must have two or four axes over the {size} atomic orbitals; got the "
            f"shape {given.shape}."
        )
    if given.ndim == 2:
        return given
    if not np.allclose(given, given.swapaxes(0, 1)) or not np.allclose(given, given.swapaxes(2, 3)):
        raise ValueError(
            "Two-electron integrals must be (pq|rs), with the symmetries of that order: in p, q "
            "and in r, s."
        )
    # Electrons are alike, so (pq|rs) and (rs|pq) multiply one operator. The core needs them equal.
    return (given + given.transpose(2, 3, 0, 1)) / 2
