"""States as torch tensors that keep their gradients: their sites by wire, overlaps and sums.

Nothing here forms a dense vector, so any length will do.
"""

import math
from collections.abc import Sequence

import torch

from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import CANCELLED, balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import Tensor, Tensors, as_torch, zero_norm

Cell = Sequence[torch.Tensor]
"""Tensors that repeat around a ring. An open chain is a ring that closes by a bond of 1."""


def unit_scale(tensor: torch.Tensor, *, batched: bool = False) -> torch.Tensor:
    """Divide by about the largest entry, which is held constant: the norm is divided out later.

    In a batch, each sample along the first axis has its own factor.
    """
    largest = tensor.detach().abs().amax(dim=tuple(range(batched, tensor.ndim)), keepdim=batched)
    exponent = torch.frexp(largest).exponent.double()
    half = exponent // 2  # two steps, since the whole factor may overflow
    return tensor * torch.exp2(-half) * torch.exp2(half - exponent)


def padded_site(tensor: torch.Tensor) -> torch.Tensor:
    """Pad the physical axis with zeros to a power of two."""
    missing = (1 << qubits(tensor.shape[1])) - tensor.shape[1]
    return torch.nn.functional.pad(tensor, (0, 0, 0, missing)) if missing else tensor


def wire_sites(sites: Sequence[torch.Tensor], most: int = 4) -> list[torch.Tensor]:
    """Return complex tensors that each fill whole wires, with `most` levels or fewer.

    Two wires stay together because the bond inside a site may be short of rank, as in AKLT.
    """
    result: list[torch.Tensor] = []
    for site in sites:
        rest = padded_site(site).to(torch.complex128)
        if result and 1 in (rest.shape[1], result[-1].shape[1]):
            rest = torch.tensordot(result.pop(), rest, 1).flatten(1, 2)
        while rest.shape[1] > most:
            result.append(torch.eye(2 * len(rest), dtype=rest.dtype).reshape(len(rest), 2, -1))
            rest = rest.reshape(2 * len(rest), -1, rest.shape[2])
        result.append(rest)
    return result


def _rescaled(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    size = torch.linalg.vector_norm(matrix.detach()).clamp_min(1e-300)
    return matrix / size, size.log()


def log_overlap(bras: Cell, kets: Cell, length: int) -> torch.Tensor:
    """Return the complex logarithm of <bras|kets> for rings of `length` sites."""
    period, size = math.lcm(len(bras), len(kets)), len(bras[0]) * len(kets[0])
    around = torch.eye(size, dtype=torch.complex128).reshape(size, len(bras[0]), -1)
    logs = []
    for site in range(period):
        bra, ket = (cell[site % len(cell)].to(around.dtype) for cell in (bras, kets))
        half = (around @ ket.flatten(1)).reshape(size, -1, ket.shape[2])
        around, log = _rescaled(bra.flatten(0, 1).mH @ half)
        logs.append(log)
    cell, cell_log = around.flatten(1), torch.stack(logs).sum()
    total, total_log = cell, cell_log
    for bit in f"{length // period:b}"[1:]:
        total, log = _rescaled(total @ total @ cell if bit == "1" else total @ total)
        total_log = 2 * total_log + log + cell_log * int(bit)
    if bras is kets and not total.detach().trace().abs() > CANCELLED:
        raise zero_norm()
    return (total.trace() + 1e-300).log() + total_log


def log_fidelity(first: Cell, second: Cell, length: int) -> torch.Tensor:
    """Return ln of the fidelity of two states, each of any norm."""
    norms = log_overlap(first, first, length) + log_overlap(second, second, length)
    return (2 * log_overlap(first, second, length) - norms).real


def conditioned(tensors: Tensors) -> list[torch.Tensor]:
    """Return the cell with a site for each wire, in a gauge that loses no precision."""
    cell = qubit_sites(balanced(tensors.cell))
    if len(cell[0]) == 1:
        cell = right_canonical(cell)
    return [as_torch(tensor) for tensor in cell]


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

    Each state is a cell with the number of its repeats. The bonds are the direct sums of theirs.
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
