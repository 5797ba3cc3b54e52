"""A sum of states as one state, whose bonds are the direct sums of theirs."""

import math
from collections.abc import Sequence

import torch

from pl_mpsprep._mps.live import unit_scale, wire_sites
from pl_mpsprep._mps.overlap import Cell, log_overlap
from pl_mpsprep._mps.tensors import Tensor, as_torch


def _normalised(cell: Cell, length: int) -> list[torch.Tensor]:
    """Return a ring of norm 1 whose sites all have about the same weight."""
    sites: list[torch.Tensor] = []
    environment = torch.eye(len(cell[0]), dtype=torch.complex128)
    for site in cell:
        plain = site.detach().to(environment.dtype)
        environment = plain.flatten(0, 1).mH @ (environment @ plain.flatten(1)).reshape(
            -1, site.shape[2]
        )
        size = float(environment.trace().real) or 1.0
        environment, sites = environment / size, [*sites, site / math.sqrt(size)]
    scale = (-log_overlap(sites, sites, length).real / 2 / length).exp()
    return [site * scale for site in sites]


def _aligned(
    rings: Sequence[tuple[Sequence[Tensor], int]], *, uniform: bool
) -> tuple[list[list[torch.Tensor]], int]:
    """Return cells whose sites have the same levels, and the length that they fill."""
    cells = [[unit_scale(as_torch(site)) for site in cell] for cell, _ in rings]
    whole = [cell * repeats for cell, (_, repeats) in zip(cells, rings)]
    if len({tuple(site.shape[1] for site in sites) for sites in whole}) > 1:
        whole = [wire_sites(sites, most=2) for sites in whole]
    elif uniform and all(repeats > 1 for _, repeats in rings):
        return cells, len(whole[0])
    return whole, len(whole[0])


def superposed(
    rings: Sequence[tuple[Sequence[Tensor], int]], weights: torch.Tensor, *, is_open: bool
) -> tuple[list[torch.Tensor], int]:
    """Return the cell and the length of Σ weights · the normalised states.

    Each state is a cell with the number of its repeats.
    """
    cells, length = _aligned(rings, uniform=not weights.requires_grad)
    parts = [_normalised(cell, length) for cell in cells]
    repeats = length // len(parts[0])
    # In a uniform ring the one tensor takes a root of the weight.
    roots = weights if repeats == 1 else weights.to(torch.complex128) ** (1 / repeats)
    parts = [[root * first, *others] for root, (first, *others) in zip(roots, parts)]
    sites = []
    for tensors in zip(*parts):
        levels = zip(*(tensor.unbind(1) for tensor in tensors))
        sites.append(torch.stack([torch.block_diag(*level) for level in levels], dim=1))
    if is_open:
        sites[0] = sites[0].sum(dim=0, keepdim=True)
        sites[-1] = sites[-1].sum(dim=2, keepdim=True)
    return sites, length
