"""Charges: numbers Σ weights[k] · bit k that a Hamiltonian may conserve.

An array of weights has a row for each site and a column for each charge.
"""

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.ground.paulis import Paulis, commutators

_BROKEN = 1e-9  # the least commutator that breaks a symmetry
_SPREAD = 0.05  # the mean square by which a start, say a fitted one, may miss its charge


def number_and_spin(width: int) -> Array:
    """Return the weights of the particle number, and of 2 S_z with the wires up, down, up, …."""
    return np.stack([np.ones(width, int), 1 - 2 * (np.arange(width) % 2)], axis=1)


def conserved(paulis: Paulis, width: int) -> Array:
    """Return the weights of the particle number and of 2 S_z, each if the sum conserves it.

    The wires may also hold the two spins in another order, if the sum leaves no doubt of it.
    """
    changes, (number, spin) = commutators(paulis, width), number_and_spin(width).T

    def holds(weights: Array) -> bool:
        return bool(np.abs(changes @ weights).max() < _BROKEN)

    if holds(number) and not holds(spin):
        values, vectors = np.linalg.eigh((changes.T.conj() @ changes).real.toarray())
        if (free := vectors[:, values < _BROKEN]).shape[1] == 2:
            spin = np.where(np.abs(free - free[0]).max(axis=1) < 1e-6, 1, -1)
    kept = [holds(number), holds(spin) and not spin.sum()]  # an orbital has a wire of each spin
    return np.stack([number, spin], axis=1)[:, kept]


def likely_bits(rights: list[Array]) -> Array:
    """Return a basis state of a right-canonical chain, each bit the likelier given those before."""
    row, bits = np.ones(1), []
    for tensor in rights:
        rows = np.tensordot(row, tensor, 1)
        sizes = np.linalg.norm(rows, axis=1)
        bits.append(int(sizes[1] > sizes[0] + 1e-9))
        row = rows[bits[-1]] / sizes[bits[-1]]
    return np.array(bits)


def is_definite(rights: list[Array], weights: Array, bits: Array) -> bool:
    """Tell whether a normalised chain has the same value of one charge as its basis state."""
    moments = np.array([1.0, 0, 0]).reshape(3, 1, 1)
    for tensor, weight, bit in zip(rights, weights, bits):
        same, other = (dagger(tensor[:, k]) @ moments @ tensor[:, k] for k in (bit, 1 - bit))
        step = weight * (1 - 2 * bit)
        binomials = np.array([[1, 0, 0], [step, 1, 0], [step**2, 2 * step, 1]])
        moments = same + np.tensordot(binomials, other, 1)
    return bool(moments[2, 0, 0].real < _SPREAD)


def basis_with(weights: Array, charges: Array, most: int) -> Array | None:
    """Return the basis states of some charges as sorted integers, or None if they are too many."""
    if len(weights) > 62:
        return None
    steps = [tuple(row) for row in weights.tolist()]
    reachable = [{(0,) * weights.shape[1]}]  # by the last 0, 1, 2, … sites
    for step in steps[:0:-1]:
        reachable.append(reachable[-1] | {tuple(np.add(q, step).tolist()) for q in reachable[-1]})
    lacking = {tuple(charges.tolist()): np.zeros(1, int)}
    for step, allowed in zip(steps, reachable[::-1]):
        grown: dict[tuple[int, ...], list[Array]] = {}
        for charge, states in lacking.items():
            for bit, rest in enumerate([charge, tuple(np.subtract(charge, step).tolist())]):
                if rest in allowed:
                    grown.setdefault(rest, []).append(2 * states + bit)
        lacking = {rest: np.concatenate(parts) for rest, parts in grown.items()}
        if sum(map(len, lacking.values())) > most:
            return None
    return np.sort(lacking.popitem()[1])


def chain_of(
    basis: Array, amplitudes: Array, weights: Array, max_bond: int | None, noise: float
) -> tuple[list[Array], float]:
    """Return left-canonical tensors of a normalised state of definite charges, and 1 - fidelity.

    Each charge on a bond has its own SVD, so a cut through equal Schmidt values mixes none.
    """
    tensors, rest, charges = [], amplitudes[None], np.zeros((1, weights.shape[1]), int)
    for site, weight in enumerate(weights):
        bits, endings = np.divmod(basis, 1 << len(weights) - 1 - site)
        basis, columns = np.unique(endings, return_inverse=True)
        matrix = np.zeros((2 * len(rest), len(basis)), rest.dtype)
        matrix.reshape(len(rest), 2, -1)[:, bits, columns] = rest
        charges = np.stack([charges, charges + weight], axis=1).reshape(len(matrix), -1)
        levels = []
        for charge in sorted(set(map(tuple, charges.tolist()))):
            rows = (charges == charge).all(axis=1)
            block = matrix[rows]
            left, values, _ = svd(block[:, block.any(axis=0)])
            vectors = np.zeros((len(values), len(matrix)), rest.dtype)
            vectors[:, rows] = left.T
            levels += [(value, charge, vector) for value, vector in zip(values, vectors)]
        levels.sort(key=lambda level: -level[0])
        _, kept, vectors = zip(*(v for v in levels[:max_bond] if v[0] > noise * levels[0][0]))
        charges, isometry = np.array(kept, int), np.transpose(vectors)
        tensors.append(isometry.reshape(len(rest), 2, -1))
        rest = dagger(isometry) @ matrix
    overlap = rest.item()
    tensors[-1] = tensors[-1] * overlap / abs(overlap)
    return tensors, max(0.0, 1 - abs(overlap) ** 2)
