"""Vectors and images as compressed states."""

from typing import Any

from pl_mpsprep._mps.tensors import as_precise
from pl_mpsprep._mps.value import MPS, truncation
from pl_mpsprep.data._batches import as_vector, each, is_vector
from pl_mpsprep.data._images import channel_place, flatten_image


def from_vectors(
    batch: Any, max_bond: int | None = None, max_error: float | None = None
) -> list[MPS]:
    """Return `MPS.from_vector` of each row of an array, a list, a tensor or a data frame."""
    limits = truncation(max_bond, max_error)
    return list(each(batch, lambda sample: MPS.from_vector(as_vector(sample), *limits)))


def from_image(
    image: Any,
    max_bond: int | None = None,
    max_error: float | None = None,
    *,
    order: str = "interleaved",
    encoding: str = "amplitude",
    channel_axis: int | None = None,
) -> MPS:
    """Return the state of one image, whose amplitudes are those of `flatten_image`."""
    vector = flatten_image(image, order=order, encoding=encoding, channel_axis=channel_axis)
    if not is_vector(tuple(vector.shape)):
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
    order: str = "interleaved",
    encoding: str = "amplitude",
    channel_axis: int | None = None,
) -> list[MPS]:
    """Return `from_image` of each image in a batch."""
    limits = truncation(max_bond, max_error)
    place = None if channel_axis is None else channel_place(channel_axis, 4)

    def state(image: Any) -> MPS:
        return from_image(image, *limits, order=order, encoding=encoding, channel_axis=place)

    return list(each(batch, state))
