"""The canonical form of a ring: its Schmidt gauge.

The gauge comes from the fixed points of the transfer maps. Any invertible gauge gives the same
state, so a fixed point that is slow to converge or singular costs depth or success probability, and
never exactness.
"""

import math
from collections.abc import Sequence
from functools import reduce

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.canonical import Canonical, canonical
from pl_mpsprep._mps.tensors import NEGLIGIBLE, zero_norm

_CONDITION_LIMIT = 1e6  # of the root of a fixed point, since the gauge has to be inverted
_SETTLING_SITES = 128  # that an iteration passes, to approach the fixed point
_SHORT_CELL = 8  # sites; up to this the iteration starts from the transfer matrix's eigenvector
_NOISE_MARGIN = 10  # a ring's singular values are no Schmidt values, so less than `noise` is cut


def transfer_matrix(ket: Array, bra: Array | None = None) -> Array:
    """Return Σ_s conj(bra[s]) ⊗ ket[s], from the pair of right bonds to the pair of left bonds.

    By default the bra is the ket.
    """
    if bra is None:
        bra = ket
    return np.einsum("asb,csd->acbd", bra.conj(), ket).reshape(len(bra) * len(ket), -1)


def roundest_bond(start: int, stop: int) -> int:
    """Return the bond strictly between two others that is a multiple of the highest power of two.

    Runs of sites that overlap share their parts if each is halved there.
    """
    last = stop - 1
    spacing = 1
    while last - last % (2 * spacing) > start:  # a multiple of twice the spacing lies between too
        spacing *= 2
    return last - last % spacing


def mirrored(tensors: Sequence[Array]) -> list[Array]:
    """Return the chain read from the other end."""
    return [tensor.transpose(2, 1, 0) for tensor in reversed(tensors)]


def reduced(cell: Sequence[Array], noise: float = NEGLIGIBLE) -> list[Array]:
    """Return the same ring without the levels that a tensor never reaches or never reads.

    `noise` is the size of the rounding errors in the tensors, against their largest entries.
    """
    result = list(cell)
    while True:
        shapes_before = [tensor.shape for tensor in result]
        for _ in range(2):  # the right bonds, and then in the mirror image the left ones
            _drop_unreached_levels(result, noise)
            result = mirrored(result)
        if shapes_before == [tensor.shape for tensor in result]:
            return result


def _drop_unreached_levels(cell: list[Array], noise: float) -> None:
    """Shrink each site's right bond, in place, to the space that the site reaches."""
    for site in range(len(cell)):
        right = cell[site].shape[2]
        _, values, rows = svd(cell[site].reshape(-1, right))
        reached = rows[values > noise / _NOISE_MARGIN * values[0]]
        if not len(reached):
            raise zero_norm()
        if len(reached) < right:
            following = (site + 1) % len(cell)
            cell[site] = cell[site] @ dagger(reached)
            cell[following] = np.tensordot(reached, cell[following], 1)


def _root(matrix: Array) -> Array:
    """Return a square, invertible l of norm 1 with l†l about proportional to matrix† matrix."""
    _, values, rows = np.linalg.svd(matrix)
    if not values[0] > 0:
        raise zero_norm()
    scaled = np.zeros(len(rows))
    scaled[: len(values)] = values / values[0]
    lifted = np.maximum(scaled, 1 / _CONDITION_LIMIT)
    return lifted[:, None] * rows


def _eigenvector_root(cell: Sequence[Array]) -> Array:
    """Return l such that l†l is the leading left eigenvector of the cell's transfer matrix.

    If that eigenvector has no positive part, return the identity.
    """
    size = len(cell[0])
    around = reduce(np.matmul, map(transfer_matrix, cell))
    values, vectors = np.linalg.eig(around.T)
    fixed_point = vectors[:, values.real.argmax()].reshape(size, size)
    hermitian = fixed_point * np.exp(-1j * np.angle(fixed_point.trace()))  # eig leaves a phase
    weights, basis = np.linalg.eigh(hermitian)
    if weights.max() > 0:
        return _root(np.sqrt(np.abs(weights))[:, None] * dagger(basis))
    return np.eye(size, dtype=complex)


def _left_roots(cell: Sequence[Array]) -> list[Array]:
    """Return, for each bond, l such that l†l is the fixed point of the sites to its left.

    The root is carried through some sites to settle, and then once more through the whole cell.
    """
    period = len(cell)
    settling = _SETTLING_SITES
    if period <= _SETTLING_SITES:
        settling -= _SETTLING_SITES % period  # whole cells, so that it starts on bond 0
    if period <= _SHORT_CELL:
        root = _eigenvector_root(cell)
    else:
        first_site = (-settling) % period
        root = np.eye(len(cell[first_site]), dtype=complex)
    roots = [root] * period
    for step in range(-settling, period):
        site = step % period
        roots[site] = root
        carried = np.tensordot(root, cell[site], 1)
        root = _root(carried.reshape(-1, carried.shape[2]))
    return roots


def schmidt_gauge(cell: Sequence[Array]) -> Canonical:
    """Return a ring's cell in the Schmidt gauge of the infinite chain that repeats it."""
    if len(cell[0]) == 1:
        return canonical(cell)
    right_roots = _left_roots(mirrored(cell))  # the mirror image has bond k as its bond -k
    gauges = []
    schmidt_values = []
    for bond, left_root in enumerate(_left_roots(cell)):
        basis, values, _ = svd(left_root @ right_roots[-bond].T)
        gauges.append(dagger(basis) @ left_root)
        schmidt_values.append(values / np.linalg.norm(values))
    tensors = []
    log_scale = 0.0
    for site, tensor in enumerate(cell):
        following = (site + 1) % len(cell)
        gauged = np.tensordot(gauges[site], tensor, 1) @ np.linalg.inv(gauges[following])
        norm = np.linalg.norm(gauged * schmidt_values[following])  # ‖AΛ‖ is to be 1
        tensors.append(gauged / norm)
        log_scale += math.log(norm)
    return Canonical(tensors, schmidt_values, log_scale)
