"""States as torch tensors that keep their gradients: sites by wire, overlaps, and dense vectors.

Overlaps form no dense vector, so any length will do.
"""

import math
from collections.abc import Sequence

import torch
from torch.linalg import vector_norm

from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import CANCELLED, balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import Tensor, Tensors, as_torch, zero_norm

MAX_DENSE_WIRES = 28
"""A complex vector of so many wires takes 4 GiB."""

_TINY = 1e-300  # stands in for zero in a divisor or a logarithm

Cell = Sequence[torch.Tensor]
"""Tensors that repeat around a ring. An open chain is a ring that closes by a bond of 1."""


def unit_scale(tensor: torch.Tensor, *, batched: bool = False) -> torch.Tensor:
    """Divide a tensor by the power of two just above its largest entry.

    That factor counts as a constant, which is right for a state whose norm is divided out later. In
    a batch, each sample along the first axis has its own factor.
    """
    first_axis = 1 if batched else 0
    axes = tuple(range(first_axis, tensor.ndim))
    largest = tensor.detach().abs().amax(dim=axes, keepdim=batched)
    exponent = torch.frexp(largest).exponent.double()
    half = exponent // 2  # two steps, since the whole factor may overflow
    return tensor * torch.exp2(-half) * torch.exp2(half - exponent)


def padded_site(tensor: torch.Tensor) -> torch.Tensor:
    """Pad the physical axis with zeros to a power of two."""
    physical = tensor.shape[1]
    missing = 2 ** qubits(physical) - physical
    if missing == 0:
        return tensor
    return torch.nn.functional.pad(tensor, (0, 0, 0, missing))  # (before, after), last axis first


def wire_sites(sites: Sequence[torch.Tensor], most: int = 4) -> list[torch.Tensor]:
    """Return the same state as complex tensors that each fill whole wires, of up to `most` levels.

    By default two wires stay together, because the bond inside a site may be short of rank, as in
    AKLT. Nothing is factorised, so the gradient is safe at any rank.
    """
    result: list[torch.Tensor] = []
    for site in sites:
        rest = padded_site(site).to(torch.complex128)
        if result and (rest.shape[1] == 1 or result[-1].shape[1] == 1):
            # A site of one level has no wire, and is merged with its neighbour.
            rest = torch.tensordot(result.pop(), rest, 1).flatten(1, 2)
        while rest.shape[1] > most:
            # The first wire gets an identity, which hands its bit on as part of the bond.
            left, _, right = rest.shape
            result.append(torch.eye(2 * left, dtype=rest.dtype).reshape(left, 2, -1))
            rest = rest.reshape(2 * left, -1, right)
        result.append(rest)
    return result


def trainable_wire_cell(cell: Sequence[Tensor]) -> list[torch.Tensor]:
    """Return a cell with a site for each wire, in the gauge that it has and with its gradient."""
    return wire_sites([unit_scale(as_torch(site)) for site in cell], most=2)


def fixed_wire_cell(tensors: Tensors) -> list[torch.Tensor]:
    """Return a frozen cell with a site for each wire, in a gauge that loses no precision."""
    cell = qubit_sites(balanced(tensors.cell))
    if len(cell[0]) == 1:
        cell = right_canonical(cell)
    return [as_torch(tensor) for tensor in cell]


def _without_norm(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a matrix divided by its norm, and the log of that norm, which counts as a constant."""
    norm = vector_norm(matrix.detach()).clamp_min(_TINY)
    return matrix / norm, norm.log()


def _cell_transfer(bras: Cell, kets: Cell, period: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the transfer matrix of two rings' first `period` sites, as `_without_norm` does."""
    size = len(bras[0]) * len(kets[0])
    # The axes are (both left bonds, bra's right bond, ket's right bond).
    transfer = torch.eye(size, dtype=torch.complex128).reshape(size, len(bras[0]), -1)
    log_norms = []
    for site in range(period):
        bra = bras[site % len(bras)].to(transfer.dtype)
        ket = kets[site % len(kets)].to(transfer.dtype)
        with_ket = (transfer @ ket.flatten(1)).reshape(size, -1, ket.shape[2])
        transfer, log_norm = _without_norm(bra.flatten(0, 1).mH @ with_ket)
        log_norms.append(log_norm)
    return transfer.flatten(1), torch.stack(log_norms).sum()


def log_overlap(bras: Cell, kets: Cell, length: int) -> torch.Tensor:
    """Return the complex logarithm of <bras|kets> for rings of `length` sites.

    If both are the same object, this is a squared norm, and one of zero is refused.
    """
    period = math.lcm(len(bras), len(kets))
    transfer, log_transfer_norm = _cell_transfer(bras, kets, period)
    # Raise it to the number of periods by squaring, along that number's binary digits.
    power = transfer
    log_power_norm = log_transfer_norm
    digits = f"{length // period:b}"
    for digit in digits[1:]:
        if digit == "1":
            power, log_norm = _without_norm(power @ power @ transfer)
            log_power_norm = 2 * log_power_norm + log_norm + log_transfer_norm
        else:
            power, log_norm = _without_norm(power @ power)
            log_power_norm = 2 * log_power_norm + log_norm
    if bras is kets and not power.detach().trace().abs() > CANCELLED:
        raise zero_norm()
    return (power.trace() + _TINY).log() + log_power_norm


def log_fidelity(first: Cell, second: Cell, length: int) -> torch.Tensor:
    """Return ln of the fidelity of two rings of `length` sites, each of any norm."""
    log_norms = log_overlap(first, first, length) + log_overlap(second, second, length)
    return (2 * log_overlap(first, second, length) - log_norms).real


def fidelity(first: Cell, second: Cell, length: int) -> torch.Tensor | float:
    """Return the fidelity of two rings: a torch scalar if it has a gradient, and else a float."""
    value = log_fidelity(first, second, length).exp()
    if value.requires_grad:
        return value
    return min(1.0, value.item())  # rounding may exceed 1


def _normalised_product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Return the normalised products of two batches of matrices. Refuse one that cancels."""
    product = left @ right
    with torch.no_grad():
        uncancelled = (vector_norm(left, dim=1) * vector_norm(right, dim=2)).sum(dim=1)
        norms = vector_norm(product, dim=(1, 2))
    if not (norms > CANCELLED * uncancelled).all():
        raise zero_norm()
    return product / norms[:, None, None]


def _merged(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return a run of tensors (batch, left, physical, right) as one, up to a positive factor."""
    if len(tensors) == 1:
        return tensors[0]
    middle = len(tensors) // 2
    left = _merged(tensors[:middle])
    right = _merged(tensors[middle:])
    product = _normalised_product(left.flatten(1, 2), right.flatten(2))
    return product.reshape(*left.shape[:2], -1, right.shape[3])


def contract(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the normalised vectors (batch, amplitude) of rings, or of chains with end bonds of 1.

    Each tensor has the axes (batch, left, physical, right).
    """
    is_complex = any(tensor.is_complex() for tensor in tensors)
    dtype = torch.complex128 if is_complex else torch.float64
    sites = [unit_scale(tensor.to(dtype), batched=True) for tensor in tensors]
    count, closing_bond = sites[0].shape[:2]
    if closing_bond > 1 or len(sites) == 1:
        # An identity, as a site of one level, leaves neither half empty.
        identity = torch.eye(closing_bond, dtype=dtype)[:, None]
        sites.append(identity.expand(count, -1, -1, -1))
    middle = len(sites) // 2
    left = _merged(sites[:middle])
    right = _merged(sites[middle:])
    # One product sums over both of the bonds that join the halves.
    vectors = _normalised_product(
        left.transpose(1, 2).flatten(2),  # (batch, physical, closing × middle)
        right.permute(0, 3, 1, 2).flatten(1, 2),  # (batch, closing × middle, physical)
    )
    return vectors.flatten(1) / vector_norm(vectors, dim=(1, 2))[:, None]


def dense_vector(cell: Sequence[Tensor], repeats: int, *, padded: bool) -> torch.Tensor:
    """Return the normalised amplitudes of the state that has a cell `repeats` times.

    If `padded`, each site is first padded to a power of two.
    """
    sites = [as_torch(tensor) for tensor in cell]
    if padded:
        sites = [padded_site(site) for site in sites]
    batch_of_one = [site[None] for site in sites]
    return contract(batch_of_one * repeats)[0]
