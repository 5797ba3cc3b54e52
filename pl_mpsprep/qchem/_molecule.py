"""From a molecule to its Hamiltonian and its ground state, in one chosen basis."""

import math
import warnings
from typing import Any

import numpy as np
from pennylane.operation import Operator

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._interface.plan import plan
from pl_mpsprep._linalg import Array, one_thread, square_root, svd
from pl_mpsprep._mps.ground.diagonalisation import MAX_STATES, lowest_vector
from pl_mpsprep._mps.ground.paulis import Paulis
from pl_mpsprep._mps.tensors import as_numpy, numbers
from pl_mpsprep._mps.value import MPS
from pl_mpsprep.qchem import _orbitals
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import (
    MeanField,
    as_operator,
    counts,
    mean_field,
    qubit_form,
    transformed,
)

MAX_ORBITALS = 12
_SETS = ("auto", "canonical", "natural", "lowdin", "turned")
_TRIAL_CNOTS = 5  # for each wire, in the fit that chooses among sets


def ground_state(
    molecule: Any,
    orbitals: Any = "auto",
    *,
    active_electrons: int | None = None,
    active_orbitals: int | None = None,
) -> tuple[Operator, MPS, Array]:
    """Return a molecule's qubit Hamiltonian, its full CI ground state, and the orbitals of both.

    Unless the orbitals are "canonical", the Hamiltonian is not `qml.qchem.molecular_hamiltonian`'s:
    it has the same spectrum, in another basis. `observable` brings other operators into that basis.

    The state is the lowest of the molecule's own electron number and multiplicity, with S_z = S.
    Orbital k is on the wires 2k (up) and 2k + 1 (down). The limit is 12 active orbitals and 65,536
    determinants.

    Args:
        molecule: a `qml.qchem.Molecule`, or a PySCF mean field that has been run.
        orbitals: "canonical", the mean field's own; "natural"; "lowdin", one on each atomic
            orbital; "turned", the least entangled found; or "auto", whichever a short circuit fits
            best. Or the orbitals returned for a nearby geometry, which are carried over to this.
        active_electrons: the electrons to keep. The others fill the lowest canonical orbitals.
        active_orbitals: how many canonical orbitals above those to keep.

    Returns:
        The Hamiltonian in hartree, the state, and the coefficients of the orbitals, with a row for
        each atomic orbital and a column for each active one.
    """
    core, space = _active_space(*counts(molecule), active_electrons, active_orbitals)
    if isinstance(orbitals, str):
        one_of("orbitals", orbitals, _SETS)
    else:
        orbitals = _coefficients(orbitals)
    with one_thread():
        field = mean_field(molecule)
        active = field.orbitals[:, core : core + space.orbitals]
        if active.shape != field.orbitals.shape and not field.is_converged:
            warnings.warn(
                "Hartree-Fock has not converged, so the active space may be a poor one. Give a "
                "converged PySCF mean field.",
                stacklevel=2,
            )
        ci = _full_ci(_hamiltonian(field, core, active), space)
        if isinstance(orbitals, str):
            rotation = _chosen(orbitals, space, ci, square_root(field.overlap) @ active)
        else:
            rotation = _orbitals.carried(space, ci, _overlaps(orbitals, field, active))
        hamiltonian = as_operator(_hamiltonian(field, core, active @ rotation), 2 * space.orbitals)
        return hamiltonian, _state(space, ci, rotation), active @ rotation


def observable(molecule: Any, orbitals: Any, integrals: Any) -> Operator:
    """Return a spin-free operator, such as a dipole's, on the wires of some orbitals.

    Electrons outside an active space add their constant. The nuclei add nothing.

    Args:
        molecule: what `ground_state` was given.
        orbitals: what it returned.
        integrals: between the atomic orbitals. A one-electron operator has a Hermitian matrix, and
            a two-electron one has (pq|rs), which is symmetric in p and q and in r and s.
    """
    size, active = counts(molecule)[0], _coefficients(orbitals)
    given, core = as_numpy(numbers("integrals", integrals)), active[:, :0]
    if given.ndim not in (2, 4) or set(given.shape) != {len(active)}:
        raise ValueError(
            f"integrals must have two or four axes over the {len(active)} atomic orbitals; got the "
            f"shape {given.shape}."
        )
    if given.ndim == 4 and not np.allclose(given, given.transpose(2, 3, 1, 0)):
        raise ValueError(
            "Two-electron integrals must be (pq|rs), with the symmetries of that order."
        )
    if active.shape[1] < size:
        field = mean_field(molecule)
        shares = np.linalg.norm(field.orbitals.T @ field.overlap @ active, axis=1)
        core = field.orbitals[:, : np.argmax(shares > 0.5)]
    own = transformed(given, np.hstack([core, active]))
    one, two = (own, None) if own.ndim == 2 else (np.zeros(own.shape[:2]), own)
    return as_operator(qubit_form(core.shape[1], 0.0, one, two), 2 * active.shape[1])


def _coefficients(orbitals: Any) -> Array:
    array = as_numpy(numbers("orbitals", orbitals))
    if array.ndim != 2 or np.iscomplexobj(array):
        raise ValueError("orbitals must be a real matrix, as ground_state returns.")
    return array


def _active_space(
    size: int, up: int, down: int, electrons: Any, orbitals: Any
) -> tuple[int, Space]:
    """Return the number of frozen orbitals, and the determinants of the active ones."""
    kept = up + down if electrons is None else whole("active_electrons", electrons)
    core, odd = divmod(up + down - kept, 2)
    if odd or not 0 <= core <= down:
        raise ValueError(
            f"active_electrons={kept} must leave out whole pairs of the molecule's {up + down} "
            f"electrons, and keep its {up - down} unpaired ones."
        )
    count = size - core if orbitals is None else whole("active_orbitals", orbitals)
    if not up - core <= count <= size - core:
        raise ValueError(
            f"The active electrons need at least {up - core} orbitals, and the basis has "
            f"{size - core} above the frozen ones; got {count} active orbitals."
        )
    space = Space(count, (up - core, down - core))
    if count > MAX_ORBITALS or math.prod(space.shape) > MAX_STATES:
        raise ValueError(
            f"Full CI is limited to {MAX_ORBITALS} orbitals and {MAX_STATES:,} determinants, and "
            f"this molecule has {count} and {math.prod(space.shape):,}. Choose a smaller space by "
            "active_electrons and active_orbitals."
        )
    return core, space


def _hamiltonian(field: MeanField, core: int, active: Array) -> Paulis:
    both = np.hstack([field.orbitals[:, :core], active])
    return qubit_form(core, field.nuclear, transformed(field.one, both), field.repulsion(both))


def _full_ci(paulis: Paulis, space: Space) -> Array:
    """Return the lowest CI matrix with the spin of the first determinant, which is S = S_z."""
    order = np.argsort(space.indices)
    start, ci = (order == 0).astype(float), np.empty(len(order))
    ci[order] = lowest_vector(
        paulis, 2 * space.orbitals, space.indices[order], start, has_spin=True
    )
    return (ci * space.on_wires[1]).reshape(space.shape)


def _state(space: Space, ci: Array, rotation: Array) -> MPS:
    return MPS(space.chain(space.rotated(ci, rotation)))


def _chosen(name: str, space: Space, ci: Array, on_atoms: Array) -> Array:
    """Return the rotation from the canonical orbitals to the set of a name."""
    if name == "canonical":
        return np.eye(space.orbitals)
    sets = {"natural": _orbitals.natural(space, ci)[1], "lowdin": _orbitals.lowdin(on_atoms)}
    sets = {key: _orbitals.in_order(space, ci, rotation) for key, rotation in sets.items()}
    if name not in sets:
        sets["turned"] = _orbitals.turned(space, ci, list(sets.values()))
    if name in sets:
        return sets[name]
    # Orbitals on atoms can be the cheaper though more entangled, unless they are far more so.
    finalists = [sets["turned"], sets["lowdin"]]
    least, other = (_orbitals.entanglement(space, ci, rotation) for rotation in finalists)
    if other >= 2 * least:
        return finalists[0]
    return finalists[_easiest([_state(space, ci, rotation) for rotation in finalists])]


def _easiest(states: list[MPS]) -> int:
    """Return the place of the state that a short circuit fits best; of equals, the first."""
    fits = [plan(state, max_cnots=_TRIAL_CNOTS * state.num_wires, effort=0.4) for state in states]
    return int(np.argmax([round(fit.fidelity, 6) for fit in fits]))


def _overlaps(given: Array, field: MeanField, active: Array) -> Array:
    """Return the overlaps of the active orbitals with given ones, which move with their atoms."""
    if given.shape != active.shape:
        raise ValueError(
            f"orbitals has the shape {given.shape}, but this basis and active space need "
            f"{active.shape}. Give the same atoms, basis set and active space as before."
        )
    overlaps = active.T @ field.overlap @ given
    if svd(overlaps)[1][-1] < 0.05:
        raise ValueError(
            "The given orbitals do not span this active space. Take a smaller step in the "
            "geometry or a larger active space, or choose anew with orbitals='auto'."
        )
    return overlaps
