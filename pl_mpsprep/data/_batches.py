"""A user's batch, sample by sample, with errors that give the sample's index."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any, TypeVar

import numpy as np

from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.tensors import as_numpy, numbers, unwrapped

_Result = TypeVar("_Result")


def each(batch: Any, convert: Callable[[Any], _Result]) -> Iterator[_Result]:
    """Yield `convert` of each sample of an array, list, frame, tensor or iterator."""
    samples = unwrapped(batch)
    is_scalar = getattr(samples, "ndim", None) == 0
    is_listed = isinstance(samples, Iterable) or hasattr(samples, "__getitem__")
    if is_scalar or not is_listed or isinstance(samples, Mapping | str):
        raise ValueError(
            f"The batch must be an array or a list of samples; got {type(batch).__name__}."
        )
    for index, sample in enumerate(samples):
        try:
            yield convert(sample)
        except ValueError as error:
            raise ValueError(f"Item {index} of the batch: {error}") from None


def is_vector(shape: tuple[int, ...]) -> bool:
    """Tell whether a shape has one axis, or is that of a row or a column."""
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape)


def as_vector(sample: Any) -> Any:
    """Return a sample as it is, if it has the shape of a vector."""
    if not is_vector(shape := tuple(np.shape(sample))):
        raise ValueError(
            f"It has shape {shape}, but a batch of vectors has the axes (samples, features). Put "
            "a single vector in a list, and turn images into vectors by flatten_image."
        )
    return sample


def checked_rows(
    batch: Any, width: int | None = None, check: Callable[[Array], object] = len
) -> Iterator[Array]:
    """Yield each vector of a batch in double precision, normalised and padded to `width` wires.

    Without a width, the first sample sets it. All must be equally long. Only one is held at a time.
    `check` may refuse a vector for a further reason.
    """
    length = None

    def row(sample: Any) -> Array:
        nonlocal length
        vector = as_numpy(numbers("The vector", as_vector(sample))).ravel()
        length = length or len(vector)
        wires = width or max(1, qubits(length))
        if len(vector) != length:
            raise ValueError(f"It has {len(vector)} features, but the first has {length}.")
        if length > 1 << wires:
            raise ValueError(f"It has {length} features, but {wires} wires hold {1 << wires}.")
        if not vector.any():
            raise ValueError("The vector has norm zero; give it a non-zero entry.")
        check(vector)
        padded = np.zeros(1 << wires, vector.dtype)
        padded[:length] = vector / np.abs(vector).max()  # so that no square overflows
        return padded / np.linalg.norm(padded)

    return each(batch, row)
