"""Sets of orbitals in which a state may be cheap to prepare.

Each set is an orthogonal matrix. Its columns are the new orbitals in terms of the canonical ones,
in their order along the chain.
"""

import math
from collections.abc import Callable
from functools import cache, partial

import numpy as np
from scipy.linalg import polar, qr
from scipy.optimize import minimize_scalar

from pl_mpsprep._linalg import Array, dagger, joined, svd
from pl_mpsprep._mps.canonical import canonical, right_canonical
from pl_mpsprep._mps.tensors import narrowed
from pl_mpsprep._workers import tracked
from pl_mpsprep.qchem._determinants import Space
from pl_mpsprep.qchem._integrals import is_orthonormal

_BOND = 24  # of the state that is turned; a cheap circuit holds no more
_SWEEPS, _ROUNDS = 12, 8
_GAIN = 1e-3  # in entanglement, below which a set is no better than another
_STEP = math.pi / 8


def natural(space: Space, ci: Array) -> tuple[Array, Array]:
    """Return the occupations of the natural orbitals, from the fullest down, and those orbitals."""
    # The tilt keeps the canonical orbitals where occupations are equal.
    values, vectors = np.linalg.eigh(np.diag(1e-9 * np.arange(space.orbitals)) - space.density(ci))
    return -values, vectors * np.sign(vectors[np.abs(vectors).argmax(axis=0), range(len(values))])


def lowdin(on_atoms: Array) -> Array:
    """Return the orbitals nearest to Löwdin's, given the canonical ones in terms of those.

    An active space takes the Löwdin orbitals that it holds most of.
    """
    chosen = np.sort(qr(on_atoms.T, pivoting=True)[2][: on_atoms.shape[1]])
    return polar(on_atoms[chosen].T)[0]


def continued(space: Space, ci: Array, overlaps: Array) -> Array:
    """Return the set that continues another geometry's, given the overlaps with its orbitals.

    The nearest orthogonal matrix would mix a little valence into a full or an empty orbital, and
    entangle it. So an orbital that lies among natural ones of like occupation is kept among them.
    """
    if is_orthonormal(overlaps.T @ overlaps):
        return polar(overlaps)[0]
    occupations, basis = natural(space, ci)
    groups = np.cumsum(
        np.diff(np.arctanh((occupations - 1).clip(-0.9999, 0.9999)), prepend=0) < -0.5
    )
    nearest = basis.T @ polar(overlaps)[0]
    inside = np.equal.outer(groups, groups) @ nearest**2 > 0.9
    return basis @ polar(np.where(inside.any(axis=0), 100 * inside * nearest, nearest))[0]


def in_order(space: Space, ci: Array, rotation: Array) -> Array:
    """Return the same orbitals in an order of little entanglement.

    Swaps improve the given order, and that of the Fiedler vector of the mutual information between
    the orbitals' occupations.
    """
    weights, bits = space.rotated(ci, rotation).ravel() ** 2, space.on_wires[0]
    levels = (2 * bits[:, ::2] + bits[:, 1::2]).T

    def entropy(outcomes: Array) -> float:
        odds = np.bincount(outcomes, weights)
        return abs(float(odds @ np.log(odds + 1e-300)))

    joint = np.array([[entropy(4 * one + other) for other in levels] for one in levels])
    shared = np.add.outer(joint.diagonal(), joint.diagonal()) - joint
    # An uncorrelated orbital would take the Fiedler vector for itself, so it goes to the end.
    linked = np.flatnonzero(joint.diagonal() >= joint.diagonal().max() / 100)
    shared = shared[np.ix_(linked, linked)]
    places = np.full(len(joint), np.inf)
    places[linked] = np.linalg.eigh(np.diag(shared.sum(axis=1)) - shared)[1][:, :2][:, -1]
    return _searched(space, ci, [rotation, rotation[:, places.argsort(kind="stable")]], _best_swap)


def turned(space: Space, ci: Array, starts: list[Array]) -> Array:
    """Return the least entangled orbitals found from some starts."""
    return _searched(space, ci, starts, _best_turn)


_Move = Callable[[Callable[[float], float]], float]
"""Chooses the angle between two neighbouring orbitals, given its cost."""


def _best_swap(cost: Callable[[float], float]) -> float:
    return min(0.0, math.pi / 2, key=lambda angle: cost(angle) + 1e-6 * angle)


def _best_turn(cost: Callable[[float], float]) -> float:
    # A half turn only changes signs. A turn that gains nothing is not made.
    coarse = min(_STEP * np.arange(-3, 5), key=lambda angle: cost(angle) + 1e-6 * abs(angle))
    fine = minimize_scalar(cost, bounds=(coarse - _STEP, coarse + _STEP), options={"xatol": 1e-3})
    return fine.x if fine.fun < cost(coarse) - 1e-6 else coarse


def _searched(space: Space, ci: Array, starts: list[Array], move: _Move) -> Array:
    """Descend from each start, and then from seeded shuffles of the best, to leave local minima."""
    rng, best, least = np.random.default_rng(0), starts[0], math.inf
    for number in tracked(range(len(starts) + _ROUNDS), "Choosing orbitals", "round"):
        shuffle = np.argsort(np.arange(len(best)) + rng.normal(0, 1.5, len(best)))
        start = starts[number] if number < len(starts) else best[:, shuffle]
        trial = _descended(space, ci, start, move)
        if (value := entanglement(space, ci, trial)) < least - _GAIN:
            best, least = trial, value
    return best


def entanglement(space: Space, ci: Array, rotation: Array) -> float:
    """Return Σ log Σ Schmidt values over the cuts between orbitals, which is 0 for a product."""
    chain = space.chain(space.rotated(ci, rotation), 4 * _BOND)
    return sum(math.log(values.sum()) for values in canonical(chain).schmidt_values[::2])


def _descended(space: Space, ci: Array, rotation: Array, move: _Move) -> Array:
    """Sweep rotations of neighbouring orbitals along the chain, until their cuts gain no more."""
    wires, rotation = space.chain(space.rotated(ci, rotation), 2 * _BOND), rotation.copy()
    sites = [*map(joined, wires[::2], wires[1::2])]
    for _ in range(_SWEEPS):
        sites, gain = narrowed(right_canonical(sites)), 0.0
        for k in range(len(sites) - 1):
            pair = joined(sites[k], sites[k + 1])
            cost = cache(partial(_cut_cost, pair))
            angle = move(cost)
            left, values, right = svd(_rotated_pair(pair, angle))
            rank = min(_BOND, int((values > 1e-5).sum()))
            sites[k] = left[:, :rank].reshape(-1, 4, rank)
            sites[k + 1] = (values[:rank, None] * right[:rank]).reshape(rank, 4, -1)
            cos, sin, gain = math.cos(angle), math.sin(angle), gain + cost(0.0) - cost(angle)
            rotation[:, k : k + 2] = rotation[:, k : k + 2] @ [[cos, -sin], [sin, cos]]
        if gain < _GAIN:
            break
    return rotation


def _cut_cost(pair: Array, angle: float) -> float:
    """Return log Σ Schmidt values between two orbitals, after a rotation."""
    matrix = _rotated_pair(pair, angle)
    gram = matrix @ matrix.T if len(matrix) < matrix.shape[1] else matrix.T @ matrix
    return math.log(np.sqrt(np.linalg.eigvalsh(gram).clip(0) + 1e-12).sum())


def _rotated_pair(pair: Array, angle: float) -> Array:
    """Return the tensor of two orbitals after a rotation, as a matrix across their cut."""
    values, vectors = _generator()
    gate = (vectors * np.exp(1j * angle * values) @ dagger(vectors)).real
    return (np.ascontiguousarray(gate) @ pair).reshape(4 * len(pair), -1)


@cache
def _generator() -> tuple[Array, Array]:
    """Return the eigensystem of -i Σ_spin (a†_0 a_1 - a†_1 a_0), on the wires of two orbitals."""
    lower = np.array([[0, 1], [0, 0]])
    hop = np.kron(np.kron(lower.T, np.diag([1, -1])), lower)
    hops = np.kron(hop, np.eye(2)) + np.kron(np.eye(2), hop)
    return np.linalg.eigh(-1j * (hops - hops.T))
