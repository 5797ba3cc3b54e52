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
"""Above this a site's matrices would not fit in memory."""

BALANCING_PASSES = 100
"""At most; they end once no level moves."""

_UNEVEN_EXPONENTS = 8  # a bond is left alone while its levels' scales agree to so many powers of 2


class Canonical(NamedTuple):
    """Tensors in the Schmidt gauge, each with the Schmidt values on its left.

    The tensors that they were made from contract to exp(log_scale) times as much.
    """

    tensors: list[Array]
    schmidt_values: list[Array]
    log_scale: float


class LevelFactors(NamedTuple):
    """How to scale the levels of a bond more evenly."""

    factors: Array | None  # powers of two for the tensor before it, or None if it is even enough
    used: Array  # whether each level is non-zero on both sides


class Gauged(Tensors):
    """An open chain that is normalised and right-canonical, and real if it was given so."""


def qubit_sites(tensors: Sequence[Array]) -> list[Array]:
    """Split each site into one tensor for each of its wires, level k as binary k.

    A site of dimension 1 has no wire, and is multiplied into a neighbour.
    """
    result: list[Array] = []
    waiting = None  # the product of the sites of dimension 1 that no site has taken in yet
    for tensor in tensors:
        if waiting is not None:
            tensor = np.tensordot(waiting, tensor, 1)
            waiting = None
        left, physical, right = tensor.shape
        if physical == 1:
            waiting = tensor[:, 0]
            continue
        rest = padded(tensor, (left, 2 ** qubits(physical), right))
        while rest.shape[1] > 2:  # split off its first wire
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


def _check_swept_bonds(tensors: Sequence[Array]) -> None:
    """Refuse, from the shapes alone, a state whose `right_sweep` would come to too large a bond."""
    closing = len(tensors[0])
    dimension = 1
    for site in reversed(range(1, len(tensors))):
        left, physical, _ = tensors[site].shape
        dimension = min(left * closing, physical * dimension)
        check_bond(dimension, site)


def largest_bond(tensors: Sequence[Any]) -> int:
    """Return the largest dimension among the tensors' left bonds."""
    return max(len(tensor) for tensor in tensors)


def is_large(tensors: Sequence[Any]) -> bool:
    """Tell whether a bond is so large that a sweep takes seconds, and gains from BLAS's threads."""
    return largest_bond(tensors) > LARGE_BOND


def with_progress(tensors: Sequence[Any], sites: range) -> Iterable[int]:
    """Return the sites of a sweep over some tensors, with a progress bar if those are large."""
    if is_large(tensors):
        return tracked(sites, "Sweeping", "site")
    return sites


def carried_into(carry: Array, tensor: Any) -> Array:
    """Return a matrix times a site's left bond, with the axes (row × physical, right)."""
    product = carry @ tensor.reshape(len(tensor), -1)
    return product.reshape(-1, tensor.shape[2])


def move_centre(sites: list[Array], centre: int, target: int) -> None:
    """Change the gauge of a chain of qubits in place, so that its centre moves to a target."""
    for site in range(centre, target):
        basis, carry = np.linalg.qr(sites[site].reshape(-1, sites[site].shape[2]))
        sites[site] = basis.reshape(len(sites[site]), 2, -1)
        sites[site + 1] = np.tensordot(carry, sites[site + 1], 1)
    for site in range(centre, target, -1):
        basis, carry = np.linalg.qr(sites[site].reshape(len(sites[site]), -1).T)
        sites[site] = basis.T.reshape(-1, 2, sites[site].shape[2])
        sites[site - 1] = np.tensordot(sites[site - 1], carry.T, 1)


def right_sweep(tensors: Sequence[Array]) -> Iterator[tuple[Array, float]]:
    """Yield the normalised state as an open chain of right-canonical tensors, the last site first.

    Each comes with the log of the factor that was divided out there. Those add up to ln ‖ψ‖. The
    closing bond of a ring is carried along beside the others, which squares their dimension.
    """
    _check_swept_bonds(tensors)
    # NumPy's QR is the quicker to call, but copies its matrix several times.
    qr_in_place = partial(scipy.linalg.qr, overwrite_a=True, mode="economic")
    qr = qr_in_place if is_large(tensors) else np.linalg.qr
    closing = tensors[0].shape[0]
    carry = np.eye(closing)[:, :, None]  # (given bond, closing bond, new bond)
    for site in with_progress(tensors, range(len(tensors))[::-1]):
        tensor = tensors[site]
        left, physical, right = tensor.shape
        rank = carry.shape[2]
        rows = tensor.reshape(-1, right)
        columns = carry.reshape(right, -1)
        # The norm of rows @ columns would be at most this, if nothing cancelled.
        uncancelled = np.linalg.norm(rows, axis=0) @ np.linalg.norm(columns, axis=1)
        merged = (rows @ columns).reshape(left, physical, closing, rank).swapaxes(1, 2)
        if site == 0:  # its left bond is the closing bond
            merged = merged.trace()
        matrix = merged.reshape(-1, physical * rank)
        norm = np.linalg.norm(matrix)
        if not norm > CANCELLED * uncancelled:
            raise zero_norm()
        matrix /= norm
        basis, triangle = qr(matrix.T)
        if site == 0:
            basis = basis * triangle  # the triangle is one number, the global phase
        else:
            carry = triangle.T.reshape(left, closing, -1)
        yield basis.T.reshape(-1, physical, rank), math.log(norm)


def right_canonical(tensors: Sequence[Array]) -> list[Array]:
    """Return the normalised state as an open chain of right-canonical tensors."""
    last_to_first = [tensor for tensor, _ in right_sweep(tensors)]
    return last_to_first[::-1]


def gauged(tensors: Tensors) -> Gauged:
    """Return an open chain normalised and right-canonical, with its global phase kept.

    That takes the memory of one copy.
    """
    if isinstance(tensors, Gauged):
        return tensors
    # An iterator lets go of its list at the end. Then only `sites` holds the tensors, so each is
    # freed when the next step replaces it.
    sites = balanced(iter(narrowed(tensors.cell)))
    for from_end, (tensor, _) in enumerate(right_sweep(sites), start=1):
        sites[-from_end] = tensor
    return Gauged(tuple(sites), tensors.length, tensors.noise)


def canonical(tensors: Sequence[Array], noise: float = NEGLIGIBLE) -> Canonical:
    """Return the normalised state as an open chain in the Schmidt gauge, global phase included.

    Schmidt values of at most `noise` are dropped.
    """
    last_to_first = list(right_sweep(tensors))
    log_scale = sum(log_factor for _, log_factor in last_to_first)
    rights = [tensor for tensor, _ in reversed(last_to_first)]
    lefts = []
    schmidt_values = [np.ones(1)]
    carry = np.ones((1, 1))
    for site in with_progress(tensors, range(len(rights))):
        physical = rights[site].shape[1]
        basis, values, rest = svd(carried_into(carry, rights[site]))
        rank = int((values > noise).sum())
        lefts.append(basis[:, :rank].reshape(-1, physical, rank))
        schmidt_values.append(values[:rank])
        carry = values[:rank, None] * rest[:rank]
    lefts[-1] = lefts[-1] * carry  # the last carry is one number, the global phase
    return Canonical(lefts, schmidt_values[:-1], log_scale)


def wire_ranks(tensors: Tensors) -> Array:
    """Return the rank of each bond between an open chain's wires, in about three sweeps' time.

    Both ends are included. Within a site the ranks are the largest that its two bonds allow.
    """
    rights = gauged(tensors).cell
    ranks = [1]
    carry = np.ones((1, 1))
    for site in with_progress(rights, range(len(rights))):
        matrix = carried_into(carry, rights[site])
        carry = np.asarray(np.linalg.qr(matrix, "r"))
        schmidt_values = np.linalg.svd(carry, compute_uv=False)
        left_rank = ranks[-1]
        right_rank = int((schmidt_values > tensors.noise).sum())
        width = qubits(rights[site].shape[1])
        for wires_before in range(1, width + 1):
            wires_after = width - wires_before
            ranks.append(min(left_rank * 2**wires_before, right_rank * 2**wires_after))
    return np.array(ranks)


def balanced(tensors: Iterable[Array]) -> list[Array]:
    """Return the same state, up to a positive factor, with each level of a bond evenly scaled.

    Only powers of two are moved across the bonds, so nothing is rounded. A level that is zero on
    one side of its bond becomes zero on both.
    """
    result = list(tensors)
    for _ in range(BALANCING_PASSES):
        moved = [_balance_bond(result, bond) for bond in range(len(result))]
        if not any(moved):
            break
    return result


def level_factors(before: Array, after: Array) -> LevelFactors:
    """Return a step towards even scales on a bond, from the moduli of its two tensors' entries."""
    largest_before = before.max(axis=(0, 1))
    largest_after = after.max(axis=(1, 2))
    used = (largest_before > 0) & (largest_after > 0)
    _, exponents_before = np.frexp(largest_before)
    _, exponents_after = np.frexp(largest_after)
    gaps = np.where(used, exponents_after - exponents_before, 0)
    if np.ptp(gaps) <= _UNEVEN_EXPONENTS and used.all():
        return LevelFactors(None, used)
    mean_gap = gaps.sum() / max(1, used.sum())
    excess = np.where(used, gaps - mean_gap, 0)
    # A third of the excess, since half would overshoot where a bond has one tensor on both sides.
    return LevelFactors(2.0 ** np.rint(excess / 3), used)


def _balance_bond(tensors: list[Array], bond: int) -> bool:
    """Replace the two tensors at a bond by more evenly scaled ones, if they are uneven.

    Return whether its levels were scaled by different factors, so that another pass may gain more.
    """
    factors, used = level_factors(np.abs(tensors[bond - 1]), np.abs(tensors[bond]))
    if factors is None:
        return False
    projector = used.astype(float)  # its diagonal, onto the used levels
    tensors[bond - 1] = rescaled(tensors[bond - 1] * factors * projector)
    tensors[bond] = rescaled(tensors[bond] * (projector / factors)[:, None, None])
    return bool(used.any() and np.ptp(factors[used]) != 0)
