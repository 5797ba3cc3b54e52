"""Images as vectors of amplitudes, and both as states. An image's wires are, from the first:

    FRQI's one wire, if any | the bits of the channel, if any | the bits of the position

FRQI is from Le, Dong and Hirota, "A flexible representation of quantum images for polynomial
preparation, image compression, and processing operations".
"""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any

import numpy as np
import torch

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.features import as_array, each, gathered
from pl_mpsprep._mps.tensors import as_numpy, as_precise, as_torch, numbers
from pl_mpsprep._state.mps import MPS, truncation
from pl_mpsprep._types import Encoding, Order

_ORDERS = ("interleaved", "row_major")
_ENCODINGS = ("amplitude", "frqi")
_OVERSHOOT = 1e-6  # of [0, 1], which resizing in single precision may leave


def _channel_place(channel_axis: Any, axes: int) -> int:
    """Return the channels' axis, counted from the end of an array with so many `axes`.

    In a batch the channels are first or last in each image, so a count of the image's own axes
    cannot be mistaken for one of the batch's, and both are taken.
    """
    places = {-3: -3, -2: -2, -1: -1, 0: -3, 2: -1, axes - 3: -3, axes - 1: -1}
    places |= {1: -2} if axes == 3 else {}
    is_whole = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
    if axes < 3 or not is_whole or channel_axis not in places:
        raise ValueError(
            "channel_axis must be one of an image's three axes, such as -1 for (height, width, "
            f"channels) or -3 for (channels, height, width); got {channel_axis!r} for {axes} axes."
        )
    return places[channel_axis]


def _has_colours_last(channel_axis: Any) -> bool:
    """Tell whether the channels are where Pillow has them, in one image or in a list."""
    return channel_axis in (-1, 2, 3)


def _positions(channels: int, height: int, width: int, order: str) -> tuple[Array, int]:
    """Return the amplitude that each channel of each pixel takes, and the number of amplitudes."""
    rows, columns = qubits(height), qubits(width)
    bits = list(range(rows + columns))
    if one_of("order", order, _ORDERS) == "interleaved":
        bits.sort(key=lambda bit: bit - rows if bit < rows else bit - rows - columns)
    size = 1 << len(bits)
    grid = np.arange(size).reshape((2,) * len(bits)).transpose(np.argsort(bits))
    plane = grid.reshape(1 << rows, 1 << columns)[:height, :width]
    return np.add.outer(size * np.arange(channels), plane), size << qubits(channels)


def _brightness(pixels: torch.Tensor, dtype: Any) -> torch.Tensor:
    """Return pixels on the scale from 0 to 1, by the type in which they were given."""
    kind = str(dtype).removeprefix("torch.") if isinstance(dtype, torch.dtype) else dtype.name
    if pixels.is_complex():
        raise ValueError("encoding='frqi' takes real pixels; got complex ones.")
    white = np.iinfo(kind).max if "int" in kind else 1
    low, high = map(float, pixels.detach().aminmax()) if pixels.numel() else (0, 0)
    if 0 < high < 1 << 16 < white:
        raise ValueError(
            f"encoding='frqi' divides pixels of type {kind} by {white:.3g}, which would make this "
            "image black. Cast it to uint8 or uint16, or divide it by the value of white."
        )
    if low < -_OVERSHOOT or high > white + _OVERSHOOT:
        raise ValueError(
            f"encoding='frqi' takes pixels from 0 to {white}, but these run from {low:.6g} to "
            f"{high:.6g}. Rescale them, as by image / 255."
        )
    return pixels / float(white)


def flatten_image(
    image: Any,
    *,
    order: Order = "interleaved",
    encoding: Encoding = "amplitude",
    channel_axis: int | None = None,
) -> Array | Any:
    """Return images (…, height, width) as vectors, which are not normalised.

    The sides and the channels are each padded with black to a power of two.

    Args:
        image: one image, or a batch with any axes in front. A palette image gives its colours.
        order: "interleaved" alternates the bits of row and column from coarse to fine, so that
            nearby pixels share most wires and smooth images compress well. "row_major" puts the
            row's bits first.
        encoding: "amplitude" takes each pixel as an amplitude. "frqi" puts one more wire first, on
            which a pixel x from 0 to 1 gives cos(πx/2)|0> + sin(πx/2)|1>. It divides integers by
            the maximum of their type.
        channel_axis: the axis of the colours, whose wires come before those of the position.

    Returns:
        The vectors, with the batch's axes in front; for a torch tensor, as one.

    Raises:
        ValueError: if the axes do not suit `channel_axis`, or a pixel is masked or not finite.

    >>> mp.data.flatten_image([[0.0, 1.0]], encoding="frqi").round(10).tolist()
    [1.0, 0.0, 0.0, 1.0]
    """
    is_frqi = one_of("encoding", encoding, _ENCODINGS) == "frqi"
    image = gathered("The image", image, colour=_has_colours_last(channel_axis))
    pixels = as_torch(numbers("The image", image))
    given = tuple(pixels.shape)
    if channel_axis is not None:
        pixels = pixels.movedim(_channel_place(channel_axis, pixels.ndim), -3)
    elif pixels.ndim >= 2:
        pixels = pixels.unsqueeze(-3)
    if pixels.ndim < 3 or 0 in pixels.shape[-3:]:
        raise ValueError(f"The image needs the axes (height, width); got {given}.")
    *batch, channels, height, width = pixels.shape
    positions, size = _positions(channels, height, width, order)
    vector = pixels.new_zeros((*batch, size))
    vector[..., torch.tensor(positions)] = _brightness(pixels, image.dtype) if is_frqi else pixels
    if is_frqi:
        turn = vector * (math.pi / 2)
        vector = torch.cat([turn.cos(), turn.sin()], dim=-1)
    return vector if isinstance(image, torch.Tensor) else as_numpy(vector)


def unflatten_image(
    vector: Any,
    shape: Sequence[int],
    *,
    order: Order = "interleaved",
    encoding: Encoding = "amplitude",
    channel_axis: int | None = None,
) -> Array | Any:
    """Invert `flatten_image`, for one vector or a batch.

    FRQI gives pixels from 0 to 1. They are read from the sizes of the amplitudes, as a measurement
    would, so a state's norm and phase do not matter.

    Args:
        vector: the amplitudes, with any axes of a batch in front.
        shape: one image's (height, width), with its channels if there is a `channel_axis`.
        order, encoding, channel_axis: as they were given to `flatten_image`.

    Returns:
        The images, with the batch's axes in front.

    Raises:
        ValueError: if `shape` does not suit `channel_axis`, or the length of the vector.

    >>> mp.data.unflatten_image([1, 2, 3, 0], (1, 3)).tolist()
    [[1.0, 2.0, 3.0]]
    """
    is_frqi = one_of("encoding", encoding, _ENCODINGS) == "frqi"
    amplitudes = as_torch(numbers("The vector", gathered("The vector", vector)))
    sides = [whole("Each entry of shape", side) for side in np.atleast_1d(shape)]
    if len(sides) != (2 if channel_axis is None else 3):
        raise ValueError(
            "shape must be one image's (height, width), with its channels among them exactly if "
            f"there is a channel_axis; got {shape} and channel_axis={channel_axis}."
        )
    if channel_axis == 2 and amplitudes.ndim == 3:
        raise ValueError(
            "Behind two axes of a batch, channel_axis=2 may mean the last entry of shape or the "
            "first. Give -1 for the last, or -3 for the first."
        )
    place = None if channel_axis is None else _channel_place(channel_axis, amplitudes.ndim + 2)
    channels = 1 if place is None else sides.pop(place)
    positions, size = _positions(channels, sides[0], sides[1], order)
    if amplitudes.shape[-1:] != (size << is_frqi,):
        raise ValueError(
            f"An image of shape {shape} takes a vector of {size << is_frqi} amplitudes with "
            f"encoding={encoding!r} and channel_axis={channel_axis}; got shape "
            f"{tuple(amplitudes.shape)}."
        )
    if is_frqi:
        cos, sin = amplitudes.abs().chunk(2, dim=-1)
        amplitudes = torch.atan2(sin, cos) / (math.pi / 2)
    pixels = amplitudes[..., torch.tensor(positions)]
    pixels = pixels.squeeze(-3) if place is None else pixels.movedim(-3, place)
    return pixels if isinstance(vector, torch.Tensor) else as_numpy(pixels)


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
    image = as_array("The image", image, colour=_has_colours_last(channel_axis))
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
    place = None if channel_axis is None else _channel_place(channel_axis, 4)

    def state(image: Any) -> MPS:
        return from_image(image, *limits, order=order, encoding=encoding, channel_axis=place)

    return list(each(batch, state, colour=_has_colours_last(place)))
