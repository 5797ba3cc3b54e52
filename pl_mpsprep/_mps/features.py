"""The one reader of a user's data: arrays, images, and batches of them.

`as_array` reads one array and `each` a batch, sample by sample. Both keep the type of the numbers,
which tells their precision and an image's white. `numbers` then checks and widens them.
"""

import copy
import math
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence, Set
from numbers import Number
from typing import Any, TypeVar

import numpy as np
import torch
from scipy.sparse import coo_array, issparse
from torch.utils.data import DataLoader, Dataset, default_collate

from pl_mpsprep._checks import is_nested, unmasked
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.live import MAX_DENSE_WIRES, contract
from pl_mpsprep._mps.tensors import as_torch, is_tracer, is_trainable, noise_of, numbers, unwrapped
from pl_mpsprep._mps.unreadable import comes_from, refuse_circuit
from pl_mpsprep._mps.vectors import compress

_Result = TypeVar("_Result")
_OPAQUE = 255  # the alpha of a pixel that is not transparent
_WITHOUT_LABELS = "If samples come with labels, pass the features alone, as (x for x, _ in data)."


def is_traced(value: Any) -> bool:
    """Tell whether JAX or autograd hides the numbers of a value, or of any in a list."""
    if isinstance(value, list | tuple):
        return is_nested(value) and any(map(is_traced, value))
    return is_tracer(value)


def _is_stream(value: Any) -> bool:
    """Tell whether a value gives samples one by one, as a torch data set or a generator does."""
    is_array = hasattr(value, "shape") or hasattr(value, "__array__")
    if isinstance(value, Dataset):
        return True
    if is_array or isinstance(value, Sequence | Mapping | Set):
        return False
    return isinstance(value, Iterable)


def _pixels(name: str, image: Any, colour: bool) -> Array:
    """Return a Pillow image as (height, width), or with a last axis of channels if `colour`."""
    if image.mode in ("P", "PA"):  # its own pixels are only places in its palette
        pixels = np.asarray(image.convert("RGBA"))
        if (pixels[..., 3] == _OPAQUE).all():
            pixels = pixels[..., :3]
            if not colour and (pixels == pixels[..., :1]).all():  # the palette's colours are grey
                return pixels[..., 0]
    else:
        pixels = np.asarray(image)
    if pixels.ndim == 3 and not colour:
        raise ValueError(
            f"{name} is an image of mode {image.mode}, with its colours on a last axis. Give "
            "channel_axis=-1 to flatten_image or from_image, or make it grey by .convert('L')."
        )
    return pixels


def as_array(name: str, value: Any, *, colour: bool = False) -> Any:
    """Return a tensor or a sparse array as it is, and anything else as a numpy array.

    Pillow's images may have a last axis of channels only if `colour` is expected.
    """
    if is_traced(value):
        return value  # which `numbers` refuses
    refuse_circuit(name, value)
    if comes_from(value, "PIL") and hasattr(value, "mode"):
        return _pixels(name, value, colour)
    if comes_from(value, "dask"):
        value = value.compute()
    value = unwrapped(value)
    if torch.is_tensor(value) or issparse(value):
        return unmasked(name, value)
    if _is_stream(value) or isinstance(value, Mapping | Set | str):
        raise ValueError(
            f"{name} must be an array or a list of numbers; got {type(value).__name__}."
        )
    if is_nested(value):
        parts = (as_array(name, part, colour=colour) for part in value)
        value = [part.toarray() if issparse(part) else part for part in parts]
        if any(map(is_trainable, value)):
            raise ValueError(
                f"{name} is a list of tensors that require gradients; join them by torch.stack."
            )
    try:
        array = np.asanyarray(value)
    except (ValueError, TypeError, RuntimeError) as error:
        raise ValueError(
            f"{name} must be a rectangular array of numbers: {error} {_WITHOUT_LABELS}"
        ) from None
    return np.asarray(unmasked(name, array))


def _only_field(item: Any) -> Any:
    """Return the features in an item of a torch data set or loader.

    The item is the features themselves, or a record of fields, which must then have only one.
    """
    if not isinstance(item, tuple | list):
        return item
    if all(isinstance(part, Number | list) for part in item):  # an array, written as lists
        return item
    if len(item) > 1:
        raise ValueError(
            f"The data set gives {len(item)} fields for each sample. {_WITHOUT_LABELS} Of a "
            "DataLoader, take its .dataset for that."
        )
    return item[0]


def _items(source: Any) -> Iterable[Any]:
    """Return the items of a collection."""
    # Python would index such a collection until an IndexError, which a data set may never raise.
    if not isinstance(source, Iterable) and hasattr(source, "__len__"):
        return (source[index] for index in range(len(source)))
    return source


def _sparse_samples(batch: Any) -> Iterator[Any]:
    """Yield samples that are still sparse, as they may be too long for a dense vector."""
    count, *shape = batch.shape
    rows = coo_array(batch).reshape(count, math.prod(shape)).tocsr()
    return (rows[k : k + 1].tocoo().reshape(shape) for k in range(count))


def _samples(batch: Any) -> Iterable[Any]:
    """Return the samples of a batch, whatever holds them."""
    if issparse(batch):
        if batch.ndim > 1:
            return _sparse_samples(batch)
        return batch.toarray()
    if isinstance(batch, DataLoader) and batch.batch_sampler is not None:  # it gives groups
        if batch.collate_fn is not default_collate:
            raise ValueError(
                "A DataLoader with its own collate_fn may have its samples on any axis. Pass its "
                ".dataset, or (x for batch in loader for x in batch)."
            )
        return (sample for group in batch for sample in _samples(_only_field(group)))
    if isinstance(batch, Dataset | DataLoader):
        return map(_only_field, _items(batch))
    if hasattr(batch, "columns") or isinstance(batch, memoryview):  # whose own items are no rows
        return np.asarray(batch)
    has_items = isinstance(batch, Iterable) or hasattr(batch, "__getitem__")
    is_scalar = getattr(batch, "ndim", None) == 0
    if not has_items or is_scalar or isinstance(batch, Mapping | str):
        raise ValueError(
            "The batch must be an array, a list of samples, a torch data set or a stream; got "
            f"{type(batch).__name__}."
        )
    if isinstance(batch, torch.Tensor):
        unmasked("The batch", batch)
        return (batch[index] for index in range(len(batch)))  # iterating would split it at once
    return _items(batch)


def each(
    batch: Any, convert: Callable[[Any], _Result], *, colour: bool = False
) -> Iterator[_Result]:
    """Yield `convert(array)` for the array of each sample. The batch is read once.

    `convert` may keep its array, which later samples do not overwrite. An error gives the index of
    its sample.
    """
    refuse_circuit("A batch", batch)
    batch = unwrapped(batch)
    # A stream may give the same buffer again and again, with new numbers in it.
    may_refill = not isinstance(batch, np.ndarray | torch.Tensor | list | tuple)
    for index, sample in enumerate(_samples(batch)):
        try:
            array = as_array("It", sample, colour=colour)
            if may_refill:
                array = array.clone() if torch.is_tensor(array) else copy.deepcopy(array)
            yield convert(array)
        except ValueError as error:
            raise ValueError(f"Item {index} of the batch: {error}") from None


def gathered(name: str, value: Any, *, colour: bool = False) -> Any:
    """Return `as_array` of an array, or of all the samples of a data set or a stream."""
    if _is_stream(value):
        value = list(each(value, lambda sample: sample, colour=colour))
    return as_array(name, value, colour=colour)


def feature_rows(
    name: str, features: Any, width: int | None, pad_with: Any = 0, *, least_rows: int = 1
) -> torch.Tensor:
    """Return features (…, n) as a matrix (sample, feature), of at least `least_rows` rows.

    If a `width` is given, each row is filled up with `pad_with` to the 2^width amplitudes of so
    many wires.
    """
    tensor = as_torch(numbers(name, as_array(name, features)))
    if tensor.ndim < 1 or not tensor.shape[-1] or math.prod(tensor.shape[:-1]) < least_rows:
        raise ValueError(f"{name} needs the shape (…, features); got {tuple(tensor.shape)}.")
    rows = tensor.reshape(-1, tensor.shape[-1])
    if width is None:
        return rows
    if width > MAX_DENSE_WIRES or rows.shape[1] > 2**width:
        raise ValueError(
            f"{name} has {rows.shape[1]} features for {width} wires; check wires. They hold up to "
            f"2^{width}, and a dense vector is limited to {MAX_DENSE_WIRES}."
        )
    filler = as_torch(numbers("pad_with", unmasked("pad_with", pad_with)))
    filler = filler.expand(len(rows), 2**width - rows.shape[1])
    if not filler.numel():
        return rows
    return torch.cat([rows, filler], dim=1)


def check_norms(name: str, rows: torch.Tensor) -> None:
    """Refuse a row of zeros."""
    has_entry = rows.detach().ne(0).any(dim=1)
    zero_rows = torch.nonzero(~has_entry)
    if len(zero_rows):
        raise ValueError(
            f"Sample {int(zero_rows[0])} of {name} has norm zero; give it a non-zero entry."
        )


def loaded(
    rows: torch.Tensor, max_bond: int | None, max_error: float | None, given: Any
) -> torch.Tensor:
    """Return each row compressed within the limits, as a normalised dense vector again.

    `given` is the user's own array. Schmidt values within the rounding of its type are dropped.
    """
    tensors, _ = compress(rows, max_bond, max_error, noise_of(given))
    return contract(tensors)
