"""The lowest eigenvector in a space that is small enough to list."""

import inspect
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigh
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigsh

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.ground.paulis import Paulis, largest, matrix_on
from pl_mpsprep._workers import progress

MAX_STATES = 1 << 16
NOISE = 1e-9
"""Schmidt values below this are the eigensolver's errors."""

_DENSE = 500
_DEGENERATE = 1e-13  # of the width of the spectrum
# ARPACK draws a vector when its Krylov space runs out; SciPy takes a seed for that from 1.17 on.
_SEED = {"rng": 0} if "rng" in inspect.signature(eigsh).parameters else {}


def _spin_flips(basis: Array, width: int) -> csr_array:
    """Return S₋S₊ = S² - S_z(S_z + 1), for the wires up, down, up, …."""
    shifts = np.arange(0, width, 2)
    columns, orbitals = np.nonzero(basis[:, None] >> shifts & 3 == 0b01)
    raised, rows = np.unique(basis[columns] ^ 3 << shifts[orbitals], return_inverse=True)
    raising = csr_array((np.ones(len(rows)), (rows, columns)), shape=(len(raised), len(basis)))
    return csr_array(raising.T @ raising)


def _spin_projector(
    matrix: csr_array, basis: Array, width: int, start: Array, probe: Array
) -> tuple[Callable[[Array], Array], csr_array] | None:
    """Return the projector on the start's total spin and S₋S₊, if it has one that is conserved."""
    flips = _spin_flips(basis, width)
    first = int(basis[0])
    twice_z = 2 * (first >> 1 & (1 << width) // 3).bit_count() - first.bit_count()
    twice = np.arange(abs(twice_z), width // 2 + 1, 2)
    values = (twice * (twice + 2) - twice_z * (twice_z + 2)) / 4
    own = values[np.abs(values - np.vdot(start, flips @ start)).argmin()]
    commutator = matrix @ (flips @ probe) - flips @ (matrix @ probe)
    if np.linalg.norm(flips @ start - own * start) > 1e-3 or np.linalg.norm(commutator) > 1e-7:
        return None

    def project(vectors: Array) -> Array:
        for other in values[values != own][::-1]:
            vectors = (flips @ vectors - other * vectors) / (own - other)
        return vectors

    return project, flips


def _lowest(apply: Callable[[Array], Array], guess: Array) -> Array:
    """Return the part of a guess in the lowest eigenspace, for eigenvalues from -1 to 0."""
    size = len(guess)
    if size <= _DENSE:
        values, vectors = eigh(apply(np.eye(size)))
        space = vectors[:, values < values[0] + _DEGENERATE]
        return space @ (guess @ space.conj())
    with progress("Diagonalising", None, "step") as bar:

        def step(vector: Array) -> Array:
            bar.update()
            return apply(vector)

        operator = LinearOperator((size, size), step, dtype=guess.dtype)
        kind = "SR" if np.iscomplexobj(guess) else "SA"
        return eigsh(operator, 1, which=kind, v0=guess, ncv=40, tol=1e-14, **_SEED)[1][:, 0]


def lowest_vector(
    paulis: Paulis, width: int, basis: Array, start: Array | None, *, has_spin: bool
) -> Array:
    """Return the normalised ground state on some basis states, with a positive largest entry.

    Args:
        paulis, width: the Hamiltonian, and its sites.
        basis: sorted integers, whose span the Hamiltonian keeps.
        start: normalised amplitudes on them. Among equally low states, one near it is preferred.
        has_spin: whether the basis is that of fermions of one number and S_z. Then the start's
            total spin is kept, if it has one and the Hamiltonian conserves it.
    """
    scale = largest(paulis)
    matrix = matrix_on({word: value / scale for word, value in paulis.items() if any(word)}, basis)
    guess = np.random.default_rng(0).normal(size=len(basis)).astype(matrix.dtype)
    guess /= np.linalg.norm(guess)
    links = abs(matrix)
    bound = 1 + links.sum(axis=1).max()
    spin = None
    if start is not None:
        spin = _spin_projector(matrix, basis, width, start, guess) if has_spin else None
        aligned = start / np.sign(start[np.abs(start).argmax()])
        guess = 0.1 * guess + (aligned if np.iscomplexobj(guess) else aligned.real)
    project, links = (spin[0], links + spin[1]) if spin else (np.asarray, links)
    # Every wanted eigenvalue is shifted below the zeros that the projector leaves.
    vector = project(_lowest(lambda v: project(matrix @ v / bound - v) / 2, project(guess)))

    # Its part on any set of states that the matrix does not leave is as low, and less entangled.
    labels = connected_components(links, directed=False)[1]
    shares = np.bincount(labels, np.abs(vector) ** 2)
    liking = 1 + np.bincount(labels, np.abs(np.zeros(len(basis)) if start is None else start) ** 2)
    vector = vector * (labels == np.argmax(liking * (shares > 1e-6 * shares.max())))
    sizes = np.abs(vector)
    return vector / np.sign(vector[np.argmax(sizes > 0.999 * sizes.max())]) / np.linalg.norm(vector)
