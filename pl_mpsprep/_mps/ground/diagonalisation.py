"""The lowest eigenvector in a space that is small enough to list."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import cache, partial
from itertools import islice

import numpy as np
from scipy.linalg import eigh, eigh_tridiagonal, get_blas_funcs

from pl_mpsprep._cache import jitted
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.paulis import Paulis, combination, largest, matrix_on, signs_on
from pl_mpsprep._workers import progress

Map = Callable[[Array], Array]

MAX_STATES = 1 << 16
"""The most basis states on which a matrix is stored."""

NOISE = 1e-9
"""Schmidt values below this are the eigensolver's errors."""

_DENSE = 500
_DEGENERATE = 1e-13  # of the width of the spectrum
_RESIDUAL, _ROUGH_RESIDUAL = 1e-14, 1e-10  # likewise, with a stored matrix and without
_STEPS = 10_000
_KRYLOV = 1 << 25  # the most entries of Lanczos vectors that are kept, and not computed again
_PENALTIES = (0, *(0.005 * 16**k for k in range(7)))
_BLOCK = 1024


def _add_flips(
    basis: Array, flips: Array, signs: Array, values: Array, vector: Array, out: Array
) -> None:
    """Add Σ values[t] Z^signs[t] X^flips[t] · vector to `out`. Equal flips stand together."""
    size, entries = len(basis), np.zeros(_BLOCK, values.dtype)
    is_whole = basis[-1] == size - 1 and not size & size - 1  # so that a state is its own index
    for first in range(0, size, _BLOCK):
        states, sums = basis[first : first + _BLOCK], out[first : first + _BLOCK]
        for term, flip in enumerate(flips):
            mask, value = signs[term], values[term]
            for row in range(len(states)):
                rest, ones = states[row] & mask, 0
                while rest:  # which compiles to one instruction
                    rest, ones = rest & rest - 1, ones + 1
                entries[row] += value * (1 - 2 * (ones & 1))
            if term + 1 < len(flips) and flips[term + 1] == flip:
                continue
            if is_whole and flip < size:
                for row in range(len(states)):
                    sums[row] += entries[row] * vector[np.uint64(states[row] ^ flip)]
                    entries[row] = 0
                continue
            column = first
            for row in range(len(states)):
                entry, target, entries[row] = entries[row], states[row] ^ flip, 0
                if abs(entry.real) + abs(entry.imag) > 1e-13:
                    # A flip keeps most neighbours together, so bisect only around the last hit.
                    column = min(column + 1, size - 1)
                    reach = abs(basis[column] - target)
                    column, high = max(0, column - reach), min(size - 1, column + reach)
                    while column < high:
                        middle = column + high >> 1
                        is_low = basis[middle] < target
                        column, high = (middle + 1, high) if is_low else (column, middle)
                    if basis[column] == target:
                        sums[row] += entry * vector[column]


_kernel = cache(partial(jitted, _add_flips))


def _as_map(paulis: Paulis, basis: Array) -> Map:
    """Return an operator's action on the span of some basis states."""
    if len(basis) <= MAX_STATES:
        return matrix_on(paulis, basis).dot
    diagonal = sum(c * signs_on(basis, signs) for (flips, signs), c in paulis.items() if not flips)
    words = sorted(word for word in paulis if word[0])
    values = np.array([paulis[f, s] * (-1) ** (f & s).bit_count() for f, s in words])
    flips, signs = np.array(words, int).reshape(-1, 2).T.copy()

    def apply(vector: Array) -> Array:
        out = diagonal * vector
        _kernel()(basis, flips, signs, values, vector, out)
        return out

    return apply


def _krylov(apply: Map, vector: Array) -> Iterator[tuple[Array, float, float]]:
    """Yield the vectors of Lanczos, each with its two entries of the tridiagonal matrix."""
    last, link, add = vector, 0.0, get_blas_funcs("axpy", [vector])
    while True:
        image = add(last, apply(vector), a=-link)
        mean = np.vdot(vector, image).real
        image = add(vector, image, a=-mean)
        link = float(np.linalg.norm(image))
        yield vector, mean, link
        image /= link
        last, vector = vector, image


def _lowest(apply: Map, guess: Array) -> Array:
    """Return the normalised part of a guess in the lowest eigenspace.

    ARPACK orthogonalises each vector against dozens, which costs more than a chain's Hamiltonian
    does. For the lowest eigenvalue the plain recurrence is enough.
    """
    size, guess = len(guess), guess / np.linalg.norm(guess)
    if size <= min(_DENSE, MAX_STATES):
        values, vectors = eigh(apply(np.eye(size)))
        space = vectors[:, values < values[0] + _DEGENERATE * (1 + np.ptp(values))]
        vector = space @ (guess @ space.conj())
        return vector / np.linalg.norm(vector)
    residual = _RESIDUAL if size <= MAX_STATES else _ROUGH_RESIDUAL
    kept: list[Array] = []
    means: list[float] = []
    links: list[float] = []
    with progress("Diagonalising", None, "step") as bar:
        for vector, mean, link in islice(_krylov(apply, guess), _STEPS):
            kept += [vector] if len(kept) * size < _KRYLOV else []
            means.append(mean)
            value, shares = eigh_tridiagonal(means, links, select="i", select_range=(0, 0))
            links.append(link)
            bar.update()
            if link * abs(shares[-1, 0]) < (allowed := residual * (1 + abs(value[0]) + max(links))):
                break
        again = kept if len(kept) == len(means) else (step[0] for step in _krylov(apply, guess))
        total = np.zeros_like(guess)
        for share, vector in zip(shares[:, 0], again):
            total += share * vector
    total /= np.linalg.norm(total)
    if (error := np.linalg.norm(apply(total) - value * total)) > max(1e3 * allowed, NOISE):
        message = f"The diagonalisation has not converged: its residual is {error:.1e}."
        warnings.warn(message, stacklevel=2)
    return total


def _reached(maps: Sequence[Map], seed: int, noise: Array) -> Array:
    """Tell which basis states some operators lead to from one of them."""
    reached, count = np.arange(len(noise)) == seed, 0
    while count < (count := reached.sum()) < len(noise):
        reached = np.any([reached, *(apply(noise * reached) for apply in maps)], axis=0)
    return reached


def lowest_vector(
    paulis: Paulis, basis: Array, start: Array | None, conditions: Sequence[Paulis]
) -> Array:
    """Return the normalised ground state on some basis states, with a positive largest entry.

    Args:
        paulis: the Hamiltonian.
        basis: sorted integers, whose span the Hamiltonian keeps.
        start: normalised amplitudes on them. Among equally low states, one near it is preferred.
        conditions: conserved operators that must send the result to zero. If they do not, their
            squares are added to the Hamiltonian, with a rising weight.
    """
    sums = [{word: value for word, value in paulis.items() if any(word)}, *conditions]
    maps = [_as_map(combination([(1 / largest(terms), terms)]), basis) for terms in sums]
    energy, *misses = maps
    is_complex = any(np.iscomplexobj(list(terms.values())) for terms in sums)
    guess = noise = np.random.default_rng(0).normal(size=len(basis)) + (0j if is_complex else 0)
    if start is not None:
        aligned = start / np.sign(start[np.abs(start).argmax()])
        guess = 0.1 * noise / np.linalg.norm(noise) + (aligned if is_complex else aligned.real)

    def penalised(weight: float, vectors: Array) -> Array:
        squares = (weight * miss(miss(vectors)) for miss in misses if weight)
        return sum(squares, energy(vectors))

    for weight in _PENALTIES:
        vector = _lowest(partial(penalised, weight), guess)
        if all(np.linalg.norm(miss(vector)) < 1e-5 for miss in misses):
            break
    else:
        raise RuntimeError(
            "No state was found that keeps the start's eigenvalues, as others lie too near them. "
            "Give other operators in conserve=, if possible diagonal ones."
        )

    # Its part on any set of states that the operators do not leave is as low, and less entangled.
    sizes = np.abs(vector)
    liking = sizes + (0 if start is None else 1e6 * np.abs(start) * (sizes > 1e-3 * sizes.max()))
    vector = vector * _reached(maps, int(np.argmax(liking > 0.999 * liking.max())), noise)
    sizes = np.abs(vector)
    return vector / np.sign(vector[np.argmax(sizes > 0.999 * sizes.max())]) / np.linalg.norm(vector)
