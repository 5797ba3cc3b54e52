"""Read a molecule from an FCIDUMP file, whose own orbitals stand in for the atomic ones."""

import itertools
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep.qchem import _fcidump
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import FLAT, Integrals, fock_of, from_arrays, shells
from pl_mpsprep.qchem._record import SAME_ENERGY, Counts, Record

# These three are in hartree.
_TILT = 1e-5  # added to a level for each place in the file, which keeps the order of equal levels
_LOOSELY_FLAT = 10 * FLAT  # the largest slope of orbitals that another program has converged
_NEARLY_DIAGONAL = 0.05  # loose, since programs differ in the Fock matrix of an open shell


def counts(path: Path) -> Counts:
    """Return a file's orbitals and electrons, from its header alone."""
    header = _fcidump.header(path)
    return Counts(header.orbitals, header.up, header.down)


def record(path: Path, is_all_active: bool) -> Record:
    """Return the record of a file. Unless all orbitals are active, they are sorted by energy."""
    header = _fcidump.header(path)
    integrals = _fcidump.integrals(path)
    identity = np.eye(header.orbitals)
    orbitals = identity
    is_order_doubtful = False
    if not is_all_active:
        order = _aufbau_order(integrals, header.up, header.down)
        if order is None:
            is_order_doubtful = True
        else:
            orbitals = identity[:, order]

    def doubts(ci: Array) -> Iterator[str]:
        if is_order_doubtful:
            yield (
                f"The orbitals of {path} are not canonical Hartree-Fock ones, so the active space "
                "is taken in the file's order and may be a poor one."
            )
        # Molpro's irreps count from 1. PySCF's start at 0, and it writes ISYM=1 for any state.
        has_molpro_irreps = len(header.irreps) == header.orbitals and min(header.irreps) > 0
        stated = header.irrep
        if is_all_active and has_molpro_irreps:
            found = _irrep_of(ci, header)
            if stated and found != stated:
                yield f"{path} has ISYM={stated}, but this ground state has the irrep {found}."
        elif stated > 1:
            yield f"{path} has ISYM={stated}, but this ground state may have another irrep."

    no_core = identity[:, :0]
    return Record(no_core, orbitals, identity, partial(from_arrays, integrals), doubts)


def _irrep_of(ci: Array, header: _fcidump.Header) -> int:
    """Return Molpro's number for the irrep of a CI matrix's largest determinant."""
    space = Space(header.orbitals, header.up, header.down)
    bits = space.on_wires.bits[np.abs(ci).argmax()]
    irrep_of_wire = np.repeat(header.irreps, 2)
    occupied = irrep_of_wire[bits == 1]
    # In Molpro's numbers less 1, irreps multiply by XOR.
    return 1 + int(np.bitwise_xor.reduce(occupied - 1))


def _aufbau_order(integrals: Integrals, up: int, down: int) -> Array | None:
    """Return the order by shell and energy of canonical Hartree-Fock orbitals, or None for others.

    Many programs list orbitals by symmetry, so a file does not say which are filled. The first of
    an order are filled, and swaps lower that determinant's energy until its Fock matrix fits them.
    """
    size = len(integrals.one)
    coulomb = np.einsum("ppqq->pq", integrals.two)
    exchange = np.einsum("pqqp->pq", integrals.two)

    def energy(order: Array) -> float:
        places = np.argsort(order)
        is_filled = np.array([places < up, places < down])  # (spin, orbital)
        filling = is_filled.sum(axis=0)
        direct = filling @ (integrals.one.diagonal() + coulomb @ filling / 2)
        return direct - np.vdot(is_filled, is_filled @ exchange) / 2

    identity = np.eye(size)
    shell = shells(size, up, down)
    order = np.arange(size)
    while True:
        fock = fock_of(identity[:, order], integrals, up, down)
        levels = fock.matrix.diagonal() + _TILT * order
        by_shell_and_level = np.lexsort([levels, shell])
        off_diagonal = np.abs(np.triu(fock.matrix, 1)).max()
        is_canonical = fock.slope < _LOOSELY_FLAT and off_diagonal < _NEARLY_DIAGONAL
        levels_rise = (np.diff(levels[by_shell_and_level]) > 0).all()
        if is_canonical and levels_rise:
            break
        best = min(_swaps(order, up, down), key=energy, default=order)
        if energy(best) > energy(order) - SAME_ENERGY:
            break
        order = best
    if not is_canonical:
        return None
    return order[by_shell_and_level]


def _swaps(order: Array, up: int, down: int) -> Iterator[Array]:
    """Yield the orders in which an orbital that holds electrons has swapped with one with room."""
    for filled, roomy in itertools.product(range(up), range(down, len(order))):
        swapped = order.copy()
        swapped[filled] = order[roomy]
        swapped[roomy] = order[filled]
        yield swapped
