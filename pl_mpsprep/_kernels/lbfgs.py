"""The kernels that propose a displacement of the angles from their slopes, by L-BFGS.

    displacement = -H slope,  where H is γ G⁻¹ after an update for each remembered displacement

G has a block on its diagonal for each brick, which is its metric: on weakly entangled wires,
curvatures differ by as much as Schmidt weights do. Every vector here is real and has the axes
(brick, 16). The inverses of the metrics have the axes (brick, 16, 16).
"""

from typing import NamedTuple

import numpy as np

from pl_mpsprep._kernels.packs import leaf, load, store, total, zeros
from pl_mpsprep._linalg import Array

MEMORY = 12  # the displacements that are remembered
_FIRST_GAMMA = 0.3  # γ, until a curvature has been measured
_LONGEST = 0.6  # the norm of one brick's displacement, above which the whole is scaled down
_LEAST_CURVATURE = 1e-30  # of a displacement that is remembered, since the updates divide by it


class Memory(NamedTuple):
    """The latest displacements. Number k of a descent is in slot k % MEMORY of each array.

    Attributes:
        displacements: the vectors s.
        slope_changes: the vectors y, by which each changed the slope.
        curvatures: the numbers s · y.
        shares: scratch space, for a number each.
    """

    displacements: Array
    slope_changes: Array
    curvatures: Array
    shares: Array


@leaf
def combine(own_weight: float, vector: Array, other_weight: float, other: Array) -> None:
    """Replace `vector` by own_weight · vector + other_weight · other."""
    for k in range(len(vector)):
        store(vector, k, own_weight * load(vector, k) + other_weight * load(other, k))


@leaf
def copy(source: Array, out: Array) -> None:
    """Copy an array of whole packs, real or complex, to `out`."""
    for k in range(source.size // 16):
        store(out, k, load(source, k))


@leaf
def inner(first: Array, second: Array) -> float:
    """Return the inner product of two vectors."""
    terms = zeros(first)
    for k in range(len(first)):
        terms += load(first, k) * load(second, k)
    return total(terms)


@leaf
def _precondition(inverse_metrics: Array, vector: Array, out: Array) -> None:
    """Write G⁻¹ vector to `out`, which may be that vector itself."""
    for brick in range(len(vector)):
        terms = zeros(vector)
        for k in range(16):
            terms += vector[brick, k] * load(inverse_metrics, 16 * brick + k)
        store(out, brick, terms)


@leaf
def fill_displacement(
    slope: Array, inverse_metrics: Array, memory: Memory, stored: int, out: Array
) -> None:
    """Write -H slope to `out`, by the two loops of L-BFGS, and shorten it if it is too long.

    `stored` counts the displacements that this descent has put in the memory, forgotten ones too.
    """
    displacements, slope_changes, curvatures, shares = memory
    oldest = max(stored - MEMORY, 0)
    gamma = _FIRST_GAMMA
    if stored > 0:  # γ = s · y / (y · G⁻¹ y), for the newest
        slot = (stored - 1) % MEMORY
        _precondition(inverse_metrics, slope_changes[slot], out)
        gamma = curvatures[slot] / inner(slope_changes[slot], out)

    copy(slope, out)
    for number in range(stored - 1, oldest - 1, -1):
        slot = number % MEMORY
        shares[slot] = inner(displacements[slot], out) / curvatures[slot]
        combine(1.0, out, -shares[slot], slope_changes[slot])
    _precondition(inverse_metrics, out, out)
    combine(gamma, out, 0.0, out)
    for number in range(oldest, stored):
        slot = number % MEMORY
        weight = shares[slot] - inner(slope_changes[slot], out) / curvatures[slot]
        combine(1.0, out, weight, displacements[slot])

    # Now `out` is H slope. Its factor is -1, unless some brick's part is longer than allowed.
    longest_squared = _LONGEST**2
    for brick in range(len(out)):
        longest_squared = max(longest_squared, total(load(out, brick) * load(out, brick)))
    combine(-_LONGEST / np.sqrt(longest_squared), out, 0.0, out)


@leaf
def remember(
    old_slope: Array, new_slope: Array, displacement: Array, memory: Memory, stored: int
) -> int:
    """Store a displacement with its change of slope, if the loss curves upwards along it.

    Return the new count of those `stored`. `old_slope` is overwritten.
    """
    slope_change = old_slope
    combine(-1.0, slope_change, 1.0, new_slope)
    curvature = inner(displacement, slope_change)
    if curvature > _LEAST_CURVATURE:
        slot = stored % MEMORY
        copy(displacement, memory.displacements[slot])
        copy(slope_change, memory.slope_changes[slot])
        memory.curvatures[slot] = curvature
        return stored + 1
    return stored
