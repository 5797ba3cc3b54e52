"""The overlap of two states by contraction, in torch, at any length."""

import math
from collections.abc import Sequence

import torch

from pl_mpsprep._mps.canonical import CANCELLED, balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import Tensors, as_torch, zero_norm

Cell = Sequence[torch.Tensor]
"""Tensors that repeat around a ring. An open chain is a ring that closes by a bond of 1."""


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
