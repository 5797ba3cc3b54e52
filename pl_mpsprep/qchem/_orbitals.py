"""Sets of orbitals in which a state may be cheap to prepare, and the choice among them.

Each set is an orthogonal matrix, its rotation. The columns are the new orbitals in terms of the
canonical ones, in their order along the chain. `ci` is the state's CI matrix in the canonical ones.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import polar, qr

from pl_mpsprep._interface.planning import plan
from pl_mpsprep._linalg import Array
from pl_mpsprep._state.mps import MPS
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._disentangling import entanglement, reordered, turned
from pl_mpsprep.qchem._integrals import is_orthonormal

SETS = ("auto", "canonical", "natural", "lowdin", "turned")

_TILT = 1e-9  # of the occupation, for each place; keeps canonical orbitals of equal occupation

# Natural orbitals are grouped by artanh(occupation - 1), which spreads out those near 0 and 2.
_EXTREME = 0.9999  # the cap on |occupation - 1|, which keeps that finite
_GROUP_GAP = 0.5  # the fall in it that begins a new group
_WITHIN_GROUP = 0.9  # the weight in one group from which an orbital is kept there
_GROUP_PRIORITY = 100  # how much more such an orbital counts when all are made orthogonal

_FAR_MORE_ENTANGLED = 2  # the ratio from which a set is not worth a trial circuit
_TRIAL_CNOTS = 5  # for each wire, in a trial circuit
_TRIAL_EFFORT = 0.4  # of its search
_FIDELITY_DECIMALS = 6  # to which trial circuits are compared


class _Natural(NamedTuple):
    """The natural orbitals, from the fullest down."""

    occupations: Array
    rotation: Array


def state_in(space: Space, ci: Array, rotation: Array) -> MPS:
    """Return the state in a set of orbitals."""
    return MPS(space.chain(space.rotated(ci, rotation)))


def named(name: str, space: Space, ci: Array, on_atoms: Array) -> Array:
    """Return the rotation from the canonical orbitals to the set of a name in `SETS`.

    `on_atoms` has the canonical active orbitals as columns over Löwdin's atomic ones.
    """
    if name == "canonical":
        return np.eye(space.orbitals)
    if name == "natural":
        return reordered(space, ci, _natural(space, ci).rotation)
    if name == "lowdin":
        return reordered(space, ci, _lowdin(on_atoms))

    natural = named("natural", space, ci, on_atoms)
    lowdin = named("lowdin", space, ci, on_atoms)
    least_entangled = turned(space, ci, [natural, lowdin])
    if name == "turned":
        return least_entangled
    if name == "auto":
        return _cheaper(space, ci, least_entangled, lowdin)
    raise NotImplementedError(f"There is no set of orbitals called {name!r}.")


def _cheaper(space: Space, ci: Array, least_entangled: Array, lowdin: Array) -> Array:
    """Return the one of two sets whose state a short circuit fits better; of equals, the first.

    Orbitals on atoms can be the cheaper though more entangled, unless they are far more so.
    """
    least = entanglement(space, ci, least_entangled)
    if entanglement(space, ci, lowdin) >= _FAR_MORE_ENTANGLED * least:
        return least_entangled
    finalists = [least_entangled, lowdin]
    fidelities = []
    for rotation in finalists:
        state = state_in(space, ci, rotation)
        trial = plan(state, max_cnots=_TRIAL_CNOTS * state.num_wires, effort=_TRIAL_EFFORT)
        fidelities.append(round(trial.fidelity, _FIDELITY_DECIMALS))
    return finalists[int(np.argmax(fidelities))]


def _natural(space: Space, ci: Array) -> _Natural:
    """Return the eigensystem of the density matrix. Each orbital's largest entry is positive."""
    tilt = np.diag(_TILT * np.arange(space.orbitals))
    values, vectors = np.linalg.eigh(tilt - space.density(ci))  # negated, to put the fullest first
    largest_rows = np.abs(vectors).argmax(axis=0)
    largest_entries = vectors[largest_rows, range(space.orbitals)]
    return _Natural(-values, vectors * np.sign(largest_entries))


def _nearest_orthogonal(matrix: Array) -> Array:
    orthogonal, _ = polar(matrix)
    return orthogonal


def _lowdin(on_atoms: Array) -> Array:
    """Return the set nearest to Löwdin's orbitals, given the canonical ones as columns over those.

    An active space takes the Löwdin orbitals that it holds most of, which QR's pivots pick.
    """
    active_count = on_atoms.shape[1]
    _, _, pivots = qr(on_atoms.T, pivoting=True)
    chosen = np.sort(pivots[:active_count])
    return _nearest_orthogonal(on_atoms[chosen].T)


def continued(space: Space, ci: Array, overlaps: Array) -> Array:
    """Return the set that continues given orbitals, from their overlaps (canonical, given).

    For another geometry's, the nearest orthogonal matrix would mix a little valence into a full or
    an empty orbital, and entangle it. So an orbital that lies among natural ones of like occupation
    is kept among them.
    """
    if is_orthonormal(overlaps.T @ overlaps):
        return _nearest_orthogonal(overlaps)
    natural = _natural(space, ci)
    fullness = np.arctanh((natural.occupations - 1).clip(-_EXTREME, _EXTREME))
    begins_group = np.diff(fullness, prepend=0) < -_GROUP_GAP
    groups = np.cumsum(begins_group)

    # From here on, rows are natural orbitals and columns are given ones.
    nearest = natural.rotation.T @ _nearest_orthogonal(overlaps)
    is_same_group = np.equal.outer(groups, groups)
    weight_in_group = is_same_group @ nearest**2  # of each column, in the group of each row
    is_home_group = weight_in_group > _WITHIN_GROUP
    has_home = is_home_group.any(axis=0)
    confined = np.where(is_home_group, _GROUP_PRIORITY, 0) * nearest
    wanted = np.where(has_home, confined, nearest)
    return natural.rotation @ _nearest_orthogonal(wanted)
