"""Unitary gates on an open chain with a site for each wire.

The chain is held right-canonical, beside the Schmidt values Λ of each bond. A gate G on some
neighbours makes the tensor Θ = G·B…B. The right singular vectors of ΛΘ are its new last site B′,
and ΘB′† is the rest of it, so no Schmidt value is ever inverted. That is the update of
M. B. Hastings, "Light-cone matrix product". Swaps bring distant wires together, and back.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import reduce

import numpy as np

from pl_mpsprep._linalg import Array, dagger, joined, qubits, svd
from pl_mpsprep._mps.canonical import canonical, right_canonical
from pl_mpsprep._mps.ring import mirrored

SWAP = np.eye(4)[[0, 2, 1, 3]]

# The work of an m × n SVD, in the units of the search, is counted as fixed + factor·m·n·min(m, n).
_SVD_FIXED_WORK = 50_000
_SVD_WORK_FACTOR = 3

Placed = tuple[Array, Sequence[int]]
"""A unitary and its wires, in any order."""


def _on_neighbours(gates: Iterable[Placed]) -> Iterator[tuple[int, Array]]:
    """Yield the same circuit as gates on runs of neighbours, each as (first wire, matrix).

    Swaps move a gate's wires up to its last one, and back afterwards.
    """
    for matrix, wires in gates:
        count = len(wires)
        first = max(wires) + 1 - count
        rising = sorted(wires)
        swaps = []
        for k in reversed(range(count)):  # the last wire first, so that none passes another
            for wire in range(rising[k], first + k):
                swaps.append((wire, SWAP))
        output_axes = np.argsort(wires)
        input_axes = output_axes + count
        tensor = matrix.reshape((2,) * (2 * count)).transpose(*output_axes, *input_axes)
        yield from swaps
        yield first, tensor.reshape(matrix.shape)
        yield from reversed(swaps)


def _right_gauge(sites: Sequence[Array]) -> tuple[list[Array], list[Array]]:
    """Return a chain's right-canonical tensors B, and the Schmidt values on the left of each."""
    mirror_image = canonical(mirrored(sites))
    inner_values = mirror_image.schmidt_values[1:]
    return mirrored(mirror_image.tensors), [np.ones(1), *reversed(inner_values)]


def after_gates(
    sites: Sequence[Array], gates: Iterable[Placed], most: float = math.inf, faint: float = 1e-13
) -> tuple[list[Array], float]:
    """Return the normalised, right-canonical chain after some gates, and the work that it took.

    A bond keeps its `most` largest Schmidt values, and none below `faint` of the largest.
    """
    rights, schmidt_values = _right_gauge(sites)
    work = 0.0
    for first, gate in _on_neighbours(gates):
        stop = first + qubits(len(gate))
        theta = gate @ reduce(joined, rights[first:stop])  # (left, the gate's wires, right)
        for site in range(stop - 1, first, -1):
            # The last wire joins the right bond, and the two are split off as the new site.
            theta = theta.reshape(len(theta), -1, 2 * theta.shape[2])
            weighted = (schmidt_values[first][:, None, None] * theta).reshape(-1, theta.shape[2])
            _, values, rows = svd(weighted)
            work += _SVD_FIXED_WORK + _SVD_WORK_FACTOR * weighted.size * min(weighted.shape)
            not_faint = (values > faint * values[0]).sum()
            rank = int(min(most, not_faint))
            schmidt_values[site] = values[:rank]
            rights[site] = rows[:rank].reshape(rank, 2, -1)
            theta = theta @ dagger(rows[:rank])
        rights[first] = theta
    return right_canonical(rights), work


def exchanges(order: Sequence[int]) -> Iterator[tuple[int, int]]:
    """Yield the neighbours to swap, one pair after another, to bring site order[k] to place k."""
    held = list(range(len(order)))  # the given site that is now at each place
    for place, site in enumerate(order):
        for wire in reversed(range(place, held.index(site))):
            yield wire, wire + 1
        held.remove(site)
        held.insert(place, site)
