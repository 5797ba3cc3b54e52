"""The fidelities of many pairs of states at once.

States of like shapes are padded to the same bonds, and form a *stack*. Two stacks are contracted
site by site, in two batched products of matrices. What is carried along has the axes

    (bra's state, ket's state, both closing bonds, bra's bond, ket's bond)
"""

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.nn.functional import pad

from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import largest_bond
from pl_mpsprep._mps.live import Cell, Measured, measured

_STACKED_LEVELS = 2**8  # a stack's states times the levels of each, so that a pair stays in cache
_RESCALED_SITES = 8  # so few sites cannot take an overlap out of the range of double precision
_TAPED_SITES = 4  # a gradient stores every site's arrays, in the memory of so many full-sized ones
_TINY = 1e-300  # stands in for zero in a divisor or a logarithm


class Stack(NamedTuple):
    """Some states, with a site for each wire."""

    places: list[int]  # of the states, in the list that they came from
    cell: list[torch.Tensor]  # each (state, left, physical, right)
    log_squared_norms: torch.Tensor


class _Scaled(NamedTuple):
    """An array for each pair, and the log of the constant factor that was divided out of it."""

    arrays: torch.Tensor
    log_scales: torch.Tensor  # (bra's state, ket's state)


def stacks(cells: Sequence[Cell], length: int, has_gradient: bool) -> list[Stack]:
    """Return rings of `length` sites, none of them skewed, in stacks of a bounded size."""
    levels = _STACKED_LEVELS
    if has_gradient:
        levels //= math.ceil(math.sqrt(max(map(len, cells)) / _TAPED_SITES))
    states = [measured(cell, length) for cell in cells]
    alike = defaultdict(list)
    for place, (cell, _) in enumerate(states):
        bond = 2 ** qubits(largest_bond(cell))  # Padding at most doubles the largest bond.
        alike[len(cell), len(cell[0]), bond].append(place)
    result = []
    for (_, closing_bond, bond), places in alike.items():
        count = max(1, levels // (closing_bond * bond))
        for start in range(0, len(places), count):
            result.append(_stack(states, places[start : start + count]))
    return result


def _stack(states: Sequence[Measured], places: list[int]) -> Stack:
    """Return the stack of the states at some places, whose cells are equally long."""
    cell = []
    for sites in zip(*(states[place].cell for place in places)):
        left = max(site.shape[0] for site in sites)
        right = max(site.shape[2] for site in sites)
        padded = [
            pad(site, (0, right - site.shape[2], 0, 0, 0, left - len(site))) for site in sites
        ]
        cell.append(torch.stack([site.to(torch.complex128) for site in padded]))
    log_squared_norms = torch.stack([states[place].log_squared_norm for place in places])
    return Stack(places, cell, log_squared_norms)


def _rescaled(arrays: torch.Tensor, log_scales: torch.Tensor) -> _Scaled:
    """Return each pair's array with entries of order 1, and the logs that make up for it."""
    parts = torch.view_as_real(arrays.detach())
    largest = parts.abs().flatten(2).amax(dim=2).clamp_min(_TINY)
    factors = (1 / largest).reshape(*largest.shape, *[1] * (arrays.ndim - 2))
    return _Scaled(arrays * factors, log_scales + largest.log())


def _transfers(bras: Stack, kets: Stack, period: int) -> _Scaled:
    """Return each pair's transfer matrix over the first `period` sites."""
    pairs = (len(bras.places), len(kets.places))
    bra_bond = bras.cell[0].shape[1]
    ket_bond = kets.cell[0].shape[1]
    size = bra_bond * ket_bond
    identity = torch.eye(size, dtype=torch.complex128).reshape(size, bra_bond, ket_bond)
    carried = identity.expand(*pairs, -1, -1, -1)
    log_scales = torch.zeros(pairs, dtype=torch.float64)
    for site in range(period):
        bra = bras.cell[site % len(bras.cell)]
        ket = kets.cell[site % len(kets.cell)]
        with_ket = torch.einsum("ijeab,jbsd->ijeasd", carried, ket)
        carried = torch.einsum("ijeasd,iasc->ijecd", with_ket, bra.conj())
        if site % _RESCALED_SITES == 0:
            carried, log_scales = _rescaled(carried, log_scales)
    return _rescaled(carried.flatten(3), log_scales)


def _power(matrices: _Scaled, exponent: int) -> _Scaled:
    """Return a power of each pair's matrix, by squaring."""
    if exponent == 1:
        return matrices
    root = _power(matrices, exponent // 2)
    square = _rescaled(root.arrays @ root.arrays, 2 * root.log_scales)
    if exponent % 2 == 0:
        return square
    return _rescaled(square.arrays @ matrices.arrays, square.log_scales + matrices.log_scales)


def fidelities(bras: Stack, kets: Stack, length: int) -> torch.Tensor:
    """Return |<bra|ket>|² of normalised rings of `length` sites, (bra's state, ket's state)."""
    period = math.lcm(len(bras.cell), len(kets.cell))
    around, log_scales = _power(_transfers(bras, kets, period), length // period)
    overlaps = torch.einsum("ijee->ij", around)
    log_squared_norms = bras.log_squared_norms[:, None] + kets.log_squared_norms
    squares = overlaps.real**2 + overlaps.imag**2
    return squares * (2 * log_scales - log_squared_norms).exp()
