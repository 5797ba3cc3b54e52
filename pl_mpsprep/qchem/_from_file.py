"""Read a molecule from an FCIDUMP file, whose own orbitals stand in for the atomic ones."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem import _fcidump, _file_integrals, _file_ranking
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import from_arrays
from pl_mpsprep.qchem._record import CoreAndActive, Counts, Record

_PRESENT = 1e-6  # the weight from which one of the file's orbitals is part of another orbital


def counts(path: Path) -> Counts:
    """Return a file's orbitals and electrons, from its header alone."""
    header = _fcidump.header(path)
    return Counts(header.orbitals, header.up, header.down)


def record(path: Path, is_all_active: bool, active_places: range | None) -> Record:
    """Return the record of a file. Unless all orbitals are active, the fullest are put first.

    `active_places` are the places among those that are to be active, or None if the user names the
    active orbitals. ValueError is raised if the integrals do not decide which orbitals belong
    there.
    """
    header = _fcidump.header(path)
    entries = _fcidump.entries(path, header.orbitals)
    with _fcidump.naming(path):
        integrals, levels, clauses = _file_integrals.contents(header, entries)
    ranking = np.arange(header.orbitals)
    is_canonical = True
    is_core_sound = True
    if not is_all_active:
        found = _file_ranking.reference(integrals, levels, header.up, header.down)
        is_canonical = found.is_canonical
        is_core_sound = is_canonical or _file_ranking.is_sound(found, header.up, header.down)
        ranking = found.ranking
        if active_places is not None:
            try:
                ranking = _file_ranking.ranking_for(
                    active_places, found, integrals.two, header.up, header.down
                )
            except ValueError as error:
                raise ValueError(
                    f"Cannot order the orbitals of {path} for an active space: {error}. "
                    + _how_to_name(header)
                ) from None

    def doubts(chosen: CoreAndActive, ci: Array) -> Iterator[str]:
        for clause in clauses:
            yield f"{path} {clause}."
        if not is_canonical and active_places is not None:
            yield (
                f"The orbitals of {path} are not canonical Hartree-Fock ones. By their energies "
                f"and occupations, the columns {_columns(chosen.core)} are frozen and "
                f"{_columns(chosen.active)} are active, which may not be the space that they were "
                f"made for. {_how_to_name(header)}"
            )
        elif not is_core_sound and chosen.core.size:
            yield (
                f"No determinant of the orbitals of {path} is near to Hartree-Fock's. The core "
                f"is the columns {_columns(chosen.core)}, which the lowest one found fills."
            )
        stated = header.irrep
        irrep = _irrep_of(ci, chosen, header)
        if irrep is None and stated > 1:
            yield f"{path} has ISYM={stated}, but this ground state may have another irrep."
        # PySCF writes ISYM=1 for any state, so an active space is not held to that.
        elif irrep not in (None, stated) and stated > (0 if is_all_active else 1):
            yield f"{path} has ISYM={stated}, but this ground state has the irrep {irrep}."

    identity = np.eye(header.orbitals)
    no_core = identity[:, :0]
    return Record(no_core, identity[:, ranking], identity, partial(from_arrays, integrals), doubts)


def _how_to_name(header: _fcidump.Header) -> str:
    return (
        f"Name the active orbitals by orbitals=np.eye({header.orbitals})[:, columns], where the "
        "file's first orbital is column 0."
    )


def _columns(orbitals: Array) -> list[int]:
    """Return the file's orbitals, counted from 0, that have a part in some others."""
    return np.flatnonzero((orbitals**2).sum(axis=1) > _PRESENT).tolist()


def _irrep_of(ci: Array, chosen: CoreAndActive, header: _fcidump.Header) -> int | None:
    """Return Molpro's number for the irrep of a CI matrix's largest determinant, if it is known."""
    # Molpro's irreps count from 1, and PySCF's from 0.
    if len(header.irreps) != header.orbitals or min(header.irreps) < 1:
        return None
    irreps = []
    for orbital in chosen.active.T:
        present = set(np.compress(orbital**2 > _PRESENT, header.irreps))
        if len(present) > 1:
            return None
        irreps.append(present.pop())
    frozen = chosen.core.shape[1]  # full orbitals, which leave the irrep as it is
    space = Space(len(irreps), header.up - frozen, header.down - frozen)
    bits = space.on_wires.bits[np.abs(ci).argmax()]
    occupied = np.repeat(irreps, 2)[bits == 1]
    # In Molpro's numbers less 1, irreps multiply by XOR.
    return 1 + int(np.bitwise_xor.reduce(occupied - 1))
