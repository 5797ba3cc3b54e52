"""Cut the bonds of a state back, and then bring what is left closer to the original.

The tensors of a chain to compress may be arrays or `SparseSite`s. An error is 1 - fidelity.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array, dagger, svd
from pl_mpsprep._mps.canonical import carried_into, gauged, is_large, largest_bond, with_progress
from pl_mpsprep._mps.ring import mirrored
from pl_mpsprep._mps.ring_compression import compressed_ring
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensors

_SWEEPS = 12  # at most, after a truncation
_WORTHWHILE = 1e-3  # the share of the error that a sweep has to remove for another to follow
_ROUNDING_ERROR = 1e-13  # no sweep can improve on an error this small

RankRule = Callable[[int, Array, float], int]
"""Chooses a bond's rank from its number, its squared Schmidt values and the weight lost so far."""


def compressed(
    tensors: Tensors, max_bond: int | None, max_error: float | None
) -> tuple[list[Array], float]:
    """Return the cell of a smaller state, and its error. `max_bond` wins over `max_error`."""
    if not tensors.is_open:
        return compressed_ring(tensors, max_bond, max_error)
    rights = gauged(tensors).cell
    rule = within(len(rights) - 1, max_bond, max_error)
    return compressed_chain(rights, rule, noise=tensors.noise)


def within(bonds: int, max_bond: int | None, max_error: float | None) -> RankRule:
    """Return the rule that gives each bond an even share of the error that is left.

    `bonds` counts the chain's inner bonds, of which the first is bond 1. No rank exceeds
    `max_bond`. Without a `max_error` nothing else is cut, and `bonds` does not matter.
    """
    total_error = 0.0 if max_error is None else max_error

    def rank(bond: int, weights: Array, lost: float) -> int:
        bonds_left = max(1, bonds - bond + 1)
        allowed = (total_error - lost) / bonds_left
        tails = weights[::-1].cumsum()  # what dropping the last 1, 2, … levels would lose
        needed = int((tails > allowed).sum())
        return min(needed, max_bond) if max_bond else needed

    return rank


def compressed_chain(
    rights: Sequence[Any], rule: RankRule, sweeps: int = _SWEEPS, noise: float = NEGLIGIBLE
) -> tuple[list[Array], float]:
    """Compress a normalised, right-canonical chain. Return the tensors and their error.

    The bonds are cut to the ranks of `rule`, and at Schmidt values of `noise`. Then up to `sweeps`
    sweeps improve the tensors.
    """
    tensors, error = _truncated(rights, rule, noise)
    if is_large(rights):
        # With so many, all the sweeps together take about as long as the truncation.
        affordable = largest_bond(rights) // largest_bond(tensors) - 1
        sweeps = min(sweeps, affordable)
    return swept_closer(rights, tensors, error, sweeps)


def _truncated(rights: Sequence[Any], rule: RankRule, noise: float) -> tuple[list[Array], float]:
    """Cut each bond of a right-canonical chain in turn, from the left.

    Return normalised, left-canonical tensors, and the weight of the original that is lost.
    """
    lefts = []
    lost = 0.0
    carry = np.ones((1, 1))
    for site in with_progress(rights, range(len(rights))):
        matrix = carried_into(carry, rights[site])
        basis, values, rest = svd(matrix)
        weights = values**2 / (values @ values)  # as shares of the 1 - lost that is still there
        wanted = rule(site + 1, weights * (1 - lost), lost)
        above_noise = (values > noise).sum()
        rank = max(1, min(wanted, above_noise))
        lost += (1 - lost) * weights[rank:].sum()
        lefts.append(basis[:, :rank].reshape(len(carry), -1, rank))
        kept_values = values[:rank] / np.linalg.norm(values[:rank])
        carry = kept_values[:, None] * rest[:rank]
    lefts[-1] = lefts[-1] * carry  # the last carry is one number, the global phase
    return lefts, lost


def swept_closer(
    target: Sequence[Any], lefts: list[Array], error: float, sweeps: int
) -> tuple[list[Array], float]:
    """Bring a left-canonical chain closer to a normalised target, at the same bonds.

    `error` is the chain's present one. Up to `sweeps` sweeps go back and forth, for as long as they
    are worth it. Return the new tensors and their error.
    """
    tensors = lefts
    is_mirrored = False
    for _ in range(sweeps):
        if not error > _ROUNDING_ERROR:
            break
        rights, fidelity = _swept_back(target, tensors)
        # Read from the other end they are left-canonical again, so the same sweep can go back.
        tensors = mirrored(rights)
        target = mirrored(target)
        is_mirrored = not is_mirrored
        gain = error - (1 - fidelity)
        error = max(0.0, 1 - fidelity)
        if gain < _WORTHWHILE * min(error, fidelity):
            break
    if is_mirrored:
        tensors = mirrored(tensors)
    return tensors, error


def _swept_back(target: Sequence[Any], lefts: list[Array]) -> tuple[list[Array], float]:
    """Replace each site of a left-canonical chain, the last first, by the best for a target.

    The best site is the target's, contracted with the two chains' overlaps on either side of it.
    Return the new tensors, which are right-canonical, and their fidelity with the target.
    """
    projected = _projected_sites(target, lefts)
    last_to_first = []
    right_overlap = np.ones((1, 1))  # (target's bond, own bond), of the sites already replaced
    log_overlap = 0.0  # what has been divided out of it
    for site in with_progress(lefts, range(len(lefts))[::-1]):
        tensor = target[site]
        best = (projected.pop() @ right_overlap).reshape(len(lefts[site]), -1)
        basis, triangle = np.linalg.qr(best.T)
        if site == 0:  # the triangle is one number, whose phase makes the overlap positive
            basis = basis * triangle / abs(triangle)
        target_bond, own_bond = right_overlap.shape
        last_to_first.append(basis.T.reshape(-1, tensor.shape[1], own_bond))
        right_overlap = tensor.reshape(-1, target_bond) @ right_overlap
        right_overlap = right_overlap.reshape(len(tensor), -1) @ basis.conj()
        norm = np.linalg.norm(right_overlap)
        log_overlap += math.log(norm)
        right_overlap /= norm
    return last_to_first[::-1], math.exp(2 * log_overlap)


def _projected_sites(target: Sequence[Any], lefts: list[Array]) -> list[Array]:
    """Return each site of a target times its overlap with a chain on all the sites to its left.

    Each has the axes (chain's left bond × physical, target's right bond), and an arbitrary scale.
    """
    projected = []
    overlap = np.ones((1, 1))  # (chain's bond, target's bond)
    for tensor, own in zip(target, lefts):
        projected.append(carried_into(overlap, tensor))
        overlap = dagger(own.reshape(-1, own.shape[2])) @ projected[-1]
        overlap /= np.linalg.norm(overlap)
    return projected
