"""Which orbitals are frozen, and which are active.

The core is the frozen orbitals, each with two electrons. The shares of a set of orbitals are its
coefficients over the source's canonical ones: (canonical orbitals, orbitals of the set).
"""

import math
import warnings
from typing import Any

import numpy as np
from scipy.linalg import null_space, polar

from pl_mpsprep._checks import whole
from pl_mpsprep._linalg import Array, svd
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import is_orthonormal, transformed
from pl_mpsprep.qchem._record import CoreAndActive, Counts, Record

# The largest space in which full CI is run.
MAX_ORBITALS = 12
MAX_DETERMINANTS = 2**16

_LEAST_OVERLAP = 0.05  # of any mix of another geometry's orbitals with this active space
_MIXED_CORE = 1e-5  # the norm of a core on orbitals that are not full, above which it has changed


def active_space(counts: Counts, active_electrons: Any, active_orbitals: Any) -> tuple[int, Space]:
    """Return the number of frozen orbitals, and the determinants of the active ones.

    The last two arguments are the user's, where None keeps all there are.
    """
    size, up, down = counts
    kept = up + down
    if active_electrons is not None:
        kept = whole("active_electrons", active_electrons)
    frozen, odd = divmod(up + down - kept, 2)
    if odd or not 0 <= frozen <= down:
        raise ValueError(
            f"active_electrons={kept} must leave out whole pairs of the molecule's {up + down} "
            f"electrons, and keep its {up - down} unpaired ones."
        )
    active = size - frozen
    if active_orbitals is not None:
        active = whole("active_orbitals", active_orbitals)
    if not up - frozen <= active <= size - frozen:
        raise ValueError(
            f"The active electrons need at least {up - frozen} orbitals, and the basis has "
            f"{size - frozen} above the frozen ones; got {active} active orbitals."
        )
    space = Space(active, up - frozen, down - frozen)
    determinants = math.prod(space.shape)
    if active > MAX_ORBITALS or determinants > MAX_DETERMINANTS:
        raise ValueError(
            f"Full CI is limited to {MAX_ORBITALS} orbitals and {MAX_DETERMINANTS:,} determinants, "
            f"and this molecule has {active} and {determinants:,}. Choose a smaller space "
            "by active_electrons and active_orbitals, or in a CASCI object."
        )
    return frozen, space


def _core_shares(active_shares: Array, pairs: int) -> Array:
    """Return the shares of the core that goes with some active orbitals, given by their shares.

    The first `pairs` canonical orbitals are full. The core takes the pairs that the active orbitals
    lack, in the lowest orbitals that are orthogonal to them.
    """
    outside = null_space(active_shares.T)
    size = len(active_shares)
    # A canonical orbital's place stands in for its energy, with a wide gap above the full ones.
    levels = np.arange(size)
    levels[pairs:] += size
    _, from_lowest = np.linalg.eigh(transformed(np.diag(levels), outside))
    active_pairs = round(np.sum(active_shares[:pairs] ** 2))
    return outside @ from_lowest[:, : pairs - active_pairs]


def core_beside(record: Record, pairs: int, active: Array) -> Array:
    """Return the whole core that goes with the active orbitals that `ground_state` returned.

    The first `pairs` of the record's orbitals are full.

    ValueError is raised unless `active` is orthonormal in this molecule's basis.
    """
    if len(active) == len(record.overlap):
        shares = record.orbitals.T @ record.overlap @ active
        if is_orthonormal(shares.T @ shares):
            return np.hstack([record.core, record.orbitals @ _core_shares(shares, pairs)])
    raise ValueError("orbitals must be those that ground_state gave for this molecule.")


def core_and_active_for(
    given: Array, record: Record, pairs: int, canonical: CoreAndActive
) -> CoreAndActive:
    """Return the core and the active space in which to solve, for orbitals that the user gives.

    If they are this geometry's own and reach outside the `canonical` active space, they define a
    new one. Otherwise, as for a nearby geometry's, `canonical` is returned. The first `pairs` of
    the record's orbitals are full. ValueError is raised if the given ones suit neither case.
    """
    if given.shape != canonical.active.shape:
        raise ValueError(
            f"orbitals has the shape {given.shape}, but this basis and active space need "
            f"{canonical.active.shape}. Give a column for each of active_orbitals, and "
            "active_electrons too."
        )
    shares = record.orbitals.T @ record.overlap @ given
    on_active = canonical.active.T @ record.overlap @ given
    is_this_geometry = is_orthonormal(shares.T @ shares)
    is_within_active = is_orthonormal(on_active.T @ on_active)
    if not is_this_geometry or is_within_active:
        _, overlaps, _ = svd(on_active)
        if overlaps[-1] < _LEAST_OVERLAP:
            raise ValueError(
                "The given orbitals are not orthonormal ones of this molecule, and do not span its "
                "active space. If they are another geometry's, take a smaller step or a larger "
                "active space, or choose anew with orbitals='auto'."
            )
        return canonical

    core_shares = _core_shares(shares, pairs)
    left_out = 2 * core_shares.shape[1]
    frozen_electrons = 2 * canonical.core.shape[1]
    if left_out != frozen_electrons:
        raise ValueError(
            f"The given orbitals leave out {left_out} of the mean field's electrons, "
            f"and active_electrons {frozen_electrons}. Correct that, or give a CASCI object."
        )
    if np.linalg.norm(core_shares[pairs:]) > _MIXED_CORE:
        warnings.warn(
            "The given orbitals mix with the mean field's core, so the core is rebuilt from what "
            "they leave. To choose it too, give a CASCI or CASSCF object as the molecule.",
            stacklevel=3,  # the caller of ground_state
        )
    orthonormal_shares, _ = polar(shares)
    return CoreAndActive(record.orbitals @ core_shares, record.orbitals @ orthonormal_shares)
