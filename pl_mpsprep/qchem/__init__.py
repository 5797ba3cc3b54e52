"""Molecules: the ground state, in orbitals that make its circuit cheap."""

# _molecule.py         `ground_state` and `observable`, which join the steps below
# _sources.py          which kind of source a molecule is; one reader for each kind gives a
#                      `Record`, of _record.py: _from_pennylane.py, _from_pyscf.py, _from_file.py
# _fcidump.py          the text of an FCIDUMP file
# _file_integrals.py   its lines as integrals, if they are whole and those of real orbitals
# _file_ranking.py     which of its orbitals are the fullest
# _integrals.py        integrals in other orbitals, a frozen core and the Fock matrix
# _active_space.py     which orbitals are frozen, and which are active
# _hamiltonian.py      integrals as Pauli words, and their full CI ground state
# _determinants.py     CI matrices and their place on the wires; `from_ci`
# _orbitals.py         the named sets of orbitals, and the choice among them
# _disentangling.py    the search that reorders and turns orbitals

from pl_mpsprep.qchem._determinants import from_ci
from pl_mpsprep.qchem._molecule import ground_state, observable

__all__ = ["from_ci", "ground_state", "observable"]
