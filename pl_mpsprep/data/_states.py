"""Vectors and images as compressed states."""

from typing import Any

import numpy as np

from pl_mpsprep._mps.features import as_array, each
from pl_mpsprep._mps.tensors import as_precise
from pl_mpsprep._mps.value import MPS, truncation
from pl_mpsprep._types import Encoding, Order
from pl_mpsprep.data._images import channel_place, flatten_image, has_colours_last


def _is_vector(shape: tuple[int, ...]) -> bool:
    return len(shape) == 1 or (len(shape) == 2 and 1 in shape)


def as_vector(sample: Any) -> Any:
    """Return a sample as it is, if it has one axis, or is a row or a column."""
    if not _is_vector(shape := tuple(np.shape(sample))):
        raise ValueError(
            f"It has shape {shape}, but a batch of vectors has the axes (samples, features). Put "
            "a single vector in a list, and turn images into vectors by flatten_image."
        )
    return sample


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
    limits = truncation(max_bond, max_error)
    return list(each(batch, lambda sample: MPS.from_vector(as_vector(sample), *limits)))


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
        raise ValueError(
            "One image has the axes (height, width), and one more only if channel_axis names it: "
            "-1 for (height, width, channels), -3 for (channels, height, width). This has "
            f"{vector.ndim + 1 + (channel_axis is not None)} axes. A batch has one more, in front, "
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
    limits = truncation(max_bond, max_error)
    place = None if channel_axis is None else channel_place(channel_axis, 4)

    def state(image: Any) -> MPS:
        return from_image(image, *limits, order=order, encoding=encoding, channel_axis=place)

    return list(each(batch, state, colour=has_colours_last(place)))
