"""The Schmidt gauge of a ring, from the fixed points of its transfer maps.

Any invertible gauge gives the same state, so a fixed point that is slow to converge or singular
costs depth or success probability, and never exactness.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.canonical import Canonical, canonical
from pl_mpsprep._mps.tensors import NEGLIGIBLE, zero_norm

_CONDITION_LIMIT = 1e6
_SETTLING_SITES = 128
_SHORT_CELL = 8


def transfer_matrix(ket: Array, bra: Array | None = None) -> Array:
    """Return Σ_s conj(bra[s]) ⊗ ket[s], from the pair of right bonds to the pair of left bonds."""
    bra = ket if bra is None else bra
    return np.einsum("asb,csd->acbd", bra.conj(), ket).reshape(len(bra) * len(ket), -1)


def mirrored(tensors: Sequence[Array]) -> list[Array]:
    """Return the chain read from the other end."""
    return [tensor.transpose(2, 1, 0) for tensor in reversed(tensors)]


def reduced(cell: Sequence[Array], noise: float = NEGLIGIBLE) -> list[Array]:
    """Return the same ring without the levels that a tensor never reaches or never reads."""
    result = list(cell)
    while True:
        before = [tensor.shape for tensor in result]
        for _ in range(2):
            for site in range(len(result)):
                _, values, rows = svd(result[site].reshape(-1, result[site].shape[2]))
                rows = rows[values > noise / 10 * values[0]]
                if not len(rows):
                    raise zero_norm()
                if len(rows) < rows.shape[1]:
                    following = (site + 1) % len(result)
                    result[site] = result[site] @ dagger(rows)
                    result[following] = np.tensordot(rows, result[following], 1)
            result = mirrored(result)
        if before == [tensor.shape for tensor in result]:
            return result


def _root(matrix: Array) -> Array:
    """Return a well-conditioned square l of unit scale with l†l close to matrix† matrix."""
    _, values, rows = np.linalg.svd(matrix)
    if not values[0] > 0:
        raise zero_norm()
    scaled = np.zeros(len(rows))
    scaled[: len(values)] = values / values[0]
    return np.maximum(scaled, 1 / _CONDITION_LIMIT)[:, None] * rows


def _left_roots(cell: Sequence[Array]) -> list[Array]:
    """Return, for each bond, l such that l†l is the fixed point of the sites to its left."""
    settling = len(cell) * (_SETTLING_SITES // len(cell)) or _SETTLING_SITES
    size = len(cell[-settling % len(cell)])
    root = np.eye(size, dtype=complex)
    if len(cell) <= _SHORT_CELL:
        values, vectors = np.linalg.eig(reduce(np.matmul, map(transfer_matrix, cell)).T)
        fixed = vectors[:, values.real.argmax()].reshape(size, size)
        weights, basis = np.linalg.eigh(fixed * np.exp(-1j * np.angle(fixed.trace())))
        if weights.max() > 0:
            root = _root(np.sqrt(np.abs(weights))[:, None] * dagger(basis))
    roots = [root] * len(cell)
    for step in range(-settling, len(cell)):
        tensor = cell[step % len(cell)]
        roots[step % len(cell)] = root
        root = _root(np.tensordot(root, tensor, 1).reshape(-1, tensor.shape[2]))
    return roots


def schmidt_gauge(cell: Sequence[Array]) -> Canonical:
    """Return one period of a ring in the Schmidt gauge."""
    if len(cell[0]) == 1:
        return canonical(cell)
    rights = _left_roots(mirrored(cell))
    gauges, schmidt_values = [], []
    for bond, left in enumerate(_left_roots(cell)):
        basis, values, _ = svd(left @ rights[-bond].T)
        gauges.append(dagger(basis) @ left)
        schmidt_values.append(values / np.linalg.norm(values))
    tensors, log_scale = [], 0.0
    for site, tensor in enumerate(cell):
        following = (site + 1) % len(cell)
        gauged = np.tensordot(gauges[site], tensor, 1) @ np.linalg.inv(gauges[following])
        size = np.linalg.norm(gauged * schmidt_values[following])
        tensors.append(gauged / size)
        log_scale += math.log(size)
    return Canonical(tensors, schmidt_values, log_scale)
