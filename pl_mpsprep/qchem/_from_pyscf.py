"""Read PySCF's objects: a mean field, here "field", or a CASCI or CASSCF, here "cas"."""

import copy
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.importers import comes_from
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import (
    Integrals,
    pyscf_coulomb_exchange,
    pyscf_energy,
    pyscf_repulsion,
    pyscf_unpacked,
    with_core,
)
from pl_mpsprep.qchem._record import SAME_ENERGY, UNCONVERGED, Counts, Record


def is_source(molecule: Any) -> bool:
    """Tell whether this is PySCF's mean field, CASCI or CASSCF."""
    return comes_from(molecule, "pyscf") and hasattr(molecule, "get_fock")


def is_cas(molecule: Any) -> bool:
    """Tell whether this is PySCF's CASCI or CASSCF."""
    return comes_from(molecule, "pyscf") and hasattr(molecule, "get_h1eff")


def counts(source: Any) -> Counts:
    """Return the orbitals and electrons of a mean field, or those of a CAS's active space."""
    orbitals = _checked_orbitals(source)
    electrons: Any
    if is_cas(source):
        size = source.ncas
        electrons = _cas_electrons(source)
    else:
        size = orbitals.shape[1]
        electrons = getattr(source, "nelec", None)
        if not electrons:
            electrons = source.mol.nelec
    return Counts(int(size), up=int(max(electrons)), down=int(min(electrons)))


def _cas_electrons(cas: Any) -> tuple[int, int]:
    """Return the active alpha and beta electrons. The `spin` of the lowest root's solver wins."""
    solver = cas.fcisolver
    if hasattr(solver, "fcisolvers"):  # an average over several spins or symmetries
        if cas.e_cas is None:  # It has not run, so no root is the lowest.
            return cas.nelecas
        solver_of_root = []
        for each in solver.fcisolvers:
            solver_of_root += [each] * each.nroots
        solver = solver_of_root[np.argmin(cas.e_states)]
    excess = getattr(solver, "spin", None)  # of alpha electrons over beta ones
    if excess is None:
        return cas.nelecas
    total = sum(cas.nelecas)
    return (total + excess) // 2, (total - excess) // 2


def _checked_orbitals(source: Any) -> Array:
    """Return the orbitals, fullest first. Those of an unrestricted field are its alpha ones."""
    name = type(source).__name__
    field = source._scf if is_cas(source) else source
    lacks_filling = source is field and field.mo_occ is None
    if source.mo_coeff is None or lacks_filling:
        raise ValueError(f"The {name} has no orbitals yet; call its run() first.")
    orbitals = np.asarray(source.mo_coeff)
    is_periodic = hasattr(field, "cell")
    if np.iscomplexobj(orbitals) or is_periodic or field.istype("GHF"):
        raise ValueError("The mean field must be a molecule's RHF, ROHF or UHF, in real orbitals.")
    is_unrestricted = orbitals.ndim == 3
    if is_cas(source):
        if is_unrestricted:
            raise ValueError(f"The {name} is unrestricted; give a CASCI or a CASSCF.")
        return orbitals
    filling = np.asarray(field.mo_occ)
    if is_unrestricted:
        orbitals = orbitals[0]
        filling = filling[0]
    return orbitals[:, np.argsort(-filling, kind="stable")]


def field_record(field: Any, is_all_active: bool) -> Record:
    """Return the record of a mean field. Its convergence matters unless all orbitals are active."""

    def doubts(_: Array) -> Iterator[str]:
        if not is_all_active and not field.converged:
            yield UNCONVERGED
        at_run = round(np.sum(field.mo_occ))
        _orbitals, up, down = counts(field)
        now = up + down
        if at_run != now:
            yield f"The mean field was run with {at_run} electrons, but its molecule now has {now}."
        yield from _energy_doubts(field)

    orbitals = _checked_orbitals(field)
    one = np.asarray(field.get_hcore())
    if one.ndim != 2 or np.iscomplexobj(one):
        raise ValueError("The mean field's hcore must be one real matrix, the same for both spins.")
    coulomb_exchange = partial(pyscf_coulomb_exchange, field)
    repulsion = partial(pyscf_repulsion, field)
    hamiltonian = partial(with_core, field.energy_nuc(), one, coulomb_exchange, repulsion)
    no_core = orbitals[:, :0]
    return Record(no_core, orbitals, field.get_ovlp(), hamiltonian, doubts)


def _energy_doubts(field: Any) -> Iterator[str]:
    """Yield a warning if the Hamiltonian's parts do not add up to a mean field's own energy."""
    density = field.make_rdm1()
    if density.ndim == 2:  # restricted: the sum of two equal spins
        by_spin = np.array([density / 2, density / 2])
    else:
        by_spin = np.array(density, order="C")

    # Density fitting and a functional only shape the orbitals, so their share is taken as it is.
    inner = getattr(field, "_scf", field)  # Newton's solver may fit its Hessian alone.
    uses_density_fitting = getattr(inner, "with_df", None) is not None
    if uses_density_fitting:
        coulomb, exchange = field.get_jk(dm=by_spin)
    else:
        coulomb, exchange = pyscf_coulomb_exchange(field, by_spin)
    direct_energy = np.vdot(by_spin.sum(0), field.get_hcore() + coulomb.sum(0) / 2)
    if hasattr(field, "xc"):  # a density functional
        exchange_energy = field.get_veff(dm=density).exc
    else:
        exchange_energy = -np.vdot(by_spin, exchange) / 2
    energy = field.energy_nuc() + direct_energy + exchange_energy

    agrees = abs(energy - field.e_tot) < SAME_ENERGY
    if not agrees:
        yield (
            f"The {type(field).__name__} has the energy {field.e_tot:.8f}, but its integrals give "
            f"{energy:.8f}. Either it holds a term that the Hamiltonian leaves out, such as a "
            "solvent or a dispersion correction, or it was changed after its run."
        )


def _is_casscf(cas: Any) -> bool:
    """Tell whether a CAS optimises its orbitals, which a CASCI does not."""
    return hasattr(cas, "mc1step")


def _solved(cas: Any) -> Any:
    """Return a CAS that has run: this one, or else a copy, so that the user's stays as it was."""
    if cas.e_cas is not None:
        return cas
    if _is_casscf(cas):
        name = type(cas).__name__
        raise ValueError(f"The {name} has not optimised its orbitals; call its run() first.")
    return cas.copy().set(fcisolver=copy.copy(cas.fcisolver), verbose=0).run()


def cas_record(cas: Any) -> Record:
    """Return the record of a CASCI or CASSCF, with its own core and its lowest root's state."""
    name = type(cas).__name__
    field = cas._scf
    size, up, down = counts(cas)
    solved = _solved(cas)
    core, active, _ = np.hsplit(_checked_orbitals(cas), [cas.ncore, cas.ncore + size])
    energies = np.atleast_1d(getattr(solved, "e_states", solved.e_tot))  # of each root

    def hamiltonian(core: Array, active: Array) -> Integrals:
        one, constant = cas.get_h1eff(np.hstack([core, active]))
        return Integrals(constant, one, pyscf_unpacked(cas.get_h2eff(active), size))

    def doubts(ci: Array) -> Iterator[str]:
        if field.converged:
            yield from _energy_doubts(field)
        elif not _is_casscf(cas) and getattr(field, "cycles", 0) >= field.max_cycle:
            # The cycles are asked, since a field converted from UHF is marked unconverged too.
            yield UNCONVERGED
        if not np.all(solved.converged):
            yield f"The {name} has not converged, so its active space may be a poor one."
        energy = pyscf_energy(hamiltonian(core, active), ci, up, down)
        agrees = abs(energy - energies.min()) < SAME_ENERGY
        if not agrees:
            yield (
                f"The {name} has the energy {energies.min():.8f}, but the ground state of its "
                f"integrals has {energy:.8f}. It may hold an excited state or one of another "
                "symmetry, which qchem.from_ci loads; or a solvent, whose energy is lost; or it "
                "was changed after its run."
            )

    own_ci = solved.ci
    if isinstance(own_ci, list | tuple):  # one for each root
        own_ci = own_ci[energies.argmin()]
    alpha, _ = _cas_electrons(cas)
    if alpha < up:  # Beta is the majority, which is "up" here.
        own_ci = np.transpose(own_ci)
    is_ci_matrix = np.shape(own_ci) == Space(size, up, down).shape  # unlike some solvers' states
    start = np.asarray(own_ci) if is_ci_matrix else None
    return Record(core, active, field.get_ovlp(), hamiltonian, doubts, start)
