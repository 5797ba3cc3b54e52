"""A plan as a file: a zip of arrays that numpy reads without pickle.

Format 1 has four entries:

    header     JSON, as bytes: {"format", "version", "objects", "root", "checksum"}
    complexes, reals, integers    the pools, which hold the numbers of every array, end to end

`serialising` says what `objects`, `root` and the pools hold.
"""

import hashlib
import io
import json
import math
import os
import shutil
import uuid
import warnings
import zipfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import numpy as np

from pl_mpsprep._interface.serialising import (
    POOL_TYPES,
    Serialised,
    Stored,
    deserialised,
    serialised,
)
from pl_mpsprep._linalg import Array
from pl_mpsprep._types import Labels

FORMAT = "pl_mpsprep plan"
VERSION = 1
MAX_BYTES = 2**31
"""The most that a file may unpack to, unless its reader allows more."""

_PARSED_JSON_FACTOR = 8  # JSON takes about so many times its size once it is parsed
_OPENING_BYTES = 4096  # of an entry; they hold numpy's own header and the start of ours

_Plan = TypeVar("_Plan")


class _Unsupported(Exception):
    """A file that may be sound, and that is refused all the same."""


def _later_release(news: object) -> _Unsupported:
    """Return the error for a sound file with something new in it."""
    return _Unsupported(
        f"holds something that this release does not know ({news}), so a later one must have "
        "written it. Upgrade pl_mpsprep."
    )


def storable(wires: Labels | None) -> Labels | None:
    """Return the labels if a file can hold them all. Otherwise warn, and return None."""
    if _is_storable(wires):
        return wires
    warnings.warn(
        "A plan's file holds labels that are strings, real numbers or tuples of those, so it will "
        f"lack {wires}. Give them as wires= where you use the loaded plan, or pickle the plan.",
        stacklevel=4,  # the caller of `Plan.save`
    )
    return None


def _is_storable(label: Any) -> bool:
    """Tell whether a label is a string, a real number, None, or a tuple of such labels."""
    if isinstance(label, tuple):
        return all(_is_storable(item) for item in label)
    if isinstance(label, np.number | np.bool_):
        label = label.item()
    return isinstance(label, str | int | float | None)


def _checksum(data: Serialised) -> str:
    """Return a digest of the objects and the pools, which is the same in either byte order."""
    hasher = hashlib.sha256(json.dumps([data.objects, data.root]).encode())
    for name in POOL_TYPES:
        pool = data.pools[name]
        little_endian = pool.dtype.newbyteorder("<")
        hasher.update(pool.astype(little_endian).tobytes())
    return hasher.hexdigest()


def dumps(stored: Stored) -> bytes:
    """Return the bytes of a plan's file."""
    data = serialised(stored)
    header = {
        "format": FORMAT,
        "version": VERSION,
        "objects": data.objects,
        "root": data.root,
        "checksum": _checksum(data),
    }
    header_bytes = np.frombuffer(json.dumps(header).encode(), np.uint8)
    entries: dict[str, Any] = {"header": header_bytes, **data.pools}
    file = io.BytesIO()
    np.savez_compressed(file, **entries)
    return file.getvalue()


def read_plan(
    file: BinaryIO, title: str, max_bytes: float, make: Callable[[Stored], _Plan]
) -> _Plan:
    """Return the plan in a file, or raise a ValueError that says what is wrong with it.

    Args:
        file: open for reading.
        title: what the error calls the file.
        max_bytes: the most that it may unpack to.
        make: turns the file's contents into a plan.
    """
    try:
        if not file.seekable():  # a zip is read from its end
            file = io.BytesIO(file.read())
        with zipfile.ZipFile(file) as archive:
            data = _unpacked(archive, max_bytes)
        try:
            return make(deserialised(data))
        except (LookupError, NotImplementedError, TypeError, ValueError) as error:
            raise _later_release(error) from error  # the checksum has ruled out damage
    except _Unsupported as error:
        raise ValueError(f"{title} {error}") from None
    except Exception as error:  # unzipping and parsing damaged bytes may raise anything
        raise ValueError(
            f"{title} is damaged, or is not a saved plan ({error}). Plan and save it again."
        ) from error


def _unpacked(archive: zipfile.ZipFile, max_bytes: float) -> Serialised:
    """Return an archive's checked data. Nothing large is unpacked unless the header lists it."""
    entry_bytes = {
        info.filename.removesuffix(".npy"): info.file_size for info in archive.infolist()
    }
    with archive.open("header.npy") as entry:
        if FORMAT.encode() not in entry.read(_OPENING_BYTES):
            raise ValueError("it is another kind of file")
    _check_total_size(entry_bytes, max_bytes)

    header, array_references = _parsed_header(archive)
    if header["format"] != FORMAT:
        raise ValueError("it is another kind of file")
    if header["version"] > VERSION:
        raise _Unsupported(
            f"has plan format {header['version']}, and this release reads up to {VERSION}. "
            "Upgrade pl_mpsprep."
        )
    for pool, *_ in array_references:
        if pool not in POOL_TYPES and pool in entry_bytes:
            raise _later_release(f"the pool {pool!r}")
    if not _has_only_listed_numbers(entry_bytes, array_references):
        raise ValueError("it holds other numbers than its header lists")

    pools = {name: _read_entry(archive, name) for name in POOL_TYPES}
    data = Serialised(header["objects"], header["root"], pools)
    if header["checksum"] != _checksum(data):
        raise ValueError("its checksum does not match")
    return data


def _read_entry(archive: zipfile.ZipFile, name: str) -> Array:
    """Return an entry's array. It is unzipped whole, so that its CRC is checked before parsing."""
    return np.lib.format.read_array(io.BytesIO(archive.read(f"{name}.npy")))


def _check_total_size(entry_bytes: dict[str, int], max_bytes: float) -> None:
    """Refuse a file that would take more memory than `max_bytes`, given each entry's size."""
    growth_by_parsing = (_PARSED_JSON_FACTOR - 1) * entry_bytes["header"]
    total = sum(entry_bytes.values()) + growth_by_parsing
    if total > max_bytes:
        raise _Unsupported(
            f"would unpack to about {total:,} bytes, above the limit of {max_bytes:,}. If you "
            "trust it, give Plan.load a larger max_bytes."
        )


def _parsed_header(archive: zipfile.ZipFile) -> tuple[dict[str, Any], list[Any]]:
    """Return the header, and the [pool, offset, *shape] of every array that it refers to."""
    array_references = []

    def note_array(value: dict[str, Any]) -> dict[str, Any]:
        if "array" in value:
            array_references.append(value["array"])
        return value

    # The parser calls `note_array` on each JSON object, which fills `array_references`.
    header = json.loads(_read_entry(archive, "header").tobytes(), object_hook=note_array)
    return header, array_references


def _has_only_listed_numbers(entry_bytes: dict[str, int], array_references: list[Any]) -> bool:
    """Tell whether a file has just the four entries, with no pool larger than its arrays need.

    Args:
        entry_bytes: the unpacked size of each entry, by name.
        array_references: the [pool, offset, *shape] of every array in the header.
    """
    pool_lengths = dict.fromkeys(POOL_TYPES, 0)
    for pool, offset, *shape in array_references:
        end = offset + math.prod(shape)
        pool_lengths[pool] = max(pool_lengths[pool], end)
    if entry_bytes.keys() != {"header", *POOL_TYPES}:
        return False
    for pool, dtype in POOL_TYPES.items():
        needed_bytes = pool_lengths[pool] * np.dtype(dtype).itemsize
        if entry_bytes[pool] > _OPENING_BYTES + needed_bytes:
            return False
    return True


def write_whole(path: Path, data: bytes) -> None:
    """Write beside the file and then take its place, so that a failure leaves the old one."""
    if path.exists():
        if not path.is_file():
            path.write_bytes(data)  # to a pipe or a device, which has nothing to lose
            return
        path.open("ab").close()  # raises if the file is protected
    target = path.resolve()  # so that a link stays a link
    temporary = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        file = temporary.open("xb")
    except OSError as error:
        reason = f"{error.strerror} (a plan is first written to a new file in the same folder)"
        raise OSError(error.errno, reason, str(path)) from None
    try:
        with file:
            if target.exists():
                shutil.copymode(target, temporary)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(target)
    finally:
        temporary.unlink(missing_ok=True)
