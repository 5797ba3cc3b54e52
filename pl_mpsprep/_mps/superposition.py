"""The sum of some states, whose bonds are the direct sums of theirs. Gradients are kept."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch

from pl_mpsprep._mps.alignment import aligned
from pl_mpsprep._mps.canonical import CANCELLED, carried_into
from pl_mpsprep._mps.live import Cell, measured, unit_scale, wire_sites
from pl_mpsprep._mps.tensors import Tensor, as_numpy, as_torch, zero_norm


class RepeatedCell(NamedTuple):
    """A state as its cell and the number of times that it repeats."""

    cell: Sequence[Tensor]
    repeats: int


def superposed(
    states: Sequence[RepeatedCell], weights: torch.Tensor, *, is_open: bool
) -> tuple[list[torch.Tensor], int]:
    """Return the cell and the length of Σ weights · the normalised states.

    The sum is a ring, or an open chain if `is_open` says that every state is one.
    """
    # A uniform ring needs a root of each weight, whose derivative is infinite at zero.
    cells, length = _matching_cells(states, may_stay_uniform=not weights.requires_grad)
    terms = [_normalised(cell, length) for cell in cells]
    period = len(terms[0])
    repeats = length // period
    factors = weights
    if repeats > 1:  # each repeat of the cell takes its share of the weight
        factors = weights.to(torch.complex128) ** (1 / repeats)
    for term, factor in zip(terms, factors):
        term[0] = factor * term[0]
    sites = [_direct_sum([term[site] for term in terms]) for site in range(period)]
    if is_open:  # the outer bonds have a level for each state, and adding those adds the states
        sites[0] = sites[0].sum(dim=0, keepdim=True)
        sites[-1] = sites[-1].sum(dim=2, keepdim=True)
    _refuse_cancelled(sites, length, weights)
    return sites, length


@torch.no_grad()
def _refuse_cancelled(cell: Cell, length: int, weights: torch.Tensor) -> None:
    """Refuse a sum of normalised states that is no larger than the rounding of their sites."""
    rounding = CANCELLED * length * float(weights.abs().sum())
    if not all(site.any() for site in cell):
        raise zero_norm()
    sizes = [float(site.abs().max()) for site in cell]  # which the weights may take to any scale
    log_size = length // len(cell) * math.fsum(map(math.log, sizes))
    scaled = [site / size for site, size in zip(cell, sizes)]
    if not _log_norm(scaled, length) + log_size > math.log(rounding):
        raise zero_norm()


def _log_norm(cell: Cell, length: int) -> torch.Tensor:
    """Return ln ‖ψ‖ of a ring in any gauge."""
    return measured(aligned(cell), length).log_squared_norm / 2


def _matching_cells(
    states: Sequence[RepeatedCell], *, may_stay_uniform: bool
) -> tuple[list[list[torch.Tensor]], int]:
    """Return a cell for each state, all with the same levels site by site, and the states' length.

    States whose sites differ are split into wires. Cells are written out to the whole length,
    unless all the states are uniform and may stay so.
    """
    cells = [[unit_scale(as_torch(site)) for site in state.cell] for state in states]
    written_out = [cell * state.repeats for cell, state in zip(cells, states)]
    distinct_levels = {tuple(site.shape[1] for site in sites) for sites in written_out}
    if len(distinct_levels) > 1:
        by_wire = [wire_sites(sites, most=2) for sites in written_out]
        return by_wire, len(by_wire[0])
    length = len(written_out[0])
    if may_stay_uniform and all(state.repeats > 1 for state in states):
        return cells, length
    return written_out, length


def _normalised(cell: Cell, length: int) -> list[torch.Tensor]:
    """Rescale a cell so that its ring has norm 1, and each site about the same weight."""
    sites = []
    carry = np.eye(len(cell[0]))  # whose columns have the overlaps of the sites so far
    for site in cell:
        carry = np.asarray(np.linalg.qr(carried_into(carry, as_numpy(site)), "r"))
        growth = float(np.linalg.norm(carry))  # of the norm, by this site
        if growth == 0:  # the state vanishes, which `aligned` refuses below
            growth = 1.0
        carry = carry / growth
        sites.append(site / growth)
    log_norm = _log_norm(sites, length)
    site_factor = (-log_norm / length).exp()
    return [site * site_factor for site in sites]


def _direct_sum(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the tensor that has the given ones along the diagonal of its two bonds."""
    matrices = []
    for level in range(tensors[0].shape[1]):
        matrices.append(torch.block_diag(*(tensor[:, level] for tensor in tensors)))
    return torch.stack(matrices, dim=1)
