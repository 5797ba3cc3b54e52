"""States as torch tensors that keep their gradients.

Sites by wire, overlaps and sums form no dense vector, so any length will do. `contract` and
`compress` go to and from dense vectors, with a first axis for the batch on every tensor.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch

from pl_mpsprep._autograd import final
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import CANCELLED, balanced, qubit_sites, right_canonical
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensor, Tensors, as_torch, zero_norm

MAX_DENSE_WIRES = 28
_UNDERFLOW = 1e-100
_norm = torch.linalg.vector_norm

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
    size = _norm(matrix.detach()).clamp_min(1e-300)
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


def _product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Multiply matrices, and refuse a result that is only rounding error."""
    result = left @ right
    with torch.no_grad():
        terms = (_norm(left, dim=1) * _norm(right, dim=2)).sum(dim=1)
        sizes = _norm(result, dim=(1, 2))
    if not (sizes > CANCELLED * terms).all():
        raise zero_norm()
    return result / sizes[:, None, None]


def _blocked(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    if len(tensors) == 1:
        return tensors[0]
    left, right = _blocked(tensors[: len(tensors) // 2]), _blocked(tensors[len(tensors) // 2 :])
    product = _product(left.flatten(1, 2), right.flatten(2))
    return product.reshape(*left.shape[:2], -1, right.shape[3])


def contract(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the normalised vectors of rings, or of chains whose end bonds are 1."""
    dtype = torch.complex128 if any(tensor.is_complex() for tensor in tensors) else torch.float64
    sites = [unit_scale(tensor.to(dtype), batched=True) for tensor in tensors]
    count, bond = sites[0].shape[:2]
    if bond > 1 or len(sites) == 1:
        sites.append(torch.eye(bond, dtype=dtype)[:, None].expand(count, -1, -1, -1))
    left, right = _blocked(sites[: len(sites) // 2]), _blocked(sites[len(sites) // 2 :])
    vectors = _product(left.transpose(1, 2).flatten(2), right.permute(0, 3, 1, 2).flatten(1, 2))
    return vectors.flatten(1) / _norm(vectors, dim=(1, 2))[:, None]


class _Dominant(torch.autograd.Function):
    """The first left singular vectors of matrices, differentiated as the subspace they span.

    Rotations within that subspace cancel in the MPS, so equal singular values do no harm unless
    they lie on both sides of the cut. There the truncation has no derivative, and the subspace is
    held fixed. A sample whose rank is below the largest has zeros for its last columns.
    """

    @staticmethod
    def forward(ctx: Any, matrix: torch.Tensor, *factors: torch.Tensor) -> torch.Tensor:
        left, values, ranks = factors
        kept = torch.arange(left.shape[1]) < ranks[:, None]
        ctx.save_for_backward(matrix, left, values, kept)
        return (left * kept[:, None])[:, :, : int(ranks.max())]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        matrix, left, values, kept = ctx.saved_tensors
        rank = gradient.shape[2]
        high, low = values[:, None, :rank], values[:, :, None]
        across = (
            kept[:, None, :rank] & ~kept[:, :, None] & (high - low > NEGLIGIBLE * high[..., :1])
        )
        mixing = left.mH @ gradient * torch.where(across, 1 / (high**2 - low**2), 0)
        turn = left @ mixing @ left[:, :, :rank].mH
        return final((turn + turn.mH) @ matrix, matrix), None, None, None


def _left_vectors(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return all left singular vectors, and a value for each."""
    # Torch's factorisations turn subnormal complex numbers into NaN.
    matrix = matrix * (matrix.abs() > _UNDERFLOW)
    if matrix.shape[2] > 4 * matrix.shape[1]:
        matrix = torch.linalg.qr(matrix.mT, mode="r").R.mT
    left, values, _ = torch.linalg.svd(matrix, full_matrices=matrix.shape[1] > matrix.shape[2])
    return left, torch.nn.functional.pad(values, (0, left.shape[1] - values.shape[1]))


def compress(
    vectors: torch.Tensor, max_bond: int | None, max_error: float | None, noise: float = NEGLIGIBLE
) -> tuple[list[torch.Tensor], torch.Tensor]:
    """Return the tensors of vectors, padded to qubits and normalised, and 1 - fidelity.

    Both ends are swept towards the centre. Every cut is then a projection on its smaller side, so
    that nothing of the gradient is lost where nothing is cut, and the discarded weights add up.
    Schmidt values below `noise` are dropped.
    """
    count, sites = len(vectors), max(1, qubits(vectors.shape[1]))
    rest = torch.nn.functional.pad(vectors, (0, (1 << sites) - vectors.shape[1]))
    rest = unit_scale(rest, batched=True)
    rest = (rest / _norm(rest, dim=1, keepdim=True)).reshape(count, 1, -1, 1)
    halves: tuple[list[torch.Tensor], list[torch.Tensor]] = ([], [])
    errors, cuts = torch.zeros(count, dtype=torch.float64), sites - 1
    for half, steps in zip(halves, (sites // 2, (sites - 1) // 2)):
        for _ in range(steps):
            matrix = rest.reshape(count, 2 * rest.shape[1], -1)
            left, values = _left_vectors(matrix.detach())
            tails = torch.nn.functional.pad(values**2, (0, 1)).flip(1).cumsum(1).flip(1)
            ranks = torch.full((count,), min(*matrix.shape[1:], max_bond or math.inf))
            # Levels of weight zero still carry derivatives, so a trainable vector keeps them.
            if max_error or not vectors.requires_grad:
                allowed = (((max_error or 0.0) - errors) / cuts).clamp_min(noise**2)
                ranks = ranks.minimum((tails > allowed[:, None]).sum(dim=1).clamp_min(1))
            errors, cuts = errors + tails.gather(1, ranks[:, None])[:, 0], cuts - 1
            basis = _Dominant.apply(matrix, left, values, ranks)
            half.append(basis.reshape(count, -1, 2, basis.shape[2]))
            rest = (basis.mH @ matrix).reshape(count, basis.shape[2], -1, rest.shape[3])
        bits = (2,) * qubits(rest.shape[2])
        mirrored = rest.reshape(*rest.shape[:2], *bits, -1).permute(0, *range(len(bits) + 2, 0, -1))
        rest = mirrored.reshape(count, rest.shape[3], -1, rest.shape[1])
    centre = rest / _norm(rest, dim=(1, 2, 3), keepdim=True)
    return [*halves[0], centre, *(site.permute(0, 3, 2, 1) for site in halves[1][::-1])], errors
