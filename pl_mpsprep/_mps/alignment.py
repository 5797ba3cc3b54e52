"""Take the skew out of the gauge of live tensors, so that transfer maps keep their precision.

A transfer map squares the condition number of a gauge, unless that is diagonal. So each skewed bond
is turned onto its principal axes. Only unitaries and powers of two are moved across the bonds, and
they count as constants: the state, its norm and all its derivatives stay the same, at any rank.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._linalg import Array, dagger, padded, svd
from pl_mpsprep._mps.canonical import BALANCING_PASSES, CANCELLED, carried_into, level_factors
from pl_mpsprep._mps.tensors import as_numpy, zero_norm

_SKEW = 0.05  # a bond is skewed if its least singular value is below this share of the largest
_LEAD = 16  # the sites that a sweep goes on around a ring, to forget how it started
_FAINT = 2.0**-200  # a level this far below the largest is left alone, lest its square overflow


class _Gauge(NamedTuple):
    """A matrix for the tensor before a bond, and its inverse for the one after it."""

    matrix: Array
    inverse: Array


def aligned(cell: Sequence[torch.Tensor], *, keeps_types: bool = False) -> list[torch.Tensor]:
    """Return the same ring or chain with each bond evenly scaled, and none skewed.

    A real cell stays real. With `keeps_types` so does each real site among complex ones, whose
    bonds then lose only the skew that a real matrix can take out. A cell in which the product of
    the sites cancels is refused.
    """
    sites = _evenly_scaled(cell)
    gauges = _principal_axes([as_numpy(site) for site in sites], keeps_types)
    if not gauges:
        return sites
    if not keeps_types and any(site.is_complex() for site in sites):
        sites = [site.to(torch.complex128) for site in sites]
    for bond, gauge in gauges.items():
        matrix = torch.tensor(gauge.matrix, dtype=sites[bond - 1].dtype)
        inverse = torch.tensor(gauge.inverse, dtype=sites[bond].dtype)
        sites[bond - 1] = sites[bond - 1] @ matrix
        sites[bond] = torch.tensordot(inverse, sites[bond], 1)
    return _evenly_scaled(sites)


def _evenly_scaled(cell: Sequence[torch.Tensor]) -> list[torch.Tensor]:
    """Return a cell whose levels are each about as large on both sides of their bond.

    Unlike `balanced`, this keeps the norm, and the unused levels, which carry derivatives.
    """
    sites = list(cell)
    sizes = [np.abs(as_numpy(site)) for site in sites]
    totals = [np.ones(len(site)) for site in sites]  # of the factors on each bond
    for _ in range(BALANCING_PASSES):
        has_moved = False
        for bond in range(len(sites)):
            factors = level_factors(sizes[bond - 1], sizes[bond]).factors
            if factors is None or np.ptp(factors) == 0:
                continue
            sizes[bond - 1] = sizes[bond - 1] * factors
            sizes[bond] = sizes[bond] / factors[:, None, None]
            totals[bond] *= factors
            has_moved = True
        if not has_moved:
            break
    for bond, total in enumerate(totals):
        if (total != 1).any():
            sites[bond - 1] = sites[bond - 1] * torch.tensor(total)
            sites[bond] = sites[bond] / torch.tensor(total)[:, None, None]
    return sites


def _principal_axes(cell: Sequence[Array], keeps_types: bool) -> dict[int, _Gauge]:
    """Return the change of gauge for each skewed bond.

    A bond's levels stand for states of the sites to its left. It is skewed if those are far from
    orthogonal. Its axes are their right singular vectors, once all are of about one size. With
    `keeps_types` they are real beside a real site.
    """
    closing_bond = len(cell[0])
    steps = len(cell)
    if closing_bond > 1:
        steps += _LEAD
    gauges: dict[int, _Gauge] = {}
    carry = np.eye(closing_bond)
    for step in range(steps):
        site = cell[step % len(cell)]
        matrix = carried_into(carry, site)
        sizes = np.abs(matrix).max(axis=0)
        uncancelled = np.abs(carry).max(axis=0) @ np.abs(site).max(axis=(1, 2))
        if not sizes.max() > CANCELLED * uncancelled:
            raise zero_norm()
        matrix = matrix / sizes.max()
        sizes = sizes / sizes.max()
        levels = np.flatnonzero(sizes > _FAINT)
        scales = 2.0 ** np.rint(np.log2(sizes[levels]))
        # Rows of zeros make the axes a whole unitary, where the bond is short of rank.
        shape = (max(len(matrix), len(levels)), len(levels))
        states = padded(matrix[:, levels] / scales, shape)
        _, values, axes = svd(states)

        carry = np.zeros((len(levels), len(sizes)), axes.dtype)
        carry[:, levels] = values[:, None] * axes * scales
        bond = (step + 1) % len(cell)
        if keeps_types and not (np.iscomplexobj(site) and np.iscomplexobj(cell[bond])):
            _, values, axes = svd(np.concatenate([states.real, states.imag]))
        gauges.pop(bond, None)  # what an earlier turn around the ring has found
        if values[-1] < _SKEW * values[0]:
            gauges[bond] = _Gauge(
                matrix=_on_levels(dagger(axes) / scales[:, None], levels, len(sizes)),
                inverse=_on_levels(axes * scales, levels, len(sizes)),
            )
    return gauges


def _on_levels(matrix: Array, levels: Array, dimension: int) -> Array:
    """Return a matrix on some of a bond's levels as one on all, which leaves the others alone."""
    whole = np.eye(dimension, dtype=matrix.dtype)
    whole[np.ix_(levels, levels)] = matrix
    return whole
