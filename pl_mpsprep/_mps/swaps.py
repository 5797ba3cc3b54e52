"""Put the sites of a chain in another order by swaps, at a bounded cost.

An order that does not suit a state makes its bonds grow exponentially, so the work is counted.
"""

from collections.abc import Sequence

import numpy as np

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import Array, svd
from pl_mpsprep._mps.canonical import carried_into, right_canonical

_FAINT = 1e-13  # of a bond's largest Schmidt value, below which a swap drops the others
_MAX_WORK = 2e11

# The work of an m × n SVD, in the units of the search, is counted as fixed + factor·m·n·min(m, n).
_FIXED_WORK = 50_000
_WORK_FACTOR = 1


def _move_centre(chain: list[Array], first: int, last: int) -> None:
    """Move the orthogonality centre to the right, in place."""
    for site in range(first, last):
        left, levels, _ = chain[site].shape
        basis, carry = np.linalg.qr(chain[site].reshape(left * levels, -1))
        chain[site] = basis.reshape(left, levels, -1)
        chain[site + 1] = carried_into(carry, chain[site + 1]).reshape(len(carry), levels, -1)


def _swap_work(first: Array, second: Array) -> float:
    """Return the work of swapping two neighbouring sites."""
    sides = 2 * first.shape[0], 2 * second.shape[2]
    return _FIXED_WORK + _WORK_FACTOR * max(sides) * min(sides) ** 2


def _swapped(first: Array, second: Array) -> tuple[Array, Array]:
    """Swap two sites, of which one is the centre. Afterwards the first is."""
    pair = np.tensordot(first, second, 1).swapaxes(1, 2)
    basis, values, rows = svd(pair.reshape(2 * len(first), -1))
    rank = int((values > _FAINT * values[0]).sum())
    centre = basis[:, :rank] * values[:rank]
    return centre.reshape(-1, 2, rank), rows[:rank].reshape(rank, 2, -1)


def reordered(
    sites: Sequence[Array], order: Sequence[int], max_work: float = _MAX_WORK
) -> list[Array]:
    """Return the normalised, right-canonical chain whose site k is the given qubit order[k].

    Raises:
        Refusal: if that takes more than `max_work`, in about nanoseconds.
    """
    chain = right_canonical(sites)
    held = list(range(len(order)))  # the given site that is now at each place
    centre = 0
    work = 0.0
    for place, site in enumerate(order):
        start = held.index(site)
        _move_centre(chain, centre, start)
        for left in reversed(range(place, start)):
            work += _swap_work(chain[left], chain[left + 1])
            if work > max_work:
                raise Refusal(
                    "This circuit follows another order of the wires than the state's, and the "
                    "bonds grow too large on the way from one to the other. Plan this state "
                    "with connectivity='line', which keeps its order, and with no like=."
                )
            chain[left], chain[left + 1] = _swapped(chain[left], chain[left + 1])
        held.insert(place, held.pop(start))
        centre = place
    return right_canonical(chain)
