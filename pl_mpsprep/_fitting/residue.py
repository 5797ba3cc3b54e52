"""The layer that a circuit most lacks, read from what is left when it is undone on the target.

That state is |0...0> and some excitations. Its compression to bond 2 keeps the heaviest of them
across each bond, however far they reach, which a layer of near-identities finds only by luck. The
idea is that of S.-J. Ran, "Encoding of matrix product states into quantum circuits of one- and
two-qubit gates".
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import reduce

import numpy as np
from scipy.linalg import polar

from pl_mpsprep._fitting import kernels
from pl_mpsprep._fitting.bricks import Bricks
from pl_mpsprep._linalg import Array, dagger, joined, svd
from pl_mpsprep._mps.canonical import canonical, right_canonical
from pl_mpsprep._mps.compression import compressed_chain
from pl_mpsprep._mps.ring import mirrored

_BOND, _FAINT = 32, 1e-4  # the rank and the least Schmidt value that are kept while undoing
_SVD_WORK = 10_000  # beside that of its numbers
_SWAP = np.eye(4)[[0, 2, 1, 3]]


def undone(bricks: Bricks, sites: Sequence[Array]) -> tuple[list[Array], float]:
    """Return an open chain after a circuit's inverse, right-canonical, and the work."""
    lefts, values, _ = canonical(mirrored(sites))
    rights, values, work = mirrored(lefts), [np.ones(1), *values[:0:-1], np.ones(1)], 0.0
    gates = dagger(kernels.matrices(bricks.factors)).reshape(-1, 2, 2, 2, 2)
    for (first, last), gate in zip(bricks.pairs[::-1].tolist(), gates[::-1]):
        block = reduce(joined, rights[first : last + 1])
        outer, right = len(block), block.shape[2]
        block = np.einsum("stuv,aumvb->asmtb", gate, block.reshape(outer, 2, -1, 2, right))
        for site in range(last, first, -1):
            block = block.reshape(outer, -1, 2 * right)
            weighted = (values[first][:, None, None] * block).reshape(-1, 2 * right)
            _, schmidt, rest = svd(weighted)
            work += _SVD_WORK + weighted.size * min(weighted.shape) / 2
            right = min(_BOND, int((schmidt > _FAINT).sum()))
            values[site], rights[site] = schmidt[:right], rest[:right].reshape(right, 2, -1)
            block = block @ dagger(rest[:right])
        rights[first] = block
    return right_canonical(rights), work


def _near_identity(inputs: Array, outputs: Array) -> Array:
    """Return the unitary that takes some orthonormal columns to others, and does little else."""
    rest = [np.eye(4) - columns @ dagger(columns) for columns in (outputs, inputs)]
    return polar(outputs @ dagger(inputs) + rest[0] @ rest[1] / 2)[0]


def _staircase(rights: Sequence[Array]) -> list[Array]:
    """Return the gates that hand a bond from each wire to the next. It comes in on the first."""
    sites = [*rights[:-2], joined(*rights[-2:]).reshape(-1, 2, 2)] if len(rights) > 1 else []
    return [_onto(np.eye(4)[:, [0, 2][: len(site)]], site) for site in sites]


def _onto(inputs: Array, site: Array) -> Array:
    outputs = np.zeros((len(site), 2, 2), complex)
    outputs[:, :, : site.shape[2]] = site
    return _near_identity(inputs, outputs.reshape(-1, 4).T)


def layer_for(rights: Sequence[Array], centre: int, least: float) -> Bricks:
    """Return staircases from one bond outwards, which prepare a chain to about bond 2.

    A bond whose second Schmidt weight is below `least` is cut. Its brick does not entangle yet.
    """
    chain = compressed_chain(rights, lambda _, weights, __: 1 + int(sum(weights[1:2] > least)))[0]
    lefts, values, _ = canonical(chain)
    width, values = len(lefts), [*values, np.ones(1)]
    after = [
        site * values[k + 1] / values[k][:, None, None]
        for k, site in enumerate(lefts)
        if k > centre
    ]
    before = mirrored(lefts[: centre + 1])
    pair = np.diag(values[centre + 1]) + 0j
    if len(before) == 1:
        pair = before[0][:, :, 0].T @ pair
    if len(after) == 1:
        pair = pair @ after[0][:, :, 0]
    state = np.zeros((1, 2, 2), complex)
    state[0, : pair.shape[0], : pair.shape[1]] = pair
    gates = [
        _onto(np.eye(4)[:, :1], state),
        *_staircase(after),
        *(_SWAP @ gate @ _SWAP for gate in _staircase(before)),
    ]
    bonds = np.array([*range(centre, width - 1), *range(centre - 1, -1, -1)])
    layer = Bricks.identities(width, np.array([bonds, bonds + 1]).T, 3)
    factors = layer.factors.copy()
    factors[:, 1] = gates
    return replace(layer, factors=factors)
