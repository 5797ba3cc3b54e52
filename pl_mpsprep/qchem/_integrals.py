"""Integrals between real orbitals: in other orbitals, beside a frozen core, and as a Fock matrix.

Two-electron integrals are (pq|rs), in the chemists' order. A set of orbitals is a matrix with a
column for each. Only this module imports PySCF, for the routines that read its packed integrals.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array

FLAT = 1e-4
"""The largest slope of a converged Hartree-Fock energy, in hartree."""

_FILE_PRECISION = 1e-6  # of overlaps, given the digits that files keep

_CLOSED = 0  # the shell of the orbitals with two electrons
_OPEN = 1  # with one
_EMPTY = 2  # with none


class Integrals(NamedTuple):
    """A spin-free operator on electrons."""

    constant: float
    one: Array  # (p, q)
    two: Array  # (pq|rs)


class CoulombExchange(NamedTuple):
    """The matrices J_pq = Σ (pq|rs) D_rs and K_ps = Σ (pq|rs) D_qr of a density D."""

    coulomb: Array
    exchange: Array


class Fock(NamedTuple):
    """Roothaan's open-shell Fock matrix, in the orbitals from which it was built."""

    matrix: Array
    slope: float  # its largest entry between two shells, which is 0 for converged orbitals


def transformed(integrals: Array, orbitals: Array) -> Array:
    """Return integrals between other real orbitals, by changing the basis of each axis."""
    for _ in range(integrals.ndim):
        integrals = np.tensordot(integrals, orbitals, (0, 0))  # The new axis goes last.
    return integrals


def is_orthonormal(gram: Array) -> bool:
    """Tell whether some orbitals' overlaps are the identity, to the digits that files keep."""
    return bool(np.abs(gram - np.eye(len(gram))).max() < _FILE_PRECISION)


def _coulomb_exchange(two: Array, density: Array) -> CoulombExchange:
    coulomb = np.einsum("pqrs,rs->pq", two, density)
    exchange = np.einsum("pqrs,qr->ps", two, density)
    return CoulombExchange(coulomb, exchange)


def with_core(
    constant: float,
    one: Array,
    coulomb_exchange: Callable[[Array], CoulombExchange],
    repulsion: Callable[[Array], Array],
    core: Array,
    active: Array,
) -> Integrals:
    """Return the integrals of active orbitals, with the energy and the field of a full core.

    Args:
        constant, one: the operator's constant, and its matrix between the atomic orbitals.
        coulomb_exchange: gives J and K of a density.
        repulsion: gives (pq|rs) between a set of orbitals.
        core, active: sets of orbitals. Each of the core holds two electrons.
    """
    density = core @ core.T  # of one spin
    coulomb: Array | int = 0
    exchange: Array | int = 0
    if core.size:
        coulomb, exchange = coulomb_exchange(density)
    dressed = one + 2 * coulomb - exchange
    core_energy = np.vdot(density, one + dressed)
    return Integrals(constant + core_energy, transformed(dressed, active), repulsion(active))


def from_arrays(atomic: Integrals, core: Array, active: Array) -> Integrals:
    """Return the integrals of active orbitals beside a full core, from all the atomic ones."""
    coulomb_exchange = partial(_coulomb_exchange, atomic.two)
    repulsion = partial(transformed, atomic.two)
    return with_core(atomic.constant, atomic.one, coulomb_exchange, repulsion, core, active)


def shells(size: int, up: int, down: int) -> Array:
    """Return the shell of each orbital, filled from the first: 0 if closed, 1 open, 2 empty."""
    return np.searchsorted([down, up], np.arange(size), side="right")


def fock_of(orbitals: Array, atomic: Integrals, up: int, down: int) -> Fock:
    """Return the Fock matrix of the determinant that fills the first `up` and `down` orbitals."""
    up_density = orbitals[:, :up] @ orbitals[:, :up].T
    down_density = orbitals[:, :down] @ orbitals[:, :down].T
    of_up = _coulomb_exchange(atomic.two, up_density)
    of_down = _coulomb_exchange(atomic.two, down_density)
    direct = atomic.one + (of_up.coulomb + of_down.coulomb)
    up_fock = transformed(direct - of_up.exchange, orbitals)
    down_fock = transformed(direct - of_down.exchange, orbitals)

    # Only a down electron can move from the closed shell to the open one, and only an up electron
    # from the open shell to the empty one. All the other entries take the mean of the spins.
    shell = shells(len(atomic.one), up, down)
    shell_sums = np.add.outer(shell, shell)
    is_closed_open = shell_sums == _CLOSED + _OPEN
    is_open_empty = shell_sums == _OPEN + _EMPTY
    mean = (up_fock + down_fock) / 2
    matrix = np.select([is_closed_open, is_open_empty], [down_fock, up_fock], mean)
    is_between_shells = np.not_equal.outer(shell, shell)
    return Fock(matrix, slope=np.abs(matrix[is_between_shells]).max(initial=0))


def pyscf_coulomb_exchange(field: Any, density: Array) -> CoulombExchange:
    """Return J and K from a mean field's exact integrals, even if it uses density fitting."""
    from pyscf import scf

    if field._eri is None:
        coulomb, exchange = scf.hf.get_jk(field.mol, density)
    else:
        coulomb, exchange = scf.hf.dot_eri_dm(field._eri, density)
    return CoulombExchange(coulomb, exchange)


def pyscf_repulsion(field: Any, orbitals: Array) -> Array:
    """Return (pq|rs) between some orbitals, from a mean field's exact integrals."""
    from pyscf import ao2mo

    source = field.mol if field._eri is None else field._eri  # A lattice model sets its own.
    return pyscf_unpacked(ao2mo.full(source, orbitals), orbitals.shape[1])


def pyscf_unpacked(packed: Array, size: int) -> Array:
    """Return (pq|rs) of `size` orbitals with four axes, from any of PySCF's packed forms."""
    from pyscf import ao2mo

    return ao2mo.restore(1, packed, size)


def pyscf_energy(hamiltonian: Integrals, ci: Array, up: int, down: int) -> float:
    """Return the energy of a CI matrix of so many electrons, as PySCF computes it."""
    from pyscf import fci

    constant, one, two = hamiltonian
    return constant + fci.direct_spin1.energy(one, two, ci, len(one), (up, down))
