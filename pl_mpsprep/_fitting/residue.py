"""The layer that a circuit most lacks, read from what is left when it is undone on the target.

That state is |0...0> and some excitations. Its compression to bond 2 keeps the heaviest of them
across each bond, however far they reach, which a layer of near-identities finds only by luck. The
idea is that of S.-J. Ran, "Encoding of matrix product states into quantum circuits of one- and
two-qubit gates".
"""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np

from pl_mpsprep._linalg import Array, dagger, joined, padded
from pl_mpsprep._mps.canonical import canonical
from pl_mpsprep._mps.compression import compressed_chain
from pl_mpsprep._mps.evolution import SWAP, after_gates
from pl_mpsprep._mps.ring import mirrored

_BOND, _FAINT = 32, 1e-4  # the rank and the least Schmidt value that are kept while undoing


def undone(pairs: Array, matrices: Array, sites: Sequence[Array]) -> tuple[list[Array], float]:
    """Return an open chain after the inverse of two-qubit gates, right-canonical, and the work."""
    return after_gates(sites, zip(dagger(matrices)[::-1], pairs[::-1].tolist()), _BOND, _FAINT)


def _handovers(rights: Sequence[Array]) -> list[Array]:
    """Return the isometries that hand a bond from each wire to the next. It enters on the first."""
    sites = [*rights[:-2], joined(*rights[-2:]).reshape(-1, 2, 2)] if len(rights) > 1 else []
    return [_onto([0, 2], site) for site in sites]


def _onto(inputs: list[int], site: Array) -> Array:
    isometry = np.zeros((4, 4), site.dtype)
    isometry[:, inputs] = padded(site, (len(inputs), 2, 2)).reshape(-1, 4).T
    return isometry


def _from_a_root(lefts: Sequence[Array], values: Sequence[Array], root: float) -> dict[int, Array]:
    """Return the isometry on each bond of a chain of bond 2, in the order of time."""
    centre = int(root * (len(lefts) - 2))
    after = [
        lefts[k] * values[k + 1] / values[k][:, None, None] for k in range(centre + 1, len(lefts))
    ]
    before, pair = mirrored(lefts[: centre + 1]), np.diag(values[centre + 1])
    if len(before) == 1:
        pair = before[0][:, :, 0].T @ pair
    if len(after) == 1:
        pair = pair @ after[0][:, :, 0]
    return {
        centre: _onto([0], pair[None]),
        **{centre + 1 + k: gate for k, gate in enumerate(_handovers(after))},
        **{centre - 1 - k: SWAP @ gate @ SWAP for k, gate in enumerate(_handovers(before))},
    }


def staircases(rights: Sequence[Array], cuts: Sequence[int], root: float) -> dict[int, Array]:
    """Return isometries that prepare a chain to bond 2, in runs between `cuts`, by their bonds.

    Each run grows both ways from a `root` share of its length. Bond k joins wire k to the next.
    The cuts rise from 0 to the width. A lone wire is left to the bricks beside it.
    """
    ends = set(cuts)
    chain = compressed_chain(rights, lambda bond, *_: 1 if bond in ends else 2, 4)[0]
    lefts, values, _ = canonical(chain)
    values = [*values, np.ones(1)]
    runs = [(a, b) for a, b in pairwise(cuts) if b - a > 1]
    return {
        first + bond: gate
        for first, stop in runs
        for bond, gate in _from_a_root(lefts[first:stop], values[first : stop + 1], root).items()
    }
