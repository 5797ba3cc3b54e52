"""Between an MPS and its dense vector, in torch, so that gradients pass both ways."""

import math
from collections.abc import Sequence
from typing import Any

import torch

from pl_mpsprep._autograd import final
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.canonical import CANCELLED, NEGLIGIBLE
from pl_mpsprep._mps.tensors import zero_norm

MAX_DENSE_WIRES = 28
_UNDERFLOW = 1e-100


def unit_scale(tensor: torch.Tensor) -> torch.Tensor:
    """Divide by about the largest entry, which is held constant: the norm is divided out later."""
    exponent = math.frexp(float(tensor.detach().abs().max()))[1]
    return tensor * 2.0 ** -(exponent // 2) * 2.0 ** -(exponent - exponent // 2)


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


def _product(left: torch.Tensor, right: torch.Tensor) -> torch.Tensor:
    """Multiply two matrices, and refuse a result that is only rounding error."""
    result = left @ right
    with torch.no_grad():
        norm = torch.linalg.vector_norm
        terms = norm(left, dim=0) @ norm(right, dim=1)
        size = float(norm(result))
    if not size > CANCELLED * float(terms):
        raise zero_norm()
    return result / size


def _blocked(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    if len(tensors) == 1:
        return tensors[0]
    left, right = _blocked(tensors[: len(tensors) // 2]), _blocked(tensors[len(tensors) // 2 :])
    return _product(left.flatten(0, 1), right.flatten(1)).reshape(len(left), -1, right.shape[2])


def contract(tensors: Sequence[torch.Tensor]) -> torch.Tensor:
    """Return the normalised vector of a ring, or of a chain whose end bonds are 1."""
    dtype = torch.complex128 if any(tensor.is_complex() for tensor in tensors) else torch.float64
    sites = [unit_scale(tensor.to(dtype)) for tensor in tensors]
    sites.append(torch.eye(sites[0].shape[0], dtype=dtype)[:, None])
    left, right = _blocked(sites[: len(sites) // 2]), _blocked(sites[len(sites) // 2 :])
    vector = _product(left.transpose(0, 1).flatten(1), right.permute(2, 0, 1).flatten(0, 1))
    return vector.flatten() / torch.linalg.vector_norm(vector)


class _Dominant(torch.autograd.Function):
    """The first left singular vectors of a matrix, differentiated as the subspace they span.

    Rotations within that subspace cancel in the MPS, so equal singular values do no harm unless
    they lie on both sides of the cut. There the truncation has no derivative, and the subspace is
    held fixed.
    """

    @staticmethod
    def forward(ctx: Any, matrix: torch.Tensor, *factors: Any) -> torch.Tensor:
        left, values, rank = factors
        ctx.save_for_backward(matrix, left, values)
        return left[:, :rank].clone()

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        matrix, left, values = ctx.saved_tensors
        rank = gradient.shape[1]
        values = torch.nn.functional.pad(values, (0, len(left) - len(values)))
        kept, cut = left[:, :rank], left[:, rank:]
        high, low = values[:rank], values[rank:, None]
        gaps = torch.where(high - low > NEGLIGIBLE * values[0], high**2 - low**2, torch.inf)
        mixing = cut.mH @ gradient / gaps
        result = cut @ (mixing @ (kept.mH @ matrix)) + kept @ (mixing.mH @ (cut.mH @ matrix))
        return final(result, matrix), None, None, None


def compress(
    vector: torch.Tensor, max_bond: int | None, max_error: float | None
) -> tuple[list[torch.Tensor], float]:
    """Return the tensors of a vector, padded to qubits and normalised, and 1 - fidelity.

    Both ends are swept towards the centre. Every cut is then a projection on its smaller side, so
    that nothing of the gradient is lost where nothing is cut, and the discarded weights add up.
    """
    sites = max(1, qubits(len(vector)))
    rest = unit_scale(torch.nn.functional.pad(vector, (0, (1 << sites) - len(vector))))
    rest = (rest / torch.linalg.vector_norm(rest)).reshape(1, -1, 1)
    halves: tuple[list[torch.Tensor], list[torch.Tensor]] = ([], [])
    error, cuts = 0.0, sites - 1
    for half, count in zip(halves, (sites // 2, (sites - 1) // 2)):
        for _ in range(count):
            matrix = rest.reshape(2 * len(rest), -1)
            tall = matrix.shape[0] > matrix.shape[1]
            # Torch's SVD turns subnormal complex numbers into NaN.
            numbers = matrix.detach() * (matrix.detach().abs() > _UNDERFLOW)
            left, values, _ = torch.linalg.svd(numbers, full_matrices=tall)
            tails = (values**2).flip(0).cumsum(0).flip(0)
            rank = min(len(values), max_bond or len(values))
            # Levels of weight zero still carry derivatives, so a trainable vector keeps them.
            if max_error or not vector.requires_grad:
                allowed = max(NEGLIGIBLE**2, ((max_error or 0.0) - error) / cuts)
                rank = min(rank, max(1, int((tails > allowed).sum())))
            error, cuts = error + float((values[rank:] ** 2).sum()), cuts - 1
            basis = _Dominant.apply(matrix, left, values, rank)
            half.append(basis.reshape(-1, 2, rank))
            rest = (basis.mH @ matrix).reshape(rank, -1, rest.shape[2])
        bits = (2,) * qubits(rest.shape[1])
        mirrored = rest.reshape(len(rest), *bits, -1).permute(*reversed(range(len(bits) + 2)))
        rest = mirrored.reshape(rest.shape[2], -1, len(rest))
    centre = rest / torch.linalg.vector_norm(rest)
    return [*halves[0], centre, *(tensor.permute(2, 1, 0) for tensor in halves[1][::-1])], error
