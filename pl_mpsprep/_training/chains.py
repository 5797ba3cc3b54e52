"""The state of a layout's angles, as an open chain with a site for each wire.

Nothing is factorised, so that torch can follow the angles. The circuit's tensor network is cut into
a chain, with the least bonds that its shape allows.

    wire 0   s ── c ── e        s  a wire's start, |0> with its first rotations
                  │             c  a CNOT's control, and t its target, with the rotations after them
    wire 1   s ── t ── e        e  a wire's end

Every edge has dimension 2. The ends are numbered in the layout's order of contraction, and each is
a site. The bond after site k is a minimum cut between the ends up to k and the others, so
it follows a staircase along its slope and crosses brickwork between control and target.
"""

from collections.abc import Hashable, Sequence
from functools import lru_cache, reduce
from itertools import groupby
from typing import NamedTuple

import torch

from pl_mpsprep._circuit.ansatz import Ansatz
from pl_mpsprep._circuit.network import Cluster, contracted
from pl_mpsprep._circuit.sweep import minimum_cuts
from pl_mpsprep._linalg import PAULIS
from pl_mpsprep._state.mps import MPS

_MAX_BOND = 256
_MAX_KEPT = 1 << 26  # the entries that one site may keep for the backward pass
Edge = tuple[int, int]
"""Two nodes, the lower first. Starts come first, then each control and target, then the ends."""


def too_deep() -> ValueError:
    """Return the error for a layout that is neither a chain nor narrow."""
    return ValueError(
        f"This plan's circuit is too deep for its width: its angles make a bond above {_MAX_BOND}, "
        "or too large a site. Plan with a lower max_cnots, max_depth or min_fidelity, or with "
        "protocol='sequential' and a small bond."
    )


class _Site(NamedTuple):
    """Tensors by their place in `_tensors`, with their labels, and the labels of the two bonds."""

    parts: list[tuple[int, Sequence[Hashable]]]
    left: Sequence[Hashable]
    right: Sequence[Hashable]


def _edges_of(ansatz: Ansatz) -> list[list[Edge]]:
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
    for site, wire in enumerate(ansatz.order or range(ansatz.width)):
        link(latest[wire], node + site)
    return edges


@lru_cache(maxsize=8)
def _sites(ansatz: Ansatz) -> list[_Site] | None:
    """Return how to contract each site. In the order of time, no step is larger than the site."""
    edges, width = _edges_of(ansatz), ansatz.width
    count, ends = len(edges), len(edges) - width
    # To the sweep, every node is a gate.
    links = [[(a * count + b, a + b - node) for a, b in own] for node, own in enumerate(edges)]
    due = minimum_cuts(links, range(2 * ends, 2 * count, 2))
    sites, left = [], list[Edge]()
    for wire, region in groupby(sorted(range(count), key=due.__getitem__), due.__getitem__):
        *nodes, end = region
        parts: list[tuple[int, Sequence[Hashable]]] = []
        for node in nodes:
            past, link, future = edges[node] if node >= width else (None, None, None)
            if parts and link == (parts[-1][0], node):  # both halves of a CNOT, as one step
                before, _, after = parts.pop()[1]
                parts.append((ends + (node - width) // 2, [before, after, past, future]))
            else:
                parts.append((node, edges[node]))
        touched = [*left, *(edge for node in (*nodes, end) for edge in edges[node])]
        right = [(a, b) for a, b in touched if max(due[a], due[b]) > wire]
        passing = [edge for edge in left if edge in right]
        parts += [(-1, ["level", *edges[end]]), *((-1, [("in", e), e]) for e in passing)]
        if 1 << len(right) > _MAX_BOND or len(parts) << len(left + right) + 1 > _MAX_KEPT:
            return None
        sites.append(_Site(parts, [("in", e) if e in passing else e for e in left], left := right))
    return sites


def _rotations(angles: torch.Tensor, axes: torch.Tensor) -> torch.Tensor:
    halves = angles[:, None, None] / 2
    return halves.cos() * torch.eye(2) - 1j * halves.sin() * torch.tensor(PAULIS)[axes]


def _tensors(ansatz: Ansatz, angles: torch.Tensor) -> list[torch.Tensor]:
    """Return the starts, the halves (past, link, future), the whole CNOTs, and the identity."""
    axes = torch.tensor(["IXYZ".index(name[1]) for name, _ in ansatz.pattern if name != "CNOT"])
    turns = _rotations(angles, axes)
    turns = turns.real if ansatz.is_real else turns[1::2] @ turns[::2]
    starts, after = turns[: ansatz.width, :, 0], turns[ansatz.width :].mT
    identity = torch.eye(2, dtype=turns.dtype)
    controls = identity[:, :, None] * after[::2, :, None]
    targets = torch.stack([after[1::2], after[1::2].flip(1)], 2)
    halves = torch.stack([controls, targets], 1).flatten(0, 1)
    return [*starts, *halves, *torch.einsum("gakb,gckd->gabcd", controls, targets), identity]


def angled_chain(ansatz: Ansatz, angles: torch.Tensor) -> MPS | None:
    """Return the state with its sites in the layout's `order`, or None if its bond is too large."""
    if (sites := _sites(ansatz)) is None:
        return None
    tensors, chain = _tensors(ansatz, angles), []
    for parts, left, right in sites:
        site = reduce(contracted, (Cluster(tensors[k], labels) for k, labels in parts))
        order = [list(site.labels).index(label) for label in (*left, "level", *right)]
        chain.append(site.tensor.permute(order).reshape(1 << len(left), 2, -1))
    return MPS(chain)
