"""The gauge of the bonds between blocks that makes success likeliest.

Moving Q from a pair to the block on its left, and P to the block on its right, keeps the state.
It turns a block's J†J into K†(J†J)K with K = Pᵀ⊗Q, and the pair's Λ into Q⁻¹ΛP⁻¹. The loss
-ln p = Σ ln‖J‖² + Σ ln‖pair‖² is convex along geodesics, so descent finds the best gauge. Each
spectral norm is smoothed by a softmax, which is sharpened in stages.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import minimize

from pl_mpsprep._linalg import Array, dagger, padded, svd
from pl_mpsprep._mps.chain import Bond
from pl_mpsprep._planning.blocks.partition import Partition

_SHARPNESS = (5, 40)
_STEPS = 30


def schmidt_floor(wires: int) -> float:
    """Return the amplitude to which small Schmidt values are lifted, at a loss of a few percent."""
    return math.sqrt(0.1 / wires)


class Gauges:
    """The gauges of a partition as a vector of real numbers, where zero is a floored Schmidt gauge.

    The side of a bond that faces a block without a correction stays an isometry, so it is fixed.
    """

    def __init__(self, partition: Partition, corrected: Sequence[bool], floor: float) -> None:
        chain = partition.chain
        sides: dict[int, list[bool]] = {}  # whether Q and P may move
        weights: dict[int, int] = {}
        for block, free, count in zip(partition.blocks, corrected, partition.counts):
            left, right = partition.bond_keys(block)
            sides.setdefault(left, [True, True])[1] &= free
            sides.setdefault(right, [True, True])[0] &= free
            weights[left] = weights.get(left, 0) + count
        moved = (
            partition.bond_keys(block) for block, free in zip(partition.blocks, corrected) if free
        )
        self._bonds = {
            key: chain.bond(key, floor * any(sides[key]), sides[key][0] / max(1, sum(sides[key])))
            for key in dict.fromkeys(key for both in moved for key in both)
        }
        self.start = partition.regauged(self._bonds)
        self.size = size = max(len(bond.pair) for bond in self._bonds.values())
        self.pairs = np.array([padded(bond.pair, (size,)) for bond in self._bonds.values()])
        self.pair_counts = np.array([weights[key] for key in self._bonds])
        used = self.pairs > 0
        free_sides = np.array([sides[key] for key in self._bonds]).T
        self.mask = free_sides[:, :, None, None] & used[:, :, None] & used[:, None, :]

        position = {key: k for k, key in enumerate(self._bonds)}
        blocks = [block for block, free in zip(self.start.blocks, corrected) if free]
        self.block_counts = partition.counts[np.array(corrected)]
        self.lefts, self.rights = np.array(
            [[position[key] for key in partition.bond_keys(block)] for block in blocks]
        ).T
        shapes = [(len(block.left.pair), len(block.right.pair)) * 2 for block in blocks]
        grams = [padded(b.gram.reshape(shape), (size,) * 4) for b, shape in zip(blocks, shapes)]
        self.grams = np.array(grams).reshape(len(blocks), size**2, size**2)

    def origin(self) -> Array:
        """Return the vector of the starting gauge."""
        return np.zeros(2 * self.mask.size)

    def matrices(self, vector: Array) -> Array:
        """Return Q and Pᵀ for each bond, stacked in that order."""
        return np.eye(self.size) + vector.view(complex).reshape(self.mask.shape) * self.mask

    def partition(self, vector: Array) -> Partition:
        """Return the partition in a gauge, with each pair made diagonal and normalised again."""
        bonds = {}
        for (key, bond), q, p in zip(self._bonds.items(), *self.matrices(vector)):
            q, p = (matrix[: len(bond.pair), : len(bond.pair)] for matrix in (q, p.T))
            left, values, right = svd(np.linalg.inv(q) * bond.pair @ np.linalg.inv(p))
            norm = np.linalg.norm(values)
            moves_q = np.any(q != np.eye(len(q)))
            leave, enter = bond.leave @ q @ left, right @ p @ bond.enter
            leave, enter = (leave * norm, enter) if moves_q else (leave, enter * norm)
            bonds[key] = Bond(leave, values / norm, enter)
        return self.start.regauged(bonds)


def _loss(vector: Array, gauges: Gauges, sharpness: float) -> tuple[float, Array, float]:
    """Return the smoothed loss, its gradient, and the true loss."""
    q, p = matrices = gauges.matrices(vector)
    size, left, right = gauges.size, p[gauges.lefts], q[gauges.rights]
    turn = (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(gauges.grams.shape)
    half = gauges.grams @ turn
    values, vectors = np.linalg.eigh(dagger(turn) @ half)
    values = np.maximum(values, 1e-300)
    weights = (values / values[:, -1:]) ** sharpness
    totals = weights.sum(axis=1)
    weights *= (gauges.block_counts / totals)[:, None] / values
    pulled = (half @ (vectors * weights[:, None, :]) @ dagger(vectors)).reshape(-1, *(size,) * 4)

    inverse_q, inverse_p = np.linalg.inv(matrices)
    pairs = inverse_q * gauges.pairs[:, None, :] @ inverse_p.swapaxes(1, 2)
    norms = (np.abs(pairs) ** 2).sum(axis=(1, 2))
    by_q = dagger(inverse_q) @ pairs @ dagger(pairs)
    by_p = dagger(inverse_p) @ (dagger(pairs) @ pairs).conj()
    gradient = np.stack([by_q, by_p]) * (-gauges.pair_counts / norms)[:, None, None]
    np.add.at(gradient[0], gauges.rights, np.einsum("nabcd,nac->nbd", pulled, left.conj()))
    np.add.at(gradient[1], gauges.lefts, np.einsum("nabcd,nbd->nac", pulled, right.conj()))
    true = gauges.block_counts @ np.log(values[:, -1]) + gauges.pair_counts @ np.log(norms)
    smooth = true + gauges.block_counts @ np.log(totals) / sharpness
    return smooth, 2 * (gradient * gauges.mask).ravel().view(float), true


def _improved(start: Array, gauges: Gauges, sharpness: float, scale: float) -> Array:
    """Return a gauge of less smoothed loss, found in units of `scale`."""

    def scaled(vector: Array) -> tuple[float, Array]:
        smooth, gradient, _ = _loss(vector * scale, gauges, sharpness / scale)
        return smooth / scale, gradient

    limits = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": 3e-4}
    return minimize(scaled, start / scale, jac=True, method="L-BFGS-B", options=limits).x * scale


def optimised(partition: Partition, corrected: Sequence[bool]) -> Partition:
    """Return the partition in the gauge of least loss. Sectors keep the Schmidt gauge."""
    chain = partition.chain
    if len(chain.weights) > 1 or not any(corrected):
        return partition
    gauges = Gauges(partition, corrected, schmidt_floor(chain.wires))
    best = gauges.origin()
    least = _loss(best, gauges, 1.0)[2]
    for sharpness in _SHARPNESS:
        # The optimum moves by about the loss of one block, which sets every scale.
        excess = max(least - chain.log_norm, 1e-9)
        scale = min(1.0, excess / gauges.block_counts.sum())
        trial = _improved(best, gauges, sharpness, scale)
        if (loss := _loss(trial, gauges, 1.0)[2]) < least:
            best, least = trial, loss
    return min(partition, gauges.partition(best), key=total_loss)


def total_loss(partition: Partition) -> float:
    """Return Σ ln‖J‖² over the blocks."""
    return float(partition.counts @ [math.log(block.spectrum[-1]) for block in partition.blocks])
