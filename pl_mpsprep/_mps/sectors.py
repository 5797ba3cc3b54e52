"""A uniform ring tr[A…A] as a sum of sectors: distinct rings that cannot be split further.

In a suitable basis of the bond, the matrices A[s] are all block-triangular, and the trace sees only
their diagonal blocks. Those are the *components* of A. Components that are equal up to a gauge and
a phase give one state, and a component of period h gives h translates of one state.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.linalg import schur

from pl_mpsprep._linalg import Array, completed, complex_normal, dagger, svd
from pl_mpsprep._mps.ring import schmidt_gauge, transfer_matrix
from pl_mpsprep._mps.tensors import NEGLIGIBLE, zero_norm

# Dropping a coupling between components changes the amplitudes by about length × its size.
_DROPPED_COUPLING = 1e-11  # the largest that is dropped
_DROPPED_AROUND_RING = 1e-7  # the most that length × its size may be

_PHASE_ROUNDING = 1e-14  # the error that each site adds to the phase of a component's ring
_PERIPHERAL = 1e-9  # an eigenvalue of a transfer matrix this near to modulus 1 may be a symmetry
_SYMMETRY_TOLERANCE = 1e-10  # the most by which a symmetry may miss its equation
_GENERIC_DEGREE = 6  # of the random polynomial in the matrices A[s]
_LEAST_RADIUS = 1e-3  # is added to a spectral radius before dividing by it, as it may be 0
_CLUSTER_WIDTH = 1e-4  # eigenvalues this close, against the largest, may be one that rounding split


class Sector(NamedTuple):
    """The ring that repeats `cell`, with the amplitude `weight`."""

    weight: complex
    cell: list[Array]


class _Component(NamedTuple):
    """A left-canonical component, with the log of the amplitude of each copy of its ring."""

    tensor: Array
    log_amplitudes: list[complex]


class _Intertwiner(NamedTuple):
    """A matrix X and a phase φ with X ket[s] = exp(iφ) bra[s] X, for two tensors and every s."""

    phase: float
    matrix: Array


def sectors(tensor: Array, length: int) -> list[Sector]:
    """Return the sectors of tr[A…A] on `length` sites, up to one positive factor.

    Each is left-canonical. Those that vanish on this length, or have a negligible weight, are left
    out.
    """
    cells = []
    log_weights = []
    for component in _distinct_components(tensor, length):
        log_largest = max(log.real for log in component.log_amplitudes)
        amplitudes = np.exp(np.array(component.log_amplitudes, dtype=complex) - log_largest)
        total = amplitudes.sum()
        cell = _cycle(component.tensor)
        period = len(cell)
        survives = abs(total) > max(NEGLIGIBLE, _PHASE_ROUNDING * length)  # copies may cancel
        if survives and length % period == 0:
            for shift in range(period):
                cells.append(cell[shift:] + cell[:shift])
                log_weights.append(log_largest + np.log(total))
    if not cells:
        raise zero_norm()
    log_heaviest = max(log.real for log in log_weights)
    found = [Sector(np.exp(log - log_heaviest), cell) for log, cell in zip(log_weights, cells)]
    return [sector for sector in found if abs(sector.weight) > NEGLIGIBLE]


def _distinct_components(tensor: Array, length: int) -> list[_Component]:
    """Return the components of a tensor, with those that differ by a gauge and a factor as one.

    A copy that is c times the left-canonical tensor has the amplitude c^length. The factors are
    scaled so that the largest has modulus 1.
    """
    tolerance = min(_DROPPED_COUPLING, _DROPPED_AROUND_RING / length)
    components = list(_irreducible(tensor, tolerance))
    radii = [_radius(component) for component in components]
    largest = max(radii)
    distinct: list[_Component] = []
    for component, radius in zip(components, radii):
        if not radius > NEGLIGIBLE * largest:
            continue
        (gauged,) = schmidt_gauge([component]).tensors
        gauged = gauged / _radius(gauged)
        log_modulus = math.log(radius / largest)
        for known in distinct:
            phase = _relative_phase(known.tensor, gauged)
            if phase is not None:
                known.log_amplitudes.append(length * complex(log_modulus, phase))
                break
        else:
            distinct.append(_Component(gauged, [length * log_modulus]))
    return distinct


def _radius(tensor: Array) -> float:
    """Return the factor by which each site of this tensor grows the norm of a long ring."""
    eigenvalues = np.linalg.eigvals(transfer_matrix(tensor))
    return math.sqrt(np.abs(eigenvalues).max())


def _restricted(tensor: Array, left: Array, right: Array) -> Array:
    """Return the tensor left† A[s] right, for orthonormal columns on each of its bonds."""
    return np.tensordot(dagger(left), tensor, 1) @ right


def _irreducible(tensor: Array, tolerance: float) -> Iterator[Array]:
    """Yield the diagonal blocks of the finest block-triangular form of a tensor's matrices.

    Couplings between them of a relative size up to `tolerance` count as zero.
    """
    bases = _invariant_split(tensor, tolerance)
    if bases is None:
        yield tensor
        return
    for basis in bases:
        yield from _irreducible(_restricted(tensor, basis, basis), tolerance)


def _invariant_split(tensor: Array, tolerance: float) -> tuple[Array, Array] | None:
    """Return orthonormal columns for two parts of the bond that the trace does not couple, or None.

    A subspace is grown from one vector, each time by the direction in which the matrices A[s] lead
    out of it most, until they leave it invariant or it fills the bond.
    """
    size = len(tensor)
    if size == 1:
        return None
    limit = tolerance * _radius(tensor) ** 2
    for vector in _generic_eigenvectors(tensor):
        inside = vector[:, None]
        while inside.shape[1] < size:
            outside = completed(inside)[:, inside.shape[1] :]
            leaving = _restricted(tensor, outside, inside)
            returning = _restricted(tensor, inside, outside)
            # The product of the two couplings is what the trace sees, however the gauge shares it.
            if np.linalg.norm(leaving) * np.linalg.norm(returning) <= limit:
                return inside, outside
            directions, _, _ = svd(leaving.reshape(len(leaving), -1))
            inside = np.hstack([inside, outside @ directions[:, :1]])
    return None


def _generic_eigenvectors(tensor: Array) -> Iterator[Array]:
    """Yield eigenvectors of a random polynomial in the A[s]. Each invariant subspace holds one."""
    size, physical, _ = tensor.shape
    rng = np.random.default_rng(0)
    polynomial = np.zeros((size, size), dtype=complex)
    for _ in range(_GENERIC_DEGREE):
        mix = np.tensordot(complex_normal((physical,), rng), tensor, (0, 1))  # Σ_s c_s A[s]
        scale = np.abs(np.linalg.eigvals(mix)).max() + _LEAST_RADIUS
        polynomial = ((polynomial + np.eye(size)) @ mix) / scale
    values = np.linalg.eigvals(polynomial)
    # Rounding splits a defective eigenvalue widely, but leaves the mean of its cluster accurate.
    are_close = np.abs(values[:, None] - values) <= _CLUSTER_WIDTH * np.abs(values).max()
    cluster_means = (are_close @ values) / are_close.sum(axis=1)
    for value in dict.fromkeys([*cluster_means, *values]):  # each once, in this order
        _, _, rows = svd(polynomial - value * np.eye(size))
        yield rows[-1].conj()  # the vector that is nearest to the null space


def _intertwiners(bra: Array, ket: Array) -> list[_Intertwiner]:
    """Return all intertwiners of two left-canonical tensors.

    They are left eigenvectors of the two's transfer matrix, with the eigenvalues exp(iφ).
    """
    values, vectors = np.linalg.eig(transfer_matrix(ket, bra).T)
    result = []
    for k in np.flatnonzero(np.abs(values) > 1 - _PERIPHERAL):
        phase = float(np.angle(values[k]))
        matrix = vectors[:, k].reshape(len(bra), len(ket))
        mismatch = np.tensordot(matrix, ket, 1) - (np.exp(1j * phase) * bra) @ matrix
        if np.linalg.norm(mismatch) < _SYMMETRY_TOLERANCE:
            result.append(_Intertwiner(phase, matrix))
    return result


def _relative_phase(known: Array, other: Array) -> float | None:
    """Return φ if the tensor `other` is exp(iφ) times `known` in another gauge, and else None."""
    if known.shape != other.shape:
        return None
    found = _intertwiners(known, other)
    return found[0].phase if found else None


def _cycle(tensor: Array) -> list[Array]:
    """Return the cell that an irreducible, left-canonical tensor amounts to.

    A tensor of period h takes h subspaces of its bond to one another in turn. The cell has its part
    between each subspace and the next.
    """
    symmetries = _intertwiners(tensor, tensor)  # their phases are the multiples of 2π / h
    period = len(symmetries)
    if period < 2:
        return [tensor]
    # The symmetry of the phase 2π / h has the subspaces as its eigenspaces.
    generator = max(symmetries, key=lambda symmetry: math.cos(symmetry.phase - math.tau / period))
    triangle, basis = schur(generator.matrix, output="complex")
    angles = np.angle(triangle.diagonal() / triangle[0, 0])
    multiples = np.round(angles * period / math.tau)  # of 2π / h
    space_of_column = (-multiples) % period
    spaces = [basis[:, space_of_column == k] for k in range(period)]
    return [_restricted(tensor, spaces[k], spaces[(k + 1) % period]) for k in range(period)]
