"""Between an MPS and its dense vector, in torch, so that gradients pass both ways.

Everything here takes a batch: each tensor and vector has a first axis that counts the samples.
"""

import math
from collections.abc import Sequence
from typing import Any

import torch

from pl_mpsprep._autograd import final
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import CANCELLED
from pl_mpsprep._mps.live import unit_scale
from pl_mpsprep._mps.tensors import NEGLIGIBLE, zero_norm

MAX_DENSE_WIRES = 28
_UNDERFLOW = 1e-100
_norm = torch.linalg.vector_norm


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
        mixing = left.mH @ gradient / torch.where(across, high**2 - low**2, torch.inf)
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
