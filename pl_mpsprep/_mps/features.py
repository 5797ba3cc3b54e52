"""A batch of feature vectors as states: checked, padded and compressed all at once."""

from typing import Any

import torch

from pl_mpsprep._mps.dense import MAX_DENSE_WIRES, compress, contract
from pl_mpsprep._mps.tensors import as_torch, noise_of, numbers


def feature_rows(name: str, features: Any, width: int | None, pad_with: Any = 0) -> torch.Tensor:
    """Return features (…, n) as the rows of a matrix, padded to fill `width` wires if given."""
    tensor = as_torch(numbers(name, features))
    if tensor.ndim < 1 or not tensor.numel():
        raise ValueError(f"{name} needs the shape (…, features); got {tuple(tensor.shape)}.")
    rows = tensor.reshape(-1, tensor.shape[-1])
    if width is None:
        return rows
    if rows.shape[1] > 1 << width or width > MAX_DENSE_WIRES:
        raise ValueError(
            f"{name} has {rows.shape[1]} features for {width} wires; check wires. They hold up to "
            f"2^{width}, and a dense vector is limited to {MAX_DENSE_WIRES}."
        )
    filler = as_torch(numbers("pad_with", pad_with)).expand(len(rows), (1 << width) - rows.shape[1])
    return torch.cat([rows, filler], dim=1) if filler.numel() else rows


def check_norms(name: str, rows: torch.Tensor) -> None:
    """Refuse a row of zeros."""
    if len(empty := torch.nonzero(~rows.detach().ne(0).any(dim=1))):
        raise ValueError(
            f"Sample {int(empty[0])} of {name} has norm zero; give it a non-zero entry."
        )


def loaded(
    rows: torch.Tensor, max_bond: int | None, max_error: float | None, given: Any
) -> torch.Tensor:
    """Return each row compressed and normalised, at the precision in which it was `given`."""
    return contract(compress(rows, max_bond, max_error, noise_of(given))[0])
