"""The canonical form of a ring: its Schmidt gauge, and the normal sectors of a uniform one.

The gauge comes from the fixed points of the transfer maps. Any invertible gauge gives the same
state, so a fixed point that is slow to converge or singular costs depth or success probability, and
never exactness.
"""

import math
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from pl_mpsprep._linalg import Array, completed, dagger, svd
from pl_mpsprep._mps.canonical import Canonical, canonical
from pl_mpsprep._mps.tensors import NEGLIGIBLE, zero_norm

_SYMMETRY_TOLERANCE = 1e-10
_PERIPHERAL = 1e-9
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


class Sector(NamedTuple):
    """The ring that repeats `cell`, with the amplitude `weight`."""

    weight: complex
    cell: list[Array]


def sectors(tensor: Array, length: int) -> list[Sector]:
    """Return the sectors of tr[A…A], each left-canonical, up to one positive factor.

    The trace sees only the diagonal blocks of a block-triangular tensor. Blocks that are equal up
    to a gauge and a phase give one state, and a block of period h gives h translates of one state.
    """
    # Dropping a coupling changes the amplitudes by about length × tolerance.
    tolerance = min(1e-11, 1e-7 / length)
    blocks = [(block, _radius(block)) for block in _irreducible(tensor, tolerance)]
    largest = max(radius for _, radius in blocks)
    distinct: list[tuple[Array, list[complex]]] = []
    for block, radius in blocks:
        if not radius > NEGLIGIBLE * largest:
            continue
        (gauged,), _, _ = schmidt_gauge([block])
        gauged = gauged / _radius(gauged)
        for known, logs in distinct:
            if (phase := _equivalence(known, gauged)) is not None:
                logs.append(length * complex(math.log(radius / largest), phase))
                break
        else:
            distinct.append((gauged, [length * math.log(radius / largest)]))

    found: list[tuple[complex, list[Array]]] = []
    for block, logs in distinct:
        top = max(log.real for log in logs)
        total, cell = np.exp(np.array(logs, dtype=complex) - top).sum(), _period(block)
        if abs(total) > max(NEGLIGIBLE, 1e-14 * length) and length % len(cell) == 0:
            found += [(top + np.log(total), cell[k:] + cell[:k]) for k in range(len(cell))]
    if not found:
        raise zero_norm()
    top = max(log.real for log, _ in found)
    weighted = [Sector(np.exp(log - top), cell) for log, cell in found]
    return [sector for sector in weighted if abs(sector.weight) > NEGLIGIBLE]


def _radius(tensor: Array) -> float:
    return math.sqrt(np.abs(np.linalg.eigvals(transfer_matrix(tensor))).max())


def _restricted(tensor: Array, left: Array, right: Array) -> Array:
    return np.tensordot(dagger(left), tensor, 1) @ right


def _irreducible(tensor: Array, tolerance: float) -> Iterator[Array]:
    """Yield the diagonal blocks of the finest block-triangular form."""
    limit = tolerance * _radius(tensor) ** 2
    for vector in _eigenvectors(tensor) if len(tensor) > 1 else ():
        inside = vector[:, None]
        while inside.shape[1] < len(tensor):
            outside = completed(inside)[:, inside.shape[1] :]
            leaving = _restricted(tensor, outside, inside)
            returning = _restricted(tensor, inside, outside)
            # The product of the two couplings is what the trace sees, however the gauge shares it.
            if np.linalg.norm(leaving) * np.linalg.norm(returning) <= limit:
                for basis in (inside, outside):
                    yield from _irreducible(_restricted(tensor, basis, basis), tolerance)
                return
            direction = svd(leaving.reshape(len(leaving), -1))[0][:, :1]
            inside = np.hstack([inside, outside @ direction])
    yield tensor


def _eigenvectors(tensor: Array) -> Iterator[Array]:
    """Yield eigenvectors of a generic polynomial in A. Each invariant subspace holds one."""
    size = len(tensor)
    rng = np.random.default_rng(0)
    generic = np.zeros((size, size), dtype=complex)
    for _ in range(6):
        mix = np.tensordot(rng.normal(size=(tensor.shape[1], 2)) @ [1, 1j], tensor, (0, 1))
        generic = (generic + np.eye(size)) @ mix / (np.abs(np.linalg.eigvals(mix)).max() + 1e-3)
    values = np.linalg.eigvals(generic)
    # Rounding splits a defective eigenvalue widely, but leaves the mean of its cluster accurate.
    close = np.abs(values[:, None] - values) <= 1e-4 * np.abs(values).max()
    for value in dict.fromkeys([*(close @ values / close.sum(axis=1)), *values]):
        yield svd(generic - value * np.eye(size))[2][-1].conj()


def _intertwiners(bra: Array, ket: Array) -> list[tuple[float, Array]]:
    """Return each (φ, X) with X ket = exp(iφ) bra X, for left-canonical tensors."""
    values, vectors = np.linalg.eig(transfer_matrix(ket, bra).T)
    result = []
    for k in np.flatnonzero(np.abs(values) > 1 - _PERIPHERAL):
        phase, matrix = float(np.angle(values[k])), vectors[:, k].reshape(len(bra), len(ket))
        mismatch = np.tensordot(matrix, ket, 1) - np.exp(1j * phase) * bra @ matrix
        if np.linalg.norm(mismatch) < _SYMMETRY_TOLERANCE:
            result.append((phase, matrix))
    return result


def _equivalence(known: Array, other: Array) -> float | None:
    """Return φ if `other` is exp(iφ) times `known` in another gauge."""
    found = _intertwiners(known, other) if known.shape == other.shape else []
    return found[0][0] if found else None


def _period(tensor: Array) -> list[Array]:
    """Return the blocks through which an irreducible tensor cycles."""
    symmetries = _intertwiners(tensor, tensor)
    period = len(symmetries)
    if period < 2:
        return [tensor]
    _, generator = max(symmetries, key=lambda pair: math.cos(pair[0] - math.tau / period))
    triangle, basis = schur(generator, output="complex")
    turns = np.angle(triangle.diagonal() / triangle[0, 0]) * period / math.tau
    spaces = [basis[:, -np.round(turns) % period == k] for k in range(period)]
    return [_restricted(tensor, spaces[k], spaces[(k + 1) % period]) for k in range(period)]
