"""Read PySCF's objects: a mean field, here "field", or a CASCI or CASSCF, here "cas"."""

import copy
import math
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.unreadable import comes_from
from pl_mpsprep.qchem._determinants import Space, filled_in, is_selected
from pl_mpsprep.qchem._integrals import (
    Integrals,
    pyscf_coulomb_exchange,
    pyscf_energy,
    pyscf_repulsion,
    pyscf_unpacked,
    transformed,
    with_core,
)
from pl_mpsprep.qchem._record import SAME_ENERGY, UNCONVERGED, CoreAndActive, Counts, Record

_WHOLE = 0.1  # electrons; smearing leaves a count this near to the whole number that it means
_MIXED_SHELLS = 0.1  # electrons of the minority spin in the open shell that a rotation would remove
_FROZEN_SHELL = 2e-3  # unpaired electrons in the core; so many cost about chemical accuracy

# PySCF's full and selected CI solvers derive from a class in this module.
_SOLVERS_MODULE = "pyscf.fci.direct_spin1"


def is_source(molecule: Any) -> bool:
    """Tell whether this is PySCF's mean field, CASCI or CASSCF."""
    return comes_from(molecule, "pyscf") and hasattr(molecule, "get_fock")


def is_cas(molecule: Any) -> bool:
    """Tell whether this is PySCF's CASCI or CASSCF."""
    return comes_from(molecule, "pyscf") and hasattr(molecule, "get_h1eff")


def counts(source: Any) -> Counts:
    """Return the orbitals and electrons of a mean field, or those of a CAS's active space."""
    orbitals = _checked_orbitals(source)
    if is_cas(source):
        _check_solver(source)
        electrons = _cas_electrons(source)
        return Counts(int(source.ncas), up=int(max(electrons)), down=int(min(electrons)))
    total = int(sum(_asked_electrons(source)))
    unpaired = _unpaired(source)
    return Counts(orbitals.shape[1], up=(total + unpaired) // 2, down=(total - unpaired) // 2)


def _asked_electrons(field: Any) -> tuple[int, int]:
    """Return the alpha and beta electrons that a mean field was asked for."""
    return getattr(field, "nelec", None) or field.mol.nelec


def _unpaired(field: Any) -> int:
    """Return the unpaired electrons that a field's occupations show, or else those asked for."""
    alpha, beta = _asked_electrons(field)
    asked = int(abs(alpha - beta))
    filling = np.asarray(field.mo_occ)
    if round(filling.sum()) != alpha + beta:  # The charge was changed after the run.
        return asked
    if filling.ndim == 2:
        excess = abs(filling[0].sum() - filling[1].sum())
    else:
        # Smearing shares pairs among orbitals, so there a lone electron shows no spin.
        is_fractional = np.abs(filling - filling.round()).max() > _WHOLE
        excess = np.sum(filling.round() == 1)
        if is_fractional or (excess and not field.istype("ROHF")):
            return asked
    is_whole = abs(excess - round(excess)) < _WHOLE and round(excess) % 2 == asked % 2
    return round(excess) if is_whole else asked


def _check_solver(cas: Any) -> None:
    """Refuse a CAS whose state we could not read, as that state decides the spin."""
    for solver in getattr(cas.fcisolver, "fcisolvers", [cas.fcisolver]):
        if not any(base.__module__ == _SOLVERS_MODULE for base in type(solver).__mro__):
            raise _unknown_solver(cas, solver)


def _unknown_solver(cas: Any, solver: Any) -> ValueError:
    return ValueError(
        f"The {type(cas).__name__} has the solver {type(solver).__name__}, whose state and spin "
        "cannot be read; only PySCF's full and selected CI can. Give a plain CASCI with its "
        "mo_coeff, or the file of pyscf.tools.fcidump.from_mcscf."
    )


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
    """Return the orbitals, fullest first. Those of an unrestricted field are its alpha ones.

    Those of a CAS come as it has them. ValueError is raised if there are none yet, if they are
    complex, periodic or generalised, or if a CAS is unrestricted.
    """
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


def _unrestricted_orbitals(field: Any, unpaired: int) -> Array:
    """Return the orbitals of an unrestricted field's majority spin, fullest first by both spins.

    Exchange lowers an open shell's level, often below closed ones, so the levels do not show it.
    If it mixes the two shells too, they are taken from the natural orbitals.
    """
    fillings = np.asarray(field.mo_occ)
    major, minor = np.argsort(-fillings.sum(axis=1).round(), kind="stable")
    ranking = np.argsort(-fillings[major], kind="stable")
    orbitals = np.asarray(field.mo_coeff[major])[:, ranking]
    filled = round(fillings[major].sum())
    overlap = field.get_ovlp()
    minor_density = overlap @ field.make_rdm1()[minor] @ overlap
    of_major = np.diag(np.arange(len(ranking)) < filled)
    of_minor = transformed(minor_density, orbitals)

    # The open shell is the part of the filled orbitals that holds least of the minority spin.
    among_filled = of_minor[:filled, :filled]
    as_they_are = np.sort(among_filled.diagonal())[:unpaired].sum()
    at_best = np.linalg.eigvalsh(among_filled)[:unpaired].sum()
    if as_they_are - at_best < _MIXED_SHELLS:
        electrons = (of_major + of_minor).diagonal().round()
        return orbitals[:, np.argsort(-electrons, kind="stable")]

    _, natural = np.linalg.eigh(-(of_major + of_minor))  # negated, to put the fullest first
    fock = np.diag(np.asarray(field.mo_energy[major])[ranking])
    by_shell = []
    for shell in np.hsplit(natural, [filled - unpaired, filled]):
        _, by_level = np.linalg.eigh(transformed(fock, shell))
        by_shell.append(shell @ by_level)
    return orbitals @ np.hstack(by_shell)


def _core_doubts(field: Any, core: Array, unpaired: int) -> Iterator[str]:
    """Yield a warning if a core freezes part of an unrestricted field's open shell.

    That shell is where the density of the majority spin most exceeds the other's.
    """
    overlap = field.get_ovlp()
    alpha, beta = field.make_rdm1()
    excess = alpha - beta
    if np.vdot(excess, overlap) < 0:
        excess = -excess
    orbitals = np.asarray(field.mo_coeff[0])
    _, by_excess = np.linalg.eigh(-transformed(overlap @ excess @ overlap, orbitals))
    open_shell = orbitals @ by_excess[:, :unpaired]
    frozen = np.sum((core.T @ overlap @ open_shell) ** 2)
    if frozen > _FROZEN_SHELL:
        yield (
            f"The orbitals of the {type(field).__name__} mix its open and closed shells, so the "
            f"frozen core holds {frozen:.2g} of its unpaired electrons. That raises the energy, by "
            "up to about as many hartree. Give an ROHF or a CASSCF, or more active electrons."
        )


def _spin_doubts(field: Any, unpaired: int) -> Iterator[str]:
    """Yield a warning if a field's occupations have another spin than it was asked for."""
    alpha, beta = _asked_electrons(field)
    filling = np.asarray(field.mo_occ)
    shown = abs(filling[0].sum() - filling[1].sum()) if filling.ndim == 2 else unpaired
    if abs(shown - abs(alpha - beta)) > _WHOLE:
        yield (
            f"The {type(field).__name__} was asked for the spin 2S = {abs(alpha - beta)}, but its "
            f"occupations have {shown:.3g}, as smearing allows. The state has 2S = {unpaired}."
        )


def field_record(field: Any, is_all_active: bool) -> Record:
    """Return the record of a mean field.

    Its doubts say if the field has not converged while only some orbitals are active, if the core
    holds part of its open shell, and if its electrons, spin or energy are not those of its molecule
    and integrals.
    """
    _, up, down = counts(field)
    is_unrestricted = np.ndim(field.mo_coeff) == 3

    def doubts(chosen: CoreAndActive, _ci: Array) -> Iterator[str]:
        if not is_all_active and not field.converged:
            yield UNCONVERGED
        at_run = round(np.sum(field.mo_occ))
        now = up + down
        if at_run != now:
            yield f"The mean field was run with {at_run} electrons, but its molecule now has {now}."
        else:
            yield from _spin_doubts(field, up - down)
            if is_unrestricted:
                yield from _core_doubts(field, chosen.core, up - down)
        yield from _energy_doubts(field)

    orbitals = _checked_orbitals(field)
    has_same_basis = len(orbitals) == len(field.get_ovlp())  # or the record is refused
    if is_unrestricted and has_same_basis and not is_all_active:
        orbitals = _unrestricted_orbitals(field, up - down)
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
    """Return a CAS that has run: this one, or else a copy, so that the user's stays as it was.

    Only a CASCI is run here. A CASSCF that has not run raises ValueError.
    """
    if cas.e_cas is not None:
        return cas
    if _is_casscf(cas):
        name = type(cas).__name__
        raise ValueError(f"The {name} has not optimised its orbitals; call its run() first.")
    return cas.copy().set(fcisolver=copy.copy(cas.fcisolver), verbose=0).run()


def _cas_integrals(cas: Any, core: Array, active: Array) -> Integrals:
    """Return the integrals of a CAS's active orbitals, by the routines that gave its energy."""
    orbitals = np.hstack([core, active])
    if not _is_casscf(cas):
        one, constant = cas.get_h1eff(orbitals)
        return Integrals(constant, one, pyscf_unpacked(cas.get_h2eff(active), cas.ncas))
    # A CASSCF's get_h1eff goes through get_jk, which may be an approximation for the Hessian.
    used = cas.ao2mo(orbitals)
    in_core = slice(cas.ncore)
    in_active = slice(cas.ncore, None)
    bare = transformed(np.asarray(cas.get_hcore()), orbitals)
    dressed = bare + used.vhf_c  # with the core's field, 2J - K
    constant = cas.energy_nuc() + (bare + dressed)[in_core, in_core].trace()
    two = np.array(used.ppaa[in_active, in_active])
    return Integrals(constant, dressed[in_active, in_active], two)


def _own_ci(solved: Any, root: int) -> Array:
    """Return the CI matrix of one root of a CAS that has run, with the majority spin as up."""
    ci = solved.ci
    if isinstance(ci, list | tuple):  # one for each root
        ci = ci[root]
    alpha, beta = _cas_electrons(solved)
    space = Space(solved.ncas, alpha, beta)
    if is_selected(ci):
        ci = filled_in(ci, space)
    if not isinstance(ci, np.ndarray) or ci.size != math.prod(space.shape):
        raise _unknown_solver(solved, solved.fcisolver)
    matrix = np.asarray(ci).reshape(space.shape)
    return matrix.T if alpha < beta else matrix


def cas_record(cas: Any) -> Record:
    """Return the record of a CASCI or CASSCF, with its own core and its lowest root's state."""
    name = type(cas).__name__
    field = cas._scf
    size, up, down = counts(cas)
    solved = _solved(cas)
    core, active, _ = np.hsplit(_checked_orbitals(cas), [cas.ncore, cas.ncore + size])
    energies = np.atleast_1d(getattr(solved, "e_states", solved.e_tot))  # of each root

    hamiltonian = partial(_cas_integrals, cas)

    def doubts(_chosen: CoreAndActive, ci: Array) -> Iterator[str]:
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
                "symmetry, or a selected-CI state, which qchem.from_ci loads; or a solvent, whose "
                "energy is lost; or it was changed after its run."
            )

    # A CAS that was read back from a checkpoint may have no state.
    start = None if solved.ci is None else _own_ci(solved, int(energies.argmin()))
    return Record(core, active, field.get_ovlp(), hamiltonian, doubts, start)
