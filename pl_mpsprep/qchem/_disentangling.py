"""Lower a state's entanglement by swapping and turning neighbouring orbitals.

A set of orbitals is an orthogonal matrix, its rotation. The columns are the orbitals in terms of
the canonical ones, in their order along the chain. `ci` is the state's CI matrix in the canonical
ones. The entanglement of a cut is log Σ Schmidt values, which is 0 for a product.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.optimize import minimize_scalar

from pl_mpsprep._linalg import Array, dagger, joined, svd
from pl_mpsprep._mps.canonical import canonical, right_canonical
from pl_mpsprep._mps.tensors import narrowed
from pl_mpsprep._workers import tracked
from pl_mpsprep.qchem._determinants import Space

_LEVELS = 4  # of an orbital: empty, down, up and full
_BOND = 24  # of the state that is turned; a cheap circuit holds no more
_FIRST_BOND = 2 * _BOND  # of that state before its first sweep
_MEASURED_BOND = 4 * _BOND  # of a state whose entanglement is measured
_SMALLEST = 1e-5  # Schmidt value that is kept in a sweep
_SWEEPS = 12  # of one descent, at most
_SHUFFLES = 8  # descents from the best set so far, shuffled
_SHUFFLE_REACH = 1.5  # the standard deviation of an orbital's shift in a shuffle, in places
_GAIN = 1e-3  # in entanglement, below which a set is no better than another
_TURN_COST = 1e-6  # in entanglement for each radian, so that a turn without gain is not made
_REFINED_GAIN = 1e-6  # in entanglement, below which an angle stays on the coarse grid
_ANGLE_STEP = math.pi / 8  # of that grid
_ANGLE_TOLERANCE = 1e-3  # radians
_CORRELATED_RATIO = 100  # an orbital with so many times less entropy than another is uncorrelated
_TINY_PROBABILITY = 1e-300  # keeps the log of 0 finite
_TINY_WEIGHT = 1e-12  # added to squared Schmidt values, which smooths their roots at 0

_CutCost = Callable[[float], float]
"""The entanglement between two neighbouring orbitals, given the angle by which they are turned."""

_AngleChoice = Callable[[_CutCost], float]
"""Chooses that angle."""


def entanglement(space: Space, ci: Array, rotation: Array) -> float:
    """Return Σ log Σ Schmidt values over the cuts between the orbitals of a set."""
    chain = space.chain(space.rotated(ci, rotation), _MEASURED_BOND)
    between_orbitals = canonical(chain).schmidt_values[::2]
    return sum(math.log(values.sum()) for values in between_orbitals)


def reordered(space: Space, ci: Array, rotation: Array) -> Array:
    """Return the same orbitals in an order of little entanglement.

    Swaps improve two orders, the given one and that of `_fiedler_order`.
    """
    by_fiedler = rotation[:, _fiedler_order(space, ci, rotation)]
    return _searched(space, ci, [rotation, by_fiedler], _best_swap)


def turned(space: Space, ci: Array, starts: list[Array]) -> Array:
    """Return the least entangled set found from some starting sets, by turns through any angle."""
    return _searched(space, ci, starts, _best_turn)


def _fiedler_order(space: Space, ci: Array, rotation: Array) -> Array:
    """Return an order of a set's orbitals that puts correlated ones near each other.

    It sorts the Fiedler vector of the graph whose edges are the mutual information between the
    orbitals' occupations.
    """
    probabilities = space.rotated(ci, rotation).ravel() ** 2
    bits = space.on_wires.bits
    levels = (2 * bits[:, ::2] + bits[:, 1::2]).T  # (orbitals, determinants)

    def joint_entropy(one: Array, other: Array) -> float:
        odds = np.bincount(_LEVELS * one + other, probabilities)
        return abs(float(odds @ np.log(odds + _TINY_PROBABILITY)))

    joint = np.array([[joint_entropy(one, other) for other in levels] for one in levels])
    single = joint.diagonal()
    mutual = np.add.outer(single, single) - joint
    # An uncorrelated orbital would take the Fiedler vector for itself, so it goes to the end.
    correlated = np.flatnonzero(single >= single.max() / _CORRELATED_RATIO)
    mutual = mutual[np.ix_(correlated, correlated)]
    laplacian = np.diag(mutual.sum(axis=1)) - mutual
    _, modes = np.linalg.eigh(laplacian)
    fiedler = modes[:, min(1, len(correlated) - 1)]  # the second mode, if there are two
    places = np.full(len(joint), np.inf)
    places[correlated] = fiedler
    return places.argsort(kind="stable")


def _best_swap(cost: _CutCost) -> float:
    """Return a quarter turn, which swaps the two orbitals, if that is the cheaper; or else 0."""
    return min([0.0, math.pi / 2], key=lambda angle: cost(angle) + _TURN_COST * angle)


def _best_turn(cost: _CutCost) -> float:
    """Return the cheapest angle: the best of a coarse grid, refined if that gains anything."""
    grid = _ANGLE_STEP * np.arange(-3, 5)  # This is a period, as a half turn only changes signs.
    coarse = min(grid, key=lambda angle: cost(angle) + _TURN_COST * abs(angle))
    bounds = (coarse - _ANGLE_STEP, coarse + _ANGLE_STEP)
    refined = minimize_scalar(cost, bounds=bounds, options={"xatol": _ANGLE_TOLERANCE})
    if refined.fun < cost(coarse) - _REFINED_GAIN:
        return refined.x
    return coarse


def _searched(space: Space, ci: Array, starts: list[Array], choose_angle: _AngleChoice) -> Array:
    """Return the least entangled set after descents from each start, and from shuffles of the best.

    The shuffles are seeded, and serve to leave local minima.
    """
    rng = np.random.default_rng(0)
    best = starts[0]
    least = math.inf
    for number in tracked(range(len(starts) + _SHUFFLES), "Choosing orbitals", "round"):
        shifts = rng.normal(0, _SHUFFLE_REACH, space.orbitals)  # drawn in every round
        if number < len(starts):
            start = starts[number]
        else:
            shuffle = np.argsort(np.arange(space.orbitals) + shifts)
            start = best[:, shuffle]
        trial = _descended(space, ci, start, choose_angle)
        value = entanglement(space, ci, trial)
        if value < least - _GAIN:
            best = trial
            least = value
    return best


def _descended(space: Space, ci: Array, rotation: Array, choose_angle: _AngleChoice) -> Array:
    """Return a set after sweeps that turn each two neighbours, until their cuts gain no more.

    `choose_angle` gets the entanglement between two neighbours as a function of their angle, and
    returns the angle to turn them by. The given `rotation` is not changed.
    """
    wires = space.chain(space.rotated(ci, rotation), _FIRST_BOND)
    sites = [joined(up, down) for up, down in zip(wires[::2], wires[1::2])]  # one for each orbital
    rotation = rotation.copy()
    for _ in range(_SWEEPS):
        sites = narrowed(right_canonical(sites))
        gain = 0.0
        for k in range(len(sites) - 1):
            pair = joined(sites[k], sites[k + 1])
            cost = cache(partial(_cut_cost, pair))
            angle = choose_angle(cost)
            sites[k], sites[k + 1] = _two_sites(_rotated_pair(pair, angle))
            gain = gain + cost(0.0) - cost(angle)
            cos = math.cos(angle)
            sin = math.sin(angle)
            rotation[:, k : k + 2] = rotation[:, k : k + 2] @ [[cos, -sin], [sin, cos]]
        if gain < _GAIN:
            break
    return rotation


def _two_sites(matrix: Array) -> tuple[Array, Array]:
    """Return two orbitals' tensors from the matrix across their cut. The left one is canonical."""
    left, values, right = svd(matrix)
    rank = min(_BOND, int((values > _SMALLEST).sum()))
    left_site = left[:, :rank].reshape(-1, _LEVELS, rank)
    right_site = (values[:rank, None] * right[:rank]).reshape(rank, _LEVELS, -1)
    return left_site, right_site


def _cut_cost(pair: Array, angle: float) -> float:
    """Return log Σ Schmidt values between two orbitals, after `_rotated_pair`."""
    matrix = _rotated_pair(pair, angle)
    rows, columns = matrix.shape
    smaller_gram = matrix @ matrix.T if rows < columns else matrix.T @ matrix
    weights = np.linalg.eigvalsh(smaller_gram).clip(0)
    schmidt_values = np.sqrt(weights + _TINY_WEIGHT)
    return math.log(schmidt_values.sum())


def _rotated_pair(pair: Array, angle: float) -> Array:
    """Turn two orbitals into each other, and return their tensor as a matrix across their cut.

    `pair` is (left, 16, right), and the result is (left · 4, 4 · right).
    """
    values, vectors = _turn_generator()
    phases = np.exp(1j * angle * values)
    gate = ((vectors * phases) @ dagger(vectors)).real
    rotated = np.ascontiguousarray(gate) @ pair
    return rotated.reshape(_LEVELS * len(pair), -1)


@cache
def _turn_generator() -> tuple[Array, Array]:
    """Return the eigensystem of -i Σ_spin (a†_0 a_1 - a†_1 a_0), on the wires of two orbitals."""
    lower = np.array([[0, 1], [0, 0]])
    pauli_z = np.diag([1, -1])
    hop = np.kron(np.kron(lower.T, pauli_z), lower)  # over the wire of the other spin
    up_hop = np.kron(hop, np.eye(2))
    down_hop = np.kron(np.eye(2), hop)
    hops = up_hop + down_hop
    return np.linalg.eigh(-1j * (hops - hops.T))
