"""Unitary gates on an open chain with a site for each wire.

The chain is held right-canonical, beside the Schmidt values Λ of each bond. A gate G on some
neighbours makes the block Θ = G·B…B. The right singular vectors of ΛΘ are its new last site B′,
and ΘB′† is the rest of the block, so no Schmidt value is ever inverted. That is the update of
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
_SVD_WORK = 50_000  # beside that of its numbers

Placed = tuple[Array, Sequence[int]]
"""A unitary and its wires, in any order."""


def _on_neighbours(gates: Iterable[Placed]) -> Iterator[tuple[int, Array]]:
    """Yield the same circuit as gates on runs of wires, each with its first wire."""
    for matrix, wires in gates:
        order, first = np.argsort(wires), max(wires) + 1 - len(wires)
        moves = [range(wire, place) for place, wire in enumerate(sorted(wires), first)]
        swaps = [(bond, SWAP) for move in reversed(moves) for bond in move]
        tensor = matrix.reshape((2,) * 2 * len(wires)).transpose(*order, *order + len(wires))
        yield from (*swaps, (first, tensor.reshape(matrix.shape)), *swaps[::-1])


def after_gates(
    sites: Sequence[Array], gates: Iterable[Placed], most: float = math.inf, faint: float = 1e-13
) -> tuple[list[Array], float]:
    """Return the normalised, right-canonical chain after some gates, and the work that it took.

    A bond keeps its `most` largest Schmidt values, and none below `faint` of the largest.
    """
    lefts, values, _ = canonical(mirrored(sites))
    rights, values, work = mirrored(lefts), [np.ones(1), *values[:0:-1]], 0.0
    for first, gate in _on_neighbours(gates):
        stop = first + qubits(len(gate))
        block = gate @ reduce(joined, rights[first:stop])
        for bond in range(stop - 1, first, -1):
            block = block.reshape(len(block), -1, 2 * block.shape[2])
            weighted = (values[first][:, None, None] * block).reshape(-1, block.shape[2])
            _, schmidt, rest = svd(weighted)
            work += _SVD_WORK + 3 * weighted.size * min(weighted.shape)
            rank = int(min(most, (schmidt > faint * schmidt[0]).sum()))
            values[bond], rights[bond] = schmidt[:rank], rest[:rank].reshape(rank, 2, -1)
            block = block @ dagger(rest[:rank])
        rights[first] = block
    return right_canonical(rights), work


def reordered(sites: Sequence[Array], order: Sequence[int]) -> list[Array]:
    """Return the normalised, right-canonical chain whose site k is the given site order[k]."""
    held = list(range(len(order)))  # the given site that is now at each place
    swaps: list[Placed] = []
    for place, site in enumerate(order):
        for bond in reversed(range(place, held.index(site))):
            swaps.append((SWAP, (bond, bond + 1)))
        held.remove(site)
        held.insert(place, site)
    return after_gates(sites, swaps)[0]
