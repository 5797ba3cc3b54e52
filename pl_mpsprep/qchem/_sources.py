"""Tell which kind of source a molecule is, and hand it to that kind's reader."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml

from pl_mpsprep.qchem import _from_file, _from_pennylane, _from_pyscf
from pl_mpsprep.qchem._integrals import is_orthonormal, transformed
from pl_mpsprep.qchem._record import Counts, Record


def counts(molecule: Any) -> Counts:
    """Return the orbitals on offer and their electrons, without computing any integral."""
    if isinstance(molecule, qml.qchem.Molecule):
        return _from_pennylane.counts(molecule)
    if _from_pyscf.is_source(molecule):
        return _from_pyscf.counts(molecule)
    if isinstance(molecule, str | os.PathLike):
        if os.path.isfile(molecule):
            return _from_file.counts(Path(molecule))
        got = f"there is no file {str(molecule)[:200]!r}"
    else:
        got = f"got {type(molecule)}"
    raise ValueError(
        "molecule must be a qml.qchem.Molecule, a PySCF mean field such as scf.RHF(mol).run(), "
        f"a CASCI or CASSCF object, or the path of an FCIDUMP file; {got}."
    )


def record_of(molecule: Any, *, is_all_active: bool, active_places: range | None = None) -> Record:
    """Return the record of a molecule that `counts` accepts, and leave the molecule as it was.

    `is_all_active` says that every orbital on offer is to be used. Otherwise the quality of the
    orbitals matters, and which are the fullest. `active_places` are the places, fullest first, that
    are to be active, or None if the user names the active orbitals.
    """
    if isinstance(molecule, qml.qchem.Molecule):
        record = _from_pennylane.record(molecule, is_all_active)
    elif isinstance(molecule, str | os.PathLike):
        record = _from_file.record(Path(molecule), is_all_active, active_places)
    elif _from_pyscf.is_cas(molecule):
        record = _from_pyscf.cas_record(molecule)
    elif _from_pyscf.is_source(molecule):
        record = _from_pyscf.field_record(molecule, is_all_active)
    else:
        raise NotImplementedError(f"There is no reader for a {type(molecule).__name__}.")
    orbitals = np.hstack([record.core, record.orbitals])
    has_same_basis = len(orbitals) == len(record.overlap)
    if not has_same_basis or not is_orthonormal(transformed(record.overlap, orbitals)):
        raise ValueError(
            "The molecule's orbitals are not orthonormal, as when its atoms or its basis have "
            "changed since its run. Call its reset() and run() again."
        )
    return record
