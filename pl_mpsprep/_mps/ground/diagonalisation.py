"""The lowest eigenvector in a space that is small enough to list."""

import warnings
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal, get_blas_funcs

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.matrices import LinearMap, matrix_free, matrix_on
from pl_mpsprep._mps.ground.paulis import Paulis, combination, largest, without_constant
from pl_mpsprep._workers import progress

MAX_STATES = 2**16
"""The most basis states on which a matrix is stored."""

NOISE = 1e-9
"""Schmidt values below this are the eigensolver's errors."""

_DENSE = 500  # the most basis states on which the whole spectrum is computed

# These three are in units of the width of the spectrum.
_DEGENERATE = 1e-13  # the gap within which eigenvalues count as equal
_RESIDUAL = 1e-14  # at which Lanczos stops, with a stored matrix
_ROUGH_RESIDUAL = 1e-10  # and without one, where each step costs more

_RESIDUAL_MARGIN = 1e3  # the factor by which the true residual may exceed that without a warning
_STEPS = 10_000  # of Lanczos, at most
_KEPT_ENTRIES = 2**25  # the most entries of Lanczos vectors that are kept, and not computed again

# The weights of the conditions' squares, in the order tried, for largest coefficients of 1.
_PENALTIES = (0, *(0.005 * 16**k for k in range(7)))
_MET = 1e-5  # the norm of condition · vector below which a condition is met
_GUESS_NOISE = 0.1  # the norm of the noise on a start, which may be orthogonal to the ground state
_PRESENT = 1e-3  # the share of the largest amplitude from which a basis state is in the result
_START_PREFERENCE = 1e6  # how much more the start's amplitudes count than the result's
_NEARLY_LARGEST = 0.999  # a share of the largest entry that ties with it, whatever the rounding


class _LanczosStep(NamedTuple):
    """A Lanczos vector, with its two entries of the tridiagonal matrix."""

    vector: Array
    diagonal: float  # ⟨vector|H|vector⟩
    coupling: float  # ⟨next vector|H|vector⟩


def lowest_vector(
    paulis: Paulis, basis: Array, start: Array | None, conditions: Sequence[Paulis]
) -> Array:
    """Return the normalised ground state on some basis states, with a positive largest entry.

    Args:
        paulis: the Hamiltonian.
        basis: sorted integers, which the Hamiltonian does not lead out of.
        start: normalised amplitudes on them. Among equally low states, one near it is preferred.
        conditions: conserved operators that must send the result to zero. If they do not, their
            squares are added to the Hamiltonian, with a rising weight.
    """
    operators = [without_constant(paulis), *conditions]
    maps = [scaled_map(operator, basis) for operator in operators]
    hamiltonian, *condition_maps = maps
    is_complex = any(np.iscomplexobj(list(operator.values())) for operator in operators)
    noise: Array = np.random.default_rng(0).normal(size=len(basis))
    if is_complex:
        noise = noise.astype(complex)
    vector = _lowest_under(hamiltonian, condition_maps, _guess(start, noise))

    # Its part on any set of states that the operators do not leave is as low, and less entangled.
    reached = _reached(maps, _favourite_state(vector, start), noise)
    vector = vector * reached
    phase = np.sign(vector[_first_largest(np.abs(vector))])
    return vector / phase / np.linalg.norm(vector)


def scaled_map(paulis: Paulis, basis: Array) -> LinearMap:
    """Return the action on amplitudes of an operator, scaled to a largest coefficient of 1."""
    scaled = combination([(1 / largest(paulis), paulis)])
    if len(basis) <= MAX_STATES:
        return matrix_on(scaled, basis).dot
    return matrix_free(scaled, basis)


def _guess(start: Array | None, noise: Array) -> Array:
    """Return the start with a little of the noise, or else the noise. It is real if that is."""
    if start is None:
        return noise
    phase = np.sign(start[np.abs(start).argmax()])
    aligned = start / phase
    if not np.iscomplexobj(noise):
        aligned = aligned.real
    return _GUESS_NOISE * noise / np.linalg.norm(noise) + aligned


def _lowest_under(hamiltonian: LinearMap, conditions: Sequence[LinearMap], guess: Array) -> Array:
    """Return the ground state of H + weight · Σ condition², at the first weight that meets all."""

    def penalised(weight: float, vectors: Array) -> Array:
        image = hamiltonian(vectors)
        if weight:
            for condition in conditions:
                image = image + weight * condition(condition(vectors))
        return image

    for weight in _PENALTIES:
        vector = _lowest(partial(penalised, weight), guess)
        if all(np.linalg.norm(condition(vector)) < _MET for condition in conditions):
            return vector
    raise RuntimeError(
        "No state was found that keeps the start's eigenvalues, as others lie too near them. "
        "Give other operators in conserve=, if possible diagonal ones."
    )


def _lowest(apply: LinearMap, guess: Array) -> Array:
    """Return the normalised part of a guess in the lowest eigenspace of a Hermitian map."""
    guess = guess / np.linalg.norm(guess)
    if len(guess) > min(_DENSE, MAX_STATES):
        return _lowest_by_lanczos(apply, guess)
    values, vectors = eigh(apply(np.eye(len(guess))))
    is_lowest = values < values[0] + _DEGENERATE * (1 + np.ptp(values))
    eigenspace = vectors[:, is_lowest]
    projected = eigenspace @ (guess @ eigenspace.conj())
    return projected / np.linalg.norm(projected)


def _lowest_by_lanczos(apply: LinearMap, guess: Array) -> Array:
    """Return the lowest eigenvector that a normalised guess leads to. Warn if it is not converged.

    ARPACK orthogonalises each vector against dozens, which costs more than a chain's Hamiltonian
    does. For the lowest eigenvalue the bare recurrence is enough.
    """
    size = len(guess)
    tolerance = _RESIDUAL if size <= MAX_STATES else _ROUGH_RESIDUAL
    kept: list[Array] = []
    diagonal: list[float] = []
    couplings: list[float] = []
    with progress("Diagonalising", None, "step") as bar:
        for step in islice(_lanczos_steps(apply, guess), _STEPS):
            if len(kept) * size < _KEPT_ENTRIES:
                kept.append(step.vector)
            diagonal.append(step.diagonal)
            values, vectors = eigh_tridiagonal(diagonal, couplings, select="i", select_range=(0, 0))
            energy = values[0]
            shares = vectors[:, 0]  # of each Lanczos vector in the eigenvector
            couplings.append(step.coupling)
            bar.update()
            expected_residual = step.coupling * abs(shares[-1])
            allowed = tolerance * (1 + abs(energy) + max(couplings))
            if expected_residual < allowed:
                break
        lanczos_vectors: Iterable[Array] = kept
        if len(kept) < len(diagonal):  # They did not all fit in memory, so compute them again.
            lanczos_vectors = (step.vector for step in _lanczos_steps(apply, guess))
        total = np.zeros_like(guess)
        for share, vector in zip(shares, lanczos_vectors):
            total += share * vector
    total /= np.linalg.norm(total)
    residual = np.linalg.norm(apply(total) - energy * total)
    if residual > max(_RESIDUAL_MARGIN * allowed, NOISE):
        message = f"The diagonalisation has not converged: its residual is {residual:.1e}."
        warnings.warn(message, stacklevel=2)
    return total


def _lanczos_steps(apply: LinearMap, vector: Array) -> Iterator[_LanczosStep]:
    """Yield the steps of β_k v_(k+1) = H v_k - α_k v_k - β_(k-1) v_(k-1), from a normalised v_0."""
    axpy = get_blas_funcs("axpy", [vector])  # axpy(x, y, a) adds a · x to y in place
    previous = vector
    coupling = 0.0
    while True:
        image = axpy(previous, apply(vector), a=-coupling)
        diagonal = np.vdot(vector, image).real
        image = axpy(vector, image, a=-diagonal)
        coupling = float(np.linalg.norm(image))
        yield _LanczosStep(vector, diagonal, coupling)
        image /= coupling
        previous = vector
        vector = image


def _first_largest(sizes: Array) -> int:
    """Return the index of the first entry that ties for the largest."""
    return int(np.argmax(sizes > _NEARLY_LARGEST * sizes.max()))


def _favourite_state(vector: Array, start: Array | None) -> int:
    """Return the index of the start's largest amplitude in `vector`, or else of its own largest."""
    sizes = np.abs(vector)
    if start is None:
        return _first_largest(sizes)
    is_present = sizes > _PRESENT * sizes.max()
    bonus = np.where(is_present, _START_PREFERENCE * np.abs(start), 0)
    return _first_largest(sizes + bonus)


def _reached(maps: Sequence[LinearMap], seed: int, noise: Array) -> Array:
    """Return a mask of the basis states to which products of some maps lead from the index `seed`.

    `noise` has a random amplitude for each basis state, so that no two paths cancel.
    """
    reached = np.arange(len(noise)) == seed
    count_before = 0
    while count_before < reached.sum() < len(noise):
        count_before = reached.sum()
        probe = np.where(reached, noise, 0)
        for apply in maps:
            reached |= apply(probe) != 0
    return reached
