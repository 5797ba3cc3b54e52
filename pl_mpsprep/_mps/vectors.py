"""Compress dense vectors into open chains of qubits, with gradients through the truncation.

Both ends are swept towards the centre. Every cut is then a projection on its smaller side, so that
nothing of the gradient is lost where nothing is cut, and the discarded weights add up.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch.linalg import vector_norm
from torch.nn.functional import pad

from pl_mpsprep._autograd import final
from pl_mpsprep._linalg import qubits
from pl_mpsprep._mps.live import unit_scale
from pl_mpsprep._mps.tensors import NEGLIGIBLE, Tensor, as_numpy, as_torch

_UNDERFLOW = 1e-100  # smaller entries are taken for zero, as their products may be subnormal
_WIDE = 4  # with more columns than this for each row, a QR before the SVD saves time


def compress(
    vectors: torch.Tensor, max_bond: int | None, max_error: float | None, noise: float = NEGLIGIBLE
) -> tuple[list[torch.Tensor], torch.Tensor]:
    """Return vectors (batch, amplitude) as chains, and 1 - fidelity for each.

    The vectors are padded to a power of two and normalised. Each tensor has the axes (batch, left,
    2, right). `max_bond` wins over `max_error`, and Schmidt values below `noise` are dropped.
    """
    width = max(1, qubits(vectors.shape[1]))
    splitter = _Splitter(vectors, width, max_bond, max_error, noise)
    from_left = [splitter.split_first_site() for _ in range(width // 2)]
    splitter.mirror()
    from_right = [splitter.split_first_site() for _ in range((width - 1) // 2)]
    splitter.mirror()
    centre = splitter.rest / vector_norm(splitter.rest, dim=(1, 2, 3), keepdim=True)
    right_half = [site.permute(0, 3, 2, 1) for site in reversed(from_right)]
    return [*from_left, centre, *right_half], splitter.errors


def compressed_vector(
    vector: Tensor, max_bond: int | None, max_error: float | None, noise: float
) -> tuple[Sequence[Tensor], float]:
    """Return `compress` of one vector, as torch tensors or as arrays, whichever it is itself."""
    batch, errors = compress(as_torch(vector)[None], max_bond, max_error, noise)
    tensors = [tensor[0] for tensor in batch]
    if isinstance(vector, torch.Tensor):
        return tensors, float(errors)
    return [as_numpy(tensor) for tensor in tensors], float(errors)


class _Splitter:
    """Splits sites off a batch of vectors, one wire at a time.

    Attributes:
        rest: what is not split yet, with the axes (batch, left, its wires, right).
        errors: the weight that each vector has lost so far.
    """

    def __init__(
        self,
        vectors: torch.Tensor,
        width: int,
        max_bond: int | None,
        max_error: float | None,
        noise: float,
    ) -> None:
        count, size = vectors.shape
        rest = pad(vectors, (0, 2**width - size))
        rest = unit_scale(rest, batched=True)
        rest = rest / vector_norm(rest, dim=1, keepdim=True)
        self.rest = rest.reshape(count, 1, -1, 1)
        self.errors = torch.zeros(count, dtype=torch.float64)
        self._cuts_left = width - 1
        self._max_bond = max_bond
        self._max_error = 0.0 if max_error is None else max_error
        self._noise = noise
        # Levels of weight zero still carry derivatives, so a trainable vector keeps them.
        self._keeps_empty_levels = vectors.requires_grad and not max_error

    def split_first_site(self) -> torch.Tensor:
        """Return the left-canonical tensor of the first wire of `rest`, and take it off that."""
        count, left, _, right = self.rest.shape
        matrix = self.rest.reshape(count, 2 * left, -1)
        singular_vectors, values = _left_singular_vectors(matrix.detach())
        # tails[:, r] is the weight that is lost at rank r, up to the full rank, which loses none.
        tails = pad(values**2, (0, 1)).flip(1).cumsum(1).flip(1)
        ranks = self._ranks(tails, full_rank=min(matrix.shape[1:]))
        self.errors = self.errors + tails.gather(1, ranks[:, None])[:, 0]
        self._cuts_left -= 1
        basis = _Dominant.apply(matrix, singular_vectors, values, ranks)
        bond = basis.shape[2]
        site = basis.reshape(count, left, 2, bond)
        self.rest = (basis.mH @ matrix).reshape(count, bond, -1, right)
        return site

    def _ranks(self, tails: torch.Tensor, full_rank: int) -> torch.Tensor:
        """Return each vector's rank at a cut, which may lose an even share of the error left."""
        cap = min(full_rank, self._max_bond) if self._max_bond else full_rank
        ranks = torch.full((len(tails),), cap)
        if self._keeps_empty_levels:
            return ranks
        share = (self._max_error - self.errors) / self._cuts_left
        allowed = share.clamp_min(self._noise**2)
        needed = (tails > allowed[:, None]).sum(dim=1).clamp_min(1)
        return ranks.minimum(needed)

    def mirror(self) -> None:
        """Read `rest` from its other end: swap its two bonds, and reverse its wires."""
        count, left, levels, right = self.rest.shape
        wire_axes = (2,) * qubits(levels)
        by_wire = self.rest.reshape(count, left, *wire_axes, right)
        backwards = range(by_wire.ndim - 1, 0, -1)  # every axis but the batch's
        self.rest = by_wire.permute(0, *backwards).reshape(count, right, -1, left)


def _left_singular_vectors(matrix: torch.Tensor) -> tuple[torch.Tensor, torch.Tensor]:
    """Return a full unitary of left singular vectors for each matrix of a batch, and their values.

    The vectors beyond the number of columns have the value 0.
    """
    _, rows, columns = matrix.shape
    # Torch's factorisations turn subnormal complex numbers into NaN, so tiny entries are masked.
    mask = matrix.abs() > _UNDERFLOW
    matrix = matrix * mask
    del mask  # which is as large as the vectors
    if columns > _WIDE * rows:  # the square L of matrix = LQ has the same vectors and values
        matrix = torch.linalg.qr(matrix.mT, mode="r").R.mT
    vectors, values, _ = torch.linalg.svd(matrix, full_matrices=rows > columns)
    return vectors, pad(values, (0, rows - values.shape[1]))


class _Dominant(torch.autograd.Function):
    """The first left singular vectors of matrices, differentiated as the subspace they span.

    Rotations within that subspace cancel in the MPS, so equal singular values do no harm unless
    they lie on both sides of the cut. There the truncation has no derivative, and the subspace is
    held fixed. A sample whose rank is below the largest has zeros for its last columns.
    """

    @staticmethod
    def forward(
        ctx: Any,
        matrix: torch.Tensor,
        vectors: torch.Tensor,
        values: torch.Tensor,
        ranks: torch.Tensor,
    ) -> torch.Tensor:
        """Return the first `ranks` of the `vectors` that `_left_singular_vectors` found."""
        kept = torch.arange(vectors.shape[1]) < ranks[:, None]  # (batch, vector)
        ctx.save_for_backward(matrix, vectors, values, kept)
        masked = vectors * kept[:, None]
        return masked[:, :, : int(ranks.max())]

    @staticmethod
    def backward(ctx: Any, gradient: torch.Tensor) -> tuple[torch.Tensor | None, ...]:
        """Return the gradient of the matrix M, by first-order perturbation theory of ρ = M M†.

        A kept vector u_j moves by Σ_i u_i <u_i|dρ|u_j> / (s_j² - s_i²), over the dropped u_i.
        """
        matrix, vectors, values, kept = ctx.saved_tensors
        rank = gradient.shape[2]
        # These broadcast to the axes (batch, i, j).
        values_i = values[:, :, None]
        values_j = values[:, None, :rank]
        crosses_cut = kept[:, None, :rank] & ~kept[:, :, None]
        is_gapped = values_j - values_i > NEGLIGIBLE * values_j[..., :1]
        inverse_gaps = torch.where(crosses_cut & is_gapped, 1 / (values_j**2 - values_i**2), 0)
        mixing = (vectors.mH @ gradient) * inverse_gaps
        density_gradient = vectors @ mixing @ vectors[:, :, :rank].mH
        matrix_gradient = (density_gradient + density_gradient.mH) @ matrix
        return final(matrix_gradient, matrix), None, None, None
