"""Put the sites of a chain in another order by swaps, at a bounded cost.

An order that does not suit a state makes its bonds grow exponentially, so the work is counted.
Swaps are exact, or else cut each bond to what that work affords.
"""

import math
from collections.abc import Sequence

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import Array, svd
from pl_mpsprep._mps.canonical import move_centre, right_canonical
from pl_mpsprep._mps.evolution import exchanges

_FAINT = 1e-13  # of a bond's largest Schmidt value, below which a swap drops the others
_MAX_WORK = 2e11
_LEAST_BOND = 8  # to which swaps cut a bond, however many they are
_OVERRUN = 2  # the factor on their work that is allowed for the bonds that they have yet to cut

# The work of an m × n SVD, in the units of the search, is counted as fixed + factor·m·n·min(m, n).
_FIXED_WORK = 50_000
_WORK_FACTOR = 1


def _swap_work(first: Array, second: Array) -> float:
    """Return the work of swapping two neighbouring sites."""
    sides = 2 * first.shape[0], 2 * second.shape[2]
    return _FIXED_WORK + _WORK_FACTOR * max(sides) * min(sides) ** 2


def _swapped(first: Array, second: Array, max_bond: float) -> tuple[Array, Array]:
    """Swap two sites, of which one is the centre. Afterwards the first is."""
    pair = np.tensordot(first, second, 1).swapaxes(1, 2)
    basis, values, rows = svd(pair.reshape(2 * len(first), -1))
    rank = int(min(max_bond, (values > _FAINT * values[0]).sum()))
    centre = basis[:, :rank] * values[:rank]
    return centre.reshape(-1, 2, rank), rows[:rank].reshape(rank, 2, -1)


def _after_swaps(
    sites: Sequence[Array], order: Sequence[int], max_work: float, max_bond: float
) -> tuple[list[Array], float]:
    """Return the right-canonical chain in some order, and the weight that `max_bond` cut off."""
    chain = right_canonical(sites)
    centre = 0
    work = 0.0
    for left, right in exchanges(order):
        move_centre(chain, centre, right)
        work += _swap_work(chain[left], chain[right])
        if work > max_work:
            raise Refusal(
                "This circuit follows another order of the wires than the state's, and the "
                "bonds grow too large on the way from one to the other. Plan this state "
                "with connectivity='line', which keeps its order, and with no like=."
            )
        chain[left], chain[right] = _swapped(chain[left], chain[right], max_bond)
        centre = left
    move_centre(chain, centre, len(chain) - 1)
    kept = float(np.linalg.norm(chain[-1])) ** 2
    return right_canonical(chain), max(0.0, 1 - kept)


def reordered(
    sites: Sequence[Array], order: Sequence[int], max_work: float = _MAX_WORK
) -> list[Array]:
    """Return the normalised, right-canonical chain whose site k is the given qubit order[k].

    Raises:
        Refusal: if that takes more than `max_work`, in about nanoseconds.
    """
    chain, _ = _after_swaps(sites, order, max_work, math.inf)
    return chain


def nearly_reordered(
    sites: Sequence[Array], order: Sequence[int], work: float
) -> tuple[list[Array], float]:
    """Return a compression of `reordered` that takes about some work, and about 1 - its fidelity.

    Raises:
        Refusal: if the swaps are too many, or the given bonds too large, for that work.
    """
    swaps = sum(1 for _ in exchanges(order))
    each = max(0.0, work / max(1, swaps) - _FIXED_WORK)
    max_bond = max(_LEAST_BOND, np.cbrt(each / _WORK_FACTOR) // 2)
    return _after_swaps(sites, order, _OVERRUN * work, max_bond)


def crossings(order: Sequence[int]) -> int:
    """Return the most bonds of a chain in some order that cross one cut of the given chain."""
    ends = np.sort([order[:-1], order[1:]], axis=0)
    opened, closed = (np.bincount(own, minlength=len(order)) for own in ends)
    return int(np.cumsum(opened - closed).max())
