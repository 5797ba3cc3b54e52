"""A plan as a file: a zip of arrays that numpy reads without pickle.

Format 1 has four entries:

    header     JSON, as bytes: {"format", "version", "checksum", "objects", "root"}
    complexes, reals, integers    the numbers of every array, end to end

`objects` lists each shared object once, after all that it refers to, as [type, {field: value}]. A
value is a JSON scalar, a list (for a tuple), {"object": k}, {"range": [start, stop, step]},
{"array": [pool, offset, *shape]}, or {"tuple": [type, *values]} for a named tuple. The gates of a
`Gates` are two arrays: rows of (name, wire, wire), and angles. The root lists `wires` only if the
plan has labels, and gates their `order` only if they have one, so that every release reads the
other files.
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
import zlib
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from pl_mpsprep._circuit import description as parts
from pl_mpsprep._circuit.budget import Noise
from pl_mpsprep._circuit.description import Odds
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.target import Register, Shape
from pl_mpsprep._types import Labels

FORMAT, VERSION = "pl_mpsprep plan", 1
MAX_BYTES = 1 << 31
"""The most that a file may unpack to, unless its reader allows more."""

_HEADER_WEIGHT = 8  # JSON takes about so many times its size once it is parsed
_OPENING = 4096  # bytes of an entry, which hold numpy's own header and the start of ours
_POOLS: dict[str, type[Any]] = {"complexes": complex, "reals": float, "integers": np.int64}
_GATE_NAMES = ("CNOT", "RX", "RY", "RZ")


@dataclass(frozen=True, eq=False)
class Stored:
    """All that a plan is. `choices` has the (name, value) of each plain field of its candidate."""

    tensors: Tensors
    options: Options
    choices: tuple[tuple[str, Any], ...]
    circuit: parts.Circuit
    pieces: tuple[tuple[Any, Gates], ...]
    wires: Labels | None = None


_LEAVES = parts.Isometry, parts.Damping, parts.Reflection, parts.Fixed, parts.Herald
_OBJECTS = (*_LEAVES, parts.Routine, parts.Amplified, parts.Circuit, Gates, Odds)
_TUPLES = parts.Step, parts.Branch, Shape, Register
_TYPES = {kind.__name__: kind for kind in (*_OBJECTS, *_TUPLES, Tensors, Options, Noise, Stored)}
_LATER_FIELDS = {Stored: ["wires"], Gates: ["order"]}
"""Those that the first release of the format lacks. Each is written only if it is not empty."""


class _Writer:
    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.pools = {name: [np.zeros(0, kind)] for name, kind in _POOLS.items()}
        self._sizes = dict.fromkeys(_POOLS, 0)
        # Each entry keeps its object, so that the id stays its own.
        self._known: dict[int, tuple[Any, Any]] = {}

    def encoded(self, value: Any) -> Any:
        if value is None or isinstance(value, str | bool | int | float | np.generic):
            return value.item() if isinstance(value, np.generic) else value
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, tuple | list):
            items = [self.encoded(item) for item in value]
            return {"tuple": [type(value).__name__, *items]} if type(value) in _TUPLES else items
        if id(value) not in self._known:
            encode = self._array if isinstance(value, np.ndarray) else self._object
            self._known[id(value)] = encode(value), value
        return self._known[id(value)][0]

    def _array(self, array: Array) -> Any:
        pool = {"c": "complexes", "f": "reals"}.get(array.dtype.kind, "integers")
        self.pools[pool].append(array.ravel())
        self._sizes[pool] += array.size
        return {"array": [pool, self._sizes[pool] - array.size, *array.shape]}

    def _object(self, value: Any) -> Any:
        values = {field.name: getattr(value, field.name) for field in fields(value)}
        if isinstance(value, Options):
            # Of the search's options, the format has the effort alone.
            values["effort"] = values.pop("search").effort
            values["connectivity"] = value.connectivity.name
        for name in _LATER_FIELDS.get(type(value), ()):
            if not values[name]:
                del values[name]
        if isinstance(value, Gates):
            rows = [(_GATE_NAMES.index(name), on[0], on[-1]) for name, on, _ in value.gates]
            angles = [gate.angle for gate in value.gates]
            values["gates"] = np.array(rows, int), np.array(angles, float)
        encoded = {name: self.encoded(item) for name, item in values.items()}
        self.objects.append([type(value).__name__, encoded])
        return {"object": len(self.objects) - 1}


def _fits_json(label: Any) -> bool:
    if isinstance(label, tuple):
        return all(map(_fits_json, label))
    plain = label.item() if isinstance(label, np.number | np.bool_) else label
    return isinstance(plain, str | int | float | None)


def storable(wires: Labels | None) -> Labels | None:
    """Return labels that a file can hold. Others are dropped, with a warning."""
    if _fits_json(wires):
        return wires
    warnings.warn(
        "A plan's file holds labels that are strings, real numbers or tuples of those, so it will "
        f"lack {wires}. Give them as wires= where you use the loaded plan, or pickle the plan.",
        stacklevel=4,
    )
    return None


def _checksum(header: dict[str, Any], pools: dict[str, Array]) -> str:
    hasher = hashlib.sha256(json.dumps([header["objects"], header["root"]]).encode())
    for name in _POOLS:
        hasher.update(pools[name].astype(pools[name].dtype.newbyteorder("<")).tobytes())
    return hasher.hexdigest()


def dumps(stored: Stored) -> bytes:
    """Return the bytes of a plan's file."""
    writer = _Writer()
    root = writer.encoded(stored)
    header = {"format": FORMAT, "version": VERSION, "objects": writer.objects, "root": root}
    pools: dict[str, Any] = {name: np.concatenate(arrays) for name, arrays in writer.pools.items()}
    text = json.dumps({**header, "checksum": _checksum(header, pools)})
    file = io.BytesIO()
    np.savez_compressed(file, header=np.frombuffer(text.encode(), np.uint8), **pools)
    return file.getvalue()


def _decoded(header: dict[str, Any], pools: dict[str, Array]) -> Any:
    objects: list[Any] = []

    def decoded(value: Any) -> Any:
        match value:
            case [*items]:
                return tuple(map(decoded, items))
            case {"object": number}:
                return objects[number]
            case {"range": bounds}:
                return range(*bounds)
            case {"tuple": [name, *items]}:
                return _TYPES[name](*map(decoded, items))
            case {"array": [pool, offset, *shape]}:
                return pools[pool][offset : offset + int(np.prod(shape))].reshape(shape)
        return value

    for name, encoded in header["objects"]:
        values = {field: decoded(value) for field, value in encoded.items()}
        if name == "Gates":
            values["gates"] = tuple(
                Gate(_GATE_NAMES[kind], (first,) if kind else (first, last), angle)
                for (kind, first, last), angle in zip(*(part.tolist() for part in values["gates"]))
            )
        if name == "Options":
            objects.append(Options.of_keywords(values))
        else:
            objects.append(_TYPES[name](**values))
    return decoded(header["root"])


class _Unsupported(Exception):
    """A file that may be sound, and that is refused all the same."""


def _entry(archive: zipfile.ZipFile, name: str) -> Array:
    with archive.open(f"{name}.npy") as entry:
        return np.lib.format.read_array(entry)


def _unpacked(archive: zipfile.ZipFile, max_bytes: float) -> Stored:
    """Return the plan in an archive. Nothing large is unpacked unless the header calls for it."""
    sizes = {info.filename.removesuffix(".npy"): info.file_size for info in archive.infolist()}
    with archive.open("header.npy") as entry:
        if FORMAT.encode() not in entry.read(_OPENING):
            raise ValueError("it is another kind of file")
    if (total := sum(sizes.values()) + (_HEADER_WEIGHT - 1) * sizes["header"]) > max_bytes:
        raise _Unsupported(
            f"would unpack to about {total:,} bytes, above the limit of {max_bytes:,}. If you "
            "trust it, give Plan.load a larger max_bytes."
        )
    arrays = []

    def noted(value: dict[str, Any]) -> dict[str, Any]:
        if "array" in value:
            arrays.append(value["array"])
        return value

    header = json.loads(_entry(archive, "header").tobytes(), object_hook=noted)
    if header["format"] != FORMAT:
        raise ValueError("it is another kind of file")
    if header["version"] > VERSION:
        raise _Unsupported(
            f"has plan format {header['version']}, and this release reads up to {VERSION}. "
            "Upgrade pl_mpsprep."
        )
    counts = dict.fromkeys(_POOLS, 0)
    for pool, offset, *shape in arrays:
        counts[pool] = max(counts[pool], offset + math.prod(shape))
    if sizes.keys() != {"header", *_POOLS} or any(
        sizes[name] > _OPENING + counts[name] * np.dtype(kind).itemsize
        for name, kind in _POOLS.items()
    ):
        raise ValueError("it holds other numbers than its header lists")
    pools = {name: _entry(archive, name) for name in _POOLS}
    if header["checksum"] != _checksum(header, pools):
        raise ValueError("its checksum does not match")
    return _decoded(header, pools)


def read_plan(file: BinaryIO, source: str, max_bytes: float) -> Stored:
    """Return the plan in a file, or raise an error that says what is wrong with it."""
    damage = (ValueError, LookupError, TypeError, AttributeError, OSError, EOFError, MemoryError)
    try:
        with zipfile.ZipFile(file if file.seekable() else io.BytesIO(file.read())) as archive:
            return _unpacked(archive, max_bytes)
    except _Unsupported as error:
        raise ValueError(f"{source} {error}") from None
    except (*damage, RuntimeError, zipfile.BadZipFile, zlib.error) as error:
        raise ValueError(
            f"{source} is damaged, or is not a saved plan ({error}). Plan and save it again."
        ) from error


def write_whole(path: Path, data: bytes) -> None:
    """Write beside the file and then take its place, so that a failure leaves the old one."""
    target = path.resolve()
    is_replaceable = not path.exists() or (path.is_file() and os.access(path, os.W_OK))
    if not (is_replaceable and os.access(target.parent, os.W_OK)):
        path.write_bytes(data)  # to a pipe or a device, or else for the system's own error
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.tmp")
    try:
        with draft.open("xb") as file:
            if target.exists():
                shutil.copymode(target, draft)
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
