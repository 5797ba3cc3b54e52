"""States as torch tensors that keep their gradients: sites by wire, overlaps, and dense vectors.

Overlaps form no dense vector, so any length will do.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch.linalg import vector_norm

from pl_mpsprep._checks import Refusal
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.alignment import aligned
from pl_mpsprep._mps.canonical import CANCELLED, balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import Tensor, Tensors, as_numpy, as_torch, zero_norm

MAX_DENSE_WIRES = 28
"""A complex vector of so many wires takes 4 GiB."""

_TINY = 1e-300  # stands in for zero in a divisor or a logarithm

# A ring's ‖ψ‖² is the trace of its transfer matrix. As shares of that matrix's norm:
_CANCELLING = 1e-5  # below this the trace has lost digits, which cutting the ring open saves
_IMPRECISE = 1e-10  # below this it has too few left
_MAX_CUT_OPEN = 2**24  # the entries of a ring that is cut open for that reason
_SITE_OVERHEAD = 2**10  # as many entries take about as long as the handling of one site

Cell = Sequence[torch.Tensor]
"""Tensors that repeat around a ring. An open chain is a ring that closes by a bond of 1."""


class Measured(NamedTuple):
    """A state in a form whose overlaps are precise, with ln ‖ψ‖². Both keep their gradients."""

    cell: Cell
    log_squared_norm: torch.Tensor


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


def common_dtype(tensors: Sequence[torch.Tensor]) -> torch.dtype:
    """Return the type in double precision that holds all these tensors, real if they all are."""
    if any(tensor.is_complex() for tensor in tensors):
        return torch.complex128
    return torch.float64


def padded_site(tensor: torch.Tensor) -> torch.Tensor:
    """Pad the physical axis with zeros to a power of two."""
    physical = tensor.shape[1]
    missing = 2 ** qubits(physical) - physical
    if missing == 0:
        return tensor
    return torch.nn.functional.pad(tensor, (0, 0, 0, missing))  # (before, after), last axis first


def wire_sites(
    sites: Sequence[torch.Tensor], most: int = 4, dtype: torch.dtype = torch.complex128
) -> list[torch.Tensor]:
    """Return the same state as tensors that each fill whole wires, of up to `most` levels.

    By default two wires stay together, because the bond inside a site may be short of rank, as in
    AKLT. Nothing is factorised, so the gradient is safe at any rank.
    """
    result: list[torch.Tensor] = []
    for site in sites:
        rest = padded_site(site).to(dtype)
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


def fixed_wire_cell(tensors: Tensors) -> list[torch.Tensor]:
    """Return a frozen cell with a site for each wire, in a gauge that loses no precision."""
    cell = balanced(tensors.cell)
    if len(cell[0]) == 1:
        by_wire = right_canonical(qubit_sites(cell))
    else:
        ring = aligned([as_torch(tensor) for tensor in cell])
        by_wire = qubit_sites([as_numpy(tensor) for tensor in ring])
    return [as_torch(tensor) for tensor in by_wire]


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


def _ring_transfer(bras: Cell, kets: Cell, length: int) -> tuple[torch.Tensor, torch.Tensor]:
    """Return the transfer matrix of two rings of `length` sites, as `_without_norm` does."""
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
    return power, log_power_norm


def log_overlap(bras: Cell, kets: Cell, length: int) -> torch.Tensor:
    """Return the complex logarithm of <bras|kets> for rings of `length` sites.

    If both are the same object, this is a squared norm, and one of zero is refused.
    """
    transfer, log_scale = _ring_transfer(bras, kets, length)
    if bras is kets and not transfer.detach().trace().abs() > CANCELLED:
        raise zero_norm()
    return (transfer.trace() + _TINY).log() + log_scale


def cut_open(sites: Cell) -> list[torch.Tensor]:
    """Return a ring as an open chain, each of whose bonds carries the closing bond too."""
    identity = torch.eye(len(sites[0]), dtype=sites[0].dtype)
    chain = [torch.kron(site.contiguous(), identity[:, None].to(site.dtype)) for site in sites]
    trace = identity.flatten()
    chain[0] = torch.tensordot(trace[None].to(chain[0].dtype), chain[0], 1)
    chain[-1] = chain[-1] @ trace[:, None].to(chain[-1].dtype)
    return chain


def measured(cell: Cell, length: int) -> Measured:
    """Return a ring of `length` sites with its norm. Its cell must not be skewed; see `aligned`.

    If the terms of its trace nearly cancel, a transfer matrix loses twice the digits that the
    amplitudes do. The ring is then cut open, which makes that a skew of the gauge.

    Raises:
        Refusal: if the norm is zero, or is lost in a ring that is too large to cut open.
    """
    transfer, log_scale = _ring_transfer(cell, cell, length)
    trace = transfer.trace().real
    if not trace > _CANCELLING:
        repeats = length // len(cell)
        cell_entries = sum(site.numel() * len(cell[0]) ** 2 + _SITE_OVERHEAD for site in cell)
        if repeats * cell_entries <= _MAX_CUT_OPEN:
            chain = aligned(cut_open(list(cell) * repeats))
            return Measured(chain, log_overlap(chain, chain, length).real)
    if not trace > _IMPRECISE:
        raise Refusal(
            "The ring's terms cancel to a state of norm zero, or so nearly that its overlaps "
            "cannot be found at this size. Check that its length fits its period."
        )
    return Measured(cell, trace.log() + log_scale)


def log_fidelity(first: Cell, second: Cell, length: int) -> torch.Tensor:
    """Return ln of the fidelity of two rings of `length` sites, of any norm but not skewed."""
    bra = measured(first, length)
    ket = measured(second, length)
    log_norms = bra.log_squared_norm + ket.log_squared_norm
    return 2 * log_overlap(bra.cell, ket.cell, length).real - log_norms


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


def _merged(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Return two tensors (batch, left, physical, right) as one, up to a positive factor."""
    product = _normalised_product(left.flatten(1, 2), right.flatten(2))
    return product.reshape(*left.shape[:2], -1, right.shape[3])


def contract(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the normalised vectors (batch, amplitude) of rings, or of chains with end bonds of 1.

    Each tensor has the axes (batch, left, physical, right).
    """
    dtype = common_dtype(tensors)
    sites = [unit_scale(tensor.to(dtype), batched=True) for tensor in tensors]
    count, closing_bond = sites[0].shape[:2]
    if closing_bond > 1 or len(sites) == 1:
        # An identity, as a site of one level, leaves neither half empty.
        identity = torch.eye(closing_bond, dtype=dtype)[:, None]
        sites.append(identity.expand(count, -1, -1, -1))
    middle = len(sites) // 2
    # Each half grows from its end. A run between two skewed bonds would suffer from both.
    left = sites[0]
    for site in sites[1:middle]:
        left = _merged(left, site)
    right = sites[-1]
    for site in reversed(sites[middle:-1]):
        right = _merged(site, right)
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
