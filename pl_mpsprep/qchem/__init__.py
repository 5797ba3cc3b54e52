"""Molecules: the ground state, in orbitals that make its circuit cheap."""

from pl_mpsprep.qchem._determinants import from_ci
from pl_mpsprep.qchem._molecule import ground_state, observable

__all__ = ["from_ci", "ground_state", "observable"]
