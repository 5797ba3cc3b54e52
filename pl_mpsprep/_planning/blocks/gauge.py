"""The gauge of the bonds between blocks that makes success likeliest.

Moving Q from a pair to the block on its left, and P to the block on its right, keeps the state.
It turns a block's J†J into K†(J†J)K with K = Pᵀ⊗Q, and the pair's Λ into Q⁻¹ΛP⁻¹. The loss
-ln p = Σ ln‖J‖² + Σ ln‖pair‖² is convex along geodesics, so descent finds the best gauge. Each
spectral norm is smoothed by a softmax, which is sharpened in stages.
"""

import math
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.optimize import minimize

from pl_mpsprep._constructions.block import Block
from pl_mpsprep._linalg import Array, dagger, padded, svd
from pl_mpsprep._mps.chain import Bond, Chain
from pl_mpsprep._planning.blocks.partition import Partition

TINY = 1e-300
"""Stands in for a norm or a probability that has vanished, so that its logarithm is finite."""

_SHARPNESS = (5, 40)  # of the softmax in each stage, in units of one over a block's loss
_STEPS = 30  # of L-BFGS in each stage
_LEAST_GAIN = 3e-4  # a step that gains less than this share of the loss ends its stage
_LEAST_EXCESS = 1e-9  # keeps the scale of the descent above zero where nothing is lost
_FLOOR_WEIGHT = 0.1  # the squared floor, summed over the wires


def schmidt_floor(wires: int) -> float:
    """Return the amplitude to which small Schmidt values are lifted, at a loss of a few percent."""
    return math.sqrt(_FLOOR_WEIGHT / wires)


class _Movable(NamedTuple):
    """Whether a bond's Q, towards the block on its left, and its P may differ from the identity."""

    q: bool
    p: bool


def _movable_sides(partition: Partition, corrected: Sequence[bool]) -> dict[int, _Movable]:
    """Return which sides may move, by the key of each bond of a corrected block.

    A block without a correction must stay an isometry, so a side that faces one is fixed.
    """
    keys: list[int] = []
    fixed_q = set()
    fixed_p = set()
    for block, is_corrected in zip(partition.blocks, corrected):
        left, right = partition.bond_keys(block)
        if is_corrected:
            keys += [left, right]
        else:
            fixed_p.add(left)
            fixed_q.add(right)
    return {key: _Movable(q=key not in fixed_q, p=key not in fixed_p) for key in keys}


def _floored_bond(chain: Chain, key: int, movable: _Movable, floor: float) -> Bond:
    """Return a bond's Schmidt gauge with a floor, which its movable sides make up for equally."""
    if movable.q and movable.p:
        return chain.bond(key, floor, share=0.5)
    if movable.q:
        return chain.bond(key, floor, share=1.0)
    if movable.p:
        return chain.bond(key, floor, share=0.0)
    return chain.bond(key, floor=0.0, share=0.0)


def _padded_gram(block: Block, dim: int) -> Array:
    """Return a block's J†J, with each of its two bonds padded to the dimension `dim`."""
    left = len(block.left.pair)
    right = len(block.right.pair)
    by_bond = block.gram.reshape(left, right, left, right)
    return padded(by_bond, (dim, dim, dim, dim)).reshape(dim**2, dim**2)


class Gauges:
    """The gauges of a partition as a vector of real numbers, where zero is a floored Schmidt gauge.

    The arrays hold only the distinct blocks that are `corrected`, and the distinct bonds of those.

    Attributes:
        start: the partition in the gauge of the zero vector.
        dim: the largest dimension of a bond, to which the others are padded.
        pairs: the pairs' amplitudes, with the axes (bond, level).
        pair_counts: how often each bond occurs in the chain.
        mask: the entries of Q and Pᵀ that may move, with the axes (Q or Pᵀ, bond, row, column).
        grams: each block's J†J in the starting gauge.
        block_counts: how often each block occurs.
        lefts, rights: the index of each block's left bond, and of its right one.
    """

    def __init__(self, partition: Partition, corrected: Sequence[bool], floor: float) -> None:
        movable = _movable_sides(partition, corrected)
        self._bonds = {
            key: _floored_bond(partition.chain, key, sides, floor) for key, sides in movable.items()
        }
        self.start = partition.regauged(self._bonds)
        self.dim = max(len(bond.pair) for bond in self._bonds.values())
        self.pairs = np.array([padded(bond.pair, (self.dim,)) for bond in self._bonds.values()])

        occurrences: Counter[int] = Counter()
        for block, count in zip(partition.blocks, partition.counts):
            left, _ = partition.bond_keys(block)
            occurrences[left] += count
        self.pair_counts = np.array([occurrences[key] for key in self._bonds])

        may_move = np.array(list(movable.values())).T  # with the axes (Q or Pᵀ, bond)
        used = self.pairs > 0
        self.mask = may_move[:, :, None, None] & used[:, :, None] & used[:, None, :]

        blocks = [block for block, needed in zip(self.start.blocks, corrected) if needed]
        self.grams = np.array([_padded_gram(block, self.dim) for block in blocks])
        self.block_counts = partition.counts[np.array(corrected)]
        index = {key: k for k, key in enumerate(self._bonds)}
        ends = [partition.bond_keys(block) for block in blocks]
        self.lefts = np.array([index[left] for left, _ in ends])
        self.rights = np.array([index[right] for _, right in ends])

    def origin(self) -> Array:
        """Return the vector of the starting gauge: a real and an imaginary part for each entry."""
        return np.zeros(2 * self.mask.size)

    def matrices(self, vector: Array) -> Array:
        """Return Q and Pᵀ for each bond, with the axes of `mask`."""
        changes = vector.view(complex).reshape(self.mask.shape)
        return np.eye(self.dim) + changes * self.mask

    def partition(self, vector: Array) -> Partition:
        """Return the partition in the gauge of a vector."""
        all_q, all_p_transposed = self.matrices(vector)
        bonds = {}
        for index, (key, bond) in enumerate(self._bonds.items()):
            dim = len(bond.pair)
            q = all_q[index, :dim, :dim]
            p = all_p_transposed[index, :dim, :dim].T
            bonds[key] = _moved_bond(bond, q, p)
        return self.start.regauged(bonds)


def _moved_bond(bond: Bond, q: Array, p: Array) -> Bond:
    """Return a bond after Q and P have moved, with its pair made diagonal and normalised again."""
    pair = (np.linalg.inv(q) * bond.pair) @ np.linalg.inv(p)
    left, values, right = svd(pair)
    leave = bond.leave @ q @ left
    enter = right @ p @ bond.enter
    # The pair's norm must not go to a side that is fixed.
    norm = np.linalg.norm(values)
    q_has_moved = np.any(q != np.eye(len(q)))
    if q_has_moved:
        leave = leave * norm
    else:
        enter = enter * norm
    return Bond(leave, values / norm, enter)


class _Loss(NamedTuple):
    """The smoothed loss of a gauge, its gradient by the gauge's vector, and the true loss."""

    smooth: float
    gradient: Array
    true: float


class _BlockTerms(NamedTuple):
    """The blocks' part of the loss, Σ ln‖J‖².

    Attributes:
        smoothing: what the softmax adds to it.
        by_q, by_p: for each block, the smoothed part's derivative by the conjugate of the Q on its
            right, and of the Pᵀ on its left.
    """

    loss: float
    smoothing: float
    by_q: Array
    by_p: Array


def _block_terms(gauges: Gauges, matrices: Array, sharpness: float) -> _BlockTerms:
    """Return the blocks' part of the loss, in the gauge whose Q and Pᵀ are `matrices`.

    The smoothing replaces the largest eigenvalue of each J†J by (Σ λ^sharpness)^(1 / sharpness).
    """
    all_q, all_p_transposed = matrices
    left = all_p_transposed[gauges.lefts]
    right = all_q[gauges.rights]
    # K = Pᵀ ⊗ Q for each block
    k = (left[:, :, None, :, None] * right[:, None, :, None, :]).reshape(gauges.grams.shape)
    gram_k = gauges.grams @ k
    values, vectors = np.linalg.eigh(dagger(k) @ gram_k)
    values = np.maximum(values, TINY)
    largest = values[:, -1]
    powers = (values / largest[:, None]) ** sharpness
    totals = powers.sum(axis=1)

    # The derivative by each eigenvalue, then by the conjugate of K, and then by its two factors.
    by_value = powers * ((gauges.block_counts / totals)[:, None] / values)
    by_k = gram_k @ (vectors * by_value[:, None, :]) @ dagger(vectors)
    dim = gauges.dim
    by_k = by_k.reshape(-1, dim, dim, dim, dim)
    return _BlockTerms(
        loss=gauges.block_counts @ np.log(largest),
        smoothing=(gauges.block_counts @ np.log(totals)) / sharpness,
        by_q=np.einsum("nabcd,nac->nbd", by_k, left.conj()),
        by_p=np.einsum("nabcd,nbd->nac", by_k, right.conj()),
    )


def _pair_terms(gauges: Gauges, matrices: Array) -> tuple[float, Array]:
    """Return Σ ln‖Q⁻¹ΛP⁻¹‖² over the pairs, and its derivative by the conjugate of `matrices`.

    `matrices` has Q and Pᵀ for each bond.
    """
    inverse_q, inverse_p_transposed = np.linalg.inv(matrices)
    pairs = (inverse_q * gauges.pairs[:, None, :]) @ inverse_p_transposed.swapaxes(1, 2)
    squared_norms = (np.abs(pairs) ** 2).sum(axis=(1, 2))
    by_q = dagger(inverse_q) @ pairs @ dagger(pairs)
    by_p = dagger(inverse_p_transposed) @ (dagger(pairs) @ pairs).conj()
    factors = -gauges.pair_counts / squared_norms
    derivative = np.stack([by_q, by_p]) * factors[:, None, None]
    return gauges.pair_counts @ np.log(squared_norms), derivative


def _loss(vector: Array, gauges: Gauges, sharpness: float) -> _Loss:
    """Return the loss in the gauge of a vector, also as smoothed by a softmax of some sharpness."""
    matrices = gauges.matrices(vector)
    blocks = _block_terms(gauges, matrices, sharpness)
    pair_loss, derivative = _pair_terms(gauges, matrices)
    # These are views, so adding the blocks' parts to them completes `derivative`.
    by_q, by_p = derivative
    np.add.at(by_q, gauges.rights, blocks.by_q)
    np.add.at(by_p, gauges.lefts, blocks.by_p)
    # The gradient by the real and imaginary parts is twice the derivative by the conjugate.
    gradient = 2 * (derivative * gauges.mask).ravel().view(float)
    true = blocks.loss + pair_loss
    return _Loss(smooth=true + blocks.smoothing, gradient=gradient, true=true)


def _true_loss(vector: Array, gauges: Gauges) -> float:
    return _loss(vector, gauges, sharpness=1.0).true


def _improved(start: Array, gauges: Gauges, sharpness: float, scale: float) -> Array:
    """Return the vector of a gauge with less smoothed loss than `start`, by L-BFGS.

    The descent measures the vector, the loss and the softmax's width in units of `scale`.
    """

    def scaled_loss(scaled_vector: Array) -> tuple[float, Array]:
        loss = _loss(scaled_vector * scale, gauges, sharpness / scale)
        return loss.smooth / scale, loss.gradient

    limits = {"maxiter": _STEPS, "maxfun": 2 * _STEPS, "ftol": _LEAST_GAIN}
    result = minimize(scaled_loss, start / scale, jac=True, method="L-BFGS-B", options=limits)
    return result.x * scale


def optimised(partition: Partition, corrected: Sequence[bool]) -> Partition:
    """Return the partition in the gauge of least loss. Sectors keep the Schmidt gauge.

    `corrected` says for each distinct block whether it has a correction.

    The given partition itself comes back if no gauge that is found loses less.
    """
    chain = partition.chain
    if len(chain.weights) > 1 or not any(corrected):
        return partition
    gauges = Gauges(partition, corrected, schmidt_floor(chain.wires))
    best = gauges.origin()
    least_loss = _true_loss(best, gauges)
    for sharpness in _SHARPNESS:
        # The optimum moves by about the loss of one block, which sets every scale.
        excess = max(least_loss - chain.log_norm, _LEAST_EXCESS)
        scale = min(1.0, excess / gauges.block_counts.sum())
        trial = _improved(best, gauges, sharpness, scale)
        loss = _true_loss(trial, gauges)
        if loss < least_loss:
            best = trial
            least_loss = loss
    return min(partition, gauges.partition(best), key=total_loss)


def total_loss(partition: Partition) -> float:
    """Return Σ ln‖J‖² over the blocks."""
    losses = [math.log(block.spectrum[-1]) for block in partition.blocks]
    return float(partition.counts @ losses)
