"""The search for a path of qubits on which some CNOTs lose the least.

The best path takes exponential time to find, so a beam grows many at once, a qubit at a time. It
keeps the cheapest at each last qubit. Where the path must take much of the device, those end in
blind alleys. So a second beam keeps the cheapest for each amount of *room*, which is the number of
qubits that a path can still reach and leave again.

Here a qubit is its number in `Graph.qubits`, and a *position* is a place along the path.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import rustworkx
from scipy.sparse import coo_array, csgraph

from pl_mpsprep._device.graph import Edge, Graph, Qubit, edge_of
from pl_mpsprep._linalg import Array

_WIDEST_BEAM = 3000
_NARROWEST_BEAM = 4
_CHEAP_WORK = 8e7  # of a beam: the paths that it weighs in all, times the device's size
_ROOMY_WORK = 1.2e7  # the same for one that counts the room, which is dearer
_LEAST_STARTS = 256  # that a narrow beam tries, of the qubits with the fewest edges
_CROWDED = 1 / 3  # the share of the qubits above which a path must mind its room
_AMPLE_ROOM = 2  # times the qubits that a path still needs, above which more is no better
_KEPT_SEARCHES = 64

_FREE = -1  # the position of a qubit that is not on a path
_NO_QUBIT = -2  # that of the extra qubit which pads the table of neighbours

Pair = tuple[int, int]
"""Two positions, the lesser first."""

Path = tuple[Qubit, ...]


@dataclass(frozen=True)
class Demand:
    """What a path is to carry. Consecutive positions are joined, whether or not they have CNOTs.

    Attributes:
        cnots: the pairs that must be joined, each with its number of CNOTs.
        shortcut_worth: the loss that an edge between positions d apart saves, times d.
    """

    width: int
    cnots: tuple[tuple[Pair, float], ...] = ()
    shortcut_worth: float = 0.0

    def loss_on(self, path: Path, losses: Mapping[Edge, float]) -> float:
        """Return the loss of the CNOTs on a path, which is infinite if that lacks an edge."""
        counts = dict.fromkeys(zip(range(self.width), range(1, self.width)), 0.0) | dict(self.cnots)
        total = 0.0
        for (first, second), count in counts.items():
            edge = edge_of(path[first], path[second])
            if edge not in losses:
                return math.inf
            total += count * losses[edge]
        return total


class _Device:
    """A graph as tables.

    Attributes:
        size: the number of qubits.
        ends: (edge, 2), the qubits of each edge.
        neighbours: (qubit, the largest degree), padded with `size`.
        losses: of the same shape, the loss of a CNOT with each neighbour.
    """

    def __init__(self, graph: Graph, losses: tuple[float, ...]) -> None:
        numbers = {qubit: number for number, qubit in enumerate(graph.qubits)}
        self.size = len(numbers)
        self._graph = rustworkx.PyGraph()
        self._graph.add_nodes_from(graph.qubits)
        for (first, second), loss in zip(graph.edges, losses):
            self._graph.add_edge(numbers[first], numbers[second], loss)
        self.ends = np.array(self._graph.edge_list(), int).reshape(-1, 2)
        self.degrees = np.bincount(self.ends.ravel(), minlength=self.size)

        self.neighbours = np.full((self.size, self.degrees.max()), self.size)
        self.losses = np.zeros(self.neighbours.shape)
        for qubit in range(self.size):
            for slot, (other, loss) in enumerate(sorted(self._graph.adj(qubit).items())):
                self.neighbours[qubit, slot] = other
                self.losses[qubit, slot] = loss

    @cached_property
    def distances(self) -> Array:
        """(qubit, qubit), the fewest edges between each two."""
        return rustworkx.distance_matrix(self._graph, null_value=math.inf)

    def beam_size(self, work: float, length: int) -> int:
        """Return how many paths of some length a beam can grow for its work."""
        successors = max(1.0, self.degrees.mean() - 1)
        work_for_a_path = length * successors * (self.size + len(self.ends))
        return int(np.clip(work / work_for_a_path, _NARROWEST_BEAM, _WIDEST_BEAM))

    def named(self, numbers: Array) -> Path:
        """Return the names of some qubits."""
        return tuple(self._graph[number] for number in numbers.tolist())


class _Beam(NamedTuple):
    """Paths of one length.

    Attributes:
        paths: (path, position), the qubits.
        positions: (path, qubit + 1), where each qubit is on each path.
        losses: of each path so far.
    """

    paths: Array
    positions: Array
    losses: Array

    @classmethod
    def of_starts(cls, device: _Device, beam_size: int) -> "_Beam":
        """Return paths of one qubit. A long path most often starts where there are few edges."""
        is_cut_off = device.degrees == 0  # so it may be dead, and comes last
        by_degree = np.lexsort((device.degrees, is_cut_off))
        starts = by_degree[: max(beam_size, _LEAST_STARTS)]
        positions = np.full((len(starts), device.size + 1), _FREE, np.int32)
        positions[:, -1] = _NO_QUBIT
        positions[np.arange(len(starts)), starts] = 0
        return cls(starts[:, None], positions, np.zeros(len(starts)))

    def taken(self, which: Array) -> "_Beam":
        """Return some of the paths."""
        return _Beam(self.paths[which], self.positions[which], self.losses[which])

    def thinned(self, groups: Array, scores: Array, size: int) -> "_Beam":
        """Return so many paths: that of the lowest score in each group, then the second, and on."""
        order = np.lexsort((scores, groups))
        sorted_groups = groups[order]
        rank_in_group = np.arange(len(order)) - np.searchsorted(sorted_groups, sorted_groups)
        kept = order[np.lexsort((order, scores[order], rank_in_group))[:size]]
        return self.taken(np.sort(kept))


def _grown(beam: _Beam, device: _Device, demand: Demand) -> _Beam:
    """Return each path with each next qubit that has the edges which the demand needs."""
    position = beam.paths.shape[1]
    options = device.neighbours[beam.paths[:, -1]]
    parents, slots = np.nonzero(np.take_along_axis(beam.positions, options, axis=1) == _FREE)
    qubits = options[parents, slots]

    # By earlier position. The last two entries are those of `_NO_QUBIT` and `_FREE`.
    counts = np.zeros(position + 2)
    savings = np.zeros(position + 2)
    savings[:position] = demand.shortcut_worth / np.arange(position, 0, -1)
    is_possible = np.ones(len(qubits), bool)
    for (first, second), count in demand.cnots:
        if second == position:
            counts[first] = count
        if first < position <= second and second - first > 1:
            distances = device.distances[beam.paths[parents, first], qubits]
            is_possible &= distances <= second - position + 1
    parents = parents[is_possible]
    qubits = qubits[is_possible]

    beside = beam.positions[parents[:, None], device.neighbours[qubits]]
    added = (counts[beside] * device.losses[qubits] - savings[beside]).sum(axis=1)
    paths, positions, losses = beam.taken(parents)
    positions[np.arange(len(qubits)), qubits] = position
    return _Beam(np.column_stack([paths, qubits]), positions, losses + added)


def _rooms(beam: _Beam, device: _Device) -> Array:
    """Return the room of each path. At most one more qubit than that can still be added to it."""
    count = len(beam.paths)
    rows = np.arange(count)
    heads = beam.paths[:, -1]
    is_open = beam.positions[:, :-1] == _FREE
    is_open[rows, heads] = True

    # One large graph holds a copy of the open qubits for each path.
    copies, edges = np.nonzero(is_open[:, device.ends].all(axis=2))
    ends = device.ends[edges] + device.size * copies[:, None]
    adjacency = coo_array((np.ones(len(ends)), tuple(ends.T)), shape=(is_open.size,) * 2)
    _, components = csgraph.connected_components(adjacency, directed=False)
    components = components.reshape(is_open.shape)
    degrees = np.bincount(ends.ravel(), minlength=is_open.size).reshape(is_open.shape)

    is_passable = (components == components[rows, heads, None]) & (degrees >= 2)
    is_passable[rows, heads] = False
    return is_passable.sum(axis=1)


def _cheapest(device: _Device, demand: Demand, *, minds_room: bool) -> tuple[float, Path] | None:
    """Return the loss and the qubits of the best path of one beam, or None if none gets through."""
    size = device.beam_size(_ROOMY_WORK if minds_room else _CHEAP_WORK, demand.width)
    beam = _Beam.of_starts(device, size)
    for needed in reversed(range(demand.width - 1)):  # the qubits that are to follow the next
        beam = _grown(beam, device, demand)
        groups = beam.paths[:, -1]
        if minds_room and len(groups) > size:
            rooms = _rooms(beam, device)
            has_room = rooms + 1 >= needed
            beam = beam.taken(has_room)
            groups = np.minimum(rooms[has_room], _AMPLE_ROOM * needed)
        if len(groups) == 0:
            return None
        beam = beam.thinned(groups, beam.losses, size)
    best = beam.losses.argmin()
    return beam.losses[best], device.named(beam.paths[best])


@lru_cache(_KEPT_SEARCHES)
def best_path(graph: Graph, losses: tuple[float, ...], demand: Demand) -> Path | None:
    """Return the path of the least loss that is found for a demand, or None if none is.

    Args:
        losses: of a CNOT on each of the graph's edges.
    """
    if demand.width > len(graph.qubits):
        return None
    device = _Device(graph, losses)
    results = [_cheapest(device, demand, minds_room=False)]
    if results[0] is None or demand.width > _CROWDED * device.size:
        results.append(_cheapest(device, demand, minds_room=True))
    found = [result for result in results if result is not None]
    if not found:
        return None
    _, path = min(found, key=lambda result: result[0])
    return path


@lru_cache(_KEPT_SEARCHES)
def longest_path(graph: Graph) -> Path:
    """Return the longest path that is found, by a beam that keeps the paths with the most room."""
    device = _Device(graph, (0.0,) * len(graph.edges))
    size = device.beam_size(2 * _ROOMY_WORK, device.size)
    beam = _Beam.of_starts(device, size)
    while True:
        longer = _grown(beam, device, Demand(device.size))
        if len(longer.paths) == 0:
            return device.named(beam.paths[0])
        beam = longer.thinned(longer.paths[:, -1], -_rooms(longer, device), size)
