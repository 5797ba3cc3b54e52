"""The objects of a plan as JSON and three pools of numbers, and back.

A *pool* is one flat array that holds the numbers of all arrays of one type, end to end. The JSON
has `objects`, which lists each shared object once, after all that it refers to, as
[type, {field: value}]. A value is one of these:

    a JSON scalar
    a list                               a tuple
    {"tuple": [type, *values]}           a named tuple
    {"range": [start, stop, step]}
    {"array": [pool, offset, *shape]}
    {"object": k}                        objects[k]

The gates of a `Gates` are two arrays: rows of (name, wire, wire), and angles. The root lists
`wires` only if the plan has labels, and gates their `order` only if they have one, so that every
release reads the other files. Likewise a connectivity is its name, unless it has a graph. Then it
is an object, which holds the placement.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import numpy as np

from pl_mpsprep._circuit import description
from pl_mpsprep._connectivity import Connectivity
from pl_mpsprep._device.graph import Graph
from pl_mpsprep._device.noise import EdgeRates, Noise
from pl_mpsprep._linalg import Array
from pl_mpsprep._mps.tensors import Tensors
from pl_mpsprep._planning.options import Options
from pl_mpsprep._synthesis.gates import Gate, Gates
from pl_mpsprep._synthesis.target import Register, Shape
from pl_mpsprep._types import Labels


@dataclass(frozen=True, eq=False)
class Stored:
    """All that a plan's file holds.

    Attributes:
        tensors: the target.
        choices: the (name, value) of each field of the plan's `Candidate`, but for `build`.
        pieces: each isometry and damping of the circuit, with its synthesised gates.
        wires: the labels of the wires, if they have any.
    """

    tensors: Tensors
    options: Options
    choices: tuple[tuple[str, Any], ...]
    circuit: description.Circuit
    pieces: tuple[tuple[Any, Gates], ...]
    wires: Labels | None = None


class Serialised(NamedTuple):
    """A `Stored` as data: its encoded objects, its own place among them, and the pools by name."""

    objects: list[Any]
    root: Any
    pools: dict[str, Array]


POOL_TYPES: dict[str, type[Any]] = {"complexes": complex, "reals": float, "integers": np.int64}

_POOL_OF_DTYPE_KIND = {
    "c": "complexes",
    "f": "reals",
    "i": "integers",
    "u": "integers",
    "b": "integers",
}

_TYPES: dict[str, type[Any]] = {
    # Dataclasses. Each kind of step that a plan may have is among them.
    "Amplified": description.Amplified,
    "Circuit": description.Circuit,
    "Connectivity": Connectivity,
    "Damping": description.Damping,
    "EdgeRates": EdgeRates,
    "Fixed": description.Fixed,
    "Gates": Gates,
    "Graph": Graph,
    "Herald": description.Herald,
    "Isometry": description.Isometry,
    "Noise": Noise,
    "Odds": description.Odds,
    "Options": Options,
    "Reflection": description.Reflection,
    "Routine": description.Routine,
    "Stored": Stored,
    "Tensors": Tensors,
    # Named tuples.
    "Branch": description.Branch,
    "Register": Register,
    "Shape": Shape,
    "Step": description.Step,
}
"""Each class by its name in files. That name must stay, even if the class is renamed."""

_TYPE_NAMES = {kind: name for name, kind in _TYPES.items()}

_LATER_FIELDS = {Stored: ["wires"], Gates: ["order"]}
"""Those that the first release of the format lacks. Each is written only if it is not empty."""

_GATE_NAMES = ("CNOT", "RX", "RY", "RZ")
"""A file holds a gate's name as its place here."""


def plain_label(label: Any) -> Any:
    """Return a label, or a tuple of them, as JSON has it. One that JSON lacks becomes its repr."""
    if isinstance(label, tuple):
        return [plain_label(item) for item in label]
    if isinstance(label, np.generic):
        label = label.item()
    if isinstance(label, str | int | float | None):
        return label
    return repr(label)


def serialised(stored: Stored) -> Serialised:
    """Return a plan as values that JSON takes, and pools of numbers."""
    writer = _Writer()
    root = writer.encoded(stored)
    pools = {name: np.concatenate(arrays) for name, arrays in writer.pooled.items()}
    return Serialised(writer.objects, root, pools)


def deserialised(data: Serialised) -> Stored:
    """Invert `serialised`. The arrays of the result share their memory with the pools."""
    reader = _Reader(data.pools)
    for type_name, encoded_fields in data.objects:
        reader.add_object(type_name, encoded_fields)
    return reader.decoded(data.root)


class _Writer:
    """Encodes values, and collects the objects and the arrays that it meets in them, each once.

    Attributes:
        objects: the encoded objects so far.
        pooled: for each pool, its flattened arrays so far.
    """

    def __init__(self) -> None:
        self.objects: list[Any] = []
        self.pooled = {name: [np.zeros(0, dtype)] for name, dtype in POOL_TYPES.items()}
        self._pool_sizes = dict.fromkeys(POOL_TYPES, 0)
        self._references: dict[int, Any] = {}  # by the id of an object or an array
        self._kept_alive: list[Any] = []  # or another object could be given one of those ids

    def encoded(self, value: Any) -> Any:
        """Return what stands for a value in JSON. For an object or an array that is a reference.

        An object or an array that is met for the first time is appended to `objects` or `pooled`.
        """
        if isinstance(value, np.generic):
            return value.item()
        if value is None or isinstance(value, str | bool | int | float):
            return value
        if isinstance(value, range):
            return {"range": [value.start, value.stop, value.step]}
        if isinstance(value, tuple | list):
            items = [self.encoded(item) for item in value]
            if type(value) in _TYPE_NAMES:
                return {"tuple": [_TYPE_NAMES[type(value)], *items]}
            return items
        if id(value) not in self._references:
            if isinstance(value, np.ndarray):
                self._references[id(value)] = self._add_array(value)
            else:
                self._references[id(value)] = self._add_object(value)
            self._kept_alive.append(value)
        return self._references[id(value)]

    def _add_array(self, array: Array) -> dict[str, Any]:
        """Append an array to the pool of its type, and return the reference to it."""
        if array.dtype.kind not in _POOL_OF_DTYPE_KIND:
            raise NotImplementedError(f"A plan's file cannot hold an array of {array.dtype}.")
        pool = _POOL_OF_DTYPE_KIND[array.dtype.kind]
        offset = self._pool_sizes[pool]
        self.pooled[pool].append(array.ravel())
        self._pool_sizes[pool] += array.size
        return {"array": [pool, offset, *array.shape]}

    def _add_object(self, value: Any) -> dict[str, Any]:
        """Append a dataclass to `objects`, after all that it holds. Return the reference to it."""
        if type(value) not in _TYPE_NAMES:
            raise NotImplementedError(f"A plan's file cannot hold a {type(value).__name__}.")
        encoded_fields = {name: self.encoded(item) for name, item in _fields_in_file(value).items()}
        self.objects.append([_TYPE_NAMES[type(value)], encoded_fields])
        return {"object": len(self.objects) - 1}


def _fields_in_file(value: Any) -> dict[str, Any]:
    """Return the fields of a dataclass by name, as the format has them."""
    if isinstance(value, EdgeRates):  # which is stored as if it were one
        return {"entries": value.entries}
    values = {field.name: getattr(value, field.name) for field in fields(value)}
    if isinstance(value, Options):
        # Of the search's options, the format has the effort alone. `like` comes after it.
        del values["search"], values["like"]
        values["effort"] = value.search.effort
        values["like"] = value.like
        values["connectivity"] = value.connectivity.keyword
    if isinstance(value, Gates):
        values["gates"] = _gates_as_arrays(value.gates)
    for name in _LATER_FIELDS.get(type(value), ()):
        if not values[name]:
            del values[name]
    return values


def _gates_as_arrays(gates: Sequence[Gate]) -> tuple[Array, Array]:
    """Return a row (number of the name, first wire, last wire) for each gate, and their angles."""
    rows = [(_GATE_NAMES.index(gate.name), gate.wires[0], gate.wires[-1]) for gate in gates]
    angles = [gate.angle for gate in gates]
    return np.array(rows, int), np.array(angles, float)


def _gates_of_arrays(rows: Array, angles: Array) -> tuple[Gate, ...]:
    """Invert `_gates_as_arrays`."""
    gates = []
    for (number, first_wire, last_wire), angle in zip(rows.tolist(), angles.tolist()):
        name = _GATE_NAMES[number]
        if name == "CNOT":
            gates.append(Gate(name, (first_wire, last_wire), angle))
        else:
            gates.append(Gate(name, (first_wire,), angle))
    return tuple(gates)


class _Reader:
    """Decodes values, given the pools and the objects that have been added so far."""

    def __init__(self, pools: dict[str, Array]) -> None:
        self._pools = pools
        self._objects: list[Any] = []

    def add_object(self, type_name: str, encoded_fields: dict[str, Any]) -> None:
        """Rebuild the next object of the file, so that later values can refer to it."""
        kind = _TYPES[type_name]
        values = {name: self.decoded(value) for name, value in encoded_fields.items()}
        if kind is Gates:
            rows, angles = values["gates"]
            values["gates"] = _gates_of_arrays(rows, angles)
        if kind is Options:
            self._objects.append(Options.of_keywords(values))
        else:
            self._objects.append(kind(**values))

    def decoded(self, value: Any) -> Any:
        """Invert `_Writer.encoded`. Every list becomes a tuple."""
        match value:
            case [*items]:
                return tuple(self.decoded(item) for item in items)
            case {"object": number}:
                return self._objects[number]
            case {"range": bounds}:
                return range(*bounds)
            case {"tuple": [type_name, *items]}:
                values = [self.decoded(item) for item in items]
                return _TYPES[type_name](*values)
            case {"array": [pool, offset, *shape]}:
                size = int(np.prod(shape))
                return self._pools[pool][offset : offset + size].reshape(shape)
            case None | str() | bool() | int() | float():
                return value
        raise NotImplementedError(f"no kind of value has the keys {list(value)}")
