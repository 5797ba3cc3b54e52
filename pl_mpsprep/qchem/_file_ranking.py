"""Tell from a file's integrals which of its orbitals are the fullest, as their places do not.

A *ranking* lists the file's orbitals, fullest first. Its determinant fills the first `up` and
`down` of them, and a *level* is a diagonal entry of that determinant's Fock matrix. `active_places`
is the range of a ranking that is to be active, so the core comes before it. `two` is (pq|rs).

A ranking is found from the diagonal integrals, and is checked by the rest of the Fock matrix.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pl_mpsprep._linalg import Array, svd
from pl_mpsprep.qchem._integrals import FLAT, Integrals, fock_of, shells
from pl_mpsprep.qchem._record import SAME_ENERGY

# These three are in hartree.
_SAME_LEVEL = 1e-5  # by which degenerate orbitals may differ, in their levels and their integrals
_LOOSELY_FLAT = 10 * FLAT  # the largest slope of orbitals that another program has converged
_NEARLY_DIAGONAL = 0.05  # loose, since programs differ in the Fock matrix of an open shell

_NEARLY_SAME_SUBSPACE = 0.9  # the least weight that any mix of some orbitals must have in others
_CLEARLY_MORE = 1.2  # the ratio from which one estimated occupation counts as above another
_SAME_OCCUPATION = 1e-3  # the relative difference below which two are equal by symmetry


class Reference(NamedTuple):
    """A determinant of the file's orbitals."""

    ranking: Array  # by shell, and within each by level
    fock: Array  # with its rows and columns in that sequence
    energy: float
    is_canonical: bool  # whether it solves Hartree-Fock's equations, with a diagonal Fock matrix


def reference(integrals: Integrals, stated_levels: Array, up: int, down: int) -> Reference:
    """Return the determinant whose canonical orbitals these are, or else the lowest found."""
    # A file without levels offers its own order, which counts only if it passes the same checks.
    guesses = [integrals.one.diagonal(), stated_levels]
    found = [_descent(np.argsort(guess, kind="stable"), integrals, up, down) for guess in guesses]
    return min(found, key=lambda one: (not one.is_canonical, one.energy))


def _descent(ranking: Array, integrals: Integrals, up: int, down: int) -> Reference:
    """Return the determinant that is reached from a ranking by swaps that lower its energy.

    Each swap is the best of a filled orbital with one that has room. They end once the orbitals are
    canonical with rising levels, or no swap helps.
    """
    size = len(ranking)
    coulomb = np.einsum("ppqq->pq", integrals.two)
    exchange = np.einsum("pqqp->pq", integrals.two)

    def energy(ranking: Array) -> float:
        places = np.argsort(ranking)
        is_filled = np.array([places < up, places < down])  # (spin, orbital)
        filling = is_filled.sum(axis=0)
        direct = filling @ (integrals.one.diagonal() + coulomb @ filling / 2)
        return direct - np.vdot(is_filled, is_filled @ exchange) / 2

    while True:
        fock = fock_of(np.eye(size)[:, ranking], integrals, up, down)
        levels = fock.matrix.diagonal()
        places = np.lexsort([levels, shells(size, up, down)])
        off_diagonal = np.abs(np.triu(fock.matrix, 1)).max()
        is_canonical = fock.slope < _LOOSELY_FLAT and off_diagonal < _NEARLY_DIAGONAL
        levels_rise = (np.diff(levels[places]) > -_SAME_LEVEL).all()
        if is_canonical and levels_rise:
            break
        best = min(_swaps(ranking, up, down), key=energy, default=ranking)
        if energy(best) > energy(ranking) - SAME_ENERGY:
            break
        ranking = best
    sorted_fock = fock.matrix[np.ix_(places, places)]
    return Reference(ranking[places], sorted_fock, energy(ranking), is_canonical)


def _swapped(ranking: Array, first: int, second: int) -> Array:
    swapped = ranking.copy()
    swapped[[first, second]] = ranking[[second, first]]
    return swapped


def _swaps(ranking: Array, up: int, down: int) -> Iterator[Array]:
    """Yield each ranking in which an orbital with electrons has swapped with one with room."""
    for filled, roomy in itertools.product(range(up), range(down, len(ranking))):
        yield _swapped(ranking, filled, roomy)


def ranking_for(active_places: range, found: Reference, two: Array, up: int, down: int) -> Array:
    """Return a ranking with a sound active space at `active_places`, by levels or occupations.

    Raises:
        ValueError: with a clause that says why the integrals cannot decide.
    """
    if found.is_canonical:
        return _by_levels(active_places, found, two, up, down)
    if not is_sound(found, up, down):
        raise ValueError("no determinant of them is near to Hartree-Fock's, as with local orbitals")
    # Kohn-Sham orbitals, say, nearly diagonalise the Fock matrix within each shell.
    closed = found.fock[:down, :down]
    empty = found.fock[up:, up:]
    if _spans_lowest(closed, active_places.start) and _spans_lowest(empty, active_places.stop - up):
        return _by_levels(active_places, found, two, up, down)
    return _by_occupations(active_places, found, two, up, down)


def is_sound(found: Reference, up: int, down: int) -> bool:
    """Tell whether a step of Hartree-Fock would leave a determinant nearly as it is."""
    # An open shell's level is a matter of convention, so it is kept out of the comparison.
    closed_or_empty = np.r_[:down, up : len(found.ranking)]
    is_closed_sound = _spans_lowest(found.fock[np.ix_(closed_or_empty, closed_or_empty)], down)
    open_rows = found.fock[down:up, closed_or_empty]
    is_open_sound = np.abs(open_rows).max(initial=0) < _NEARLY_DIAGONAL
    return is_closed_sound and bool(is_open_sound)


def _spans_lowest(matrix: Array, count: int) -> bool:
    """Tell whether the first basis vectors nearly span as many lowest eigenvectors of a matrix."""
    if count in (0, len(matrix)):
        return True
    _, eigenvectors = np.linalg.eigh(matrix)
    _, overlaps, _ = svd(eigenvectors[:count, :count])
    return bool(overlaps[-1] ** 2 > _NEARLY_SAME_SUBSPACE)


def _by_levels(active_places: range, found: Reference, two: Array, up: int, down: int) -> Array:
    """Return the determinant's own ranking, which is by levels.

    ValueError is raised if an active and an inactive orbital have the same level, and swapping them
    would change the active space's exchange integrals.
    """
    levels = found.fock.diagonal()
    for active, other in _rivals(active_places, len(two), up, down):
        if abs(levels[active] - levels[other]) < _SAME_LEVEL:
            _check_alike(active_places, found.ranking, two, active, other)
    return found.ranking


def _by_occupations(
    active_places: range, found: Reference, two: Array, up: int, down: int
) -> Array:
    """Return the ranking by estimated occupations, which suits natural and CASSCF orbitals.

    ValueError is raised if an active orbital is not clearly more correlated than an inactive one of
    its shell, unless the two are alike by symmetry.
    """
    size = len(two)
    weights = _pair_excitations(found, two, up, down)
    unpaired = up - down
    particles = weights.sum(axis=(0, 2, 3))[unpaired:]
    empty = np.argsort(-particles, kind="stable")
    # Only the excitations that stay within the active space count for the holes.
    kept = np.concatenate([np.arange(unpaired), unpaired + empty[: active_places.stop - up]])
    holes = weights[:, kept][:, :, :, kept].sum(axis=(1, 2, 3))[:down]
    closed = np.argsort(holes, kind="stable")
    ranking = found.ranking[np.concatenate([closed, np.arange(down, up), up + empty])]
    changes = np.concatenate([holes[closed], np.zeros(up - down), particles[empty]])
    for active, other in _rivals(active_places, size, up, down):
        if np.isclose(changes[active], changes[other], rtol=_SAME_OCCUPATION, atol=0):
            _check_alike(active_places, ranking, two, active, other)
        elif changes[active] < _CLEARLY_MORE * changes[other]:
            raise ValueError(
                f"they are not canonical, and the columns {ranking[active]} and {ranking[other]} "
                "have nearly the same occupation"
            )
    return ranking


def _pair_excitations(found: Reference, two: Array, up: int, down: int) -> Array:
    """Estimate the weight with which two electrons go from i and j to a and b, which have room.

    The axes are (i, a, j, b). Each weight is that of two levels alone, so no gap is too small.
    """
    filled = found.ranking[:up]
    roomy = found.ranking[down:]
    levels = found.fock.diagonal()
    gaps = levels[down:] - levels[:up, None]
    couplings = two[np.ix_(filled, roomy, filled, roomy)]
    weights = np.sin(np.arctan2(2 * couplings, np.add.outer(gaps, gaps)) / 2) ** 2
    # A move within the open shell is no excitation.
    unpaired = up - down
    weights[down:, :unpaired] = 0
    weights[:, :, down:, :unpaired] = 0
    return weights


def _rivals(active_places: range, size: int, up: int, down: int) -> Iterator[tuple[int, int]]:
    """Yield each active place with each place of the same shell that is not active."""
    yield from itertools.product(range(active_places.start, down), range(active_places.start))
    yield from itertools.product(range(up, active_places.stop), range(active_places.stop, size))


def _check_alike(active_places: range, ranking: Array, two: Array, active: int, other: int) -> None:
    """Raise ValueError if it matters which of two tied places of a ranking is active.

    It matters if swapping `active` and `other` changes the active orbitals' sorted exchange
    integrals.
    """
    exchange = np.einsum("pqqp->pq", two)
    first = ranking[active_places]
    second = _swapped(ranking, active, other)[active_places]
    of_first = np.sort(exchange[np.ix_(first, first)], axis=None)
    of_second = np.sort(exchange[np.ix_(second, second)], axis=None)
    if np.abs(of_first - of_second).max() > _SAME_LEVEL:
        raise ValueError(
            f"the columns {ranking[active]} and {ranking[other]} are degenerate, and this active "
            "space has room for only one"
        )
