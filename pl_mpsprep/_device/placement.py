"""Where on a device a circuit goes: on a good path before it is planned, and on its best after."""

import math
import statistics
from collections.abc import Mapping
from itertools import pairwise

from pl_mpsprep._device.graph import Edge, Graph, edge_of
from pl_mpsprep._device.noise import DEAD, Noise
from pl_mpsprep._device.paths import Demand, Pair, Path, best_path, longest_path

_SHORTCUT_WORTH = 1.0  # in typical CNOTs, times the distance along the path that it spans
_POOR = 2  # times the mean loss along a path, above which a shortcut is not offered to the planner


def live_graph(given: Graph | None, rates: Mapping[Edge, float]) -> Graph:
    """Return a graph, by default that of the rates, without its dead edges."""
    if given is None:
        given = Graph.of(list(rates))
    unrated = [edge for edge in given.edges if edge not in rates]
    if unrated:
        raise ValueError(
            f"connectivity and noise disagree: the noise has no rate for {len(unrated)} of the "
            f"graph's edges, such as {unrated[0]}. Give each a rate, or leave out connectivity."
        )
    return Graph(given.qubits, tuple(edge for edge in given.edges if rates[edge] < DEAD))


def edge_losses(graph: Graph, noise: Noise | None) -> dict[Edge, float]:
    """Return -ln of the chance that a CNOT passes on each edge, or 1 for all if they are alike."""
    if noise is None or not isinstance(noise.cnot, Mapping):
        return dict.fromkeys(graph.edges, 1.0)
    return {edge: -math.log1p(-noise.cnot[edge]) for edge in graph.edges}


def path_edges(path: Path) -> list[Edge]:
    """Return the edges between the consecutive qubits of a path."""
    return [edge_of(*pair) for pair in pairwise(path)]


def first_path(graph: Graph, noise: Noise | None, width: int, *, is_ring: bool = False) -> Path:
    """Return a path of good edges and many shortcuts, for a circuit that is yet to be planned.

    It is closed if the state `is_ring` and a cycle is found. If the graph has no room for it,
    ValueError is raised.
    """
    losses = edge_losses(graph, noise)
    listed = tuple(losses.values())
    worth = _SHORTCUT_WORTH * statistics.median(listed or [0.0])
    line = tuple((pair, 1.0) for pair in pairwise(range(width)))
    demands = [Demand(width, line, worth)]
    if is_ring and width > 2:
        closing = ((0, width - 1), 1.0)
        demands.insert(0, Demand(width, (*line, closing), worth))
    for demand in demands:
        path = best_path(graph, listed, demand)
        if path is not None:
            return path

    longest = longest_path(graph)
    if len(longest) < width:
        raise ValueError(
            f"This state needs a path through {width} qubits, and the longest that was found has "
            f"{len(longest)}, of the graph's {len(graph.qubits)} qubits and {len(graph.edges)} "
            f"live edges. A state of up to {len(longest)} wires would fit."
        )
    parts = [longest[start : start + width] for start in range(len(longest) - width + 1)]
    return min(parts, key=lambda part: Demand(width, line).loss_on(part, losses))


def shortcuts(graph: Graph, path: Path, noise: Noise | None = None) -> tuple[Pair, ...]:
    """Return the positions on a path that other edges join, less any that the noise makes poor."""
    losses = edge_losses(graph, noise)
    positions = {qubit: position for position, qubit in enumerate(path)}
    most_loss = _POOR * statistics.fmean([losses[edge] for edge in path_edges(path)] or [0.0])
    pairs = []
    for edge, loss in losses.items():
        if loss <= most_loss and all(qubit in positions for qubit in edge):
            first, second = sorted(positions[qubit] for qubit in edge)
            if second - first > 1:
                pairs.append((first, second))
    return tuple(sorted(pairs))


def carries(graph: Graph, path: Path, demand: Demand) -> bool:
    """Tell whether some qubits, which may be another device's, are a path for a demand."""
    if len(path) != demand.width or not set(path) <= set(graph.qubits):
        return False
    return demand.loss_on(path, edge_losses(graph, None)) < math.inf


def path_for(graph: Graph, noise: Noise | None, demand: Demand, known: Path = ()) -> Path | None:
    """Return the best path that is found for some CNOTs, if any. It is as good as one `known`."""
    losses = edge_losses(graph, noise)
    found = best_path(graph, tuple(losses.values()), demand)
    paths = [path for path in (known, found) if path]
    return min(paths, key=lambda path: demand.loss_on(path, losses), default=None)
