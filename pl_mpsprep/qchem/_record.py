"""What every source of a molecule is read into."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem._integrals import Integrals

SAME_ENERGY = 1e-6
"""Two energies agree if they differ by less than this, in hartree."""

UNCONVERGED = (
    "Hartree-Fock has not converged, so the active space may be a poor one. Give a converged PySCF "
    "mean field."
)


class Counts(NamedTuple):
    """The orbitals that a source offers, and the electrons in them. No more are down than up."""

    orbitals: int
    up: int
    down: int


class CoreAndActive(NamedTuple):
    """The frozen and the active orbitals, as columns over the atomic ones."""

    core: Array
    active: Array


@dataclass(frozen=True)
class Record:
    """What any source says of its molecule. Orbitals are columns over the atomic ones."""

    core: Array  # the orbitals that the source itself has frozen
    orbitals: Array  # the others that it offers, fullest first
    overlap: Array  # of the atomic orbitals
    hamiltonian: Callable[[Array, Array], Integrals]  # from a core and active orbitals
    doubts: Callable[[CoreAndActive, Array], Iterable[str]]  # warnings, given the state's CI matrix
    ci: Array | None = None  # the source's own state, whose spin is kept
