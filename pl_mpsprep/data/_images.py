"""Images as vectors of amplitudes, and back. An image's wires are, from the first:

    FRQI's one wire, if any | the bits of the channel, if any | the bits of the position

FRQI is from Le, Dong and Hirota, "A flexible representation of quantum images for polynomial
preparation, image compression, and processing operations".
"""

import math
from collections.abc import Sequence
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import torch

from pl_mpsprep._checks import one_of, whole
from pl_mpsprep._linalg import Array, qubits
from pl_mpsprep._mps.features import gathered
from pl_mpsprep._mps.tensors import as_numpy, as_torch, dtype_name, numbers
from pl_mpsprep._pickling import stored_as
from pl_mpsprep._types import Encoding, Order

_ORDERS = ("interleaved", "row_major")
_ENCODINGS = ("amplitude", "frqi")
_OVERSHOOT = 1e-6  # of [0, 1], which resizing in single precision may leave
# Integer pixels that are all below this, in a wider type, were not meant for its range.
_SIXTEEN_BITS = 2**16

# The three axes of an image, counted from the end.
_FIRST = -3
_MIDDLE = -2
_LAST = -1


class _Positions(NamedTuple):
    """Where an image's pixels stand in its vector, without FRQI's wire."""

    indices: Array  # (channels, height, width)
    size: int  # of the vector, with its padding


def channel_place(channel_axis: Any, axes: int) -> int:
    """Return the channels' axis, counted from the end of an array with so many `axes`.

    The user may count from the end, from the first axis of one image, or from that of the array.
    In a batch the channels are first or last in each image, so the last two counts can both be
    taken. Where they clash, the array's wins.
    """
    places = {_FIRST: _FIRST, _MIDDLE: _MIDDLE, _LAST: _LAST}
    places[0] = _FIRST
    places[2] = _LAST
    places[axes + _FIRST] = _FIRST
    places[axes + _LAST] = _LAST
    if axes == 3:  # one image
        places[1] = _MIDDLE
    is_integer = isinstance(channel_axis, Integral) and not isinstance(channel_axis, bool)
    if axes < 3 or not is_integer or channel_axis not in places:
        raise ValueError(
            "channel_axis must be one of an image's three axes, such as -1 for (height, width, "
            f"channels) or -3 for (channels, height, width); got {channel_axis!r} for {axes} axes."
        )
    return places[channel_axis]


def has_colours_last(channel_axis: Any) -> bool:
    """Tell whether the channels are where Pillow has them, in one image or in a list."""
    return channel_axis in (-1, 2, 3)


def _wire_of_each_bit(row_bits: int, column_bits: int, order: str) -> Array:
    """Return the wire of each bit of the row and then of the column, each from coarse to fine."""
    if order == "row_major":
        return np.arange(row_bits + column_bits)
    if order == "interleaved":  # The highest powers of two come first; of equals, the row's.
        powers = np.concatenate([np.arange(row_bits)[::-1], np.arange(column_bits)[::-1]])
        bit_of_each_wire = np.argsort(-powers, kind="stable")
        return np.argsort(bit_of_each_wire)
    raise NotImplementedError(f"An image has no order {order!r}.")


def _positions(channels: int, height: int, width: int, order: str) -> _Positions:
    """Return the index of the amplitude that each channel of each pixel takes."""
    row_bits = qubits(height)
    column_bits = qubits(width)
    wires = _wire_of_each_bit(row_bits, column_bits, one_of("order", order, _ORDERS))
    plane_size = 2 ** len(wires)
    by_wire = np.arange(plane_size).reshape((2,) * len(wires))
    padded_plane = by_wire.transpose(wires).reshape(2**row_bits, 2**column_bits)
    channel_starts = plane_size * np.arange(channels)
    indices = np.add.outer(channel_starts, padded_plane[:height, :width])
    return _Positions(indices, size=plane_size * 2 ** qubits(channels))


def _is_frqi(encoding: Any) -> bool:
    """Check an encoding, and tell whether it is "frqi" rather than "amplitude"."""
    one_of("encoding", encoding, _ENCODINGS)
    if encoding == "frqi":
        return True
    if encoding == "amplitude":
        return False
    raise NotImplementedError(f"An image has no encoding {encoding!r}.")


def _brightness(pixels: torch.Tensor, kind: str) -> torch.Tensor:
    """Return pixels on the scale from 0 to 1, and refuse any outside it.

    `kind` names the type in which they were given, as "uint8". White is the largest value of an
    integer type, and 1 for any other.
    """
    if pixels.is_complex():
        raise ValueError("encoding='frqi' takes real pixels; got complex ones.")
    white = np.iinfo(kind).max if "int" in kind else 1
    low = high = 0.0
    if pixels.numel() > 0:
        extremes = pixels.detach().aminmax()
        low = float(extremes.min)
        high = float(extremes.max)
    if white > _SIXTEEN_BITS and 0 < high < _SIXTEEN_BITS:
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
    is_frqi = _is_frqi(encoding)
    image = gathered("The image", image, colour=has_colours_last(channel_axis))
    pixels = as_torch(numbers("The image", image))
    given_shape = tuple(pixels.shape)
    if channel_axis is not None:
        pixels = pixels.movedim(channel_place(channel_axis, pixels.ndim), _FIRST)
    elif pixels.ndim >= 2:
        pixels = pixels.unsqueeze(_FIRST)
    if pixels.ndim < 3 or 0 in pixels.shape[-3:]:
        raise ValueError(f"The image needs the axes (height, width); got {given_shape}.")
    *batch, channels, height, width = pixels.shape
    positions = _positions(channels, height, width, order)
    vector = pixels.new_zeros((*batch, positions.size))
    indices = torch.tensor(positions.indices)
    if is_frqi:
        vector[..., indices] = _brightness(pixels, dtype_name(image))
        angles = vector * (math.pi / 2)
        vector = torch.cat([angles.cos(), angles.sin()], dim=-1)
    else:
        vector[..., indices] = pixels
    return vector if isinstance(image, torch.Tensor) else as_numpy(vector)


@stored_as("unflatten_image")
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
    is_frqi = _is_frqi(encoding)
    amplitudes = as_torch(numbers("The vector", gathered("The vector", vector)))
    sides = [whole("Each entry of shape", side) for side in np.atleast_1d(shape)]
    image_axes = 2 if channel_axis is None else 3
    if len(sides) != image_axes:
        raise ValueError(
            "shape must be one image's (height, width), with its channels among them exactly if "
            f"there is a channel_axis; got {shape} and channel_axis={channel_axis}."
        )
    if channel_axis == 2 and amplitudes.ndim == 3:
        raise ValueError(
            "Behind two axes of a batch, channel_axis=2 may mean the last entry of shape or the "
            "first. Give -1 for the last, or -3 for the first."
        )
    place = None
    channels = 1
    if channel_axis is not None:
        batch_axes = amplitudes.ndim - 1
        place = channel_place(channel_axis, batch_axes + image_axes)
        channels = sides.pop(place)
    height, width = sides
    positions = _positions(channels, height, width, order)
    length = 2 * positions.size if is_frqi else positions.size
    if amplitudes.shape[-1:] != (length,):
        raise ValueError(
            f"An image of shape {shape} takes a vector of {length} amplitudes with "
            f"encoding={encoding!r} and channel_axis={channel_axis}; got shape "
            f"{tuple(amplitudes.shape)}."
        )
    if is_frqi:
        cos, sin = amplitudes.abs().chunk(2, dim=-1)
        amplitudes = torch.atan2(sin, cos) / (math.pi / 2)
    channels_first = amplitudes[..., torch.tensor(positions.indices)]
    if place is None:
        pixels = channels_first.squeeze(_FIRST)
    else:
        pixels = channels_first.movedim(_FIRST, place)
    return pixels if isinstance(vector, torch.Tensor) else as_numpy(pixels)
