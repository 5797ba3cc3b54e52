"""One record of a molecule's orbitals and integrals, from PennyLane, PySCF or an FCIDUMP file.

Two-electron integrals are (pq|rs), in the chemists' order.
"""

import copy
import itertools
import os
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pennylane as qml
from scipy.linalg import eigh

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.importers import comes_from
from pl_mpsprep.qchem import _fcidump
from pl_mpsprep.qchem._determinants import Space

MAX_BASIS = 30
"""PennyLane's integrals take too long beyond this many basis functions."""

_SCF_STEPS = 500
_FLAT = 1e-4  # the largest slope of a converged Hartree-Fock energy
_AGREED = 1e-6  # hartree
_UNCONVERGED = (
    "Hartree-Fock has not converged, so the active space may be a poor one. Give a converged PySCF "
    "mean field."
)

Integrals = tuple[float, Array, Array]
"""The constant, the one-electron and the two-electron part of a spin-free operator."""


@dataclass(frozen=True)
class Record:
    """What any source says of its molecule. Orbitals are columns over the atomic ones."""

    core: Array  # what the source itself has frozen
    orbitals: Array  # the others that it offers, fullest first
    overlap: Array
    hamiltonian: Callable[[Array, Array], Integrals]  # from a core and active orbitals
    doubts: Callable[[Array], Iterable[str]]  # how the source disagrees with a CI matrix
    ci: Array | None = None  # the source's own state, whose spin is kept


def transformed(integrals: Array, orbitals: Array) -> Array:
    """Return integrals between other real orbitals."""
    for _ in range(integrals.ndim):
        integrals = np.tensordot(integrals, orbitals, (0, 0))
    return integrals


def is_orthonormal(gram: Array) -> bool:
    """Tell whether some orbitals' overlaps are the identity, to the digits that files keep."""
    return bool(np.abs(gram - np.eye(len(gram))).max() < 1e-6)


def _coulomb_exchange(two: Array, density: Array) -> tuple[Array, Array]:
    return np.einsum("pqrs,rs->pq", two, density), np.einsum("pqrs,qr->ps", two, density)


def _with_core(
    constant: float, one: Array, fields: Callable, repulsion: Callable, core: Array, active: Array
) -> Integrals:
    """Return the integrals of active orbitals beside a full core, whose J and K `fields` gives."""
    density = core @ core.T
    coulomb, exchange = fields(density) if core.size else (0, 0)
    dressed = one + 2 * coulomb - exchange
    constant += np.vdot(density, one + dressed)
    return constant, transformed(dressed, active), repulsion(active)


def from_arrays(constant: float, one: Array, two: Array, core: Array, active: Array) -> Integrals:
    """Return the integrals of active orbitals beside a full core, from all the atomic ones."""
    fields, repulsion = partial(_coulomb_exchange, two), partial(transformed, two)
    return _with_core(constant, one, fields, repulsion, core, active)


def is_cas(molecule: Any) -> bool:
    """Tell whether this is PySCF's CASCI or CASSCF."""
    return comes_from(molecule, "pyscf") and hasattr(molecule, "get_h1eff")


def _cas_electrons(cas: Any) -> tuple[int, int]:
    """Return the active up and down electrons. The `spin` of the lowest root's solver wins."""
    solver = cas.fcisolver
    if hasattr(solver, "fcisolvers"):  # an average over several spins or symmetries
        owners = [each for each in solver.fcisolvers for _ in range(each.nroots)]
        solver = None if cas.e_cas is None else owners[np.argmin(cas.e_states)]
    total, spin = sum(cas.nelecas), getattr(solver, "spin", None)
    return cas.nelecas if spin is None else ((total + spin) // 2, (total - spin) // 2)


def counts(molecule: Any) -> tuple[int, int, int]:
    """Return the orbitals on offer, and their up and down electrons, without any integral."""
    if isinstance(molecule, qml.qchem.Molecule):
        electrons, unpaired = molecule.n_electrons, molecule.mult - 1
        if (electrons - unpaired) % 2 or not 0 <= unpaired <= electrons or electrons < 1:
            raise ValueError(
                f"A molecule of {electrons} electrons cannot have mult={molecule.mult}. Give "
                "Molecule its charge and its mult, which is the unpaired electrons plus 1."
            )
        return molecule.n_orbitals, (electrons + unpaired) // 2, (electrons - unpaired) // 2
    is_path = isinstance(molecule, str | os.PathLike)
    if is_path and os.path.isfile(molecule):
        return _fcidump.header(Path(molecule))[:3]
    if not comes_from(molecule, "pyscf") or not hasattr(molecule, "get_fock"):
        got = f"there is no file {str(molecule)[:200]!r}" if is_path else f"got {type(molecule)}"
        raise ValueError(
            "molecule must be a qml.qchem.Molecule, a PySCF mean field such as scf.RHF(mol).run(), "
            f"a CASCI or CASSCF object, or the path of an FCIDUMP file; {got}."
        )
    size = _pyscf_orbitals(molecule).shape[1]
    if is_cas(molecule):
        size, electrons = molecule.ncas, _cas_electrons(molecule)
    else:
        electrons = getattr(molecule, "nelec", None) or molecule.mol.nelec
    return int(size), int(max(electrons)), int(min(electrons))


def record_of(molecule: Any, *, is_whole: bool) -> Record:
    """Return the record of what `counts` accepts, and leave that as it was.

    Unless the whole space on offer is to be used, the quality and order of the orbitals matter.
    """
    if isinstance(molecule, qml.qchem.Molecule):
        record = _from_pennylane(molecule, is_whole)
    elif isinstance(molecule, str | os.PathLike):
        record = _from_file(Path(molecule), is_whole)
    else:
        record = _from_cas(molecule) if is_cas(molecule) else _from_field(molecule, is_whole)
    orbitals = np.hstack([record.core, record.orbitals])
    if len(orbitals) != len(record.overlap) or not is_orthonormal(
        transformed(record.overlap, orbitals)
    ):
        raise ValueError(
            "The molecule's orbitals are not orthonormal, as when its atoms or its basis have "
            "changed since its run. Call its reset() and run() again."
        )
    return record


def _pyscf_orbitals(source: Any) -> Array:
    """Return the orbitals, fullest first. Those of an unrestricted field are its alpha ones."""
    name, field = type(source).__name__, source._scf if is_cas(source) else source
    if source.mo_coeff is None or (source is field and field.mo_occ is None):
        raise ValueError(f"The {name} has no orbitals yet; call its run() first.")
    orbitals = np.asarray(source.mo_coeff)
    if np.iscomplexobj(orbitals) or hasattr(field, "cell") or field.istype("GHF"):
        raise ValueError("The mean field must be a molecule's RHF, ROHF or UHF, in real orbitals.")
    if is_cas(source):
        if orbitals.ndim == 3:
            raise ValueError(f"The {name} is unrestricted; give a CASCI or a CASSCF.")
        return orbitals
    filling = np.asarray(field.mo_occ)
    orbitals, filling = (orbitals[0], filling[0]) if orbitals.ndim == 3 else (orbitals, filling)
    return orbitals[:, np.argsort(-filling, kind="stable")]


def _pyscf_fields(field: Any, density: Array) -> tuple[Array, Array]:
    """Return J and K from the integrals that the Hamiltonian is made of."""
    from pyscf import scf

    if field._eri is None:
        return scf.hf.get_jk(field.mol, density)
    return scf.hf.dot_eri_dm(field._eri, density)


def _from_field(field: Any, is_whole: bool) -> Record:
    from pyscf import ao2mo

    def repulsion(orbitals: Array) -> Array:
        source = field.mol if field._eri is None else field._eri  # a model sets its own
        return ao2mo.restore(1, ao2mo.full(source, orbitals), orbitals.shape[1])

    def doubts(_: Array) -> Iterator[str]:
        if not is_whole and not field.converged:
            yield _UNCONVERGED
        if (own := round(np.sum(field.mo_occ))) != (now := sum(counts(field)[1:])):
            yield f"The mean field was run with {own} electrons, but its molecule now has {now}."
        yield from _lost_energy(field)

    orbitals, one = _pyscf_orbitals(field), np.asarray(field.get_hcore())
    if one.ndim != 2 or np.iscomplexobj(one):
        raise ValueError("The mean field's hcore must be one real matrix, the same for both spins.")
    hamiltonian = partial(
        _with_core, field.energy_nuc(), one, partial(_pyscf_fields, field), repulsion
    )
    return Record(orbitals[:, :0], orbitals, field.get_ovlp(), hamiltonian, doubts)


def _lost_energy(field: Any) -> Iterator[str]:
    """Say so if the Hamiltonian's parts do not add up to a mean field's own energy."""
    own = field.make_rdm1()
    spins = np.broadcast_to(own / (4 - own.ndim), (2, *own.shape[-2:])).copy()
    # Density fitting and a functional only shape the orbitals, so their share is taken as it is.
    inner = getattr(field, "_scf", field)  # Newton's solver may fit its Hessian alone.
    is_fitted = getattr(inner, "with_df", None) is not None
    coulomb, exchange = field.get_jk(dm=spins) if is_fitted else _pyscf_fields(field, spins)
    energy = field.energy_nuc() + np.vdot(spins.sum(0), field.get_hcore() + coulomb.sum(0) / 2)
    energy += field.get_veff(dm=own).exc if hasattr(field, "xc") else -np.vdot(spins, exchange) / 2
    if not abs(energy - field.e_tot) < _AGREED:
        yield (
            f"The {type(field).__name__} has the energy {field.e_tot:.8f}, but its integrals give "
            f"{energy:.8f}. Either it holds a term that the Hamiltonian leaves out, such as a "
            "solvent or a dispersion correction, or it was changed after its run."
        )


def _from_cas(cas: Any) -> Record:
    from pyscf import ao2mo, fci

    name, field, solved = type(cas).__name__, cas._scf, cas
    size, up, down = counts(cas)
    optimises_orbitals = hasattr(cas, "mc1step")
    if cas.e_cas is None:
        if optimises_orbitals:
            raise ValueError(f"The {name} has not optimised its orbitals; call its run() first.")
        solved = cas.copy().set(fcisolver=copy.copy(cas.fcisolver), verbose=0).run()
    core, active, _ = np.hsplit(_pyscf_orbitals(cas), [cas.ncore, cas.ncore + size])
    energies = np.atleast_1d(getattr(solved, "e_states", solved.e_tot))
    own = solved.ci[energies.argmin()] if isinstance(solved.ci, list | tuple) else solved.ci
    own = np.transpose(own) if _cas_electrons(cas)[0] < up else own

    def hamiltonian(core: Array, active: Array) -> Integrals:
        one, constant = cas.get_h1eff(np.hstack([core, active]))
        return constant, one, ao2mo.restore(1, cas.get_h2eff(active), size)

    def doubts(ci: Array) -> Iterator[str]:
        if field.converged:
            yield from _lost_energy(field)
        elif not optimises_orbitals and getattr(field, "cycles", 0) >= field.max_cycle:
            yield _UNCONVERGED  # A field that was converted from UHF is marked unconverged too.
        if not np.all(solved.converged):
            yield f"The {name} has not converged, so its active space may be a poor one."
        constant, one, two = hamiltonian(core, active)
        energy = constant + fci.direct_spin1.energy(one, two, ci, size, (up, down))
        if not abs(energy - energies.min()) < _AGREED:
            yield (
                f"The {name} has the energy {energies.min():.8f}, but the ground state of its "
                f"integrals has {energy:.8f}. It may hold an excited state or one of another "
                "symmetry, which qchem.from_ci loads; or a solvent, whose energy is lost; or it "
                "was changed after its run."
            )

    start = np.asarray(own) if np.shape(own) == Space(size, (up, down)).shape else None
    return Record(core, active, field.get_ovlp(), hamiltonian, doubts, start)


def _from_file(path: Path, is_whole: bool) -> Record:
    (size, up, down, irreps, irrep), parts = _fcidump.header(path), _fcidump.integrals(path)
    identity = np.eye(size)
    orbitals = identity if is_whole else _by_energy(*parts[1:], up, down)

    def doubts(ci: Array) -> Iterator[str]:
        if orbitals is None:
            yield (
                f"The orbitals of {path} are not canonical Hartree-Fock ones, so the active space "
                "is taken in the file's order and may be a poor one."
            )
        # In Molpro's numbers less 1, irreps multiply by XOR. PySCF's start at 0, with ISYM=1.
        if is_whole and len(irreps) == size and min(irreps) > 0:
            bits = Space(size, (up, down)).on_wires[0][np.abs(ci).argmax()]
            found = 1 + np.bitwise_xor.reduce(bits * (np.repeat(irreps, 2) - 1))
            if irrep and found != irrep:
                yield f"{path} has ISYM={irrep}, but this ground state has the irrep {found}."
        elif irrep > 1:
            yield f"{path} has ISYM={irrep}, but this ground state may have another irrep."

    chosen = identity if orbitals is None else orbitals
    return Record(identity[:, :0], chosen, identity, partial(from_arrays, *parts), doubts)


def _by_energy(one: Array, two: Array, up: int, down: int) -> Array | None:
    """Return the permutation that sorts canonical Hartree-Fock orbitals, or None for any others.

    Many programs list them by symmetry. Swaps lower the determinant's energy until it fits them.
    """
    coulomb, exchange = np.einsum("ppqq->pq", two), np.einsum("pqqp->pq", two)

    def energy(order: Array) -> float:
        spins = np.argsort(order) < np.array([[up], [down]])
        filling = spins.sum(axis=0)
        direct = filling @ (one.diagonal() + coulomb @ filling / 2)
        return direct - np.vdot(spins, spins @ exchange) / 2

    order, identity = np.arange(len(one)), np.eye(len(one))
    shells = np.searchsorted([down, up], order, side="right")
    while True:
        fock, slope = _fock(identity[:, order], one, two, up, down)
        levels = fock.diagonal() + 1e-5 * order  # The tilt keeps the order of equal levels.
        within = np.lexsort([levels, shells])
        pairs = itertools.product(order[:up], order[down:])
        swaps = (np.select([order == p, order == q], [q, p], order) for p, q in pairs)
        best = min(swaps, key=energy, default=order)
        # Programs differ in the Fock matrix of an open shell, so it need only be nearly diagonal.
        is_canonical = slope < 10 * _FLAT and np.abs(np.triu(fock, 1)).max() < 0.05
        is_aufbau = is_canonical and (np.diff(levels[within]) > 0).all()
        if is_aufbau or energy(best) > energy(order) - _AGREED:
            return identity[:, order[within]] if is_canonical else None
        order = best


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


def _from_pennylane(molecule: Any, is_whole: bool) -> Record:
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
    doubts = [] if is_whole or slope < _FLAT else [_UNCONVERGED]
    hamiltonian = partial(from_arrays, nuclear, one, two)
    return Record(orbitals[:, :0], orbitals, overlap, hamiltonian, lambda _: doubts)


def _fock(orbitals: Array, one: Array, two: Array, up: int, down: int) -> tuple[Array, float]:
    """Return Roothaan's open-shell Fock matrix, and its largest entry between two shells."""
    densities = [orbitals[:, :count] @ orbitals[:, :count].T for count in (up, down)]
    coulombs, exchanges = zip(*(_coulomb_exchange(two, density) for density in densities))
    alpha, beta = (transformed(one + sum(coulombs) - each, orbitals) for each in exchanges)
    shell = np.searchsorted([down, up], np.arange(len(one)), side="right")  # closed, open, empty
    total, across = np.add.outer(shell, shell), np.not_equal.outer(shell, shell)
    fock = np.select([total == 1, total == 3], [beta, alpha], (alpha + beta) / 2)
    return fock, np.abs(fock * across).max()
