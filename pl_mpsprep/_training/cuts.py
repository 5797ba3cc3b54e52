"""Cut the tensor network of a layout into a chain, with the least bonds that its shape allows.

    wire 0   s ── c ── e        s  a wire's start, |0> with its first rotations
                  │             c  a CNOT's control, and t its target, with the rotations after them
    wire 1   s ── t ── e        e  a wire's end

Every edge has dimension 2. The bond after wire k is a minimum cut between the ends up to k and the
others, so it follows a staircase along its slope and crosses brickwork between control and target.
"""

from collections.abc import Iterator
from typing import NamedTuple

from pl_mpsprep._circuit.ansatz import Ansatz

Edge = tuple[int, int]
"""Two nodes, the lower first. Starts come first, then each control and target, then the ends."""


class Region(NamedTuple):
    """The nodes of one site in the order of time, and the edges of the bond after it."""

    nodes: list[int]
    bond: list[Edge]


def edges_of(ansatz: Ansatz) -> list[list[Edge]]:
    """Return each node's edges: from the past, to the other half of its CNOT, and to the future."""
    edges: list[list[Edge]] = [[] for _ in range(2 * (ansatz.width + len(ansatz.cnots)))]
    latest, node = list(range(ansatz.width)), ansatz.width

    def link(earlier: int, later: int) -> None:
        edges[earlier].append((earlier, later))
        edges[later].append((earlier, later))

    for control, target in ansatz.cnots:
        link(latest[control], node)
        link(latest[target], node + 1)
        link(node, node + 1)
        latest[control], latest[target], node = node, node + 1, node + 2
    for wire, last in enumerate(latest):
        link(last, node + wire)
    return edges


def _reached(
    edges: list[list[Edge]], sources: list[int], done: set[int], flow: set[tuple[int, int]]
) -> dict[int, int]:
    """Return the new nodes that can take more flow, each with its parent, up to a later end.

    The first source is the latest end, so any node above it is a later one.
    """
    parents, waiting = dict[int, int](), list(sources)
    for node in waiting:
        for other in (sum(edge) - node for edge in edges[node]):
            if not (other in done or other in parents or (node, other) in flow):
                parents[other] = node
                waiting.append(other)
                if other > sources[0]:
                    return parents
    return parents


def regions(edges: list[list[Edge]], width: int) -> Iterator[Region]:
    """Yield the site of each wire, by Ford and Fulkerson's augmenting paths."""
    done, bond = set[int](), list[Edge]()
    for end in range(len(edges) - width, len(edges)):
        sources = [end, *(node for edge in bond for node in edge if node in done)]
        done.add(end)
        flow = set[tuple[int, int]]()
        while (node := max(parents := _reached(edges, sources, done, flow), default=end)) > end:
            while node in parents:
                step, node = (parents[node], node), parents[node]
                flow ^= {step[::-1] if step[::-1] in flow else step}
        done.update(nodes := [*sorted(parents), end])
        touched = [*bond, *(edge for node in nodes for edge in edges[node])]
        bond = [edge for edge in touched if not done.issuperset(edge)]
        yield Region(nodes, bond)
