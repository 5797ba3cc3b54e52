"""Open chains of qubits in the Schmidt gauge, at their true rank. A ring is unrolled into one."""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import Array, padded, qubits, svd
from pl_mpsprep._mps.tensors import LARGE_BOND, NEGLIGIBLE, Tensors, narrowed, rescaled, zero_norm
from pl_mpsprep._workers import tracked

CANCELLED = 1e-14
"""A sum this much smaller than its terms is taken for zero."""

MAX_BOND = 2048


class Canonical(NamedTuple):
    """Tensors in the Schmidt gauge, each with the Schmidt values on its left.

    The tensors that they were made from contract to exp(log_scale) times as much.
    """

    tensors: list[Array]
    schmidt_values: list[Array]
    log_scale: float


class Gauged(Tensors):
    """An open chain that is normalised and right-canonical, and real if it was given so."""


def qubit_sites(tensors: Sequence[Array]) -> list[Array]:
    """Split each site into one tensor for each of its wires, level k as binary k."""
    result: list[Array] = []
    waiting = None  # the matrix of sites of dimension 1, which have no wire
    for tensor in tensors:
        if waiting is not None:
            tensor, waiting = np.tensordot(waiting, tensor, 1), None
        left, physical, right = tensor.shape
        if physical == 1:
            waiting = tensor[:, 0]
            continue
        rest = padded(tensor, (left, 1 << qubits(physical), right))
        while rest.shape[1] > 2:
            basis, triangle = np.linalg.qr(rest.reshape(2 * len(rest), -1))
            result.append(basis.reshape(len(rest), 2, -1))
            rest = triangle.reshape(len(triangle), -1, right)
        result.append(rest)
    if waiting is not None:
        result[-1] = result[-1] @ waiting
    return result


def check_bond(dimension: int, bond: int) -> None:
    """Refuse a bond whose site matrices would not fit in memory."""
    if dimension > MAX_BOND:
        raise Refusal(
            f"Bond {bond} has dimension {dimension} (a ring counts as χ²), above the limit of "
            f"{MAX_BOND}. Use MPS.compress for a smaller bond."
        )


def is_large(tensors: Sequence[Any]) -> bool:
    """Tell whether a bond is so large that a sweep takes seconds, and gains from BLAS's threads."""
    return max(map(len, tensors)) > LARGE_BOND


def swept(tensors: Sequence[Any], sites: range) -> Iterable[int]:
    """Return the sites of a sweep, with a progress bar if it is long."""
    return tracked(sites, "Sweeping", "site") if is_large(tensors) else sites


def right_sweep(tensors: Sequence[Array]) -> Iterator[tuple[Array, float]]:
    """Yield right-canonical tensors from the last site to the first, with the log of each scale.

    The closing bond of a ring is carried along beside the others, which squares their dimension.
    """
    # NumPy's QR is the quicker to call, but copies its matrix several times.
    in_place = partial(scipy.linalg.qr, overwrite_a=True, mode="economic")
    ring, qr = tensors[0].shape[0], in_place if is_large(tensors) else np.linalg.qr
    carry = np.eye(ring)[:, :, None]
    for site in swept(tensors, range(len(tensors))[::-1]):
        tensor, rank = tensors[site], carry.shape[2]
        left, physical, right = tensor.shape
        rows, columns = tensor.reshape(-1, right), carry.reshape(right, -1)
        terms = np.linalg.norm(rows, axis=0) @ np.linalg.norm(columns, axis=1)
        merged = (rows @ columns).reshape(left, physical, ring, rank).swapaxes(1, 2)
        matrix = (merged if site else merged.trace()).reshape(-1, physical * rank)
        size = np.linalg.norm(matrix)
        if not size > CANCELLED * terms:
            raise zero_norm()
        check_bond(min(matrix.shape), site)
        matrix /= size
        basis, triangle = qr(matrix.T)
        if site:
            carry = triangle.T.reshape(left, ring, -1)
        else:
            basis = basis * triangle
        yield basis.T.reshape(-1, physical, rank), math.log(size)


def right_canonical(tensors: Sequence[Array]) -> list[Array]:
    """Return the normalised state as an open chain of right-canonical tensors."""
    return [tensor for tensor, _ in right_sweep(tensors)][::-1]


def gauged(tensors: Tensors) -> Gauged:
    """Return an open chain as `Gauged`, at the memory of one copy. Its global phase is kept."""
    if isinstance(tensors, Gauged):
        return tensors
    # Only `sites` holds the tensors, so each is freed when the next step replaces it.
    sites = balanced(iter(narrowed(tensors.cell)))
    for back, (tensor, _) in enumerate(right_sweep(sites)):
        sites[-1 - back] = tensor
    return Gauged(tuple(sites), tensors.length, tensors.noise)


def canonical(tensors: Sequence[Array], noise: float = NEGLIGIBLE) -> Canonical:
    """Return the normalised state as an open chain, global phase included."""
    rights = list(right_sweep(tensors))
    result, schmidt_values = [], [np.ones(1)]
    carry = np.ones((1, 1))
    for site in swept(tensors, range(len(rights))):
        tensor = rights[-1 - site][0]
        physical, right = tensor.shape[1:]
        basis, values, rest = svd((carry @ tensor.reshape(len(tensor), -1)).reshape(-1, right))
        rank = int((values > noise).sum())
        result.append(basis[:, :rank].reshape(-1, physical, rank))
        schmidt_values.append(values[:rank])
        carry = values[:rank, None] * rest[:rank]
    result[-1] = result[-1] * carry
    return Canonical(result, schmidt_values[:-1], sum(scale for _, scale in rights))


def wire_ranks(tensors: Tensors) -> Array:
    """Return the rank of each bond between an open chain's wires, in about three sweeps' time.

    Within a site the ranks are the generic ones.
    """
    rights, ranks, carry = gauged(tensors).cell, [1], np.ones((1, 1))
    for site in swept(rights, range(len(rights))):
        tensor = rights[site]
        rows = (carry @ tensor.reshape(len(tensor), -1)).reshape(-1, tensor.shape[2])
        carry = np.asarray(np.linalg.qr(rows, "r"))
        left, right = ranks[-1], int((np.linalg.svd(carry, compute_uv=False) > tensors.noise).sum())
        width = qubits(tensor.shape[1])
        ranks += [min(left << k, right << width - k) for k in range(1, width + 1)]
    return np.array(ranks)


def balanced(tensors: Iterable[Array]) -> list[Array]:
    """Return the same state, up to a positive factor, with each level of a bond evenly scaled.

    Only powers of two are moved across the bonds, so nothing is rounded.
    """
    result = list(tensors)
    for _ in range(100):
        settled = True
        for bond in range(len(result)):
            incoming = np.abs(result[bond - 1]).max(axis=(0, 1))
            outgoing = np.abs(result[bond]).max(axis=(1, 2))
            used = (incoming > 0) & (outgoing > 0)
            shifts = np.where(used, np.frexp(outgoing)[1] - np.frexp(incoming)[1], 0)
            if np.ptp(shifts) > 8 or not used.all():
                # A third of the gap, since half would overshoot where a bond meets its own tensor.
                factors = 2.0 ** np.rint((shifts - shifts.sum() / max(1, used.sum())) * used / 3)
                result[bond - 1] = rescaled(result[bond - 1] * factors * used)
                result[bond] = rescaled(result[bond] * (used / factors)[:, None, None])
                settled &= bool(np.ptp(factors[used]) == 0) if used.any() else True
        if settled:
            break
    return result
