"""Vectors and images as states, one or a batch at a time."""

from collections.abc import Callable
from typing import Any

import numpy as np

from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.features import as_array, each
from pl_mpsprep._mps.tensors import as_numpy, as_precise, numbers
from pl_mpsprep._state.mps import MPS, truncation
from pl_mpsprep._types import Encoding, Order
from pl_mpsprep.data._images import channel_place, flatten_image, has_colours_last


def _is_vector(shape: tuple[int, ...]) -> bool:
    """Tell whether a shape has one axis, or is that of a row or a column."""
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape)


def as_vector(sample: Any) -> Any:
    """Return a sample as it is. Raise ValueError unless it is flat, a row or a column."""
    shape = tuple(np.shape(sample))
    if not _is_vector(shape):
        raise ValueError(
            f"It has shape {shape}, but a batch of vectors has the axes (samples, features). Put "
            "a single vector in a list, and turn images into vectors by flatten_image."
        )
    return sample


def checked_samples(
    batch: Any, width: int | None = None, inspect: Callable[[Array], None] | None = None
) -> list[Any]:
    """Return the vectors of a batch as they were given, which takes the least memory.

    ValueError is raised unless all are equally long, non-zero, and fit `width` wires if that is
    given. `inspect` is called once on each in turn, as a flat array. It may raise to refuse that
    sample, or note something of it for the caller; its result is ignored.
    """
    length = None  # of the first

    def checked(sample: Any) -> Any:
        nonlocal length
        vector = as_numpy(numbers("The vector", as_vector(sample))).ravel()
        if length is None:
            length = len(vector)
        if len(vector) != length:
            raise ValueError(f"It has {len(vector)} features, but the first has {length}.")
        if width is not None and length > 2**width:
            raise ValueError(f"It has {length} features, but {width} wires hold {2**width}.")
        if not vector.any():
            raise ValueError("The vector has norm zero; give it a non-zero entry.")
        if inspect is not None:
            inspect(vector)
        return sample

    return list(each(batch, checked))


def from_vectors(
    batch: Any, max_bond: int | None = None, max_error: float | None = None
) -> list[MPS]:
    """Return `MPS.from_vector` of each sample of a batch.

    Args:
        batch: an array, a sparse matrix, a data frame, a list, a torch data set or loader, or a
            stream. It is read once.
        max_bond, max_error: the limits of each compression.

    Returns:
        A state for each sample. Gradients reach torch input.

    Raises:
        ValueError: with the index of a sample that is zero, masked, not finite or no vector.

    >>> [state.to_vector().round(2).tolist() for state in mp.data.from_vectors([[3, 4], [0, 2]])]
    [[0.6, 0.8], [0.0, 1.0]]
    """
    max_bond, max_error = truncation(max_bond, max_error)

    def state(sample: Any) -> MPS:
        return MPS.from_vector(as_vector(sample), max_bond, max_error)

    return list(each(batch, state))


def from_image(
    image: Any,
    max_bond: int | None = None,
    max_error: float | None = None,
    *,
    order: Order = "interleaved",
    encoding: Encoding = "amplitude",
    channel_axis: int | None = None,
) -> MPS:
    """Return the state of one image, whose amplitudes are those of `flatten_image`.

    Args:
        image: (height, width), with the colours on one more axis if `channel_axis` names it.
        max_bond, max_error: the limits of `MPS.compress`.
        order, encoding, channel_axis: as for `flatten_image`.

    Raises:
        ValueError: for other axes, or a pixel that is masked or not finite.

    >>> mp.data.from_image(np.tri(64))
    MPS(sites=12, wires=12, max_bond=3, periodic=False)
    """
    image = as_array("The image", image, colour=has_colours_last(channel_axis))
    vector = flatten_image(image, order=order, encoding=encoding, channel_axis=channel_axis)
    if not _is_vector(tuple(vector.shape)):
        batch_axes = vector.ndim - 1
        image_axes = 2 if channel_axis is None else 3
        raise ValueError(
            "One image has the axes (height, width), and one more only if channel_axis names it: "
            "-1 for (height, width, channels), -3 for (channels, height, width). This has "
            f"{batch_axes + image_axes} axes. A batch has one more, in front, "
            "and goes to from_images."
        )
    return MPS.from_vector(as_precise(vector, image), max_bond, max_error)


def from_images(
    batch: Any,
    max_bond: int | None = None,
    max_error: float | None = None,
    *,
    order: Order = "interleaved",
    encoding: Encoding = "amplitude",
    channel_axis: int | None = None,
) -> list[MPS]:
    """Return `from_image` of each image in a batch.

    Args:
        batch: the images, in any container that `from_vectors` takes.
        max_bond, max_error: the limits of `MPS.compress`.
        order, encoding, channel_axis: as for `flatten_image`.

    Raises:
        ValueError: for an image that `from_image` refuses.

    >>> [state.max_bond for state in mp.data.from_images([np.ones((8, 8)), np.tri(8)])]
    [1, 3]
    """
    max_bond, max_error = truncation(max_bond, max_error)
    place = None
    if channel_axis is not None:
        place = channel_place(channel_axis, axes=4)  # the batch's one, and an image's three

    def state(image: Any) -> MPS:
        return from_image(
            image, max_bond, max_error, order=order, encoding=encoding, channel_axis=place
        )

    return list(each(batch, state, colour=has_colours_last(place)))
