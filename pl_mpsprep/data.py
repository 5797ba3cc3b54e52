"""Classical data as matrix product states: batches of vectors, and images.

Gradients reach torch input. Compress fixed data once, and hand the states to `MPSLayer` or
`MPSStatePrep` in every epoch.

>>> import numpy as np
>>> import pl_mpsprep as mp
>>> ramp = np.add.outer(np.arange(8.0), np.arange(8.0))
>>> (state,) = mp.data.from_images([ramp], max_bond=2)
>>> state.num_wires, state.truncation_error < 1e-12
(6, True)
"""

from typing import Any

import numpy as np
import torch

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.tensors import Tensor, as_numpy, as_precise, as_torch, numbers
from pl_mpsprep._mps.value import MPS, truncation

__all__ = ["flatten_image", "from_image", "from_images", "from_vectors", "unflatten_image"]

_ORDERS = ("interleaved", "row_major")


def from_vectors(
    batch: Any, max_bond: int | None = None, max_error: float | None = None
) -> list[MPS]:
    """Return `MPS.from_vector` of each row."""
    truncation(max_bond, max_error)
    states = []
    for row, vector in enumerate(batch):
        try:
            states.append(MPS.from_vector(vector, max_bond, max_error))
        except ValueError as error:
            raise ValueError(f"Item {row} of the batch: {error}") from None
    return states


def from_image(
    image: Any,
    max_bond: int | None = None,
    max_error: float | None = None,
    *,
    order: str = "interleaved",
) -> MPS:
    """Return the state whose amplitudes are the pixels of one (height, width) image."""
    return MPS.from_vector(
        as_precise(flatten_image(image, order=order), image), max_bond, max_error
    )


def from_images(
    batch: Any,
    max_bond: int | None = None,
    max_error: float | None = None,
    *,
    order: str = "interleaved",
) -> list[MPS]:
    """Return `from_image` of each image in a batch."""
    return from_vectors(
        (as_precise(flatten_image(image, order=order), image) for image in batch),
        max_bond,
        max_error,
    )


def _positions(height: int, width: int, order: str) -> tuple[Array, int]:
    """Return the amplitude that each pixel takes, and the number of amplitudes."""
    rows, columns = qubits(height), qubits(width)
    bits = list(range(rows + columns))
    if one_of("order", order, _ORDERS) == "interleaved":
        bits.sort(key=lambda bit: bit - rows if bit < rows else bit - rows - columns)
    size = 1 << len(bits)
    grid = np.arange(size).reshape((2,) * len(bits)).transpose(np.argsort(bits))
    return grid.reshape(1 << rows, 1 << columns)[:height, :width], size


def flatten_image(image: Any, *, order: str = "interleaved") -> Tensor:
    """Return the pixels of images (…, height, width) as vectors, each side padded to 2^n.

    "interleaved" alternates the bits of row and column from coarse to fine, so that nearby pixels
    share most wires and smooth images compress well. "row_major" puts the row's bits first.
    """
    pixels = as_torch(numbers("The image", image))
    if pixels.ndim < 2 or 0 in pixels.shape[-2:]:
        raise ValueError(f"The image needs the axes (height, width); got {tuple(pixels.shape)}.")
    positions, size = _positions(pixels.shape[-2], pixels.shape[-1], order)
    vector = pixels.new_zeros((*pixels.shape[:-2], size))
    vector[..., torch.tensor(positions)] = pixels
    return vector if isinstance(image, torch.Tensor) else as_numpy(vector)


def unflatten_image(vector: Any, shape: tuple[int, int], *, order: str = "interleaved") -> Tensor:
    """Invert `flatten_image` for images of the given (height, width)."""
    amplitudes = numbers("The vector", vector)
    positions, size = _positions(whole("height", shape[0]), whole("width", shape[1]), order)
    if amplitudes.shape[-1:] != (size,):
        raise ValueError(f"An image of shape {shape} takes a vector of {size} amplitudes.")
    return amplitudes[..., positions]
