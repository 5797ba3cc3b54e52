"""The qubits of a device and the edges between them, read from a user's graph."""

import reprlib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import networkx
import rustworkx

from pl_mpsprep._pickling import stored_as

Qubit = Any
"""A device's name for a qubit: an integer, a string, or a tuple of those."""

Edge = tuple[Qubit, Qubit]
"""Two qubits, the lesser first. An edge has no direction, as one-qubit gates turn a CNOT round."""


def _checked_qubit(name: str, given: Any) -> Qubit:
    """Return a qubit's name in plain types, which a file can hold."""
    if isinstance(given, tuple):
        return tuple(_checked_qubit(name, part) for part in given)
    if isinstance(given, str):
        return str(given)
    if isinstance(given, Integral) and not isinstance(given, bool):
        return int(given)
    raise ValueError(
        f"{name} names the qubit {given!r}; use integers, strings or tuples of those as names."
    )


def in_order(name: str, values: Iterable[Any]) -> tuple[Any, ...]:
    """Return qubits or edges sorted, or raise an error if their names cannot be compared."""
    try:
        return tuple(sorted(values))
    except TypeError as error:
        raise ValueError(f"{name} must name all its qubits in one way: {error}.") from None


def checked_edge(name: str, given: Any) -> Edge:
    """Return a pair of qubits as an edge, or raise an error that blames the argument `name`."""
    ends = []
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        ends = [_checked_qubit(name, end) for end in given]
    if len(ends) != 2 or ends[0] == ends[1]:
        raise ValueError(
            f"Each edge of {name} must be a pair of two different qubits; got "
            f"{reprlib.repr(given)}."
        )
    first, second = in_order(name, ends)
    return first, second


def edge_of(first: Qubit, second: Qubit) -> Edge:
    """Return the edge between two qubits of one graph."""
    return min(first, second), max(first, second)


def _qubits_and_edges(given: Any) -> tuple[Iterable[Any], Iterable[Any]]:
    """Return the qubits that a user's graph lists, if it does, and its edges."""
    if isinstance(getattr(given, "graph", None), rustworkx.PyDiGraph):  # Qiskit's CouplingMap
        given = given.graph
    if isinstance(given, rustworkx.PyGraph | rustworkx.PyDiGraph):
        return given.node_indices(), given.edge_list()
    if isinstance(given, networkx.Graph):
        return given.nodes(), given.edges()
    if isinstance(given, Iterable) and not isinstance(given, Mapping):
        return (), given
    raise ValueError(
        "connectivity must be 'all', 'line', 'ring', a list of edges, a graph of networkx or "
        f"rustworkx, or Qiskit's CouplingMap; got {reprlib.repr(given)}. For a backend or a rate "
        "for each edge, give noise=Noise.from_qiskit(backend) or noise=Noise(cnot=rates)."
    )


@stored_as("Graph")
@dataclass(frozen=True)
class Graph:
    """Qubits and edges, each sorted and listed once, so that equal graphs are equal values."""

    qubits: tuple[Qubit, ...]
    edges: tuple[Edge, ...]

    @classmethod
    def of(cls, given: Any) -> "Graph":
        """Return the graph that a user gives as the option `connectivity`."""
        listed_qubits, listed_edges = _qubits_and_edges(given)
        edges = {checked_edge("connectivity", edge) for edge in listed_edges}
        qubits = {_checked_qubit("connectivity", qubit) for qubit in listed_qubits}.union(*edges)
        if not qubits:
            raise ValueError(
                "connectivity has no qubits. If it is an iterator, which can be read only once, "
                "give a list."
            )
        return cls(in_order("connectivity", qubits), in_order("connectivity", edges))
